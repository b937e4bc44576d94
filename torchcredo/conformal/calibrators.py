"""Calibrators: each turns a model's summary of a case into a bound that the past outcomes vouch for.

Both are fitted on matrices `[n, W]`, with a column for each decision. A calibrator of one decision that is on the CPU
also answers `at` one case and can `append` an outcome, in microseconds, which is how a monitor uses it.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.chunks import slices
from ..core.diagnostics import FewRowsWarning, warn

_ROUNDING = 8 * torch.finfo(torch.float64).eps


@dataclass(eq=False)
class VennAbers:
    """The upper probability of an inductive Venn-Abers predictor (Vovk and Petej).

    At a new score it is the isotonic regression of the past failures on their scores, with the point `(score, 1)`
    added. Its mean is at least the true risk, whatever the scores are. They take few values, so it keeps counts.

    >>> risk = VennAbers.fit(torch.tensor([[0.1], [0.2], [0.9]]), torch.tensor([[False], [False], [True]]))
    >>> risk(torch.tensor([[0.2], [0.9]]))[:, 0].tolist()
    [0.5, 1.0]
    """

    levels: Tensor
    """`[W, L]`: each decision's distinct scores in order, padded with infinity."""
    rows: Tensor
    """`[W, L]`: how many rows had each score."""
    failures: Tensor
    _upper: Tensor | None = field(default=None, init=False)

    @classmethod
    def fit(cls, scores: Tensor, failed: Tensor) -> "VennAbers":
        if not len(scores):
            return cls(*scores.new_zeros(3, scores.shape[1], 0, dtype=torch.float64))
        blocks = slices(scores.shape[1], len(scores), scores.device)
        parts = [_counts(scores[:, block], failed[:, block]) for block in blocks]
        width = max(levels.shape[1] for levels, _, _ in parts)
        padded = (
            torch.cat([pad(table, (0, width - table.shape[1]), value=filler) for table in tables])
            for tables, filler in zip(zip(*parts, strict=True), (math.inf, 0.0, 0.0), strict=True)
        )
        return cls(*padded)

    def __call__(self, scores: Tensor) -> Tensor:
        """The risks at scores `[B, W]`. A calibrator of one decision takes any number of columns."""
        if self._upper is None:
            self._upper = pad(self._isotonic_fits(), (0, 1), value=1.0)
        by_decision = scores.double().T.reshape(len(self.levels), -1).contiguous()
        # A score between two levels reads as the higher one does.
        risks = self._upper.gather(1, torch.searchsorted(self.levels, by_decision))
        return risks.view(scores.shape[::-1]).T

    def at(self, score: float) -> float:
        """The risk at one score, without the table that a call builds."""
        split = int(self.levels.numpy()[0].searchsorted(score)) + 1
        if split > self.levels.shape[1]:
            return 1.0
        rows, failures = np.zeros((2, self.levels.shape[1] + 1))
        self.rows.numpy()[0].cumsum(out=rows[1:])
        self.failures.numpy()[0].cumsum(out=failures[1:])
        rows[split:] += 1
        failures[split:] += 1
        # The max-min is a saddle point, which alternating between the best end and the best start soon reaches.
        start = split - 1
        while True:
            by_end = (failures[split:] - failures[start]) / (rows[split:] - rows[start])
            end = by_end.argmin()
            by_start = (failures[split + end] - failures[:split]) / (rows[split + end] - rows[:split])
            start = int(by_start.argmax())
            if by_start[start] <= by_end[end]:
                return float(by_end[end])

    def append(self, score: float, failed: bool) -> None:
        levels = self.levels.numpy()[0]
        place = int(levels.searchsorted(score))
        if place == len(levels) or levels[place] != score:
            self.levels, self.rows, self.failures = (
                torch.from_numpy(np.insert(table.numpy(), place, value, 1))
                for table, value in ((self.levels, score), (self.rows, 0.0), (self.failures, 0.0))
            )
        self.rows.numpy()[0, place] += 1
        self.failures.numpy()[0, place] += failed
        self._upper = None

    def _isotonic_fits(self) -> Tensor:
        """At level s, the max over i <= s of the min over j >= s of the mean label from level i to level j."""
        rows = pad(self.rows.cumsum(1), (1, 0))
        failures = pad(self.failures.cumsum(1), (1, 0))
        upper = torch.zeros_like(self.levels)
        ends = torch.arange(self.levels.shape[1], device=upper.device)
        for block in slices(len(ends), upper.numel(), upper.device):
            starts = ends[block]
            failed = failures[:, None, 1:] - failures[:, starts, None]
            means = (failed + 1) / (rows[:, None, 1:] - rows[:, starts, None] + 1)
            before = ends < starts[:, None]
            least = means.masked_fill_(before, math.inf).flip(2).cummin(2).values.flip(2)
            upper = torch.maximum(upper, least.masked_fill_(before, 0.0).amax(1))
        return upper.masked_fill_(self.levels.isinf(), 1.0)


@dataclass(eq=False)
class ConformalQuantile:
    """An upper bound on a loss: a model's quantile, corrected by how far the past losses exceeded theirs.

    With `q` a quantile of a case's simulated loss and `s` a scale, a row's excess is `(loss - q) / s`. If `Q` is the
    `ceil(level (n + 1))`-th smallest of n excesses, then `P(loss <= q + Q s) >= level` for a new, exchangeable case.
    """

    excesses: Tensor
    """`[W, n]`, in order."""
    _spare: np.ndarray | None = field(default=None, init=False)
    """Once an excess is appended, the array of which `excesses` is the start."""

    @classmethod
    def fit(cls, excesses: Tensor) -> "ConformalQuantile":
        """From the result of `excess`, `[n, W]`."""
        return cls(excesses.T.sort(1).values)

    @staticmethod
    def excess(loss: Tensor, quantile: Tensor, scale: Tensor) -> Tensor:
        """An infinite quantile gives an infinite bound, which no loss exceeds."""
        return torch.where(quantile.isinf(), 0.0, (loss - quantile) / scale)

    @staticmethod
    def bound(quantile: Tensor, scale: Tensor, correction: Tensor, least: float = -math.inf) -> Tensor:
        """`q + Q s`, and no less than `least`. Losses often tie, so it is raised by its own rounding."""
        step = correction * scale
        rounding = _ROUNDING * (quantile.abs() + step.abs())
        bound = (quantile + step + rounding).nan_to_num(math.inf, math.inf, math.inf)
        return bound.masked_fill(bound.isfinite() & (bound <= least + 2 * rounding), least)

    def correction(self, level: float) -> Tensor:
        """`Q` for each decision, `[W]`. It is infinite if the rows are too few for this level."""
        width, rows = self.excesses.shape
        rank = conformal_rank(level, rows)
        return self.excesses[:, rank - 1] if rank <= rows else self.excesses.new_full((width,), math.inf)

    def at(self, quantile: float, scale: float, level: float, *, rounded: bool) -> float:
        """The `bound` on one loss that is never negative. Unless it is `rounded`, `q + Q s` is taken to be exact."""
        rank = conformal_rank(level, self.excesses.shape[1])
        if rank > self.excesses.shape[1]:
            return math.inf
        step = float(self.excesses.numpy()[0, rank - 1]) * scale
        rounding = rounded * _ROUNDING * (abs(quantile) + abs(step))
        bound = quantile + step + rounding
        if not math.isfinite(bound):
            return math.inf
        return bound if bound > 2 * rounding else 0.0

    def append(self, loss: float, quantile: float, scale: float) -> None:
        excess = 0.0 if math.isinf(quantile) else (loss - quantile) / scale
        count = self.excesses.shape[1]
        if self._spare is None or len(self._spare) == count:
            self._spare = np.append(self.excesses.numpy()[0], np.empty(count + 1))
        place = self._spare[:count].searchsorted(excess)
        self._spare[place + 1 : count + 1] = self._spare[place:count]
        self._spare[place] = excess
        self.excesses = torch.from_numpy(self._spare[None, : count + 1])


def conformal_rank(level: float, rows: int) -> int:
    """Counting from 1. It is above `rows` if they are too few for this level."""
    return max(1, math.ceil(level * (rows + 1) * (1 - 1e-14)))


def check_rows_for_bound(rows: int, level: float) -> None:
    if conformal_rank(level, rows) > rows:
        warn(
            f"With {rows} calibration rows, a bound at level {level:g} is infinite.",
            FewRowsWarning,
            remedy=f"It takes {math.ceil(level / (1 - level) * (1 - 1e-12))} rows; or ask for a lower level.",
            topic="too few rows for a bound",
        )


def rounded_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """`bound` in a dtype that may be shorter, and no lower than it was."""
    short = bound.to(dtype)
    if dtype == bound.dtype:
        return short
    return torch.where(short < bound, short.nextafter(torch.full_like(short, math.inf)), short)


def _counts(scores: Tensor, failed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    ordered, order = scores.double().T.sort(1)
    level = pad(ordered.diff(dim=1) > 0, (1, 0)).cumsum(1)
    levels = ordered.new_full((len(ordered), int(level.max()) + 1), math.inf).scatter_(1, level, ordered)
    rows = torch.zeros_like(levels).scatter_add_(1, level, torch.ones_like(ordered))
    failures = torch.zeros_like(levels).scatter_add_(1, level, failed.T.gather(1, order).double())
    return levels, rows, failures
