"""A cone program that turns out to be linear, in the forms that the linear programs take."""

import numpy as np
import torch
from scipy import sparse

from ...data.cases import EPS
from ...solvers.answers import OPTIMAL, Answers
from ...solvers.convex.cones import ConeProgram
from ...solvers.highs import ACCURACY, Limits
from ...solvers.polyhedron import Polyhedron
from ..costs import LinearCosts
from ..linear.model import LinearModel
from ..linear.parametric import ByHighs, MatrixLoading, ParametricLP
from .model import Model


def parametric(program: ConeProgram) -> ParametricLP:
    """Without its offset. The variables begin with the model's own, and a fixed row on one of them is its bound."""
    A = program.A
    width = A.shape[1]
    order = np.concatenate([program.point, np.setdiff1d(np.arange(width), program.point)])
    origin = program.instances(np.zeros((1, program.input_dim)))
    moves = sparse.coo_array(A.weights[:, :-1])
    is_fixed = abs(program.b[:, :-1]).sum(1) == 0
    is_fixed[A.rows[moves.row]] = False
    is_bound = program.is_bound & is_fixed[A.rows] & (origin.A[0] != 0)
    lower, upper = (end[0, order] for end in program.bounds(origin, is_bound))
    kept = ~np.isin(np.arange(A.shape[0]), A.rows[is_bound])
    matrix = sparse.csr_array(A.matrix(origin.A[0]))[kept][:, order].sorted_indices()
    matrix.eliminate_zeros()
    row_lower = np.where(np.arange(A.shape[0]) < program.equalities, origin.b[0], -np.inf)[kept]
    names = ["a constraint"] * len(row_lower)
    row, column = (np.cumsum(kept) - 1)[A.rows[moves.row]], np.argsort(order)[A.columns[moves.row]]
    return ParametricLP(
        Polyhedron(matrix, row_lower, origin.b[0, kept], lower, upper, program.integer[order], names, EPS),
        cost=origin.q[0, order],
        cost_loading=program.q[order][:, :-1],
        side_loading=program.b[kept][:, :-1],
        matrix_loading=MatrixLoading(row, column, moves.col.astype(np.int64), moves.data),
        typical=np.ones(program.input_dim),
    )


def linear_model(model: Model) -> LinearModel:
    """Every variable outside the decision is recourse, those that cvxpy adds for its atoms too."""
    lp = parametric(model.compiled)
    sign = -1.0 if model.maximize else 1.0
    offset = sign * model.compiled.offset.toarray()[0]
    cost, loading = torch.from_numpy(sign * lp.cost), torch.from_numpy(sign * lp.cost_loading.toarray())
    offsets = torch.from_numpy(offset[:-1]) if offset[:-1].any() else None
    return LinearModel(
        lp.polyhedron,
        LinearCosts(cost, loading, float(offset[-1]), model.maximize, offset_loading=offsets),
        recourse=np.arange(lp.polyhedron.dim) >= model.dim,
        side_loading=lp.side_loading if lp.side_loading.nnz else None,
        known_dim=model.known_dim,
        matrix_loading=lp.matrix_loading if len(lp.matrix_loading.row) else None,
    )


class Linear:
    """HiGHS as a solver of a linear cone program, or of the linear part that a fixed decision leaves."""

    def __init__(self, program: ConeProgram, limits: Limits) -> None:
        self._program = program
        self._highs = ByHighs.repeatable(parametric(program), limits)
        self.batch_size = min(program.batch_size, self._highs.batch_size)

    def __call__(self, inputs: np.ndarray) -> Answers:
        offset = self._program.instances(inputs).offset
        found = self._highs(inputs)
        x = found.points * (found.status == OPTIMAL)[:, None]
        errors = ACCURACY * np.abs(self._highs.lp.instances(inputs).costs * x).sum(1)
        points = x[:, : len(self._program.point)]
        return Answers(
            points, found.status, found.reason, ACCURACY, found.values + offset, errors, found.bounds + offset
        )
