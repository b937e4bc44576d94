"""The optimality conditions of a batch of cone programs, checked with no trust in the solver's own status."""

from typing import NamedTuple

import numpy as np

from .cones import ConeProgram, Instances, rounding_floor

ACCURACY = 1e-8
"""The largest relative residual and duality gap of a solution that is accepted."""


class Solutions(NamedTuple):
    """Primal points, slacks and dual points, one to a row. A row of NaN stands for none."""

    x: np.ndarray
    s: np.ndarray
    z: np.ndarray

    @classmethod
    def none(cls, program: ConeProgram, count: int) -> "Solutions":
        height, width = program.A.shape
        return cls._make(np.full((count, size), np.nan) for size in (width, height, height))


class Verdicts(NamedTuple):
    optimal: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    """How far each value may be from the optimal one."""


def cost_scale(instances: Instances) -> np.ndarray:
    """`[N]`: the largest coefficient of each objective. Tolerances are absolute, so they apply after dividing by it."""
    largest = np.maximum(np.abs(instances.q).max(1), _largest(instances.P))
    return np.where(largest > 0, largest, 1.0)


@np.errstate(all="ignore")
def verify(program: ConeProgram, instances: Instances, solutions: Solutions) -> Verdicts:
    """Primal and dual feasibility, and no gap. Only an interior-point method's word is taken for the curved cones."""
    P, q, offset, A, b = instances
    x = solutions.x
    s = solutions.s.copy()
    z = solutions.z.copy()
    nonneg = slice(program.cones.zero, program.cones.zero + program.cones.nonneg)
    s[:, : program.cones.zero] = 0.0
    s[:, nonneg] = np.maximum(s[:, nonneg], 0.0)
    z[:, nonneg] = np.maximum(z[:, nonneg], 0.0)
    scale = cost_scale(instances)

    activity = program.A.times(np.abs(A), np.abs(x))
    # A bound far from the point has a large slack, whose rounding is no residual.
    primal = np.maximum(np.abs(program.A.times(A, x) + s - b) - 1e-15 * np.abs(s), 0.0)
    feasible = _largest(primal) <= ACCURACY * (1 + _largest(activity))

    slope = program.P.times(P, x)
    forces = program.A.transpose_times(np.abs(A), np.abs(z)) + np.abs(slope)
    dual = slope + q + program.A.transpose_times(A, z)
    stationary = _largest(dual) <= ACCURACY * (scale + _largest(forces))

    curvature = (x * slope).sum(1)
    linear = (q * x).sum(1)
    gap = np.abs(curvature + linear + (b * z).sum(1))
    tight = gap <= ACCURACY * (scale + np.abs(q * x).sum(1) + np.abs(curvature))

    errors = gap + np.abs(z * primal).sum(1) + rounding_floor(q, x)
    return Verdicts(feasible & stationary & tight & np.isfinite(errors), curvature / 2 + linear + offset, errors)


def _largest(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows).max(1, initial=0.0)
