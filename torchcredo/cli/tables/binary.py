"""Excel workbooks and Parquet files."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Set
from contextlib import contextmanager
from itertools import islice
from typing import Any

from ..messages import Messages, listed
from .header import SEARCHED_ROWS, find_header
from .table import MOST_BYTES, Cell, Grid, check_size

_MOST_UNPACKED = 4 * MOST_BYTES


def read_workbook(name: str, raw: bytes, sheet: str | None, wanted: Set[str], messages: Messages) -> Grid:
    from openpyxl import load_workbook

    with _damage(name, "an Excel workbook (.xlsx)"):
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    _check_unpacked(name, unpacked)
    with _damage(name, "an Excel workbook (.xlsx)"):
        sheets = {page.title: page for page in load_workbook(io.BytesIO(raw), True, data_only=True).worksheets}
    if sheet is None:
        sheet = _best_sheet(name, sheets, wanted)
        if len(sheets) > 1:
            messages.note(f"{name}: read the sheet {sheet!r}, of {listed(list(sheets))}.")
    elif sheet not in sheets:
        raise ValueError(f"{name} has no sheet {sheet!r}. Its sheets are {listed(list(sheets))}.")
    grid, cells = Grid(f"{name}#{sheet}" if len(sheets) > 1 else name, [], []), 0
    for number, row in enumerate(_rows(name, sheets[sheet]), 1):
        cells = max(cells, number * len(row))
        check_size(name, number, cells)
        grid.rows.append(row)
        grid.row_numbers.append(number)
    return grid


def read_parquet(name: str, raw: bytes) -> Grid:
    """The column names count as row 0, so that the data is numbered from 1."""
    from pyarrow import parquet

    with _damage(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
    facts = file.metadata
    check_size(name, facts.num_rows, facts.num_rows * facts.num_columns)
    _check_unpacked(name, sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)))
    with _damage(name, "a Parquet file"):
        table = file.read(use_threads=False)
        columns = [_parquet_cells(column) for column in table.columns]
    rows = [list(table.column_names), *map(list, zip(*columns, strict=True))]
    return Grid(name, rows, list(range(len(rows))))


def _parquet_cells(column: Any) -> list[Cell]:
    from pyarrow import types

    if types.is_float32(column.type) or types.is_decimal(column.type):
        # Through its shortest decimal form, so that a float32 0.1 is the 0.1 of a text file, and ties stay ties.
        column = column.cast("string").cast("float64")
    elif types.is_timestamp(column.type):
        column = column.cast("int64").cast(f"timestamp[{column.type.unit}]").cast("string")
    return [_cell(value) for value in column.to_pylist()]


def _best_sheet(name: str, sheets: dict[str, Any], wanted: Set[str]) -> str:
    scores = {
        title: find_header(list(islice(_rows(name, page), SEARCHED_ROWS)), wanted)[0] for title, page in sheets.items()
    }
    if not scores:
        raise ValueError(f"{name} has no sheet with cells. Export it again.")
    best = max(scores, key=scores.__getitem__)
    alike = [title for title, (matches, _) in scores.items() if matches == scores[best][0] > 0]
    if len(alike) > 1:
        raise ValueError(f"{name} has several sheets that fit: {listed(alike)}. Pick one, as in '{name}#{best}'.")
    return best


def _rows(name: str, page: Any) -> Iterator[list[Cell]]:
    # Some programs write a wrong size into the sheet, and openpyxl would stop there.
    page.reset_dimensions()
    rows = page.iter_rows(values_only=True)
    while True:
        with _damage(name, "an Excel workbook (.xlsx)"):
            batch = [[_cell(value) for value in row] for row in islice(rows, SEARCHED_ROWS)]
        if not batch:
            return
        for row in batch:
            while row and row[-1] == "":
                row.pop()
            yield row


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _check_unpacked(name: str, size: int) -> None:
    if size > _MOST_UNPACKED:
        raise ValueError(
            f"{name} unpacks to more than {_MOST_UNPACKED // 2**30} GiB, the limit for a table. Keep only the data "
            "that is needed."
        )


@contextmanager
def _damage(name: str, kind: str) -> Iterator[None]:
    """The readers raise errors of many types on a broken file, and warn about styles that do not concern us."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} cannot be read as {kind}: {error}. Export it again, or save it as CSV.") from error
