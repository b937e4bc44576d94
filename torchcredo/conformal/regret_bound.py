"""A conformal bound on regret: a model's quantile, corrected by how far the calibration rows exceeded theirs.

With `q` a quantile of a case's simulated regret and `s` a scale, a row's excess is `(regret - q) / s`. If `Q` is the
`ceil(level (n + 1))`-th smallest of n excesses, then `P(regret <= q + Q s) >= level` for a new, exchangeable case.
"""

import math

import torch
from torch import Tensor

from ..core.diagnostics import FewRowsWarning, warn

_ROUNDING = 8 * torch.finfo(torch.float64).eps


def excess_of(regret: Tensor, quantile: Tensor, scale: Tensor) -> Tensor:
    """An infinite quantile gives an infinite bound, which no regret exceeds."""
    return torch.where(quantile.isinf(), 0.0, (regret - quantile) / scale)


def conformal_rank(level: float, rows: int) -> int:
    """Counting from 1. It is above `rows` if they are too few for this level."""
    return max(1, math.ceil(level * (rows + 1) * (1 - 1e-14)))


def excess_quantile(excesses: Tensor, level: float) -> Tensor:
    """`Q` for each column of `[n, W]`. It is infinite, with a warning, if the rows are too few."""
    rank = conformal_rank(level, len(excesses))
    if rank <= len(excesses):
        return excesses.kthvalue(rank, 0).values
    warn(
        f"With {len(excesses)} calibration rows, a regret bound at level {level:g} is infinite.",
        FewRowsWarning,
        remedy=f"It takes {math.ceil(level / (1 - level) * (1 - 1e-12))} rows; or ask for a lower level.",
        topic="too few rows for a regret bound",
    )
    return torch.full_like(excesses[0], math.inf)


def regret_bound(quantile: Tensor, scale: Tensor, excess: Tensor | float) -> Tensor:
    """`q + Q s`, at least 0. Regrets often tie, so it is raised by the rounding that could put it just below one."""
    bound = quantile + excess * scale
    rounding = _ROUNDING * (quantile + (excess * scale).abs())
    return torch.where(bound.isfinite() & (bound <= rounding), 0.0, bound + rounding)


def rounded_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """`bound` in a dtype that may be shorter, and no lower than it was."""
    short = bound.to(dtype)
    if dtype == bound.dtype:
        return short
    return torch.where(short < bound, short.nextafter(torch.full_like(short, math.inf)), short)
