"""Whether a file has its names across a row, down a column once each (sideways), or down it over and over (long)."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

from .dates import holds_dates
from .header import SEARCHED_ROWS, find_header
from .names import Wanted, name_key, without_serial, words_of
from .numbers import holds_numbers, is_number
from .table import Cell, Grid, as_label, spread

_SEARCHED_COLUMNS = 30
_MOST_INDICES = 3
_MOST_INDEX_COLUMNS = 8
_MOST_OTHER_NAMES = 20_000


@dataclass
class NamesDown:
    """Where the names run down a file."""

    columns: tuple[int, ...]
    """One column of names, or several of indices."""
    first_row: int
    is_long: bool
    stem: str = ""
    """What the names start with, if the columns hold only their indices."""

    def name(self, row: list[Cell]) -> str:
        parts = [as_label(row[column]) if column < len(row) else "" for column in self.columns]
        return " ".join([self.stem, *parts]).strip() if all(parts) else ""


def find_names_down(grid: Grid, top: int, wanted: Wanted) -> NamesDown | None:
    """None for a file with the usual layout, whose header has the index `top`."""
    across = wanted.count(grid.rows[top])
    matched = [column for column, cell in enumerate(grid.rows[top]) if wanted.find(cell)]
    below = spread(grid.rows[top + 1 :])
    numeric = [column for column in matched if holds_numbers(_column(below, column))]
    if across > _MOST_INDICES and numeric:
        return None
    width = min(max(map(len, grid.rows[:SEARCHED_ROWS])), _SEARCHED_COLUMNS)
    columns = {column: cells for column in range(width) if (cells := _few_values(grid, column, wanted))}
    found = [_by_names(grid, column, cells, wanted) for column, cells in columns.items() if column not in numeric]
    # Plans may be named after the variables, and their column usually comes first.
    count, down = max(reversed(found), key=lambda option: option[0], default=(0, None))
    if down is not None and down.columns[0] in matched and count >= across and not numeric:
        return down
    # Where names can be numbers, a row of data may pass for the header.
    is_data = all(is_number(grid.rows[top][column]) for column in numeric)
    if down is not None and count > across and is_data:
        return down
    return None if numeric or across > 1 else _by_indices(grid, columns, wanted)


def header_above(grid: Grid, down: NamesDown) -> int | None:
    """The index of the header: the first row above the names that has a title for most of their columns."""
    data = grid.rows[down.first_row]
    columns = [column for column, cell in enumerate(data) if cell != ""][1:]

    def score(index: int) -> int:
        row = grid.rows[index]
        return sum(column < len(row) and row[column] != "" for column in columns)

    best = max(range(min(down.first_row, SEARCHED_ROWS)), key=score, default=None)
    return best if best is not None and score(best) else None


def _column(rows: Sequence[list[Cell]], column: int) -> list[Cell]:
    return [row[column] if column < len(row) else "" for row in rows]


def _few_values(grid: Grid, column: int, wanted: Wanted) -> Counter[Cell] | None:
    """How often each value of a column occurs, unless there are far too many to be names."""
    sample = [cell for cell in _column(spread(grid.rows), column) if cell != ""]
    most = 2 * len(wanted.names) + _MOST_OTHER_NAMES
    if len(grid.rows) > most and len(set(sample)) > 0.99 * len(sample) and len(wanted.names) < len(sample):
        return None
    counts = Counter(_column(grid.rows, column))
    del counts[""]
    return counts if len(counts) <= most else None


def _by_names(grid: Grid, column: int, counts: Counter[Cell], wanted: Wanted) -> tuple[int, NamesDown | None]:
    """How many different names a column holds, and the layout if they run down it."""
    names = {cell: key for cell in counts if (key := wanted.find(cell)) and not is_number(cell)}
    cells = _column(grid.rows, column)
    rows = [row for row, cell in enumerate(cells) if cell in names]
    if not rows:
        return 0, None
    if len(rows) == 1:
        # One name is a header, unless numbers follow it across its row.
        rest = [cell for cell in grid.rows[rows[0]][column + 1 :] if cell != ""]
        if not rows[0] or len(rest) < 2 or not holds_numbers(rest):
            return 0, None
    distinct = len(set(names.values()))
    is_long = len(rows) > distinct and not _has_dates_across(grid, rows[0])
    if len(rows) == distinct and cells[rows[0] : rows[0] + 2][-1] == "":
        # Names that head blocks of dated rows, as a pivot table leaves them.
        block = grid.rows[rows[0] : rows[0] + SEARCHED_ROWS]
        is_long = any(holds_dates(_column(block, other)) for other in range(len(block[0])))
    return distinct, NamesDown((column,), rows[0], is_long)


def _has_dates_across(grid: Grid, first_row: int) -> bool:
    """A sideways table that repeats a name must not pass for a long one. It has dates across its top."""
    above = grid.rows[: min(first_row, SEARCHED_ROWS)]
    return any(len(row) - row.count("") > 3 and holds_dates(row[1:]) for row in above)


def _by_indices(grid: Grid, columns: dict[int, Counter[Cell]], wanted: Wanted) -> NamesDown | None:
    """A long table whose columns hold parts of the names, as `from` and `to` do for ship[A,B], or `hour` for x[7]."""
    spelt = [words_of(without_serial(name)) for name in wanted.names]
    parts = {word for words in spelt for word in words}
    top = find_header(grid.rows, Wanted([]))
    body = [row for row in spread(grid.rows[top + 1 :]) if row.count("") < len(row) - 1]
    if not body:
        return None

    def is_index(column: int) -> bool:
        cells = Counter(_column(body, column))
        known = sum(count for cell, count in cells.items() if _is_made_of(cell, parts))
        return len(cells) < len(body) and known > 0.9 * len(body)

    indices = list(filter(is_index, columns))[:_MOST_INDEX_COLUMNS]
    stems = [""] + [stem for stem, _ in Counter(words[0] for words in spelt if len(words) > 1).most_common(20)]
    fits: dict[tuple[str, tuple[int, ...]], int] = {}
    for size in range(1, _MOST_INDICES + 1):
        for chosen in permutations(indices, size):
            found = Counter(NamesDown(chosen, 0, True).name(row) for row in body)
            for stem in stems:
                known = [count for name, count in found.items() if name and name_key(f"{stem} {name}") in wanted.keys]
                if sum(known) > 0.9 * len(body) and len(known) > 1:
                    fits[stem, chosen] = len(known)
    if not fits:
        return None
    best = [option for option, count in fits.items() if count == max(fits.values())]
    # With ship[A,B] and ship[B,A] both in the model, the indices are in the order of the columns.
    best = [(stem, chosen) for stem, chosen in best if list(chosen) == sorted(chosen)] or best
    titles = {word for cell in grid.rows[top] for word in words_of(as_label(cell))}
    best = [(stem, chosen) for stem, chosen in best if stem in titles] or best
    if len(best) > 1:
        first, second = (NamesDown(chosen, 0, True, stem).name(body[0]) for stem, chosen in best[:2])
        raise ValueError(
            f"{grid.name} has a row for each index, but its first could be for {first!r} or for {second!r}. Give it "
            "one column with the variables' whole names."
        )
    stem, chosen = best[0]
    first_row = next(index for index in range(top + 1, len(grid.rows)) if grid.rows[index] is body[0])
    return NamesDown(chosen, first_row, True, stem)


def _is_made_of(cell: Cell, parts: set[str]) -> bool:
    words = words_of(as_label(cell))
    return bool(words) and (parts.issuperset(words) or "".join(words) in parts)
