"""A table whose cells know where they came from, and the limits on its size."""

import re
import unicodedata
from dataclasses import dataclass, field

MOST_BYTES, MOST_ROWS, MOST_CELLS = 2**28, 2_000_000, 20_000_000

Cell = str | float
"""Text without surrounding spaces, or a number that the file stores as one. An empty cell is ""."""


@dataclass
class Grid:
    """The cells of a text file or of one sheet, before its header is found."""

    name: str
    rows: list[list[Cell]]
    row_numbers: list[int]
    """As an editor or a spreadsheet shows them, from 1."""
    delimiter: str | None = None


@dataclass
class Table:
    name: str
    header: list[str]
    header_row: int
    rows: list[list[Cell]]
    """Each as long as the header."""
    row_numbers: list[int]
    delimiter: str | None = None
    decimal: str | None = field(default=None, kw_only=True)
    """The user's word on the decimal mark, "point" or "comma", for when the cells do not show it."""

    def column(self, column: int) -> list[Cell]:
        return [row[column] for row in self.rows]

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1} (no name)"

    def place(self, row: int | None, column: int) -> str:
        """Where to find a cell, or with no `row` the column's name."""
        number = self.header_row if row is None else self.row_numbers[row]
        title = repr(self.header[column]) if self.header[column] else column + 1
        return f"{self.name}, row {number}, column {title}"

    def filled_columns(self) -> list[int]:
        return [
            column for column, title in enumerate(self.header) if title or any(row[column] != "" for row in self.rows)
        ]


def as_label(cell: Cell) -> str:
    """A cell as one line of printable text."""
    text = f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", cell)
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text).strip()


def check_size(name: str, rows: int, cells: int) -> None:
    for count, limit, noun in ((rows, MOST_ROWS, "rows"), (cells, MOST_CELLS, "cells")):
        if count > limit:
            raise ValueError(
                f"{name} has more than {limit:,} {noun}, the limit for a table. Remove the columns that are not "
                "needed, or keep a random sample of the rows."
            )
