"""Map a decision's region once, inside a box, and read every margin off the map.

The map is the box cut by the rivals found so far. Solve at its corners and add each rival that wins there. The
region is convex, so when no corner fails, the whole polytope is inside. A curved region has no last rival: there
each cut is moved inward by `shift`, which is then the width of the bracket.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..programs.terms import Terms
from ..solvers.corners import corners
from .bracket import Bracket

_MANY_VERDICTS = 200
_FINE = 8e-6
_COARSE = (3e-2, 3e-3, 3e-4, 3e-5)
_CORNER_ERROR = 1e-10
"""Shifts, and the error allowed in a corner's position, as shares of the box's half-width."""


@dataclass(frozen=True)
class RegionMap:
    centre: Tensor
    half_width: Tensor
    rivals: Terms
    shift: float
    fine: bool
    flat: bool
    """Whether the polytope has no interior, and so no corners that were tested."""

    def read(self, bracket: Bracket) -> None:
        """Narrow the bracket. A finished map never changes, so neither do the answers that it closes."""
        rows = bracket.unclosed()
        upper, witness = bracket.distances(rows, self.rivals)
        room = (self.half_width - (bracket.y[rows] - self.centre).abs()).amin(1)
        lower = torch.minimum(upper - self.shift, room).clamp_max(0.0 if self.flat else torch.inf)
        # On the edge of a map, and in a flat one, only a solve tells inside from outside.
        inside = lower > 10 * _CORNER_ERROR * self.half_width.max()
        bracket.floor(rows[inside], lower[inside])
        bracket.cap(rows, upper, witness)
        if self.fine:
            lower = lower.clamp_min(0)
            same = ~bracket.query.undecided((upper - self.shift).clamp_min(0), upper)
            enough = (room >= upper - self.shift) | (same & ~bracket.query.undecided(lower, upper))
            done = enough & (bracket.lower[rows] >= 0) & (upper >= 0)
            bracket.close(rows[done], lower[done], upper[done], witness[done])


def map_region(bracket: Bracket, *, curved: bool) -> RegionMap | None:
    """The finest map of a box around the unsettled scenarios that the budget allows, or None."""
    undecided = bracket.undecided()
    unknown = bracket.without_verdict()
    if not len(undecided) and len(unknown) < _MANY_VERDICTS:
        return None
    rows = torch.cat([undecided, unknown])
    y = bracket.y[rows]
    scale = float(y.abs().max()) or 1.0
    radius = bracket.upper[rows].clamp_max(min(bracket.query.reach, 1e6 * scale))[:, None]
    low = (y - radius).amin(0)
    high = (y + radius).amax(0)
    mapper = _Mapper(bracket, (low + high) / 2, (0.51 * (high - low)).clamp_min(1e-6 * scale))
    # Where only verdicts are missing, a map must cost less than a solve for each.
    budget = bracket.budget if len(undecided) else min(bracket.budget, len(unknown))
    found = mapper.attempt(_FINE if curved else 0.0, budget * 3 // 4, fine=True)
    if found is None and len(undecided):
        for shift in _COARSE:
            finer = mapper.attempt(shift, bracket.budget, fine=False)
            if finer is None:
                break
            found = finer
    return found


class _Mapper:
    def __init__(self, bracket: Bracket, centre: Tensor, half_width: Tensor) -> None:
        self.bracket = bracket
        self.centre = centre
        self.half_width = half_width
        self.corner_error = _CORNER_ERROR * float(half_width.max())
        self.passed: set[bytes] = set()

    def attempt(self, share: float, budget: int, *, fine: bool) -> RegionMap | None:
        bracket = self.bracket
        shift = share * float(self.half_width.min())
        rivals = bracket.program.rivals[:0]
        random = np.random.default_rng(0)
        while True:
            normal, offset, _ = bracket.cuts(rivals)
            scaled = corners((normal * self.half_width).numpy(), (normal @ self.centre + offset - shift).numpy())
            if scaled is None:
                return None
            keys = [corner.tobytes() for corner in scaled.round(11) + 0.0]
            waiting = {key: place for place, key in enumerate(keys) if key not in self.passed}
            untested = random.permutation(list(waiting.values()))
            if not len(untested):
                return RegionMap(self.centre, self.half_width, rivals, shift, fine, flat=not keys)
            points = self.centre + self.half_width * torch.from_numpy(scaled[untested])
            known = self._pooled_cuts(points[:256], len(rivals))
            if len(known):
                rivals = Terms.join(rivals, known)
                continue
            if len(untested) > 2 * budget:
                return None
            batch = min(budget, 256, max(32, len(self.passed) // 4))
            budget -= len(points[:batch])
            tested = self._test(points[:batch])
            if tested is None:
                return None
            fails, winners = tested
            self.passed.update(keys[i] for i in untested[:batch][~fails.numpy()])
            rivals = Terms.join(rivals, winners)

    def _pooled_cuts(self, points: Tensor, held: int) -> Terms:
        """For each corner that a known rival cuts off, the one that cuts deepest. These cost no solve."""
        pooled = self.bracket.pooled()
        if not len(pooled) or held > 20_000:
            return pooled[:0]
        normal, offset, _ = self.bracket.cuts(pooled)
        depth, index = (points @ normal.T + offset).min(1)
        return pooled[index[depth < -self.corner_error].unique()]

    def _test(self, points: Tensor) -> tuple[Tensor, Terms] | None:
        """Which corners fail and the rivals that win there, or None if a failure left no cut to add."""
        slack, best = self.bracket.slack(points)
        normal, offset, sound = self.bracket.cuts(best)
        if (~sound & (slack < 0)).any():
            return None
        fails = sound & ((points * normal).sum(1) + offset < -self.corner_error)
        return fails, best[fails]
