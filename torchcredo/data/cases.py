"""A case is one occasion to decide. A row is a past case, with the scenario that came about."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

Index = slice | Tensor

EPS = torch.finfo(torch.float64).eps
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Cases:
    """What is known of B cases before they are decided. Each part is optional."""

    count: int | None = None
    """B; None for a lone case, whose results have no batch axis."""
    x: Tensor | None = None
    """`[B, q]`: the contexts, which the model and a policy see."""
    known: Tensor | None = None
    """`[B, r]`: the known inputs, which the problem and a policy see."""
    samples: Tensor | None = None
    """`[K, B, p]`: draws that stand in for the model."""
    sample_rounding: float = 0.0
    groups: list[Hashable] | None = None
    """Each case's group, by its label."""
    codes: Tensor | None = None
    """`[B]`: each group's place among those of a calibration; -1 if it is not among them."""
    labels: Any = None
    """The pandas index that says which case each is, if they came with one."""
    covariates: Any = None
    """The frame from which `x` was encoded, if it was."""

    def __len__(self) -> int:
        return self.count or 1

    def __getitem__(self, index: Index) -> "Cases":
        places = range(len(self))[index] if isinstance(index, slice) else index.tolist()
        rows = index if isinstance(index, slice) else places
        return Cases(
            count=len(places),
            x=_take(self.x, index),
            known=_take(self.known, index),
            samples=None if self.samples is None else self.samples[:, index],
            sample_rounding=self.sample_rounding,
            groups=None if self.groups is None else [self.groups[place] for place in places],
            codes=_take(self.codes, index),
            labels=None if self.labels is None else self.labels[rows],
            covariates=None if self.covariates is None else self.covariates.iloc[rows],
        )

    @property
    def differ(self) -> bool:
        """Whether anything but their groups tells the cases apart."""
        return self.x is not None or self.known is not None or self.samples is not None

    def to(self, device: torch.device) -> "Cases":
        tensors = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Rows:
    y: Tensor
    """`[n, p]`: the scenarios."""
    rounding: float
    """The relative rounding of the dtype in which the scenarios were passed."""
    cases: Cases
    censored: Tensor | None = None
    """`[n, p]`: True where the outcome was seen only in part, and `y` holds no true value. None if it never was."""

    def __len__(self) -> int:
        return self.y.shape[0]

    def __getitem__(self, index: Index) -> "Rows":
        return Rows(self.y[index], self.rounding, self.cases[index], _take(self.censored, index))

    def thinned(self, most: int) -> "Rows":
        """No more than `most` rows, from all along them."""
        return self if len(self) <= most else self[spread_places(len(self), most, self.y.device)]

    def to(self, device: torch.device) -> "Rows":
        censored = None if self.censored is None else self.censored.to(device)
        return Rows(self.y.to(device), self.rounding, self.cases.to(device), censored)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """K scenarios for each of B cases, in float64: what a program is asked about. Past rows have K = 1."""

    y: Tensor
    """`[K, B, p]`."""
    known: Tensor
    """`[B, r]`, where r may be 0."""
    weights: Tensor | None = None
    """`[K, B]`, summing to 1 over the scenarios. None if they count alike."""
    rounding: float = EPS
    """The relative rounding of the dtype in which they were passed."""

    @classmethod
    def of(
        cls, y: Tensor, known: Tensor | None = None, *, weights: Tensor | None = None, rounding: float = EPS
    ) -> "Scenarios":
        """From tensors of any dtype. A `y` of shape `[B, p]` holds one scenario for each case."""
        y = y.double() if y.ndim == 3 else y.double()[None]
        known = y.new_empty(y.shape[1], 0) if known is None else known.double()
        return cls(y, known, None if weights is None else weights.double(), rounding)

    def __getitem__(self, cases: Index) -> "Scenarios":
        weights = None if self.weights is None else self.weights[:, cases]
        return Scenarios(self.y[:, cases], self.known[cases], weights, self.rounding)

    @property
    def shape(self) -> torch.Size:
        """`[K, B]`."""
        return self.y.shape[:2]

    @property
    def inputs(self) -> Tensor:
        """`[K, B, p + r]`: each scenario beside its case's known inputs."""
        if not self.known.shape[1]:
            return self.y
        return torch.cat([self.y, self.known.expand(len(self.y), -1, -1)], 2)

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean of `[K, B, ...]` over the scenarios. A scenario of weight 0 counts for nothing."""
        if self.weights is None:
            return values.mean(0)
        weights = self.weights.reshape(*self.shape, *[1] * (values.ndim - 2))
        return (values.masked_fill(weights == 0, 0.0) * weights).sum(0)


def spread_places(count: int, most: int, device: torch.device) -> Tensor:
    """No more than `most` places among `count`, one from each of as many runs.

    The place within a run moves on by the golden ratio. A fixed step could fall in with a cycle, and see only Mondays.
    """
    most = min(most, count)
    runs = torch.arange(most + 1, device=device)
    edges = runs * count // max(1, most)
    return edges[:-1] + ((runs[:-1].double() * _GOLDEN_RATIO).frac() * edges.diff()).long()


def evenly_spread(draws: Tensor, most: int) -> Tensor:
    """No more than `most` of the draws `[K, ...]`, from all along them, since a user's samples may be sorted."""
    count = len(draws)
    if count <= most:
        return draws
    return draws[[(2 * number + 1) * count // (2 * most) for number in range(most)]]


def _take(values: Tensor | None, index: Index) -> Tensor | None:
    return None if values is None else values[index]
