"""The cells of a file, and a table that arranges them. Every cell knows where it came from."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MOST_ROWS = 2_000_000
MOST_CELLS = 20_000_000
SEARCHED_ROWS = 100
"""How far down a file its header may be."""
_SAMPLED = 1000

Holds = Literal["history", "cases", "decisions"]
"""What a table's rows are. A past case with no costs is left out; a decision with no entries is doing nothing."""


@dataclass
class Options:
    """How tables are read, as `read_table` documents. What a history shows is filled in, and serves later tables."""

    per: Literal["day", "week"] | None = None
    sheets: Literal["all"] | None = None
    blanks: Literal["zero", "skip"] | None = None
    values: str | None = None
    censored: str | None = None
    labels: list[str] | None = None
    dates: str | None = None
    zone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    usual_decimal: str | None = None
    """The mark that a history showed. It counts for less than `decimal`, which is the user's word."""


@dataclass
class Cells:
    """All the cells of a file as text. They are numbered from 1, column by column; cell 0 is empty and is nowhere."""

    texts: pa.Array
    lines: np.ndarray
    """Each row's number, as an editor or a spreadsheet shows it."""
    sheets: dict[int, str]
    """What to call the file, or each of its sheets, by the index of its first row."""
    stored: np.ndarray | None = None
    """Which cells the file stores as numbers, so that their decimal mark is not in doubt."""
    delimiter: str | None = None
    lengths: np.ndarray | None = None
    """The number of fields in each row of a text file, if they differ."""
    zone: str | None = None
    hides_errors: bool = False
    """Whether a formula that failed reads as an empty cell."""
    filled: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.filled = pc.binary_length(self.texts).to_numpy() > 0

    def grids(self) -> dict[str, np.ndarray]:
        """The numbers of each sheet's cells, `[rows, columns]`."""
        grid = np.arange(1, len(self.texts), dtype=np.int32).reshape(-1, len(self.lines)).T
        return dict(zip(self.sheets.values(), np.split(grid, list(self.sheets)[1:]), strict=True))


@dataclass(eq=False)
class Table:
    """Cells under a header. Turning, reshaping and folding a table only move the numbers in its grid."""

    name: str
    cells: Cells
    grid: np.ndarray
    options: Options
    note: Callable[[str], None]
    """Told what was understood, reshaped or passed over."""
    header: list[str] = field(default_factory=list)
    layout: Literal["wide", "long", "sideways"] = "wide"
    negated: frozenset[int] = frozenset()
    """The columns whose numbers change sign."""

    def __len__(self) -> int:
        return len(self.grid)

    def __getitem__(self, rows: np.ndarray | slice) -> "Table":
        return replace(self, grid=self.grid[rows])

    def without(self, rows: Sequence[int] | np.ndarray) -> "Table":
        return self[np.delete(np.arange(len(self)), rows)] if len(rows) else self

    @property
    def width(self) -> int:
        return self.grid.shape[1]

    @property
    def filled(self) -> np.ndarray:
        return self.cells.filled[self.grid]

    def filled_columns(self) -> list[int]:
        named = enumerate(self.header)
        return [column for column, title in named if title or self.cells.filled[self.grid[:, column]].any()]

    def text(self, row: int, column: int) -> str:
        return self.cells.texts[self.grid[row, column]].as_py()

    def row(self, row: int) -> list[str]:
        return self.cells.texts.take(self.grid[row]).to_pylist()

    def rows(self, most: int = SEARCHED_ROWS) -> list[list[str]]:
        return [self.row(row) for row in range(min(most, len(self)))]

    def column(self, column: int) -> pa.Array:
        cells = self.grid[:, column]
        if len(cells) > _SAMPLED and (np.diff(cells) == 1).all():
            return self.cells.texts[cells[0] : cells[-1] + 1]
        return self.cells.texts.take(cells)

    def spread(self) -> "Table":
        """Up to a thousand rows, picked so that no period in the rows can hide a kind."""
        if len(self) <= _SAMPLED:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), _SAMPLED, replace=False))]

    def sample(self, column: int) -> list[str]:
        return self.spread().column(column).to_pylist()

    def each(self, column: int, function: Callable[[str], object]) -> np.ndarray:
        """`function` of every cell in a column. It is called once for each different text."""
        codes, texts = distinct(self.column(column))
        return np.array([function(text) for text in texts.to_pylist()])[codes]

    @property
    def line(self) -> str:
        """What a row of the table is in its file."""
        return "column" if self.layout == "sideways" else "row"

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1} (no name)"

    def titles(self, columns: Sequence[int]) -> str:
        return listed([repr(self.title(column)) for column in columns])

    def numbers(self, rows: Sequence[int] | np.ndarray) -> np.ndarray:
        """The number of each row in the file, or of each column if the file is sideways."""
        grid = self.grid[rows]
        first = grid[np.arange(len(grid)), (grid > 0).argmax(1)]
        columns, places = np.divmod(first - 1, len(self.cells.lines))
        return columns + 1 if self.layout == "sideways" else self.cells.lines[places]

    def named(self, rows: Sequence[int] | np.ndarray) -> str:
        """Such as "2 rows (42: 'Total', 43: 'Average')"."""
        firsts = [as_label(next(filter(None, self.row(row)), ""))[:40] for row in rows[:5]]
        names = [f"{number}: {first!r}" for number, first in zip(self.numbers(rows[:5]), firsts, strict=True)]
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        return f"{counted(len(rows), self.line)} ({', '.join(names)}{more})"

    def quote(self, row: int, column: int) -> str:
        """Where a cell is in the file, and what it holds."""
        title = repr(self.title(column))
        if not self.grid[row, column]:
            return f"{self.name}, {title} in the case of row {self.numbers([row])[0]} is empty"
        across, down = divmod(self.grid[row, column] - 1, len(self.cells.lines))
        sheet = next(name for start, name in reversed(self.cells.sheets.items()) if start <= down)
        place = {"wide": f", column {title}", "long": f" ({title})", "sideways": f" ({title}), column {across + 1}"}
        text = self.text(row, column)
        content = f"holds {text[:60]!r}" if text else "is empty"
        return f"{sheet}, row {self.cells.lines[down]}{place[self.layout]} {content}"


def distinct(texts: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Each text's number among the different ones, and those, as they first appear."""
    encoded = texts.dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Which texts hold the pattern, in RE2's syntax."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def as_label(cell: str) -> str:
    """A cell as one line of printable text."""
    if cell.isascii() and cell.isprintable() and "  " not in cell:
        return cell.strip()
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", unicodedata.normalize("NFC", cell)).strip()


def listed(items: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(str, items[:most])) or "none"
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_size(name: str, rows: int, cells: int) -> None:
    for count, limit, noun in ((rows, MOST_ROWS, "rows"), (cells, MOST_CELLS, "cells")):
        if count > limit:
            raise ValueError(
                f"{name} has more than {limit:,} {noun}, the limit for a table. Remove the columns that are not "
                "needed, or keep a random sample of the rows."
            )
