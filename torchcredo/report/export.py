"""An audit as CSV and as JSON."""

import json
import math
import numbers
import re
from typing import TYPE_CHECKING, Any

from ..version import __version__
from .finding import find

if TYPE_CHECKING:
    from .audit import Audit

# A spreadsheet set to semicolons or tabs starts a new cell at each, whatever the quotes say.
_FORMULA_START = re.compile('(^|[;\t\r\n])(?=[\\s"\x00-\x1f]*[-=+@\uff1d\uff0b\uff0d\uff20])')


def as_csv(audit: "Audit") -> str:
    frame = audit.to_frame()
    for name in ("name", "group", "rival"):
        if name in frame:
            frame[name] = frame[name].astype(object).map(_inert, na_action="ignore")
    return str(frame.to_csv(index=False, lineterminator="\n"))


def as_json(audit: "Audit") -> str:
    finding = find(audit)
    rows = [{name: _json_value(value) for name, value in row.items()} for row in audit.to_frame().to_dict("records")]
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
    lists = {"decisions": audit.decisions.tolist(), "rows": rows}
    parts = [f' "{name}": {json.dumps(value)}' for name, value in head.items()]
    parts += [f' "{name}": [\n  ' + ",\n  ".join(map(json.dumps, items)) + "\n ]" for name, items in lists.items()]
    return "{\n" + ",\n".join(parts) + "\n}\n"


def _inert(value: Any) -> Any:
    if isinstance(value, numbers.Real):
        return value
    # A lone carriage return would not be quoted, and would end the row.
    return _FORMULA_START.sub(r"\1'", re.sub("\r\n?", "\n", str(value)))


def _json_value(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value if value is None or isinstance(value, str | int | float) else str(value)
