"""Cutting work into pieces that keep memory flat."""

import torch

CHUNK = 2**19
"""The most entries in one working matrix on the host, where it should stay in the caches."""
DEVICE_CHUNK = 2**25
"""The same on any other device, where each operation has a fixed cost and each look at a value stalls the queue."""


def chunk_size(device: torch.device) -> int:
    return CHUNK if device.type == "cpu" else DEVICE_CHUNK


def slices(count: int, width: int, device: torch.device) -> list[slice]:
    """Runs of `count` rows, each short enough for a working matrix of `width` columns."""
    size = max(1, chunk_size(device) // max(1, width))
    return [slice(start, start + size) for start in range(0, count, size)]
