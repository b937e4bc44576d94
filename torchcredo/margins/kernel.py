"""The closed-form margin, for objectives that are affine in the scenario.

With `f(z; y) = y . g(z) + h(z)`, a rival `r` cuts the half-space `epsilon + f(r; y) - f(z; y) < 0` off the region:

    margin(z, y) = min over r of (epsilon + f(r; y) - f(z; y)) / |g(r) - g(z)|

Matrix products settle nearly every pair. The few that rounding leaves in doubt are redone term by term.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.chunks import slices
from ..data.cases import EPS
from ..programs.terms import Terms, difference, error_bound, exact_slack, lift
from .query import Query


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
