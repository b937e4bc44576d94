"""Finding the header among titles and blank rows, and the data below it. No row is left out without a word."""

import re
from collections.abc import Sequence, Set

from ..messages import Messages, counted, listed
from .names import name_key
from .numbers import is_number
from .table import Cell, Grid, Table, as_label

SEARCHED_ROWS = 100
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|gesamtsumme|итого|合计|合計|average|avg|mean)"
    r"\s*(:|\(.*\):?)?",
    re.IGNORECASE,
)


def find_header(rows: Sequence[Sequence[Cell]], wanted: Set[str]) -> tuple[tuple[int, int], int]:
    """The row that holds most of the `wanted` name keys, or else most cells: those two counts, and its index."""
    best, index = (0, 0), 0
    for place, row in enumerate(rows[:SEARCHED_ROWS]):
        filled = [cell for cell in row if cell != ""]
        score = len(wanted & {name_key(as_label(cell)) for cell in filled}), len(filled)
        # Without a match, a nameless column must not make the first row of data win over the header.
        score = score if score[0] else (0, sum(not is_number(cell) for cell in filled))
        if score > best:
            best, index = score, place
    return best, index


def cut_table(grid: Grid, wanted: Set[str], messages: Messages) -> Table:
    (matches, _), top = find_header(grid.rows, wanted)
    filled = [index for index, row in enumerate(grid.rows) if row.count("") < len(row)]
    if not filled:
        raise ValueError(f"{grid.name} is empty. Export it again.")
    top = max(top, filled[0])
    body = [index for index in filled if index > top]
    header = [as_label(cell) for cell in grid.rows[top]]
    table = Table(grid.name, header, grid.row_numbers[top], [], [], grid.delimiter)
    if not matches:
        # The caller knows what the columns should have been called, and says so.
        return table
    if not body:
        raise ValueError(f"{grid.name} has no rows below its header in row {table.header_row}.")
    table.rows, table.row_numbers = [grid.rows[index] for index in body], [grid.row_numbers[index] for index in body]
    _pass_over_titles(grid, [index for index in filled if index < top], table, wanted, messages)
    if blank := sorted(set(range(top + 1, body[-1])) - set(body)):
        numbers = listed([grid.row_numbers[index] for index in blank], 5)
        messages.note(f"{grid.name}: passed over {counted(len(blank), 'blank row')} ({numbers}).")
    _drop_summaries(table, messages)
    if table.delimiter:
        _check_fields(table, messages)
    width = max(len(header), *map(len, table.rows))
    table.header.extend([""] * (width - len(header)))
    for row in table.rows:
        row.extend([""] * (width - len(row)))
    return table


def _pass_over_titles(grid: Grid, above: list[int], table: Table, wanted: Set[str], messages: Messages) -> None:
    used = [column for column, title in enumerate(table.header) if name_key(title) in wanted]
    for index in above:
        row = grid.rows[index]
        if all(column < len(row) and is_number(row[column]) for column in used):
            raise ValueError(
                f"{grid.name}, row {grid.row_numbers[index]} looks like data, but the header is below it, in row "
                f"{table.header_row}. Move the header up, or remove that row."
            )
    if above:
        messages.note(
            f"{grid.name}: passed over {counted(len(above), 'row')} above the header, row {table.header_row}."
        )


def _drop_summaries(table: Table, messages: Messages) -> None:
    """Leave out closing rows with a label such as "Total", unless it is a value that other rows have too."""
    while len(table.rows) > 1:
        labels = [
            cell
            for column, cell in enumerate(table.rows[-1])
            if isinstance(cell, str)
            and _SUMMARY.fullmatch(cell)
            and not any(row[column : column + 1] == [cell] for row in table.rows[:-1])
        ]
        if not labels:
            return
        table.rows.pop()
        messages.warn(
            f"{table.name}, row {table.row_numbers.pop()} is left out, because {labels[0]!r} marks it as a summary of "
            "the others. Rename it if it is data."
        )


def _check_fields(table: Table, messages: Messages) -> None:
    """In a text file, a stray quote swallows rows and a stray separator shifts values into the wrong columns."""
    width, delimiter = len(table.header), table.delimiter or ""
    even = len({len(row) for row in table.rows}) == 1
    short = []
    for row, number in zip(table.rows, table.row_numbers, strict=True):
        text = "".join(row)  # type: ignore[arg-type]
        if "\n" in text and text.count(delimiter) >= width - 1:
            raise ValueError(
                f"{table.name}, row {number} opens a quote that swallows the rows after it. Close or remove the quote."
            )
        if len(row) > width and (not even or any(row[width:])):
            raise ValueError(
                f"{table.name}, row {number} has {len(row)} fields but the header has {width}. Name every column, "
                f"and put quotes around a value that holds {delimiter!r}."
            )
        if len(row) < width and any(table.header[len(row) :]):
            short.append(number)
    if short:
        messages.warn(
            f"{table.name} has fewer fields than its header in {counted(len(short), 'row')} ({listed(short, 5)}). "
            "The last columns are taken to be empty there; check that no value has moved to the wrong column."
        )
