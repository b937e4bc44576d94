"""Scenarios for those who have only quantile forecasts."""

import torch
from torch import Tensor

from ..core.arguments import check_count
from ..data.conversion import ArrayLike, LabelledTensor, as_rows, as_tensor, read_quantiles
from ..data.labels import values_by_case


def samples_from_quantiles(
    quantiles: ArrayLike, levels: ArrayLike, *, history: ArrayLike, num_samples: int = 100, seed: int = 0
) -> Tensor:
    """Turn a quantile forecast of each entry into joint scenarios, by the Schaake shuffle.

    Quantiles say nothing of how the entries move together, so that is taken from K rows of `history`. If the k-th of
    them has rank `r` among the K in column j, counting from 0, then entry j of draw k is the forecast's quantile at
    level `(r + 1/2) / K`. The same rows serve every case, so a case's draws do not depend on the rest of the batch.

    Between two levels the quantile is linear in the normal score `Phi^-1(level)`. **Beyond the outermost levels that
    line goes on, so the tails are those of a normal law**: draws can pass the outermost quantiles, and can be negative.
    To set a limit, give it as the quantile at level 0 or 1; up to such a limit the quantile is linear in the level.
    Quantiles that cross are sorted.

    Args:
        quantiles: `[Q, B, p]`, or `[Q, p]` for one case; or a list of Q tables, each `[B, p]`; or one table with a
            row for each case, whose columns are the levels, or pairs of an entry and a level.
        levels: The `[Q]` different levels of those quantiles, from 0 to 1, in any order. At least two.
        history: `[n, p]`: past scenarios or, better, past forecast errors. Only their ranks matter, and ties are broken
            at random. Named columns are matched to those of `quantiles`. Do not use the calibration rows.
        num_samples: K, the number of draws. If it exceeds n, the rows of `history` are used more than once.
        seed: Decides the rows of `history`, and the ties.

    Returns:
        `[K, B, p]`, or `[K, p]` for one case, with the columns, dtype and device of `quantiles`. Pass it as `samples=`.
        It remembers the labels of `quantiles`, so that its columns are matched by name there.

    Raises:
        ValueError: If the shapes disagree, a value is not finite, or the levels are repeated or outside [0, 1].

    >>> draws = samples_from_quantiles([[0, 10], [4, 50]], [0, 1], history=[[1, 9], [2, 8]], num_samples=2)
    >>> sorted(draws.tolist())
    [[1.0, 40.0], [3.0, 20.0]]
    """
    ordered_levels = _read_levels(levels)
    values, cases, entries = read_quantiles(quantiles, ordered_levels.tolist())
    names = None if entries is None else list(entries)
    history = values_by_case(history, names)
    past = as_rows(history, "history", columns=names, device="cpu").detach()
    if past.shape[1] != values.shape[-1]:
        raise ValueError(
            f"history must have shape [rows, {values.shape[-1]}], but has shape {list(past.shape)}. Give it a column "
            f"for each entry: with the levels first, quantiles has shape {list(values.shape)}."
        )
    if len(past) < 2:
        raise ValueError("history has one row, which cannot show how the entries move together. Give more rows.")
    count = check_count(num_samples, "num_samples")
    generator = torch.Generator().manual_seed(check_count(seed, "seed", least=0))

    ranks = _ranks(past, count, generator)
    below, fraction = _interpolation(ordered_levels, count)
    shape = (count, *[1] * (values.ndim - 2), values.shape[-1])
    index = below[ranks].view(shape).to(values.device).expand(count, *values.shape[1:])
    ordered = values.sort(dim=0).values
    steps = ordered.diff(dim=0).gather(0, index).mul_(fraction[ranks].view(shape).to(values))
    return LabelledTensor.of(steps.add_(ordered.gather(0, index)), cases, entries)


def _read_levels(levels: ArrayLike) -> Tensor:
    values = as_tensor(levels, "levels", device="cpu").detach().double()
    ordered = values.flatten().sort().values
    if values.ndim != 1 or len(values) < 2 or ordered[0] < 0 or ordered[-1] > 1 or (ordered.diff() == 0).any():
        raise ValueError(
            f"levels must be two or more different numbers from 0 to 1, such as [0.1, 0.5, 0.9], not {values.tolist()}."
        )
    return ordered


def _ranks(history: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The ranks `[K, p]`, in each column, of K random rows. No row is used twice until all have been used."""
    order = torch.randperm(len(history), generator=generator, device="cpu")
    chosen = history[order[:count]]
    # Each column breaks its ties in its own way, or entries that are often zero would seem to move together.
    shuffle = torch.rand(chosen.shape, generator=generator, dtype=torch.float64, device="cpu").argsort(0)
    by_size = shuffle.gather(0, chosen.gather(0, shuffle).argsort(dim=0, stable=True))
    row_of_draw = torch.arange(count, device="cpu") % len(chosen)
    return by_size.argsort(0)[row_of_draw].argsort(dim=0, stable=True).argsort(0)


def _interpolation(levels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For each of K ranks, the given level to start from and how far to go toward the next: in a tail, past [0, 1]."""
    wanted = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    below = (torch.searchsorted(levels, wanted) - 1).clamp(0, len(levels) - 2)
    lower = levels[below]
    upper = levels[below + 1]
    score = torch.special.ndtri
    by_score = (score(wanted) - score(lower)) / (score(upper) - score(lower))
    by_level = (wanted - lower) / (upper - lower)
    return below, torch.where((lower == 0) | (upper == 1), by_level, by_score)
