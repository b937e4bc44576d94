"""What the decisions behind the short names hold."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..names import ShortNames
from ..numbers import MISSING
from .table import Column, Table

MOST_ENTRIES = 60
PRINTED_ENTRIES = 24


class Pairing(NamedTuple):
    """A decision, and the one to set it against."""

    decision: Tensor
    other: Tensor | None = None


def contents_table(names: ShortNames, pairings: Sequence[Pairing], relation: str, most: int, entries: int) -> Table:
    """A row for each pairing that has a shortened name in it, `most` at most. `relation` heads the other decisions."""
    distinct: dict[str, Pairing] = {}
    for decision, other in pairings:
        if any(names.shortened(point[None])[0] for point in (decision, other) if point is not None):
            distinct.setdefault(names.of(decision), Pairing(decision, other))
    shown = list(distinct.values())[:most]
    others = [MISSING if other is None else names.of(other) for _, other in shown]
    changes = [MISSING if other is None else names.difference(decision, other, entries) for decision, other in shown]
    columns = [
        Column("Decision", "name", list(distinct)[:most]),
        Column("Holds", "words", [names.contents(decision, entries) for decision, _ in shown]),
        Column(relation, "group", others),
        Column("How that differs", "words", changes),
    ]
    caption = "A code comes from what the decision holds, so it is the same in every report."
    return Table("What each decision holds", caption, columns, len(distinct))
