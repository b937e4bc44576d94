"""Exact margins for an objective that is constant between thresholds: the distance to the nearest failing cell."""

import math

import torch
from torch import Tensor

from .query import CHUNK, Query
from .rivals import Rivals

MOST_CELLS = 2**16


class Cells:
    """The boxes into which `thresholds`, one sorted tensor for each entry of the scenario, cut its space."""

    def __init__(self, thresholds: list[Tensor]) -> None:
        self.thresholds = thresholds
        sides = [torch.cat([t.new_full((1,), -math.inf), t, t.new_full((1,), math.inf)]) for t in thresholds]
        self.low = torch.cartesian_prod(*(side[:-1] for side in sides)).reshape(-1, len(sides))
        self.high = torch.cartesian_prod(*(side[1:] for side in sides)).reshape(-1, len(sides))
        low, high = self.low.nan_to_num(neginf=0.0), self.high.nan_to_num(posinf=0.0)
        low = torch.where(self.low.isinf(), high - 1 - high.abs(), low)
        self.centre = (low + torch.where(self.high.isinf(), low + 2 + 2 * low.abs(), high)) / 2

    def nearest_failure(
        self, query: Query, rivals: Rivals, y: Tensor, own: Tensor, decision: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The margins of the pairs `(y, own[decision])`, and as witnesses the failing scenarios and their rivals."""
        best, least = rivals.best_known(self.centre)
        margin, witness = y.new_empty(len(y)), y.new_empty(len(y), y.shape[1] + best.shape[1])
        size = max(1, CHUNK // self.centre.numel())
        for start in range(0, len(y), size):
            rows = slice(start, start + size)
            asked, position = decision[rows].unique(return_inverse=True)
            values = rivals.objective(own[asked, None], self.centre)
            closest = y[rows, None].clamp(self.low, self.high)
            distance = (closest - y[rows, None]).norm(dim=2)
            self._check_constant(rivals.objective(own[decision[rows]], y[rows]), values[position], distance == 0)
            fails = rivals.excess(values, least, query.epsilon, query.rounding) > 0
            margin[rows], cell = distance.masked_fill(~fails[position], math.inf).min(1)
            edge = y[rows].clamp(self.low[cell], self.high[cell])
            inward = 1e-9 * (self.centre[cell] - edge) * ((edge == self.low[cell]) | (edge == self.high[cell]))
            witness[rows] = torch.cat([edge + inward, best[cell]], 1)
        return margin, witness

    @staticmethod
    def _check_constant(actual: Tensor, by_cell: Tensor, touches: Tensor) -> None:
        if not (touches & torch.isclose(actual[:, None], by_cell, rtol=1e-9, atol=0)).any(1).all():
            raise ValueError("objective is not constant between the given thresholds. Correct them, or leave them out.")
