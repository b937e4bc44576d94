"""Compiled linear and mixed-integer linear programs, handed to HiGHS."""

import numpy as np
from scipy import sparse

from ..answers import OPTIMAL, Answers
from ..highs import ACCURACY, Highs, Instances, Limits
from ..polyhedron import Polyhedron, Sides
from .cones import ConeProgram


class Linear:
    """One HiGHS model serves all rows, from one fixed basis, unless the inputs change the matrix itself."""

    def __init__(self, program: ConeProgram, limits: Limits) -> None:
        self._program = program
        self._limits = limits
        self._equal = np.arange(program.A.shape[0]) < program.equalities
        self._is_bound = _bound_rows(program)
        typical = program.instances(np.ones((1, program.b.shape[1] - 1)))
        self._lower, self._upper = self._bounds(typical.A[0], typical.b[0])
        start = Instances(typical.q, self._sides(typical.b))
        self._shared = None if program.A.varies else self._highs(typical.A[0], typical.b[0], start)

    @property
    def batch_size(self) -> int:
        return min(self._program.batch_size, 4 if self._program.integer.any() else 64)

    def __call__(self, inputs: np.ndarray) -> Answers:
        if not len(inputs):
            return Answers.unsolved(0, len(self._program.point))
        _, q, offset, A, b = self._program.instances(inputs)
        batch = Instances(q, self._sides(b))
        if self._shared is not None:
            found = self._shared.solve(batch)
        else:
            found = Answers.join([self._highs(A[k], b[k]).solve(batch.take([k])) for k in range(len(q))])
        x = found.points * (found.status == OPTIMAL)[:, None]
        return Answers(
            points=x[:, self._program.point],
            status=found.status,
            reason=found.reason,
            rounding=ACCURACY,
            values=found.values + offset,
            errors=ACCURACY * np.abs(q * x).sum(1),
            bounds=found.bounds + offset,
        )

    def _sides(self, b: np.ndarray) -> Sides:
        return Sides(np.where(self._equal, b, -np.inf)[..., ~self._is_bound], b[..., ~self._is_bound])

    def _bounds(self, entries: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        A = self._program.A
        lower = np.full(A.shape[1], -np.inf)
        upper = np.full(A.shape[1], np.inf)
        alone = self._is_bound[A.rows]
        rows = A.rows[alone]
        columns = A.columns[alone]
        limits = b[rows] / entries[alone] + 0.0
        below = self._equal[rows] | (entries[alone] < 0)
        above = self._equal[rows] | (entries[alone] > 0)
        np.maximum.at(lower, columns[below], limits[below])
        np.minimum.at(upper, columns[above], limits[above])
        return lower, upper

    def _highs(self, entries: np.ndarray, b: np.ndarray, start: Instances | None = None) -> Highs:
        matrix = sparse.csr_array(self._program.A.matrix(entries))[~self._is_bound]
        names = [""] * matrix.shape[0]
        region = Polyhedron(matrix, *self._sides(b), self._lower, self._upper, self._program.integer, names, 0.0)
        return Highs(region, self._limits, start=start, accepts_incumbent=True)


def _bound_rows(program: ConeProgram) -> np.ndarray:
    """The rows that hold one variable and no input, which HiGHS takes as that variable's bounds."""
    A = program.A
    fixed = np.bincount(A.rows, minlength=A.shape[0]) == 1
    fixed &= abs(program.b[:, :-1]).sum(1) == 0
    unsuited = (abs(A.weights[:, :-1]).sum(1) > 0) | (abs(A.weights).sum(1) == 0)
    fixed[A.rows[unsuited]] = False
    return fixed
