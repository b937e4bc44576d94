"""A family of linear or mixed-integer programs whose numbers are affine in some inputs, and how it is solved."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.chunks import slices
from ...data.conversion import to_numpy
from ...solvers.answers import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Answers, Solver
from ...solvers.highs import ACCURACY, Highs, Instances, Limits
from ...solvers.polyhedron import Polyhedron
from .pool import ROUNDING, BasisPool, Optima
from .simplex import CLEARLY

Run = Callable[[Solver, np.ndarray], Answers]
"""Hands rows to a solver: shared among processes, counted, and never twice."""

Errors = Callable[[Tensor], Tensor]
"""Takes the numbers of some rows, and gives how far each of their inputs may be off."""

_MOST_ROWS = 100
_MOST_ENTRIES = 150_000
"""Beyond these, dense pivots lose to HiGHS's sparse ones."""
_MOST_PLANS = 1024
_FIRST_ROWS = 32
_LONGEST_TOUR = 1024
_LARGEST_DENSE = 2**18


class MatrixLoading(NamedTuple):
    """How the inputs add to the coefficients: `matrix[row, column] += factor * inputs[input]`. Each is `[E]`."""

    row: np.ndarray
    column: np.ndarray
    input: np.ndarray
    factor: np.ndarray

    @classmethod
    def empty(cls) -> "MatrixLoading":
        nowhere = np.zeros(0, dtype=np.int64)
        return cls(nowhere, nowhere, nowhere, np.zeros(0))

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "MatrixLoading":
        """That of the rows and the variables in these two masks."""
        kept = rows[self.row] & columns[self.column]
        row, column = rows.cumsum()[self.row[kept]] - 1, columns.cumsum()[self.column[kept]] - 1
        return MatrixLoading(row, column, self.input[kept], self.factor[kept])


@dataclass(eq=False)
class ParametricLP:
    """Minimise `(cost + cost_loading @ u) . x`, where t inputs `u` also move the rows' sides and coefficients."""

    polyhedron: Polyhedron
    """The feasible set at `u = 0`."""
    cost: np.ndarray
    cost_loading: Any
    """A SciPy CSR array `[n, t]`."""
    side_loading: Any
    """A SciPy CSR array `[m, t]`."""
    matrix_loading: MatrixLoading
    typical: np.ndarray
    """`[t]`: inputs at which to look for a first basis."""

    @cached_property
    def pattern(self) -> tuple[Polyhedron, Any]:
        """The polyhedron with a stored entry for every coefficient that varies, and the loading of those entries."""
        from scipy import sparse

        region, varying = self.polyhedron, self.matrix_loading
        if not len(varying.row):
            return region, None
        rows = np.concatenate([region.entry_rows, varying.row])
        places, entry = np.unique(rows * region.dim + np.r_[region.matrix.indices, varying.column], return_inverse=True)
        fixed, moved = np.split(entry, [region.matrix.nnz])
        data = np.bincount(fixed, region.matrix.data, len(places)).astype(np.float64)
        matrix = sparse.csr_array((data, np.divmod(places, region.dim)), region.matrix.shape)
        loading = sparse.csr_array((varying.factor, (moved, varying.input)), (len(places), len(self.typical)))
        return replace(region, matrix=matrix), loading

    def instances(self, inputs: np.ndarray) -> Instances:
        """For inputs `[N, t]`. Sparse products give a row the same last digits in any batch."""
        region, entry_loading = self.pattern
        shift = np.ascontiguousarray((self.side_loading @ inputs.T).T)
        return Instances(
            costs=np.ascontiguousarray((self.cost_loading @ inputs.T).T + self.cost),
            sides=region.sides.moved(shift),
            entries=None if entry_loading is None else (entry_loading @ inputs.T).T + region.matrix.data,
            allowance=ACCURACY * self.shift_sizes(inputs),
        )

    @cached_property
    def side_sizes(self) -> Any:
        return abs(self.side_loading)

    def shift_sizes(self, inputs: np.ndarray) -> np.ndarray:
        """`[N, m]`: the summed sizes of what the inputs add to each side."""
        return np.asarray(self.side_sizes @ np.abs(inputs.T)).T

    def held(self, columns: np.ndarray, rows: np.ndarray) -> "ParametricLP":
        """Some `rows` over the other variables, once those in the mask `columns` are held. Its inputs are `joined`."""
        from scipy import sparse

        region = self.polyhedron
        crossed = self.matrix_loading.part(rows, columns)
        count = len(crossed.row)
        of_products = sparse.csr_array((-crossed.factor, (crossed.row, np.arange(count))), (rows.sum(), count))
        of_held = -region.matrix[rows][:, columns]
        side_loading = sparse.hstack([self.side_loading[rows], of_held, of_products], format="csr")
        no_cost = sparse.csr_array(((~columns).sum(), columns.sum() + count))
        return ParametricLP(
            polyhedron=region.part(rows, ~columns),
            cost=self.cost[~columns],
            cost_loading=sparse.hstack([self.cost_loading[~columns], no_cost], format="csr"),
            side_loading=side_loading,
            matrix_loading=self.matrix_loading.part(rows, ~columns),
            typical=np.concatenate([self.typical, np.zeros(columns.sum() + count)]),
        )

    def elastic(self) -> "ParametricLP":
        """The least total violation of the rows, each over the length of its loading. No variable is whole."""
        from scipy import sparse

        region = self.polyhedron
        count, width = self.side_loading.shape
        lengths = np.sqrt(self.side_loading.multiply(self.side_loading).sum(axis=1))
        give = sparse.diags_array(np.where(lengths > 0, lengths, region.row_norms))
        polyhedron = replace(
            region,
            matrix=sparse.hstack([region.matrix, give, -give], format="csr"),
            lower=np.concatenate([region.lower, np.zeros(2 * count)]),
            upper=np.concatenate([region.upper, np.full(2 * count, np.inf)]),
            integer=np.zeros(region.dim + 2 * count, dtype=bool),
        )
        cost = np.concatenate([np.zeros(region.dim), np.ones(2 * count)])
        return replace(self, polyhedron=polyhedron, cost=cost, cost_loading=sparse.csr_array((len(cost), width)))


def joined(inputs: Tensor, held: Tensor, crossed: MatrixLoading) -> Tensor:
    """The inputs of `ParametricLP.held`: the old ones, the held values, and their products in `crossed`."""
    shape = np.broadcast_shapes(inputs.shape[:-1], held.shape[:-1])
    parts = [inputs, held]
    if len(crossed.row):
        first, second = (torch.from_numpy(index).to(inputs.device) for index in (crossed.input, crossed.column))
        parts.append(inputs[..., first] * held[..., second])
    return torch.cat([part.expand(*shape, -1) for part in parts], -1)


def kept(values: np.ndarray, device: torch.device) -> Tensor:
    """As a tensor that may be kept, and used in training later."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.array(values)).to(device)


def product(matrix: Any, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Multiplication of vectors `[..., t]` by a SciPy array `[m, t]`, made dense unless that would be large."""
    if math.prod(matrix.shape) <= max(_LARGEST_DENSE, 8 * matrix.nnz):
        transposed = kept(matrix.T.toarray(), device)
        return lambda vectors: vectors @ transposed
    entries = matrix.tocoo()
    row, column = (kept(index.astype(np.int64), device) for index in entries.coords)
    values = kept(entries.data, device)
    return lambda vectors: vectors.new_zeros(*vectors.shape[:-1], matrix.shape[0]).index_add(
        -1, row, vectors[..., column] * values
    )


def _tour(points: np.ndarray) -> np.ndarray:
    """An order in which each point is followed by its nearest unvisited neighbour, so that a warm start is close."""
    order = []
    for first in range(0, len(points), _LONGEST_TOUR):
        block = points[first : first + _LONGEST_TOUR]
        distances = np.nan_to_num((block**2).sum(1) - 2 * block @ block.T)
        here = 0
        for _ in block:
            order.append(first + here)
            distances[:, here] = np.inf
            here = distances[here].argmin()
    return np.array(order)


@dataclass(eq=False)
class ByHighs:
    """A `Solver` for rows of inputs. A row may go on with how far each side is to be moved outward."""

    lp: ParametricLP
    highs: Highs

    @classmethod
    def repeatable(cls, lp: ParametricLP, limits: Limits) -> "ByHighs":
        """Its answer to a row depends on that row alone."""
        return cls(lp, Highs(lp.pattern[0], limits, start=lp.instances(lp.typical[None]), accepts_incumbent=True))

    @property
    def batch_size(self) -> int:
        return self.highs.batch_size

    def __call__(self, rows: np.ndarray) -> Answers:
        inputs, widths = np.split(rows, [len(self.lp.typical)], axis=1)
        batch = self.lp.instances(inputs)
        if widths.size and batch.sides is not None:
            batch = batch._replace(sides=batch.sides.widened(widths))
        return self.highs.solve(batch)


class Optimiser:
    """Solves a `ParametricLP` at many inputs on one device: from a pool of bases where it can, and otherwise by HiGHS.

    Attributes:
        is_batched: whether values come from tensor operations.
    """

    def __init__(self, lp: ParametricLP, limits: Limits, run: Run, device: torch.device) -> None:
        self.lp = lp
        self._limits = limits
        self._run = run
        self._device = device
        region = lp.pattern[0]
        self._is_mip = bool(region.integer.any())
        self._repeatable = ByHighs.repeatable(lp, limits)
        self._quick = self._repeatable if self._is_mip else ByHighs(lp, Highs(region, limits, warm=True))
        self._is_used = abs(lp.cost_loading).sum(axis=0) + lp.side_sizes.sum(axis=0) > 0
        self._is_used[lp.matrix_loading.input] = True
        self._cost = kept(lp.cost, device)
        self._added_costs = product(lp.cost_loading, device)
        self.shifts = product(lp.side_loading, device)
        self._shift_sizes = product(lp.side_sizes, device)
        self.pool: BasisPool | None = None

        rows, columns = region.matrix.shape
        is_small = 0 < rows <= _MOST_ROWS and rows * (rows + columns) <= _MOST_ENTRIES
        counts = (np.floor(region.upper) - np.ceil(region.lower) + 1)[region.integer]
        has_few_plans = (counts > 0).all() and np.log2(counts).sum() <= math.log2(_MOST_PLANS)
        self.is_batched = bool(is_small and has_few_plans and not len(lp.matrix_loading.row))

    def costs(self, inputs: Tensor) -> Tensor:
        return self._cost + self._added_costs(inputs)

    def solve(
        self,
        inputs: Tensor,
        *,
        detailed: bool = False,
        repeatable: bool = False,
        errors: Errors | None = None,
    ) -> Optima:
        """The optima at inputs `[N, t]`. The values are differentiable in them.

        Args:
            inputs: on the optimiser's device.
            detailed: whether to give the points and the duals. With integer variables, the duals are those of the
                linear program in which they are held at their best values.
            repeatable: whether to give points that depend on nothing but each row of `inputs`, even among tied optima.
            errors: no program is called infeasible through these alone.
        """
        if inputs.requires_grad and torch.is_grad_enabled():
            optima = self.solve(inputs.detach(), detailed=True, repeatable=repeatable, errors=errors)
            return optima._replace(value=optima.value + (self.gradient(optima) * (inputs - inputs.detach())).sum(1))
        inputs = inputs.detach()
        if self.is_batched and len(inputs) and not repeatable:
            optima = self._batched(inputs, detailed, errors)
        else:
            optima = Optima.unsolved(inputs, self.lp.polyhedron.matrix.shape, detailed or repeatable)
        rest = (optima.status != OPTIMAL).nonzero()[:, 0]
        if not len(rest):
            return optima
        is_open = optima.status[rest] == FAILED
        if errors is not None:
            is_open |= (errors(rest) > CLEARLY * inputs[rest].abs()).any(1)
        rest = rest[is_open]
        if not len(rest):
            return optima
        solver = self._repeatable if repeatable else self._quick
        if solver.highs.warm:
            rest = rest[_tour(to_numpy(self.shifts(inputs[rest]))).tolist()]
        found = self._by_highs(solver, inputs[rest], detailed)
        again = (found.status == INFEASIBLE).nonzero()[:, 0]
        if errors is not None and len(again) and (off := errors(rest[again])).any():
            found.write(again, *self.widened(inputs[rest[again]], off, detailed)[:-1])
        optima.write(rest, *found[:-1])
        return optima._replace(reason=found.reason)

    def widened(self, inputs: Tensor, errors: Tensor, detailed: bool = False) -> Optima:
        """With points, once each side is moved outward by as much as `errors` in the inputs could move it."""
        return self._by_highs(self._repeatable, inputs, detailed, self.lp.shift_sizes(to_numpy(errors)))

    def gradient(self, optima: Optima) -> Tensor:
        """`[N, t]`: of the value in the inputs, by the envelope theorem. It is zero where there is no optimum."""
        by_sides, by_costs = self._transposed
        gradient = by_sides(optima.duals) + by_costs(optima.points)
        if len(self.lp.matrix_loading.row):
            row, column, place, factor = (kept(part, self._device) for part in self.lp.matrix_loading)
            gradient.index_add_(1, place, -factor * optima.duals[:, row] * optima.points[:, column])
        return gradient.masked_fill((optima.status != OPTIMAL)[:, None], 0.0)

    @cached_property
    def _transposed(self) -> list[Callable[[Tensor], Tensor]]:
        return [product(loading.T, self._device) for loading in (self.lp.side_loading, self.lp.cost_loading)]

    def _batched(self, inputs: Tensor, detailed: bool, errors: Errors | None) -> Optima:
        """What tensor operations can prove. The other rows have the status FAILED."""
        if self._is_mip:
            return self._best_plans(inputs, detailed, errors)
        if self.pool is None:
            cost = to_numpy(self.costs(inputs[0]))
            self.pool = BasisPool.of(self.lp.polyhedron, self.lp.side_loading, cost, self._device)
        if self.pool is None:
            return Optima.unsolved(inputs, self.lp.polyhedron.matrix.shape, detailed)
        costs = self.costs(inputs) if self.lp.cost_loading.nnz else None
        return self.pool.solve(inputs, costs, detailed)

    def _by_highs(self, solver: ByHighs, inputs: Tensor, detailed: bool, widths: np.ndarray | None = None) -> Optima:
        rows = to_numpy(inputs) * self._is_used
        answers = self._run(solver, rows if widths is None else np.hstack([rows, widths]))
        solved = answers.status == OPTIMAL
        values = np.where(solved, answers.values, np.where(answers.status == UNBOUNDED, -np.inf, np.inf))
        parts = values, answers.status, answers.duals, answers.points * solved[:, None], answers.values - answers.bounds
        value, status, duals, points, gap = (torch.from_numpy(part).to(self._device) for part in parts)
        if detailed and self._is_mip:
            crossed = self.lp.matrix_loading.part(np.ones(duals.shape[1], dtype=bool), self.lp.polyhedron.integer)
            duals = self._continuous.solve(joined(inputs, points[:, self._columns[0]], crossed), detailed=True).duals
        size = (self.costs(inputs) * points).abs().sum(1) + (duals.abs() * self._shift_sizes(inputs.abs())).sum(1)
        return Optima(value, status, size, duals, points, gap, answers.reason)

    # Few integer plans

    @cached_property
    def _columns(self) -> list[Tensor]:
        """The integer variables, and the others."""
        integer = self.lp.polyhedron.integer
        return [kept(np.flatnonzero(mask), self._device) for mask in (integer, ~integer)]

    @cached_property
    def _continuous(self) -> "Optimiser":
        """For the other variables, once the integer ones are held."""
        region = self.lp.polyhedron
        rest = self.lp.held(region.integer, np.ones(len(region.row_lower), dtype=bool))
        return Optimiser(rest, self._limits, self._run, self._device)

    @cached_property
    def plans(self) -> Tensor:
        """Every choice of the integer variables within their bounds."""
        region = self.lp.polyhedron
        bounds = zip(np.ceil(region.lower[region.integer]), np.floor(region.upper[region.integer]), strict=True)
        plans = np.array(list(itertools.product(*(np.arange(low, high + 1) for low, high in bounds))))
        return kept(plans + 0.0, self._device)

    def _best_plans(self, inputs: Tensor, detailed: bool, errors: Errors | None) -> Optima:
        optima = Optima.unsolved(inputs, self.lp.polyhedron.matrix.shape, detailed)
        if self._continuous.pool is None and len(inputs) > 4 * _FIRST_ROWS:
            # The duals of a few rows give bounds for all the others.
            self._best_plans(inputs[:_FIRST_ROWS], detailed, errors)
        off = torch.zeros_like(inputs) if errors is None else errors(torch.arange(len(inputs), device=self._device))
        for block in slices(len(inputs), 4 * len(self.plans), self._device):
            self._search_plans(optima.part(block), inputs[block], off[block])
        return optima

    def _search_plans(self, best: Optima, inputs: Tensor, errors: Tensor) -> None:
        """Benders's method on a list: solve the plan with the least bound, until no bound is below the best."""
        plans, rest = self.plans, self._continuous
        whole, others = self._columns
        of_plans = joined(0 * inputs[:1], plans, self.lp.matrix_loading)
        offsets = rest.shifts(of_plans)
        prices = self.costs(inputs)[:, whole]
        fixed = prices @ plans.T
        bounds = torch.full_like(fixed, -torch.inf)
        if rest.pool is not None and not rest.lp.cost_loading.nnz:
            bounds = rest.pool.lower_bounds(joined(inputs, 0 * plans[:1], self.lp.matrix_loading), of_plans)
        best.status.fill_(INFEASIBLE)
        rows = torch.arange(len(inputs), device=self._device)
        while True:
            least, plan = (bounds + fixed[rows]).min(1)
            going = (least < best.value[rows]).nonzero()[:, 0]
            if not len(going):
                return
            rows, plan, bounds = rows[going], plan[going], bounds[going]
            held = joined(inputs[rows], plans[plan], self.lp.matrix_loading)
            off = joined(errors[rows], 0 * plans[:1], self.lp.matrix_loading)
            found = rest.solve(held, detailed=True, errors=off.__getitem__)

            slopes = found.duals @ offsets.T
            sizes = found.size[:, None] + found.duals.abs() @ offsets.abs().T
            cuts = found.value[:, None] + slopes - slopes.gather(1, plan[:, None]) - ROUNDING * sizes
            bounds = torch.where((found.status == OPTIMAL)[:, None], torch.maximum(bounds, cuts), bounds)
            bounds.scatter_(1, plan[:, None], torch.inf)

            # A row with a plan that is unbounded or unsolved ends here, and is left to HiGHS.
            is_open = (found.status == FAILED) | (found.status == UNBOUNDED)
            value = (found.value + fixed[rows, plan]).masked_fill(is_open, -torch.inf)
            size = found.size + (prices[rows] * plans[plan]).abs().sum(1)
            points = value.new_empty(len(rows), len(self._cost))
            points[:, whole], points[:, others] = plans[plan], found.points
            parts = value, found.status.masked_fill(is_open, FAILED), size, found.duals, points
            better = (value < best.value[rows]).nonzero()[:, 0]
            best.write(rows[better], *(part[better] for part in parts))
