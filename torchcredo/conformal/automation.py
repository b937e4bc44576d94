"""Which cases may be decided with no one looking: those whose score is at most a threshold that the rows vouch for.

Given how many rows lie at or below a fixed threshold, their failures are binomial. So thresholds are tested from low to
high until one fails (fixed-sequence testing, as in Learn then Test by Angelopoulos and others).
"""

import math

import numpy as np

from .certificate import rows_to_certify, upper_limit

_THRESHOLDS = np.arange(201) / 200
_STARTS = (1.6, 3.2, 6.4)
"""Each walk starts where it expects this many times the fewest rows that could pass."""
_PILOT_SHARE = 0.1


def highest_safe_score(scores: np.ndarray, failed: np.ndarray, max_risk: float, error: float, seed: int) -> float:
    """A threshold such that, but for a chance of `error`, at most `max_risk` of the cases up to it fail.

    It is minus infinity if none is shown to be safe. `scores`, from 0 to 1, and `failed` are those of independent
    rows. Some of the rows only say where the walks start, and take no part in the tests.
    """
    order = np.random.default_rng(seed).permutation(len(scores))
    pilot, tested = np.split(order, [math.ceil(_PILOT_SHARE * len(scores))])
    fewest = math.log(error / len(_STARTS)) / math.log1p(-max_risk)
    shares = np.minimum(np.array(_STARTS) * fewest / max(1, len(tested)), 1.0)
    starts = np.searchsorted(_THRESHOLDS, np.quantile(scores[pilot], shares, method="lower")).tolist()
    scores = scores[tested]
    failed = failed[tested]
    rows, failures = (np.searchsorted(np.sort(some), _THRESHOLDS, "right") for some in (scores, scores[failed]))
    passes = np.append(upper_limit(failures, rows, error / len(_STARTS)) <= max_risk, False)
    ends = [start + int(passes[start:].argmin()) - 1 for start in starts if passes[start]]
    return float(_THRESHOLDS[max(ends)]) if ends else -math.inf


def rows_to_automate(scores: np.ndarray, failed: np.ndarray, max_risk: float, error: float) -> int | None:
    """About how many rows would show some threshold to be safe. None if even the lowest scores fail too often."""
    needed = []
    for threshold in np.unique(np.quantile(scores, [0.1, 0.25, 0.5, 0.75, 1.0])):
        below = scores <= threshold
        if rows := rows_to_certify(max_risk, error / len(_STARTS), failed[below].mean()):
            needed.append(_STARTS[0] * rows / below.mean() / (1 - _PILOT_SHARE))
    return math.ceil(max(min(needed), 1.5 * len(scores))) if needed else None
