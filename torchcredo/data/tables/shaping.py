"""From the cells of a file to a table with one case a row."""

from dataclasses import dataclass

from .asides import Blanks, drop_empty_cases, drop_footnotes
from .dates import DateOrder
from .fields import square
from .header import check_nothing_above, cut_table, find_header, join_header_rows, take_units
from .labels import read_labels
from .layout import NamesDown, find_names_down, header_above
from .long import widen
from .messages import Messages
from .names import Wanted
from .numbers import is_number
from .sideways import turn
from .summaries import drop_summaries
from .table import Grid, Holds, Table, as_label


@dataclass(frozen=True)
class Hints:
    """The user's word on what a table may leave in doubt."""

    decimal: str | None = None
    encoding: str | None = None
    dates: DateOrder | None = None
    values: str | None = None
    blanks: Blanks | None = None


def shape(grid: Grid, wanted: Wanted, holds: Holds, hints: Hints, messages: Messages) -> Table:
    """The table in `grid`. It has no rows if it holds none of the `wanted` names."""
    if all(row.count("") == len(row) for row in grid.rows):
        raise ValueError(f"{grid.name} is empty. Export it again.")
    top = find_header(grid.rows, wanted)
    if down := find_names_down(grid, top, wanted):
        table = _reshape(grid, down, wanted, holds, hints, messages)
    else:
        top = join_header_rows(grid, top, wanted, messages)
        if not wanted.count(grid.rows[top]):
            # The caller knows what the columns should have been called, and says so.
            return Table(grid.name, [as_label(cell) for cell in grid.rows[top]], grid.row_numbers[top], [], [])
        check_nothing_above(grid, top, wanted)
        table = _cut(grid, top, holds, messages)
    take_units(table, wanted, messages)
    matched = [column for column, title in enumerate(table.header) if wanted.find(title)]
    values = [column for column in matched if any(is_number(row[column]) for row in table.rows)]
    drop_summaries(table, values, holds, messages)
    if holds == "history" and values:
        drop_empty_cases(table, values, hints.blanks, messages)
    table.decimal = hints.decimal
    table.labels = read_labels(table, wanted, hints.dates)
    return table


def _cut(grid: Grid, top: int, holds: Holds, messages: Messages) -> Table:
    table = cut_table(grid, top, messages)
    drop_footnotes(table, holds, messages)
    square(table, messages)
    return table


def _reshape(grid: Grid, down: NamesDown, wanted: Wanted, holds: Holds, hints: Hints, messages: Messages) -> Table:
    top = header_above(grid, down)
    if top is None:
        messages.note(f"{grid.name} has no header above its names.")
        width = len(grid.rows[down.first_row])
        grid = Grid(grid.name, [[""] * width, *grid.rows], [0, *grid.row_numbers], grid.delimiter, grid.hides_errors)
        top = 0
    table = _cut(grid, top, holds, messages)
    if not down.is_long:
        return turn(table, down.columns[0], wanted, messages)
    take_units(table, wanted, messages)
    return widen(table, down, wanted, hints.values, messages)
