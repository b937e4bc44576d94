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

from .query import EPS, Query, slices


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
        is_point = self.weight == 1
        return self if bool(is_point.all()) else self[is_point]

    @cached_property
    def whole(self) -> bool:
        return not self.value.frac().any()

    @cached_property
    def largest(self) -> "Terms":
        """One row, with the largest size and the largest noise of each term."""
        return Terms(self.value.abs().amax(0), self.noise.amax(0))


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
    size = own.largest.affine + rivals.largest.affine
    return size * (2 * rounding + (len(size) + 4) * EPS) + 2 * (own.largest.noise + rivals.largest.noise)


class Lengths(NamedTuple):
    inverse: Tensor
    """`[D, R]`: one over `|g(r) - g(z)|`, infinite where the rival has the decision's own `g`."""
    shortest: Tensor
    """`[D]`: the least length that is not zero."""
    beaten: Tensor
    """`[D]`: whether a rival with the decision's own `g` beats it, and so in every scenario."""


class Screened(NamedTuple):
    """The pairs that no rival point clearly beats."""

    row: Tensor
    decision: Tensor
    clear: Tensor
    """Which of them clearly stand."""


def measure(own: Terms, rivals: Terms, epsilon: float, rounding: float) -> Lengths:
    length = torch.cdist(own.slope, rivals.slope, compute_mode="donot_use_mm_for_euclid_dist")
    if rivals.points is not rivals:
        length = torch.where(rivals.is_ray, rivals.slope.norm(dim=1), length)
    noise = (own.largest.slope_noise + rivals.largest.slope_noise).norm()
    decision, rival = (length <= noise).nonzero(as_tuple=True)
    near_own = own[decision]
    near_rivals = rivals[rival]
    exact = difference(near_own, near_rivals).slope.norm(dim=1)
    length[decision, rival] = exact
    slack = exact_slack(torch.zeros_like(near_own.slope), near_own, near_rivals, epsilon, rounding)
    defeats = length.new_zeros(len(own)).index_add_(0, decision, ((exact == 0) & (slack < 0)).double())
    inverse = length.reciprocal_()
    return Lengths(inverse, shortest=1 / inverse.nan_to_num(posinf=0.0).amax(1), beaten=defeats > 0)


def screen(query: Query, own: Terms, rivals: Terms) -> Screened:
    lifted = lift(query.y)
    band = lifted.abs() @ error_bound(own, rivals, query.rounding)
    if len(rivals.points):
        limit = (lifted @ rivals.points.affine.T).amin(1) + query.epsilon
    else:
        limit = torch.full_like(band, math.inf)
    if query.assignment is None:
        values = lifted @ own.affine.T
    else:
        values = (lifted * own.affine[query.assignment]).sum(1, keepdim=True)
    row, column = (values <= (limit + band)[:, None]).nonzero(as_tuple=True)
    if query.need == "verdict" and query.epsilon and rivals.points is rivals:
        clear = values[row, column] < (limit - band)[row]
    else:
        clear = torch.zeros_like(row, dtype=torch.bool)
    return Screened(row, query.decision_at(row, column), clear)


def nearest(
    query: Query, row: Tensor, decision: Tensor, own: Terms, rivals: Terms, lengths: Lengths | None = None
) -> tuple[Tensor, Tensor]:
    """The margins of the given pairs, negative outside the region, and the indices of their nearest rivals.

    The indices mean something only if the query needs witnesses.
    """
    if not len(row) or not len(rivals):
        return query.y.new_full((len(row),), math.inf), torch.zeros_like(row)
    width = query.y.shape[1] if lengths is not None or len(own) == 1 else max(len(rivals), query.y.shape[1])
    pieces = slices(len(row), width, row.device)
    if len(pieces) > 1:
        # Results go into place: small survivors between large temporaries would fragment the heap.
        margin = query.y.new_empty(len(row))
        index = torch.empty_like(row)
        for part in pieces:
            margin[part], index[part] = nearest(query, row[part], decision[part], own, rivals, lengths)
        return margin, index
    if lengths is None:
        used, decision = decision.unique(return_inverse=True)
        own = own[used]
        lengths = measure(own, rivals, query.epsilon, query.rounding)

    sweep = _Sweep(query, query.y.index_select(0, row), decision, own, rivals, lengths)
    margin, index = sweep.least_ratios()
    doubtful = sweep.doubtful(margin)
    for part in slices(len(doubtful), len(rivals), row.device):
        margin[doubtful[part]], index[doubtful[part]] = sweep.careful_ratios(doubtful[part]).min(1)
    return margin.masked_fill_(lengths.beaten[decision], -math.inf), index


class _Sweep:
    """Some pairs of a scenario `y` and a `decision`, each against every rival."""

    def __init__(self, query: Query, y: Tensor, decision: Tensor, own: Terms, rivals: Terms, lengths: Lengths) -> None:
        self.query = query
        self.y = y
        self.decision = decision
        self.own = own
        self.rivals = rivals
        self.lengths = lengths
        lifted = lift(y)
        spare = query.epsilon - (lifted * own.affine.index_select(0, decision)).sum(1, keepdim=True)
        self.extended = torch.cat([lifted, spare], 1)
        """Its product with a rival's `value` is the slack."""
        self.band = lifted.abs() @ error_bound(own, rivals, query.rounding) + 4 * EPS * query.epsilon
        """A slack nearer to zero than this may be a tie."""

    def least_ratios(self) -> tuple[Tensor, Tensor]:
        """Of slack to length, by matrix products into buffers that stay in the caches."""
        margin = self.y.new_empty(len(self.y))
        index = torch.zeros_like(self.decision)
        pieces = slices(len(margin), 4 * len(self.rivals), margin.device)
        buffers = margin.new_empty(2, len(margin[pieces[0]]), len(self.rivals))
        weights = self.rivals.value.T
        for part in pieces:
            decision = self.decision[part]
            slack, inverse = buffers[:, : len(decision)]
            torch.mm(self.extended[part], weights, out=slack)
            ratio = _per_length(slack, torch.index_select(self.lengths.inverse, 0, decision, out=inverse))
            torch.amin(ratio, 1, out=margin[part])
            if self.query.need == "witness":
                torch.argmin(ratio, 1, out=index[part])
        return margin, index

    def doubtful(self, margin: Tensor) -> Tensor:
        """The pairs that rounding may have put on the wrong side."""
        pairs = (margin.abs() * self.lengths.shortest[self.decision] <= self.band).nonzero()[:, 0]
        if len(pairs) and self.query.epsilon % 1 == 0 and self.rivals.whole and self.own.whole:
            # Products of small whole numbers are exact as they stand, and such data ties all the time.
            return pairs[(self.band[pairs] >= 0.5) | self.extended[pairs].frac().any(1)]
        return pairs

    def careful_ratios(self, pairs: Tensor) -> Tensor:
        """`[M, R]`, with every slack near zero redone term by term."""
        slack = self.extended[pairs] @ self.rivals.value.T
        place, rival = (slack.abs() <= self.band[pairs, None]).nonzero(as_tuple=True)
        for part in slices(len(place), self.extended.shape[1], pairs.device):
            pair = pairs[place[part]]
            own = self.own[self.decision[pair]]
            exact = exact_slack(self.y[pair], own, self.rivals[rival[part]], self.query.epsilon, self.query.rounding)
            slack[place[part], rival[part]] = exact
        return _per_length(slack, self.lengths.inverse[self.decision[pairs]])


def _per_length(slack: Tensor, inverse: Tensor) -> Tensor:
    # Only a rival of length zero gives NaN or an infinity here, and it cuts nothing.
    return slack.mul_(inverse).nan_to_num_(nan=math.inf, posinf=math.inf, neginf=math.inf)
