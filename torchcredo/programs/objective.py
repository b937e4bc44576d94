"""Programs whose objective is any torch function of the decision and the scenario, over a fixed feasible set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.chunks import slices
from ..core.memo import Memo
from ..data.cases import EPS, Scenarios
from ..solvers.answers import INFEASIBLE, OPTIMAL, UNBOUNDED, Answers
from .affine import ExtensiveForm
from .base import Bill, Decisions, Program, Solution
from .stochastic import best_of, best_of_own_optima
from .terms import nothing_shared

_SOLVER_ACCURACY = 1e-8


class Winners(NamedTuple):
    """The optima of N scenarios."""

    points: Tensor
    values: Tensor
    """Without the shared part; minus infinity where there is no optimum."""
    status: Tensor
    reason: str = ""


@dataclass(eq=False)
class ObjectiveProgram(Program):
    """Minimise `objective(z, y) + shared(y)`, which broadcasts. Give either all the feasible `points` or a `solver`."""

    objective: Callable[[Tensor, Tensor], Tensor]
    dim: int
    points: Tensor | None = None
    solver: Callable[[Tensor], Answers] | None = None
    complete: Callable[[Tensor], Tensor] = torch.clone
    """Extends decisions with the auxiliary variables that the objective takes."""
    shared: Callable[[Tensor], Tensor] = nothing_shared
    """The part that is the same for every decision, kept apart so that it drowns no regret in its rounding."""
    minimiser: Callable[[Tensor], Tensor] | None = None
    """A differentiable solve. An optimum on a kink, such as a newsvendor's, moves with y and cannot be held fixed."""
    extensive_form: ExtensiveForm | None = None
    _completed: Memo[tuple[Tensor, Tensor]] = field(default_factory=lambda: Memo(8), init=False)

    def __post_init__(self) -> None:
        self.needs_solver = self.solver is not None
        self.is_fast = self.solver is None
        self.accuracy = _SOLVER_ACCURACY if self.needs_solver else 2 * EPS

    def own(self, decisions: Decisions) -> Tensor:
        """The decisions with their auxiliary variables."""
        points = decisions.points
        if points.requires_grad:
            return self.complete(points)
        # The entry holds the points, so that their id stays theirs.
        return self._completed.get(id(points), lambda: (points, self.complete(points)))[1]

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        y = scenarios.y.flatten(0, 1)
        winners = self.best(y.detach())
        values = winners.values
        if y.requires_grad and torch.is_grad_enabled():
            values = self.objective(winners.points if self.minimiser is None else self.minimiser(y), y)
        unsolved = torch.where(winners.status == UNBOUNDED, -math.inf, math.inf)
        values = torch.where(winners.status == OPTIMAL, values, unsolved).view(scenarios.shape)
        point = winners.points[:, : self.dim].unflatten(0, scenarios.shape)
        status = winners.status.view(scenarios.shape)
        return self._solution(values, self.shared(y).view(scenarios.shape), status, point, winners.reason)

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        own = self.own(decisions)
        count, cases = scenarios.shape
        y = scenarios.y.flatten(0, 1)
        values = y.new_empty(len(y), decisions.width)
        assignment = None if decisions.assignment is None else decisions.assignment.repeat(count)
        for rows in slices(len(y), decisions.width * own.shape[1], y.device):
            values[rows] = self.objective(own if assignment is None else own[assignment[rows], None], y[rows, None])
        values = values.nan_to_num(math.inf, math.inf, -math.inf).view(count, cases, decisions.width)
        status = torch.where(values < math.inf, OPTIMAL, INFEASIBLE)
        return self._solution(values, self.shared(y).view(count, cases, 1), status)

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        if self.points is not None:
            return best_of(self, Decisions(self.points), scenarios, cvar)
        if self.extensive_form is not None:
            return self.extensive_form(scenarios, cvar)
        return best_of_own_optima(self, scenarios, cvar)

    def best(self, y: Tensor) -> Winners:
        """For scenarios `[N, p]`."""
        if self.solver is None:
            return self.best_among(self.points, y)
        distinct, position = y.unique(dim=0, return_inverse=True)
        answers = self.solver(distinct)
        points = torch.from_numpy(answers.points).to(y.device)[position]
        status = torch.from_numpy(answers.status).to(y.device)[position]
        values = self.objective(points, y).masked_fill(status != OPTIMAL, -math.inf)
        return Winners(points, values, status, answers.reason)

    def best_among(self, points: Tensor | None, y: Tensor) -> Winners:
        """The best of these rivals, with no solve."""
        if points is None or not len(points):
            raise LookupError("No rival is known yet.")
        least = y.new_empty(len(y))
        index = y.new_empty(len(y), dtype=torch.long)
        for rows in slices(len(y), 1 + points.numel() // 4, y.device):
            least[rows], index[rows] = self.objective(points, y[rows, None]).min(1)
        return Winners(points[index], least, torch.full_like(index, OPTIMAL))

    def _solution(
        self, values: Tensor, shared: Tensor, status: Tensor, point: Tensor | None = None, reason: str = ""
    ) -> Solution:
        sizes = values.detach().abs()

        def itemise(*index: Tensor) -> Bill:
            amounts = values[index][:, None]
            return Bill(torch.ones_like(amounts), amounts, self.accuracy * amounts.abs())

        size = sizes + shared.detach().abs()
        return Solution(values + shared, status, size, self.accuracy * sizes, None, point, itemise, reason)
