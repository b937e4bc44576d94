"""Choosing among candidates, and certifying the choice."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..errors import NotListableError, SolverError
from ..problems import Problem
from ..tensors import ArrayLike, to_numpy

if TYPE_CHECKING:
    from .core import Credo

_MOST_SOLVES, _MOST_CANDIDATES = 500, 20


def ranking(columns: dict[str, Tensor], method: str) -> Tensor:
    """`[B, D]`: the decisions from best to worst by `method`, then by the `mc` risk, then by the mean objective."""
    order = columns["objective"].argsort(dim=1, stable=True)
    for key in ("mc", method):
        if key in columns:
            order = order.gather(1, columns[key].gather(1, order).argsort(dim=1, stable=True))
    return order


def default_candidates(problem: Problem, training: Tensor | None) -> Tensor:
    """The vertices; where they cannot be listed, the most frequent optima of the training rows."""
    try:
        return problem.vertices
    except NotListableError as error:
        if training is None:
            raise NotListableError(f"{error} Or call fit first, so that the training rows' optima can serve.") from None
    rows, optima = training[:: -(-len(training) // _MOST_SOLVES)].double(), []
    try:
        optima = list(problem.solve(rows))
    except SolverError:
        for row in rows:
            try:
                optima.append(problem.solve(row))
            except SolverError:
                continue
    if not optima:
        raise ValueError("No training row has an optimal decision, so there are no candidates. Pass some.")
    points = torch.stack(optima)
    keys = [row.tobytes() for row in (to_numpy(points) / (float(points.abs().max()) or 1.0)).round(6) + 0.0]
    return points[[keys.index(key) for key, _ in Counter(keys).most_common(_MOST_CANDIDATES)]]


@dataclass
class LeastRisky:
    """The policy "take the least risky candidate", frozen with its own draws and its own calibration rows."""

    credo: "Credo"
    candidates: ArrayLike
    method: str

    def __call__(self, x: ArrayLike = None) -> Tensor:
        return self.credo.select(x=x, candidates=self.candidates, method=self.method)


class Selection(NamedTuple):
    policy: LeastRisky
    """Call it with contexts `[B, q]` for decisions `[B, d]`; with nothing, if there are no covariates."""
    certificate: Tensor
