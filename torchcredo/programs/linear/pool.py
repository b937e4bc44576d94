"""Many linear programs with one matrix, solved from a pool of optimal bases (bunching; Wets).

An optimal basis stays dual feasible when the right-hand side moves. One product and its row maximum give each
program the pool's best dual. Where that basis is primal feasible too, it is optimal. The other programs take simplex
pivots from it, all together, and their bases join the pool. So no answer rests on what the pool holds.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.chunks import chunk_size, slices
from ...solvers.answers import FAILED, INFEASIBLE, OPTIMAL
from ...solvers.highs import Highs
from ...solvers.polyhedron import Polyhedron, equilibrate
from ..terms import lift
from .simplex import CLEARLY, Bases, Simplex, times

ROUNDING = 1e-13
"""The share of its terms that is taken off a lower bound."""

_MOST_BASES = 256
_MOST_RAYS = 64
_POOL_ENTRIES = 2**21
_STALE_AFTER = 8192
"""A basis leaves once it has been the best for none of this many programs."""
_FIRST_BLOCK = 256
_TILE = 32
_PERTURBATION = 1e-8


class Optima(NamedTuple):
    """The answers to N linear programs. Unless they are `detailed`, `duals` and `points` may have no columns."""

    value: Tensor
    status: Tensor
    size: Tensor
    """Of the terms of the value, those of the dual objective included."""
    duals: Tensor
    """`[N, m]`: the gradient of the value in the rows' sides."""
    points: Tensor
    gap: Tensor
    """How much less the optimum may be, where a solver stopped early."""
    reason: str = ""

    @classmethod
    def unsolved(cls, like: Tensor, shape: tuple[int, int], detailed: bool) -> "Optima":
        """Failures to write over, one for each row of `like`, for a matrix of this `shape`."""
        count = len(like)
        duals, points = (like.new_zeros(count, width * detailed) for width in shape)
        status = torch.full((count,), FAILED, device=like.device)
        return cls(
            like.new_full((count,), torch.inf), status, like.new_zeros(count), duals, points, like.new_zeros(count)
        )

    @classmethod
    def join(cls, parts: list["Optima"]) -> "Optima":
        *tensors, reasons = zip(*parts, strict=True)
        return cls._make([*map(torch.cat, tensors), max(reasons)])

    def part(self, rows: slice) -> "Optima":
        """A view."""
        return Optima._make([*(field[rows] for field in self[:-1]), self.reason])

    def write(self, rows: Tensor | slice, *parts: Tensor) -> None:
        """Put the `parts` in these rows of the first fields."""
        for whole, part in zip(self[:-1], parts, strict=False):
            if whole.numel():
                whole[rows] = part


class _Entries(NamedTuple):
    """P bases that are dual feasible. Their maps are affine in the t inputs, with the constant in the last column."""

    bases: Bases
    key: Tensor
    margins: Tensor
    """`[P, n]`: the sizes of the perturbed reduced costs."""
    ranking: Tensor
    """`[P, t + 1]`: the dual objective under the perturbed costs."""
    maps: Tensor
    """`[P, 1 + c, t + 1]`: the value, and then how far each basic variable is inside each of its finite bounds."""
    sizes: Tensor
    """`[P, 1, t + 1]`: from the inputs' sizes to that of the terms of the value."""
    last_used: Tensor

    def take(self, rows: Tensor) -> "_Entries":
        return _Entries(self.bases.take(rows), *(part.index_select(0, rows) for part in self[1:]))

    def joined(self, other: "_Entries") -> "_Entries":
        bases = Bases(*map(torch.cat, zip(self.bases, other.bases, strict=True)))
        return _Entries(bases, *map(torch.cat, zip(self[1:], other[1:], strict=True)))


class BasisPool:
    """For `min cost . x` over a polyhedron whose rows' sides are moved by `loading @ inputs`.

    Inside, each row has a slack variable, and all is scaled by powers of two. The pivots and the ranking use slightly
    perturbed costs, so that one basis is the best even among tied optima. The proofs use the true costs.
    """

    def __init__(
        self, region: Polyhedron, loading: Any, cost: np.ndarray, basic: np.ndarray, device: torch.device
    ) -> None:
        def tensor(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device)

        count, self._dim = region.matrix.shape
        rows, columns, _ = equilibrate(region.recession_cone(), cost)
        units = np.concatenate([columns, rows])
        lower = np.concatenate([region.lower, region.row_lower]) / units
        upper = np.concatenate([region.upper, region.row_upper]) / units
        matrix = np.hstack([region.matrix.toarray() * columns / rows[:, None], -np.eye(count)])
        self._simplex = Simplex(tensor(matrix), tensor(lower), tensor(upper))
        self._rows, self._columns = tensor(rows), tensor(columns)
        self._loading = tensor(loading.toarray() / rows[:, None])
        self._checks = count + min(count, int((np.isfinite(lower) & np.isfinite(upper)).sum()))

        scaled = np.concatenate([cost * columns, np.zeros(count)])
        reduced = scaled - np.linalg.lstsq(matrix[:, basic].T, scaled[basic])[0] @ matrix
        side = np.where(np.isfinite(upper) & (np.isinf(lower) | (reduced < 0)), -1.0, 1.0)
        side[basic] = 0.0
        random = np.random.default_rng(0)
        sizes = np.abs(scaled).clip(np.abs(scaled[scaled != 0]).min(initial=1.0))
        sizes *= np.isfinite(lower) | np.isfinite(upper)
        self._cost = tensor(scaled)
        self._perturbed = tensor(scaled + _PERTURBATION * random.uniform(1, 2, len(side)) * sizes * side)
        self._hash = tensor(random.integers(2**40, size=len(side)).astype(np.float64))
        self._capacity = min(_MOST_BASES, max(8, _POOL_ENTRIES // (count * (count + 2 * loading.shape[1]))))
        self._solved = 0
        self._entries = self._described(tensor(basic)[None], tensor(side)[None])
        self._rays = self._cost.new_empty(0, count)

    def __len__(self) -> int:
        return len(self._entries.key)

    @classmethod
    def of(cls, region: Polyhedron, loading: Any, cost: np.ndarray, device: torch.device) -> "BasisPool | None":
        """None if no basis is shown to be dual feasible, as when every feasible program is unbounded.

        Dual feasibility depends only on which bounds are finite, so the first basis is that of the recession cone.
        """
        basic = region.dim + np.arange(len(region.row_lower))
        if (cost * np.where(cost > 0, np.isinf(region.lower), np.isinf(region.upper))).any():
            # Presolve may leave a basis that is not dual feasible.
            found = Highs(region.recession_cone(), options={"presolve": "off"}).basis(cost)
            if found is None:
                return None
            basic = np.flatnonzero(found[1] == "kBasic")
        return cls(region, loading, cost, basic, device) or None

    def solve(self, inputs: Tensor, costs: Tensor | None, detailed: bool) -> Optima:
        """The answers that can be proved, with the status FAILED for the others.

        Args:
            inputs: `[N, t]`.
            costs: `[N, n]`, if they are not the pool's own.
            detailed: whether to give the duals and the points.
        """
        optima = Optima.unsolved(inputs, (len(self._rows), self._dim), detailed)
        start = 0
        while start < len(inputs):
            # A young pool learns from a few programs before it takes on many.
            block = slice(start, start + max(_FIRST_BLOCK, min(8 * self._solved, chunk_size(inputs.device) // 16)))
            self._solve_block(optima.part(block), inputs[block], None if costs is None else costs[block])
            start = block.stop
        optima.value.masked_fill_(optima.status != OPTIMAL, torch.inf)
        if not detailed:
            return optima
        return optima._replace(duals=optima.duals / self._rows, points=optima.points * self._columns)

    def lower_bounds(self, inputs: Tensor, offsets: Tensor) -> Tensor:
        """`[N, J]`: bounds on the values at each of N inputs plus each of J offsets, by the pool's duals and rays."""
        values, sizes = self._entries.maps[:, 0], self._entries.sizes[:, 0]
        bounds = _best_sum(inputs, offsets, values, ROUNDING * sizes)
        if not len(self._rays):
            return bounds
        return bounds.masked_fill(_best_sum(inputs, offsets, *self._violations(self._rays)) > 0, torch.inf)

    def _solve_block(self, optima: Optima, inputs: Tensor, costs: Tensor | None) -> None:
        entries = self._entries
        count, rows = len(inputs), len(self._rows)
        best = torch.empty_like(optima.status)
        slopes, constants = entries.ranking[:, :-1].T, entries.ranking[:, -1]
        for part in slices(count, 8 * len(constants), inputs.device):
            best[part] = torch.addmm(constants, inputs[part], slopes).argmax(1)
        if costs is None:
            self._look_up(optima, entries, best, inputs)
        self._solved += count
        self._entries = entries._replace(last_used=entries.last_used.index_fill(0, best, self._solved))

        missed = (optima.status == FAILED).nonzero()[:, 0]
        if len(missed) and len(self._rays):
            origin = inputs.new_zeros(1, inputs.shape[1])
            is_infeasible = _best_sum(inputs[missed], origin, *self._violations(self._rays))[:, 0] > 0
            optima.status[missed[is_infeasible]] = INFEASIBLE
            missed = missed[~is_infeasible]
        for part in slices(len(missed), (rows * rows + 4 * len(self._cost)) // 4, inputs.device):
            some = missed[part]
            own_costs = None if costs is None else costs[some]
            optima.write(some, *self._pivot(entries, best[some], inputs[some], own_costs))

    def _look_up(self, optima: Optima, entries: _Entries, best: Tensor, inputs: Tensor) -> None:
        """Test each program's `best` basis. Programs that share one are laid in tiles, which take one product each."""
        sorted_best, order = best.to(torch.int16).sort()
        counts = torch.bincount(best, minlength=len(entries.key))
        tiles = (counts + _TILE - 1) // _TILE
        padding = _TILE * tiles - counts
        place = torch.arange(len(best), device=best.device) + (padding.cumsum(0) - padding)[sorted_best.long()]
        basis_of = torch.repeat_interleave(tiles)
        program_at = order.new_zeros(_TILE * len(basis_of)).index_copy_(0, place, order).view(-1, _TILE)
        found = inputs.new_empty(3, *program_at.shape)
        for part in slices(len(basis_of), 8 * entries.maps.shape[1] * max(_TILE, inputs.shape[1]), best.device):
            tile = inputs.index_select(0, program_at[part].flatten()).unflatten(0, program_at[part].shape).mT
            maps, sizes = (table.index_select(0, basis_of[part]) for table in (entries.maps, entries.sizes))
            results = torch.baddbmm(maps[..., -1:], maps[..., :-1], tile)
            found[0, part], found[1, part] = results[:, 0], results[:, 1:].amin(1)
            found[2, part] = torch.baddbmm(sizes[..., -1:], sizes[..., :-1], tile.abs_())[:, 0]
        place = torch.empty_like(place).index_copy_(0, order, place)
        value, room, size = (part.take(place) for part in found)
        optima.write(slice(None), value, torch.where(room >= 0, OPTIMAL, FAILED), size)
        if not optima.duals.numel():
            return
        fixed = self._simplex.nonbasic(entries.bases.side)
        for part in slices(len(best), len(self._rows) ** 2 + len(self._cost), best.device):
            bases = self._moved(entries, best[part], inputs[part] @ self._loading.T)
            optima.duals[part] = bases.duals
            optima.points[part] = fixed[best[part]].scatter_(1, bases.basic, bases.values)[:, : self._dim]

    @staticmethod
    def _moved(entries: _Entries, best: Tensor, shift: Tensor) -> Bases:
        bases = entries.bases.take(best)
        return bases._replace(values=times(bases.inverse, shift).add_(bases.values))

    def _pivot(self, entries: _Entries, best: Tensor, inputs: Tensor, costs: Tensor | None) -> list[Tensor]:
        """The first fields of `Optima`, by pivots from each program's `best` basis."""
        simplex = self._simplex
        shift, sizes = inputs @ self._loading.T, inputs.abs() @ self._loading.T.abs()
        bases = self._moved(entries, best, shift)
        # The slack of a row with a huge side says nothing of the size of the others.
        of_bounds = (simplex.nonbasic(entries.bases.side).abs() @ simplex.sizes.T).amax(1)
        scale = sizes.amax(1) + of_bounds[best]
        margins = entries.margins.index_select(0, best)
        bases, rays = simplex.dual_pivots(bases, margins, self._cost, scale, inverses=costs is not None)
        is_optimal, points, duals = simplex.prove_optimal(bases, shift, sizes, scale, self._cost)
        self._learn(bases, is_optimal)
        if costs is None:
            value, size = points @ self._cost, points.abs() @ self._cost.abs()
        else:
            costs = torch.cat([costs * self._columns, torch.zeros_like(shift)], 1)
            bases = simplex.primal_pivots(bases, costs)
            is_optimal, points, duals = simplex.prove_optimal(bases, shift, sizes, scale, costs)
            value, size = (points * costs).sum(1), (points * costs).abs().sum(1)
        status = torch.where(is_optimal, OPTIMAL, FAILED)
        stuck = rays.any(1).nonzero()[:, 0]
        if len(stuck):
            violations, tolerances = self._violations(rays[stuck])
            lifted = lift(inputs[stuck])
            is_infeasible = (violations * lifted - tolerances * lifted.abs()).sum(1) > 0
            status[stuck[is_infeasible]] = INFEASIBLE
            new = rays[stuck[is_infeasible]][:_MOST_RAYS].unique(dim=0)
            self._rays = torch.cat([self._rays, new])[-_MOST_RAYS:]
        return [value, status, size + (duals.abs() * sizes).sum(1), duals, points[:, : self._dim]]

    def _violations(self, rays: Tensor) -> tuple[Tensor, Tensor]:
        """For each ray, two maps `[t + 1]`. Inputs are infeasible where the first exceeds the second of their sizes."""
        rays, limits = self._simplex.limits(rays)
        tolerances = CLEARLY * rays.abs() @ self._loading.abs()
        return _affine(-rays @ self._loading, limits), _affine(tolerances, torch.zeros_like(limits))

    def _learn(self, bases: Bases, is_optimal: Tensor) -> None:
        """Keep the most frequent of these bases, as far as there is room once the stale ones have left."""
        entries = self._entries
        fresh = (entries.last_used > self._solved - _STALE_AFTER).nonzero()[:, 0]
        room = self._capacity - len(fresh)
        if room < self._capacity // 8:
            return
        keys = bases.side @ self._hash
        rows = (is_optimal & ~torch.isin(keys, entries.key[fresh])).nonzero()[:, 0]
        if not len(rows):
            return
        _, group, counts = keys[rows].unique(return_inverse=True, return_counts=True)
        chosen = torch.zeros_like(counts).scatter_(0, group, rows)[counts.argsort(descending=True)[:room]]
        self._entries = entries.take(fresh).joined(self._described(bases.basic[chosen], bases.side[chosen]))

    def _described(self, basic: Tensor, side: Tensor) -> _Entries:
        """Those of these bases that are proved dual feasible."""
        simplex = self._simplex
        bases, is_proved = simplex.factorised(basic, side, self._cost)
        fixed = simplex.nonbasic(side)
        values = _affine(bases.inverse @ self._loading, bases.values)
        distances = torch.cat([values, -values], 1)
        distances[..., -1] += torch.cat([-simplex.lower[basic], simplex.upper[basic]], 1)
        finite_first = distances[..., -1:].argsort(1)[:, : self._checks]
        value, ranking = (times(values.mT, cost[basic]) for cost in (self._cost, self._perturbed))
        value[:, -1] += fixed @ self._cost
        ranking[:, -1] += fixed @ self._perturbed
        size = fixed.abs() @ self._cost.abs() + (bases.duals.abs() * (fixed.abs() @ simplex.sizes.T)).sum(1)
        entries = _Entries(
            bases,
            key=side @ self._hash,
            margins=(self._perturbed - times(bases.inverse.mT, self._perturbed[basic]) @ simplex.matrix).abs(),
            ranking=ranking,
            maps=torch.cat([value[:, None], distances.take_along_dim(finite_first, 1)], 1),
            sizes=_affine(bases.duals.abs() @ self._loading.abs(), size)[:, None],
            last_used=torch.full_like(size, self._solved),
        )
        return entries.take(is_proved.nonzero()[:, 0])


def _affine(slopes: Tensor, constants: Tensor) -> Tensor:
    return torch.cat([slopes, constants[..., None]], -1)


def _best_sum(inputs: Tensor, offsets: Tensor, maps: Tensor, tolerances: Tensor) -> Tensor:
    """`[N, J]`: the largest of P affine `maps` at each input plus each offset, less the `tolerances` of their sizes."""
    of_inputs = lift(inputs) @ maps.T - lift(inputs.abs()) @ tolerances.T
    of_offsets = offsets @ maps[:, :-1].T - offsets.abs() @ tolerances[:, :-1].T
    parts = slices(len(inputs), 4 * of_offsets.numel(), inputs.device)
    return torch.cat([(of_inputs[part, None] + of_offsets).amax(2) for part in parts])
