"""The geometry of a relative epsilon, for objectives that are affine in the scenario.

A decision stands when `regret <= epsilon + rho |f*|`. Since `t + rho |t|` rises with t, it fails exactly where some
rival `r` has

    epsilon + f(r; y) - f(z; y) + rho |f(r; y)| < 0

with `f` the whole objective, its constant included. That set is a wedge: the meet of two half-spaces, one for each
sign of `f(r; y)`. The margin is the distance to the nearest wedge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.chunks import slices
from ..core.tolerance import Tolerance
from ..data.cases import EPS
from ..programs.terms import Terms, difference, lift

_FAR = 2.0**40
_ZERO_SHARE = 1e-12
"""Below this share of its terms' size, a sum is zero."""


class Approach(NamedTuple):
    """The shortest way from a scenario to a wedge."""

    distance: Tensor
    """Negative within the wedge, and infinite if the wedge is empty."""
    point: Tensor
    inward: Tensor
    """A direction that leads from `point` into the wedge."""


class _Face(NamedTuple):
    distance: Tensor
    normal: Tensor
    """Of length 1, pointing out of the wedge; zero for a half-space that holds everything or nothing."""


@dataclass(frozen=True)
class Wedges:
    """Row by row, the scenarios in which `slack + relative |value| < 0`. Both are terms `[..., p + 1]`."""

    slack: Tensor
    value: Tensor
    relative: float

    @classmethod
    def of(cls, gap: Tensor, rivals: Terms, shared: Tensor, tolerance: Tolerance) -> "Wedges":
        """From the terms of `f(r; y) - f(z; y)`, the rivals, and the terms that all decisions share."""
        weight = rivals.weight[..., None]
        slack = gap + pad(tolerance.epsilon * weight, (gap.shape[-1] - 1, 0))
        return cls(slack, weight * (rivals.affine + shared), tolerance.relative)

    def approach(self, y: Tensor) -> Approach:
        """Go straight to the farther face's plane; if that misses the face, slide along it to the wedge's edge."""
        positive = self._face(y, 1.0)
        negative = self._face(y, -1.0)
        on_positive = positive.distance >= negative.distance
        straight = torch.where(on_positive, positive.distance, negative.distance)
        normal = torch.where(on_positive[..., None], positive.normal, negative.normal)
        across = straight.nan_to_num(0.0, 0.0, 0.0)
        foot = y - across[..., None] * normal

        # On the face, this is not negative.
        value = torch.where(on_positive[..., None], self.value, -self.value)
        overshoot = -(lift(foot) * value).sum(-1)
        zero = _ZERO_SHARE * (lift(y.abs() + across.abs()[..., None]) * value.abs()).sum(-1)
        misses = overshoot > zero

        slope = value[..., :-1]
        along = slope - _dot(slope, normal)[..., None] * normal
        parallel = _dot(along, along) <= _ZERO_SHARE**2 * _dot(slope, slope)
        slides = misses & ~parallel
        rate = torch.where(slides, _dot(along, along), 1.0).sqrt()
        slide = torch.where(slides, overshoot, 0.0) / rate
        around = torch.where(slides, across.square() + slide.square(), 1.0).sqrt()

        cosine = _dot(positive.normal, negative.normal)
        empty = parallel & (misses | ((cosine < 0) & (overshoot >= -zero)))
        at_edge = ~parallel & (overshoot >= -zero)
        between = (positive.normal + negative.normal) / (1 + cosine).clamp_min(EPS)[..., None]
        return Approach(
            distance=torch.where(slides, around, straight).masked_fill(empty, math.inf),
            point=foot + (slide / rate)[..., None] * along,
            inward=-torch.where(at_edge[..., None], between, normal),
        )

    def _face(self, y: Tensor, sign: float) -> _Face:
        terms = self.slack + sign * self.relative * self.value
        cancelled = terms.abs() <= 8 * EPS * (self.slack.abs() + self.relative * self.value.abs())
        terms = terms - (terms * cancelled).detach()
        slope = terms[..., :-1]
        cuts = slope.ne(0).any(-1)
        length = torch.where(cuts, _dot(slope, slope), 1.0).sqrt()
        slack = (lift(y) * terms).sum(-1)
        everywhere = torch.full_like(slack, math.inf).masked_fill(slack < 0, -math.inf)
        return _Face(torch.where(cuts, slack / length, everywhere), slope / length[..., None])


def nearest_wedge(y: Tensor, own: Terms, rivals: Terms, shared: Tensor, tolerance: Tolerance) -> tuple[Tensor, Tensor]:
    """The margins of scenarios `[M, p]` in which the decisions `own`, one each, stand; and the nearest rivals' indices.

    One product bounds the distance to every wedge from below. Only the wedges that it leaves in the running are
    measured.
    """
    margin = y.new_full((len(y),), math.inf)
    index = y.new_zeros(len(y), dtype=torch.long)
    if not len(rivals):
        return margin, index
    for rows in slices(len(y), max(len(rivals), 8 * y.shape[1]), y.device):
        margin[rows], index[rows] = _nearest_in_chunk(y[rows], own[rows], rivals, shared[rows], tolerance)
    return margin.clamp_min_(0), index


def stand_in(own: Terms, shared: Tensor, factor: Tensor | float) -> Terms:
    """The decision whose plain region at `epsilon / factor` is the convex set `f(z; y) <= epsilon + factor f*(y)`."""
    terms = (own.affine + (1 - factor) * shared) / factor
    return Terms.of(terms, own.noise / factor + 4 * EPS * terms.abs())


def factors(y: Tensor, own: Terms, shared: Tensor, tolerance: Tolerance) -> Tensor:
    """`[M]`: `1 + rho` or `1 - rho`, whichever names the convex set that decides the scenario. It takes no solve."""
    value = own.at(y) + (lift(y) * shared).sum(-1)
    return torch.full_like(value, 1 + tolerance.relative).masked_fill(value < tolerance.epsilon, 1 - tolerance.relative)


def affine_terms(function: Callable[[Tensor], Tensor], dim: int, device: torch.device) -> Tensor | None:
    """The slope and offset of a function of `[N, p]`, if it is affine at scenarios of every sign and of many sizes."""
    with torch.inference_mode(False), torch.no_grad():
        offset = function(torch.zeros(1, dim, dtype=torch.float64, device=device))
        slope = (function(_FAR * torch.eye(dim, dtype=torch.float64, device=device)) - offset) / _FAR
        terms = torch.cat([slope, offset])
        sizes = 10.0 ** np.arange(-6, 10).repeat(2)[:, None]
        probes = np.random.default_rng(0).standard_normal((len(sizes), dim)) * sizes
        y = torch.from_numpy(np.vstack([probes, -probes])).to(device)
        error = (function(y) - lift(y) @ terms).abs()
        return terms if (error <= 1e-9 * lift(y).abs() @ (terms.abs() + offset.abs() / _FAR)).all() else None


def _nearest_in_chunk(
    y: Tensor, own: Terms, rivals: Terms, shared: Tensor, tolerance: Tolerance
) -> tuple[Tensor, Tensor]:
    def measured(row: Tensor, rival: Tensor) -> Tensor:
        gap = difference(own[row], rivals[rival]).affine
        return Wedges.of(gap, rivals[rival], shared[row], tolerance).approach(y[row]).distance

    bound = _distances_to_own_side(y, own, rivals, shared, tolerance)
    every_row = torch.arange(len(y), device=y.device)
    margin = y.new_full((len(y),), math.inf)
    index = torch.zeros_like(every_row)
    # The least bound is often the decision's own, whose wedge is empty.
    for _ in range(min(2, len(rivals))):
        rival = bound.argmin(1)
        distance = measured(every_row, rival)
        index = torch.where(distance < margin, rival, index)
        margin = torch.minimum(distance, margin)
        bound.scatter_(1, rival[:, None], math.inf)

    row, rival = (bound < margin[:, None] * (1 - _ZERO_SHARE)).nonzero(as_tuple=True)
    if not len(row):
        return margin, index
    distances = bound.fill_(math.inf).scatter_(1, index[:, None], margin[:, None])
    for part in slices(len(row), 8 * y.shape[1], y.device):
        distances[row[part], rival[part]] = measured(row[part], rival[part])
    return distances.amin(1), distances.argmin(1)


def _distances_to_own_side(y: Tensor, own: Terms, rivals: Terms, shared: Tensor, tolerance: Tolerance) -> Tensor:
    """`[M, R]`: to one of each wedge's two half-spaces, and so never more than to the wedge."""
    factor = factors(y, own, shared, tolerance)
    scaled = stand_in(own, shared, factor[:, None])
    spare = tolerance.epsilon / factor - scaled.at(y)
    slack = torch.cat([lift(y), spare[:, None]], 1) @ rivals.value.T
    sizes = _dot(rivals.slope, rivals.slope) + _dot(scaled.slope, scaled.slope)[:, None] * rivals.weight
    # Rounding must not shorten a normal.
    squared = torch.addmm(sizes, scaled.slope, rivals.slope.T * rivals.weight, beta=1 + 64 * EPS, alpha=-2)
    return slack.mul_(squared.rsqrt_()).nan_to_num_(math.inf, math.inf, -math.inf)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1)
