"""Any solver that cvxpy has, reached through cvxpy itself, one row at a time."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..answers import INFEASIBLE, OPTIMAL, UNBOUNDED, Answers, Solver
from ..highs import own_scheduler
from .answers import fill, unsolved
from .program import Program

ROUNDING = 1e-8
"""The relative accuracy assumed of a solution."""
_OBJECTIVE_KEYS = ("c", "q", "P")
_MIP_COST = 2.0**7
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


class _Session(NamedTuple):
    """One thread's own cvxpy objects. The problem keeps its compiled form from row to row."""

    program: Program
    problem: Any


class Named:
    """The solver called `name`, with its `options`.

    Args:
        polish: for rows `[whole entries, inputs]`, an accurate solver of what is left once those entries are fixed.
    """

    batch_size = 4

    def __init__(self, program: Program, name: str, options: dict[str, Any], polish: Solver | None = None) -> None:
        self._program = program
        self._name = name
        self._options = options
        self._polish = polish
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Named, (self._program, self._name, self._options, self._polish)

    def fits(self) -> bool:
        """Whether cvxpy can put the program into this solver's form."""
        import cvxpy as cp

        try:
            self._compiled(np.zeros(self._program.input_dim))
        except cp.SolverError:
            return False
        return True

    def __call__(self, inputs: np.ndarray) -> Answers:
        answers = unsolved(len(inputs), self._program.dim, ROUNDING)
        with own_scheduler():
            for row, values in enumerate(inputs):
                fill(answers, np.array([row]), self._solve(values))
        if self._polish is not None:
            self._improve(answers, inputs, self._polish)
        return answers

    def _solve(self, inputs: np.ndarray, *, with_objective: bool = True) -> Answers:
        import cvxpy as cp

        program, problem = self._session
        answer = unsolved(1, program.dim)
        data, chain, inverse = self._compiled(inputs)
        keys = [key for key in _OBJECTIVE_KEYS if data.get(key) is not None]
        largest = max((float(abs(data[key]).max()) for key in keys), default=0.0) or 1.0
        # Tolerances are absolute, so the objective is brought to one size.
        factor = (_MIP_COST if program.integer.any() else 1.0) / largest
        data |= {key: data[key] * factor * with_objective for key in keys}
        try:
            raw = chain.solve_via_data(problem, data, False, False, dict(self._options))
            solution = chain.invert(raw, inverse)
        except cp.SolverError as error:
            answer.reason = f"{self._name} failed: {error}"
            return answer
        status = solution.status
        if status == cp.settings.INFEASIBLE_OR_UNBOUNDED and with_objective:
            answer = self._solve(inputs, with_objective=False)
            answer.status[answer.status == OPTIMAL] = UNBOUNDED
            answer.points[:] = 0.0
        elif status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            answer.status[0] = INFEASIBLE
        elif status == cp.UNBOUNDED:
            answer.status[0] = UNBOUNDED
        elif math.isfinite(gap := self._gap(status, raw)):
            problem.unpack(solution)
            point = np.concatenate([np.ravel(variable.value) for variable in program.variables])
            answer.status[0] = OPTIMAL
            answer.points[0] = np.where(program.integer, point.round(), point) + 0.0
            answer.values[0] = problem.value
            answer.bounds[0] = problem.value - gap / factor
            answer.errors[0] = ROUNDING / 10 * largest * (1 + np.abs(point).max())
        else:
            answer.reason = f"{self._name} ended with the status {status!r}."
        return answer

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

    def _improve(self, answers: Answers, inputs: np.ndarray, polish: Solver) -> None:
        """A search over whole numbers meets curved constraints only roughly, which would blur small regrets."""
        rows = np.flatnonzero(answers.status == OPTIMAL)
        whole = answers.points[rows][:, self._program.integer]
        found = polish(np.hstack([whole, inputs[rows]]))
        found.points[:, self._program.integer] = whole
        stopped_early = answers.bounds[rows] < answers.values[rows]
        found.bounds = np.where(stopped_early, np.minimum(answers.bounds[rows], found.values), found.values)
        solved = np.flatnonzero(found.status == OPTIMAL)
        fill(answers, rows[solved], found[solved])

    def _compiled(self, inputs: np.ndarray) -> tuple[dict[str, Any], Any, Any]:
        program, problem = self._session
        program.assign(inputs)
        return problem.get_problem_data(self._name, ignore_dpp=not problem.is_dpp(), solver_opts=dict(self._options))

    @property
    def _session(self) -> _Session:
        import cvxpy as cp

        if not hasattr(self._local, "session"):
            program = self._program.copy()
            problem = program.relaxation()
            if program.integer.any():
                whole = cp.Variable(int(program.integer.sum()), integer=True)
                problem = cp.Problem(
                    problem.objective, [*problem.constraints, program.entries(program.integer) == whole]
                )
            self._local.session = _Session(program, problem)
        return self._local.session
