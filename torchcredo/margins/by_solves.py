"""Regrets for a problem that can only be solved: one solve for each scenario, and one value for each decision in it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import SolverWarning, warn
from ..data.conversion import to_numpy
from ..solvers.answers import INFEASIBLE, OPTIMAL, Answers
from .query import Optima, Pairs, Query, Regrets
from .verdicts import verdicts_by_regrets

_CLEARLY = 1e3
"""By how many times its error a decision must beat an exact solver to prove it wrong."""


class _Values(NamedTuple):
    """Of the decisions in the scenarios, each `[N, W]`."""

    status: np.ndarray
    values: np.ndarray
    errors: np.ndarray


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
        return Optima.of(self.optimise(joined_inputs(y, known)), y.device)

    def costs(self, query: Query) -> Tensor:
        own = self._evaluate(query)
        return torch.from_numpy(np.where(own.status == OPTIMAL, own.values, math.inf)).to(query.y.device)

    def regrets(self, query: Query) -> Regrets:
        inputs = joined_inputs(query.y, query.known)
        best = self.optimise(inputs)
        best.warn_of_failures(inputs)
        own = self._evaluate(query)
        error = own.errors + best.errors[:, None]
        with np.errstate(invalid="ignore"):
            excess = own.values - best.proven[:, None]
            # A decision that was rounded to a short dtype may gain a little by it.
            by_rounding = 8 * query.decisions.rounding * np.abs(own.values)
        return judged(
            excess,
            error=error,
            clear_gain=_CLEARLY * error + by_rounding if self.exact else math.inf,
            own_status=own.status,
            best_status=best.status,
            optimum=best.proven,
            device=query.y.device,
        )

    def pairs(self, query: Query) -> Iterator[Pairs]:
        return verdicts_by_regrets(self, query, "solver")

    def _evaluate(self, query: Query) -> _Values:
        points = to_numpy(query.decisions.points)
        shape = len(query.y), query.width
        own = _Values(np.empty(shape, dtype=np.int64), np.empty(shape), np.empty(shape))
        for start, part in query.chunks(query.width * (points.shape[1] + query.y.shape[1])):
            rows = joined_inputs(part.y, part.known)
            if part.assignment is None:
                pairs = np.hstack([np.tile(points, (len(rows), 1)), rows.repeat(len(points), axis=0)])
            else:
                pairs = np.hstack([points[part.assignment.cpu().numpy()], rows])
            answers = self.evaluate(pairs)
            answers.warn_of_failed_solves()
            place = slice(start, start + len(rows))
            own.status[place] = answers.status.reshape(-1, query.width)
            own.values[place] = answers.values.reshape(-1, query.width)
            own.errors[place] = answers.errors.reshape(-1, query.width)
        return own


def joined_inputs(y: Tensor, known: Tensor | None) -> np.ndarray:
    """Rows `[y, known]` on the host."""
    return to_numpy(y if known is None else torch.cat([y, known], 1))


def judged(
    excess: np.ndarray,
    *,
    error: np.ndarray,
    clear_gain: np.ndarray | float,
    own_status: np.ndarray,
    best_status: np.ndarray,
    optimum: np.ndarray,
    device: torch.device,
) -> Regrets:
    """The regrets that follow from the solves.

    Args:
        excess: `[N, W]`, each decision's cost less the optimum. It is read only where both are solved.
        error: `[N, W]`, the excess up to which they tie.
        clear_gain: `[N, W]`, by how much a decision must beat the optimum to prove something wrong.
        own_status: `[N, W]`, of the decisions.
        best_status: `[N]`, of the optima.
        optimum: `[N]`, the optimal values, or the bounds on them.
        device: where the result goes.
    """
    has_optimum = best_status == OPTIMAL
    solved = (own_status == OPTIMAL) & has_optimum[:, None]
    error = np.where(solved, error, 0.0)
    excess = _distrust_gains(np.where(solved, excess, math.inf), clear_gain)
    return Regrets(
        values=torch.from_numpy(np.where(excess <= error, 0.0, excess)).to(device),
        optimum=torch.from_numpy(np.where(has_optimum, optimum, -math.inf)).to(device),
        error=torch.from_numpy(error).to(device),
        infeasible=torch.from_numpy(own_status == INFEASIBLE).to(device),
    )


def _distrust_gains(excess: np.ndarray, clear_gain: np.ndarray | float) -> np.ndarray:
    """A decision that does better than the optimum proves the solve wrong, or itself infeasible."""
    wrong = excess < -clear_gain
    if wrong.any():
        warn(
            f"A decision does better than the solver's optimum, by {-excess[wrong].min():.3g}. Those scenarios count "
            "as not optimal.",
            SolverWarning,
            remedy="Check that the decision is feasible and the solver exact.",
        )
    return np.where(wrong, math.inf, excess)
