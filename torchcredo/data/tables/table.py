"""A table whose cells know where they came from, and the limits on its size."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, TypeVar

import numpy as np

MOST_BYTES = 2**28
MOST_UNPACKED = 4 * MOST_BYTES
MOST_ROWS = 2_000_000
MOST_CELLS = 20_000_000
_SAMPLED = 1000
_Item = TypeVar("_Item")

Cell = str | float
"""Text without surrounding spaces, or a number that the file stores as one. An empty cell is ""."""


Holds = Literal["history", "cases", "decisions"]
"""What a table's rows are. A past case with no costs is left out; a decision with no entries is doing nothing."""


@dataclass
class Grid:
    """The cells of a text file or of one sheet, before its header is found."""

    name: str
    rows: list[list[Cell]]
    row_numbers: list[int]
    """As an editor or a spreadsheet shows them, from 1."""
    delimiter: str | None = None
    hides_errors: bool = False
    """Whether a formula that failed reads as an empty cell."""


@dataclass
class Labels:
    """What each row of a table is called."""

    column: int
    title: str
    texts: list[str]
    """One for each row, as written. It is empty where the cell is."""
    dates: np.ndarray | None = None
    """If the labels are dates, `datetime64[us]` for each row in the file's order, with NaT for a row that has none."""
    doubt: str | None = None
    """Why labels that look like dates have no `dates`, and the remedy."""

    def keys(self) -> list[str]:
        """Equal for the same case in two files, however each writes its dates."""
        if self.dates is None:
            return list(self.texts)
        written = np.datetime_as_string(self.dates, unit="auto").tolist()
        return [text if date == "NaT" else date for text, date in zip(self.texts, written, strict=True)]

    def in_order(self, rows: np.ndarray) -> "Labels":
        dates = None if self.dates is None else self.dates[rows]
        return replace(self, texts=[self.texts[row] for row in rows], dates=dates)

    def by_date(self) -> np.ndarray:
        """The indices of the rows, oldest first. Rows of one date keep their order, reversed if the file's is.

        Raises:
            ValueError: If a row has no date, or the dates can be read in two ways.
        """
        if self.dates is None:
            raise ValueError(self.doubt or f"The column {self.title!r} holds no dates. Write them like 2024-03-31.")
        if (missing := np.isnat(self.dates)).any():
            text = self.texts[int(missing.argmax())]
            raise ValueError(f"The column {self.title!r} holds {text!r}, which is no date. Write it like 2024-03-31.")
        if self.dates[0] > self.dates[-1] and (self.dates[:-1] >= self.dates[1:]).all():
            return np.arange(len(self.dates))[::-1].copy()
        return np.argsort(self.dates, kind="stable")


@dataclass
class Table:
    """One case or decision a row, whatever the layout of its file."""

    name: str
    header: list[str]
    header_row: int
    rows: list[list[Cell]]
    """Each as long as the header."""
    row_numbers: list[int]
    delimiter: str | None = None
    _: KW_ONLY
    decimal: str | None = None
    """The user's word on the decimal mark, "point" or "comma", for when the cells do not show it."""
    hides_errors: bool = False
    labels: Labels | None = None
    column_rows: list[int] | None = None
    """For a sideways file, the row that each column came from. The other numbers then count the file's columns."""
    cell_rows: np.ndarray | None = None
    """For a long file, the row that each cell came from, or 0."""

    @property
    def line(self) -> str:
        """What a row of the table is in its file."""
        return "row" if self.column_rows is None else "column"

    def column(self, column: int) -> list[Cell]:
        return [row[column] for row in self.rows]

    def sample(self, column: int) -> list[Cell]:
        """Up to about a thousand cells, from all over a column."""
        return [row[column] for row in spread(self.rows)]

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1} (no name)"

    def row_name(self, row: int) -> str:
        return f"{self.line} {self.row_numbers[row]}"

    def place(self, row: int | None, column: int) -> str:
        """Where to find a cell in the file, or with no `row` the column's name."""
        number = self.header_row if row is None else self.row_numbers[row]
        title = repr(self.header[column]) if self.header[column] else column + 1
        if self.column_rows is not None:
            return f"{self.name}, row {self.column_rows[column]} ({self.header[column]!r}), column {number}"
        if self.cell_rows is None:
            return f"{self.name}, row {number}, column {title}"
        if row is None:
            return f"{self.name}, {title}"
        if source := self.cell_rows[row, column]:
            return f"{self.name}, row {source} ({title})"
        return f"{self.name}, {title} in the case of row {number}"

    def two_columns(self, first: int, second: int) -> str:
        if self.column_rows is not None:
            return f"rows {self.column_rows[first]} and {self.column_rows[second]}"
        return f"columns {first + 1} and {second + 1}" if self.cell_rows is None else "two names"

    def filled_columns(self) -> list[int]:
        return [
            column for column, title in enumerate(self.header) if title or any(row[column] != "" for row in self.rows)
        ]

    def leave_out(self, rows: Collection[int]) -> None:
        """Remove rows, before `labels` is set. The caller says so."""
        if not rows:
            return
        kept = np.delete(np.arange(len(self.rows)), list(rows)).tolist()
        self.rows = [self.rows[row] for row in kept]
        self.row_numbers = [self.row_numbers[row] for row in kept]
        if self.cell_rows is not None:
            self.cell_rows = self.cell_rows[kept]


def spread(items: Sequence[_Item]) -> Sequence[_Item]:
    """All of up to a thousand items, or that many of them, picked so that no period in the rows can hide a kind."""
    if len(items) <= _SAMPLED:
        return items
    places = np.sort(np.random.default_rng(0).choice(len(items), _SAMPLED, replace=False))
    return [items[place] for place in places.tolist()]


def as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def as_label(cell: Cell) -> str:
    """A cell as one line of printable text."""
    if isinstance(cell, str) and cell.isascii() and cell.isprintable() and "  " not in cell:
        return cell.strip()
    text = f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", cell)
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text).strip()


def check_size(name: str, rows: int, cells: int) -> None:
    for count, limit, noun in ((rows, MOST_ROWS, "rows"), (cells, MOST_CELLS, "cells")):
        if count > limit:
            raise ValueError(
                f"{name} has more than {limit:,} {noun}, the limit for a table. Remove the columns that are not "
                "needed, or keep a random sample of the rows."
            )


def check_unpacked(name: str, size: int) -> None:
    if size > MOST_UNPACKED:
        raise ValueError(
            f"{name} unpacks to more than {MOST_UNPACKED // 2**30} GiB, the limit for a table. Keep only the data "
            "that is needed."
        )


@contextmanager
def reading_as(name: str, kind: str) -> Iterator[None]:
    """The readers raise errors of many types on a broken file, and warn about styles that do not concern us."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} cannot be read as {kind}: {error}. Export it again, or save it as CSV.") from error
