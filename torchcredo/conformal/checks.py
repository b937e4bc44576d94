"""Signs that a guarantee's assumptions are broken, or that a number says less than it seems to. Each warns."""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import (
    ContradictionWarning,
    DriftWarning,
    FarContextsWarning,
    FewRowsWarning,
    FlatEstimateWarning,
    ReusedRowsWarning,
    warn,
)
from ..data.conversion import to_numpy
from .certificate import lower_limit, upper_limit

_SLIGHT_SHORTFALL = 0.05
"""An estimate that is short of the failure rate by less than this share of it changes no decision."""
_RARE = 1e-3
"""How often a test of an assumption may warn although the assumption holds."""


def check_contradiction(method: str, mean: Tensor, failures: Tensor, rows: int, level: float, draws: int) -> None:
    """`mean` is each decision's estimate over the calibration rows; `draws` is how many went into it."""
    estimate = mean.numpy(force=True)
    counts = failures.numpy(force=True)
    matters = estimate < (1 - _SLIGHT_SHORTFALL) / rows * counts
    if not matters.any():
        return
    # One standard error is no contradiction at any usual level, and the exact limits are slow.
    noise = np.sqrt(counts * (1 - counts / rows))
    low = (matters & (estimate * rows < counts - noise)).nonzero()[0]
    if not len(low):
        return
    level /= len(estimate)
    # mc alone aims at the true risk, so its own sampling noise must not count against it.
    ceiling = upper_limit(estimate[low] * draws, draws, level) if method == "mc" else estimate[low]
    shortfall = lower_limit(counts[low], rows, level) - ceiling
    if shortfall.max() > 0:
        worst = low[shortfall.argmax()]
        warn(
            f"The calibration rows contradict the estimate {method!r} (risk_{method}): it gives decision {worst} a "
            f"risk of {estimate[worst]:.2f}, but that decision failed in {counts[worst]:.0f} of {rows} rows. The "
            "scenario model is wrong here.",
            ContradictionWarning,
            remedy="Use the calibrated risk or the certificate.",
            topic=f"contradicted {method}",
        )


def check_flat(method: str, risks: Tensor, mc: Tensor, dim: int) -> None:
    """Warn if the estimate gives next to nothing for the draws that are inside their regions."""
    if dim < 4:
        return
    inside = 1 - float(mc.mean())
    credited = 1 - float(risks.mean())
    if inside * risks.numel() >= 0.1 and credited <= 0.05 * inside:
        warn(
            f"The estimate {method!r} is flat at 1: the model's errors in {dim} uncertain values outgrow every margin, "
            "so it says little about the decisions.",
            FlatEstimateWarning,
            remedy="Use method='calibrated'.",
        )


def check_enough_rows(rows: int, level: float) -> None:
    if (best := 1 - level ** (1 / rows)) > 0.25:
        needed = int(np.ceil(np.log(level) / np.log(0.9)))
        warn(
            f"Too few calibration rows to certify anything: with {rows}, a decision that never failed would still "
            f"get {best:.2f}. It takes {needed} rows to certify a risk of 0.1.",
            FewRowsWarning,
        )


def check_overlap(
    training: np.ndarray, calibration: np.ndarray, name: str = "calibration rows", use: str = "fitting"
) -> None:
    """Discrete data repeats by chance, so count only the rows that fitting saw once, against the Good-Turing rate."""
    from scipy.special import bdtrc

    seen, fresh = (Counter(row.tobytes() for row in rows.astype(np.float32) + 0.0) for rows in (training, calibration))
    times = Counter(seen.values())
    shared = sum(count for row, count in fresh.items() if seen[row] == 1)
    ties_in_every_column = (np.diff(np.sort(training, axis=0), axis=0) == 0).any(0).all()
    repeats = bool(ties_in_every_column) or len(fresh) < len(calibration)
    chance = min(1.0, 2 * (times[2] + 2 * np.sqrt(times[2]) + repeats) / len(training))
    identical = len(calibration) >= 8 and len(seen) > 1 and seen == fresh and np.array_equal(training, calibration)
    if identical or (shared and bdtrc(shared - 1, len(calibration), chance) < _RARE):
        count = sum(count for row, count in fresh.items() if seen[row])
        warn(
            f"{count} of the {len(calibration)} {name} were also used for {use}, so risks may be too low.",
            ReusedRowsWarning,
            remedy="Use rows that have not been seen before.",
        )


def check_repeats(rows: np.ndarray) -> None:
    """Discrete data repeats unevenly. Rows that all come twice, or thrice, were copied."""
    counts = list(Counter(row.tobytes() for row in rows + 0.0).values())
    if len(counts) >= 15 and (copies := math.gcd(*counts)) > 1:
        warn(
            f"Every row comes {copies} times, as after a faulty join. Copies are not new evidence, so certificates "
            "may be too low.",
            ReusedRowsWarning,
            remedy="Keep one of each.",
        )


def check_confidence(confidence: float) -> None:
    if confidence < 0.5:
        warn(f"At confidence {confidence:g} a certificate is usually too low. Did you mean {1 - confidence:g}?")


def check_span(x: Tensor, low: Tensor, high: Tensor, rows: int, name: str) -> None:
    """Far is outside the range by over half of it. Heavy tails put a rare context there, so it takes a share."""
    far = (((x - (low + high) / 2).abs() > high - low) & (high > low)).any(1)
    if rows >= 30 and far.sum() > 0.05 * len(x):
        warn(
            f"Some contexts lie far outside the calibration rows, such as row {int(far.nonzero()[0, 0])} of {name} "
            "(counting from 0). The guarantees hold for contexts like the past ones, so the risk there may be too "
            "low.",
            FarContextsWarning,
            remedy="Check their units.",
        )


def check_drift(series: Tensor, codes: Tensor | None = None) -> None:
    """Tests each column of `[n, c]` for a trend in its ranks, and for neighbouring rows being alike.

    The first column, the scores, has a level of its own, so that many other columns do not blunt its test. With groups,
    rows are ranked within their own, and the groups share the chance of a false alarm.
    """
    values = to_numpy(series)
    groups = [values]
    if codes is not None:
        places = codes.numpy(force=True)
        groups = np.split(values[places.argsort(kind="stable")], np.bincount(places).cumsum()[:-1])
    chances = [_chance_of_order(group) for group in groups if len(group) >= 20]
    if chances and min(chances) * len(chances) < _RARE / 3:
        warn(
            "The calibration rows or their scores drift with row order, as in a time series. The guarantees assume "
            "that new rows are like these in no special order, so risks may be too low.",
            DriftWarning,
            remedy="Use credo.monitor, whose bound holds in any order; credo.backtest shows it on past rows."
            + (" If the rows only come group by group, pass groups." if codes is None else ""),
        )


def _chance_of_order(values: np.ndarray) -> float:
    from scipy.special import ndtr

    rows = len(values)
    columns = torch.from_numpy(values.T.copy())
    ordered = columns.sort(1).values
    ranks = to_numpy(torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True) - rows)
    ranks = ranks / np.linalg.norm(ranks, axis=1, keepdims=True).clip(1)
    place = np.arange(rows) - (rows - 1) / 2
    trend = np.abs(ranks @ place) / np.linalg.norm(place)
    # With heavy ties, a few adjacent rare values pass for a pattern.
    memory = (ranks[:, 1:] * ranks[:, :-1]).sum(1) * ((ranks**4).sum(1) < 5 / rows)
    chance = ndtr(-np.maximum(trend, memory) * np.sqrt(rows - 1))
    return float(min(chance[0], 2 * len(chance) * chance.min()))


def check_like_logged(logged: Tensor, new: Tensor, *, each: bool = False) -> None:
    """With `each`, one new score well above all the logged ones is enough."""
    from scipy.stats import ks_2samp

    test = ks_2samp(to_numpy(logged), to_numpy(new), method="asymp")
    if (test.pvalue < _RARE and test.statistic > 0.1) or (each and new.max() > logged.max() + 0.1):
        warn(
            "The new decisions are unlike the logged ones: "
            f"their scores average {new.mean():.2f} and reach {new.max():.2f}, "
            f"against {logged.mean():.2f} and {logged.max():.2f}. "
            "Logged decisions vouch only for the process that made them, so this risk "
            "may be too low. Pass the new process as a policy, or calibrate on its own decisions.",
            FarContextsWarning,
        )
