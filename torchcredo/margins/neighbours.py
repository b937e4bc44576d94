"""The fast path for listed rivals at epsilon 0: guess each scenario's winner, and look only along the edges there.

A point that is better than all its neighbours is the optimum, so the margin itself proves the guess right.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.conversion import distinct_rows
from .kernel import Terms, difference, lift
from .query import chunk_size

_LARGEST_TABLE = 2**23


def _cached(device: torch.device) -> int:
    """How many entries stay in the caches of the threads at work."""
    if device.type != "cpu":
        return chunk_size(device)
    return chunk_size(device) // 2 * min(torch.get_num_threads(), 16)


class Guesser:
    """Finds the least of `lifted @ terms.T` nearly always, at the cost of the product and its minimum alone.

    A minimum with its index is several times slower than one without. So both factors are rounded to whole numbers,
    which float64 multiplies exactly, and each point's index rides in the low bits of its value.
    """

    def __init__(self, terms: Tensor) -> None:
        centred = terms - terms.mean(0)
        self.scale = centred.abs().amax(0)
        self.indices = 2 ** len(terms).bit_length()
        self.steps = 2 ** ((51 - len(terms).bit_length()) // 2)
        whole = (centred / self.scale * self.steps).nan_to_num(0.0).round() * self.indices
        self.weights = torch.cat([whole.T, torch.arange(len(terms), device=terms.device)[None]])

    def __call__(self, lifted: Tensor) -> Tensor:
        scaled = lifted * self.scale
        count = self.weights.shape[1]
        whole = pad(scaled.mul_(self.steps / scaled.abs().sum(1, keepdim=True)).round_(), (0, 1), value=1.0)
        size = max(1, _cached(lifted.device) // count)
        buffer = whole.new_empty(min(size, len(whole)), count)
        least = whole.new_empty(len(whole))
        for part, place in zip(whole.split(size), least.split(size), strict=True):
            torch.amin(torch.mm(part, self.weights, out=buffer[: part.shape[0]]), 1, out=place)
        return (least.nan_to_num_(0.0, 0.0, 0.0).long() & (self.indices - 1)).clamp_max_(count - 1)


@dataclass
class Neighbours:
    guess: Guesser
    walls: Tensor
    """`[C, p + 1]`: the distinct edges, scaled so that the product with `[y, 1]` is a distance."""
    index: Tensor
    """`[V, A]`: each point's walls, padded with copies of its first."""
    shortest: float

    @classmethod
    def along(cls, edges: Tensor, points: Terms) -> "Neighbours | None":
        """From directed edges `[2, E]`, sorted by their start. None if the fast path would not serve."""
        start, end = edges
        degree = start.bincount(minlength=len(points))
        if degree.min() == 0 or degree.max() > len(points) // 2 or len(start) * points.value.shape[1] > _LARGEST_TABLE:
            return None
        gap = difference(points[start], points[end])
        length = gap.slope.norm(dim=1, keepdim=True)
        if length.min() == 0:
            return None
        walls, wall = distinct_rows(gap.affine / length)
        slot = torch.arange(int(degree.max()), device=edges.device)
        edge = (degree.cumsum(0) - degree)[:, None] + slot * (slot < degree[:, None])
        return cls(Guesser(points.affine), walls, wall[edge], float(length.min()))

    def winners(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each scenario's guessed winner and its margin, which is negative where the guess is wrong."""
        lifted = lift(y)
        own_entries = self.index.shape[1] * self.walls.shape[1]
        winner = self.guess(lifted)
        margin = y.new_empty(len(y))
        few_walls = len(self.walls) <= 4 * own_entries
        size = max(1, _cached(lifted.device) // (len(self.walls) if few_walls else own_entries))
        for part, points, place in zip(lifted.split(size), winner.split(size), margin.split(size), strict=True):
            index = self.index.index_select(0, points)
            if few_walls:
                distances = (part @ self.walls.T).gather(1, index)
            else:
                walls = self.walls.index_select(0, index.flatten()).view(*index.shape, -1)
                distances = walls.mul_(part[:, None]).sum(2)
            torch.amin(distances, 1, out=place)
        return winner, margin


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
