"""The rivals of a problem whose objective is not affine: a complete list or a solver, and when one of them wins."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tolerance import Tolerance
from ..solvers.answers import FAILED, OPTIMAL, Answers
from .query import EPS, Optima, slices


class Winners(NamedTuple):
    points: Tensor
    """`[N, d]`: each scenario's optimum."""
    values: Tensor
    """`[N]`: minus infinity where there is no optimum."""
    failed: Tensor
    """`[N]`: whose solves failed."""


class Rivals:
    """`objective(z, y)` broadcasts and minimises. Give either all the feasible `points` or a `solver`."""

    def __init__(
        self,
        objective: Callable[[Tensor, Tensor], Tensor],
        *,
        points: Tensor | None = None,
        solver: Callable[[Tensor], Answers] | None = None,
        budget: int = 0,
    ) -> None:
        self.objective = objective
        self.points = points
        self.solver = solver
        self.budget = budget
        self.accuracy = 2 * EPS if solver is None else 1e-8

    def optima(self, y: Tensor) -> Optima:
        if self.solver is None:
            return Optima(self.best(y).points, torch.full((len(y),), OPTIMAL, device=y.device))
        return Optima.of(self.solver(y), y.device)

    def best(self, y: Tensor) -> Winners:
        if self.solver is None:
            return self.best_of(self.points, y)
        distinct, position = y.unique(dim=0, return_inverse=True)
        answers = self.solver(distinct)
        answers.warn_of_failures()
        optima = Optima.of(answers, y.device)
        points = optima.points[position]
        status = optima.status[position]
        return Winners(points, self.objective(points, y).masked_fill(status != OPTIMAL, -math.inf), status == FAILED)

    def best_of(self, points: Tensor | None, y: Tensor) -> Winners:
        """The best of these rivals, with no solve."""
        if points is None or not len(points):
            raise LookupError("No rival is known yet.")
        least = y.new_empty(len(y))
        index = y.new_empty(len(y), dtype=torch.long)
        for rows in slices(len(y), 1 + points.numel() // 4, y.device):
            least[rows], index[rows] = self.objective(points, y[rows, None]).min(1)
        return Winners(points[index], least, torch.zeros_like(index, dtype=torch.bool))

    def lead(self, z: Tensor, y: Tensor) -> Tensor:
        """Row by row, by how much `z` is ahead of the best other decision. With a solver, no lead is known."""
        lead = y.new_zeros(len(y))
        if self.points is None:
            return lead
        for rows in slices(len(y), 1 + self.points.numel() // 4, y.device):
            is_own = (self.points == z[rows, None]).all(2)
            others = self.objective(self.points, y[rows, None]).masked_fill(is_own, math.inf)
            lead[rows] = others.amin(1) - self.objective(z[rows], y[rows])
        return lead.clamp_min(0)


@dataclass(frozen=True)
class Judge:
    """Says when a rival overturns a decision: where `f(z; y) - f(r; y) > epsilon + rho |f(r; y) + shared(y)|`."""

    rivals: Rivals
    tolerance: Tolerance
    rounding: float = EPS
    shared: Callable[[Tensor], Tensor] | None = None

    def allowed(self, rival_value: Tensor, y: Tensor) -> Tensor | float:
        """The regret that stands against rivals with these values at the scenarios `y`."""
        if not self.tolerance.relative:
            return self.tolerance.epsilon
        if self.shared is None:
            return self.tolerance.allowed(rival_value)
        return self.tolerance.allowed(rival_value + self.shared(y.flatten(0, -2)).reshape(y.shape[:-1]))

    def excess(self, own_value: Tensor, rival_value: Tensor, y: Tensor) -> Tensor:
        """The regret against a rival less the regret allowed, and zero at a tie."""
        allowed = self.allowed(rival_value, y)
        excess = own_value - rival_value - allowed
        tie = self.rivals.accuracy * (own_value.abs() + rival_value.abs()) + 2 * self.rounding * allowed
        return excess.masked_fill((excess.abs() <= tie) & excess.isfinite(), 0.0)

    def smooth_excess(self, z: Tensor, rival: Tensor, y: Tensor) -> Tensor:
        """The same for decisions, differentiable and with no care over ties."""
        rival_value = self.rivals.objective(rival, y)
        return self.rivals.objective(z, y) - rival_value - self.allowed(rival_value, y)

    def gradient(self, z: Tensor, rival: Tensor, y: Tensor) -> Tensor:
        """Of the excess in y; zero where the objective has none."""
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            excess = self.smooth_excess(z.clone(), rival.clone(), y)
            found = torch.autograd.grad(excess.sum(), y, allow_unused=True)[0] if excess.requires_grad else None
        return torch.zeros_like(y) if found is None else found.nan_to_num(0.0, 0.0, 0.0)
