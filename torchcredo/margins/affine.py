"""What all routes for affine objectives share: regrets, gradients and failure scenarios, once the rival is known."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.memo import Memo
from ..core.tolerance import Tolerance
from .kernel import Terms, error_bound, exact_slack, lift
from .query import EPS, Decisions, Query, Regrets, slices
from .relative import Wedges, affine_terms
from .training import Opponents, fade


def _nothing_shared(y: Tensor) -> Tensor:
    return y.new_zeros(len(y))


@dataclass
class AffineForm:
    """An objective `y . g(z) + h(z) + shared(y)`."""

    terms: Callable[[Tensor], Tensor]
    """Gives `[g(z), h(z)]`, differentiably."""
    noise: Callable[[Tensor, float], Tensor]
    """Bounds the errors of the terms, given the rounding in `z`."""
    shared: Callable[[Tensor], Tensor] = _nothing_shared
    """The part that is the same for every decision, kept apart so that it drowns no regret in its rounding."""

    def __call__(self, z: Tensor, rounding: float, *, ray: bool = False) -> Terms:
        return Terms.of(self.terms(z), self.noise(z, rounding), ray=ray)

    def of(self, decisions: Decisions) -> Terms:
        terms = self(decisions.points, decisions.rounding)
        if decisions.exact is not None:
            terms.noise[decisions.exact] = self.noise(decisions.points[decisions.exact], EPS)
        return terms


class AffineRoute(ABC):
    def __init__(self, form: AffineForm) -> None:
        self.form = form
        self._terms: Memo[Terms] = Memo(8)
        self._shared: Memo[Tensor | None] = Memo(2)

    @abstractmethod
    def optimum(self, y: Tensor, rounding: float) -> Terms:
        """Each scenario's best rival: a ray where it is unbounded. Where none is known, a ray of zeros."""

    def own(self, decisions: Decisions) -> Terms:
        return self._terms.get(decisions, lambda: self.form.of(decisions))

    def costs(self, query: Query) -> Tensor:
        own = self.own(query.decisions).affine
        lifted = lift(query.y)
        shared = self.form.shared(query.y)[:, None]
        if query.assignment is None:
            return torch.addmm(shared, lifted, own.T)
        return (lifted * own[query.assignment]).sum(1, keepdim=True) + shared

    def regrets(self, query: Query) -> Regrets:
        values = query.y.new_empty(len(query.y), query.width)
        if not len(query.y):
            return Regrets(values, query.y.new_empty(0), pad(query.y, (0, 2)))
        own = self.own(query.decisions)
        best = self.optimum(query.y, query.rounding)
        for rows in slices(len(query.y), query.width * best.value.shape[1], query.y.device):
            values[rows] = regret_against(query.rows(rows), own, best[rows])
        no_optimum = best.is_ray
        products = lift(query.y) * best.affine
        optimum = products.sum(1) + self.form.shared(query.y)
        return Regrets(
            values=values.clamp_min_(0).masked_fill_(no_optimum[:, None], math.inf),
            optimum=optimum.masked_fill_(no_optimum, -math.inf),
            witness=best.value,
            error=4 * EPS * products.abs().sum(1, keepdim=True),
        )

    def shared_terms(self, y: Tensor) -> Tensor | None:
        """`[p + 1]`: the slope and offset of the objective's shared part, or None if that part is not affine."""
        dim = y.shape[-1]
        return self._shared.get((dim, y.device), lambda: affine_terms(self.form.shared, dim, y.device))

    def shared_near(self, y: Tensor) -> Tensor:
        """`[..., p + 1]`: the same for each scenario. A shared part that is not affine is held at its value there."""
        terms = self.shared_terms(y)
        if terms is None:
            return pad(self._shared_at(y)[..., None], (y.shape[-1], 0))
        return terms.expand(*y.shape[:-1], -1)

    def differentiable_margin(
        self, z: Tensor, y: Tensor, tolerance: Tolerance, witness: Tensor, inside: Tensor
    ) -> Tensor:
        rival = Terms.exact(witness)
        return self.margin_against(rival.less(self.form.terms(z)), rival, y, tolerance, inside)

    def margin_against(self, gap: Terms, rival: Terms, y: Tensor, tolerance: Tolerance, inside: Tensor) -> Tensor:
        """Inside, the distance to where the rival wins; outside, the slack. `gap` is `f(r; y) - f(z; y)`."""
        slack = gap.at(y) + tolerance.epsilon * rival.weight
        if not tolerance.relative:
            squared = gap.slope.square().sum(-1)
            return slack / torch.where(inside & (squared > 0), squared, 1.0).sqrt()
        distance = Wedges.of(gap.affine, rival, self.shared_near(y), tolerance).approach(y).distance
        value = rival.weight * (rival.at(y) + self._shared_at(y))
        return torch.where(inside, distance.nan_to_num(0.0, 0.0, 0.0), slack + tolerance.relative * value.abs())

    def margins_to_train(self, own: Tensor, y: Tensor, found: Opponents, tolerance: Tolerance, scale: float) -> Tensor:
        """`[K, B]` for draws `[K, B, p]` and the decisions whose slope and offset are `own`."""
        rival = Terms.exact(found.witness)
        gap = rival.less(own)
        cuts = found.inside & ~found.settled
        if own.requires_grad:
            fixed = gap.value.detach()
            share = fade(gap.slope.detach().norm(dim=2), scale).masked_fill(~cuts, 1.0)
            gap = Terms.exact(fixed + share[..., None] * (gap.value - fixed))
        margins = self.margin_against(gap, rival, y, tolerance, cuts)
        return found.settle(torch.where(cuts, margins, margins / scale))

    def failure(self, z: Tensor, y: Tensor, tolerance: Tolerance, upper: Tensor, witness: Tensor) -> Tensor:
        rival = Terms.exact(witness)
        return self.failure_against(rival.less(self.form.terms(z)), rival, y, tolerance, upper)

    def failure_against(self, gap: Terms, rival: Terms, y: Tensor, tolerance: Tolerance, upper: Tensor) -> Tensor:
        """The nearest scenarios in which the rivals win, which lie `upper` away."""
        # A tie is optimal, so step just past it.
        past = 1e-9 * (upper + y.norm(dim=1))[:, None]
        if tolerance.relative:
            approach = Wedges.of(gap.affine, rival, self.shared_near(y), tolerance).approach(y)
            return approach.point + past * approach.inward
        return y - gap.slope / gap.slope.norm(dim=1, keepdim=True) * (upper[:, None] + past)

    def _shared_at(self, y: Tensor) -> Tensor:
        return self.form.shared(y.flatten(0, -2)).reshape(y.shape[:-1])


def regret_against(query: Query, own: Terms, best: Terms) -> Tensor:
    """`f(z; y) - f(r; y)` for each scenario's own rival `r`: `[N, D]`, or `[N, 1]` with an assignment."""
    if query.assignment is not None:
        return -exact_slack(query.y, own[query.assignment], best, 0.0, query.rounding)[:, None] + 0.0
    lifted = lift(query.y)
    regret = lifted @ own.affine.T - (lifted * best.affine).sum(1, keepdim=True)
    # Well clear of the band, cancellation has cost the difference no digit that matters.
    band = 1e3 * lifted.abs() @ error_bound(own, best, query.rounding)
    row, decision = (regret.abs() <= band[:, None]).nonzero(as_tuple=True)
    regret[row, decision] = -exact_slack(query.y[row], own[decision], best[row], 0.0, query.rounding) + 0.0
    return regret


def typical_length(rivals: Terms) -> float:
    """The root mean square distance between the rivals' `g`."""
    normals = rivals.points.slope
    length = float((2 * normals.var(0, correction=0).sum()).sqrt()) if len(normals) else 0.0
    return length or 1.0
