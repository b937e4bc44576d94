"""Recognising a decision as one of a list, through the rounding of its dtype."""

import torch
from torch import Tensor

from ..margins.query import CHUNK
from .costs import entry_noise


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
