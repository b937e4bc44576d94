"""The route of any model: one solve for each scenario, and one more for each decision in it if there is recourse."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.diagnostics import SolverWarning, warn
from ...data.cases import EPS, Scenarios
from ...data.conversion import to_numpy
from ...programs.base import Decisions, Program, Solution
from ...programs.stochastic import best_of_own_optima, for_the_mean
from ...solvers.answers import INFEASIBLE, OPTIMAL, Answers
from ...solvers.convex.answers import fill, unsolved
from ...solvers.convex.conic import ROUNDING
from ...solvers.highs import Limits
from .feasibility import violation
from .solving import Run, Solving

_FEASIBILITY = 1e-8


@dataclass
class RegretsOnly(Program):
    solving: Solving
    run: Run
    limits: Limits
    exact: bool = True

    def __post_init__(self) -> None:
        model = self.solving.model
        self.is_affine = model.is_affine and not model.constraints_vary

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        answers = self._optimise(to_numpy(scenarios.inputs.flatten(0, 1)))
        answers.points = answers.points[:, : self.solving.model.dim]
        return Solution.of(answers, scenarios.shape, scenarios.y.device)

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        shape = (*scenarios.shape, decisions.width)
        parts = decisions.by_case(decisions.points), scenarios.inputs[:, :, None]
        rows = torch.cat([part.expand(*shape, -1) for part in parts], 3).flatten(0, 2)
        answers = self._evaluate(decisions.rounding, scenarios.rounding, to_numpy(rows))
        return Solution.of(answers, shape, scenarios.y.device)

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        if self.is_affine and not cvar:
            return for_the_mean(self, scenarios)
        return best_of_own_optima(self, scenarios, cvar)

    def _optimise(self, inputs: np.ndarray) -> Answers:
        answers = self.solving.optimise(inputs, self.run)
        gaps = np.where(answers.status == OPTIMAL, answers.values - answers.bounds, 0.0)
        self._price(answers, inputs, answers.rounding)
        answers.bounds = answers.values - gaps
        late = gaps > 1.001 * self.limits.mip_gap * np.abs(answers.values) + answers.errors
        if self.limits.time_limit is not None and late.any():
            warn(
                f"Some solves reached time_limit with a gap of up to {gaps.max():.3g}. Regrets are taken against the "
                "proven bound, so the risk may be too high.",
                SolverWarning,
                remedy="Allow more time.",
                topic="time limit",
            )
        return answers

    def _evaluate(self, z_rounding: float, y_rounding: float, rows: np.ndarray) -> Answers:
        model = self.solving.model
        z, inputs = np.split(rows, [model.dim], axis=1)
        answers = unsolved(len(rows), model.program.dim)
        infeasible = self._infeasible(torch.from_numpy(z), torch.from_numpy(inputs), max(z_rounding, y_rounding))
        answers.status[:] = np.where(infeasible.numpy(), INFEASIBLE, OPTIMAL)
        if model.has_recourse:
            waiting = np.flatnonzero(answers.status == OPTIMAL)
            fill(answers, waiting, self.solving.with_recourse(z[waiting], inputs[waiting], self.run))
        else:
            answers.points = self.solving.complete(torch.from_numpy(z)).numpy()
            answers.rounding = ROUNDING if model.has_others else 0.0
        self._price(answers, inputs, answers.rounding + 2 * z_rounding)
        return answers

    def _price(self, answers: Answers, inputs: np.ndarray, rounding: float) -> None:
        """Give optima and decisions their values by one formula, the user's own, so that equal points tie."""
        points = torch.from_numpy(answers.points)
        rows = torch.from_numpy(inputs)
        solved = answers.status == OPTIMAL
        values = self._cost(points, rows).numpy()
        errors = rounding * self.solving.model.cost_size(points, rows).numpy() + 4 * EPS * np.abs(values)
        answers.values = np.where(solved, values, 0.0)
        answers.errors = np.where(solved & np.isfinite(values), answers.errors + errors, 0.0)

    def _cost(self, points: Tensor, inputs: Tensor) -> Tensor:
        model = self.solving.model
        return (model.cost(points, inputs) + model.shared_cost(inputs)).nan_to_num(math.inf, math.inf, -math.inf)

    def _infeasible(self, points: Tensor, inputs: Tensor, rounding: float) -> Tensor:
        """`[N]`: which decisions break a varying constraint that holds no other variable."""
        model = self.solving.model
        values = model.values(points, inputs)
        floor = points[:, : model.dim].abs().amax(1, keepdim=True).clamp_max(1.0) / 10
        broken = points.new_zeros(len(points), dtype=torch.bool)
        for rule in model.varying_rules:
            broken |= violation(rule.constraint, values, _FEASIBILITY + 2 * rounding, floor) > 0
        return broken
