"""How the decisions rank over all the contexts of a group, and how the leaders fared in the calibration rows."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from .results.audit import AuditResult


@dataclass(eq=False)
class Standing:
    """The contexts of one group, or all of them if there are no groups."""

    group: Hashable | None
    contexts: list[int]
    order: Tensor
    """`[D]`: the decisions, best first. With covariates, by certificate."""

    @property
    def leader(self) -> int:
        return int(self.order[0])

    def mean(self, column: Tensor) -> Tensor:
        """`[B, D]` to `[D]`, the mean over the contexts."""
        return (column if len(self.contexts) == len(column) else column[self.contexts]).mean(0, dtype=torch.float64)

    def value(self, audit: AuditResult, name: str) -> float:
        """The leader's entry in a column that comes from the calibration rows alone."""
        return float(audit.columns[name][self.contexts[0], self.leader])


def standings(audit: AuditResult) -> list[Standing]:
    """One for each group, the group whose leader has the highest certificate first."""
    members: dict[Hashable | None, list[int]] = {}
    for context, group in enumerate(audit.groups or [None] * len(audit.order)):
        members.setdefault(group, []).append(context)
    found = [Standing(group, contexts, audit.order[contexts[0]]) for group, contexts in members.items()]
    for standing in found:
        if audit.has_covariates or len(standing.contexts) > 1:
            certificates = audit.columns["certificate"][standing.contexts[0]]
            for key in (standing.mean(audit.columns["risk_calibrated"]), certificates):
                standing.order = standing.order[key[standing.order].argsort(stable=True)]
    return sorted(found, key=lambda standing: -standing.value(audit, "certificate"))


def with_rows(audit: AuditResult) -> Standing | None:
    """The standing that the plots show: the first whose group has calibration rows."""
    return next((standing for standing in standings(audit) if standing.value(audit, "calibration_rows") > 0), None)
