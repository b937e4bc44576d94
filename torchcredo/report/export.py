"""An audit as CSV and as JSON."""

import csv
import io
import json
import math
import numbers
import re
from collections.abc import Callable
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ..version import __version__
from .finding import find

if TYPE_CHECKING:
    from .audit import Audit

# A spreadsheet set to semicolons or tabs starts a new cell at each, whatever the quotes say.
_FORMULA_START = re.compile('(^|[;\t\r\n])(?=[\\s"\x00-\x1f]*[-=+@\uff1d\uff0b\uff0d\uff20])')


def as_csv(audit: "Audit") -> str:
    columns, text = _columns(audit, _csv_value), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(chain([list(columns)], zip(*columns.values(), strict=True)))
    return text.getvalue()


def as_json(audit: "Audit") -> str:
    finding, columns = find(audit), _columns(audit, _json_value)
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    head = {
        "finding": " ".join([finding.headline, *finding.details]),
        "warnings": audit.warnings,
        "settings": {
            **{name: getattr(audit, name) for name in ("epsilon", "confidence", "target_risk", "num_samples", "seed")},
            **{name: getattr(audit, name) for name in ("bound", "maximize", "model")},
            "version": __version__,
        },
        "variables": audit.variables,
    }
    # One row on each line: readable, and much quicker than indenting.
    lists: dict[str, Any] = {"decisions": audit.decisions.tolist(), "rows": rows}
    parts = [f' "{name}": {json.dumps(value)}' for name, value in head.items()]
    parts += [f' "{name}": [\n  ' + ",\n  ".join(map(json.dumps, items)) + "\n ]" for name, items in lists.items()]
    return "{\n" + ",\n".join(parts) + "\n}\n"


def _columns(audit: "Audit", convert: Callable[[Any], Any]) -> dict[str, list[Any]]:
    """The frame's columns, with `convert` applied to all but the finite numbers."""
    columns, convert = {}, lru_cache(None, typed=True)(convert)
    for name, column in audit.to_frame().items():
        values = column.tolist()
        is_plain = column.dtype.kind in "if" and np.isfinite(column).all()
        columns[name] = values if is_plain else [convert(None if value != value else value) for value in values]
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
