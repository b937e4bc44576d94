"""The CREDO estimates with every step smoothed, for training. They are losses, and prove nothing."""

import torch
from torch import Tensor

_LARGEST_TABLE = 2**20
_RANKS = 256


def smooth_credit(margins: Tensor, scores: Tensor | None, method: str, temperature: Tensor) -> Tensor:
    """The share of the most credit that each draw earns, `[K, B]`, with steps as wide as `temperature`, `[B]`."""
    infinite = margins.isinf()
    return torch.where(infinite, margins > 0, _credit(margins.masked_fill(infinite, 0.0), scores, method, temperature))


def default_temperature(y: Tensor, weights: Tensor | None, rounding: float) -> Tensor:
    """For each row of draws `[K, B, p]`, a tenth of their standard deviation; where they have none, of their size.

    Gradients pass through it. Held fixed, it would reward a model for scaling up all its draws.
    """
    size = weighted_mean(y.square().mean(2), weights)
    scale = size.masked_fill(size == 0, 1.0)
    if len(y) > 1:
        centre = weighted_mean(y, None if weights is None else weights[..., None])
        variance = weighted_mean((y - centre).square().mean(2), weights)
        scale = torch.where(variance > max(rounding, 1e-12) ** 2 * size, variance, scale)
    return 0.1 * scale.sqrt()


def weighted_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """Over the draws."""
    return values.mean(0) if weights is None else (values * weights).sum(0) / weights.sum(0)


def thinned(scores: Tensor) -> Tensor:
    """Evenly spaced ranks to stand for many scores. A draw's credit moves by less than `1 / _RANKS`."""
    if len(scores) <= _RANKS:
        return scores
    ranks = (torch.arange(_RANKS, device=scores.device) * 2 + 1) * len(scores) // (2 * _RANKS)
    return scores.sort().values[ranks]


def _credit(margins: Tensor, scores: Tensor | None, method: str, temperature: Tensor) -> Tensor:
    if method == "mc" or scores is None:
        return _step(margins / temperature)
    if method == "e":
        beyond = margins - scores.mean()
        ramp = (beyond + torch.hypot(beyond, temperature)) / 2
        return ramp / (ramp + scores.mean() + temperature)
    if margins.numel() * len(scores) <= _LARGEST_TABLE or torch.compiler.is_compiling():
        return _step((margins[..., None] - scores) / temperature[..., None]).mean(-1)
    return _count_in_pieces(margins, scores, temperature) / len(scores)


def _count_in_pieces(margins: Tensor, scores: Tensor, temperature: Tensor) -> Tensor:
    """The sum of the steps. Their slopes are summed along with them, so memory does not grow with the scores."""
    at = margins.detach()
    width = temperature.detach()
    count, by_margin, by_width = at.new_zeros(3, *at.shape)
    for part in scores.split(max(1, _LARGEST_TABLE // at.numel())):
        scaled = (at[..., None] - part) / width[..., None]
        slope = 0.5 * torch.rsqrt(1 + scaled.square()) ** 3
        count += _step(scaled).sum(-1)
        by_margin += slope.sum(-1)
        by_width -= (slope * scaled).sum(-1)
    return count + (by_margin * (margins - at) + by_width * (temperature - width)) / width


def _step(scaled: Tensor) -> Tensor:
    """An algebraic sigmoid: its tails fall as the inverse square, so a draw far outside still has a gradient."""
    return 0.5 + 0.5 * scaled * torch.rsqrt(1 + scaled.square())
