"""The two solvers of a linear program: for everything at once, and for the recourse to a given decision."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...solvers.answers import INFEASIBLE, Answers
from ...solvers.highs import Highs, Limits
from ...solvers.polyhedron import Sides
from .feasibility import entry_errors
from .model import LinearModel


@dataclass(eq=False)
class WholeSolver:
    """For rows `[y, known]`, the best values of all the variables. The objective's constant is left out."""

    model: LinearModel
    limits: Limits

    @property
    def batch_size(self) -> int:
        return self._highs.batch_size

    def __call__(self, inputs: np.ndarray) -> Answers:
        sides = None
        if self.model.varying_rows.any():
            sides = [self.model.polyhedron.sides.moved(shift) for shift in self.model.shifts_at(inputs)]
        return self._highs(self.model.costs_at(inputs), sides)

    @cached_property
    def _highs(self) -> Highs:
        return Highs(self.model.polyhedron, self.limits, start=self.model.start, accepts_incumbent=True)


@dataclass(eq=False)
class RecourseSolver:
    """For rows `[rounding in z, z, y, known]`, the best values of the recourse variables.

    It sees only the constraints that hold a recourse variable.
    """

    model: LinearModel
    limits: Limits

    @property
    def batch_size(self) -> int:
        return self._stage.highs.batch_size

    def __call__(self, rows: np.ndarray) -> Answers:
        rounding, z, inputs = np.split(rows, [1, 1 + self.model.dim], axis=1)
        costs = self.model.costs_at(inputs)[:, self.model.recourse]
        shifts = self.model.shifts_at(inputs)[:, self.model.recourse_rows]
        return self._stage.solve(z, rounding, costs, shifts)

    @cached_property
    def _stage(self) -> "SecondStage":
        return SecondStage.of(self.model, self.model.recourse_rows, self.limits)


@dataclass
class SecondStage:
    """Some rows of a model, as constraints on the recourse variables once a decision is fixed."""

    highs: Highs
    on_decision: Any
    """A SciPy CSR array: the coefficients of the decision's entries in these rows."""

    @classmethod
    def of(cls, model: LinearModel, rows: np.ndarray, limits: Limits) -> "SecondStage":
        region = model.polyhedron.part(rows, model.recourse)
        highs = Highs(region, limits, accepts_incumbent=True)
        return cls(highs, model.polyhedron.matrix[rows][:, ~model.recourse])

    def sides(self, z: np.ndarray, shifts: np.ndarray | float = 0.0) -> list[Sides]:
        return [self.highs.polyhedron.sides.moved(shift) for shift in shifts - (self.on_decision @ z.T).T]

    def solve(self, z: np.ndarray, rounding: np.ndarray, costs: np.ndarray, shifts: np.ndarray | float) -> Answers:
        sides = self.sides(z, shifts)
        answers = self.highs(costs, sides)
        # A plan that is just tight enough must not be made infeasible by its own rounding.
        again = np.flatnonzero((answers.status == INFEASIBLE) & ((z * 256) % 1 != 0).any(1))
        if not len(again):
            return answers
        allowances = (abs(self.on_decision) @ entry_errors(z[again], rounding[again]).T).T
        widened = [sides[row].widened(allowance) for row, allowance in zip(again, allowances, strict=True)]
        order = np.arange(len(z))
        order[again] = len(z) + np.arange(len(again))
        return Answers.join([answers, self.highs(costs[again], widened)])[order]


def lacks_recourse(model: LinearModel, z: np.ndarray, rounding: float, limits: Limits) -> np.ndarray:
    """`[D]`: where no values of the recourse variables meet the constraints that are the same in every case."""
    stage = SecondStage.of(model, model.recourse_rows & ~model.varying_rows, limits)
    region = stage.highs.polyhedron
    idle = np.where(region.integer, np.clip(0.0, np.ceil(region.lower), np.floor(region.upper)), 0.0)
    idle = np.clip(idle, region.lower, region.upper)
    activity = (stage.on_decision @ z.T).T + region.matrix @ idle
    doubtful = np.flatnonzero((region.sides.excess(activity) > 0).any(1))
    lacks = np.zeros(len(z), dtype=bool)
    if len(doubtful):
        costs = np.zeros((len(doubtful), region.dim))
        lacks[doubtful] = (
            stage.solve(z[doubtful], np.full((len(doubtful), 1), rounding), costs, 0.0).status == INFEASIBLE
        )
    return lacks
