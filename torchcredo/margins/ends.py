"""Both ends of the margin for every pair of a scenario and a decision, inside the region and outside it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .query import Pairs, Query, Regrets


class Ends(NamedTuple):
    lower: Tensor
    """`[N, W]`. Outside the region both ends are the allowed regret less the regret."""
    upper: Tensor
    witness: Tensor | None
    """`[N, W, w]`, if the query needs witnesses: inside the nearest rival, outside the optimum."""


def both_ends(query: Query, found: Sequence[Pairs], regrets_of: Callable[[Query], Regrets], tiny: float) -> Ends:
    """From the pairs that a route `found` inside. Outside, a margin is at most `-tiny`."""
    outside = query.y.new_ones(len(query.y), query.width, dtype=torch.bool)
    for pairs in found:
        outside[pairs.row, query.column(pairs.decision)] = pairs.lower < 0
    rows = (outside.any(1) | (query.need == "witness")).nonzero()[:, 0]
    regrets = regrets_of(query.rows(rows))
    slack = query.tolerance.allowed(regrets.optimum)[:, None] - regrets.values
    lower = query.y.new_zeros(outside.shape).index_copy_(0, rows, slack.clamp_max(-tiny))
    upper = lower.clone()
    witness = None
    if query.need == "witness" and regrets.witness is not None:
        witness = regrets.witness[:, None].repeat(1, query.width, 1)
    for pairs in found:
        place = pairs.row, query.column(pairs.decision)
        lower[place] = torch.where(pairs.lower < 0, lower[place], pairs.lower)
        upper[place] = pairs.upper
        if witness is not None and pairs.witness is not None:
            witness[place] = pairs.witness
    return Ends(lower, upper, witness)
