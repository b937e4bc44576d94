"""The vertices, edges and rays of a polyhedron, and the feasible points of a small integer program.

cdd proposes vertices, and in floating point it may lose some. The graph of a polyhedron is connected, so a list is
complete once every edge of every listed vertex ends in the list. Walking those edges confirms cdd's list and mends
it, and gives up early on one that is too long. Linear solves then test the result once more.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.diagnostics import NotListableError
from ...margins.cones import TOLERANCE, OutOfWork, Work, extreme_rays
from ...solvers.answers import OPTIMAL, UNBOUNDED
from ...solvers.cdd import cdd_points
from ...solvers.highs import ACCURACY as SOLVER_ACCURACY
from ...solvers.highs import Highs
from ...solvers.polyhedron import Polyhedron, power_of_two

ACCURACY = 1e-13
"""The relative accuracy of a listed vertex."""

_WORK_PER_CONE = 3e9
_WORK_PER_VERTEX = 2e6
_WIDEST_LIST = 200
_WIDEST_CONE = 3000
_MOST_ENTRIES = 2**24
_UNCONFIRMED = "The list of vertices could not be confirmed, because the constraints are nearly dependent."


@dataclass
class Listing:
    points: np.ndarray
    rays: np.ndarray
    edges: np.ndarray | None = None
    """`[2, E]`: the pairs of adjacent points, both ways round, sorted."""
    has_lines: bool = False


class Geometry:
    """`A u <= b` and `E u = e` with unit rows, in coordinates `u = z / scale` that even out the columns."""

    def __init__(self, region: Polyhedron) -> None:
        from scipy.linalg import null_space

        A, b, E, e = region.dense()
        rows = region.matrix.toarray() / region.row_norms[:, None]
        self.scale = np.ones(region.dim)
        for _ in range(8 if len(rows) else 0):
            scaled = np.abs(rows * self.scale)
            size = (scaled / np.maximum(scaled.max(1, keepdims=True), 1e-300)).max(0)
            self.scale /= 2.0 ** np.round(np.log2(np.where(size > 1e-14, size, 1.0)) / 2)
        self.A, self.b = _unit_rows(A * self.scale, b)
        self.E, self.e = _unit_rows(E * self.scale, e)
        self.tolerance = max(TOLERANCE, 32 * region.rounding)
        self.free = null_space(self.E, rcond=self.tolerance) if len(E) else np.eye(region.dim)
        self._rounding = max(100 * np.finfo(float).eps, 8 * region.rounding)
        self._too_precise = (np.abs(b) > 1 / TOLERANCE) & (b % 16 != 0) & (A.round() == A).all(1)

    def active(self, u: np.ndarray, rounding: float = 0.0) -> np.ndarray:
        return self.b - u @ self.A.T <= self.allowance(np.abs(u), rounding)

    def allowance(self, size: np.ndarray, rounding: float = 0.0) -> np.ndarray:
        """The slack that rounding could explain in each row, at a point whose entries have these sizes."""
        relative = max(self.tolerance / 10, 2 * rounding)
        return relative * (np.abs(self.b) + size @ np.abs(self.A).T) + 1e-14 * size.max(-1, keepdims=True)

    def directions(self, active: np.ndarray, work: Work) -> tuple[np.ndarray, np.ndarray]:
        """The rays and the lines that span the feasible directions where the rows `active` hold with equality."""
        rows = self.A[active] @ self.free
        length = np.linalg.norm(rows, axis=1)
        rows = rows[length > self.tolerance] / length[length > self.tolerance, None]
        rays = extreme_rays(rows, work, self.tolerance)
        if rays is not None:
            return rays @ self.free.T, np.zeros((0, len(self.free)))
        _, singular, basis = np.linalg.svd(np.vstack([rows, np.zeros(rows.shape[1])]))
        rank = int((singular > 10 * self.tolerance).sum())
        rays = extreme_rays(rows @ basis[:rank].T, work, self.tolerance)
        if rays is None:
            raise OutOfWork
        return rays @ basis[:rank] @ self.free.T, basis[rank:] @ self.free.T

    def ends(self, u: np.ndarray, active: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rays from `u` meet a constraint; and for those, where, and the rows that are active there."""
        rate = rays @ self.A.T
        slack = self.b - self.A @ u
        rate[np.abs(rate) <= self.tolerance] = 0.0
        blocks = (rate > 0) & ~active
        step = np.where(blocks, slack / np.where(blocks, rate, 1.0), np.inf).min(1, initial=np.inf)
        ends = np.isfinite(step)
        move = step[ends, None] * rays[ends]
        rate = rate[ends]
        reached = (slack - step[ends, None] * rate <= self.allowance(np.abs(u) + np.abs(move))) & (rate > 0)
        return ends, u + move, np.where(active, rate == 0, reached)

    def is_one_vertex(self, u: np.ndarray, active: np.ndarray) -> bool:
        """Whether the active rows meet at `u` but for rounding. If they only nearly do, it hides several vertices."""
        excess = self.A @ u - self.b
        size = np.abs(self.b) + np.abs(self.A) @ np.abs(u)
        # Whole numbers of twelve digits can part vertices by less than float64 shows.
        if active.sum() > self.free.shape[1] and (self._too_precise & active).any():
            return False
        allowed = self._rounding * (size + max(np.abs(u).max(), size[active].max(initial=0)))
        return bool((np.where(active, np.abs(excess), excess) <= allowed).all())

    def polish(self, u: np.ndarray, active: np.ndarray) -> np.ndarray:
        rows = np.vstack([self.A[active], self.E])
        sides = np.concatenate([self.b[active], self.e])
        u = u + np.linalg.lstsq(rows, sides - rows @ u, rcond=None)[0]
        single = (rows != 0).sum(1) == 1
        u[np.abs(rows[single]).argmax(1)] = sides[single] / rows[single].sum(1)
        return u


def try_to_list(region: Polyhedron, max_vertices: int) -> Listing | str:
    """The vertices or the integer points, or else the reason that they cannot be listed."""
    try:
        if region.integer.any():
            return Listing(list_integer_points(region, 10 * max_vertices), np.zeros((0, region.dim)))
        return list_vertices(region, Highs(region, warm=True), max_vertices)
    except NotListableError as error:
        return str(error)


def vertex_rounding(region: Polyhedron) -> float:
    return max(ACCURACY, 2 * region.rounding)


def reduced_costs(solver: Highs, cost: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """An optimal vertex for `cost`, and `reduced`: it is optimal for `parts @ w` if `reduced @ w >= 0`."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    found = solver.basis(cost)
    if found is None:
        return None
    point, status = found
    region = solver.polyhedron
    rows = len(region.row_lower)
    reduced = np.vstack([parts, np.zeros((rows, parts.shape[1]))])
    size = np.abs(reduced)
    duals = np.zeros((1, parts.shape[1]))
    if rows:
        unit_rows = region.matrix / power_of_two(region.row_norms)[:, None]
        matrix = sparse.hstack([unit_rows, -sparse.eye_array(rows)], format="csc")
        basic = (status == "kBasic").nonzero()[0]
        try:
            duals = splu(matrix[:, basic]).solve(reduced[basic], trans="T")
        except (RuntimeError, ValueError):
            return None
        reduced = reduced - matrix.T @ duals
        size = size + abs(matrix.T) @ np.abs(duals)
    reduced *= np.abs(reduced) > SOLVER_ACCURACY * np.maximum(size, 1e-3 * np.abs(duals).max(0))
    movable = np.concatenate([region.lower < region.upper, region.row_lower < region.row_upper])
    rises = movable & np.isin(status, ["kLower", "kZero", "kNonbasic"])
    falls = movable & np.isin(status, ["kUpper", "kZero", "kNonbasic"])
    return point, np.vstack([reduced[rises], -reduced[falls]])


def edges_at(region: Polyhedron, z: np.ndarray, rounding: float) -> np.ndarray | None:
    """Directions that span all the feasible moves from `z`, or None if they are too many to list."""
    if region.dim > _WIDEST_CONE or region.dim * len(region.row_lower) > 2e7:
        return None
    geometry = Geometry(region)
    active = geometry.active(z / geometry.scale, rounding)
    try:
        rays, lines = geometry.directions(active, Work(2 * _WORK_PER_CONE + 2 * region.dim**3))
    except OutOfWork:
        return None
    return _tidy_rays(np.vstack([rays, lines, -lines]), geometry.scale)


def list_vertices(region: Polyhedron, solver: Highs, limit: int) -> Listing:
    if region.dim > _WIDEST_LIST or region.dim * len(region.row_lower) > 2e6:
        raise NotListableError(f"With {region.dim} variables and {len(region.row_lower)} rows it is too large to list.")
    try:
        listing = _Walk(Geometry(region), limit).run(solver)
    except OutOfWork:
        raise NotListableError("It is too large to list: its vertices have too many edges.") from None
    _confirm(listing, solver, region.rounding)
    return listing


def list_integer_points(region: Polyhedron, limit: int) -> np.ndarray:
    """Fix one variable at a time, keeping the partial points that the other variables could still complete."""
    if not region.integer.all():
        raise NotListableError("It mixes integer and continuous variables.")
    too_many = NotListableError(f"It is too large to list, with more than {limit} integer points to try.")
    if region.dim > 200 or len(region.row_lower) > 5000:
        raise too_many
    low, high = _box(region)
    matrix = region.matrix.toarray()
    least = np.minimum(matrix * low, matrix * high)
    most = np.maximum(matrix * low, matrix * high)
    allowance = (1e-13 + 2 * region.rounding) * np.maximum(np.abs(least), np.abs(most)).sum(1)
    points = np.zeros((1, 0))
    activity = np.zeros((1, len(matrix)))
    for j in range(region.dim):
        count = len(points) * (high[j] - low[j] + 1)
        if count > 8 * limit or count * (len(matrix) + j) > _MOST_ENTRIES:
            raise too_many
        values = np.arange(low[j], high[j] + 1)
        parent = np.repeat(np.arange(len(points)), len(values))
        value = np.tile(values, len(points))
        activity = activity[parent] + value[:, None] * matrix[:, j]
        fits = (activity + least[:, j + 1 :].sum(1) <= region.row_upper + allowance).all(1)
        fits &= (activity + most[:, j + 1 :].sum(1) >= region.row_lower - allowance).all(1)
        points = np.column_stack([points[parent[fits]], value[fits]])
        activity = activity[fits]
    if len(points) > limit:
        raise too_many
    if not len(points):
        raise ValueError("The feasible set is empty: no integer point meets the constraints. Loosen one.")
    return points + 0.0


def _box(region: Polyhedron) -> tuple[np.ndarray, np.ndarray]:
    """Whole-number bounds on each variable, from the relaxation."""
    axes = np.eye(region.dim)
    answers = Highs(replace(region, integer=np.zeros_like(region.integer)))(np.vstack([axes, -axes]))
    if (answers.status != OPTIMAL).any():
        raise NotListableError("Its integer variables are unbounded.")
    low = answers.points[: region.dim].diagonal()
    high = answers.points[region.dim :].diagonal()
    return np.maximum(np.ceil(low - 1e-3), np.ceil(region.lower)), np.minimum(
        np.floor(high + 1e-3), np.floor(region.upper)
    )


class _Walk:
    def __init__(self, geometry: Geometry, limit: int) -> None:
        self.geometry = geometry
        self.limit = limit
        self.work = Work(_WORK_PER_CONE + _WORK_PER_VERTEX * limit)
        self.index: dict[bytes, int] = {}
        self.points: list[np.ndarray] = []
        self.rays: list[np.ndarray] = []
        self.edges: list[tuple[int, int]] = []
        self.waiting: list[tuple[int, np.ndarray]] = []

    def run(self, solver: Highs) -> Listing:
        geometry = self.geometry
        lines = self._remove_lines()
        proposed = cdd_points(geometry.A, geometry.b, geometry.E, geometry.e, geometry.free.shape[1])
        costs = np.random.default_rng(0).standard_normal((4, len(geometry.scale))) / geometry.scale
        answers = solver(np.vstack([0 * costs[0], costs]))
        start = answers.points[answers.status == OPTIMAL] / geometry.scale
        for u in np.vstack([proposed, start - start @ lines.T @ lines]):
            if geometry.active(u).tobytes() not in self.index and (vertex := self._settle(u)) is not None:
                self._add(*vertex)
                self._close()
        if not self.points:
            raise NotListableError(_UNCONFIRMED)
        points, position = np.unique(_tidy_points(np.array(self.points) * geometry.scale), axis=0, return_inverse=True)
        edges = position.ravel()[np.array(self.edges, dtype=int).reshape(-1, 2)]
        edges = np.unique(np.vstack([edges, edges[:, ::-1]]), axis=0)
        rays = _tidy_rays(np.vstack([*self.rays, lines, -lines]), geometry.scale)
        return Listing(points, rays, edges[edges[:, 0] != edges[:, 1]].T, has_lines=bool(len(lines)))

    def _remove_lines(self) -> np.ndarray:
        """Cut the set across the lines that it holds, so that what is left has vertices."""
        from scipy.linalg import null_space

        geometry = self.geometry
        rows = np.vstack([geometry.A, geometry.E, np.zeros(len(geometry.scale))])
        lines = null_space(np.linalg.qr(rows, mode="r"), rcond=geometry.tolerance).T
        if len(lines):
            geometry.E = np.vstack([geometry.E, lines])
            geometry.e = np.concatenate([geometry.e, np.zeros(len(lines))])
            geometry.free = null_space(geometry.E, rcond=geometry.tolerance)
        return lines

    def _settle(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Move a nearly feasible point to a vertex, or give it up."""
        geometry = self.geometry
        active = geometry.active(u)
        for _ in range(len(u) + 1):
            u = geometry.polish(u, active)
            active = active | geometry.active(u)
            lines = geometry.directions(active, self._cone_work())[1][:1]
            if not len(lines):
                on_rows = np.abs(geometry.b - geometry.A @ u) <= 10 * geometry.allowance(np.abs(u))
                return (u, active) if on_rows[active].all() else None
            _, ends, actives = geometry.ends(u, active, np.vstack([lines, -lines]))
            if not len(ends):
                return None
            u = ends[0]
            active = actives[0]
        return None

    def _add(self, u: np.ndarray, active: np.ndarray) -> int:
        key = active.tobytes()
        if key not in self.index:
            if len(self.points) == self.limit:
                raise NotListableError(f"It is too large to list, with more than max_vertices={self.limit} vertices.")
            self.index[key] = len(self.points)
            self.waiting.append((len(self.points), active))
            self.points.append(u)
        return self.index[key]

    def _close(self) -> None:
        geometry = self.geometry
        while self.waiting:
            # The newest vertex has the most unseen neighbours, so a list that is too long shows it soonest.
            index, active = self.waiting.pop()
            u = self.points[index] = geometry.polish(self.points[index], active)
            work = self._cone_work()
            rays, lines = geometry.directions(active, work)
            self.work.spend(_WORK_PER_CONE - work.left + 20 * geometry.A.size * max(1, len(rays)))
            if len(lines) or not geometry.is_one_vertex(u, active):
                raise NotListableError(_UNCONFIRMED)
            ends, points, actives = geometry.ends(u, active, rays)
            self.rays.append(rays[~ends])
            self.edges += [(index, self._add(*vertex)) for vertex in zip(points, actives, strict=True)]

    @staticmethod
    def _cone_work() -> Work:
        return Work(_WORK_PER_CONE)


def _confirm(listing: Listing, solver: Highs, rounding: float) -> None:
    """No solve, in a spread of directions, may do better than the list."""
    dim = listing.points.shape[1]
    spread = np.ptp(listing.points, axis=0)
    costs = np.vstack([np.eye(dim), -np.eye(dim), np.random.default_rng(0).standard_normal((32, dim))])
    costs = costs / np.where(spread > 0, spread, spread.max() or 1.0)
    answers = solver(costs)
    falls = (costs @ listing.rays.T).min(1, initial=0.0) < 0
    gain = (costs @ listing.points.T).min(1) - (costs * answers.points).sum(1)
    allowed = (1e-8 + 8 * rounding) * np.abs(costs) @ (np.abs(listing.points).max(0) + 0.1 * solver.polyhedron.scale)
    if (~falls & ((answers.status == UNBOUNDED) | ((answers.status == OPTIMAL) & (gain > allowed)))).any():
        raise NotListableError(_UNCONFIRMED)


def _unit_rows(rows: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = np.linalg.norm(rows, axis=1)
    return rows / length[:, None], sides / length


def _tidy_points(points: np.ndarray) -> np.ndarray:
    """Make entries that differ by rounding alone equal, so that ties and the sort order are exact."""
    size = np.abs(points).max(1, keepdims=True)
    noise = ACCURACY * np.abs(points) + 4e-15 * size
    short = (points * 256).round() / 256
    points = np.where(np.abs(points - short) <= noise, short, points) + 0.0
    for column, allowed in zip(points.T, noise.T, strict=True):
        order = column.argsort()
        starts = np.diff(column[order], prepend=-np.inf) > np.minimum(allowed[order], np.roll(allowed[order], 1))
        column[order] = column[order][starts][starts.cumsum() - 1]
    return points


def _tidy_rays(rays: np.ndarray, scale: np.ndarray) -> np.ndarray:
    rays = rays * (np.abs(rays) > ACCURACY) * scale
    rays = rays / np.abs(rays).max(1, keepdims=True)
    return rays[np.unique(rays.round(11) + 0.0, axis=0, return_index=True)[1]]
