"""Training rows: read from a user's batch, or served to the trainer."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

Rows = dict[str, Tensor]
"""Scenarios under `"y"`; optionally contexts under `"x"` and optimal decisions under `"z"`."""


def read_batch(batch: Any) -> Rows:
    """Name the parts of a batch, and give a vector its column axis."""
    if isinstance(batch, Tensor):
        batch = {"y": batch}
    elif isinstance(batch, list | tuple) and len(batch) in (1, 2):
        batch = dict(zip("yx", reversed(batch), strict=False))
    if not isinstance(batch, Mapping) or "y" not in batch or not set(batch) <= {"x", "y", "z"}:
        raise ValueError('A batch must be y, (x, y), or a dict with the key "y" and optionally "x" and "z".')
    return {name: part[:, None] if part.ndim == 1 else part for name, part in batch.items()}


def take(rows: Rows, index: Tensor) -> Rows:
    return {name: part[index.to(part.device)] for name, part in rows.items()}


class Batches:
    """Batches of nearly equal size, each cut by one indexing operation where a `DataLoader` would stack rows."""

    def __init__(self, rows: Rows, batch_size: int, *, shuffle: bool) -> None:
        self.rows = rows
        self.batch_size = batch_size
        self.shuffle = shuffle

    def __len__(self) -> int:
        return math.ceil(len(self.rows["y"]) / self.batch_size)

    def __iter__(self) -> Iterator[Rows]:
        count = len(self.rows["y"])
        order = torch.randperm(count, device="cpu") if self.shuffle else torch.arange(count, device="cpu")
        return (take(self.rows, index) for index in order.tensor_split(len(self)))
