"""The feasible set of a linear or mixed-integer program, as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


class Sides(NamedTuple):
    """The two sides of each row of a polyhedron."""

    lower: np.ndarray
    upper: np.ndarray

    def moved(self, shift: np.ndarray) -> "Sides":
        return Sides(self.lower + shift, self.upper + shift)

    def widened(self, allowance: np.ndarray) -> "Sides":
        return Sides(self.lower - allowance, self.upper + allowance)

    def excess(self, activity: np.ndarray) -> np.ndarray:
        """By how much each row's activity lies outside its sides; negative inside."""
        return np.maximum(activity - self.upper, self.lower - activity)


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

    @property
    def sides(self) -> Sides:
        return Sides(self.row_lower, self.row_upper)

    @cached_property
    def row_norms(self) -> np.ndarray:
        """Euclidean norms, with 1 for a row of zeros."""
        norms = np.sqrt(np.asarray(self.matrix.multiply(self.matrix).sum(axis=1))).ravel()
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def scale(self) -> float:
        return self.scale_with(self.sides)

    def scale_with(self, sides: Sides) -> float:
        """A typical size of a feasible point's entries, from the constraints' distances from the origin.

        Tolerances grow with it, so it errs small: a huge bound is often a stand-in for none.
        """
        of_rows = _sorted_sizes(sides.lower / self.row_norms, sides.upper / self.row_norms)
        of_bounds = _sorted_sizes(self.lower, self.upper)
        kinds = [sizes for sizes in (of_rows, of_bounds) if len(sizes)]
        median = min((sizes[(len(sizes) - 1) // 2] for sizes in kinds), default=1.0)
        least = min((sizes[0] for sizes in kinds), default=1.0)
        return float(min(median, max(1.0, least)))

    def holds(self, columns: np.ndarray) -> np.ndarray:
        """Which rows hold any of the variables in this mask."""
        return np.asarray(abs(self.matrix) @ columns.astype(np.float64) > 0)

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "Polyhedron":
        """The rows and the variables in these two masks."""
        if rows.all() and columns.all():
            return self
        return Polyhedron(
            self.matrix[rows][:, columns],
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
            lower=self.lower[columns],
            upper=self.upper[columns],
            integer=self.integer[columns],
            row_names=[self.row_names[row] for row in np.flatnonzero(rows)],
            rounding=self.rounding,
        )

    def with_sides(self, sides: Sides) -> "Polyhedron":
        return replace(self, row_lower=sides.lower, row_upper=sides.upper)

    def dense(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """`A, b, E, e` with `A z <= b` and `E z = e`, bounds included."""
        rows = np.vstack([self.matrix.toarray(), np.eye(self.dim)])
        low = np.concatenate([self.row_lower, self.lower])
        high = np.concatenate([self.row_upper, self.upper])
        real = rows.any(1)
        equal = (low == high) & real
        above = np.isfinite(high) & ~equal & real
        below = np.isfinite(low) & ~equal & real
        return (
            np.vstack([rows[above], -rows[below]]),
            np.concatenate([high[above], -low[below]]),
            rows[equal],
            high[equal],
        )


def _sorted_sizes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.concatenate([lower, upper]))
    return np.sort(sizes[np.isfinite(sizes) & (sizes > 0)])
