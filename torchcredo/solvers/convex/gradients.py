"""Gradients of solutions in their inputs, from a cvxpylayers layer over Clarabel.

On its own the layer returns finite numbers for an unbounded or unfinished solve, and loses small costs and small
gradients in its absolute tolerances. The backend here scales both, and checks the optimality conditions itself.
"""

import threading
from typing import Any, NamedTuple

import cvxpy as cp
import diffcp.cone_program
import numpy as np
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from ...core.diagnostics import SolverError, SolverWarning, warn
from .cones import ConeProgram

_ACCURACY = 1e-6
"""The largest relative residual and duality gap of a solution that is differentiated."""
_LARGEST_DENSE = 400


class Gradients:
    """Makes solutions that were found elsewhere differentiable. It changes none of their values."""

    def __init__(self, program: ConeProgram) -> None:
        self._program = program
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Gradients, (self._program,)

    def attach(self, points: Tensor, inputs: Tensor, solved: Tensor) -> Tensor:
        """The optima `points` for rows of `inputs`, with gradients in the rows that were `solved`."""
        rows = solved.cpu().nonzero()[:, 0]
        if not len(rows):
            return points + 0 * inputs.sum()
        with torch.device("cpu"):
            (x,) = self._layer(inputs.cpu()[rows])
            moving = x[:, torch.from_numpy(self._program.point[: points.shape[1]])]
        if moving.isnan().any():
            warn("Some solutions could not be differentiated, so their gradients are zero.", SolverWarning)
        change = torch.where(moving.isnan(), 0.0, moving - moving.detach())
        return points.index_add(0, rows.to(points.device), change.to(points.device))

    @property
    def _layer(self) -> Any:
        if not hasattr(self._local, "layer"):
            program = self._program
            if program.P.varies or any(cone.kind == "power" for cone in program.cones):
                raise SolverError(
                    "This model can be solved but not differentiated: it has a power cone, or a parameter as the "
                    "matrix of quad_form. Detach the input, or write the form as sum_squares(factor @ z)."
                )
            inputs = cp.Parameter(program.input_dim)
            problem, x = program.in_cvxpy(cp.hstack([inputs, 1.0]))
            self._local.layer = CvxpyLayer(problem, [inputs], [x], _VerifiedClarabel())
        return self._local.layer


class _Adjoint(NamedTuple):
    apply: Any
    scale: float
    """By how much the costs were divided."""


class _VerifiedClarabel(SolverInterface):
    """Minimises `c . x` subject to `b - A x` in a cone. A row that it cannot verify is NaN."""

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
        primal = np.full((len(q), self.shape[1] - 1), np.nan)
        dual = np.zeros((len(q), self.shape[0]))
        adjoints: list[_Adjoint | None] = [None] * len(q)
        for row in range(len(q)):
            if row == 0 or (A[row] != A[row - 1]).any():
                both = sparse.csc_matrix((A[row].copy(), self.indices, self.starts), shape=self.shape)
                matrix = -both[:, :-1]
                matrix.eliminate_zeros()
                sizes = abs(matrix)
                side = both[:, -1].toarray().ravel()
            scale = np.abs(q[row, :-1]).max() or 1.0
            if (result := self._solve(matrix, sizes, side, q[row, :-1] / scale)) is not None:
                primal[row] = result["x"]
                adjoints[row] = _Adjoint(result["DT"], scale)
        return primal, dual, adjoints

    def derivative_numpy_batch(
        self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any
    ) -> tuple[None, np.ndarray, np.ndarray]:
        dq = np.zeros((len(dprimal), self.shape[1]))
        dA = np.zeros((len(dprimal), len(self.indices)))
        nothing = np.zeros(self.shape[0])
        for row, (upstream, adjoint) in enumerate(zip(dprimal, saved_state, strict=True)):
            size = np.abs(upstream).max()
            if adjoint is not None and size:
                d_matrix, d_side, d_cost = adjoint.apply(upstream / size, nothing, nothing)
                both = sparse.hstack([-d_matrix, sparse.csc_matrix(d_side[:, None])], format="csr")
                dA[row] = size * np.asarray(both[self.indices, self.columns]).ravel()
                dq[row, :-1] = size / adjoint.scale * d_cost
        return None, dq, dA

    def _solve(self, A: Any, sizes: Any, b: np.ndarray, c: np.ndarray) -> Any:
        mode = "dense" if sum(A.shape) <= _LARGEST_DENSE else "lsqr"
        # Interior points sometimes stall just short of a tight tolerance, and reach a looser one.
        for tolerance in (1e-11, 1e-9, 1e-7):
            limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            result = diffcp.cone_program.solve_and_derivative_internal(
                A, b, c, self.cones, solve_method="Clarabel", mode=mode, **limits
            )
            if result["info"]["status"] not in ("Solved", "Optimal Inaccurate"):
                continue
            x, y, s = (result[name] for name in "xys")
            errors = (
                np.abs(A @ x + s - b).max(initial=0) / (1 + (sizes @ np.abs(x)).max(initial=0)),
                np.abs(y @ A + c).max() / (1 + (np.abs(y) @ sizes).max()),
                abs(c @ x + b @ y) / (1 + np.abs(c) @ np.abs(x)),
            )
            if all(error <= _ACCURACY for error in errors):
                return result
        return None
