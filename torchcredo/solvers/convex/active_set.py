"""Moreau's active-set method: a whole batch of small, strictly convex quadratic programs in one call."""

import threading
from typing import Any

import numpy as np
import torch

from .cones import ConeData, ConeProgram

_MOST_DENSE_ENTRIES = 2**15
_LEAST_PIVOT = 1e-5


class ActiveSet:
    """Its solutions are proposals, which the caller verifies."""

    def __init__(self, program: ConeProgram) -> None:
        self._program = program
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return ActiveSet, (self._program,)

    @staticmethod
    def suits(program: ConeProgram) -> bool:
        height, width = program.A.shape
        small = width * (height + width) <= _MOST_DENSE_ENTRIES
        return small and height > 0 and not program.cones and not program.is_linear

    def __call__(self, instances: ConeData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Primal points, slacks and dual points, with a row of NaN where the method does not apply."""
        program = self._program
        count = len(instances.q)
        largest = np.abs(instances.P).max(1)
        scale = np.where(largest > 0, largest, 1.0)[:, None]
        A = program.A.dense(instances.A)
        curvature, pull = _equality_penalty(A[:, : program.equalities], instances.b[:, : program.equalities])
        P = program.P.dense(instances.P / scale) + curvature
        q = instances.q / scale - pull
        finite = np.isfinite(q).all(1) & np.isfinite(instances.b).all(1)
        rows = np.flatnonzero(_is_definite(P) & finite)
        x = np.full(q.shape, np.nan)
        s, dual = np.full((2, *instances.b.shape), np.nan)
        if not len(rows):
            return x, s, dual
        # A solver is compiled for one batch size, so the batch is filled up to a power of two with repeats.
        padded = np.resize(rows, 1 << (len(rows) - 1).bit_length())
        solver = self._solver(len(padded))
        if program.P.varies or program.A.varies:
            solver.setup(*(np.broadcast_to(M.reshape(len(M), -1), (count, M[0].size))[padded] for M in (P, A)))
        else:
            solver.setup(P.ravel(), A.ravel())
        found = solver.solve(q[padded], instances.b[padded])
        x[rows] = found.x[: len(rows)]
        s[rows] = found.s[: len(rows)]
        dual[rows] = found.z[: len(rows)]
        return x, s, dual * scale

    def _solver(self, batch_size: int) -> Any:
        import moreau

        solvers = self._local.__dict__.setdefault("solvers", {})
        if batch_size not in solvers:
            height, width = self._program.A.shape
            cones = moreau.Cones(num_zero_cones=self._program.equalities, num_nonneg_cones=self._program.inequalities)
            settings = moreau.Settings(
                solver="active_set",
                device="cpu",
                batch_size=batch_size,
                active_set_settings=moreau.ActiveSetSettings(primal_tol=1e-12),
            )
            patterns = (*_full_pattern(width, width), *_full_pattern(height, width))
            solvers[batch_size] = moreau.CompiledSolver(width, height, *patterns, cones, settings)
        return solvers[batch_size]


def _equality_penalty(E: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`E' E` and `E' e` for rows of unit length.

    Adding `|E x - e|^2 / 2` changes no solution. It gives the method the strict convexity that it needs where cvxpy
    has moved the curvature to new variables, as it does for `sum_squares(F @ x)`.
    """
    lengths = np.linalg.norm(E, axis=2)
    lengths[lengths == 0] = 1.0
    unit = E / lengths[..., None]
    transposed = unit.transpose(0, 2, 1)
    gram = transposed @ unit
    return (gram + gram.transpose(0, 2, 1)) / 2, (transposed @ (e / lengths)[..., None])[..., 0]


def _is_definite(matrices: np.ndarray) -> np.ndarray:
    factors, failures = torch.linalg.cholesky_ex(torch.from_numpy(matrices))
    return ((failures == 0) & (factors.diagonal(dim1=1, dim2=2).amin(1) > _LEAST_PIVOT)).numpy()


def _full_pattern(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(height + 1) * width, np.tile(np.arange(width), height)
