"""Standard units, and products that round alike whatever the size of the batch."""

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


def product_by_rows(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, with every row summed in one order. In BLAS the order depends on a row's place in memory."""
    result = rows.new_zeros(*rows.shape[:-1], matrix.shape[-1])
    for column, weights in zip(rows.split(1, dim=-1), matrix.split(1, dim=-2), strict=True):
        result += column * weights
    return result
