"""The first rows of an audit, as a terminal and a notebook show them."""

import math

from ..names import ShortNames, case_names
from ..numbers import MISSING, amount, level, plain, round_up
from ..results.audit import AuditResult
from ..standings import Standing
from .audit import leading_places, needed
from .table import PRINTED_ROWS, Column, Kind, Table

_HEADERS = {
    "context": "case",
    "decision": "#",
    "name": "name",
    "group": "group",
    "risk_calibrated": "calibrated",
    "certificate": "certificate",
    "observed_failures": "failures",
    "observed_infeasible": "infeasible",
    "mean_regret": "mean regret",
    "risk_p": "p",
    "risk_e": "e",
    "risk_mc": "mc",
    "rival": "beaten most by",
    "certifiable_epsilon": "needs epsilon",
}
_RISKS = {"context", "risk_calibrated", "risk_p", "risk_e", "risk_mc"}
_RECORD = {"certificate", "observed_failures", "observed_infeasible", "mean_regret", "rival", "certifiable_epsilon"}
_WORDS = ("name", "group", "rival")
_LEAST_PER_CASE = 3

Cell = tuple[int, int]
"""A context, and a column of the audit."""


def excerpts(audit: AuditResult, groups: list[Standing], names: ShortNames) -> list[Table]:
    """Where cases differ, the numbers of a case and those of the long run stand in different tables."""
    cases, width = audit.order.shape
    top = min(width, max(_LEAST_PER_CASE, PRINTED_ROWS // cases))
    leaders = audit.order[: max(1, PRINTED_ROWS // top), :top].tolist()
    by_case = [(context, decision) for context, row in enumerate(leaders) for decision in row]
    title = f"Risk of not being {audit.terms.goal}"
    order = "" if audit.paired else ", least risky first"
    if not audit.by_case:
        return [Table(title + order, _legend(audit), _columns(audit, by_case, set(), names), len(audit))]
    risks = _columns(audit, by_case, _RECORD, names)
    if audit.columns["certificate"].isnan().all():
        remedy = "The calibrated risk and the certificate of paired decisions need calibrate(y, decisions=...)."
        return [Table(f"{title} in each case", remedy, risks, len(audit))]
    places = [(place.context, place.decision) for place in leading_places(audit, groups, PRINTED_ROWS)]
    record = _columns(audit, places, _RISKS | {"name"} if audit.paired else _RISKS, names)
    flattery = "Being first flatters a decision's own risk." if width > 1 else ""
    return [
        Table(f"{title} in each case{order}", flattery, risks, len(audit)),
        Table(f"The long run of {_subject(audit)}", _legend(audit), record, len(groups) * width),
    ]


def _columns(audit: AuditResult, cells: list[Cell], hidden: set[str], names: ShortNames) -> list[Column]:
    columns = []
    for name, header in _HEADERS.items():
        if name not in hidden:
            kind: Kind = "words" if name in _WORDS else "number"
            columns.append(Column(header, kind, [_text(audit, name, *cell, names) for cell in cells]))
    return columns


def _text(audit: AuditResult, name: str, context: int, decision: int, names: ShortNames) -> str:
    if name == "context":
        return plain(case_names(audit.index, [context])[0], 30) if audit.has_contexts else MISSING
    if name == "decision":
        return MISSING if audit.paired else str(decision)
    if name == "name":
        return names.of(audit.decisions[context if audit.paired else decision])
    if name == "group":
        return MISSING if audit.groups is None else plain(audit.groups[context], 48)
    if name not in audit.columns or math.isnan(value := float(audit.columns[name][context, decision])):
        return MISSING
    if name == "rival":
        return names.of(audit.rivals[int(value)])
    if name == "observed_failures":
        return f"{value:.0f}/{float(audit.columns['calibration_rows'][context, decision]):.0f}"
    forms = {"observed_infeasible": "{:.0f}".format, "mean_regret": amount, "certifiable_epsilon": needed}
    return forms.get(name, round_up)(value)


def _subject(audit: AuditResult) -> str:
    if not audit.paired:
        return "always taking the same decision"
    return "following the policy" if audit.policy else "the process that made the logged decisions"


def _legend(audit: AuditResult) -> str:
    sentences = [
        f"Certificate: with {level(audit.confidence)} confidence, an upper limit on the risk of {_subject(audit)}."
    ]
    if audit.by_case:
        sentences.append("It describes no single case.")
    elif audit.order.shape[1] > 1:
        sentences.append("Quote it for the one you pick.")
    sentences.append(f"Needs epsilon: the regret to accept for a certificate of {audit.target_risk:g}.")
    return " ".join([*sentences, *audit.terms.caveats])
