"""Policies, which are functions from cases to decisions: the library's own rules, and the user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import CredoWarning, ReusedRowsWarning, issue, silenced, warn, warn_once
from ..core.memo import Memo
from ..core.progress import track
from ..data.cases import EPS, Cases, Scenarios
from ..data.conversion import ArrayLike, distinct_rows
from ..data.schema import Arguments, Schema
from ..programs.base import Decisions
from ..programs.losses import failed_solves
from ..programs.stochastic import best_of
from ..solvers.answers import INFEASIBLE, OPTIMAL
from .calibration import Calibration
from .config import Columns, Config, points_of
from .scenarios import fewer, first_best, losses_against, stretched
from .simulation import Simulator
from .validation import Validation

Policy = Callable[..., Any]

_BISECTIONS = 8
_SOLVED_TOGETHER = 64
_JUDGED_DRAWS = 24
"""With recourse, where each cost is the optimum of a program."""

_validating: ContextVar[Calibration | None] = ContextVar("validating", default=None)


class Choice(NamedTuple):
    """What a rule owes to the calibration rows with which it was chosen."""

    digest: bytes
    among: int
    """How many rules it was picked from."""
    built_on_rows: bool
    """Whether some of the rows went into the rule itself, so that they cannot vouch for it."""
    validation: Validation | None = None
    """In the rows that can."""


@dataclass(frozen=True, eq=False, repr=False)
class Rule(ABC):
    """A policy that is a fixed function of the case: of neither its place in a batch nor a later fit."""

    config: Config
    choice: Choice | None = field(default=None, kw_only=True)
    _latest: Memo[Decisions] = field(default_factory=lambda: Memo(2), init=False)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def __call__(self, x: ArrayLike = None, known: ArrayLike = None, *, samples: ArrayLike = None) -> Tensor:
        """The decisions `[B, d]` for cases given as to `Credo.risk`; `[d]` if nothing tells cases apart."""
        schema = self.config.schema
        cases = schema.read_cases(self.config.problem, Arguments(x, known, samples))
        points = points_of(self.decide(cases)).to(schema.dtype)
        return points if cases.count else points[0]

    def decide(self, cases: Cases, schema: Schema | None = None) -> Decisions:
        """One feasible decision for each of these cases, which may have been read in another `schema`."""
        own = self.config.schema
        if schema is not None and schema != own:
            cases = own.adopted(cases, schema)
        return self._latest.get((cases, self.config.program), lambda: self._decide(cases))

    def chosen(self, choice: Choice) -> "Rule":
        """The same rule, marked as the outcome of a choice."""
        rule = replace(self, choice=choice)
        object.__setattr__(rule, "_latest", self._latest)
        return rule

    @abstractmethod
    def _decide(self, cases: Cases) -> Decisions: ...


@dataclass(frozen=True, eq=False, repr=False)
class FixedRule(Rule):
    """The same decision in every case."""

    point: Tensor
    rounding: float = EPS
    warnings: tuple[CredoWarning, ...] = ()
    """On how the decision was found."""

    def __repr__(self) -> str:
        return f"FixedRule({self.config.problem.label(self.point)!r})"

    def decide(self, cases: Cases, schema: Schema | None = None) -> Decisions:
        return self._decide(cases)

    def _decide(self, cases: Cases) -> Decisions:
        for warning in self.warnings:
            issue(warning)
        first = torch.zeros(len(cases), dtype=torch.long, device=self.point.device)
        return replace(self.config.problem.checked(self.point[None], self.rounding), assignment=first)


@dataclass(frozen=True, eq=False, repr=False)
class UserRule(Rule):
    """A policy of the user's that is advised."""

    policy: Policy

    def _decide(self, cases: Cases) -> Decisions:
        return decide(self.config, self.policy, cases)


@dataclass(frozen=True, eq=False, repr=False)
class StochasticRule(Rule):
    """In each case, the optimum of the stochastic program over its draws: the sample-average approximation."""

    fallback: Tensor
    """`[d]`: the decision for a case in which nothing can be solved."""
    candidates: Decisions | None = None
    """The decisions to choose among. By default, all."""
    past: Tensor | None = None
    """`[K, p]`: scenarios that stand in for the draws where there is no model."""
    cvar: float | None = None
    stretch: float = 1.0
    """The draws are first `stretched` by this factor; 0 plans for the mean."""

    def with_draws(self, cases: Cases) -> Cases:
        """The cases as this rule draws for them."""
        cases = replace(self.config.schema.thinned(cases), groups=None, codes=None)
        if self.past is None:
            return cases
        return replace(cases, samples=self.past[:, None].expand(-1, len(cases), -1), sample_rounding=EPS)

    def _decide(self, cases: Cases) -> Decisions:
        config = self.config.for_choosing()
        program = config.program
        cases, place = _distinct(self.with_draws(cases), by_samples=self.past is None)
        slow = program.needs_solver and self.candidates is None
        blocks = config.sampler.blocks(cases, _SOLVED_TOGETHER if slow else None)
        plans = (
            cautious_plans(config, config.sampler.scenarios(cases[block]), self.candidates, self.cvar, self.stretch)
            for block in track(blocks, "Planning")
        )
        points = torch.cat([torch.where(found[:, None], point, self.fallback) for point, found in plans])
        return _one_each(points[place])


@dataclass(frozen=True, eq=False, repr=False)
class LeastRiskyRule(Rule):
    """In each case, the decision that fails in the fewest of its draws. A tie goes to the lower mean cost."""

    average: StochasticRule
    """The rule with the least mean cost, over the same draws."""
    simulator: Simulator
    candidates: Decisions | None
    """None to choose among the decision of `average` and the optima of `own_optima` of the case's draws. In each draw
    the best of those then stands in for the optimum."""
    own_optima: int = 0

    def _decide(self, cases: Cases) -> Decisions:
        config = self.config.for_choosing()
        simulate = replace(self.simulator, config=config)

        def among_candidates(candidates: Decisions, some: Cases) -> Columns:
            return {"best": first_best(simulate(candidates, some, ["failure", "objective"]), "score", "objective")}

        drawn = self.average.with_draws(cases)
        if self.candidates is not None:
            best = config.over_cases(among_candidates, self.candidates, drawn)["best"]
            return replace(self.candidates, assignment=best[:, 0])
        average = self.average.decide(cases)
        if not self.own_optima:
            return average
        if drawn.differ:
            points = config.over_cases(self._among_own_optima, average, drawn)["points"]
        else:
            points = self._among_own_optima(average[:1], Cases())["points"].expand(len(cases), -1)
        return _one_each(points)

    def _among_own_optima(self, average: Decisions, cases: Cases) -> Columns:
        config = self.config.for_choosing()
        program = config.program
        points = points_of(average)[None]
        scenarios = config.sampler.scenarios(cases)
        judged = fewer(scenarios, _JUDGED_DRAWS) if config.problem.has_recourse else scenarios
        own = torch.arange(len(cases), device=config.device)
        with silenced():
            optima = program.solve(fewer(scenarios, self.own_optima))
            assert optima.point is not None
            points = torch.cat([points, torch.where(optima.found[..., None], optima.point, points)])
            costs = torch.cat([program.evaluate(Decisions(one, assignment=own), judged).value for one in points], 2)
        failed = losses_against(costs, costs.amin(2), config.tolerance, judged.rounding).failed
        columns = {"score": failed.double().mean(0), "objective": costs.mean(0)}
        return {"points": points[first_best(columns, "score", "objective")[:, 0], own]}


def cautious_plans(
    config: Config, scenarios: Scenarios, candidates: Decisions | None, cvar: float | None, stretch: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Each case's plan `[b, d]` for its stretched scenarios, and whether it has one `[b]`.

    Where no plan is feasible in all of them, bisection finds the greatest stretch at which one is, with a warning.
    """

    def solve(some: Scenarios) -> tuple[Tensor, Tensor]:
        if candidates is None:
            solution = config.program.solve_stochastic(some, cvar if len(some.y) > 1 else None)
        else:
            solution = best_of(config.program, candidates, some, cvar)
        for warning in (*solution.warnings, *failed_solves(solution)):
            issue(warning)
        assert solution.point is not None
        return solution.point.clone(), solution.status.clone()

    points, status = solve(stretched(scenarios, stretch))
    retried = (status == INFEASIBLE).nonzero()[:, 0]
    if len(retried) and stretch and not config.program.is_affine:
        points[retried], status[retried] = solve(stretched(scenarios[retried], 0))
        retried = retried[status[retried] == OPTIMAL]
        feasible = points.new_zeros(len(retried), 1)
        for step in range(1, _BISECTIONS + 1) if len(retried) else ():
            trial = feasible + stretch / 2**step
            bolder, outcome = solve(stretched(scenarios[retried], trial))
            solved = (outcome == OPTIMAL)[:, None]
            points[retried] = torch.where(solved, bolder, points[retried])
            feasible = torch.where(solved, trial, feasible)
    if (status[retried] == OPTIMAL).any():
        warn(
            "No plan is feasible in all the scenarios that were planned for, at least in some cases. The advice falls "
            "back on a less cautious plan there, for less extreme scenarios.",
            remedy="Let the model pay for a shortfall, or ask for a service level.",
        )
    if (status != OPTIMAL).any():
        warn(
            "No optimal plan was found for some cases, so they get the best fixed decision.",
            remedy="Check their known inputs and the model's bounds.",
        )
    return points, status == OPTIMAL


def decide(config: Config, policy: Policy, cases: Cases) -> Decisions:
    """The policy's decisions in these cases, checked."""
    if isinstance(policy, Rule):
        decisions = policy.decide(cases, config.schema)
        if policy.config.problem is config.problem:
            return decisions
        return config.read_paired(points_of(decisions), len(cases), "The policy")
    if cases.x is None and cases.known is None:
        raise ValueError("A policy needs contexts. Pass x to calibrate and here, or pass the decision itself.")
    x = None if cases.x is None else config.schema.as_given(cases.x.clone())
    with torch.no_grad():
        points = policy(x) if cases.known is None else policy(x, cases.known.clone())
    return config.read_paired(points, len(cases), "The policy")


def validate(config: Config, calibration: Calibration, z: Decisions | Policy) -> Validation:
    """Shared decisions or a policy in the calibration rows, with a warning if the policy makes use of those rows."""
    if isinstance(z, Decisions):
        if calibration.went_into(z.points):
            warn_of_reuse("The decision was made with")
        return Validation(config, calibration, z, calibration.passed_over(z.points))
    choice = z.choice if isinstance(z, Rule) else None
    if choice is not None and choice.digest != calibration.digest:
        choice = None
    if choice is not None and choice.built_on_rows:
        warn_of_reuse()
    token = _validating.set(calibration)
    try:
        # What a rule says of the cases that it decides is for new cases. In the rows, its losses speak for it.
        with silenced() if isinstance(z, Rule) else warn_once():
            decisions = decide(config, z, calibration.rows.cases)
    finally:
        _validating.reset(token)
    return Validation(config, calibration, decisions, 0 if choice is None else choice.among - 1)


def is_validating(calibration: Calibration) -> bool:
    """Whether the running code is a policy that these rows are to vouch for."""
    return _validating.get() is calibration


def warn_of_reuse(subject: str = "The policy uses") -> None:
    warn(
        f"{subject} the calibration rows that are to vouch for it, so its risk may be too low.",
        ReusedRowsWarning,
        remedy="Quote the certificate from recommend or certify_selection, which keep the two apart.",
    )


def _one_each(points: Tensor) -> Decisions:
    """A solver's own points, `[B, d]`, need no check, which could take another solve."""
    distinct, place = distinct_rows(points)
    return Decisions(distinct, assignment=place)


def _distinct(cases: Cases, *, by_samples: bool) -> tuple[Cases, Tensor | slice | list[int]]:
    """One of each set of cases that a rule cannot tell apart, and each case's place among those."""
    if cases.samples is not None and by_samples:
        return cases, slice(None)
    parts = [part.double() for part in (cases.x if by_samples else None, cases.known) if part is not None]
    if not parts:
        return cases[:1], [0] * len(cases)
    _, place = distinct_rows(torch.cat(parts, 1))
    rows = torch.arange(len(cases), device=place.device)
    return cases[place.new_zeros(int(place.max()) + 1).scatter_(0, place, rows)], place
