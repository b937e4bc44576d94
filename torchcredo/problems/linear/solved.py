"""Regrets for a linear program with recourse, known inputs, uncertain constraints or a solver that stops early."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.diagnostics import SolverWarning, warn
from ...data.conversion import to_numpy
from ...margins.by_solves import joined_inputs, judged
from ...margins.query import EPS, Optima, Pairs, Query, Regrets
from ...margins.verdicts import verdicts_by_regrets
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
class SolvedRoute:
    """One solve for each scenario; with recourse, one more for each decision in it.

    Objectives are compared term by term, so that a large cost that both points share drowns no regret.
    """

    model: LinearModel
    limits: Limits
    run: Callable[[Solver, np.ndarray], Answers]

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima:
        best = self.best(joined_inputs(y, known))
        return Optima.of(replace(best, points=self._decision_of(best.points)), y.device)

    def costs(self, query: Query) -> Tensor:
        costs_of = self._costs_by_pair
        work = self._work_per_row(query)
        if not self.model.has_recourse and query.assignment is None:
            costs_of = self._costs_by_product
            work = max(self.model.dim, query.width * max(1, len(self._varying)))
        values = np.empty((len(query.y), query.width))
        for start, part in query.chunks(work):
            values[start : start + len(part.y)] = costs_of(part, joined_inputs(part.y, part.known))
        return torch.from_numpy(values + self._constant).to(query.y.device)

    def regrets(self, query: Query) -> Regrets:
        return self.regrets_against(query, self.best(joined_inputs(query.y, query.known)))

    def regrets_against(self, query: Query, best: Answers) -> Regrets:
        """`best` holds the answers to the query's scenarios."""
        inputs = joined_inputs(query.y, query.known)
        best.warn_of_failures(inputs)
        status = np.empty((len(inputs), query.width), dtype=np.int64)
        excess = np.zeros(status.shape)
        error = np.zeros(status.shape)
        sizes = np.zeros(status.shape)
        for start, part in query.chunks(self._work_per_row(query)):
            own = self.completed(part)
            status[start : start + len(part.y)] = own.status
            place = own.row + start, own.column
            excess[place], error[place], sizes[place] = self._compared(part, own, best[own.row + start])
        return judged(
            excess + (best.values - best.bounds)[:, None],
            error=error,
            clear_gain=error + 1e-5 * sizes,
            own_status=status,
            best_status=best.status,
            optimum=best.bounds + self._constant,
            device=query.y.device,
        )

    def pairs(self, query: Query) -> Iterator[Pairs]:
        return verdicts_by_regrets(self, query, "solver")

    def completed(self, query: Query) -> Completed:
        """Each decision of the query in each of its scenarios, with its best recourse."""
        inputs = joined_inputs(query.y, query.known)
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
        self._warn_of_time_outs(recourse)
        status[row, column] = recourse.status
        points = np.empty((len(z), self.model.polyhedron.dim))
        points[:, ~self.model.recourse] = z
        points[:, self.model.recourse] = recourse.points
        found = recourse.status == OPTIMAL
        return Completed(status, row[found], column[found], points[found], rounding[found])

    def best(self, inputs: np.ndarray) -> Answers:
        """For rows `[y, known]`, the best values of all the variables."""
        best = self.run(self._whole_solver, inputs)
        self._warn_of_time_outs(best)
        return best

    def _costs_by_product(self, query: Query, inputs: np.ndarray) -> np.ndarray:
        costs = self.model.costs_at(inputs) @ to_numpy(query.decisions.points).T
        return np.where(self._varying.check(query, inputs).meets, costs, math.inf)

    def _costs_by_pair(self, query: Query, inputs: np.ndarray) -> np.ndarray:
        costs = self.model.costs_at(inputs)
        own = self.completed(query)
        values = np.full(own.status.shape, math.inf)
        values[own.row, own.column] = np.einsum("ij,ij->i", costs[own.row], own.points)
        return values

    def _compared(self, query: Query, own: Completed, best: Answers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pair by pair: the cost of `own` less that of `best`, a bound on its error, and the size of its terms."""
        inputs = joined_inputs(query.y, query.known)
        sizes = self.model.cost_sizes_at(inputs)[own.row]
        accuracy = max(self._accuracy, self.model.polyhedron.rounding)
        noise = _noise(own.points, np.maximum(own.rounding, ACCURACY)[:, None]) + _noise(best.points, accuracy)
        difference = own.points - best.points
        differs = np.abs(difference) > noise
        # The optimum's own decision has no regret, even if a second solve gives it a recourse a hair dearer.
        differs &= (self._decision_of(differs).any(1) | (best.values > best.bounds))[:, None]
        difference *= differs
        excess = np.einsum("ij,ij->i", self.model.costs_at(inputs)[own.row], difference)
        error = np.einsum("ij,ij->i", sizes, 2 * (query.rounding + EPS) * np.abs(difference) + noise * differs)
        return excess, error, np.einsum("ij,ij->i", sizes, np.abs(own.points) + np.abs(best.points))

    def _warn_of_time_outs(self, answers: Answers) -> None:
        gaps = answers.values - answers.bounds
        late = gaps > 1.001 * self.limits.mip_gap * np.abs(answers.values)
        if self.limits.time_limit is not None and late.any():
            warn(
                f"Some solves reached time_limit with a gap of up to {gaps.max():.3g}. Regrets are taken against the "
                "proven bound, so the risk may be too high.",
                SolverWarning,
                remedy="Allow more time.",
                topic="time limit",
            )

    def _decision_of(self, points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(points[:, ~self.model.recourse])

    def _work_per_row(self, query: Query) -> int:
        return query.width * max(self.model.polyhedron.dim, len(self._varying))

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


def _noise(points: np.ndarray, rounding: float | np.ndarray) -> np.ndarray:
    size = np.abs(points)
    noise = 2 * rounding * size + 32 * EPS * size.max(1, keepdims=True)
    return np.where((points * 256) % 1 == 0, 0.0, noise)
