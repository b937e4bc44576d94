"""Batches of continuous cone programs: Moreau where it suits, then Clarabel, and no trust in either's status.

A solver's tolerances are relative to the largest numbers that it is given. So each solution is checked constraint by
constraint, against that constraint's own terms, and one that falls short is solved again in other units.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...data.cases import EPS
from ..answers import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Answers
from .active_set import ActiveSet
from .cones import Cone, ConeData, ConeProgram, adder

ROUNDING = 5e-10
"""Relative to its size, how far an entry of a solution may be from the one that it stands for."""

_REJECTED, _USABLE, _ACCURATE = 0, 1, 2
_AS_IT_IS = {"equilibrate_enable": False}
_ATTEMPTS: tuple[tuple[float | None, float, dict[str, Any]], ...] = (
    (None, 1e-11, {}),
    (math.inf, 1e-11, _AS_IT_IS),
    (1.0, 1e-11, _AS_IT_IS),
    (None, 1e-9, {}),
    (1e-3, 1e-11, _AS_IT_IS | {"max_step_fraction": 0.8}),
    (1e-6, 1e-11, {}),
)
"""Units, tolerance and other settings, in turn: interior points can stall short of a tolerance, or on one path.

The units are the user's, for None, or the natural ones. A finite number fits them to the last solution: a variable
that vanishes there gets that share of its natural unit, or of the amount that would double the cost.
"""


class _Iterates(NamedTuple):
    """Primal points, slacks and dual points, one to a row. A row of NaN stands for none."""

    x: np.ndarray
    s: np.ndarray
    dual: np.ndarray


@dataclass(eq=False)
class Conic:
    """A solver. With `gradients`, an answer's point is the gradient of the optimal value in the inputs."""

    program: ConeProgram
    active_set: ActiveSet | None = None
    time_limit: float | None = None
    gradients: bool = False
    tolerance: float = 0.0
    """The tightest that Clarabel is asked for."""

    @property
    def batch_size(self) -> int:
        return self.program.batch_size

    def __call__(self, inputs: np.ndarray) -> Answers:
        program = self.program
        count = len(inputs)
        instances = program.instances(inputs)
        x, latest, natural = np.zeros((3, count, program.A.shape[1]))
        dual = np.zeros((count, program.A.shape[0]))
        values, errors, grades = np.zeros((3, count))
        status = np.full(count, FAILED)
        endings = np.full(count, "", dtype=object)

        def keep_the_better(rows: np.ndarray, found: _Iterates) -> None:
            grade, value, error = _verify(program, instances.at(rows), found, natural[rows])
            better = (grade > grades[rows]) | ((grade == grades[rows]) & (error < errors[rows]))
            for kept, new in ((x, found.x), (dual, found.dual), (values, value), (errors, error), (grades, grade)):
                kept[rows[better]] = new[better]

        if self.active_set is not None and count:
            keep_the_better(np.arange(count), _Iterates(*self.active_set(instances)))
        for share, tolerance, options in _ATTEMPTS:
            rows = np.flatnonzero((grades < _ACCURATE) & (status == FAILED) & (endings != "MaxTime"))
            if not len(rows):
                break
            waiting = instances.at(rows)
            units = None
            if share == math.inf:
                natural[rows] = [_natural_units(program, instances.at(row)) for row in rows[:, None]]
                units = natural[rows]
            elif share is not None:
                units = _fitted_units(program, waiting, latest[rows], natural[rows], share)
            accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), max(tolerance, self.tolerance))
            options = options | accuracy | {"time_limit": self.time_limit or math.inf}
            seemed_infeasible = endings == "PrimalInfeasible"
            found, endings[rows] = _interior_point(program, waiting, units, options)
            keep_the_better(rows, found)
            if share is not None:
                latest[rows] = np.where(np.isfinite(found.x), found.x, latest[rows])
            if share == math.inf:  # In any other units, a badly scaled program can look infeasible or unbounded.
                is_unrefuted = seemed_infeasible & ~np.isin(endings, ["Solved", "AlmostSolved", "MaxTime"])
                status[is_unrefuted | (endings == "PrimalInfeasible")] = INFEASIBLE
                status[endings == "DualInfeasible"] = UNBOUNDED

        status[(status == FAILED) & (grades > _REJECTED)] = OPTIMAL
        points = program.value_gradient(x, dual) if self.gradients else x[:, program.point]
        points[status != OPTIMAL] = 0.0
        reason = ""
        if (status == FAILED).any():
            ending = endings[status == FAILED][0]
            reason = f"Clarabel ended with the status {'Inaccurate' if ending.endswith('Solved') else ending!r}."
        return Answers(points, status, reason, ROUNDING, values, errors, values.copy())


@np.errstate(all="ignore")
def _verify(
    program: ConeProgram, instances: ConeData, found: _Iterates, natural: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's grade, its value, and how far that may be from the optimal one, by the optimality conditions.

    `found.x` is moved within its bounds. Only for the curved cones is an interior-point method's word taken that `s`
    and `dual` lie in them. `natural` holds the variables' natural units, or zeros where they are not known.
    """
    P, q, offset, A, b = instances
    x = found.x.clip(*program.bounds(instances, program.is_bound), out=found.x)
    nonneg = slice(program.equalities, program.equalities + program.inequalities)
    room = b - program.A.times(A, x)
    s = found.s.copy()
    s[:, : program.equalities] = 0.0
    s[:, nonneg] = np.maximum(room[:, nonneg], 0.0)
    dual = found.dual.copy()
    dual[:, nonneg] = np.maximum(dual[:, nonneg], 0.0)

    violation = np.abs(room - s)
    terms, unit = program.row_scales(instances, x)

    slope = program.P.times(P, x)
    forces = program.A.transpose_times(np.abs(A), np.abs(dual)) + program.P.times(np.abs(P), np.abs(x)) + np.abs(q)
    imbalance = slope + q + program.A.transpose_times(A, dual)
    # The duals of a variable's own bounds can be scaled to take up its imbalance.
    is_bound = program.is_bound
    share = imbalance / program.A.transpose_times(A * is_bound, dual)
    is_taken_up = np.abs(share) <= 1
    dual[:, program.A.rows[is_bound]] *= 1 - np.where(is_taken_up, share, 0.0)[:, program.A.columns[is_bound]]
    imbalance = np.where(is_taken_up, 0.0, np.abs(imbalance))
    # A cost that the solver has lost among larger ones may pay for a long way.
    least_cost = np.minimum(_least(q), _least(P))
    is_lost = imbalance > 1e-7 * (forces + least_cost[:, None] * (q == 0))
    reach = np.where(natural > 0, 100 * natural, np.maximum(np.maximum(_largest(b), _largest(x)), 1.0)[:, None])
    lost = (imbalance * is_lost * reach).sum(1)

    curvature = (x * slope).sum(1)
    size = np.abs(q * x).sum(1) + np.abs(curvature)
    error = np.abs((dual * s).sum(1)) + (np.abs(dual) * violation).sum(1) + (np.abs(x) * imbalance).sum(1) + lost
    accurate = (violation <= 5e-9 * terms + 1e-11 * unit).all(1)
    accurate &= error <= 1e-8 * (size + least_cost * np.minimum(_least(b), 1.0))
    usable = (violation <= 1e-8 * terms + np.maximum(1e-9 * unit, 1e-15)).all(1) & (error <= 1e-5 * (size + least_cost))
    grade = np.where(accurate, _ACCURATE, usable) * np.isfinite(error)
    return grade, curvature / 2 + (q * x).sum(1) + offset, error + 2 * EPS * (size + (np.abs(dual) * terms).sum(1))


@np.errstate(over="ignore")
def _interior_point(
    program: ConeProgram, instances: ConeData, units: np.ndarray | None, options: dict[str, Any]
) -> tuple[_Iterates, np.ndarray]:
    """Clarabel's solutions, and its word for how each solve ended. `units` are the variables' in each row, if any."""
    import clarabel

    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": False, "max_threads": 1} | options).items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(program.equalities), clarabel.NonnegativeConeT(program.inequalities)]
    cones += map(_clarabel_cone, program.cones)
    count = len(instances.q)
    height, width = program.A.shape
    above = program.P.rows <= program.P.columns
    P_rows, P_columns = program.P.rows[above], program.P.columns[above]
    P = sparse.csc_array((np.ones(len(P_rows)), (P_rows, P_columns)), program.P.shape)
    A = program.A.matrix(instances.A[0])
    P_entries = np.broadcast_to(instances.P[:, above], (count, len(P_rows)))
    A_entries = np.broadcast_to(instances.A, (count, len(program.A.rows)))
    found = _Iterates._make(np.full((count, size), np.nan) for size in (width, height, height))
    endings = np.empty(count, dtype=object)
    row_unit, unit = np.ones(height), np.ones(width)
    for row, (entries, b, q) in enumerate(zip(A_entries, instances.b, instances.q, strict=True)):
        A.data = entries
        if units is not None:
            unit = 2.0 ** np.log2(units[row]).round()
            terms = np.bincount(program.A.rows, np.abs(entries) * unit[program.A.columns], height) + np.abs(b)
            terms = np.bincount(program.constraint_of_row, terms)[program.constraint_of_row]
            row_unit = 2.0 ** np.log2(np.where(terms > 0, terms, 1.0)).round()
            A.data = entries * unit[program.A.columns] / row_unit[program.A.rows]
        curvature = P_entries[row] * unit[P_rows] * unit[P_columns]
        cost_unit = max(np.abs(q * unit).max(), np.abs(curvature).max(initial=0.0)) or 1.0
        P.data = curvature / cost_unit
        result = clarabel.DefaultSolver(P, q * unit / cost_unit, A, b / row_unit, cones, settings).solve()
        endings[row] = str(result.status)
        if "Infeasible" not in endings[row]:
            found.x[row] = unit * result.x
            found.s[row] = row_unit * result.s
            found.dual[row] = cost_unit / row_unit * result.z
    return found, endings


@np.errstate(all="ignore")
def _fitted_units(
    program: ConeProgram, instances: ConeData, x: np.ndarray, natural: np.ndarray, share: float
) -> np.ndarray:
    cost = np.abs(x * instances.q).sum(1) + np.abs(x * program.P.times(instances.P, x)).sum(1)
    cost = np.where(cost > 0, cost, np.inf)[:, None]
    curvature = program.P.times(np.abs(instances.P), np.ones_like(x))
    doubling = np.minimum(cost / np.abs(instances.q), np.sqrt(cost / curvature))
    return np.asarray(np.maximum(np.abs(x), share * np.minimum(natural, doubling)))


def _natural_units(program: ConeProgram, instance: ConeData) -> np.ndarray:
    """Curtis and Reid's scaling: by least squares in the logarithms, the terms of each constraint come out alike.

    The costs count as one more constraint. They weigh little, since one may be a penalty; so does a limit that the
    origin meets, since it may stand for no limit at all.
    """
    from scipy.sparse.linalg import spsolve

    entries, b, q = instance.A[0], instance.b[0], instance.q[0]
    height, width = program.A.shape
    constraint = program.constraint_of_row
    is_limit = (b > 0) & (np.arange(height) >= program.equalities)
    sizes = np.abs(np.concatenate([entries, b, q]))
    used = sizes > 0
    weights = np.concatenate([np.ones(len(entries)), np.where(is_limit, 1e-3, 1.0), np.full(width, 1e-3)])[used]
    rows = np.concatenate([constraint[program.A.rows], constraint, np.full(width, height)])[used]
    columns = np.concatenate([program.A.columns, np.full(height, width), np.arange(width)])[used]
    # The unknowns are the logarithms of the variables' units, and then of the constraints'.
    design = sparse.vstack([adder(columns, width + 1)[:-1], -adder(rows, height + 1)])
    normal = (design * weights) @ design.T + 1e-9 * sparse.eye_array(design.shape[0])
    return np.asarray(2.0 ** spsolve(normal.tocsc(), -design @ (weights * np.log2(sizes[used])))[:width])


def _clarabel_cone(cone: Cone) -> Any:
    import clarabel

    if cone.kind == "second order":
        return clarabel.SecondOrderConeT(cone.size)
    if cone.kind == "semidefinite":
        return clarabel.PSDTriangleConeT(cone.side)
    if cone.kind == "exponential":
        return clarabel.ExponentialConeT()
    if cone.size == 3:
        return clarabel.PowerConeT(cone.exponents[0])
    return clarabel.GenPowerConeT(cone.exponents, 1)


def _largest(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(rows).max(1, initial=0.0))


def _least(rows: np.ndarray) -> np.ndarray:
    """The least size among each row's entries that are not zero."""
    return np.asarray(np.abs(rows).min(1, initial=np.inf, where=rows != 0))
