"""A local search for the nearest scenario that overturns a decision, for objectives that are not affine.

Start from the nearest scenario known to fail. Then alternate: with the rival fixed, pull the scenario in (by
bisection, along the linearised boundary, and one entry at a time); with the scenario fixed, take the best rival.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .alternating import directions
from .query import Query
from .rivals import Rivals

_ROUNDS = 25


class FailureSearch:
    def __init__(self, query: Query, rivals: Rivals, best: Tensor, solved: Tensor) -> None:
        self.query, self.rivals, self.budget = query, rivals, rivals.budget
        y, dim = query.y, query.y.shape[1]
        axes = torch.eye(dim, dtype=y.dtype, device=y.device)
        self.axes = torch.cat([axes, -axes])
        around = torch.cat(
            [self.axes[:64], directions(8 if dim > 1 else 0, dim, np.random.default_rng(0)).to(y.device)]
        )
        spread = float((y - y.mean(0)).norm(dim=1).max()) or 0.1 * float(y.abs().max()) or 1.0
        probes = torch.cat([y.mean(0) + radius * spread * around for radius in (1.2, 3, 10, 100, 1e4)])
        probed, least, _ = rivals.best(probes)
        step, found = max(1, len(y) // 256), least.isfinite()
        self.anchors = torch.cat([y[solved][::step], probes[found]])
        self.anchor_rivals = torch.cat([best[solved][::step], probed[found]])

    def run(self, y: Tensor, z: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
        """For each pair, an upper bound on the margin, and as its witness the failing scenario and its rival."""
        if not len(self.anchors) or not len(y):
            return torch.full_like(lower, math.inf), torch.cat([y, z], 1)
        distinct, position = z.unique(dim=0, return_inverse=True)
        fails = self._fails(distinct[:, None], self.anchor_rivals, self.anchors)
        upper, index = torch.cdist(y, self.anchors).masked_fill(~fails[position], math.inf).min(1)
        point, rival = self.anchors[index], self.anchor_rivals[index]
        moving = upper.isfinite()
        for _ in range(3 if self.query.for_training else _ROUNDS):
            rows = (moving & self.query.undecided(lower, upper)).nonzero()[:, 0]
            if not len(rows):
                break
            nearer, point[rows], rival[rows] = self._improve(y[rows], z[rows], point[rows], rival[rows])
            moving[rows], upper[rows] = nearer < upper[rows] * (1 - 1e-6), nearer
        return upper, torch.cat([point, rival], 1)

    def _improve(self, y: Tensor, z: Tensor, point: Tensor, rival: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.rivals.solver is not None and self.budget > 0:
            some = point[:: max(1, len(point) // 32)][: self.budget]
            self.budget -= len(some)
            self.rivals.best(some)
        rival = self._better(rival, self.rivals.best_known(point)[0], point)
        point = self._bisect(z, rival, y, point)[1]

        normal = self.rivals.gradient(z, rival, point)
        along = (normal * (point - y)).sum(1, keepdim=True) / normal.square().sum(1, keepdim=True)
        projected = y + (normal * along).nan_to_num(0.0, 0.0, 0.0)
        radius = (point - y).norm(dim=1, keepdim=True)
        trials = [projected + share * (point - projected) for share in (1e-3, 0.5)]
        trials = [
            y + (trial - y) * (radius / (trial - y).norm(dim=1, keepdim=True)).nan_to_num(0.0) for trial in trials
        ]
        for trial in [*trials, *(y + radius * axis for axis in self.axes[:32])]:
            other = self.rivals.best_known(trial)[0]
            rows = self._fails(z, other, trial).nonzero()[:, 0]
            pulled = self._bisect(z[rows], other[rows], y[rows], trial[rows])[1]
            closer = (pulled - y[rows]).norm(dim=1) < (point[rows] - y[rows]).norm(dim=1)
            point[rows[closer]], rival[rows[closer]] = pulled[closer], other[rows[closer]]

        # Where the objective is flat, as between thresholds, only single entries can move in.
        flat = (~normal.any(1)).nonzero()[:, 0]
        for entry in range(y.shape[1] if len(flat) else 0):
            reset = point[flat]
            reset[:, entry] = y[flat, entry]
            point[flat] = self._bisect(z[flat], rival[flat], reset, point[flat])[1]
        safe, point = self._bisect(z, rival, y, point)
        return (safe - y).norm(dim=1), point, rival

    def _bisect(self, z: Tensor, rival: Tensor, start: Tensor, failing: Tensor) -> tuple[Tensor, Tensor]:
        """Two close points on each segment, the second of which fails."""
        for _ in range((20 if self.query.for_training else 40) if len(z) else 0):
            middle = (start + failing) / 2
            fails = self._fails(z, rival, middle, clearly=True)[:, None]
            start, failing = torch.where(fails, start, middle), torch.where(fails, middle, failing)
        return start, failing

    def _better(self, first: Tensor, second: Tensor, y: Tensor) -> Tensor:
        return torch.where((self.rivals.objective(second, y) < self.rivals.objective(first, y))[:, None], second, first)

    def _fails(self, z: Tensor, rival: Tensor, y: Tensor, *, clearly: bool = False) -> Tensor:
        """`clearly` leaves room for a fresh solve, a little less accurate than this rival's, to agree."""
        own, other = self.rivals.objective(z, y), self.rivals.objective(rival, y)
        excess = self.rivals.excess(own, other, self.query.epsilon, self.query.rounding)
        return excess > (4 * self.rivals.accuracy * (own.abs() + other.abs()) if clearly else 0)
