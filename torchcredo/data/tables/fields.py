"""Giving every row as many cells as the header. In text, a stray quote or separator shifts values."""

from .messages import Messages, counted, listed
from .table import Table


def square(table: Table, messages: Messages) -> None:
    """Pad the header and the rows to one length.

    Raises:
        ValueError: If a row of a text file has more fields than the header, or a quote swallows rows.
    """
    if table.delimiter:
        _check_fields(table, table.delimiter, messages)
    width = max(len(table.header), max(map(len, table.rows)))
    table.header.extend([""] * (width - len(table.header)))
    for row in table.rows:
        if len(row) < width:
            row.extend([""] * (width - len(row)))


def _check_fields(table: Table, delimiter: str, messages: Messages) -> None:
    width = len(table.header)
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
        # A single field cannot have moved.
        if 1 < len(row) < width and any(table.header[len(row) :]):
            short.append(number)
    if short:
        messages.warn(
            f"{table.name} has fewer fields than its header in {counted(len(short), 'row')} ({listed(short, 5)}). "
            "The last columns are taken to be empty there; check that no value has moved to the wrong column."
        )
