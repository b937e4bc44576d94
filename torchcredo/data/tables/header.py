"""Finding the header among titles and blank rows, and joining it with the rows that belong to it."""

from collections.abc import Sequence
from itertools import zip_longest

from .dates import is_date
from .messages import Messages, counted, listed
from .names import Wanted
from .numbers import holds_numbers, is_blank, is_number
from .table import Cell, Grid, Table, as_label, spread
from .units import measure_of, with_unit

SEARCHED_ROWS = 100


def find_header(rows: Sequence[Sequence[Cell]], wanted: Wanted) -> int:
    """The index of the row that holds most of the `wanted` names, or else most text."""

    def score(index: int) -> tuple[int, int]:
        filled = [cell for cell in rows[index] if cell != ""]
        if matches := wanted.count(filled):
            return matches, len(filled)
        # Without a match, a nameless column must not make the first row of data win over the header.
        return 0, sum(not is_number(cell) for cell in spread(filled))

    return max(range(min(len(rows), SEARCHED_ROWS)), key=score)


def cut_table(grid: Grid, top: int, messages: Messages) -> Table:
    """The table under the header at index `top`, without blank rows. Its rows may still differ in length."""
    filled = [index for index, row in enumerate(grid.rows) if row.count("") < len(row)]
    body = [index for index in filled if index > top]
    table = Table(
        grid.name,
        [as_label(cell) for cell in grid.rows[top]],
        grid.row_numbers[top],
        [grid.rows[index] for index in body],
        [grid.row_numbers[index] for index in body],
        grid.delimiter,
        hides_errors=grid.hides_errors,
    )
    if not body:
        raise ValueError(f"{grid.name} has no rows below its header in row {table.header_row}.")
    if above := sum(index < top for index in filled):
        messages.note(f"{grid.name}: passed over {counted(above, 'row')} above the header, row {table.header_row}.")
    if body[-1] - top > len(body):
        blank = sorted(set(range(top + 1, body[-1])) - set(body))
        numbers = listed([grid.row_numbers[index] for index in blank], 5)
        messages.note(f"{grid.name}: passed over {counted(len(blank), 'blank row')} ({numbers}).")
    return table


def check_nothing_above(grid: Grid, top: int, wanted: Wanted) -> None:
    used = [column for column, title in enumerate(grid.rows[top]) if wanted.find(title)]
    for row, number in zip(grid.rows[:top], grid.row_numbers, strict=False):
        if used and all(column < len(row) and is_number(row[column]) for column in used):
            raise ValueError(
                f"{grid.name}, row {number} looks like data, but the header is below it, in row "
                f"{grid.row_numbers[top]}. Move the header up, or remove that row."
            )


def join_header_rows(grid: Grid, top: int, wanted: Wanted, messages: Messages) -> int:
    """Make one row of a header that takes two, as merged cells leave it. Returns the index of the whole header."""
    for upper in (top - 1, top):
        if not 0 <= upper < len(grid.rows) - 2:
            continue
        joined = _stacked(grid.rows[upper], grid.rows[upper + 1], wanted)
        below = grid.rows[upper + 2 : upper + SEARCHED_ROWS]
        gains = _names_over_numbers(joined, below, wanted) > _names_over_numbers(grid.rows[top], below, wanted)
        gains = gains and not _is_data(grid.rows[upper + 1], joined, wanted)
        if gains or (upper == top and _splits_a_name(grid, top, wanted)):
            grid.rows[upper] = []
            grid.rows[upper + 1] = joined
            numbers = grid.row_numbers[upper : upper + 2]
            messages.note(f"{grid.name}: read rows {numbers[0]} and {numbers[1]} as one header.")
            return upper + 1
    if top and any(map(_is_name, grid.rows[top - 1])) and _fills_gaps(grid.rows[top - 1], grid.rows[top]):
        pairs = zip_longest(grid.rows[top - 1], grid.rows[top], fillvalue="")
        grid.rows[top] = [upper if lower == "" else lower for upper, lower in pairs]
        messages.note(f"{grid.name}: columns with no name in row {grid.row_numbers[top]} take it from the row above.")
    return top


def take_units(table: Table, wanted: Wanted, messages: Messages) -> None:
    """Move a row of units from under the header into it."""
    if len(table.rows) < 2 or any(is_number(cell) or is_date(cell) for cell in table.rows[0]):
        return
    cells = list(map(as_label, table.rows[0]))
    written = [column for column, cell in enumerate(cells) if not is_blank(cell)]
    numeric = [column for column in written if holds_numbers(table.sample(column)[1:])]
    used = [column for column in numeric if wanted.find(table.header[column])] or numeric
    if not used or not all(measure_of(cells[column]) or cells[column][0] in "([" for column in used):
        return
    for column in numeric:
        if measure_of(cells[column]):
            table.header[column] = with_unit(table.header[column], cells[column])
    units = listed(list(dict.fromkeys(cells[column] for column in numeric)), 5)
    messages.note(f"{table.name}: {table.row_name(0)} holds units ({units}), not data.")
    table.leave_out([0])


def _stacked(upper: Sequence[Cell], lower: Sequence[Cell], wanted: Wanted) -> list[Cell]:
    """For each column, the heading above it, the text below, or both, whichever is a name."""
    titles: list[Cell] = []
    heading = ""
    pairs = list(zip_longest(map(as_label, upper), map(as_label, lower), fillvalue=""))
    for (above, below), (next_above, next_below) in zip(pairs, [*pairs[1:], ("", "")], strict=True):
        heading = above or heading
        is_shared = not above or (not next_above and bool(next_below)) or above == next_above
        if below in ("", above):
            titles.append(above)
        elif wanted.find(both := f"{heading} {below}".strip()):
            titles.append(both)
        elif wanted.find(below):
            titles.append(below)
        elif measure_of(below):
            titles.append(with_unit(above, below))
        else:
            titles.append(above if wanted.find(above) and not is_shared else both)
    return titles


def _names_over_numbers(header: Sequence[Cell], rows: list[list[Cell]], wanted: Wanted) -> int:
    """A plan that is named after a variable has more names below it, and is no part of the header."""
    return wanted.count(
        title for column, title in enumerate(header) if any(is_number(row[column]) for row in rows if column < len(row))
    )


def _is_data(row: Sequence[Cell], joined: Sequence[Cell], wanted: Wanted) -> bool:
    """A lower header row may hold numbers only as indices, as in x above 1, 2, 3, and no date."""
    is_index = [
        bool(wanted.find(title)) and str(title).endswith(f" {as_label(cell)}")
        for cell, title in zip(row, joined, strict=False)
        if is_number(cell)
    ]
    if len(is_index) == 1 or not all(is_index):
        return True
    return any(map(is_date, row))


def _splits_a_name(grid: Grid, top: int, wanted: Wanted) -> bool:
    """Whether a name heads several columns, such as "forecast" and "actual". The first must not pass for it."""
    upper = grid.rows[top]
    lower = grid.rows[top + 1]
    if any(is_number(cell) or is_date(cell) for cell in lower):
        return False
    return any(
        wanted.find(upper[column])
        and list(upper[column + 1 : column + 2]) in ([], [""])
        and all(_is_name(cell) and not measure_of(str(cell)) for cell in lower[column : column + 2])
        and any(map(is_number, grid.rows[top + 2][column : column + 1]))
        for column in range(min(len(upper), len(lower) - 1))
    )


def _fills_gaps(upper: Sequence[Cell], lower: Sequence[Cell]) -> bool:
    """Whether a row of headings, unlike a title, has text both over nameless columns and over named ones."""
    over_names = [below != "" for above, below in zip_longest(upper, lower, fillvalue="") if above != ""]
    return any(over_names) and not all(over_names) and all(_is_name(cell) for cell in upper if cell != "")


def _is_name(cell: Cell) -> bool:
    return isinstance(cell, str) and cell[:1].isalpha() and not cell.endswith(":")
