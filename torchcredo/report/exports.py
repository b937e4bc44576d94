"""What each kind of result puts into CSV and JSON."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ..version import __version__
from .findings.advice import advice_finding
from .findings.audit import audit_finding
from .findings.monitor import monitor_finding
from .formats import Lines, json_rows
from .names import ShortNames, case_names, entry_columns
from .results.advice import AdviceResult
from .results.audit import AuditResult
from .results.timeline import Timeline

if TYPE_CHECKING:
    import pandas as pd

_AUDIT_SETTINGS = ("confidence", "target_risk", "num_samples", "seed", "bound", "maximize", "model")


def audit_content(audit: AuditResult) -> dict[str, Any]:
    names = audit.short_names()
    advice = audit.advice
    settings = asdict(audit.terms) | {name: getattr(audit, name) for name in _AUDIT_SETTINGS}
    return {
        "finding": audit_finding(audit, names).text,
        "warnings": audit.all_warnings,
        "settings": settings | {"version": __version__},
        "advice": None if advice is None else advice_content(advice, names),
        "variables": audit.variables,
        "decisions": Lines(audit.decisions.tolist()),
        "rows": json_rows(audit.to_frame()),
    }


def advice_rows(advice: AdviceResult, *, entries: bool = False) -> "pd.DataFrame":
    """The frame, with the cases' labels as its first column."""
    frame = advice.to_frame(entries=entries).reset_index(drop=True)
    frame.insert(0, "case", _cases(advice.index, len(frame)))
    return frame


def advice_content(advice: AdviceResult, names: ShortNames) -> dict[str, Any]:
    found = advice.recommendation
    problem = found.setting.problem
    rows = advice_rows(advice)
    rows["short_name"] = names(advice.points)
    settings = {"confidence": found.comparison.confidence, "level": advice.level, "by": found.by}
    return {
        "finding": advice_finding(advice, names).text,
        "warnings": advice.warnings,
        "settings": asdict(advice.terms) | settings | {"maximize": problem.maximize, "version": __version__},
        "rule": advice.rule,
        "certificate": found.certificate,
        "beats": {str(name): bool(beaten) for name, beaten in found.beats.items()},
        "rules": json_rows(advice.rules.reset_index()),
        "variables": problem.names,
        "decisions": Lines(advice.points.tolist()),
        "rows": json_rows(rows),
    }


def settled_rows(timeline: Timeline) -> "pd.DataFrame":
    return _labelled(timeline.settled)


def waiting_rows(timeline: Timeline) -> "pd.DataFrame":
    frame = _labelled(timeline.waiting).assign(decision=timeline.names(timeline.decisions), alarm=timeline.alarm)
    return frame.assign(**entry_columns(timeline.decisions, timeline.names.variables, frame))


def monitor_content(timeline: Timeline) -> dict[str, Any]:
    return {
        "finding": monitor_finding(timeline).text,
        "warnings": timeline.warnings,
        "alarm": timeline.alarm,
        "certificate": timeline.certificate,
        "settings": asdict(timeline.terms) | {"level": timeline.level, "rate": timeline.rate, "version": __version__},
        "waiting": json_rows(waiting_rows(timeline)),
        "rows": json_rows(settled_rows(timeline)),
    }


def _labelled(cases: "pd.DataFrame") -> "pd.DataFrame":
    frame = cases.reset_index(drop=True)
    frame.insert(0, "label", _cases(cases.index, len(cases)))
    return frame


def _cases(index: Any, count: int) -> list[Any]:
    """Numbers stay numbers."""
    if index is None:
        return list(range(count))
    return index.tolist() if index.dtype.kind in "iuf" else case_names(index, range(count))
