"""Arithmetic on contexts that rounds alike whatever the size of the batch."""

from collections.abc import Callable

import torch
from torch import Tensor

BLOCK_ROWS = 64


def padded(rows: Tensor, count: int = BLOCK_ROWS) -> Tensor:
    """`count` rows: these, and then copies of the last."""
    return torch.cat([rows, rows[-1:].expand(count - len(rows), -1)])


def in_equal_blocks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`function(x)`, for one that maps row to row. Kernels round otherwise at the end of an odd-sized array."""
    return torch.cat([function(padded(block))[: len(block)] for block in x.split(BLOCK_ROWS)])


def product_by_rows(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, with every row summed in one order. In BLAS the order depends on a row's place in memory."""
    result = rows.new_zeros(*rows.shape[:-1], matrix.shape[-1])
    for column, weights in zip(rows.split(1, dim=-1), matrix.split(1, dim=-2), strict=True):
        result += column * weights
    return result
