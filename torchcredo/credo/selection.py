"""Choosing among candidates, and certifying the choice."""

import copy
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.conversion import ArrayLike, to_numpy
from ..core.diagnostics import NoCandidatesError, NotListableError, SolverError
from ..problems import Problem
from .calibration import Calibration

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
            remedy = f"{error.remedy} Or call fit first, so that the training rows' optima can serve."
            raise NoCandidatesError(error.cause, remedy) from None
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
    chose_with: Calibration | None
    """The calibration of which it uses some rows."""

    def __repr__(self) -> str:
        return f"LeastRisky({len(self.candidates)} candidates, method={self.method!r})"

    def __call__(self, x: ArrayLike = None) -> Tensor:
        return self.credo.select(x=x, candidates=self.candidates, method=self.method)


class Selection(NamedTuple):
    policy: LeastRisky
    """Call it with contexts `[B, q]` for decisions `[B, d]`; with nothing, if there are no covariates."""
    certificate: Tensor


def certified_selection(credo: "Credo", candidates: ArrayLike, method: str, confidence: float) -> Selection:
    calibration, chooser, judge = credo._calibrated(), copy.copy(credo), copy.copy(credo)
    rows = torch.from_numpy(np.random.default_rng(credo.seed).permutation(len(calibration.y))).to(calibration.y.device)
    half = 0 if method == "mc" else len(rows) // 2
    if method != "mc" and not half:
        raise ValueError(f"method={method!r} needs at least two calibration rows, one to choose and one to certify.")
    # The draws that make the choice must not be the ones that later assess it.
    chooser.seed, chooser.shard = credo.seed + 2**40, False
    chooser._calibration, judge._calibration = calibration.part(rows[: half or 1]), calibration.part(rows[half:])
    chooser.scores = None if credo.scores is None else credo.scores[rows[: half or 1]]
    policy = LeastRisky(chooser, candidates, method, calibration if half else None)
    return Selection(policy, judge.certify(policy() if calibration.x is None else policy, confidence=confidence))
