"""An interval for a mean saving. It is approximate: for costs with no bound, no exact one exists."""

import numpy as np

_RESAMPLES = 1000
_MOST_RESAMPLED_ROWS = 10_000


def mean_intervals(savings: np.ndarray, error: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits on the mean of each column of `[n, W]`, which miss it with about the chance `error`.

    Each is the wider of Student's t and the bootstrap t, which allows for skew. A column that is not finite, or that
    has one row, gets infinite limits.
    """
    from scipy.special import stdtrit

    rows = len(savings)
    usable = np.isfinite(savings).all(0) & (rows > 1)
    if not usable.any():
        return np.full(len(usable), -np.inf), np.full(len(usable), np.inf)
    savings = np.where(usable, savings, 0.0)
    mean = savings.mean(0)
    standard_error = savings.std(0, ddof=1) / np.sqrt(rows)
    student = stdtrit(rows - 1, 1 - error / 2)
    lower = mean - student * standard_error
    upper = mean + student * standard_error
    if rows <= _MOST_RESAMPLED_ROWS:
        low, high = np.quantile(_resampled_t(savings - mean, seed), [error / 2, 1 - error / 2], axis=0)
        # Resamples that miss every row that differs give limits far beyond any saving that was seen.
        lower = np.minimum(lower, np.maximum(mean - high * standard_error, savings.min(0)))
        upper = np.maximum(upper, np.minimum(mean - low * standard_error, savings.max(0)))
    return np.where(usable, lower, -np.inf), np.where(usable, upper, np.inf)


def _resampled_t(centred: np.ndarray, seed: int) -> np.ndarray:
    """`[R, W]`: the t statistics of resamples of the rows."""
    rows = len(centred)
    random = np.random.default_rng(seed)
    powers = np.hstack([centred, centred**2]) / rows
    moments = [np.bincount(random.integers(rows, size=rows), minlength=rows) @ powers for _ in range(_RESAMPLES)]
    mean, square = np.hsplit(np.array(moments), 2)
    variance = np.maximum(square - mean**2, 1e-12 * square + 1e-300)
    return mean / np.sqrt(variance / (rows - 1))
