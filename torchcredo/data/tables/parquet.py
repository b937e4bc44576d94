"""Parquet files."""

import io
from typing import Any

from .table import Cell, Grid, as_cell, check_size, check_unpacked, reading_as


def read_parquet(name: str, raw: bytes) -> Grid:
    """The column names count as row 0, so that the data is numbered from 1."""
    from pyarrow import parquet

    with reading_as(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
    facts = file.metadata
    check_size(name, facts.num_rows, facts.num_rows * facts.num_columns)
    check_unpacked(name, sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)))
    with reading_as(name, "a Parquet file"):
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
    return [as_cell(value) for value in column.to_pylist()]
