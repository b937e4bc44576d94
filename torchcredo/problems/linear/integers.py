"""The feasible points of a small pure integer problem."""

from dataclasses import replace

import numpy as np

from ...core.diagnostics import NotListableError
from ...solvers.answers import OPTIMAL
from ...solvers.highs import Highs
from ...solvers.polyhedron import Polyhedron

_MOST_ENTRIES = 2**24


def list_integer_points(set_: Polyhedron, limit: int) -> np.ndarray:
    """Fix one variable at a time, keeping the partial points that the other variables could still complete."""
    if not set_.integer.all():
        raise NotListableError("It mixes integer and continuous variables.")
    too_many = NotListableError(f"It is too large to list, with more than {limit} integer points to try.")
    if set_.dim > 200 or len(set_.row_lower) > 5000:
        raise too_many
    low, high = _box(set_)
    matrix = set_.matrix.toarray()
    least = np.minimum(matrix * low, matrix * high)
    most = np.maximum(matrix * low, matrix * high)
    allowance = (1e-13 + 2 * set_.rounding) * np.maximum(np.abs(least), np.abs(most)).sum(1)
    points = np.zeros((1, 0))
    activity = np.zeros((1, len(matrix)))
    for j in range(set_.dim):
        count = len(points) * (high[j] - low[j] + 1)
        if count > 8 * limit or count * (len(matrix) + j) > _MOST_ENTRIES:
            raise too_many
        values = np.arange(low[j], high[j] + 1)
        parent = np.repeat(np.arange(len(points)), len(values))
        value = np.tile(values, len(points))
        activity = activity[parent] + value[:, None] * matrix[:, j]
        fits = (activity + least[:, j + 1 :].sum(1) <= set_.row_upper + allowance).all(1)
        fits &= (activity + most[:, j + 1 :].sum(1) >= set_.row_lower - allowance).all(1)
        points = np.column_stack([points[parent[fits]], value[fits]])
        activity = activity[fits]
    if len(points) > limit:
        raise too_many
    if not len(points):
        raise ValueError("The feasible set is empty: no integer point meets the constraints. Loosen one.")
    return points + 0.0


def _box(set_: Polyhedron) -> tuple[np.ndarray, np.ndarray]:
    """Whole-number bounds on each variable, from the relaxation."""
    axes = np.eye(set_.dim)
    answers = Highs(replace(set_, integer=np.zeros_like(set_.integer)))(np.vstack([axes, -axes]))
    if (answers.status != OPTIMAL).any():
        raise NotListableError("Its integer variables are unbounded.")
    low = answers.points[: set_.dim].diagonal()
    high = answers.points[set_.dim :].diagonal()
    return np.maximum(np.ceil(low - 1e-3), np.ceil(set_.lower)), np.minimum(np.floor(high + 1e-3), np.floor(set_.upper))
