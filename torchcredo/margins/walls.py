"""The fast path for a few decisions and listed rivals: every half-space at once, in one product."""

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
        lengths = measure(own, rivals, epsilon, rounding)
        pair = torch.arange(len(own) * len(rivals), device=own.value.device)
        decision = pair // len(rivals)
        gap = difference(own[decision], rivals[pair % len(rivals)])
        inverse = lengths.inverse.flatten()
        offsets = (gap.offset + epsilon * gap.weight) * inverse
        offsets = offsets.masked_fill(inverse.isinf(), math.inf).masked_fill(lengths.beaten[decision], -math.inf)
        inverse = inverse.nan_to_num(posinf=0.0)
        band = error_bound(own, rivals, rounding) * inverse.max()
        return cls(
            normals=(gap.slope * inverse[:, None]).T,
            offsets=offsets,
            decisions=len(own),
            rate=band[:-1, None],
            least=band[-1] + 4 * EPS * epsilon * inverse.max(),
        )

    def margins(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`[N, D]`, negative outside the region; and which of them rounding cannot have put on the wrong side."""
        margin = torch.addmm(self.offsets, y, self.normals).unflatten(1, (self.decisions, -1)).amin(2)
        return margin, margin.abs() > torch.addmm(self.least, y.abs(), self.rate)
