"""Objectives that are affine in the scenario, `f(z; y) = y . g(z) + h(z)`, as rows of their terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.cases import EPS
from .base import Decisions
from .ties import Excess, excess_by_terms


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


def excess_over(y: Tensor, own: Terms, rivals: Terms, rounding: float) -> Excess:
    """Row by row, `f(z; y) - f(r; y)`. Against a ray, it is how fast the objective falls along it."""
    weight = rivals.weight[:, None]
    noise = torch.addcmul(rivals.noise, weight, own.noise)
    return excess_by_terms(lift(y), weight * own.affine, rivals.affine, noise, rounding)


def exact_slack(y: Tensor, own: Terms, rivals: Terms, epsilon: float, rounding: float) -> Tensor:
    """Row by row, `epsilon + f(r; y) - f(z; y)`: zero at a tie, negative where the rival wins."""
    return excess_over(y, own, rivals, rounding).slack(epsilon * rivals.weight)


def error_bound(own: Terms, rivals: Terms, rounding: float) -> Tensor:
    """`[p + 1]`: times `|[y, 1]|`, a bound on any tie tolerance plus the rounding of a matrix product."""
    size = own.largest.affine + rivals.largest.affine
    return size * (2 * rounding + (len(size) + 4) * EPS) + 2 * (own.largest.noise + rivals.largest.noise)


def nothing_shared(y: Tensor) -> Tensor:
    return y.new_zeros(len(y))


@dataclass
class AffineForm:
    """An objective `y . g(z) + h(z) + shared(y)`."""

    terms: Callable[[Tensor], Tensor]
    """Gives `[g(z), h(z)]`, differentiably."""
    noise: Callable[[Tensor, float], Tensor]
    """Bounds the errors of the terms, given the rounding in `z`."""
    shared: Callable[[Tensor], Tensor] = nothing_shared
    """The part that is the same for every decision, kept apart so that it drowns no regret in its rounding."""

    def __call__(self, z: Tensor, rounding: float, *, ray: bool = False) -> Terms:
        return Terms.of(self.terms(z), self.noise(z, rounding), ray=ray)

    def of(self, decisions: Decisions) -> Terms:
        terms = self(decisions.points, decisions.rounding)
        if decisions.exact is not None:
            terms.noise[decisions.exact] = self.noise(decisions.points[decisions.exact], EPS)
        return terms
