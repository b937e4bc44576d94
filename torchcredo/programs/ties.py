"""The one rule for ties: two objectives are equal if they differ by no more than the difference can be off.

That error is sized by the terms in which they differ, so a large cost that both share excuses nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.chunks import CHUNK
from ..data.cases import EPS

_COARSE_SHARE_OF_TOLERANCE = 0.01
_COARSE_SHARE_OF_OBJECTIVE = 1e-5
_FINE_SHARE_OF_OBJECTIVE = 1e-10


class Excess(NamedTuple):
    """By how much some objectives exceed their rivals'."""

    value: Tensor
    rounding: Tensor
    """How far it may be off through arithmetic, and through the dtype of the scenarios."""
    error: Tensor
    """How far it may be off through a solver's accuracy, or a rounded decision."""
    size: Tensor
    """Of the terms in which the two objectives differ."""

    def slack(self, allowed: Tensor | float) -> Tensor:
        """`allowed` less the excess: zero at a tie, and negative where the rival wins."""
        slack = allowed - self.value
        return slack.masked_fill(slack.abs() <= self.rounding + self.error + 4 * EPS * allowed, 0.0)

    def is_coarse(self, allowed: Tensor | float) -> Tensor:
        """Where the solver's error is too large to pass for a tie, given the regret that is `allowed`."""
        allowed = torch.as_tensor(allowed, dtype=self.value.dtype, device=self.value.device)
        for_tolerance = self.error > _COARSE_SHARE_OF_TOLERANCE * allowed
        for_tolerance &= self.error > _FINE_SHARE_OF_OBJECTIVE * self.size
        # With no tolerance, a tie is anything within the solver's accuracy, unless that is poor.
        for_objective = (self.error > _COARSE_SHARE_OF_OBJECTIVE * self.size) & (self.size > 100 * self.error)
        return torch.where(allowed > 0, for_tolerance, for_objective)

    def is_clear_gain(self) -> Tensor:
        """Where the objective is below the rival's by far more than any solver's error."""
        return self.value < -1e3 * (self.rounding + self.error) - _COARSE_SHARE_OF_OBJECTIVE * self.size


def excess_by_terms(prices: Tensor, own: Tensor, rival: Tensor, noise: Tensor, rounding: float) -> Excess:
    """Row by row, `prices . (own - rival)`. Amounts that differ by no more than their `noise` are the same."""
    difference = own - rival
    differs = difference.abs() > noise
    prices = prices * differs
    products = prices * difference
    weights = prices.abs()
    return Excess(
        value=products.sum(-1),
        rounding=2 * (rounding + EPS) * products.abs().sum(-1),
        error=(weights * noise).sum(-1),
        size=(weights * (own.abs() + rival.abs())).sum(-1),
    )


def excess_by_values(own: Tensor, rival: Tensor, size: Tensor, error: Tensor) -> Excess:
    """For objectives whose terms are not known. `size` and `error` are those of both together."""
    return Excess(own - rival, 2 * EPS * size, error, size)


def may_be_rounded(values: Tensor) -> Tensor:
    """Whole numbers and short binary fractions are taken as they stand; any other value may have been rounded."""
    return (values * 256).frac() != 0


def entry_noise(z: Tensor, rounding: float) -> Tensor:
    """A bound on the error in each entry of points `[R, d]` that are accurate to the relative `rounding`."""
    size = z.abs()
    noise = 2 * rounding * size
    if rounding > EPS:
        # A solve spreads the rounding of its large entries over the others. That may leave a trace where there should
        # be a zero, but is not allowed to blur a small entry.
        spread = 32 * EPS * size.amax(-1, keepdim=True)
        noise += torch.where(size <= spread.clamp_max(1e-11), size, torch.minimum(spread, 1e-9 * size))
    return noise * may_be_rounded(z)


def match(z: Tensor, listed: Tensor, rounding: float, listed_rounding: float) -> tuple[Tensor, Tensor]:
    """For each decision, the index of the closest listed point, and whether only rounding tells them apart."""
    code = torch.cat([listed, z]).unique(dim=0, return_inverse=True)[1]
    table = torch.full_like(code, -1).scatter_reduce(
        0, code[: len(listed)], torch.arange(len(listed), device=z.device), "amin", include_self=False
    )
    index = table[code[len(listed) :]]
    for rows in (index < 0).nonzero()[:, 0].split(max(1, 4 * CHUNK // len(listed))):
        index[rows] = torch.cdist(z[rows], listed, p=torch.inf).argmin(1)
    closest = listed[index]
    return index, ((z - closest).abs() <= entry_noise(z, rounding) + entry_noise(closest, listed_rounding)).all(1)
