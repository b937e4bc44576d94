"""The tables on an audit's page. Each shows a bounded number of rows."""

import math
from typing import NamedTuple

import torch

from ..names import ShortNames, case_heading, case_names
from ..numbers import MISSING, amount, counted, out_of, plain
from ..results.audit import AuditResult
from ..standings import Standing
from .decisions import Pairing
from .table import MOST_ROWS, Column, Table, group_column, risk_column

_ESTIMATES = {"risk_p": "p", "risk_e": "e", "risk_mc": "mc"}
_MOST_IN_ORDER = 10


class Place(NamedTuple):
    """A decision, by its rank in a group."""

    standing: Standing
    rank: int

    @property
    def context(self) -> int:
        return self.standing.contexts[0]

    @property
    def decision(self) -> int:
        return int(self.standing.order[self.rank])


def leading_places(audit: AuditResult, groups: list[Standing], most: int) -> list[Place]:
    """Every group's leader comes before any runner-up, so that a cut hides no group that it need not."""
    depth = min(audit.order.shape[1], max(1, most // len(groups)))
    return [Place(standing, rank) for rank in range(depth) for standing in groups[:most]]


def record_table(audit: AuditResult, groups: list[Standing], names: ShortNames) -> Table:
    """What the past cases say of each decision. No number in it belongs to one case."""
    places = leading_places(audit, groups, MOST_ROWS)
    values = {name: _at(audit, name, places) for name in audit.columns}
    terms = audit.terms
    failures = map(out_of, values["observed_failures"], values["calibration_rows"])
    columns = [
        Column("Rank", "index", [MISSING if audit.paired else str(place.rank + 1) for place in places]),
        *_subject(audit, places, names),
        risk_column("Certificate", values["certificate"], "key"),
        risk_column("Calibrated risk", [] if audit.by_case else values["risk_calibrated"]),
        Column("Fell short", "number", [count.replace(" ", "\xa0") for count in failures]),
        Column("Infeasible", "number", [f"{count:,.0f}" for count in values.get("observed_infeasible", [])]),
        Column(terms.heading("Mean regret"), "number", [amount(value) for value in values["mean_regret"]]),
        Column(terms.heading("Regret needed"), "number", [needed(value) for value in values["certifiable_epsilon"]]),
        Column("Beaten most by", "words", _rivals(audit, values["rival"], values["rival_wins"], names)),
    ]
    title, order = _record_title(audit)
    total = 0 if math.isnan(values["certificate"][0]) else len(groups) * audit.order.shape[1]
    return Table(title, f"{order} Risk is the chance of not being {terms.goal}.".strip(), columns, total)


def estimates_table(audit: AuditResult, groups: list[Standing], names: ShortNames) -> Table:
    """The paper's estimates, as means over each group's cases."""
    places = leading_places(audit, groups, MOST_ROWS)
    columns = _subject(audit, places, names)
    for name, header in _ESTIMATES.items():
        means = {standing: standing.mean(audit.columns[name]) for standing in groups[:MOST_ROWS]}
        columns.append(risk_column(header, [float(means[place.standing][place.decision]) for place in places]))
    caption = "Means over the audited cases." if len(audit.order) > len(groups) else ""
    total = 0 if audit.columns["risk_mc"].isnan().all() else len(groups) * audit.order.shape[1]
    return Table("Estimates from the scenario model", caption, columns, total)


def picks_table(audit: AuditResult, names: ShortNames) -> Table:
    """Each case's own decision, or its least risky one."""
    count = len(audit.order)
    picks = audit.order[:, :1]
    risks = {name: audit.columns[name].gather(1, picks)[:, 0] for name in ("risk_calibrated", *_ESTIMATES)}
    key = next((values for values in risks.values() if not values.isnan().all()), risks["risk_calibrated"])
    in_order = count <= _MOST_IN_ORDER
    cases = (torch.arange(count) if in_order else key.argsort(descending=True, stable=True)[:MOST_ROWS]).tolist()
    shown = names(audit.decisions[cases]) if audit.paired else _numbered(audit, picks[cases, 0].tolist(), names)
    columns = [
        Column(case_heading(audit.index), "index", [plain(label, 48) for label in case_names(audit.index, cases)]),
        Column("Decision", "name", shown),
        group_column(audit.groups, cases),
        risk_column("Calibrated risk", risks["risk_calibrated"][cases].tolist(), "key"),
        *(risk_column(header, risks[name][cases].tolist()) for name, header in _ESTIMATES.items()),
    ]
    caption = f"The {'decision taken' if audit.paired else 'least risky decision'} in each of {counted(count, 'case')}"
    caption += "." if in_order else ", the riskiest case first."
    if audit.order.shape[1] > 1:
        caption += " Being picked as the best flatters a decision, so these risks can be too low."
    return Table("Case by case", caption, columns, count if audit.by_case else 0)


def audited_pairings(audit: AuditResult, groups: list[Standing], most: int) -> list[Pairing]:
    """The leading decisions, each against the rival that beats it most often, and then those rivals."""
    if audit.paired:
        return [Pairing(point) for point in audit.decisions[:most]]
    places = leading_places(audit, groups, most)
    rivals = [None if math.isnan(rival) else audit.rivals[int(rival)] for rival in _at(audit, "rival", places)]
    leaders = [Pairing(audit.decisions[place.decision], rival) for place, rival in zip(places, rivals, strict=True)]
    return [*leaders, *(Pairing(rival) for rival in rivals if rival is not None)]


def needed(epsilon: float) -> str:
    return "none suffices" if math.isinf(epsilon) else amount(epsilon)


def _at(audit: AuditResult, name: str, places: list[Place]) -> list[float]:
    return audit.columns[name][[place.context for place in places], [place.decision for place in places]].tolist()


def _record_title(audit: AuditResult) -> tuple[str, str]:
    """With a word on the order of the rows."""
    if audit.paired:
        return "The record in the past cases", ""
    if audit.has_covariates:
        return "If the same decision were taken in every case", "Lowest certificate first. No row describes one case."
    return "The decisions, ranked", "Least risky first."


def _subject(audit: AuditResult, places: list[Place], names: ShortNames) -> list[Column]:
    if audit.paired:
        shown = ["The policy" if audit.policy else "The logged decisions"] * len(places)
    else:
        shown = _numbered(audit, [place.decision for place in places], names)
    return [Column("Decision", "name", shown), group_column(audit.groups, [place.context for place in places])]


def _numbered(audit: AuditResult, decisions: list[int], names: ShortNames) -> list[str]:
    """With the number by which the warnings and the exported rows know each."""
    shown = names(audit.decisions[decisions])
    return [f"{name}\n#{decision}" for name, decision in zip(shown, decisions, strict=True)]


def _rivals(audit: AuditResult, rivals: list[float], wins: list[float], names: ShortNames) -> list[str]:
    shown = names(audit.rivals)
    return [
        MISSING if math.isnan(rival) else f"{shown[int(rival)]}\nin {counted(int(count), 'case')}"
        for rival, count in zip(rivals, wins, strict=True)
    ]
