"""Three fast paths of the kernel for listed rivals. Each leaves the pairs that may be ties to the careful one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.chunks import chunk_size, slices
from ..data.cases import EPS
from ..data.conversion import distinct_rows
from ..programs.terms import Terms, difference, error_bound, lift
from .kernel import Screened, measure

MOST_HALF_SPACES = 256
_BLOCK = 32
_LARGEST_TABLE = 2**23


@dataclass
class HalfSpaces:
    """For a few decisions and rivals: the distance to every half-space, in one product."""

    normals: Tensor
    """`[p, D R]`, of length 1."""
    offsets: Tensor
    decisions: int
    rate: Tensor
    """With `least`, gives `|y| @ rate + least`: a margin nearer to zero than this may be a tie."""
    least: Tensor

    @classmethod
    def of(cls, own: Terms, rivals: Terms, epsilon: float, rounding: float) -> "HalfSpaces":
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


class NearOptima:
    """The listed points within epsilon of a scenario's best, for little more than the product and its minimum.

    Comparing every objective with a limit costs several times what the product does. So take the minimum of each block
    of points, and look only into the blocks whose minimum is within the limit.
    """

    def __init__(self, points: Terms) -> None:
        filler = -len(points) % _BLOCK
        slope = pad(points.slope.T, (0, filler))
        offset = pad(points.offset, (0, filler), value=torch.finfo(torch.float64).max)
        self._weights = torch.cat([slope, offset[None]])
        self._blocks = self._weights.shape[1] // _BLOCK

    def __call__(self, y: Tensor, epsilon: float, error_bound: Tensor) -> Screened:
        """The pairs of a scenario and a point, in the order of the scenarios."""
        lifted = lift(y)
        band = lifted.abs() @ error_bound
        reach = (band + epsilon)[:, None]
        least = y.new_empty(len(y), 1)
        pieces = slices(len(y), self._weights.shape[1], y.device)
        buffer = y.new_empty(len(y[pieces[0]]), self._weights.shape[1])
        blocks = []
        values = []
        for rows in pieces:
            part = lifted[rows]
            objectives = torch.mm(part, self._weights, out=buffer[: len(part)]).view(-1, _BLOCK)
            minima = objectives.amin(1).view(len(part), -1)
            limit = torch.amin(minima, 1, keepdim=True, out=least[rows]) + reach[rows]
            block = (minima <= limit).view(-1).nonzero()[:, 0]
            values.append(objectives.index_select(0, block))
            blocks.append(block + rows.start * self._blocks)

        block = torch.cat(blocks)
        block_row = block // self._blocks
        regret = torch.cat(values).sub_(least.index_select(0, block_row))
        place, slot = (regret <= reach.index_select(0, block_row)).nonzero(as_tuple=True)
        row = block_row.index_select(0, place)
        alone = (row.diff(prepend=row[:1] - 1) != 0) & (row.diff(append=row[-1:] + 1) != 0)
        clear = alone | (regret[place, slot] < epsilon - band.index_select(0, row))
        return Screened(row, block.index_select(0, place) % self._blocks * _BLOCK + slot, clear)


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
    """At epsilon 0: guess each scenario's winner, and look only along the edges there.

    A point that is better than all its neighbours is the optimum, so the margin itself proves the guess right.
    """

    guess: Guesser
    facets: Tensor
    """`[C, p + 1]`: the distinct edges, scaled so that the product with `[y, 1]` is a distance."""
    index: Tensor
    """`[V, A]`: each point's facets, padded with copies of its first."""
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
        facets, facet = distinct_rows(gap.affine / length)
        slot = torch.arange(int(degree.max()), device=edges.device)
        edge = (degree.cumsum(0) - degree)[:, None] + slot * (slot < degree[:, None])
        return cls(Guesser(points.affine), facets, facet[edge], float(length.min()))

    def winners(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each scenario's guessed winner and its margin, which is negative where the guess is wrong."""
        lifted = lift(y)
        own_entries = self.index.shape[1] * self.facets.shape[1]
        winner = self.guess(lifted)
        margin = y.new_empty(len(y))
        few_facets = len(self.facets) <= 4 * own_entries
        size = max(1, _cached(lifted.device) // (len(self.facets) if few_facets else own_entries))
        for part, points, place in zip(lifted.split(size), winner.split(size), margin.split(size), strict=True):
            index = self.index.index_select(0, points)
            if few_facets:
                distances = (part @ self.facets.T).gather(1, index)
            else:
                facets = self.facets.index_select(0, index.flatten()).view(*index.shape, -1)
                distances = facets.mul_(part[:, None]).sum(2)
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
