"""Any solver that cvxpy has, reached through cvxpy itself, one row at a time."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..answers import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Answers
from ..highs import Limits, own_scheduler
from .cones import ConeProgram
from .conic import Conic

_ACCURACY = 1e-8
"""The relative accuracy assumed of each term of an optimal value."""
_FOR_INTEGERS = ("SCIP", "GUROBI")
"""The solvers that are tried, unasked, for a mixed-integer program that is not linear."""
_OBJECTIVE_KEYS = ("c", "q", "P")
_MIP_COST = 2.0**7
_LEAST_SEEN_COST = 1e-6
_LARGEST_COST = 1e9
_SOLVER_INFINITY = 1e19


@dataclass(frozen=True)
class Dialect:
    """What is known of one solver's options and results."""

    accurate: dict[str, Any] = field(default_factory=dict)
    """Options for tight tolerances and no gap."""
    time_limit: str | None = None
    mip_gap: str | None = None
    gap: Callable[[Any], float] | None = None
    """From a raw result, how far the best point found is above the proven bound."""


DIALECTS = {
    "SCIP": Dialect(
        accurate={"numerics/feastol": 1e-8},
        time_limit="limits/time",
        mip_gap="limits/gap",
        gap=lambda raw: raw["model"].getPrimalbound() - raw["model"].getDualbound(),
    ),
    "GUROBI": Dialect(
        accurate={"MIPGap": 0.0, "MIPGapAbs": 0.0, "FeasibilityTol": 1e-9, "IntFeasTol": 1e-9, "OptimalityTol": 1e-9},
        time_limit="TimeLimit",
        mip_gap="MIPGap",
        gap=lambda raw: raw["model"].ObjVal - raw["model"].ObjBound,
    ),
    "HIGHS": Dialect(
        accurate={"mip_rel_gap": 0.0, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-9},
        time_limit="time_limit",
        mip_gap="mip_rel_gap",
        gap=lambda raw: raw["info"].objective_function_value - raw["info"].mip_dual_bound,
    ),
    "CLARABEL": Dialect(dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9), time_limit="time_limit"),
    "SCS": Dialect({"eps_abs": 1e-9, "eps_rel": 1e-9}, time_limit="time_limit_secs"),
    "OSQP": Dialect({"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000}, time_limit="time_limit"),
}


class Named:
    """The solver called `name`, with its own `options`."""

    batch_size = 4

    def __init__(self, program: ConeProgram, name: str, options: dict[str, Any]) -> None:
        self._program = program
        self._name = name
        self._options = options
        self._local = threading.local()
        self._checker = Conic(program.holding(np.flatnonzero(program.integer)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Named, (self._program, self._name, self._options)

    @classmethod
    def for_program(cls, program: ConeProgram, name: str | None, options: dict[str, Any], limits: Limits) -> "Named":
        """The solver called `name`, or else one for integers; or a `ValueError` that names one to install."""
        import cvxpy as cp

        installed = cp.installed_solvers()
        if name is not None and name not in installed:
            raise ValueError(
                f"cvxpy has no installed solver {name!r}. Install it, or choose from {', '.join(installed)}."
            )
        for candidate in _FOR_INTEGERS if name is None else [name]:
            if candidate in installed:
                solver = cls(program, candidate, _limit_options(candidate, limits) | options)
                try:
                    solver._compiled(np.zeros(program.input_dim))
                except cp.SolverError:
                    continue
                return solver
        cause = "No installed solver fits this model" if name is None else f"{name} cannot solve this model"
        raise ValueError(f"{cause}. {_remedy(program)}")

    def __call__(self, inputs: np.ndarray) -> Answers:
        program = self._program
        x = np.zeros((len(inputs), len(program.integer)))
        status = np.full(len(inputs), FAILED)
        gaps, factors = np.zeros((2, len(inputs)))
        reason = ""
        with own_scheduler():
            for row, values in enumerate(inputs):
                status[row], x[row], gaps[row], factors[row], failure = self._solve(values)
                reason = reason or failure
        answers, sizes, trusted = self._judged(inputs, x, status, factors)
        answers.bounds -= gaps
        answers.reason = reason
        found = status == OPTIMAL
        if (doubted := found & ~trusted).any():
            answers.status[doubted] = FAILED
            answers.reason = f"{self._name}'s tolerances are too coarse for the smallest numbers. Rescale the model."
        if program.integer.all():
            return answers

        # Clarabel takes over what is in doubt. After a search over whole numbers, which meets the constraints only
        # roughly, it solves for the other variables again.
        rows = np.flatnonzero(found & trusted if program.integer.any() else doubted)
        better = self._checker(np.hstack([x[:, program.integer], inputs])[rows])
        better.points = np.where(program.integer[program.point], answers.points[rows], better.points)
        # Where the search gained more than its tolerance allows, as through a big M, other whole numbers may be better.
        flattered = better.values - answers.values[rows] > 1e-5 * sizes[rows] + 1e3 * answers.errors[rows]
        unproven = program.integer.any() & ((gaps[rows] > 0) | flattered)
        better.bounds[unproven] = np.minimum(answers.bounds[rows], better.values)[unproven]
        answers[rows[better.status == OPTIMAL]] = better[better.status == OPTIMAL]
        return answers

    def _judged(
        self, inputs: np.ndarray, x: np.ndarray, status: np.ndarray, factors: np.ndarray
    ) -> tuple[Answers, np.ndarray, np.ndarray]:
        """The answers, the sizes of their terms, and which are accurate for each linear row and each cost."""
        program = self._program
        P, q, offset, A, b = instances = program.instances(inputs)
        excess = (program.A.times(A, x) - b)[:, : program.equalities + program.inequalities]
        excess[:, : program.equalities] = np.abs(excess[:, : program.equalities])
        allowed = 1e-6 * np.add(*program.row_scales(instances, x))[:, : excess.shape[1]] + 1e-15
        terms = x * (q + program.P.times(P, x) / 2)
        values, sizes = terms.sum(1) + offset, np.abs(terms).sum(1)
        # A cost that is lost in the solver's tolerance may pay for a long way.
        costs = np.abs(q)
        is_lost = (costs * factors[:, None] < _LEAST_SEEN_COST) & (costs < 1e-6 * costs.max(1, keepdims=True))
        lost = (costs * is_lost).sum(1) * np.abs(np.hstack([b, x])).max(1)
        errors = _ACCURACY * (sizes + 0.1 / factors) + lost
        trusted = (excess <= allowed).all(1) & (lost <= 1e-5 * sizes + _ACCURACY / factors)
        return Answers(x[:, program.point], status.copy(), "", _ACCURACY, values, errors, values.copy()), sizes, trusted

    def _solve(self, inputs: np.ndarray, *, with_objective: bool = True) -> tuple[int, Any, float, float, str]:
        """The status, `x`, its gap to the proven bound, the factor on the objective, and the reason for a failure."""
        import cvxpy as cp

        problem, x, (data, chain, inverse) = self._compiled(inputs)
        keys = [key for key in _OBJECTIVE_KEYS if data.get(key) is not None]
        largest = max((float(abs(data[key]).max()) for key in keys), default=0.0) or 1.0
        linear = np.abs(data[keys[0]])
        # Tolerances are absolute, so the objective is brought to one size, unless a large penalty would hide the rest.
        factor = (_MIP_COST if self._program.integer.any() else 1.0) / largest
        least = linear.min(initial=largest, where=linear > 0)
        factor = min(max(factor, 1e3 * _LEAST_SEEN_COST / least), _LARGEST_COST / largest)
        data |= {key: data[key] * factor * with_objective for key in keys}
        try:
            raw = chain.solve_via_data(problem, data, False, False, dict(self._options))
            solution = chain.invert(raw, inverse)
        except cp.SolverError as error:
            return FAILED, 0.0, 0.0, factor, f"{self._name} failed: {error}"
        if solution.status == cp.settings.INFEASIBLE_OR_UNBOUNDED and with_objective:
            status, *_, reason = self._solve(inputs, with_objective=False)
            return UNBOUNDED if status == OPTIMAL else status, 0.0, 0.0, factor, reason
        if solution.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED, cp.UNBOUNDED):
            return UNBOUNDED if solution.status == cp.UNBOUNDED else INFEASIBLE, 0.0, 0.0, factor, ""
        if not math.isfinite(gap := self._gap(solution.status, raw)):
            return FAILED, 0.0, 0.0, factor, f"{self._name} ended with the status {solution.status!r}."
        point = np.ravel(solution.primal_vars[x.id])
        return OPTIMAL, np.where(self._program.integer, point.round(), point) + 0.0, gap / factor, factor, ""

    def _gap(self, status: str, raw: Any) -> float:
        """How much better than the solver's point the optimum may be; infinite if nothing is proven."""
        import cvxpy as cp

        read = DIALECTS.get(self._name, Dialect()).gap
        if read is None or not self._program.integer.any():
            return 0.0 if status == cp.OPTIMAL else math.inf
        if status not in cp.settings.SOLUTION_PRESENT:
            return math.inf
        try:
            gap = float(read(raw))
        except AttributeError:  # The search stopped before it had a point.
            return math.inf
        return max(gap, 0.0) if abs(gap) < _SOLVER_INFINITY else math.inf

    def _compiled(self, inputs: np.ndarray) -> tuple[Any, Any, Any]:
        """The cvxpy problem, its variable and the solver's data. Each thread keeps a problem from row to row."""
        import cvxpy as cp

        if self._program.P.varies or not len(inputs):
            problem, x = self._program.in_cvxpy(np.append(inputs, 1.0))
        else:
            if not hasattr(self._local, "model"):
                parameter = cp.Parameter(len(inputs))
                self._local.model = (parameter, *self._program.in_cvxpy(cp.hstack([parameter, 1.0])))
            parameter, problem, x = self._local.model
            parameter.value = inputs
        return problem, x, problem.get_problem_data(self._name, solver_opts=dict(self._options))


def _limit_options(name: str, limits: Limits) -> dict[str, Any]:
    dialect = DIALECTS.get(name, Dialect())
    options = dict(dialect.accurate)
    for limit in ("time_limit", "mip_gap"):
        if not (value := getattr(limits, limit)):
            continue
        if (option := getattr(dialect, limit)) is None:
            raise ValueError(f"{limit} cannot be passed on to {name}. Give its own option in solver_options.")
        options[option] = value
    return options


def _remedy(program: ConeProgram) -> str:
    kinds = {cone.kind for cone in program.cones}
    if not program.integer.any() or program.is_linear:
        return "Leave solver out, and one that fits is chosen."
    if "semidefinite" in kinds:
        return "It has integer variables and semidefinite cones. Install COPT and pass solver='COPT'."
    if kinds & {"exponential", "power"}:
        return "It has integer variables and exponential or power cones. Install MOSEK and pass solver='MOSEK'."
    return "It has integer variables and is not linear. Use SCIP: pip install pyscipopt."
