"""The route of any model: one solve for each scenario, and one more for each decision in it if there is recourse."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...core.diagnostics import SolverWarning, warn
from ...margins.by_solves import BySolves
from ...margins.query import EPS, Optima, Pairs, Query, Regrets
from ...margins.verdicts import verdicts_by_regrets
from ...solvers.answers import INFEASIBLE, OPTIMAL, Answers
from ...solvers.convex.answers import fill, unsolved
from ...solvers.convex.conic import ROUNDING
from ...solvers.highs import Limits
from .feasibility import violation
from .solving import Run, Solving

_FEASIBILITY = 1e-8


@dataclass
class RegretsOnly:
    solving: Solving
    run: Run
    limits: Limits
    exact: bool

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima:
        return self._by_solves(EPS, rounding).optima(y, known, rounding)

    def costs(self, query: Query) -> Tensor:
        model = self.solving.model
        if model.has_recourse:
            return self._by_solves(query.decisions.rounding, query.rounding).costs(query)
        points = self.solving.complete(query.decisions.points)
        rounding = max(query.decisions.rounding, query.rounding)
        parts = []
        for _, part in query.chunks(query.width * (model.program.dim + model.program.input_dim)):
            inputs = part.y if part.known is None else torch.cat([part.y, part.known], 1)
            own = points.repeat(len(inputs), 1) if part.assignment is None else points[part.assignment]
            inputs = inputs.repeat_interleave(query.width, 0)
            costs = self._cost(own, inputs).masked_fill(self._infeasible(own, inputs, rounding), math.inf)
            parts.append(costs.view(-1, query.width))
        return torch.cat(parts)

    def regrets(self, query: Query) -> Regrets:
        return self._by_solves(query.decisions.rounding, query.rounding).regrets(query)

    def pairs(self, query: Query) -> Iterator[Pairs]:
        return verdicts_by_regrets(self, query, "solver")

    def _by_solves(self, z_rounding: float, y_rounding: float) -> BySolves:
        return BySolves(self._optimise, partial(self._evaluate, z_rounding, y_rounding), self.exact)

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
