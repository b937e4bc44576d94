"""The CREDO estimates of Zhou, Orfanoudaki and Zhu: from margins and scores to a risk."""

from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from ..core.arguments import check_choice
from ..data.conversion import ArrayLike, as_tensor

METHODS: tuple[str, ...] = ("p", "e", "mc")


def conformal_risk(
    margins: ArrayLike, scores: ArrayLike = None, method: Literal["p", "e", "mc"] = "p", *, strict: bool = False
) -> Tensor:
    """The mean over the draws' `margins`, `[K, ...]`, of each one's value, given the n `scores` that sum to S.

    A draw with a negative margin is outside the region and counts 1. One inside, with margin m, counts

    - `p`: `1 - #{scores <= m} / (n + 1)`; with `strict`, for an objective that may jump, `scores < m`;
    - `e`: `min(1, (S + m) / ((n + 1) m))`;
    - `mc`: 0, which needs no scores.

    Args:
        margins: `[K, ...]`, each draw's margin, as from `Problem.margin`.
        scores: `[n]`, each calibration row's distance from one draw.
        method: "p", "e" or "mc".
        strict: Whether a score that equals the margin is left out of the count.

    Returns:
        The risks `[...]`, in the dtype of `margins`.

    Raises:
        ValueError: If there are no draws, or the scores are missing or negative.

    >>> conformal_risk([-1.0, 0.5, 2.0, 2.0], [0.1, 1.0, 3.0]).item()
    0.6875
    """
    check_choice(method, "method", METHODS)
    given = as_tensor(margins, "margins", finite=False)
    if not given.ndim or not len(given):
        raise ValueError(f"margins must have shape [K, ...] with at least one draw, but has shape {list(given.shape)}.")
    if method == "mc":
        return ((given < 0).sum(0).double() / len(given)).to(given.dtype)
    table = Scores(read_scores(scores, given.device), strict=strict)
    credit = table.credit(given.double().contiguous(), method)
    whole = len(given) * table.whole
    return ((whole - credit.sum(0)) / whole).to(given.dtype)


def read_scores(scores: ArrayLike, device: torch.device | None = None) -> Tensor:
    if scores is None:
        raise ValueError("The p and e methods need scores, the distances from calibration rows to one draw each.")
    tensor = as_tensor(scores, "scores", device=device)
    if tensor.ndim != 1 or not len(tensor):
        raise ValueError(f"scores must have shape [n] with at least one entry, but has shape {list(tensor.shape)}.")
    if tensor.min() < 0:
        raise ValueError(f"scores are distances, but the one in row {int(tensor.argmin())} is negative.")
    return tensor


class Scores:
    """Calibration scores. A margin earns credit against risk, in units of `1 / whole`, so that `p` counts exactly."""

    def __init__(self, scores: Tensor, *, strict: bool = False) -> None:
        self.sorted = scores.double().sort().values
        self.strict = strict
        self.whole = len(scores) + 1

    @cached_property
    def largest(self) -> float:
        return float(self.sorted[-1])

    def credit(self, margins: Tensor, method: str) -> Tensor:
        """For float64 margins; a negative one earns nothing."""
        if method == "p":
            return torch.searchsorted(self.sorted, margins, right=not self.strict).double()
        positive = margins > 0
        return (len(self.sorted) - self.sorted.sum() / torch.where(positive, margins, 1.0)).clamp_min(0) * positive

    def earned(self, margins: Tensor, method: str) -> Tensor:
        """The same for computed margins: if `strict`, one that equals a score but for rounding does not count it."""
        return self.credit(margins * (1 - 1e-6) if self.strict and method == "p" else margins, method)
