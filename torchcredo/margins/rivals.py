"""The rivals of a problem whose objective is not affine: a complete list, or a solver and what it has found."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..solvers.answers import FAILED, OPTIMAL, Answers
from .query import CHUNK, EPS, Optima

_MOST_FOUND = 512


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
        self.objective, self.points, self.solver, self.budget = objective, points, solver, budget
        self.accuracy = 2 * EPS if solver is None else 1e-8

    def optima(self, y: Tensor) -> Optima:
        if self.solver is None:
            return Optima(self.best_known(y)[0], torch.full((len(y),), OPTIMAL, device=y.device))
        return Optima.of(self.solver(y), y.device)

    def best(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each scenario's optimum, its value (minus infinity if there is none), and whether its solve failed."""
        if self.solver is None:
            return *self.best_known(y), y.new_zeros(len(y), dtype=torch.bool)
        distinct, position = y.unique(dim=0, return_inverse=True)
        answers = self.solver(distinct)
        answers.warn_of_failures()
        points, status = (torch.from_numpy(array).to(y.device) for array in (answers.points, answers.status))
        found = points[status == OPTIMAL]
        found = found[:: max(1, len(found) // (_MOST_FOUND // 4))]
        self.points = found if self.points is None else torch.cat([self.points.to(y.device), found])[-_MOST_FOUND:]
        points, status = points[position], status[position]
        return points, self.objective(points, y).masked_fill(status != OPTIMAL, -math.inf), status == FAILED

    def best_known(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The best of the rivals at hand and its value, with no solve."""
        if self.points is None or not len(self.points):
            raise LookupError("No rival is known yet.")
        points = self.points.to(y.device)
        least, index = y.new_empty(len(y)), y.new_empty(len(y), dtype=torch.long)
        size = max(1, 4 * CHUNK // points.numel())
        for start in range(0, len(y), size):
            rows = slice(start, start + size)
            least[rows], index[rows] = self.objective(points, y[rows, None]).min(1)
        return points[index], least

    def lead(self, z: Tensor, y: Tensor) -> Tensor:
        """Row by row, by how much `z` is ahead of the best other decision. With a solver, no lead is known."""
        if self.solver is not None or self.points is None:
            return y.new_zeros(len(y))
        size, leads = max(1, 4 * CHUNK // self.points.numel()), []
        for own, part in zip(z.split(size), y.split(size), strict=True):
            others = self.objective(self.points, part[:, None]).masked_fill(
                (self.points == own[:, None]).all(2), math.inf
            )
            leads.append(others.amin(1) - self.objective(own, part))
        return torch.cat(leads).clamp_min(0)

    def excess(self, own: Tensor, rival: Tensor, epsilon: float, rounding: float) -> Tensor:
        """`own - rival - epsilon` for two objective values, zero at a tie."""
        excess = own - rival - epsilon
        tolerance = self.accuracy * (own.abs() + rival.abs()) + 2 * rounding * epsilon
        return excess.masked_fill((excess.abs() <= tolerance) & excess.isfinite(), 0.0)

    def gradient(self, z: Tensor, rival: Tensor, y: Tensor) -> Tensor:
        """Of `f(z; y) - f(r; y)` in y; zero where the objective has none."""
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            gap = self.objective(z.clone(), y) - self.objective(rival.clone(), y)
            found = torch.autograd.grad(gap.sum(), y, allow_unused=True)[0] if gap.requires_grad else None
        return torch.zeros_like(y) if found is None else found.nan_to_num(0.0, 0.0, 0.0)
