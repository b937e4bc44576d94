"""Exact margins for an objective that is constant between thresholds: the distance to the nearest failing cell."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.chunks import slices
from .failures import Failure, Judge

MOST_CELLS = 2**16


class ThresholdCells:
    """The boxes into which `thresholds`, one sorted tensor for each entry of the scenario, cut its space."""

    def __init__(self, thresholds: list[Tensor]) -> None:
        self.thresholds = thresholds
        self.low = _grid([pad(side, (1, 0), value=-math.inf) for side in thresholds])
        self.high = _grid([pad(side, (0, 1), value=math.inf) for side in thresholds])
        top = self.high.nan_to_num(posinf=0.0)
        low = torch.where(self.low.isinf(), top - 1 - top.abs(), self.low)
        high = torch.where(self.high.isinf(), low + 2 + 2 * low.abs(), self.high)
        self.centre = (low + high) / 2

    def nearest_failure(self, judge: Judge, y: Tensor, own: Tensor, decision: Tensor) -> tuple[Tensor, Tensor]:
        """The margins of the pairs `(y, own[decision])`, and their witnesses."""
        objective = judge.program.objective
        best = judge.program.best(self.centre)
        margin = y.new_empty(len(y))
        witness = y.new_empty(len(y), y.shape[1] + best.points.shape[1])
        for rows in slices(len(y), self.centre.numel(), y.device):
            asked, position = decision[rows].unique(return_inverse=True)
            values = objective(own[asked, None], self.centre)
            distance = self._distances(y[rows])
            _check_constant(objective(own[decision[rows]], y[rows]), values[position], distance == 0)
            fails = judge.excess(values, best.values, self.centre) > 0
            margin[rows], cell = distance.masked_fill(~fails[position], math.inf).min(1)
            edge = self._closest(y[rows], cell)
            inward = 1e-9 * (self.centre[cell] - edge) * ((edge == self.low[cell]) | (edge == self.high[cell]))
            witness[rows] = Failure(edge + inward, best.points[cell]).witness
        return margin, witness

    def margin_outside(self, judge: Judge, z: Tensor, y: Tensor, excess: Tensor) -> Tensor:
        """For training on draws `[K, B, p]`. Regret is flat in y, so stretch the distance to the region by it."""
        objective = judge.program.objective
        best = judge.program.best(self.centre)
        cell = y.new_empty(y.shape[:2], dtype=torch.long)
        never_stands = y.new_empty(len(z), dtype=torch.bool)
        for rows in slices(len(z), len(y) * self.centre.numel(), y.device):
            fails = judge.excess(objective(z[rows, None], self.centre), best.values, self.centre) > 0
            cell[:, rows] = self._distances(y.detach()[:, rows]).masked_fill(fails, math.inf).argmin(2)
            never_stands[rows] = fails.all(1)
        distance = (y - self._closest(y.detach(), cell)).norm(dim=2)
        typical = float((objective(best.points.flip(0), self.centre) - best.values).mean()) or 1.0
        return torch.where(never_stands, -excess / typical, -distance * (1 + excess / typical))

    def _distances(self, y: Tensor) -> Tensor:
        """From scenarios `[..., p]` to every cell."""
        y = y[..., None, :]
        return (y.clamp(self.low, self.high) - y).norm(dim=-1)

    def _closest(self, y: Tensor, cell: Tensor) -> Tensor:
        return y.clamp(self.low[cell], self.high[cell])


def _grid(sides: list[Tensor]) -> Tensor:
    return torch.cartesian_prod(*sides).reshape(-1, len(sides))


def _check_constant(actual: Tensor, by_cell: Tensor, touches: Tensor) -> None:
    if not (touches & torch.isclose(actual[:, None], by_cell, rtol=1e-9, atol=0)).any(1).all():
        raise ValueError("objective is not constant between the given thresholds. Correct them, or leave them out.")
