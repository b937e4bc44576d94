"""The rules among which advice is chosen. None is made with the rows that are to certify it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.diagnostics import NotListableError, silenced
from ..data.cases import EPS, Cases, Rows
from ..data.schema import Layout
from ..problems import Problem
from ..problems.legacy import Optima, stands
from ..programs.base import Decisions
from .blocks import Columns, Result, over_cases
from .outcomes import MOST_CANDIDATES, MOST_SOLVED_ROWS, default_candidates, optima_of
from .plans import Plans
from .policy import Rule
from .scoring import OWN_SOLVES, PoolScoring, Scoring, few_draws, regrets_against
from .selection import ranking
from .setting import Aim, Setting
from .source import BLOCK_VALUES, Draws

_MOST_LISTED_ROWS = 5000
_MOST_RECOURSE_ROWS = 100
_JUDGED_WITH_RECOURSE = 16
_DRAWS_BESIDE_STRESSES = 3
_STRESSES = (-2.0, -0.7, 0.5, 1.0, 1.6, 2.5)
"""In standard deviations of each entry."""


@dataclass(frozen=True, eq=False, repr=False)
class FixedRule(Rule):
    """The same decision in every case."""

    point: Tensor
    rounding: float = EPS

    def __repr__(self) -> str:
        return f"FixedRule({self.setting.problem.label(self.point)!r})"

    def as_its_own(self, cases: Cases, layout: Layout) -> Cases:
        return cases

    def decide(self, cases: Cases) -> Tensor:
        return self.point.expand(len(cases), -1)

    def plans(self, cases: Cases) -> Plans:
        first = torch.zeros(len(cases), dtype=torch.long, device=self.point.device)
        return Plans(self.setting.problem.checked(self.point[None], self.rounding), first)


@dataclass(frozen=True, eq=False, repr=False)
class ModelRule(Rule):
    """In each case, the decision that fails in the fewest of its draws, or the one that costs least on average."""

    scoring: Scoring
    aim: Aim
    candidates: Plans | None
    """None to choose among all decisions: the listed ones, the pool's, or the optima of the case's own draws."""
    fallback: Tensor
    """The decision for a case in which none of the draws can be solved."""
    past: Tensor | None = None
    """`[K, p]`: scenarios that stand in for the draws where there is no model."""

    def __repr__(self) -> str:
        return f"ModelRule(by={self.aim!r})"

    def decide(self, cases: Cases) -> Tensor:
        cases = replace(cases, groups=None, codes=None)
        if self.past is not None:
            cases = replace(cases, samples=self.past[:, None].expand(-1, len(cases), -1), sample_rounding=EPS)
        unused = Plans(Decisions(self.fallback[None], EPS))
        with silenced():
            return over_cases(lambda _, some: self._block(some), self.setting, unused, cases).columns["decisions"]

    def _block(self, cases: Cases) -> Result:
        problem = self.setting.problem
        if self.candidates is None and self.aim == "regret" and _mean_suffices(problem):
            points = self._optima(_mean(self.setting.source.first_draws(cases)), cases)[0]
        elif (candidates := self.candidates or self._common_candidates()) is not None:
            columns = self.scoring.columns(candidates, cases, ["score", "objective"]).columns
            points = candidates.points[self._best(columns)]
        else:
            points = self._among_own_optima(cases)
        return Result({"decisions": points})

    def _common_candidates(self) -> Plans | None:
        if isinstance(self.scoring, PoolScoring):
            return Plans(self.scoring.pool)
        problem = self.setting.problem
        try:
            return None if problem.needs_solver else self.setting.read_shared(problem.vertices)
        except NotListableError:
            return None

    def _among_own_optima(self, cases: Cases) -> Tensor:
        problem = self.setting.problem
        draws = self.setting.source.first_draws(cases)
        typical = _typical(draws, problem)
        some = few_draws(draws, OWN_SOLVES if len(typical) == 1 else _DRAWS_BESIDE_STRESSES)
        points = self._optima(Draws(torch.cat([typical, some.values.double()]), draws.rounding), cases)
        # With recourse, every cost is a solve.
        judged = few_draws(draws, _JUDGED_WITH_RECOURSE) if problem.has_recourse else draws
        own = torch.arange(len(cases), device=points.device)
        queries = [self.setting.ask_of_draws(Plans(Decisions(one, EPS), own), judged, cases) for one in points]
        costs = torch.cat([problem.costs(query) for query in queries], 1)
        failed = ~stands(regrets_against(costs, costs.amin(1), queries[0]), queries[0])
        shape = (len(judged.values), len(cases), len(points))
        columns = {"score": failed.view(shape).double().mean(0), "objective": costs.view(shape).mean(0)}
        return points[self._best(columns), own]

    def _best(self, columns: Columns) -> Tensor:
        return ranking(columns, "score" if self.aim == "risk" else "objective")[:, 0]

    def _optima(self, draws: Draws, cases: Cases) -> Tensor:
        """`[k, b, d]`."""
        known = None if cases.known is None else cases.known.repeat(len(draws.values), 1)
        rows = Rows(draws.values.flatten(0, 1), draws.rounding, Cases(known=known))
        return _or_else(optima_of(self.setting.problem, rows), self.fallback).unflatten(0, draws.values.shape[:2])


def best_fixed_decision(setting: Setting, training: Rows, candidates: Plans | None, aim: Aim) -> Tensor:
    """`[d]`: the candidate that failed least often in the training rows, or lost least."""
    problem = setting.problem
    rows = training.thinned(_most_rows(setting))
    plans = candidates or _fixed_candidates(setting, rows)
    failed = rows.y.new_zeros(1, plans.width, dtype=torch.float64)
    lost = torch.zeros_like(failed)
    with silenced():
        for _, query in setting.ask_of_rows(plans, rows).chunks(max(plans.width, rows.y.shape[1]) // 4 + 1):
            regrets = problem.regrets(query)
            failed += (~stands(regrets, query)).sum(0)
            # A row with no optimum is lost by every candidate alike.
            lost += regrets.values[regrets.optimum.isfinite()].sum(0)
    best = ranking({"score": failed, "objective": lost}, "score" if aim == "risk" else "objective")
    return plans.points[best[0, 0]]


def past_scenarios(training: Rows, count: int) -> Tensor:
    return training.thinned(min(count, BLOCK_VALUES // training.y.shape[1])).y.double()


def _most_rows(setting: Setting) -> int:
    if setting.problem.has_recourse:
        return _MOST_RECOURSE_ROWS
    return MOST_SOLVED_ROWS if setting.problem.needs_solver else _MOST_LISTED_ROWS


def _fixed_candidates(setting: Setting, rows: Rows) -> Plans:
    """The vertices; or the rows' own optima, after those of scenarios that are typical of them."""
    problem = setting.problem
    points = default_candidates(problem, rows, MOST_CANDIDATES if problem.has_recourse else MOST_SOLVED_ROWS)
    if not problem.needs_solver:
        return setting.read_shared(points)
    y = _typical(Draws(rows.y[:, None], rows.rounding), problem)[:, 0]
    known = None if rows.cases.known is None else rows.cases.known.double().median(0).values.expand(len(y), -1)
    typical = optima_of(problem, Rows(y, rows.rounding, Cases(known=known)))
    return Plans(Decisions(torch.cat([typical.points[typical.found], points.to(setting.device)]), EPS))


def _mean(draws: Draws) -> Draws:
    return Draws(draws.values.double().mean(0, keepdim=True), draws.rounding)


def _typical(draws: Draws, problem: Problem) -> Tensor:
    """`[k, b, p]`: the mean and, unless its optimum is the best on average, scenarios with every entry high or low.

    The optimum of a single draw keeps nothing in reserve. That of a high demand, or of a low yield, does.
    """
    mean = _mean(draws).values
    if _mean_suffices(problem):
        return mean
    values = draws.values.double()
    shifts = values.new_tensor(_STRESSES)[:, None, None] * values.std(0, correction=0)
    return torch.cat([mean, (mean + shifts).clamp(values.amin(0), values.amax(0))])


def _mean_suffices(problem: Problem) -> bool:
    return problem.is_affine and not problem.constraints_vary


def _or_else(optima: Optima, fallback: Tensor) -> Tensor:
    return torch.where(optima.found[:, None], optima.points, fallback)
