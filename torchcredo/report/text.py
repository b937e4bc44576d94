"""An audit as plain text."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .audit import Audit

_MOST_ROWS, _WIDTH = 30, 118
_HEADERS = {
    "name": "name",
    "group": "group",
    "risk_calibrated": "calibrated",
    "certificate": "certificate",
    "observed_failures": "failures",
    "mean_regret": "mean regret",
    "risk_p": "p",
    "risk_e": "e",
    "risk_mc": "mc",
    "rival": "beaten most by",
    "certifiable_epsilon": "needs epsilon",
}


def as_text(audit: "Audit") -> str:
    contexts, width = audit.order.shape
    top = min(width, _MOST_ROWS if contexts == 1 else max(3, _MOST_ROWS // contexts))
    frame = audit.to_frame(contexts=max(1, _MOST_ROWS // top), top=top)
    shown = ["context"] * audit.has_contexts + [
        name for name in _HEADERS if name in frame and frame[name].notna().any()
    ]
    cells = [[_HEADERS.get(name, name) for name in shown]]
    cells += [[_cell(name, row) for name in shown] for row in frame.to_dict("records")]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    align = [str.ljust if name in ("name", "group", "rival") else str.rjust for name in shown]
    lines = ["  ".join(pad(cell, n) for pad, cell, n in zip(align, row, widths, strict=True)).rstrip() for row in cells]
    goal = f"within {audit.epsilon:g} of optimal" if audit.epsilon else "optimal"
    notes = [f"... {len(audit) - len(frame):,} more rows in to_frame()"] * (len(frame) < len(audit))
    notes += textwrap.wrap(_legend(audit, shown), _WIDTH)
    notes += [line for warning in audit.warnings for line in textwrap.wrap(f"Warning: {warning}", _WIDTH)]
    return "\n".join([f"Risk of not being {goal}{'' if audit.paired else ', least risky first'}", *lines, *notes])


def round_up(risk: float, digits: int = 3) -> str:
    """A risk is never shown lower than it is."""
    return f"{math.ceil(risk * 10**digits - 1e-4) / 10**digits + 0.0:.{digits}f}"


def _cell(name: str, row: dict[str, Any]) -> str:
    value = row[name]
    if value is None or value != value:
        return "-"
    if name == "observed_failures":
        return f"{value}/{row['calibration_rows']}"
    if name.startswith("risk_") or name == "certificate":
        return round_up(value)
    if name in ("mean_regret", "certifiable_epsilon"):
        return f"{value:.4g}"
    return textwrap.shorten(str(value), 48, placeholder=" ...") if " " in str(value) else str(value)


def _legend(audit: "Audit", shown: list[str]) -> str:
    if "certificate" not in shown:
        return "The calibrated risk and the certificate of paired decisions need calibrate(y, decisions=...)."
    subject = "the process that made these decisions" if audit.paired else "always taking that decision"
    return (
        f"Certificate: with {100 * audit.confidence:.6g}% confidence, an upper limit on the risk of {subject}. Needs epsilon: "
        f"the regret to accept for a certificate of {audit.target_risk:g}."
    )
