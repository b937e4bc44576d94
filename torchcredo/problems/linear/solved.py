"""Regrets for a linear program with recourse, known inputs, uncertain constraints or a solver that stops early."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ...core.diagnostics import CredoWarning, SolverWarning, issue
from ...core.tolerance import Tolerance
from ...data.cases import EPS, Scenarios
from ...data.conversion import to_numpy
from ...margins.query import Query
from ...programs.base import Bill, Decisions, Program, Solution
from ...programs.stochastic import best_of_own_optima, for_the_mean
from ...programs.ties import entry_noise
from ...solvers.answers import INFEASIBLE, OPTIMAL, Answers, Solver
from ...solvers.highs import ACCURACY, FEASIBILITY, Limits
from .model import LinearModel
from .stages import RecourseSolver, WholeSolver
from .varying import VaryingRows


class Completed(NamedTuple):
    """Decisions in scenarios, each with the values of all the variables."""

    status: np.ndarray
    """`[N, W]`."""
    row: np.ndarray
    """`[M]`: with `column`, the places whose status is OPTIMAL."""
    column: np.ndarray
    points: np.ndarray
    """`[M, n]`."""
    rounding: np.ndarray
    """`[M]`: the relative rounding in each one's decision."""


@dataclass(eq=False)
class SolverProgram(Program):
    """One solve for each scenario; with recourse, one more for each decision in it."""

    model: LinearModel
    limits: Limits
    run: Callable[[Solver, np.ndarray], Answers]

    def __post_init__(self) -> None:
        self.is_affine = not self.model.has_recourse and not self.model.sides_are_uncertain
        self.rounding = self.model.rounding

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        inputs = to_numpy(scenarios.inputs.flatten(0, 1))
        best = self.run(self._whole_solver, inputs)
        accuracy = max(self._accuracy, self.model.polyhedron.rounding)
        noise = entry_noise(torch.from_numpy(best.points), accuracy).numpy()
        solution = self._priced(best, inputs, noise, scenarios.shape, scenarios.y.device)
        gap = torch.from_numpy(np.where(best.status == OPTIMAL, best.values - best.bounds, 0.0))
        bound = solution.value - gap.to(scenarios.y.device).view(scenarios.shape)
        point = torch.from_numpy(self._decision_of(best.points)).to(bound.device).unflatten(0, scenarios.shape)
        return replace(solution, bound=bound, point=point, warnings=self._time_outs(best))

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        query = Query.of(decisions, scenarios, Tolerance())
        own = self.completed(query)
        points = np.zeros((*own.status.shape, self.model.polyhedron.dim))
        noise = np.zeros_like(points)
        points[own.row, own.column] = own.points
        rounding = np.maximum(own.rounding, ACCURACY)[:, None]
        noise[own.row, own.column] = entry_noise(torch.from_numpy(own.points), ACCURACY).numpy() * rounding / ACCURACY
        inputs = to_numpy(scenarios.inputs.flatten(0, 1)).repeat(query.width, 0)
        answers = Answers(points.reshape(len(inputs), -1), own.status.ravel())
        shape = (*scenarios.shape, query.width)
        return self._priced(answers, inputs, noise.reshape(len(inputs), -1), shape, scenarios.y.device)

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        if self.is_affine and not cvar:
            return for_the_mean(self, scenarios)
        return best_of_own_optima(self, scenarios, cvar)

    def _priced(
        self, answers: Answers, inputs: np.ndarray, noise: np.ndarray, shape: tuple[int, ...], device: torch.device
    ) -> Solution:
        prices = self.model.costs_at(inputs)
        products = prices * answers.points
        values = products.sum(1) + self._constant
        errors = (np.abs(prices) * noise).sum(1)
        solution = Solution.of(replace(answers, values=values, errors=errors), shape, device)
        parts = [torch.from_numpy(part).to(device).unflatten(0, shape) for part in (prices, answers.points, noise)]
        size = solution.size + (parts[0] * parts[1]).abs().sum(-1)
        return replace(solution, size=size, itemise=lambda *index: Bill(*(part[index] for part in parts)))

    def completed(self, query: Query) -> Completed:
        """Each decision of the query in each of its scenarios, with its best recourse."""
        inputs = to_numpy(query.asked[1].inputs[0])
        meets, moved = self._varying.check(query, inputs)
        status = np.where(meets, OPTIMAL, INFEASIBLE)
        row, column = meets.nonzero()
        decision = column if query.assignment is None else query.assignment.cpu().numpy()[row]
        z = to_numpy(query.decisions.points)[decision]
        rounding = to_numpy(query.decisions.rounding_of_each)[decision]
        places = row * query.width + column
        for (its_row, its_column), point in moved.items():
            pair = np.searchsorted(places, its_row * query.width + its_column)
            z[pair] = point
            rounding[pair] = EPS
        if not self.model.has_recourse:
            return Completed(status, row, column, z, rounding)
        recourse = self.run(self._recourse_solver, np.column_stack([rounding, z, inputs[row]]))
        recourse.warn_of_failed_solves()
        for warning in self._time_outs(recourse):
            issue(warning)
        status[row, column] = recourse.status
        points = np.empty((len(z), self.model.polyhedron.dim))
        points[:, ~self.model.recourse] = z
        points[:, self.model.recourse] = recourse.points
        found = recourse.status == OPTIMAL
        return Completed(status, row[found], column[found], points[found], rounding[found])

    def _time_outs(self, answers: Answers) -> tuple[CredoWarning, ...]:
        gaps = answers.values - answers.bounds
        late = gaps > 1.001 * self.limits.mip_gap * np.abs(answers.values)
        if self.limits.time_limit is None or not late.any():
            return ()
        return (
            SolverWarning(
                f"Some solves reached time_limit with a gap of up to {gaps.max():.3g}. Regrets are taken against the "
                "proven bound, so the risk may be too high.",
                "Allow more time.",
            ),
        )

    def _decision_of(self, points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(points[:, ~self.model.recourse])

    @property
    def _constant(self) -> float:
        return self.model.costs.sign * self.model.costs.offset

    @property
    def _accuracy(self) -> float:
        """Branch and bound leaves the continuous variables only as accurate as its tolerance."""
        return FEASIBILITY if self.model.polyhedron.integer.any() else ACCURACY

    @cached_property
    def _varying(self) -> VaryingRows:
        return VaryingRows(self.model)

    @cached_property
    def _whole_solver(self) -> WholeSolver:
        return WholeSolver(self.model, self.limits)

    @cached_property
    def _recourse_solver(self) -> RecourseSolver:
        return RecourseSolver(self.model, self.limits)
