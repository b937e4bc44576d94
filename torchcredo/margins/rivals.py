"""Each draw's rival in training, for objectives that are affine in the scenario. No gradient passes through."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.chunks import slices
from ..data.cases import EPS
from ..programs.terms import Terms, difference, exact_slack
from .affine import AffineRoute
from .relative import nearest_wedge
from .training import Memory, Step, TrainingRivals, probed_scale, remembered

_SOLVER_ERROR = 1e-11


def as_listed(points: Tensor, z: Tensor, rounding: float) -> Tensor:
    """A decision that differs from a listed point by rounding is that point, and no rival of it."""
    given = z.detach()
    centred = points - points[0]
    halves = centred.square().sum(1) / 2
    index = [
        torch.addmm(halves, given[rows] - points[0], centred.T, alpha=-1).argmin(1)
        for rows in slices(len(given), len(points), z.device)
    ]
    closest = points[torch.cat(index)]
    allowed = 2 * max(rounding, _SOLVER_ERROR) * given.abs() + 32 * EPS * points.abs().amax()
    listed = torch.where(((closest - given).abs() <= allowed).all(1, keepdim=True), closest, given)
    return listed + (z - given) if z.requires_grad else listed


def among_listed(rivals: Terms, own: Terms, y: Tensor, epsilon: float) -> TrainingRivals:
    """For draws `[K, B, p]` and no relative epsilon. Free of branches on values, so that it compiles.

    It takes no care over ties: the margin is zero on both sides.
    """
    pieces = slices(len(own), len(y) * len(rivals), y.device)
    if len(pieces) > 1:
        # Results go into place: small survivors between large temporaries would fragment the heap.
        flags = y.new_empty(2, *y.shape[:2], dtype=torch.bool)
        found = TrainingRivals(y.new_empty(*y.shape[:2], y.shape[2] + 2), *flags)
        for rows in pieces:
            for whole, part in zip(found, among_listed(rivals, own[rows], y[:, rows], epsilon), strict=True):
                whole[:, rows] = part
        return found
    length = torch.cdist(own.slope, rivals.slope, compute_mode="donot_use_mm_for_euclid_dist")
    length = torch.where(rivals.is_ray, rivals.slope.norm(dim=1), length)
    offset = rivals.offset + rivals.weight * (epsilon - own.offset[:, None])
    blurred = Terms(own.value, own.noise + 2 * rivals.noise.amax(0))
    harmless = (length <= blurred.slope_noise.norm(dim=1, keepdim=True)) & (offset >= -blurred.offset_noise[:, None])
    own_part = rivals.weight * (y * own.slope).sum(2, keepdim=True)
    slack = y @ rivals.slope.T - own_part + offset.masked_fill(harmless, math.inf)
    least, best = slack.min(2)
    inside = least >= 0
    rival = torch.where(inside, (slack / length).argmin(2), best)
    return TrainingRivals(rivals.value[rival], inside, settled=least == math.inf)


@dataclass(frozen=True)
class RivalSearch:
    """The draws `y`, `[K B, p]`, each against its row's decision among `own`, `[B]`."""

    route: AffineRoute
    own: Terms
    y: Tensor
    step: Step

    def against(self, best: Terms, rivals: Terms) -> TrainingRivals:
        """`best` holds each draw's optimum, which gives the verdict. Inside, the nearest of the `rivals` serves."""
        tolerance = self.step.tolerance
        own = self.own[self._decisions(torch.arange(len(self.y), device=self.y.device))]
        slack = exact_slack(self.y, own, best, tolerance.epsilon, self.step.rounding)
        if tolerance.relative:
            slack += tolerance.relative * best.weight * (best.at(self.y) + self.route.form.shared(self.y)).abs()
        # An unbounded draw may have a ray to hold fixed, along which its objective falls.
        lost = best.is_ray & (slack >= 0)
        found = TrainingRivals(best.value.clone(), inside=(slack >= 0) & ~lost, settled=lost)
        self._take_nearest(found, found.inside.nonzero()[:, 0], rivals)
        return found

    def through(self, solve: Callable[[Tensor], Terms]) -> tuple[TrainingRivals, Memory]:
        """With one solve for each draw, or for a share of them. Gives the memory for the next step too."""
        memory = self.step.memory or _first_memory(solve, self.y)
        rivals = memory.rivals or self.own[:0]
        count = math.ceil(self.step.solve_share * len(self.y))
        if count == len(self.y) or not len(rivals.points):
            best = solve(self.y)
            rivals = remembered(best, rivals)
        else:
            solved = torch.randperm(len(self.y), device=self.y.device)[:count]
            optima = solve(self.y[solved])
            rivals = remembered(optima, rivals)
            best = _best_of(rivals.points or rivals, self.y)
            best.value[solved] = optima.value
            best.noise[solved] = optima.noise
        found = self.against(best, rivals)
        for _ in range(self.step.search_rounds):
            rows = (found.inside & ~found.settled).nonzero()[:, 0]
            if not len(rows):
                break
            current = Terms.exact(found.witness[rows])
            nearer = solve(self._failures(rows, current))
            rivals = remembered(nearer, rivals)
            self._take_nearest(found, rows, rivals)
        return found, Memory(memory.scale, rivals)

    def _decisions(self, rows: Tensor) -> Tensor:
        return rows % len(self.own)

    def _failures(self, rows: Tensor, rivals: Terms) -> Tensor:
        """The nearest scenarios in which these rivals win."""
        y = self.y[rows]
        gap = difference(self.own[self._decisions(rows)], rivals)
        inside = torch.ones_like(rows, dtype=torch.bool)
        margin = self.route.margin_against(gap, rivals, y, self.step.tolerance, inside)
        return self.route.failure_against(gap, rivals, y, self.step.tolerance, margin)

    def _take_nearest(self, found: TrainingRivals, rows: Tensor, rivals: Terms) -> None:
        if not len(rows):
            return
        tolerance = self.step.tolerance
        own = self.own[self._decisions(rows)]
        y = self.y[rows]
        if tolerance.relative:
            margin, index = nearest_wedge(y, own, rivals, self.route.shared_near(y), tolerance)
            found.witness[rows] = rivals.value[index]
            found.settled[rows] = margin.isinf()
            return
        for whole, part in zip(found, among_listed(rivals, own, y[None], tolerance.epsilon), strict=True):
            whole[rows] = part[0]


def _first_memory(solve: Callable[[Tensor], Terms], y: Tensor) -> Memory:
    probed = []

    def slopes_at(probes: Tensor) -> tuple[Tensor, float]:
        probed.append(solve(probes))
        optima = probed[-1].points
        return (optima.slope - optima.slope.roll(1, 0)).norm(dim=1), 100 * float(optima.slope_noise.norm())

    scale = probed_scale(slopes_at, y)
    return Memory(scale, remembered(Terms.join(*probed), probed[0][:0]))


def _best_of(points: Terms, y: Tensor) -> Terms:
    best = [
        torch.addmm(points.offset, y[rows], points.slope.T).argmin(1) for rows in slices(len(y), len(points), y.device)
    ]
    return points[torch.cat(best)]
