"""Telling the title of a section of an LP file from a variable or a constraint that is named like one."""

from collections.abc import Container
from typing import Literal, NamedTuple

from .lp_tokens import Token, Tokens
from .model import USE_BINARIES

Section = Literal["maximize", "minimize", "constraints", "cuts", "bounds", "integers", "binaries", "unsupported", "end"]

_SEMI_CONTINUOUS = (
    "semi - continuous",
    "semi-continuous",
    "semi continuous",
    "semicontinuous",
    "semis",
    "semi",
    "s.c.",
)
_SEMI_INTEGER = (
    "semi integers",
    "semi integer",
    "semi - integer",
    "s.i.",
    "partial integers",
    "partial integer",
    "p.i.",
)
_GENERAL = ("general constraints", "general constraint", "general constrs", "gen cons", "gencons", "genconstrs", "g.c.")
UNSUPPORTED = {
    **dict.fromkeys(_SEMI_CONTINUOUS + _SEMI_INTEGER, ("semi-continuous variables", USE_BINARIES)),
    **dict.fromkeys(_GENERAL, ("general constraints (max, abs, nonlinear or the like)", USE_BINARIES)),
    **dict.fromkeys(("sos", "sos1", "sos2"), ("special ordered sets (SOS)", USE_BINARIES)),
    **dict.fromkeys(("pwlobj", "pwl"), ("piecewise-linear functions", USE_BINARIES)),
    "scenario": ("Gurobi's own scenarios", "Export the base model, and pass the scenarios as data."),
}
_SPELLINGS: dict[Section, tuple[str, ...]] = {
    "maximize": ("maximize", "maximise", "maximum", "max"),
    "minimize": ("minimize", "minimise", "minimum", "min"),
    "constraints": ("subject to", "such that", "st", "s.t.", "st.", "s.t", "lazy constraints", "delayed rows"),
    "cuts": ("user cuts", "model cuts"),
    "bounds": ("bounds", "bound"),
    "integers": ("generals", "general", "gens", "gen", "integers", "integer", "ints", "int"),
    "binaries": ("binaries", "binary", "bins", "bin"),
    "unsupported": tuple(UNSUPPORTED),
    "end": ("end",),
}
_SECTIONS = {spelling: section for section, spellings in _SPELLINGS.items() for spelling in spellings}
_FIRST_WORDS = {spelling.split()[0] for spelling in _SECTIONS}


class Title(NamedTuple):
    section: Section
    spelling: str
    length: int
    """How many tokens it takes."""


class AmbiguousTitleError(Exception):
    """The next word could as well be a variable as a title."""


def spelt_title(tokens: Tokens) -> Title | None:
    """The longest title that the next tokens spell on one line, whether or not they are meant as one."""
    first = tokens.peek()
    if first.text.lower() not in _FIRST_WORDS:
        return None
    for length in (3, 2, 1):
        spelling = " ".join(tokens.peek(offset).text.lower() for offset in range(length))
        if spelling in _SECTIONS and tokens.peek(length - 1).line == first.line:
            return Title(_SECTIONS[spelling], spelling, length)
    return None


class Titles:
    """Finds titles by the layout of the file's first one.

    Args:
        tokens: The file's tokens.
        first: The token that states the sense.
        variables: The names of the variables met so far. It grows as the file is read.
    """

    def __init__(self, tokens: Tokens, first: Token, variables: Container[str]) -> None:
        self._tokens = tokens
        self._first = first
        self._variables = variables

    def is_indented(self, token: Token) -> bool:
        """Whether `token` stands to the right of the titles."""
        return not token.starts_line or token.column > self._first.column

    def before_statement(self) -> Title | None:
        """The title that stands where an objective, a constraint or a bound could start."""
        title = spelt_title(self._tokens)
        if title is None or title.length > 1 or self._ends_file(title):
            return title
        word = self._tokens.peek()
        following = self._tokens.peek(1)
        same_line = following.line == word.line
        if following.kind == "colon":
            return title if title.spelling == "s.t." else None
        if following.kind == "relation" or (same_line and following.text.lower() == "free"):
            return None
        if word.text in self._variables and (self.is_indented(word) or same_line):
            return None
        if same_line and following.kind == "sign" and (self.is_indented(word) or title.section != "bounds"):
            return None
        return title

    def within_list(self, *, indented_list: bool) -> Title | None:
        """The title that stands where a list of variables could go on."""
        title = spelt_title(self._tokens)
        if title is None or self._ends_file(title):
            return title
        word = self._tokens.peek()
        if word.text not in self._variables:
            return title
        if self.is_indented(word):
            return None
        if indented_list or title.length > 1:
            return title
        # PuLP lists variables at the margin, where only their case tells them from its titles.
        if title.section in ("maximize", "minimize", "end") or word.text.istitle() != self._first.text.istitle():
            return None
        raise AmbiguousTitleError

    def _ends_file(self, title: Title) -> bool:
        return title.section == "end" and self._tokens.peek(1).kind == "end"
