"""A plan that was printed to five or more digits stands for the exact point nearby."""

import numpy as np

from ...core.diagnostics import RoundingWarning, warn
from ...data.cases import EPS
from ...solvers.polyhedron import Polyhedron

SOLVER_ERROR = 1e-7
"""The relative error that is forgiven in a decision, which may have come from another solver."""
FEWEST_DIGITS = 5
_MOST_DIGITS = 12
_MOST_DIGITS_IN_FLOAT32 = 6
_LARGEST_SYSTEM = 4_000_000
_MOST_REPAIRS = 8
_WITHIN = 0.999
"""A change of a whole unit in the last digit is another number."""


def last_digits(z: np.ndarray, rounding: float) -> np.ndarray:
    """The size of each entry's last printed digit, `[D, d]`. It is zero throughout a plan that does not look printed.

    Trailing zeros leave no trace, so a plan is taken to have as many digits, or decimals, as its longest entry.
    """
    units = np.zeros_like(z)
    if rounding > 1e-6:
        return units
    most = _MOST_DIGITS if rounding <= EPS else _MOST_DIGITS_IN_FLOAT32
    size = np.where(np.abs(z) > 1e-200, np.abs(z), 0.0)
    exponent = np.floor(np.log10(np.where(size > 0, size, 1.0)))
    fractional = size % 1 != 0

    def fits(digits: int, rows: np.ndarray | slice) -> np.ndarray:
        scaled = size[rows] * 10.0 ** (digits - 1 - exponent[rows])
        return np.asarray((np.abs(scaled - scaled.round()) <= (rounding / 2 + 2 * EPS) * scaled) | ~fractional[rows])

    rows = np.flatnonzero(fits(most, slice(None)).all(1) & ~fits(FEWEST_DIGITS - 1, slice(None)).all(1))
    digits = 1 + sum(~fits(count, rows) for count in range(1, most)) + np.zeros_like(z[rows])
    longest = digits.max(1, keepdims=True)
    decimals = np.where(fractional[rows], digits - 1 - exponent[rows], 0).max(1, keepdims=True)
    by_digits = np.where(size[rows] > 0, 10.0 ** (exponent[rows] + 1 - longest), 0.0)
    # Beside 1234.5, an entry of 0.5 is hardly a rounded 0.55.
    plausible = np.maximum(1e-2 * size[rows], 1e-5 * size[rows].max(1, keepdims=True))
    units[rows] = np.maximum(by_digits, np.minimum(10.0**-decimals, plausible))
    return units


def exact_points(region: Polyhedron, z: np.ndarray, rounding: float) -> np.ndarray:
    """`z`, with each printed plan moved where a change within its last digit makes it feasible, or a vertex."""
    units = last_digits(z, rounding)
    points = z.copy()
    for row in np.flatnonzero(units.any(1)):
        point = exact_point(region, z[row], units[row], rounding)
        if point is not None:
            points[row] = point
    warn_of_moves(z, points, rounding)
    return points


def warn_of_moves(z: np.ndarray, points: np.ndarray, rounding: float) -> None:
    change = np.abs(points - z)
    moved = (change > (rounding + 1e-14) * np.abs(z).max(1, keepdims=True)).any(1)
    if moved.any():
        warn(
            f"A decision such as {z[moved][0].tolist()!s:.100} looks rounded for print. It was moved, by at most "
            f"{change.max():.2g} in any entry, to the exact point that it stands for.",
            RoundingWarning,
            remedy="Pass all its digits to have it taken as it is.",
            topic="printed plan",
        )


def exact_point(region: Polyhedron, z: np.ndarray, units: np.ndarray, rounding: float) -> np.ndarray | None:
    """A vertex within `units` of `z`; failing that, if `z` is infeasible, a feasible point. Otherwise None."""
    start = np.where(region.integer, z.round(), np.clip(z, region.lower, region.upper))
    if (np.abs(start - z) > units * (1 + 1e-6)).any():
        return None
    reach = _WITHIN * np.where(region.integer, 0.0, units)
    at_bounds = start
    for bound in (region.lower, region.upper):
        at_bounds = np.where(np.abs(start - bound) <= reach, bound, at_bounds)
    free = np.where((at_bounds == region.lower) | (at_bounds == region.upper), 0.0, reach)
    near = region.sides.excess(region.matrix @ at_bounds) >= -(abs(region.matrix) @ free)
    vertex, rank = _onto(region, at_bounds, free, near)
    if rank == np.count_nonzero(free) and _is_near(vertex, start, reach) and not _broken(region, vertex).any():
        return vertex
    if (start == z).all() and not _broken(region, z, rounding).any():
        return None
    return _repaired(region, start, reach)


def _repaired(region: Polyhedron, start: np.ndarray, reach: np.ndarray) -> np.ndarray | None:
    """Hold each constraint that is broken with equality, until none is."""
    held = region.row_lower == region.row_upper
    point = start
    for _ in range(_MOST_REPAIRS):
        held = held | _broken(region, point)
        pinned = (point <= region.lower) | (point >= region.upper)
        base = np.where(pinned, np.clip(point, region.lower, region.upper), start)
        point, _ = _onto(region, base, np.where(pinned, 0.0, reach), held)
        if not _is_near(point, start, reach):
            return None
        if not _broken(region, point).any() and (point >= region.lower).all() and (point <= region.upper).all():
            return point
    return None


def _onto(region: Polyhedron, z: np.ndarray, reach: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, int]:
    """The nearest point, in units of `reach`, at which these rows hold with equality; and their rank."""
    free = reach > 0
    if not 0 < rows.sum() * free.sum() <= _LARGEST_SYSTEM:
        return z, 0
    matrix = region.matrix[rows]
    activity = matrix @ z
    lower = region.row_lower[rows]
    upper = region.row_upper[rows]
    shortfall = np.where(np.abs(activity - lower) < np.abs(activity - upper), lower, upper) - activity
    system = matrix[:, free].toarray() * reach[free]
    norms = np.maximum(np.linalg.norm(system, axis=1), 1e-300)
    shortfall = np.where(system.any(1), shortfall, 0.0)
    steps, _, rank, _ = np.linalg.lstsq(system / norms[:, None], shortfall / norms, rcond=1e-10)
    point = z.copy()
    point[free] += steps * reach[free]
    met = np.abs(matrix @ (point - z) - shortfall) <= 1e-13 * (abs(matrix) @ np.abs(point))
    return point, int(rank) if met.all() else -1


def _broken(region: Polyhedron, z: np.ndarray, rounding: float = EPS) -> np.ndarray:
    allowed = (1e-14 + 2 * max(rounding, region.rounding)) * (abs(region.matrix) @ np.abs(z))
    return np.asarray(region.sides.excess(region.matrix @ z) > allowed)


def _is_near(point: np.ndarray, z: np.ndarray, reach: np.ndarray) -> bool:
    return bool((np.abs(point - z) <= reach).all())
