"""What all routes for affine objectives share: gradients and failure scenarios, once the rival is known."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.memo import Memo
from ..core.tolerance import Tolerance
from ..programs.affine import AffineProgram
from ..programs.terms import Terms
from .relative import Wedges, affine_terms
from .route import Route
from .training import TrainingRivals, fade


class AffineRoute(Route):
    program: AffineProgram
    has_quick_verdicts = True
    trains = True

    def __init__(self, program: AffineProgram) -> None:
        self.program = program
        self.form = program.form
        self.own = program.own
        self._shared: Memo[Tensor | None] = Memo(2)

    def optimal_witness(self, y: Tensor, rounding: float) -> Tensor:
        return self.program.best(y, rounding).terms.value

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

    def margins_to_train(
        self, own: Tensor, y: Tensor, found: TrainingRivals, tolerance: Tolerance, scale: float
    ) -> Tensor:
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


def typical_length(rivals: Terms) -> float:
    """The root mean square distance between the rivals' `g`."""
    normals = rivals.points.slope
    length = float((2 * normals.var(0, correction=0).sum()).sqrt()) if len(normals) else 0.0
    return length or 1.0
