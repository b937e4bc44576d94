"""Linear and mixed-integer solves by HiGHS: in process, warm-started, with zero gaps, and checked."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.diagnostics import SolverError
from .answers import FAILED, OPTIMAL, UNBOUNDED, Answers
from .polyhedron import Polyhedron

ACCURACY = 1e-11
"""The relative accuracy assumed of a solution's entries that are not whole numbers."""

# HiGHS's tolerances are absolute. Costs are scaled up so that they are far below any real difference.
_LP_COST, _MIP_COST, _SMALL_COST, _LARGEST_COST = 2.0**7, 2.0**20, 2.0**-8, 2.0**46
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    # Only the costs change between solves, so the last basis stays primal feasible.
    "simplex_strategy": 4,
}


class Highs:
    """Minimises `cost . z` over one polyhedron. It pickles as its arrays; each thread builds its own solver."""

    def __init__(self, polyhedron: Polyhedron, time_limit: float | None = None) -> None:
        self.polyhedron, self.time_limit = polyhedron, time_limit
        self._is_mip = bool(polyhedron.integer.any())
        # A set far smaller or larger than 1 would be lost in the absolute tolerances.
        scale = 1.0 if self._is_mip or 2**-7 < polyhedron.scale < 2**14 else polyhedron.scale
        self._scale = float(2.0 ** np.round(np.log2(scale)))
        self._row_scale = 2.0 ** np.round(np.log2(polyhedron.row_norms))
        self._local = threading.local()
        self._recession: Highs | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Highs, (self.polyhedron, self.time_limit)

    def __call__(self, costs: np.ndarray) -> Answers:
        answers = Answers(np.zeros(costs.shape), np.full(len(costs), OPTIMAL), rounding=ACCURACY)
        for row, cost in enumerate(costs):
            status, point = self._run(cost)
            if point is None and (ray := self._falling_ray(cost, status)) is not None:
                answers.status[row], answers.points[row] = UNBOUNDED, ray
            elif point is None:
                answers.status[row], answers.reason = FAILED, f"HiGHS ended with the status {status!r}."
            else:
                answers.points[row] = point
        return answers

    def is_empty(self) -> bool:
        return self._run(np.zeros(self.polyhedron.dim))[0] in ("kInfeasible", "kUnboundedOrInfeasible")

    def reduced_costs(self, cost: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """An optimal vertex for `cost`, and `reduced`: it is optimal for `parts @ w` if `reduced @ w >= 0`."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        point = self._run(cost)[1]
        basis, set_ = self._solver().getBasis(), self.polyhedron
        if point is None or not basis.valid:
            return None
        status = np.array([entry.name for entry in [*basis.col_status, *basis.row_status]])
        rows = len(set_.row_lower)
        reduced = np.vstack([parts, np.zeros((rows, parts.shape[1]))])
        size, duals = np.abs(reduced), np.zeros((1, parts.shape[1]))
        if rows:
            matrix = sparse.hstack([set_.matrix / self._row_scale[:, None], -sparse.eye_array(rows)], format="csc")
            basic = (status == "kBasic").nonzero()[0]
            try:
                duals = splu(matrix[:, basic]).solve(reduced[basic], trans="T")
            except (RuntimeError, ValueError):
                return None
            reduced, size = reduced - matrix.T @ duals, size + abs(matrix.T) @ np.abs(duals)
        reduced *= np.abs(reduced) > ACCURACY * np.maximum(size, 1e-3 * np.abs(duals).max(0))
        movable = np.concatenate([set_.lower < set_.upper, set_.row_lower < set_.row_upper])
        rises, falls = (movable & np.isin(status, [side, "kZero", "kNonbasic"]) for side in ("kLower", "kUpper"))
        return point, np.vstack([reduced[rises], -reduced[falls]])

    def _run(self, cost: np.ndarray) -> tuple[str, np.ndarray | None]:
        """The status, and the optimum if there is a verified one."""
        largest = np.abs(cost).max()
        if not np.isfinite(largest):
            return "the costs overflow", None
        scaled = np.ldexp(cost, -np.frexp(largest)[1]) * (_MIP_COST if self._is_mip else _LP_COST)
        status, point = self._run_scaled(scaled)
        smallest = np.abs(scaled[scaled != 0]).min(initial=1.0)
        if point is not None and smallest < _SMALL_COST:
            # Beside a large penalty, the other costs were lost in the tolerances. Go on with them in view.
            factor = 2.0 ** min(-np.frexp(smallest)[1], np.log2(_LARGEST_COST / np.abs(scaled).max()) // 1)
            status, finer = self._run_scaled(scaled * factor)
            point = finer if finer is None or scaled @ (finer - point) <= 0 else point
        return status, point

    def _run_scaled(self, cost: np.ndarray) -> tuple[str, np.ndarray | None]:
        """A warm start that goes wrong is retried cold."""
        solver = self._solver()
        solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        for _ in range(2):
            if self.time_limit is not None:
                # The limit of an LP counts all earlier solves too.
                solver.setOptionValue("time_limit", self.time_limit + (0 if self._is_mip else solver.getRunTime()))
            solver.run()
            status = solver.getModelStatus().name
            if status == "kOptimal":
                point = self._tidy(np.array(solver.getSolution().col_value))
                if point is not None:
                    return status, point
                status = "kOptimal, at a point that breaks the constraints"
            if status in ("kTimeLimit", "kUnbounded", "kUnboundedOrInfeasible"):
                break
            solver.clearSolver()
        return status, None

    def _tidy(self, point: np.ndarray) -> np.ndarray | None:
        set_ = self.polyhedron
        point[np.abs(point) < 1e-14 * np.abs(point).max()] = 0.0
        point = np.clip(np.where(set_.integer, point.round(), point) * self._scale, set_.lower, set_.upper) + 0.0
        activity = set_.matrix @ point
        excess = np.maximum(activity - set_.row_upper, set_.row_lower - activity) / self._row_scale
        return point if (excess <= 1e-8 * (self._scale + np.abs(point).max())).all() else None

    def _falling_ray(self, cost: np.ndarray, status: str) -> np.ndarray | None:
        """A feasible direction along which the objective falls: the proof that a scenario is unbounded."""
        if "Unbounded" not in status:
            return None
        if self._recession is None:
            set_ = self.polyhedron
            cone = replace(
                set_,
                row_lower=np.where(np.isfinite(set_.row_lower), 0.0, -np.inf),
                row_upper=np.where(np.isfinite(set_.row_upper), 0.0, np.inf),
                lower=np.where(np.isfinite(set_.lower), 0.0, -1.0),
                upper=np.where(np.isfinite(set_.upper), 0.0, 1.0),
                integer=np.zeros_like(set_.integer),
            )
            self._recession = Highs(cone, self.time_limit)
        ray = self._recession._run(cost)[1]
        return ray if ray is not None and cost @ ray < 0 else None

    def _solver(self) -> Any:
        if not hasattr(self._local, "solver"):
            self._local.solver = self._build()
        return self._local.solver

    def _build(self) -> Any:
        import highspy

        set_, solver, model = self.polyhedron, highspy.Highs(), highspy.HighsLp()
        matrix = (set_.matrix / self._row_scale[:, None]).tocsc()
        model.num_row_, model.num_col_ = matrix.shape
        model.col_cost_ = np.zeros(set_.dim)
        model.col_lower_, model.col_upper_ = set_.lower / self._scale, set_.upper / self._scale
        model.row_lower_ = set_.row_lower / (self._row_scale * self._scale)
        model.row_upper_ = set_.row_upper / (self._row_scale * self._scale)
        model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
        model.a_matrix_.value_ = matrix.data
        if self._is_mip:
            model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in set_.integer]
        statuses = [solver.setOptionValue(name, value) for name, value in _OPTIONS.items()]
        if highspy.HighsStatus.kError in [*statuses, solver.passModel(model)]:
            raise SolverError("HiGHS refused the problem. Look for coefficients or bounds beyond 1e15, and rescale.")
        return solver
