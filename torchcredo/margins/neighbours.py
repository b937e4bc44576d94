"""The fast path of route A at epsilon 0: find each scenario's winner, and look only at the points next to it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .kernel import Terms, difference, lift
from .query import CHUNK


@dataclass
class Neighbours:
    terms: Tensor
    """`[G, S, p + 1]`: the points in G groups of S, padded with copies of the last."""
    index: Tensor
    """`[G S, A]`: each point's neighbours, padded with copies of its first."""
    inverse: Tensor
    """`[G S, A]`: one over the distance to each."""
    point: Tensor
    """`[G S]`: the point in each place."""
    shortest: float

    @classmethod
    def along(cls, edges: Tensor, points: Terms) -> "Neighbours | None":
        """From directed edges `[2, E]`, sorted by their start. None if the fast path would not serve."""
        start, end = edges
        length = difference(points[start], points[end])[0][:, :-1].norm(dim=1)
        degree = start.bincount(minlength=len(points))
        if degree.min() == 0 or length.min() == 0 or degree.max() > len(points) // 2:
            return None
        slot = torch.arange(int(degree.max()), device=edges.device)
        edge = (degree.cumsum(0) - degree)[:, None] + slot * (slot < degree[:, None])
        size = math.isqrt(len(points))
        groups = -(-len(points) // size)
        point = torch.arange(groups * size, device=edges.device).clamp_max(len(points) - 1)
        terms = points.affine[point].view(groups, size, -1)
        return cls(terms, end[edge[point]], 1 / length[edge[point]], point, float(length.min()))

    def winners(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each scenario's best point, and the margin of that point."""
        groups, size, _ = self.terms.shape
        terms, lifted = self.terms.flatten(0, 1).T.contiguous(), lift(y)
        step = max(1, 2 * CHUNK // (groups * size))
        buffer = y.new_empty(min(step, len(y)), groups * size)
        winner, margin = y.new_empty(len(y), dtype=torch.long), y.new_empty(len(y))
        for start in range(0, len(y), step):
            rows = slice(start, start + step)
            part = lifted[rows]
            values = torch.mm(part, terms, out=buffer[: len(part)])
            # A minimum with its index is several times slower than one without, so take it over two short axes.
            table = values.view(len(part), groups, size)
            column = table.amin(1).argmin(1)
            least, group = table.gather(2, column[:, None, None].expand(-1, groups, 1))[..., 0].min(1)
            place = torch.add(column, group, alpha=size, out=winner[rows])
            gaps = values.gather(1, self.index.index_select(0, place)).sub_(least[:, None])
            torch.amin(gaps.mul_(self.inverse.index_select(0, place)), 1, out=margin[rows])
        return self.point[winner], margin


def two_valued_neighbours(terms: Tensor) -> Tensor | None:
    """Directed edges that include those of the hull, for distinct points whose terms take two values each.

    If `u + v = a + b` for another pair, then `v - u = (a - u) + (b - u)`: at `u`, the rival `v` cuts nothing new.
    """
    varying = terms[:, (terms != terms[0]).any(0)]
    high = varying == varying.amax(0)
    if len(terms) > 2048 or varying.shape[1] > 39 or not (high | (varying == varying.amin(0))).all():
        return None
    code = (high * 3 ** torch.arange(varying.shape[1], device=terms.device)).sum(1)
    if len(code.unique()) < len(code):
        return None
    _, midpoint, count = (code[:, None] + code).unique(return_inverse=True, return_counts=True)
    return (count[midpoint] == 2).nonzero().T
