"""Forming the rules among which advice is chosen. None is made with the rows that are to certify it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..conformal.certificate import lower_limit
from ..core.diagnostics import NotListableError, silenced, warn_once
from ..core.progress import track
from ..data.cases import Rows, Scenarios
from ..programs.base import Decisions
from .calibration import Calibration
from .comparison import Contest, cheapest_column
from .config import AFFINE_OWN_SOLVES, Config
from .rules import FixedRule, LeastRiskyRule, Rule, StochasticRule, cautious_plans, validate
from .sampler import BLOCK_VALUES
from .scenarios import MOST_CANDIDATES, MOST_SOLVED_ROWS, most_frequent, optima
from .simulation import Simulator
from .validation import Validation, outcomes

FIXED = "best fixed decision"
CHEAPEST_FIXED = "cheapest fixed decision"
LEAST_RISKY = "least risky"
BEST_ON_AVERAGE = "best on average"
FOR_THE_MEAN = "best for the mean forecast"
BEST_IN_THE_TAIL = "best in the worst cases"
AT_SERVICE_LEVEL = "best at the service level"
FIXED_AT_SERVICE_LEVEL = "best fixed decision at the service level"

STRETCHES = (
    *(13.0, 9.0, 6.5, 5.0, 4.0, 3.3, 2.8, 2.4, 2.1, 1.85, 1.65, 1.5, 1.36, 1.24, 1.12),
    *(0.9, 0.87, 0.83, 0.78, 0.7, 0.6, 0.5, 0.35, 0.2, 0.0),
    1.0,
)
"""The factors for `stretched` that a service level is sought among.

The last is reached only if even the plan for the mean is feasible often enough. The plain optimum is then likely best.
"""
_MOST_LISTED_ROWS = 5000
_MOST_PLANNED_ROWS = 1000
_MOST_SLOW_ROWS = 100
_MOST_TRIALS = 2**23
"""Pairs of a training row and a candidate."""
_LEAD_WORTH_TESTING = 0.05
_OPTIMA_WITH_RECOURSE = 3

Ladder = Callable[[float], Rule]
"""From the stretch of the scenarios to a rule. The greater the stretch, the more cautious the rule."""


@dataclass(frozen=True, eq=False)
class Planner:
    """Forms rules for cases like the calibration rows, from the model and the training rows."""

    config: Config
    calibration: Calibration
    training: Rows
    candidates: Decisions | None
    """The decisions to choose among. None for all."""
    cvar: float | None

    def rules(self, *, by_risk: bool, baselines_only: bool) -> dict[Hashable, Rule]:
        """The rules by name, in the order in which they win a tie."""
        key = self._key, by_risk, baselines_only
        return dict(self.calibration.derived.get(key, lambda: self._form(by_risk, baselines_only)))

    def ladders(self, fallback: Tensor) -> dict[Hashable, Ladder]:
        """Families of rules for a service level. `fallback` is the decision where nothing can be solved."""
        ladders: dict[Hashable, Ladder] = {}
        if self.calibration.rows.cases.known is None:
            ladders[FIXED_AT_SERVICE_LEVEL] = lambda stretch: (
                self._fixed_plan(stretch) or FixedRule(self.config, fallback)
            )
        if (average := self._stochastic_rule(fallback)) is not None:
            ladders[AT_SERVICE_LEVEL] = lambda stretch: replace(average, cvar=self.cvar, stretch=stretch)
        return ladders

    def at_service_level(self, name: Hashable, ladder: Ladder, target: float, error: float) -> tuple[Rule, float]:
        """The ladder's cheapest rule that is shown to reach the level, or else its most cautious, and the level shown.

        This is fixed-sequence testing (Learn then Test; Angelopoulos and others): from the most cautious rule down, and
        no further than the first that fails. So the chance of any false claim is `error`, however many are tested.
        """
        walk = partial(self._walk_down, ladder, target, error)
        return self.calibration.derived.get((self._key, name, target, error), walk)

    @property
    def _key(self) -> Hashable:
        return "rules", self.config.key, self.candidates and self.candidates.digest, self.cvar

    def _form(self, by_risk: bool, baselines_only: bool) -> dict[Hashable, Rule]:
        config = self.config
        cheapest, least_risky = self._fixed_rules(by_risk)
        fixed = least_risky or cheapest
        rules: dict[Hashable, Rule] = {FIXED: fixed}
        if least_risky is not None:
            rules[CHEAPEST_FIXED] = cheapest
        average = self._stochastic_rule(fixed.point)
        if average is not None and not baselines_only:
            if self.cvar:
                rules[BEST_IN_THE_TAIL] = replace(average, cvar=self.cvar)
            else:
                rules[BEST_ON_AVERAGE] = average
                rules[LEAST_RISKY] = least_risky_rule(average, Simulator.like(config, self.calibration))
        if self.cvar or not config.program.is_affine:
            for_the_mean = self._fixed_plan(0.0) if average is None else replace(average, stretch=0.0)
            rules[FOR_THE_MEAN] = for_the_mean or fixed
        return rules

    def _stochastic_rule(self, fallback: Tensor) -> StochasticRule | None:
        """With no model the training rows stand in for the draws. None if nothing then tells the cases apart."""
        config = self.config
        cases = self.calibration.rows.cases
        if config.sampler.serves(cases):
            return StochasticRule(config, fallback, self.candidates)
        if cases.known is None:
            return None
        past = self.training.thinned(min(config.sampler.count, BLOCK_VALUES // self.training.y.shape[1]))
        return StochasticRule(config, fallback, self.candidates, past.y.double())

    def _fixed_plan(self, stretch: float = 1.0) -> FixedRule | None:
        """The optimum of the stochastic program over the training rows, at their median known inputs, if it has one."""
        program = self.config.program
        tabular = program.is_affine or not program.needs_solver
        rows = self.training.thinned(_MOST_LISTED_ROWS if tabular else _MOST_PLANNED_ROWS)
        known = None if rows.cases.known is None else rows.cases.known.median(0, keepdim=True).values
        scenarios = Scenarios.of(rows.y[:, None], known, rounding=rows.rounding)
        with silenced(), warn_once() as warnings:
            points, found = cautious_plans(self.config, scenarios, self.candidates, self.cvar, stretch)
        return FixedRule(self.config, points[0], warnings=tuple(warnings.values())) if found[0] else None

    def _fixed_rules(self, by_risk: bool) -> tuple[FixedRule, FixedRule | None]:
        """The cheapest decision in the training rows; and by risk, one that seems to fail less often there, if any.

        Where the rows differ in their known inputs, they are no single stochastic program. Its optimum for the median
        inputs then competes with the rows' own optima.
        """
        config = self.config
        plan = self._fixed_plan()
        cheapest = plan if self.training.cases.known is None else None
        if cheapest is not None and not by_risk:
            return cheapest, None

        most_rows = MOST_SOLVED_ROWS if config.program.needs_solver else _MOST_LISTED_ROWS
        tried = self.candidates or _vertices(config)
        if tried is not None:
            most_rows = min(most_rows, max(_MOST_SLOW_ROWS, _MOST_TRIALS // len(tried)))
        most_rows = most_rows if config.evaluates_fast else _MOST_SLOW_ROWS
        rows, best = self.calibration.training_optima(config.program, most_rows)
        if tried is None:
            most = MOST_CANDIDATES if config.problem.has_recourse else None
            tried = Decisions(most_frequent(optima(best))[:most])
        if plan is not None:
            tried = Decisions(torch.cat([plan.point[None], tried.points]), tried.rounding)
        if not len(tried):
            raise ValueError("No training row has an optimal decision, so there are no candidates. Pass some.")

        losses, _ = outcomes(config, tried, replace(rows, censored=None), best, relaxed=True)
        costs, failed = losses["cost"], losses["failure"]
        least_cost = 0 if cheapest is not None else cheapest_column(costs, self.cvar)
        cheapest = cheapest or FixedRule(config, tried.points[least_cost])
        fewest = (failed.sum(0) == failed.sum(0).min()).nonzero()[:, 0]
        least_risk = int(fewest[cheapest_column(costs[:, fewest])])
        if by_risk and Contest.of(failed[:, least_risk], failed[:, least_cost]).p_value <= _LEAD_WORTH_TESTING:
            return cheapest, FixedRule(config, tried.points[least_risk])
        return cheapest, None

    def _walk_down(self, ladder: Ladder, target: float, error: float) -> tuple[Rule, float]:
        rows = len(self.calibration.rows)
        target = min(target, float(lower_limit(np.array(rows), rows, error)))
        passed = []
        costs = []
        for stretch in track((1.0,) if self.config.program.is_affine else STRETCHES, "Service level"):
            rule = ladder(stretch)
            with silenced():
                validation = validate(self.config, self.calibration, rule)
                shown = feasible_share(validation, error)
                if shown < target:
                    break
                passed.append(rule)
                costs.append(validation.seen_costs())
        if not passed:
            return rule, shown
        return passed[cheapest_column(torch.cat(costs, 1), self.cvar, feasibility_first=False)], target


def least_risky_rule(average: StochasticRule, simulator: Simulator) -> LeastRiskyRule:
    """Among the user's candidates, the pool of rivals or the listed decisions; failing those, a case's own optima."""
    config = average.config
    candidates = average.candidates or simulator.pool or _vertices(config)
    own_optima = _OPTIMA_WITH_RECOURSE if config.problem.has_recourse else config.own_solves
    if simulator.solves == AFFINE_OWN_SOLVES:
        own_optima = 0
    return LeastRiskyRule(config, average, simulator, candidates, own_optima)


def feasible_share(validation: Validation, error: float) -> float:
    """The Clopper-Pearson lower limit on the share of cases in which a rule is feasible."""
    infeasible, rows = validation.count("infeasible")
    return float(lower_limit(np.array(rows - int(infeasible)), rows, error))


def _vertices(config: Config) -> Decisions | None:
    if config.program.needs_solver:
        return None
    try:
        return config.read_shared(config.problem.vertices)[0]
    except NotListableError:
        return None
