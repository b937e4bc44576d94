"""Exact binomial inference: Clopper-Pearson limits on a failure rate, and the sign test."""

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_count, check_probability
from ..data.conversion import ArrayLike, as_tensor, to_numpy


def clopper_pearson(failures: ArrayLike, rows: int, confidence: float = 0.95) -> Tensor:
    """Upper limits on the rates behind counts of `failures` in `rows` independent rows. All hold together.

    >>> round(clopper_pearson(0, 59).item(), 4)
    0.0495
    """
    counts = as_tensor(failures, "failures")
    if counts.min() < 0 or counts.max() > check_count(rows, "rows"):
        raise ValueError(f"failures must lie between 0 and the {rows} rows.")
    level = (1 - check_probability(confidence, "confidence")) / counts.numel()
    return torch.from_numpy(upper_limit(to_numpy(counts), rows, level)).to(counts.device)


def upper_limit(failures: np.ndarray, rows: int | np.ndarray, level: float) -> np.ndarray:
    """The rate is above this with probability at most `level`."""
    from scipy.special import betainccinv

    return np.where(failures < rows, betainccinv(failures + 1, np.maximum(rows - failures, 1), level), 1.0)


def lower_limit(failures: np.ndarray, rows: int | np.ndarray, level: float) -> np.ndarray:
    return 1 - upper_limit(rows - failures, rows, level)


def certifiable_epsilon(regrets: Tensor, level: float, target: float) -> Tensor:
    """For regrets `[n, D]`, the least epsilon at which each upper limit is at most `target`; infinite if none is."""
    from scipy.special import bdtr

    rows = len(regrets)
    allowed = int((bdtr(np.arange(int(target * rows) + 1), rows, target) <= level).sum()) - 1
    return regrets.kthvalue(rows - allowed, 0).values if allowed >= 0 else torch.full_like(regrets[0], torch.inf)


def sign_test(better: int, worse: int) -> float:
    """The chance of being better this often, among the rows that differ, if better and worse were equally likely.

    On failures this is McNemar's exact one-sided test.

    >>> sign_test(5, 0), sign_test(0, 0)
    (0.03125, 1.0)
    """
    from scipy.special import bdtrc

    return float(bdtrc(better - 1, better + worse, 0.5)) if better else 1.0


def rows_to_certify(target: float, level: float, rate: float = 0.0) -> int | None:
    """About how many rows bring the upper limit down to `target`, if they fail at this `rate`. None if no number does.

    >>> rows_to_certify(0.05, 0.05)
    59
    """
    rows = np.unique(np.concatenate([np.arange(1, 1000), np.geomspace(1000, 1e8, 1000).astype(int)]))
    enough = upper_limit(np.ceil(rate * rows), rows, level) <= target
    return int(rows[enough.argmax()]) if enough.any() else None
