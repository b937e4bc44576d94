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
from .cones import Cone, ConeProgram, Instances, adder

ROUNDING = 5e-10
"""Relative to its size, how far an entry of a solution may be from the one that it stands for."""

_REJECTED, _USABLE, _ACCURATE = 0, 1, 2
_ATTEMPTS: tuple[tuple[str, float, dict[str, Any]], ...] = (
    ("given", 1e-11, {}),
    ("data", 1e-11, {}),
    ("solution", 1e-11, {}),
    ("given", 1e-9, {}),
    ("solution", 1e-10, {"max_step_fraction": 0.8, "equilibrate_enable": False}),
)
"""Units, tolerance and other settings, in turn: interior points can stall short of a tolerance, or on one path."""
_BALANCING_SWEEPS = 20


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

    @property
    def batch_size(self) -> int:
        return self.program.batch_size

    def __call__(self, inputs: np.ndarray) -> Answers:
        program = self.program
        count = len(inputs)
        instances = program.instances(inputs)
        x, latest = np.zeros((2, count, program.A.shape[1]))
        dual = np.zeros((count, program.A.shape[0]))
        values, errors, grades, infeasible, unbounded = np.zeros((5, count))
        endings = np.full(count, "", dtype=object)

        def keep_the_better(rows: np.ndarray, found: _Iterates) -> None:
            grade, value, error = _verify(program, instances.at(rows), found)
            better = (grade > grades[rows]) | ((grade == grades[rows]) & (error < errors[rows]))
            for kept, new in ((x, found.x), (dual, found.dual), (values, value), (errors, error), (grades, grade)):
                kept[rows[better]] = new[better]

        if self.active_set is not None and count:
            keep_the_better(np.arange(count), _Iterates(*self.active_set(instances)))
        for units, tolerance, options in _ATTEMPTS:
            # A badly scaled program can look infeasible or unbounded, so that takes two attempts that agree.
            rows = np.flatnonzero((grades < _ACCURATE) & (infeasible < 2) & (unbounded < 2) & (endings != "MaxTime"))
            if not len(rows):
                break
            options = options | dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            options["time_limit"] = self.time_limit or math.inf
            found, endings[rows] = _interior_point(program, instances.at(rows), units, latest[rows], options)
            keep_the_better(rows, found)
            latest[rows] = np.where(np.isfinite(found.x), found.x, latest[rows])
            infeasible[rows] += endings[rows] == "PrimalInfeasible"
            unbounded[rows] += endings[rows] == "DualInfeasible"

        status = np.select(
            [infeasible >= 2, unbounded >= 2, grades > _REJECTED], [INFEASIBLE, UNBOUNDED, OPTIMAL], FAILED
        )
        points = program.value_gradient(x, dual) if self.gradients else x[:, program.point]
        points[status != OPTIMAL] = 0.0
        reason = ""
        if (status == FAILED).any():
            ending = endings[status == FAILED][0]
            reason = f"Clarabel ended with the status {'Inaccurate' if ending.endswith('Solved') else ending!r}."
        return Answers(points, status, reason, ROUNDING, values, errors, values.copy())


@np.errstate(all="ignore")
def _verify(program: ConeProgram, instances: Instances, found: _Iterates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's grade, its value, and how far that may be from the optimal one, by the optimality conditions.

    Only for the curved cones is an interior-point method's word taken that `s` and `dual` lie in them.
    """
    P, q, offset, A, b = instances
    x = found.x
    nonneg = slice(program.equalities, program.equalities + program.inequalities)
    room = b - program.A.times(A, x)
    s = found.s.copy()
    s[:, : program.equalities] = 0.0
    s[:, nonneg] = np.maximum(room[:, nonneg], 0.0)
    dual = found.dual.copy()
    dual[:, nonneg] = np.maximum(dual[:, nonneg], 0.0)

    violation = np.abs(room - s)
    terms = program.A.times(np.abs(A), np.abs(x)) + np.abs(b)
    # A row whose terms all vanish at the solution is judged by what a unit of its variables would add.
    unit = np.minimum(program.A.times(np.abs(A), np.ones_like(x[:1] if len(A) == 1 else x)), 1.0)
    own_terms = terms
    if program.cones:
        together = adder(program.constraint_of_row, program.constraint_of_row[-1] + 1)
        own_terms, unit = ((together.T @ (together @ part.T)).T for part in (terms, unit))

    slope = program.P.times(P, x)
    forces = program.A.transpose_times(np.abs(A), np.abs(dual)) + program.P.times(np.abs(P), np.abs(x)) + np.abs(q)
    imbalance = np.abs(slope + q + program.A.transpose_times(A, dual))
    least_cost = np.minimum(_least(q), _least(P))
    stationary = _largest(imbalance) <= 1e-8 * (_largest(forces) + _largest(P) + least_cost)
    # A cost that the solver has lost among larger ones may pay for a long way.
    lost = (imbalance * ((imbalance > 1e-3 * forces) & (q != 0))).sum(1) * np.maximum(_largest(b), _largest(x))

    curvature = (x * slope).sum(1)
    size = np.abs(q * x).sum(1) + np.abs(curvature)
    error = np.abs((dual * s).sum(1)) + (np.abs(dual) * violation).sum(1) + (np.abs(x) * imbalance).sum(1) + lost
    accurate = (violation <= 1e-9 * own_terms + 1e-11 * unit).all(1)
    accurate &= error <= 1e-8 * (size + least_cost * np.minimum(_least(b), 1.0))
    usable = (violation <= 1e-8 * own_terms + 1e-9 * unit).all(1) & (error <= 1e-5 * (size + least_cost))
    grade = np.select(
        [~(stationary & np.isfinite(error)), accurate, usable], [_REJECTED, _ACCURATE, _USABLE], _REJECTED
    )
    return grade, curvature / 2 + (q * x).sum(1) + offset, error + 2 * EPS * (size + (np.abs(dual) * terms).sum(1))


def _interior_point(
    program: ConeProgram, instances: Instances, units: str, guesses: np.ndarray, options: dict[str, Any]
) -> tuple[_Iterates, np.ndarray]:
    """Clarabel's solutions, and its word for how each solve ended.

    The `units` of the variables and rows are those "given", those in which the "data" is nearest to 1, or those in
    which a "solution" near `guesses` is.
    """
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
        if units != "given":
            row_unit, unit = _units(program, entries, b, q, guesses[row] * (units == "solution"))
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


def _units(
    program: ConeProgram, entries: np.ndarray, b: np.ndarray, q: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two for the rows and the variables: the sizes in `guess`; if it is zero, Curtis and Reid's."""
    constraint = program.constraint_of_row
    height, width = program.A.shape
    if guess.any():
        unit = np.where(guess != 0, np.abs(guess), EPS * np.abs(guess[guess != 0]).min())
        terms = np.bincount(program.A.rows, np.abs(entries) * unit[program.A.columns], height) + np.abs(b)
        terms = np.bincount(constraint, terms)[constraint]
        row_log, log = np.log2(np.where(terms > 0, terms, 1.0)), np.log2(unit)
        return 2.0 ** row_log.round(), 2.0 ** log.round()
    # The right-hand sides count as one more column, and the costs as one more row.
    sizes = np.abs(np.concatenate([entries, b, q]))
    rows = np.concatenate([constraint[program.A.rows], constraint, np.full(width, height)])[sizes > 0]
    columns = np.concatenate([program.A.columns, np.full(height, width), np.arange(width)])[sizes > 0]
    logs = np.log2(sizes[sizes > 0])
    in_row = np.bincount(rows, minlength=height + 1).clip(1)
    in_column = np.bincount(columns, minlength=width + 1).clip(1)
    log = np.zeros(width + 1)
    for _ in range(_BALANCING_SWEEPS):
        row_log = np.bincount(rows, logs + log[columns], height + 1) / in_row
        log = np.bincount(columns, row_log[rows] - logs, width + 1) / in_column
    return 2.0 ** (row_log[constraint] - log[-1]).round(), 2.0 ** (log[:-1] - log[-1]).round()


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
