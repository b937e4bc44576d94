"""Checking the names read from an LP file, where a misread word raises no error but becomes a new variable."""

import re
from collections import Counter

from .lp_tokens import NAME, Tokens

_HYPHENATED = re.compile(rf"(?<![^\s:])(?>{NAME})(?:-(?>{NAME}|[0-9]+))+(?![^\s<>=])")
_HYPHENATED_TITLES = ("semi-continuous", "semi-integer", "multi-objective")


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
