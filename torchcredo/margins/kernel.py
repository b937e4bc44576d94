"""The closed-form margin, for objectives that are affine in the scenario.

With `f(z; y) = y . g(z) + h(z)`, a rival `r` cuts the half-space `epsilon + f(r; y) - f(z; y) < 0` off the region:

    margin(z, y) = min over r of (epsilon + f(r; y) - f(z; y)) / |g(r) - g(z)|

Matrix products settle nearly every pair. The few that rounding leaves in doubt are redone term by term.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .query import CHUNK, EPS, Query


@dataclass(eq=False)
class Terms:
    """The objectives `y . slope + offset` of some decisions or rays."""

    value: Tensor
    """`[R, p + 2]`: the slope, the offset and the weight side by side, so that one product gives every slack."""
    noise: Tensor
    """`[R, p + 1]`: bounds on the errors of the slope and the offset."""

    @classmethod
    def of(cls, terms: Tensor, noise: Tensor, *, ray: bool = False) -> "Terms":
        return cls(pad(terms, (0, 1), value=0.0 if ray else 1.0), noise)

    @classmethod
    def exact(cls, value: Tensor) -> "Terms":
        """Terms that are taken as they stand, such as a witness."""
        return cls(value, value.new_zeros(()).expand_as(value[..., :-1]))

    @classmethod
    def join(cls, *parts: "Terms") -> "Terms":
        return cls(torch.cat([part.value for part in parts]), torch.cat([part.noise for part in parts]))

    def __len__(self) -> int:
        return self.value.shape[0]

    def __getitem__(self, index: Tensor | slice) -> "Terms":
        if isinstance(index, Tensor) and index.dtype == torch.long and index.ndim == 1:
            # Several times quicker than indexing.
            return Terms(self.value.index_select(0, index), self.noise.index_select(0, index))
        return Terms(self.value[index], self.noise[index])

    def to(self, device: torch.device | str) -> "Terms":
        return Terms(self.value.to(device), self.noise.to(device))

    @property
    def slope(self) -> Tensor:
        return self.value[..., :-2]

    @property
    def offset(self) -> Tensor:
        return self.value[..., -2]

    @property
    def weight(self) -> Tensor:
        """1 for a decision and 0 for a ray, along which the objective must not fall whatever epsilon is."""
        return self.value[..., -1]

    @property
    def slope_noise(self) -> Tensor:
        return self.noise[..., :-1]

    @property
    def offset_noise(self) -> Tensor:
        return self.noise[..., -1]

    @property
    def is_ray(self) -> Tensor:
        return self.weight == 0

    def at(self, y: Tensor) -> Tensor:
        """Row by row, the objective."""
        return (y * self.slope).sum(-1) + self.offset

    def less(self, own: Tensor) -> "Terms":
        """Row by row, `f(r; y) - f(z; y)` for these rivals and the decisions whose slope and offset are `own`."""
        return Terms.exact(self.value - self.weight[..., None] * pad(own, (0, 1)))

    @cached_property
    def affine(self) -> Tensor:
        """`[R, p + 1]`: the product with `[y, 1]` is the objective."""
        return self.value[..., :-1].contiguous()

    @cached_property
    def points(self) -> "Terms":
        """Without the rays."""
        is_point = self.value[:, -1] == 1
        return self if bool(is_point.all()) else self[is_point]

    @cached_property
    def whole(self) -> bool:
        return not self.value.frac().any()

    @cached_property
    def extent(self) -> tuple[Tensor, Tensor]:
        """The largest size and the largest noise of each term."""
        return self.affine.abs().amax(0), self.noise.amax(0)


def lift(y: Tensor) -> Tensor:
    return pad(y, (0, 1), value=1.0)


def difference(own: Terms, rivals: Terms) -> Terms:
    """Row by row, `f(r) - f(z)`, with the rival's weight. A term that is all noise is zero."""
    weight = rivals.weight[:, None]
    terms = torch.addcmul(rivals.affine, weight, own.affine, value=-1)
    noise = torch.addcmul(rivals.noise, weight, own.noise)
    real = terms.abs() > noise
    return Terms(torch.cat([terms * real, weight.expand(len(terms), 1)], 1), noise * real)


def exact_slack(y: Tensor, own: Terms, rivals: Terms, epsilon: float, rounding: float) -> Tensor:
    """Row by row, `epsilon + f(r; y) - f(z; y)`: zero at a tie, negative where the rival wins."""
    gap = difference(own, rivals)
    lifted = lift(y)
    products = lifted * gap.affine
    slack = products.sum(1) + epsilon * rivals.weight
    tolerance = 2 * (rounding + EPS) * products.abs().sum(1) + (lifted.abs() * gap.noise).sum(1)
    return slack.masked_fill(slack.abs() <= tolerance, 0.0)


def error_bound(own: Terms, rivals: Terms, rounding: float) -> Tensor:
    """`[p + 1]`: times `|[y, 1]|`, a bound on any tie tolerance plus the rounding of a matrix product."""
    (own_size, own_noise), (size, noise) = own.extent, rivals.extent
    return (own_size + size) * (2 * rounding + (len(size) + 4) * EPS) + 2 * (own_noise + noise)


class Lengths(NamedTuple):
    inverse: Tensor
    """`[D, R]`: one over `|g(r) - g(z)|`, infinite where the rival has the decision's own `g`."""
    shortest: Tensor
    """`[D]`: the least length that is not zero."""
    beaten: Tensor
    """`[D]`: whether a rival with the decision's own `g` beats it, and so in every scenario."""


def measure(own: Terms, rivals: Terms, epsilon: float, rounding: float) -> Lengths:
    normals = rivals.value[:, :-2]
    length = torch.cdist(own.value[:, :-2], normals, compute_mode="donot_use_mm_for_euclid_dist")
    if rivals.points is not rivals:
        length = torch.where(rivals.value[:, -1] == 0, normals.norm(dim=1), length)
    noise = (own.extent[1] + rivals.extent[1])[:-1].norm()
    decision, rival = (length <= noise).nonzero(as_tuple=True)
    near_own, near_rivals = own[decision], rivals[rival]
    length[decision, rival] = exact = difference(near_own, near_rivals).slope.norm(dim=1)
    slack = exact_slack(normals.new_zeros(len(rival), normals.shape[1]), near_own, near_rivals, epsilon, rounding)
    beaten = length.new_zeros(len(own), dtype=torch.bool).index_fill_(0, decision[(exact == 0) & (slack < 0)], True)
    inverse = length.reciprocal_()
    return Lengths(inverse, 1 / inverse.nan_to_num(posinf=0.0).amax(1), beaten)


def screen(query: Query, own: Terms, rivals: Terms) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and decisions of the pairs that no rival point clearly beats, and which of those clearly stand."""
    lifted = lift(query.y)
    band = lifted.abs() @ error_bound(own, rivals, query.rounding)
    if len(rivals.points):
        limit = (lifted @ rivals.points.affine.T).amin(1) + query.epsilon
    else:
        limit = torch.full_like(band, math.inf)
    values = (
        lifted @ own.affine.T
        if query.assignment is None
        else (lifted * own.affine[query.assignment]).sum(1, keepdim=True)
    )
    row, decision = (values <= (limit + band)[:, None]).nonzero(as_tuple=True)
    if query.need == "verdict" and query.epsilon and rivals.points is rivals:
        clear = values[row, decision] < (limit - band)[row]
    else:
        clear = torch.zeros_like(row, dtype=torch.bool)
    return row, decision if query.assignment is None else query.assignment[row], clear


def nearest(
    query: Query, row: Tensor, decision: Tensor, own: Terms, rivals: Terms, lengths: Lengths | None = None
) -> tuple[Tensor, Tensor]:
    """The margins of the given pairs, negative outside the region, and the indices of their nearest rivals.

    The indices are filled in only if the query needs witnesses.
    """
    size = max(1, CHUNK // max(len(rivals), query.y.shape[1]))
    if len(row) > size:
        # Results go into place: small survivors between large temporaries would fragment the heap.
        margin, index = query.y.new_empty(len(row)), torch.empty_like(row)
        for start in range(0, len(row), size):
            part = slice(start, start + size)
            margin[part], index[part] = nearest(query, row[part], decision[part], own, rivals, lengths)
        return margin, index
    if not len(row) or not len(rivals):
        return query.y.new_full((len(row),), math.inf), torch.zeros_like(row)
    if lengths is None:
        used, decision = decision.unique(return_inverse=True)
        own = own[used]
        lengths = measure(own, rivals, query.epsilon, query.rounding)

    lifted = lift(query.y.index_select(0, row))
    spare = query.epsilon - (lifted * own.affine.index_select(0, decision)).sum(1, keepdim=True)
    extended = torch.cat([lifted, spare], 1)
    ratio = _per_length(extended @ rivals.value.T, lengths.inverse.index_select(0, decision))
    margin = ratio.amin(1)

    band = lifted.abs() @ error_bound(own, rivals, query.rounding) + 4 * EPS * query.epsilon
    doubtful = (margin.abs() * lengths.shortest[decision] <= band).nonzero()[:, 0]
    if len(doubtful) and rivals.whole and own.whole:
        # Products of small whole numbers are exact as they stand, and such data ties all the time.
        doubtful = doubtful[(band[doubtful] >= 0.5) | extended[doubtful].frac().any(1) | (query.epsilon % 1 != 0)]
    if len(doubtful):
        slack = extended[doubtful] @ rivals.value.T
        pair, rival = (slack.abs() <= band[doubtful, None]).nonzero(as_tuple=True)
        step = max(1, CHUNK // lifted.shape[1])
        for some, their in zip(pair.split(step), rival.split(step), strict=True):
            at = doubtful[some]
            slack[some, their] = exact_slack(
                lifted[at, :-1], own[decision[at]], rivals[their], query.epsilon, query.rounding
            )
        ratio[doubtful] = redone = _per_length(slack, lengths.inverse[decision[doubtful]])
        margin[doubtful] = redone.amin(1)
    index = ratio.argmin(1) if query.need == "witness" else row
    return margin.masked_fill_(lengths.beaten[decision], -math.inf), index


def _per_length(slack: Tensor, inverse: Tensor) -> Tensor:
    # Only a rival of length zero gives NaN or an infinity here, and it cuts nothing.
    return slack.mul_(inverse).nan_to_num_(nan=math.inf, posinf=math.inf, neginf=math.inf)
