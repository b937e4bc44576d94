"""The fast path of route A for a few decisions and rivals: every half-space at once, in one product."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .kernel import Terms, difference, error_bound, measure
from .query import EPS

MOST_WALLS = 256


@dataclass
class Walls:
    normals: Tensor
    """`[p, D R]`, of length 1."""
    offsets: Tensor
    decisions: int
    rate: Tensor
    """With `least`, gives `|y| @ rate + least`: a margin nearer to zero than this may be a tie."""
    least: Tensor

    @classmethod
    def of(cls, own: Terms, rivals: Terms, epsilon: float, rounding: float) -> "Walls":
        lengths, device = measure(own, rivals, epsilon, rounding), own.value.device
        decision, rival = torch.cartesian_prod(*(torch.arange(len(side), device=device) for side in (own, rivals))).T
        terms, inverse = difference(own[decision], rivals[rival]).affine, lengths.inverse.flatten()
        offsets = (terms[:, -1] + epsilon * rivals.value[rival, -1]) * inverse
        offsets = offsets.masked_fill(inverse.isinf(), math.inf).masked_fill(lengths.beaten[decision], -math.inf)
        inverse = inverse.nan_to_num(posinf=0.0)
        band = error_bound(own, rivals, rounding) * inverse.max()
        least = band[-1] + 4 * EPS * epsilon * inverse.max()
        return cls((terms[:, :-1] * inverse[:, None]).T, offsets, len(own), band[:-1, None], least)

    def margins(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`[N, D]`, negative outside the region; and which of them rounding cannot have put on the wrong side."""
        margin = torch.addmm(self.offsets, y, self.normals).unflatten(1, (self.decisions, -1)).amin(2)
        return margin, margin.abs() > torch.addmm(self.least, y.abs(), self.rate)
