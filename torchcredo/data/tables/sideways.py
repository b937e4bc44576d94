"""Turning a table with a row for each name and a column for each case."""

from dataclasses import replace

from .asides import named_rows
from .dates import is_date
from .messages import Messages
from .names import Wanted
from .numbers import is_blank, is_number
from .table import Table, as_label
from .units import measure_of


def turn(table: Table, names: int, wanted: Wanted, messages: Messages) -> Table:
    """The table with its column `names` as the header, and its header as the first column."""
    header = [table.header[names], *(as_label(row[names]) for row in table.rows)]
    if wanted.find(header[0]) and wanted.find(header[0]) in map(wanted.find, header[1:]):
        header[0] = ""
    columns = [column for column in table.filled_columns() if column != names]
    turned = replace(
        table,
        header=header,
        header_row=names + 1,
        rows=[[table.header[column], *table.column(column)] for column in columns],
        row_numbers=[column + 1 for column in columns],
        column_rows=[table.header_row, *table.row_numbers],
    )
    messages.note(f"{table.name}: read sideways, with the names down column {names + 1} and a case in each column.")
    if remarks := _remarks(turned, wanted):
        messages.note(f"{table.name}: passed over {named_rows(turned, remarks)} about the names rather than a case.")
        turned.leave_out(remarks)
    if not turned.rows:
        raise ValueError(f"{table.name} has names down column {names + 1}, but nothing to their right. Add the cases.")
    return turned


def _remarks(table: Table, wanted: Wanted) -> list[int]:
    """Codes to the left of the names, and descriptions before or after the cases. Units are dealt with later."""
    used = [column for column, title in enumerate(table.header) if column and wanted.find(title)]
    right = [row for row, number in enumerate(table.row_numbers) if number > table.header_row]

    def is_case(row: int) -> bool:
        return is_date(table.rows[row][0]) or any(is_number(table.rows[row][column]) for column in used)

    def is_description(row: int) -> bool:
        texts = [as_label(table.rows[row][column]) for column in used if not is_blank(table.rows[row][column])]
        return bool(texts) and not all(map(measure_of, texts))

    first = next(filter(is_case, right), None)
    last = next(filter(is_case, reversed(right)), None)
    outside = [] if first is None or last is None else [row for row in right if not first <= row <= last]
    return [*range(len(table.rows) - len(right)), *filter(is_description, outside)]
