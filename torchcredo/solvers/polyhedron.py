"""The feasible set of a linear or mixed-integer program, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(eq=False)
class Polyhedron:
    """`row_lower <= matrix @ z <= row_upper` and `lower <= z <= upper`; a side that is absent is infinite."""

    matrix: Any
    """A SciPy CSR array."""
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    row_names: list[str]
    rounding: float
    """The rounding in the constraints as they were passed."""

    @property
    def dim(self) -> int:
        return len(self.lower)

    @cached_property
    def row_norms(self) -> np.ndarray:
        """Euclidean norms, with 1 for a row of zeros."""
        norms = np.sqrt(np.asarray(self.matrix.multiply(self.matrix).sum(axis=1))).ravel()
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def scale(self) -> float:
        """A typical size of a feasible point's entries, from the constraints' distances from the origin.

        Tolerances grow with it, so it errs small: a huge bound is often a stand-in for none.
        """
        rows = np.concatenate([self.row_lower / self.row_norms, self.row_upper / self.row_norms])
        both = (np.abs(rows), np.abs(np.concatenate([self.lower, self.upper])))
        kinds = [np.sort(kept) for sizes in both if len(kept := sizes[np.isfinite(sizes) & (sizes > 0)])]
        median = min((sizes[(len(sizes) - 1) // 2] for sizes in kinds), default=1.0)
        return float(min(median, max(1.0, min((sizes[0] for sizes in kinds), default=1.0))))

    def dense(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """`A, b, E, e` with `A z <= b` and `E z = e`, bounds included."""
        rows = np.vstack([self.matrix.toarray(), np.eye(self.dim)])
        low, high = np.concatenate([self.row_lower, self.lower]), np.concatenate([self.row_upper, self.upper])
        real = rows.any(1)
        equal = (low == high) & real
        above, below = np.isfinite(high) & ~equal & real, np.isfinite(low) & ~equal & real
        return (
            np.vstack([rows[above], -rows[below]]),
            np.concatenate([high[above], -low[below]]),
            rows[equal],
            high[equal],
        )
