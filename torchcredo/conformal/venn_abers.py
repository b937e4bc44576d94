"""The upper probability of an inductive Venn-Abers predictor (Vovk and Petej), for many decisions at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_CHUNK = 2**21


class VennAbers:
    """From `scores` and the labels `failed`, both `[n, D]`: a table for each decision.

    Called on new scores `[B, D]`, it gives the isotonic regression of the labels on the scores, with the point
    `(score, 1)` added, read at that score.

    >>> table = VennAbers(torch.tensor([[0.1], [0.2], [0.9]]), torch.tensor([[False], [False], [True]]))
    >>> table(torch.tensor([[0.2], [0.9]]))[:, 0].tolist()
    [0.5, 1.0]
    """

    def __init__(self, scores: Tensor, failed: Tensor) -> None:
        size = max(1, _CHUNK // len(scores))
        parts = [_tables(*part) for part in zip(scores.split(size, 1), failed.split(size, 1), strict=True)]
        width = max(levels.shape[1] for levels, _ in parts) + 1
        self._levels = torch.cat([pad(levels, (0, width - levels.shape[1]), value=torch.inf) for levels, _ in parts])
        self._upper = torch.cat([pad(upper, (0, width - upper.shape[1]), value=1.0) for _, upper in parts])

    def __call__(self, scores: Tensor) -> Tensor:
        # A score between two levels reads as the higher one does.
        return self._upper.gather(1, torch.searchsorted(self._levels, scores.double().T.contiguous())).T


def _tables(scores: Tensor, failed: Tensor) -> tuple[Tensor, Tensor]:
    """Each decision's distinct scores `[D, L]`, padded with infinity, and the upper probability at each."""
    ordered, order = scores.double().T.sort(1)
    level = pad(ordered.diff(dim=1) > 0, (1, 0)).cumsum(1)
    count = int(level.max()) + 1
    levels = ordered.new_full((len(ordered), count), torch.inf).scatter_(1, level, ordered)
    rows = torch.zeros_like(levels).scatter_add_(1, level, torch.ones_like(ordered))
    failures = torch.zeros_like(levels).scatter_add_(1, level, failed.T.gather(1, order).double())
    rows = pad(rows.cumsum(1), (1, 0))
    failures = pad(failures.cumsum(1), (1, 0))

    # The fit at level s is the max over i <= s of the min over j >= s of the mean label from level i to level j.
    upper = torch.zeros_like(levels)
    ends = torch.arange(count, device=levels.device)
    for starts in ends.split(max(1, _CHUNK // levels.numel())):
        mean = (failures[:, None, 1:] - failures[:, starts, None] + 1) / (rows[:, None, 1:] - rows[:, starts, None] + 1)
        before = ends < starts[:, None]
        least = mean.masked_fill_(before, torch.inf).flip(2).cummin(2).values.flip(2)
        upper = torch.maximum(upper, least.masked_fill_(before, 0.0).amax(1))
    return levels, upper.masked_fill_(levels.isinf(), 1.0)
