"""Matching the names of columns to the names of variables."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from ..messages import listed
from .table import Table

_MOST_COMPARISONS = 1_000_000


def name_key(name: str) -> str:
    """What is left of a name without its case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def match_names(table: Table, names: Sequence[str]) -> dict[str, int]:
    """The column of each name that has one, in the order of `names`."""
    alike: dict[str, list[str]] = defaultdict(list)
    for name in names:
        alike[name_key(name)].append(name)
    found: dict[str, int] = {}
    for column, title in enumerate(table.header):
        options = alike.get(name_key(title), []) if title else []
        options = [title] if title in options else options
        if len(options) > 1:
            raise ValueError(
                f"{table.place(None, column)} could be {options[0]!r} or {options[1]!r}. Spell it exactly like one."
            )
        if options and found.setdefault(options[0], column) != column:
            raise ValueError(
                f"{table.name}, row {table.header_row}: columns {found[options[0]] + 1} and {column + 1} "
                f"({table.header[found[options[0]]]!r} and {title!r}) both match {options[0]!r}. Rename or remove one."
            )
    return {name: found[name] for name in names if name in found}


def require_names(table: Table, names: Sequence[str], role: str, *, every: bool = True) -> dict[str, int]:
    """`match_names`, but an error unless `every` name has a column, or else at least one."""
    found = match_names(table, names)
    missing = [name for name in names if name not in found]
    if missing and (every or not found):
        others = [title for column, title in enumerate(table.header) if title and column not in found.values()]
        hints = [f" Is {title!r} meant to be {name!r}?" for title, name in near_matches(others, missing).items()]
        raise ValueError(
            f"{table.name} has no column for {role} {listed(missing, 6)}. Its header, row {table.header_row}, has "
            f"{listed([repr(title[:40]) for title in table.header if title], 8)}.{''.join(hints[:1])} Name the "
            "columns to match; case, spaces and underscores do not matter."
        )
    return found


def near_matches(titles: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """For each title that is almost one of `names`, that name: a slip, other punctuation, or words added or lost."""
    whole = {"".join(_words(name)): name for name in names}
    parts = {part: name for name in names for part in _phrases(name)}
    comparisons, found = 0, {}
    for title in filter(_words, titles):
        letters = "".join(_words(title))
        options = [whole[part] for part in _phrases(title) if part in whole]
        if not options and (comparisons := comparisons + len(whole)) <= _MOST_COMPARISONS:
            options = [whole[close] for close in difflib.get_close_matches(letters, whole, 1, 0.75)]
        if name := options[0] if options else parts.get(letters):
            found[title] = name
    return found


def _words(name: str) -> list[str]:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", plain.casefold())[:12]


def _phrases(name: str) -> list[str]:
    """Every run of the name's words, joined, longest first."""
    words = _words(name)
    sizes = range(len(words), 0, -1)
    return ["".join(words[start : start + size]) for size in sizes for start in range(len(words) - size + 1)]
