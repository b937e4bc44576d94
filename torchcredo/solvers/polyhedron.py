"""The feasible set of a linear or mixed-integer program, as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

_SWEEPS = 30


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
    def entry_rows(self) -> np.ndarray:
        """The row of each of the matrix's stored entries."""
        return np.repeat(np.arange(len(self.row_lower)), np.diff(self.matrix.indptr))

    @cached_property
    def row_norms(self) -> np.ndarray:
        """Euclidean norms, with 1 for a row of zeros."""
        return self.norms_with(self.matrix.data[None])[0]

    def norms_with(self, entries: np.ndarray) -> np.ndarray:
        """`row_norms` for N matrices with these `entries`."""
        norms = np.sqrt(_sums(entries**2, self.entry_rows, len(self.row_lower)))
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def scale(self) -> float:
        return float(self.scale_with(self.sides, self.row_norms))

    def scale_with(self, sides: Sides, norms: np.ndarray) -> np.ndarray:
        """A typical size of a feasible point's entries, from the constraints' distances from the origin.

        Tolerances grow with it, so it errs small: a huge bound is often a stand-in for none. The sides may be a batch.
        """
        of_rows = _least_and_median(sides.lower / norms, sides.upper / norms)
        least, median = map(np.minimum, of_rows, self._bound_sizes)
        return np.where(np.isfinite(least), np.minimum(median, np.maximum(1.0, least)), 1.0)

    @cached_property
    def _bound_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        return _least_and_median(self.lower, self.upper)

    @cached_property
    def _factors(self) -> dict[bool, tuple[Any, Any]]:
        """The matrix and its entries' sizes, by whether they are transposed."""
        sizes = abs(self.matrix)
        return {False: (self.matrix, sizes), True: (self.matrix.T, sizes.T)}

    def times(
        self, vectors: np.ndarray, entries: np.ndarray | None = None, *, transposed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix times each of N vectors, and the summed sizes of the terms. Each may have `entries` of its own."""
        if entries is None:
            matrix, sizes = self._factors[transposed]
            return (matrix @ vectors.T).T, (sizes @ np.abs(vectors.T)).T
        source, target, count = self.matrix.indices, self.entry_rows, len(self.row_lower)
        if transposed:
            source, target, count = target, source, self.dim
        terms = entries * vectors[:, source]
        return _sums(terms, target, count), _sums(np.abs(terms), target, count)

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

    def changed(self, sides: Sides | None = None, entries: np.ndarray | None = None) -> "Polyhedron":
        """With other sides, or other values in the matrix's `data`."""
        matrix = self.matrix
        if entries is not None:
            matrix = type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)
        lower, upper = sides or self.sides
        return replace(self, matrix=matrix, row_lower=lower, row_upper=upper)

    def holding(self, columns: np.ndarray, point: np.ndarray) -> "Polyhedron":
        """With the variables in this mask held at their values in `point`, and moved from the rows to their sides."""
        held = np.where(columns, point, 0.0)
        moved = self.changed(self.sides.moved(-(self.matrix @ held)), self.matrix.data * ~columns[self.matrix.indices])
        lower, upper = (np.where(columns, held, bound) for bound in (self.lower, self.upper))
        return replace(moved, lower=lower, upper=upper, integer=self.integer & ~columns)

    def recession_cone(self, reach: float = np.inf) -> "Polyhedron":
        """The directions in which the set has no end, with no entry larger than `reach`."""
        return replace(
            self,
            row_lower=np.where(np.isfinite(self.row_lower), 0.0, -np.inf),
            row_upper=np.where(np.isfinite(self.row_upper), 0.0, np.inf),
            lower=np.where(np.isfinite(self.lower), 0.0, -reach),
            upper=np.where(np.isfinite(self.upper), 0.0, reach),
            integer=np.zeros_like(self.integer),
        )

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


def power_of_two(values: np.ndarray) -> np.ndarray:
    """The nearest one. Scaling by it loses no digit."""
    return 2.0 ** np.round(np.log2(values))


def equilibrate(region: Polyhedron, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Powers of two `rows`, `columns` and `factor` that bring all the numbers of a linear program close to 1.

    These are the matrix times `columns` over `rows`, the sides over `rows`, and the costs times `columns` and `factor`.
    Their logarithms get the least sum of squares (Curtis and Reid), so the result does not depend on the user's units.
    """
    count, dim = region.matrix.shape
    sides = np.abs(region.sides)
    sides = np.where(np.isfinite(sides), sides, 0.0).max(0)
    # The sides are one more column, and the costs one more row. Integer variables keep their units, like the sides.
    group = np.append(np.where(region.integer, dim, np.arange(dim)), dim)
    row = np.concatenate([region.entry_rows, np.arange(count), np.full(dim, count)])
    column = group[np.concatenate([region.matrix.indices, np.full(count, dim), np.arange(dim)])]
    sizes = np.abs(np.concatenate([region.matrix.data, sides, cost]))
    row, column, logs = row[sizes > 0], column[sizes > 0], np.log2(sizes[sizes > 0])
    in_row = np.bincount(row, minlength=count + 1).clip(1)
    in_column = np.bincount(column, minlength=dim + 1).clip(1)
    of_columns = np.zeros(dim + 1)
    for _ in range(_SWEEPS):
        of_rows = np.bincount(row, logs + of_columns[column], count + 1) / in_row
        of_columns = np.bincount(column, of_rows[row] - logs, dim + 1) / in_column
    rows, columns = (2.0 ** np.round(part - of_columns[-1]) for part in (of_rows, of_columns[group]))
    return rows[:-1], columns[:-1], float(1 / rows[-1])


def _sums(terms: np.ndarray, target: np.ndarray, count: int) -> np.ndarray:
    return np.array([np.bincount(target, row, count) for row in terms]).reshape(len(terms), count)


def _least_and_median(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, of the sizes that are neither zero nor infinite. They are infinite if there is none."""
    sizes = np.abs(np.concatenate([lower, upper, np.zeros((*lower.shape[:-1], 1))], -1))
    sizes = np.sort(np.where(sizes > 0, sizes, np.inf))
    middle = (np.isfinite(sizes).sum(-1, keepdims=True) - 1) // 2
    return sizes[..., 0], np.take_along_axis(sizes, middle, -1)[..., 0]
