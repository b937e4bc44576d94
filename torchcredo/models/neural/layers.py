"""The parts from which the networks are built."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from ..arithmetic import Scaling

_LEAST_SCALE = 1e-3  # In standard units. Without a floor, repeated rows have unbounded likelihood.


class Units(nn.Module):
    """A `Scaling` that moves and is saved with its model."""

    center: Tensor
    spread: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(width, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(width, dtype=torch.float64))

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.center, self.spread)

    def measure(self, rows: Tensor) -> None:
        self.center, self.spread = Scaling.of(rows)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Follow the model's device but not its dtype: a rounded center would shift every draw.
        device = fn(self.center).device
        self.center = self.center.to(device)
        self.spread = self.spread.to(device)
        return self


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs)
    )


def as_scale(raw: Tensor) -> Tensor:
    """Any number as a standard deviation; 0 gives about 0.3."""
    return nn.functional.softplus(raw - 1) + _LEAST_SCALE
