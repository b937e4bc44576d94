"""Linear and mixed-integer solves by HiGHS: in process, scaled, with zero gaps unless asked, and checked."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.diagnostics import SolverError
from .answers import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Answers
from .polyhedron import Polyhedron, Sides

ACCURACY = 1e-11
"""The relative accuracy assumed of a solution's entries that are not whole numbers."""
FEASIBILITY = 1e-9
"""By how much HiGHS may break a scaled constraint."""

# HiGHS's tolerances are absolute. Costs are scaled up so that they are far below any real difference.
_LP_COST = 2.0**7
_MIP_COST = 2.0**20
_SMALL_COST = 2.0**-8
_LARGEST_COST = 2.0**46
_PRIMAL_SIMPLEX = 4
_OPTIONS = {
    "output_flag": False,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": FEASIBILITY,
    "primal_feasibility_tolerance": FEASIBILITY,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_CONCLUSIVE = ("kTimeLimit", "kUnbounded", "kUnboundedOrInfeasible")


@dataclass(frozen=True)
class Limits:
    """When a solve may stop early."""

    time_limit: float | None = None
    mip_gap: float = 0.0


NO_LIMITS = Limits()


class Start(NamedTuple):
    """A typical instance. Linear solves begin at its optimal basis, which is quick and owes nothing to history."""

    cost: np.ndarray
    sides: Sides


class _Outcome(NamedTuple):
    status: str
    point: np.ndarray | None = None
    gap: float = 0.0
    """How much less than `point` the optimum may cost."""


@contextmanager
def own_scheduler() -> Iterator[None]:
    """HiGHS keeps the thread pool of its first run, and then refuses a run of the user's with other `threads`."""
    import highspy

    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


class Highs:
    """Minimises `cost . z` over a polyhedron. It pickles as its arrays; each thread builds its own solver.

    Args:
        polyhedron: the feasible set. A call may replace the sides of its rows.
        limits: when to stop early.
        warm: start each solve where the last one ended. The choice among tied optima then depends on history.
        start: where to start otherwise; by default, from nothing.
        accepts_incumbent: whether the best point of a search that ran out of time is an answer, or a failure.
    """

    def __init__(
        self,
        polyhedron: Polyhedron,
        limits: Limits = NO_LIMITS,
        warm: bool = False,
        start: Start | None = None,
        accepts_incumbent: bool = False,
    ) -> None:
        self.polyhedron = polyhedron
        self.limits = limits
        self._warm = warm
        self._start = start
        self._accepts_incumbent = accepts_incumbent
        self._is_mip = bool(polyhedron.integer.any())
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Highs, (self.polyhedron, self.limits, self._warm, self._start, self._accepts_incumbent)

    @property
    def batch_size(self) -> int:
        """How many solves to make between two steps of a progress bar."""
        return 4 if self._is_mip else 64

    def __call__(self, costs: np.ndarray, sides: Sequence[Sides] | None = None) -> Answers:
        """One answer for each row of `costs`, with `values` and `bounds`. Each row may have `sides` of its own."""
        count = len(costs)
        answers = Answers(np.zeros(costs.shape), np.full(count, OPTIMAL), rounding=ACCURACY)
        gaps = np.zeros(count)
        with own_scheduler():
            for row, cost in enumerate(costs):
                self._session.load(None if sides is None else sides[row])
                outcome = self._run(cost)
                if outcome.point is not None:
                    answers.points[row] = outcome.point
                    gaps[row] = outcome.gap
                elif sides is not None and self._proves_infeasible(outcome.status):
                    answers.status[row] = INFEASIBLE
                elif "Unbounded" in outcome.status and (ray := self._falling_ray(cost)) is not None:
                    answers.status[row] = UNBOUNDED
                    answers.points[row] = ray
                else:
                    answers.status[row] = FAILED
                    answers.reason = f"HiGHS ended with the status {outcome.status!r}."
        answers.values = np.einsum("ij,ij->i", costs, answers.points)
        answers.bounds = answers.values - gaps
        return answers

    def is_empty(self) -> bool:
        answers = self(np.zeros((1, self.polyhedron.dim)), [self.polyhedron.sides])
        return bool(answers.status[0] == INFEASIBLE)

    def reduced_costs(self, cost: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """An optimal vertex for `cost`, and `reduced`: it is optimal for `parts @ w` if `reduced @ w >= 0`."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        region = self.polyhedron
        with own_scheduler():
            self._session.load(None)
            point = self._run(cost).point
        basis = self._session.solver.getBasis()
        if point is None or not basis.valid:
            return None
        status = np.array([entry.name for entry in [*basis.col_status, *basis.row_status]])
        rows = len(region.row_lower)
        reduced = np.vstack([parts, np.zeros((rows, parts.shape[1]))])
        size = np.abs(reduced)
        duals = np.zeros((1, parts.shape[1]))
        if rows:
            matrix = sparse.hstack([self._session.matrix, -sparse.eye_array(rows)], format="csc")
            basic = (status == "kBasic").nonzero()[0]
            try:
                duals = splu(matrix[:, basic]).solve(reduced[basic], trans="T")
            except (RuntimeError, ValueError):
                return None
            reduced = reduced - matrix.T @ duals
            size = size + abs(matrix.T) @ np.abs(duals)
        reduced *= np.abs(reduced) > ACCURACY * np.maximum(size, 1e-3 * np.abs(duals).max(0))
        movable = np.concatenate([region.lower < region.upper, region.row_lower < region.row_upper])
        rises = movable & np.isin(status, ["kLower", "kZero", "kNonbasic"])
        falls = movable & np.isin(status, ["kUpper", "kZero", "kNonbasic"])
        return point, np.vstack([reduced[rises], -reduced[falls]])

    @property
    def _session(self) -> "_Session":
        if not hasattr(self._local, "session"):
            session = _Session(self.polyhedron, self.limits, self._accepts_incumbent)
            if self._warm:
                # Only the costs change between solves, so the last basis stays primal feasible.
                session.solver.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
            elif self._start is not None and not self._is_mip:
                session.load(self._start.sides)
                session.run(self._start.cost * self._cost_factor(self._start.cost))
                session.keep_basis()
            self._local.session = session
        return self._local.session

    def _cost_factor(self, cost: np.ndarray) -> float:
        exponent = max(math.frexp(np.abs(cost).max())[1], -1000)
        return math.ldexp(_MIP_COST if self._is_mip else _LP_COST, -exponent)

    def _run(self, cost: np.ndarray) -> _Outcome:
        if not np.isfinite(cost).all():
            return _Outcome("the costs overflow")
        if not self._warm:
            self._session.forget()
        factor = self._cost_factor(cost)
        outcome = self._run_times(cost, factor)
        sizes = np.abs(cost[cost != 0]) * factor
        if outcome.point is None or sizes.min(initial=1.0) >= _SMALL_COST or outcome.status == "kTimeLimit":
            return outcome
        # Beside a large penalty, the other costs were lost in the tolerances. Go on with them in view.
        factor *= 2.0 ** min(-math.frexp(sizes.min())[1], np.log2(_LARGEST_COST / sizes.max()) // 1)
        finer = self._run_times(cost, factor)
        if finer.point is None or cost @ (finer.point - outcome.point) <= 0:
            return finer
        return outcome

    def _run_times(self, cost: np.ndarray, factor: float) -> _Outcome:
        outcome = self._session.run(cost * factor)
        return outcome._replace(gap=outcome.gap / factor)

    def _proves_infeasible(self, status: str) -> bool:
        if status == "kUnboundedOrInfeasible":
            status = self._run(np.zeros(self.polyhedron.dim)).status
        return status in ("kInfeasible", "kUnboundedOrInfeasible")

    def _falling_ray(self, cost: np.ndarray) -> np.ndarray | None:
        """A feasible direction along which the objective falls: the proof that a scenario is unbounded."""
        ray = self._recession(cost[None]).points[0]
        return ray if cost @ ray < 0 else None

    @cached_property
    def _recession(self) -> "Highs":
        region = self.polyhedron
        cone = replace(
            region,
            row_lower=np.where(np.isfinite(region.row_lower), 0.0, -np.inf),
            row_upper=np.where(np.isfinite(region.row_upper), 0.0, np.inf),
            lower=np.where(np.isfinite(region.lower), 0.0, -1.0),
            upper=np.where(np.isfinite(region.upper), 0.0, 1.0),
            integer=np.zeros_like(region.integer),
        )
        return Highs(cone, self.limits, self._warm)


class _Session:
    """One `highspy.Highs` that holds a polyhedron, with its rows and its points scaled by powers of two."""

    def __init__(self, polyhedron: Polyhedron, limits: Limits, accepts_incumbent: bool) -> None:
        self._polyhedron = polyhedron
        self._limits = limits
        self._is_mip = bool(polyhedron.integer.any())
        self._accepts_incumbent = accepts_incumbent and self._is_mip
        self._row_scale = 2.0 ** np.round(np.log2(polyhedron.row_norms))
        self._rows = np.arange(len(self._row_scale), dtype=np.int32)
        self._columns = np.arange(polyhedron.dim, dtype=np.int32)
        self._own_sides = polyhedron.sides
        self._sides = self._own_sides
        self._refused = False
        self._scale = self._scale_for(polyhedron.sides)
        self._basis: Any = None
        self.matrix = (polyhedron.matrix / self._row_scale[:, None]).tocsc()
        self.solver = self._build()

    def load(self, sides: Sides | None) -> None:
        """Set the sides of the rows; None stands for the polyhedron's own."""
        region = self._polyhedron
        sides = sides or self._own_sides
        if sides is self._sides:
            return
        scale = self._scale_for(sides)
        if scale != self._scale:
            self.solver.changeColsBounds(region.dim, self._columns, region.lower / scale, region.upper / scale)
        divisor = self._row_scale * scale
        status = self.solver.changeRowsBounds(len(divisor), self._rows, sides.lower / divisor, sides.upper / divisor)
        self._refused = status.name == "kError"
        self._sides = sides
        self._scale = scale

    def keep_basis(self) -> None:
        if self.solver.getModelStatus().name == "kOptimal":
            self._basis = self.solver.getBasis()

    def forget(self) -> None:
        """Drop all that earlier solves left behind, including the scaling that HiGHS chose for them."""
        self.solver.passModel(self.solver.getLp())
        if self._basis is not None:
            self.solver.setBasis(self._basis)

    def run(self, cost: np.ndarray) -> _Outcome:
        """A start from a basis that goes wrong is retried from nothing."""
        if self._refused:
            return _Outcome("a right-hand side is too large")
        self.solver.changeColsCost(len(cost), self._columns, cost)
        outcome = self._attempt()
        settled = outcome.status in _CONCLUSIVE or (outcome.status == "kInfeasible" and self._is_mip)
        if outcome.point is not None or settled:
            return outcome
        self.solver.clearSolver()
        return self._attempt()

    def _attempt(self) -> _Outcome:
        solver = self.solver
        if self._limits.time_limit is not None:
            # The limit of an LP counts all earlier solves too.
            spent = 0.0 if self._is_mip else solver.getRunTime()
            solver.setOptionValue("time_limit", self._limits.time_limit + spent)
        solver.run()
        status = solver.getModelStatus().name
        stopped = status == "kTimeLimit" and self._accepts_incumbent and solver.getSolution().value_valid
        if status != "kOptimal" and not stopped:
            return _Outcome(status)
        point = self._tidy(np.array(solver.getSolution().col_value))
        if point is None:
            return _Outcome(status if stopped else "kOptimal, at a point that breaks the constraints")
        if not stopped and not (self._is_mip and self._limits.mip_gap):
            return _Outcome(status, point)
        info = solver.getInfo()
        if not math.isfinite(info.mip_dual_bound):
            return _Outcome(status)
        return _Outcome(status, point, max(0.0, info.objective_function_value - info.mip_dual_bound))

    def _scale_for(self, sides: Sides) -> float:
        """A set far smaller or larger than 1 would be lost in the absolute tolerances."""
        if self._is_mip:
            return 1.0
        scale = self._polyhedron.scale_with(sides)
        return 1.0 if 2**-7 < scale < 2**14 else float(2.0 ** np.round(np.log2(scale)))

    def _tidy(self, point: np.ndarray) -> np.ndarray | None:
        region = self._polyhedron
        point[np.abs(point) < 1e-14 * np.abs(point).max()] = 0.0
        point = np.where(region.integer, point.round(), point) * self._scale
        point = np.clip(point, region.lower, region.upper) + 0.0
        excess = self._sides.excess(region.matrix @ point) / self._row_scale
        return point if (excess <= 1e-8 * (self._scale + np.abs(point).max())).all() else None

    def _build(self) -> Any:
        import highspy

        region = self._polyhedron
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = self.matrix.shape
        model.col_cost_ = np.zeros(region.dim)
        model.col_lower_ = region.lower / self._scale
        model.col_upper_ = region.upper / self._scale
        model.row_lower_ = region.row_lower / (self._row_scale * self._scale)
        model.row_upper_ = region.row_upper / (self._row_scale * self._scale)
        model.a_matrix_.start_ = self.matrix.indptr
        model.a_matrix_.index_ = self.matrix.indices
        model.a_matrix_.value_ = self.matrix.data
        if self._is_mip:
            model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in region.integer]
        solver = highspy.Highs()
        options = _OPTIONS | {"mip_rel_gap": self._limits.mip_gap}
        statuses = [solver.setOptionValue(name, value) for name, value in options.items()]
        if highspy.HighsStatus.kError in [*statuses, solver.passModel(model)]:
            raise SolverError("HiGHS refused the problem. Look for coefficients or bounds beyond 1e15, and rescale.")
        return solver
