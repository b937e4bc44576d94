"""An audit as plain text."""

import math
import textwrap
import unicodedata
from typing import TYPE_CHECKING, Any

from .finding import goal
from .numbers import MISSING, amount, level, plain, round_up

if TYPE_CHECKING:
    from .audit import Audit

_MOST_ROWS, _WIDTH, _NAME_WIDTH = 30, 118, 48
_HEADERS = {
    "context": "context",
    "decision": "#",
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
_WORDS = ("name", "group", "rival")


class Excerpt:
    """The first rows of an audit as cells of text, with the notes that belong under them."""

    def __init__(self, audit: "Audit") -> None:
        contexts, width = audit.order.shape
        top = min(width, _MOST_ROWS if contexts == 1 else max(3, _MOST_ROWS // contexts))
        frame = audit.to_frame(contexts=max(1, _MOST_ROWS // top), top=top)
        hidden = {"context": not audit.has_contexts, "decision": audit.paired}
        shown = [name for name in _HEADERS if name in frame and not hidden.get(name) and frame[name].notna().any()]
        self.title = f"Risk of not being {goal(audit)}{'' if audit.paired else ', least risky first'}"
        self.headers = [_HEADERS[name] for name in shown]
        self.is_text = [name in _WORDS for name in shown]
        self.rows = [[_cell(name, row) for name in shown] for row in frame.to_dict("records")]
        self.notes = [f"... {len(audit) - len(frame):,} more rows in to_frame()"] * (len(frame) < len(audit))
        self.notes.append(_legend(audit, shown))
        self.warnings = [plain(warning) for warning in audit.warnings]


def as_text(audit: "Audit") -> str:
    excerpt = Excerpt(audit)
    cells = [excerpt.headers, *excerpt.rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(_padded, row, widths, excerpt.is_text)).rstrip() for row in cells]
    notes = [*excerpt.notes, *(f"Warning: {warning}" for warning in excerpt.warnings)]
    return "\n".join([excerpt.title, *lines, *(line for note in notes for line in textwrap.wrap(note, _WIDTH))])


def _cell(name: str, row: dict[str, Any]) -> str:
    value = row[name]
    if value is None or value != value:
        return MISSING
    if name == "observed_failures":
        return f"{value}/{row['calibration_rows']}"
    if name.startswith("risk_") or name == "certificate":
        return round_up(value)
    if name == "certifiable_epsilon" and math.isinf(value):
        return "none suffices"
    if name in ("mean_regret", "certifiable_epsilon"):
        return amount(value)
    return plain(value, _NAME_WIDTH)


def _width(cell: str) -> int:
    """On a terminal, where an East Asian character takes two places and an accent none."""
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in cell)


def _padded(cell: str, width: int, is_text: bool) -> str:
    padding = " " * (width - _width(cell))
    return cell + padding if is_text else padding + cell


def _legend(audit: "Audit", shown: list[str]) -> str:
    if "certificate" not in shown:
        return "The calibrated risk and the certificate of paired decisions need calibrate(y, decisions=...)."
    subject = "following the policy" if audit.policy else "the process that made the logged decisions"
    return (
        f"Certificate: with {level(audit.confidence)} confidence, an upper limit on the risk of "
        f"{subject if audit.paired else 'always taking that decision'}"
        f"{', averaged over contexts' * audit.has_covariates}"
        f"{'.' if audit.paired or audit.order.shape[1] == 1 else '; quote it for the one you pick.'} "
        f"Needs epsilon: the regret to accept for a certificate of {audit.target_risk:g}."
    )
