"""The words of an LP file: its tokens, the titles of its sections, and names that may be misread."""

import re
from collections import Counter, deque
from collections.abc import Iterator
from typing import Literal, NamedTuple

from .model import USE_BINARIES
from .text import numbered_lines

Kind = Literal["name", "number", "sign", "relation", "colon", "arrow", "other", "end"]

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_RELATION = r"<=|>=|=<|=>|==|[<>=≤≥]"
_LETTER = r"[^-+*^<>=:\[\]\s≤≥\u2212]"
_INDICES = r"\[[^\[\]*^]*\]|\((?:[^\s()]|\([^\s()]*\))*\)"
NAME = rf"(?![0-9]|\.[0-9]){_LETTER}(?:{_INDICES}|{_LETTER})*"
"""A name ends at an operator, unless that stands within its brackets, as in `ship(New-York)`."""

_COMPACT = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<arrow><?->|<-(?=\s+[^\s0-9.]))|(?P<sign>[-+\u2212])"
    rf"|(?P<relation>{_RELATION})|(?P<colon>:)|(?P<other>\S)"
)
_SPACED = re.compile(
    rf"(?P<arrow>->)(?!\S)|(?P<sign>[-+])(?=\s|$|(?:{_NUMBER}|(?i:inf|infinity))(?!\S))|(?P<number>{_NUMBER})(?![^\s:])"
    rf"|(?P<relation>{_RELATION})(?!\S)|(?P<other>[\[\]*^])(?!\S)|(?P<colon>:)|(?P<name>(?:[^\s:]|:(?=[^\s:]))+)"
)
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
_HYPHENATED = re.compile(rf"(?<![^\s:])(?>{NAME})(?:-(?>{NAME}|[0-9]+))+(?![^\s<>=])")
_HYPHENATED_TITLES = ("semi-continuous", "semi-integer", "multi-objective")


class Token(NamedTuple):
    kind: Kind
    text: str
    line: int
    column: int
    starts_line: bool


class Tokens:
    """The tokens of a text, read a line at a time. After the last come tokens of the kind "end".

    Args:
        text: An LP file, or part of one.
        spaced: Whether only spaces end a name, as in Gurobi, where `New-York` and `2b` are names.
    """

    def __init__(self, text: str, *, spaced: bool) -> None:
        self._lines = _tokens_by_line(text, _SPACED if spaced else _COMPACT)
        self._ahead: deque[Token] = deque()

    def peek(self, offset: int = 0) -> Token:
        while len(self._ahead) <= offset:
            self._ahead.extend(next(self._lines))
        return self._ahead[offset]

    def take(self) -> Token:
        self.peek()
        return self._ahead.popleft()

    def __iter__(self) -> Iterator[Token]:
        while self.peek().kind != "end":
            yield self.take()


def _tokens_by_line(text: str, pattern: re.Pattern[str]) -> Iterator[list[Token]]:
    number = 0
    for number, line in numbered_lines(text):
        matches = pattern.finditer(line.partition("\\")[0])
        yield [
            Token(match.lastgroup, match[0], number, match.start(), not index)  # type: ignore[arg-type]
            for index, match in enumerate(matches)
        ]
    while True:
        yield [Token("end", "", number, 0, True)]


class Title(NamedTuple):
    section: Section
    spelling: str
    length: int
    """How many tokens it takes."""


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


def refuse_formulas(names: list[str], source: str, *, spaced: bool) -> None:
    """Raise a ValueError if a formula, such as `x/2`, may have been taken for a name."""
    variables = set(names)
    for name in names:
        if _looks_like_formula(name, variables, spaced):
            raise ValueError(
                f"{source} has {name!r}, which reads as one variable's name but looks like a formula. Write each term "
                "as a sign, a number and a name, with spaces between them; or export the model as an MPS file."
            )


def refuse_split_names(text: str, source: str) -> None:
    """Raise a ValueError if a name, such as `New-York`, may be taken for a formula."""
    word = _split_name(text)
    if word is not None:
        raise ValueError(
            f"{source} has {word!r}, which Gurobi reads as one name and CPLEX as a subtraction. Put spaces around the "
            "minus sign, or write _ in its place; or export the model as an MPS file."
        )


def _looks_like_formula(name: str, variables: set[str], spaced: bool) -> bool:
    if name.isidentifier():
        return False
    if spaced:
        pieces = list(Tokens(name + "\n", spaced=False))
        parts = [piece.text for piece in pieces if piece.kind == "name"]
        return len(pieces) > 1 and bool(parts) and variables.issuperset(parts)
    divided = re.fullmatch(r"(.+)/[0-9.]+", name)
    return name[0] in "(,;/" or name[-1] in ",;" or bool(divided and divided[1] in variables)


def _split_name(text: str) -> str | None:
    """A word like `New-York` whose parts the file does not use as variables in their own right."""
    if not re.search(r"[^\s:<>=eE]-\S|[^0-9.][eE]-\S", text):
        return None
    hyphenated = _HYPHENATED.findall(re.sub(r"\\.*", "", text))
    words = Counter(word for word in hyphenated if not word.lower().startswith(_HYPHENATED_TITLES))
    if not words:
        return None
    parts = {
        word: [token.text for token in Tokens(word + "\n", spaced=False) if token.kind == "name"] for word in words
    }
    uses_alone = Counter(token.text for token in Tokens(text, spaced=False) if token.kind == "name")
    for word, count in words.items():
        for part in parts[word]:
            uses_alone[part] -= count
    for word, count in words.items():
        alone = [uses_alone[part] > 0 for part in parts[word]]
        if not any(alone) or (count > 1 and not all(alone)):
            return word
    return None
