"""Clopper-Pearson limits on a failure rate."""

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
