"""Regrets for a problem that can only be solved: one solve for each scenario, and one value for each decision in it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.conversion import to_numpy
from ..core.diagnostics import SolverWarning, warn
from ..solvers.answers import INFEASIBLE, OPTIMAL, Answers
from .query import Optima, Pairs, Query, Regrets
from .verdicts import verdicts_by_regrets

_CLEARLY = 1e3
"""By how many times its error a decision must beat an exact solver to prove it wrong."""


@dataclass
class BySolves:
    """Both functions give `Answers` with `values` and `errors`, of the objective to minimise with its constant."""

    optimise: Callable[[np.ndarray], Answers]
    """For rows `[y, known]`: the best decisions. A solver that may stop early gives `bounds` too."""
    evaluate: Callable[[np.ndarray], Answers]
    """For rows `[z, y, known]`: the value of `z` with the best recourse, or the status INFEASIBLE."""
    exact: bool = True
    """False for a heuristic, which a decision may beat."""

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima:
        return Optima.of(self.optimise(_joined(y, known)), y.device)

    def costs(self, query: Query) -> Tensor:
        own = self._evaluate(query)
        costs = np.where(own.status == OPTIMAL, own.values, math.inf)
        return torch.from_numpy(costs).view(-1, query.width).to(query.y.device)

    def regrets(self, query: Query) -> Regrets:
        best = self.optimise(_joined(query.y, query.known))
        best.warn_of_failures()
        own = self._evaluate(query)
        shape = (len(query.y), query.width)
        solved = (own.status == OPTIMAL).reshape(shape) & (best.status == OPTIMAL)[:, None]
        optimum = np.where(best.status == OPTIMAL, best.proven, -math.inf)
        error = np.where(solved, own.errors.reshape(shape) + best.errors[:, None], 0.0)
        with np.errstate(invalid="ignore"):
            excess = np.where(solved, own.values.reshape(shape) - optimum[:, None], math.inf)
        if self.exact:
            excess = _distrust_gains(excess, error)
        device = query.y.device
        return Regrets(
            values=torch.from_numpy(np.where(excess <= error, 0.0, excess)).to(device),
            optimum=torch.from_numpy(optimum).to(device),
            error=torch.from_numpy(error).to(device),
            infeasible=torch.from_numpy((own.status == INFEASIBLE).reshape(shape)).to(device),
        )

    def pairs(self, query: Query) -> Iterator[Pairs]:
        return verdicts_by_regrets(self, query, "solver")

    def _evaluate(self, query: Query) -> Answers:
        """One answer for each place of a matrix `[N, W]`, row by row."""
        points = to_numpy(query.decisions.points)
        rows = _joined(query.y, query.known)
        if query.assignment is None:
            pairs = np.hstack([np.tile(points, (len(rows), 1)), rows.repeat(len(points), axis=0)])
        else:
            pairs = np.hstack([points[query.assignment.cpu().numpy()], rows])
        own = self.evaluate(pairs)
        own.warn_of_failed_solves()
        return own


def _joined(y: Tensor, known: Tensor | None) -> np.ndarray:
    return to_numpy(y if known is None else torch.cat([y, known], 1))


def _distrust_gains(excess: np.ndarray, error: np.ndarray) -> np.ndarray:
    """A decision that does better than the optimum proves the solve wrong, or itself infeasible."""
    wrong = excess < -_CLEARLY * error
    if wrong.any():
        warn(
            f"A decision does better than the solver's optimum, by {-excess[wrong].min():.3g}. Those scenarios count "
            "as not optimal.",
            SolverWarning,
            remedy="Check that the decision is feasible and the solver exact.",
        )
    return np.where(wrong, math.inf, excess)
