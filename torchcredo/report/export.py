"""Frames as CSV that no spreadsheet runs, and as strict JSON."""

import csv
import io
import json
import math
import numbers
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.files import FilePath, write_atomically

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet set to semicolons or tabs starts a new cell at each, whatever the quotes say.
_FORMULA_START = re.compile('(^|[;\t\r\n])(?=[\\s"\x00-\x1f]*[-=+@\uff1d\uff0b\uff0d\uff20])')


def as_csv(frame: "pd.DataFrame", path: FilePath | None) -> str:
    """Without the index. It is also written to `path`, if there is one."""
    columns = _columns(frame, _csv_value)
    buffer = io.StringIO()
    lines = chain([map(_csv_value, columns)], zip(*columns.values(), strict=True))
    csv.writer(buffer, lineterminator="\n").writerows(lines)
    text = buffer.getvalue()
    if path is not None:
        # Without a byte-order mark Excel misreads all but ASCII.
        write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
    return text


def as_json(content: Mapping[str, Any], path: FilePath | None) -> str:
    """It is also written to `path`, if there is one."""
    text = _as_lines(content, "") + "\n"
    if path is not None:
        write_atomically(path, text.encode())
    return text


def json_rows(frame: "pd.DataFrame") -> list[dict[str, Any]]:
    """An object for each row, in which NaN is null and infinity is text."""
    columns = _columns(frame, _json_value)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _as_lines(value: Any, indent: str) -> str:
    """JSON with a line for each member and each row: readable, and much quicker to write than with `indent=`."""
    inner = indent + " "
    if isinstance(value, Mapping):
        members = [f"{inner}{json.dumps(key)}: {_as_lines(member, inner)}" for key, member in value.items()]
        return "{\n" + ",\n".join(members) + f"\n{indent}}}"
    if isinstance(value, list):
        return "[" + ",".join(f"\n{inner}{json.dumps(item)}" for item in value) + "]"
    return json.dumps(_json_value(value))


def _columns(frame: "pd.DataFrame", convert: Callable[[Any], Any]) -> dict[str, list[Any]]:
    """With `convert` applied to all but the finite numbers."""
    convert = lru_cache(None, typed=True)(convert)
    columns = {}
    for name, column in frame.items():
        values = column.tolist()
        if column.dtype.kind not in "if" or not np.isfinite(column).all():
            values = [convert(None if value != value else value) for value in values]
        columns[name] = values
    return columns


def _csv_value(value: Any) -> Any:
    if value is None or isinstance(value, numbers.Real):
        return value
    # A lone carriage return would not be quoted, and would end the row.
    return _FORMULA_START.sub(r"\1'", re.sub("\r\n?", "\n", str(value)))


def _json_value(value: Any) -> Any:
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value if value is None or isinstance(value, str | int | float) else str(value)
