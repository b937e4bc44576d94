"""Regrets by flat queries, for the callers that have not yet moved to `programs.losses`."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import issue
from ..data.cases import EPS, Scenarios
from ..margins.query import Query
from ..programs.base import Decisions
from ..programs.losses import losses
from ..solvers.answers import OPTIMAL


class Regrets(NamedTuple):
    values: Tensor
    optimum: Tensor
    failed: Tensor | None = None
    infeasible: Tensor | None = None


class Optima(NamedTuple):
    points: Tensor
    status: Tensor

    @property
    def found(self) -> Tensor:
        return self.status == OPTIMAL


def stands(regrets: Regrets, query: Query) -> Tensor:
    if regrets.failed is not None:
        return ~regrets.failed
    return regrets.values <= query.tolerance.allowed(regrets.optimum)[:, None] * (1 + 4 * (query.rounding + EPS))


class Legacy:
    def program(self, device: torch.device) -> Any: ...

    @property
    def needs_solver(self) -> bool:
        return self.program(torch.device("cpu")).needs_solver

    @property
    def is_affine(self) -> bool:
        return self.program(torch.device("cpu")).is_affine

    def query(self, decisions: Decisions, y: Tensor, rounding: float = EPS, **fields: Any) -> Query:
        return Query(decisions, y.detach().double(), rounding=rounding, **fields)

    def optima(self, y: Tensor, known: Tensor | None = None, rounding: float = EPS) -> Optima:
        best = self.program(y.device).solve(Scenarios.of(y.detach(), known, rounding=rounding))
        return Optima(best.point[0], best.status[0])

    def costs(self, query: Query) -> Tensor:
        return self.program(query.y.device).evaluate(*query.asked).value[0].nan_to_num(math.inf, math.inf, math.inf)

    def regrets(self, query: Query) -> Regrets:
        found = losses(self.program(query.y.device), *query.asked, query.tolerance)
        for warning in found.warnings:
            issue(warning)
        return Regrets(found.regret[0], found.optimum[0], found.failed[0], found.infeasible[0])
