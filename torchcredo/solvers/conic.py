"""Batched, differentiable convex solves: a cvxpylayers layer over Clarabel, with every solution verified.

On its own the layer returns finite numbers for an unbounded or unfinished solve, and loses small costs and small
gradients in its absolute tolerances. The backend here scales both, and checks the optimality conditions itself.
"""

import threading
from typing import Any

import cvxpy as cp
import diffcp.cone_program
import numpy as np
import torch
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from ..core.diagnostics import SolverError
from .answers import FAILED, OPTIMAL, UNBOUNDED, Answers

ACCURACY = 1e-8
"""The largest relative residual and duality gap of a solution that is accepted."""


class Conic:
    """Solves `problem` for rows of values of `parameter`, giving rows of all `variables`, flattened and joined."""

    def __init__(self, problem: cp.Problem, parameter: cp.Parameter, variables: list[cp.Variable]) -> None:
        self.problem, self.parameter, self.variables = problem, parameter, variables
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return _renumbered, (self.problem.objective, self.problem.constraints, [self.parameter, *self.variables])

    def __call__(self, values: np.ndarray) -> Answers:
        with torch.no_grad():
            return self.differentiable(torch.from_numpy(values))[1]

    def differentiable(self, values: Tensor) -> tuple[Tensor, Answers]:
        if not len(values):
            points = values.new_zeros(0, sum(variable.size for variable in self.variables))
            return points, Answers(points.numpy(), np.zeros(0, dtype=int))
        with torch.device("cpu"):
            if not hasattr(self._local, "layer"):
                self._local.backend = _VerifiedClarabel()
                self._local.layer = CvxpyLayer(self.problem, [self.parameter], self.variables, self._local.backend)
            parts = self._local.layer(values.cpu().reshape(len(values), *self.parameter.shape))
        status, reason = np.array(self._local.backend.statuses), self._local.backend.reason
        points = torch.cat([part.reshape(len(values), -1) for part in parts], 1)
        return points.to(values.device), Answers(points.detach().numpy() * (status == OPTIMAL)[:, None], status, reason)


def _renumbered(objective: Any, constraints: list[Any], leaves: list[Any]) -> Conic:
    """cvxpy tells objects apart by numbers, which go stale in a deep copy and may be taken in another process."""
    fresh = {}
    for leaf in leaves:
        attributes = {name: value for name, value in leaf.attributes.items() if value is not False}
        fresh[id(leaf)] = type(leaf)(leaf.shape, name=leaf.name(), **attributes)
    constraints = [constraint.tree_copy(fresh) for constraint in constraints]
    for constraint in constraints:
        constraint.id = get_id()
    parameter, *variables = fresh.values()
    return Conic(cp.Problem(objective.tree_copy(fresh), constraints), parameter, variables)


class _VerifiedClarabel(SolverInterface):
    """Minimises `c . x` subject to `b - A x` in a cone."""

    # This form has no separate quadratic term, which the default one would hand over whether or not it is wanted.
    canon_solver = "DIFFCP"

    def setup(self, ctx: Any) -> None:
        self.indices, self.starts, self.shape = ctx.reduced_A.problem_data_index
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self.starts))
        self.cones = dims_to_solver_dict(ctx.cone_dims)

    def solve_torch_batch(self, P: Any, q: Tensor, A: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Any]:
        # The inherited method would hand over one row at a time.
        primal, dual, saved = self.solve_numpy_batch(P, q.detach().numpy(), A.detach().numpy(), *arguments)
        return torch.from_numpy(primal), torch.from_numpy(dual), saved

    def derivative_torch_batch(self, dprimal: Tensor, ddual: Tensor, saved_state: Any) -> tuple[None, Tensor, Tensor]:
        _, dq, dA = self.derivative_numpy_batch(dprimal.numpy(), ddual.numpy(), saved_state)
        return None, torch.from_numpy(dq), torch.from_numpy(dA)

    def solve_numpy_batch(
        self, P: Any, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        if P is not None:
            raise SolverError("This version of cvxpylayers passes a quadratic term that would be lost. Install 1.2.")
        self.statuses: list[int] = []
        self.reason = ""
        primal, dual, saved = np.zeros((len(q), self.shape[1] - 1)), np.zeros((len(q), self.shape[0])), []
        for row in range(len(q)):
            if row == 0 or (A[row] != A[row - 1]).any():
                both = sparse.csc_matrix((A[row].copy(), self.indices, self.starts), shape=self.shape)
                matrix, side = -both[:, :-1], both[:, -1].toarray().ravel()
                matrix.eliminate_zeros()
                matrices = matrix, matrix.T, abs(matrix), abs(matrix.T)
            scale = np.abs(q[row, :-1]).max() or 1.0
            status, result = self._solve(matrices, side, q[row, :-1] / scale, needs_grad)
            self.statuses.append(status)
            if status == OPTIMAL:
                primal[row], dual[row] = result["x"], result["y"] * scale
            saved.append((result["DT"], scale) if needs_grad and status == OPTIMAL else None)
        return primal, dual, saved

    def derivative_numpy_batch(
        self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any
    ) -> tuple[None, np.ndarray, np.ndarray]:
        dq, dA = np.zeros((len(dprimal), self.shape[1])), np.zeros((len(dprimal), len(self.indices)))
        nothing = np.zeros(self.shape[0])
        for row, (upstream, saved) in enumerate(zip(dprimal, saved_state, strict=True)):
            size = np.abs(upstream).max()
            if saved is not None and size:
                adjoint, scale = saved
                d_matrix, d_side, d_cost = adjoint(upstream / size, nothing, nothing)
                both = sparse.hstack([-d_matrix, sparse.csc_matrix(d_side[:, None])], format="csr")
                dA[row], dq[row, :-1] = (
                    size * np.asarray(both[self.indices, self.columns]).ravel(),
                    size / scale * d_cost,
                )
        return None, dq, dA

    def _solve(self, matrices: tuple[Any, ...], b: np.ndarray, c: np.ndarray, needs_grad: bool) -> tuple[int, Any]:
        A, transposed, A_size, transposed_size = matrices
        solve = diffcp.cone_program.solve_and_derivative_internal if needs_grad else diffcp.cone_program.solve_internal
        options = {"mode": "dense" if sum(A.shape) <= 400 else "lsqr"} if needs_grad else {}
        # Interior points sometimes stall just short of a tight tolerance, and reach a looser one.
        for tolerance in (1e-11, 1e-9):
            limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            result = solve(A, b, c, self.cones, solve_method="Clarabel", **limits, **options)
            status, x, y, s = result["info"]["status"], result["x"], result["y"], result["s"]
            if status.startswith("Unbounded"):
                return UNBOUNDED, result
            if status in ("Solved", "Optimal Inaccurate"):
                errors = (
                    np.abs(A @ x + s - b).max(initial=0) / (1 + (A_size @ np.abs(x)).max(initial=0)),
                    np.abs(transposed @ y + c).max() / (1 + (transposed_size @ np.abs(y)).max()),
                    abs(c @ x + b @ y) / (1 + np.abs(c) @ np.abs(x)),
                )
                if all(error <= ACCURACY for error in errors):
                    return OPTIMAL, result
                status = "Inaccurate"
        self.reason = f"Clarabel ended with the status {status!r}."
        return FAILED, result
