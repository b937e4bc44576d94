"""What a case's draws say of a decision: a score for the calibrated risk, and a quantile for the regret bound.

Any fixed function of the case gives valid bounds, if it is made without the calibration rows. So a score need not be
exact, and the draws need not be solved.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import silenced
from ..data.cases import EPS, Cases, Rows, evenly_spread
from ..margins.query import Query
from ..problems.legacy import Optima, Regrets, stands
from ..programs.base import Decisions
from .blocks import Columns, Findings, Result
from .estimates import estimate, mean_cost
from .outcomes import MOST_SOLVED_ROWS, most_frequent, optima_of
from .plans import Plans
from .setting import Setting
from .source import BLOCK_VALUES, Draws

OWN_SOLVES = 8
_POOL_SOLVES = 1500
_SOFT_LEVELS = 128
_SOLVER_TIE = 1e-9
_SPREAD_SHARE = 0.25


class Simulated(NamedTuple):
    """How decisions fare in the draws of b cases."""

    regrets: Tensor
    """`[k, b, W]`."""
    failed: Tensor
    optimum: Tensor
    """`[k, b, 1]`."""


@dataclass(frozen=True, eq=False)
class Scoring(ABC):
    setting: Setting

    def columns(self, plans: Plans, cases: Cases, wanted: Sequence[str], level: float = 0.9) -> Result:
        """The `wanted` columns `[b, W]` for one block of cases.

        - "score": from 0 to 1, higher where the decision is more likely to fail;
        - "hopeless": whether it is infeasible in every draw, wherever constraints vary;
        - "quantile" and "scale": the `level` quantile of its regret, and the size of that quantile's error;
        - "objective": the mean of the objective to minimise.
        """
        cases = self.setting.layout.thinned(cases)
        draws = self._draws(cases)
        columns: Columns = {}
        with silenced():
            if {"score", "quantile"} & {*wanted}:
                parts = [
                    self._summary(self._simulate(plans[part], some, cases[part]), wanted, level)
                    for part, some in draws.split(BLOCK_VALUES // plans.width)
                ]
                columns = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
            if "objective" in wanted:
                columns["objective"] = mean_cost(self.setting, plans, draws, cases)
        return Result(columns, Findings(dtype=draws.values.dtype))

    @abstractmethod
    def _regrets(self, query: Query) -> Regrets: ...

    def _draws(self, cases: Cases) -> Draws:
        return self.setting.source.first_draws(cases)

    def _score(self, simulated: Simulated) -> Tensor:
        return simulated.failed.sum(0).double() / len(simulated.failed)

    def _simulate(self, plans: Plans, draws: Draws, cases: Cases) -> Simulated:
        query = self.setting.ask_of_draws(plans, draws, cases, need="verdict")
        regrets = self._regrets(query)
        shape = (*draws.values.shape[:2], -1)
        return Simulated(regrets.values.view(shape), ~stands(regrets, query).view(shape), regrets.optimum.view(shape))

    def _summary(self, simulated: Simulated, wanted: Sequence[str], level: float) -> Columns:
        columns = {}
        if "score" in wanted:
            columns["score"] = self._score(simulated)
        if "score" in wanted and self.setting.problem.constraints_vary:
            columns["hopeless"] = simulated.regrets.isinf().all(0)
        if "quantile" in wanted:
            rank = max(1, math.ceil(level * len(simulated.regrets) - 1e-9))
            columns["quantile"] = simulated.regrets.kthvalue(rank, 0).values
            scale = columns["quantile"].nan_to_num(0.0, 0.0) + _SPREAD_SHARE * _spread(simulated.optimum)
            columns["scale"] = scale.masked_fill(scale == 0, 1.0)
        return columns


class ExactScoring(Scoring):
    """Every draw is solved, or looked up in a list. The score is the estimate `mc`."""

    def columns(self, plans: Plans, cases: Cases, wanted: Sequence[str], level: float = 0.9) -> Result:
        if "score" not in wanted or self.setting.problem.constraints_vary:
            return super().columns(plans, cases, wanted, level)
        cases = self.setting.layout.thinned(cases)
        columns, findings = estimate(self.setting, plans, cases, wanted)
        columns["score"] = columns.pop("mc")
        if "quantile" in wanted:
            columns |= super().columns(plans, cases, ["quantile"], level).columns
        return Result(columns, findings)

    def _regrets(self, query: Query) -> Regrets:
        return self.setting.problem.regrets(query)


@dataclass(frozen=True, eq=False)
class PoolScoring(Scoring):
    """A draw's optimum is taken to be the best of a fixed pool of rivals, which costs one product and no solve."""

    pool: Decisions

    def _regrets(self, query: Query) -> Regrets:
        problem = self.setting.problem
        rivals = replace(query, decisions=self.pool, assignment=None)
        best = query.y.new_empty(len(query.y))
        for start, part in rivals.chunks(len(self.pool)):
            best[start : start + len(part.y)] = problem.costs(part).amin(1)
        return regrets_against(problem.costs(query), best, query)


class OwnSolvesScoring(Scoring):
    """A few of each case's own draws are solved. So that few draws still rank cases, larger regrets count for more."""

    def _draws(self, cases: Cases) -> Draws:
        return few_draws(super()._draws(cases))

    def _regrets(self, query: Query) -> Regrets:
        return self.setting.problem.regrets(query)

    def _score(self, simulated: Simulated) -> Tensor:
        size = (simulated.regrets / (simulated.regrets + _spread(simulated.optimum))).nan_to_num(1.0)
        score = torch.where(simulated.failed, (1 + size) / 2, 0.0).mean(0)
        return (score * _SOFT_LEVELS).round() / _SOFT_LEVELS


def wants_exact_scores(setting: Setting, cases: Cases) -> bool:
    """Cases that are alike share one set of draws, which is cheap to solve."""
    if setting.score == "exact" or not cases.differ:
        return True
    return setting.score == "auto" and not setting.problem.needs_solver


def rival_pool(setting: Setting, training: Rows | None) -> Decisions | None:
    """The optima of the training rows and of draws at their contexts. None where cases have no rivals in common."""
    problem = setting.problem
    if training is None or problem.known_dim or problem.has_recourse or problem.constraints_vary:
        return None
    rows = training.thinned(MOST_SOLVED_ROWS)
    optima = optima_of(problem, rows)
    pool = most_frequent(optima).points
    for draws in _draws_in_rounds(setting, rows, _POOL_SOLVES - len(rows)):
        more = optima_of(problem, Rows(draws, rows.rounding, Cases()))
        optima = Optima(torch.cat([optima.points, more.points]), torch.cat([optima.status, more.status]))
        size = len(pool)
        pool = most_frequent(optima).points
        if len(pool) == size:
            break
    return Decisions(pool, EPS) if len(pool) else None


def few_draws(draws: Draws, most: int = OWN_SOLVES) -> Draws:
    return Draws(evenly_spread(draws.values, most), draws.rounding)


def regrets_against(costs: Tensor, best: Tensor, query: Query) -> Regrets:
    """Of `costs`, `[N, W]`, if `best`, `[N]`, were the optimum."""
    excess = (costs - best[:, None]).nan_to_num(math.inf, math.inf, 0.0)
    error = (_SOLVER_TIE + query.rounding) * best.abs().nan_to_num(0.0, 0.0)[:, None]
    return Regrets(excess.masked_fill(excess <= error, 0.0), best)


def _draws_in_rounds(setting: Setting, rows: Rows, most: int) -> list[Tensor]:
    """No more than `most` draws at the rows' contexts. Each round has a draw for every row."""
    source = setting.source
    cases = rows.cases
    if not source.serves(cases) or (setting.layout.members and cases.samples is None):
        return []
    if cases.x is None and cases.samples is None and setting.layout.context_dim is not None:
        return []
    count = most // len(rows)
    rounds = [replace(source, seed=source.seed + 2**32 + number).one_each(cases) for number in range(count)]
    return list(torch.cat(rounds).to(setting.device).split(MOST_SOLVED_ROWS))


def _spread(optimum: Tensor) -> Tensor:
    """`[b, 1]`: how far the optimal value typically lies from its median, over the draws."""
    finite = optimum.masked_fill(optimum.isinf(), math.nan)
    return (finite - finite.nanmedian(0).values).abs().nanmean(0).nan_to_num(0.0)
