"""Checking decisions against the constraints that are the same in every case."""

from collections.abc import Callable

import numpy as np

from ...core.diagnostics import InfeasibleDecisionError
from ...data.cases import EPS
from ...solvers.polyhedron import Polyhedron

SOLVER_ERROR = 1e-7
"""The relative error that is forgiven in a decision, which may have come from another solver."""


def check_feasible(region: Polyhedron, z: np.ndarray, rounding: float, names: list[str] | None) -> np.ndarray:
    """`z` with its integers rounded and within its bounds, if it is feasible to a solver's accuracy.

    Raises:
        InfeasibleDecisionError: for the first decision that is not.
    """

    def variable(column: int) -> str:
        return names[column] if names else f"variable {column}"

    relative = SOLVER_ERROR + 4 * max(rounding, region.rounding)
    floor = 1e-8 * region.scale
    allowed = relative * np.abs(z) + floor
    _refuse(region.lower - z, allowed, lambda column: f"the lower bound of {variable(column)}")
    _refuse(z - region.upper, allowed, lambda column: f"the upper bound of {variable(column)}")
    _refuse(np.abs(z - z.round()) * region.integer, 1e-6, lambda column: f"the integrality of {variable(column)}")
    z = np.clip(np.where(region.integer, z.round(), z), region.lower, region.upper) + 0.0
    # Another solver's 1e-16 for a zero would otherwise count as a real regret.
    dust = 8 * EPS * np.abs(z).max(1, keepdims=True)
    for bound in (region.lower, region.upper):
        z = np.where(np.abs(z - bound) <= dust, bound, z)
    if region.integer.all():
        relative = 1e-9 + 4 * region.rounding
        floor = 0.0
    size = max(1, 2**20 // max(1, region.matrix.shape[0]))
    for start in range(0, len(z), size):
        part = z[start : start + size].T
        excess = region.sides.excess((region.matrix @ part).T)
        allowed = relative * (abs(region.matrix) @ np.abs(part)).T + floor * region.row_norms
        _refuse(excess, allowed, region.row_names.__getitem__, start)
    return z


def _refuse(excess: np.ndarray, allowed: np.ndarray | float, name: Callable[[int], str], first: int = 0) -> None:
    if (excess > allowed).any():
        row, column = np.argwhere(excess > allowed)[0]
        reason = f"it breaks {name(column)} by {excess[row, column]:.3g}. Correct the decision or the constraint."
        raise InfeasibleDecisionError(first + int(row), reason)


def entry_errors(z: np.ndarray, rounding: float | np.ndarray) -> np.ndarray:
    """How far each entry of decisions `[D, d]` may be off, when it comes to meeting a constraint."""
    size = np.abs(z)
    dust = 1e-9 * np.minimum(size.max(1, keepdims=True), 1.0)
    is_exact = (z * 256) % 1 == 0
    return np.where(is_exact, 1e-12 * size, (SOLVER_ERROR + 4 * rounding) * size + dust)
