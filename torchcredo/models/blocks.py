"""Arithmetic on contexts that rounds alike whatever the size of the batch."""

from collections.abc import Callable

import torch
from torch import Tensor

_BLOCK_ROWS = 64


def in_equal_blocks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`function(x)`, for one that maps row to row. Kernels round otherwise at the end of an odd-sized array."""
    results = []
    for block in x.split(_BLOCK_ROWS):
        padding = block[-1:].expand(_BLOCK_ROWS - len(block), -1)
        results.append(function(torch.cat([block, padding]))[: len(block)])
    return torch.cat(results)


def product_by_rows(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, with every row summed in one order. In BLAS the order depends on a row's place in memory."""
    result = rows.new_zeros(*rows.shape[:-1], matrix.shape[-1])
    for column, weights in zip(rows.split(1, dim=-1), matrix.split(1, dim=-2), strict=True):
        result += column * weights
    return result
