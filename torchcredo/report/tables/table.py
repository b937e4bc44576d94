"""A table of text, which a terminal, a notebook and a page each set in their own way."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..numbers import MISSING, percent, plain

MOST_ROWS = 200
"""On a page."""
PRINTED_ROWS = 30

Kind = Literal["index", "name", "group", "words", "key", "number"]


class Column(NamedTuple):
    header: str
    kind: Kind
    """A "key" is the number that matters most."""
    cells: list[str]
    """A second line in a cell is a remark on the first."""

    @property
    def is_text(self) -> bool:
        return self.kind not in ("key", "number")


@dataclass
class Table:
    """Columns with nothing in them are left out."""

    title: str
    caption: str
    columns: list[Column]
    total: int
    """How many rows there would be if none were left out."""

    def __post_init__(self) -> None:
        self.columns = [column for column in self.columns if set(column.cells) - {MISSING}]

    @property
    def headers(self) -> list[str]:
        return [column.header for column in self.columns]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def left_out(self) -> int:
        return self.total - len(self.rows)


def risk_column(header: str, risks: Iterable[float], kind: Kind = "number") -> Column:
    return Column(header, kind, [percent(risk) for risk in risks])


def group_column(groups: Sequence[Hashable] | None, rows: Iterable[int]) -> Column:
    return Column("Group", "group", [MISSING if groups is None else plain(groups[row], 48) for row in rows])
