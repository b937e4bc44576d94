"""Many linear programs with one matrix, solved from a pool of optimal bases (bunching; Wets).

An optimal basis stays dual feasible when the right-hand side moves. One product and its row maximum give each
program the pool's best dual. Where that basis is primal feasible too, it is optimal. The other programs take simplex
pivots from it, all together, and their bases join the pool. So no answer rests on what the pool holds.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.chunks import chunk_size, slices
from ...solvers.answers import FAILED, INFEASIBLE, OPTIMAL
from ...solvers.highs import Highs
from ...solvers.polyhedron import Polyhedron, equilibrate
from .simplex import CLEARLY, Bases, Simplex

_MOST_BASES = 256
_MOST_RAYS = 64
_POOL_ENTRIES = 2**21
_STALE_AFTER = 8192
"""A basis leaves once it has been the best for none of this many programs."""
_FIRST_BLOCK = 64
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

    def write(self, rows: Tensor | slice, *parts: Tensor) -> None:
        """Put the `parts` in these rows of the first fields."""
        for whole, part in zip(self[:-1], parts, strict=False):
            if whole.numel():
                whole[rows] = part


class _Entries(NamedTuple):
    """P bases that are dual feasible, with what a look-up needs."""

    bases: Bases
    key: Tensor
    ranking: Tensor
    """`[P, m + 1]`: the dual objective under the perturbed costs, as a function of `[shift, 1]`."""
    vectors: Tensor
    """`[P, 5, m]`: the basic variables' values at a shift of zero, their two bounds and their costs; and the duals."""
    constants: Tensor
    """`[P, 2]`: the cost of the other variables, and the size of all the terms that no shift moves."""
    last_used: Tensor

    def take(self, rows: Tensor) -> "_Entries":
        return _Entries(self.bases.take(rows), *(part[rows] for part in self[1:]))

    def joined(self, other: "_Entries") -> "_Entries":
        bases = Bases(*map(torch.cat, zip(self.bases, other.bases, strict=True)))
        return _Entries(bases, *map(torch.cat, zip(self[1:], other[1:], strict=True)))


class BasisPool:
    """For `min cost . x` over a polyhedron whose rows' sides are all moved by a shift.

    Inside, each row has a slack variable, and all is scaled by powers of two. The pivots and the ranking use slightly
    perturbed costs, so that one basis is the best even among tied optima. The proofs use the true costs.
    """

    def __init__(self, region: Polyhedron, cost: np.ndarray, statuses: np.ndarray, device: torch.device) -> None:
        def tensor(*parts: np.ndarray) -> Tensor:
            return torch.from_numpy(np.concatenate(parts, -1)).to(device)

        count, self._dim = region.matrix.shape
        no_sides = region.recession_cone()
        rows, columns, _ = equilibrate(no_sides, cost)
        units = np.concatenate([columns, rows])
        lower = np.concatenate([region.lower, region.row_lower]) / units
        upper = np.concatenate([region.upper, region.row_upper]) / units
        matrix = np.hstack([region.matrix.toarray() * columns / rows[:, None], -np.eye(count)])
        self._simplex = Simplex(tensor(matrix), tensor(lower), tensor(upper))
        self._rows, self._columns = tensor(rows), tensor(columns)

        scaled = np.concatenate([cost * columns, np.zeros(count)])
        basic = np.flatnonzero(statuses == "kBasic")
        reduced = scaled - np.linalg.lstsq(matrix[:, basic].T, scaled[basic])[0] @ matrix
        side = np.where(np.isfinite(upper) & (np.isinf(lower) | (reduced < 0)), -1.0, 1.0)
        side[basic] = 0.0
        random = np.random.default_rng(0)
        sizes = np.abs(scaled).clip(np.abs(scaled[scaled != 0]).min(initial=1.0))
        nudges = (
            _PERTURBATION * random.uniform(1, 2, len(side)) * sizes * side * (np.isfinite(lower) | np.isfinite(upper))
        )
        self._cost, self._perturbed = tensor(scaled), tensor(scaled + nudges)
        self._hash = tensor(random.integers(2**40, size=len(side)).astype(np.float64))
        self._capacity = min(_MOST_BASES, max(8, _POOL_ENTRIES // count**2))
        self._solved = 0
        self._entries = self._described(self._simplex.inverted(tensor(basic)[None], tensor(side)[None])[0])
        self._rays = self._cost.new_empty(0, count)

    @classmethod
    def of(cls, region: Polyhedron, cost: np.ndarray, device: torch.device) -> "BasisPool | None":
        """None if no basis is dual feasible, so that every feasible program is unbounded.

        Dual feasibility depends only on which bounds are finite, so the first basis is that of the recession cone.
        """
        statuses = np.full(len(region.row_lower), "kBasic")
        if region.dim:
            found = Highs(region.recession_cone()).basis(cost)
            if found is None:
                return None
            statuses = found[1]
        pool = cls(region, cost, statuses, device)
        first = pool._entries.bases
        # At a shift that makes this basis feasible, the proof of optimality is one of dual feasibility.
        simplex = pool._simplex
        points = simplex.nonbasic(first).clamp(simplex.lower, simplex.upper)
        sizes = points.abs() @ simplex.matrix.abs().T
        is_optimal = simplex.prove_optimal(first, points @ simplex.matrix.T, sizes, pool._cost)[0]
        return pool if is_optimal & simplex.inverted(first.basic, first.side)[1] else None

    def solve(self, shift: Tensor, sizes: Tensor, costs: Tensor | None, detailed: bool) -> Optima:
        """The answers that can be proved. The others have the status FAILED.

        Args:
            shift: `[N, m]`.
            sizes: `[N, m]`, the summed sizes of the terms of each shift.
            costs: `[N, n]`, if they are not the pool's own.
            detailed: whether to give the duals and the points.
        """
        optima = Optima.unsolved(shift, (shift.shape[1], self._dim), detailed)
        shift, sizes = shift / self._rows, sizes / self._rows
        start = 0
        while start < len(shift):
            # A young pool learns from a few programs before it takes on many.
            block = slice(start, start + max(_FIRST_BLOCK, min(4 * self._solved, chunk_size(shift.device) // 16)))
            own_costs = None if costs is None else torch.cat([costs[block] * self._columns, 0 * shift[block]], 1)
            self._solve_block(Optima(*(part[block] for part in optima[:-1])), shift[block], sizes[block], own_costs)
            start = block.stop
        optima.value.masked_fill_(optima.status != OPTIMAL, torch.inf)
        if not detailed:
            return optima
        return optima._replace(duals=optima.duals / self._rows, points=optima.points * self._columns)

    def lower_bounds(self, shift: Tensor, sizes: Tensor, offsets: Tensor) -> Tensor:
        """`[N, J]`: bounds on the values at each of N shifts plus each of J offsets, by the pool's duals and rays."""
        shift, sizes, offsets = shift / self._rows, sizes / self._rows, offsets / self._rows
        entries = self._entries
        duals = entries.vectors[:, 4]
        reduced = self._cost - duals @ self._simplex.matrix
        terms = reduced * self._simplex.nonbasic(entries.bases)
        rounding = 1e-13
        constant = terms.sum(1) - rounding * entries.constants[:, 1]
        bounds = _best_sum(shift, sizes, offsets, duals, constant, rounding)
        if not len(self._rays):
            return bounds
        rays, limits = self._simplex.limits(self._rays)
        return bounds.masked_fill(_best_sum(shift, sizes, offsets, -rays, limits, CLEARLY) > 0, torch.inf)

    def _solve_block(self, optima: Optima, shift: Tensor, sizes: Tensor, costs: Tensor | None) -> None:
        count, rows = shift.shape
        entries = self._entries
        best = torch.empty_like(optima.status)
        for part in slices(count, 2 * max(rows * (rows + 5), len(entries.key)), shift.device):
            best[part] = torch.addmm(entries.ranking[:, -1], shift[part], entries.ranking[:, :-1].T).argmax(1)
            if costs is None:
                optima.write(
                    part, *self._look_up(entries, best[part], shift[part], sizes[part], optima.duals.numel() > 0)
                )
        self._solved += count
        entries.last_used.index_fill_(0, best, self._solved)

        missed = (optima.status == FAILED).nonzero()[:, 0]
        if len(missed) and len(self._rays):
            rays, limits = self._simplex.limits(self._rays)
            is_infeasible = (shift[missed] @ rays.T + CLEARLY * sizes[missed] @ rays.abs().T < limits).any(1)
            optima.status[missed[is_infeasible]] = INFEASIBLE
            missed = missed[~is_infeasible]
        for part in slices(len(missed), (rows * rows + 4 * len(self._cost)) // 2, shift.device):
            some = missed[part]
            start = entries.bases.take(best[some])
            own_costs = None if costs is None else costs[some]
            optima.write(some, *self._pivot(start, shift[some], sizes[some], own_costs))

    def _look_up(self, entries: _Entries, best: Tensor, shift: Tensor, sizes: Tensor, detailed: bool) -> list[Tensor]:
        """The first fields of `Optima`."""
        origin, lower, upper, cost, duals = entries.vectors.index_select(0, best).unbind(1)
        constants = entries.constants.index_select(0, best)
        values = torch.bmm(entries.bases.inverse.index_select(0, best), shift[:, :, None])[:, :, 0].add_(origin)
        ones = shift.new_ones(shift.shape[1])
        broken = values.clamp(lower, upper).sub_(values).abs_() @ ones
        value = torch.addmv(constants[:, 0], values * cost, ones)
        size = torch.addmv(constants[:, 1], duals.abs().mul_(sizes), ones)
        parts = [value, torch.where(broken == 0, OPTIMAL, FAILED), size]
        if not detailed:
            return parts
        points = self._simplex.nonbasic(entries.bases)[best].scatter_(1, entries.bases.basic[best], values)
        return [*parts, duals, points[:, : self._dim]]

    def _pivot(self, start: Bases, shift: Tensor, sizes: Tensor, costs: Tensor | None) -> list[Tensor]:
        """The first fields of `Optima`."""
        simplex = self._simplex
        bases, rays = simplex.dual_pivots(start, shift, self._perturbed)
        is_optimal, points, duals = simplex.prove_optimal(bases, shift, sizes, self._cost)
        self._learn(bases, is_optimal)
        if costs is not None:
            bases = simplex.primal_pivots(bases, shift, costs)
            is_optimal, points, duals = simplex.prove_optimal(bases, shift, sizes, costs)
        status = torch.where(is_optimal, OPTIMAL, FAILED)
        stuck = rays.any(1).nonzero()[:, 0]
        if len(stuck):
            rays, limits = simplex.limits(rays[stuck])
            is_infeasible = (rays * shift[stuck] + CLEARLY * rays.abs() * sizes[stuck]).sum(1) < limits
            status[stuck[is_infeasible]] = INFEASIBLE
            new = rays[is_infeasible][:_MOST_RAYS].unique(dim=0)
            self._rays = torch.cat([self._rays, new])[-_MOST_RAYS:]
        terms = points * (self._cost if costs is None else costs)
        size = terms.abs().sum(1) + (duals.abs() * sizes).sum(1)
        return [terms.sum(1), status, size, duals, points[:, : self._dim]]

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
        new, is_accurate = self._simplex.inverted(bases.basic[chosen], bases.side[chosen])
        self._entries = entries.take(fresh).joined(self._described(new.take(is_accurate.nonzero()[:, 0])))

    def _described(self, bases: Bases) -> _Entries:
        simplex = self._simplex
        fixed = simplex.nonbasic(bases)
        used = fixed @ simplex.matrix.T
        origin = -torch.bmm(bases.inverse, used[:, :, None])[:, :, 0]
        duals = simplex.duals(bases, self._cost)
        perturbed = simplex.duals(bases, self._perturbed)
        constant = fixed @ self._perturbed - (perturbed * used).sum(1)
        size = fixed.abs() @ self._cost.abs() + (duals.abs() * (fixed.abs() @ simplex.matrix.abs().T)).sum(1)
        of_basic = [values[bases.basic] for values in (simplex.lower, simplex.upper, self._cost)]
        return _Entries(
            bases,
            key=bases.side @ self._hash,
            ranking=torch.cat([perturbed, constant[:, None]], 1),
            vectors=torch.stack([origin, *of_basic, duals], 1),
            constants=torch.stack([fixed @ self._cost, size], 1),
            last_used=torch.full_like(size, self._solved),
        )


def _best_sum(shift: Tensor, sizes: Tensor, offsets: Tensor, slopes: Tensor, constant: Tensor, margin: float) -> Tensor:
    """`[N, J]`: the largest of P functions `slope . (shift + offset) + constant`, each less a share of its terms."""
    of_shifts = shift @ slopes.T - margin * sizes @ slopes.abs().T
    of_offsets = offsets @ slopes.T - margin * offsets.abs() @ slopes.abs().T + constant
    parts = slices(len(shift), 4 * of_offsets.numel(), shift.device)
    return torch.cat([(of_shifts[part, None] + of_offsets).amax(2) for part in parts])
