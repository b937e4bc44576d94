"""The page's tables. Each shows a bounded number of rows, and says what it leaves out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .audit import Audit
from .numbers import MISSING, amount, counted, percent, plain
from .standings import Standing

FIRST_ROWS, MOST_ROWS = 10, 200
_RISKS = {"risk_calibrated": "Calibrated risk", "risk_p": "p", "risk_e": "e", "risk_mc": "mc"}
_NAME_WIDTH = 200


class Column(NamedTuple):
    header: str
    kind: str
    """"index", "name", "group", "words", "key" or "number": how the page sets it."""
    cells: list[str]


@dataclass
class Table:
    title: str
    caption: str
    columns: list[Column]
    total: int

    def __post_init__(self) -> None:
        self.columns = [c for c in self.columns if c.kind == "name" or any(cell != MISSING for cell in c.cells)]
        self.rows = list(zip(*(column.cells for column in self.columns), strict=True))


def tables(audit: Audit, groups: list[Standing]) -> list[Table]:
    has_record = not audit.columns["certificate"].isnan().all()
    by_case = audit.paired or (audit.has_covariates and len(audit.order) > len(groups))
    return [*([_ranking(audit, groups)] if has_record else []), *([_cases(audit)] if by_case else [])]


def _ranking(audit: Audit, groups: list[Standing]) -> Table:
    # Every group's leader comes before any runner-up, so that a cut hides no group that it need not.
    depth = min(audit.order.shape[1], max(1, MOST_ROWS // len(groups)))
    entries = [(standing, rank) for rank in range(depth) for standing in groups[:MOST_ROWS]]
    contexts = [standing.contexts[0] for standing, _ in entries]
    decisions = [int(standing.order[rank]) for standing, rank in entries]
    values = {name: column[contexts, decisions].tolist() for name, column in audit.columns.items()}
    for name in _RISKS:
        means = {standing: standing.mean(audit.columns[name]) for standing in groups[:MOST_ROWS]}
        values[name] = [float(means[standing][index]) for (standing, _), index in zip(entries, decisions, strict=True)]
    failures = zip(values["observed_failures"], values["calibration_rows"], strict=True)
    process = "The policy" if audit.policy else "The logged decisions"
    columns = [
        *([] if audit.paired else [Column("Rank", "index", [str(rank + 1) for _, rank in entries])]),
        Column("Decision", "name", [process] * len(entries) if audit.paired else _numbered(audit, decisions)),
        *_groups(audit, contexts),
        Column("Certificate", "key", [percent(value) for value in values["certificate"]]),
        Column("Calibrated risk", "number", [percent(value) for value in values["risk_calibrated"]]),
        Column("Fell short", "number", [f"{failed:,.0f}\xa0of\xa0{rows:,.0f}" for failed, rows in failures]),
        Column("Mean regret", "number", [amount(value) for value in values["mean_regret"]]),
        Column("Regret needed", "number", [_needed(value) for value in values["certifiable_epsilon"]]),
        Column("Beaten most by", "words", _rivals(audit, values["rival"], values["rival_wins"])),
        *(Column(_RISKS[name], "number", [percent(value) for value in values[name]]) for name in list(_RISKS)[1:]),
    ]
    averaged = (audit.has_covariates or audit.paired) and len(audit.order) > len(groups)
    caption = "" if audit.paired else "Lowest certificate first." if averaged else "Least risky first."
    caption += " The calibrated risk and the estimates are means over the audited cases." * averaged
    title = "The record" if audit.paired else "The decisions, ranked"
    return Table(title, caption.strip(), columns, len(groups) * audit.order.shape[1])


def _cases(audit: Audit) -> Table:
    count, picks = len(audit.order), audit.order[:, :1]
    risks: dict[str, Tensor] = {name: audit.columns[name].gather(1, picks)[:, 0] for name in _RISKS}
    key = risks["risk_p" if risks["risk_calibrated"].isnan().all() else "risk_calibrated"]
    in_order = count <= FIRST_ROWS
    contexts = (torch.arange(count) if in_order else key.argsort(descending=True, stable=True)[:MOST_ROWS]).tolist()
    if audit.paired:
        names = [plain(name, _NAME_WIDTH) for name in audit.labels(audit.decisions[contexts])]
        caption = f"The decision taken in each of {counted(count, 'case')}"
    else:
        names = _numbered(audit, picks[contexts, 0].tolist())
        caption = f"The least risky decision in each of {counted(count, 'case')}"
    caption += ", numbered from 0." if in_order else ", numbered from 0, the riskiest case first."
    if audit.order.shape[1] > 1:
        caption += " Being picked as the best flatters a decision, so these risks can be too low."
    columns = [
        Column("Case", "index", [str(context) for context in contexts]),
        Column("Decision", "name", names),
        *_groups(audit, contexts),
        *(Column(_RISKS[name], "number", _each(percent, values[contexts])) for name, values in risks.items()),
    ]
    return Table("Case by case", caption, columns, count)


def _numbered(audit: Audit, decisions: list[int]) -> list[str]:
    """With the number by which the warnings and the exported rows know each."""
    names = audit.labels(audit.decisions[decisions])
    return [f"{plain(name, _NAME_WIDTH)}\n#{decision}" for name, decision in zip(names, decisions, strict=True)]


def _groups(audit: Audit, contexts: list[int]) -> list[Column]:
    labels = audit.groups
    return [] if labels is None else [Column("Group", "group", [plain(labels[row], 80) for row in contexts])]


def _rivals(audit: Audit, rivals: list[float], wins: list[float]) -> list[str]:
    names = [plain(name, _NAME_WIDTH) for name in audit.labels(audit.rivals)]
    return [
        MISSING if math.isnan(rival) else f"{names[int(rival)]}\nin {counted(int(count), 'case')}"
        for rival, count in zip(rivals, wins, strict=True)
    ]


def _needed(epsilon: float) -> str:
    return "none suffices" if math.isinf(epsilon) else amount(epsilon)


def _each(form: Callable[[float], str], values: Tensor) -> list[str]:
    return [form(value) for value in values.tolist()]
