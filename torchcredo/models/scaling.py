"""Standard units, in which every model does its fitting."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Scaling(NamedTuple):
    """Each column's mean and standard deviation. A constant column has spread 0, so it is restored exactly."""

    center: Tensor
    spread: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> Self:
        # Offsets from one row are exactly zero in a constant column; offsets from a rounded mean are not.
        offsets = rows.double() - rows[0].double()
        shift = offsets.mean(0)
        return cls(rows[0].double() + shift, (offsets - shift).square().mean(0).sqrt())

    def standardize(self, rows: Tensor) -> Tensor:
        """Columns that were constant become 0, whatever they hold now."""
        return (rows - self.center) / torch.where(self.spread > 0, self.spread, torch.inf)

    def restore(self, rows: Tensor) -> Tensor:
        return self.center + self.spread * rows
