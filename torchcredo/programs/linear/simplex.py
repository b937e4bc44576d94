"""The simplex method for a batch of linear programs that share one dense matrix, and the proofs of its answers.

Each is `min cost . v` subject to `matrix @ v = shift` and `lower <= v <= upper`. The pivots only search: an answer
counts once it is proved, row by row and column by column, against the size of that row's or column's own terms.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

PROOF = 1e-12
"""The share of its own terms by which a row, or a reduced cost, may be off."""
CLEARLY = 1e-6
"""A program is proved infeasible only if it stays so when its sides move by this share of their terms."""

_ZERO = 1e-14
_SMALLEST_PIVOT = 1e-9
_TINY = 1e-200


class Bases(NamedTuple):
    """N bases of a matrix `[m, n]`, with their basic solutions."""

    basic: Tensor
    """`[N, m]`: the basic columns."""
    side: Tensor
    """`[N, n]`: 1 for a variable at its lower bound, -1 at its upper bound, and 0 for a basic one."""
    values: Tensor
    """`[N, m]`: of the basic variables."""
    duals: Tensor
    """`[N, m]`."""
    inverse: Tensor
    """`[N, m, m]`."""

    def take(self, rows: Tensor) -> "Bases":
        return Bases(*(part.index_select(0, rows) for part in self))


class Simplex:
    def __init__(self, matrix: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.matrix = matrix
        self.sizes = matrix.abs()
        self.lower = lower
        self.upper = upper
        self._columns = matrix.T.contiguous()
        self._is_movable = lower < upper
        self._falling = -matrix * self._is_movable
        self._is_free = lower.isinf() & upper.isinf()
        self._has_free = bool(self._is_free.any())
        # A free variable that is not basic stays at zero.
        self._at_lower, self._at_upper = (bound.nan_to_num(0.0, 0.0, 0.0) for bound in (lower, upper))
        self._most_pivots = 20 + 4 * len(matrix) + len(lower) // 4

    def nonbasic(self, side: Tensor) -> Tensor:
        """`[N, n]`: the values of the variables that are not basic, with zeros for the others."""
        return side.clamp_min(0).mul_(self._at_lower).addcmul_(side.clamp_max(0), self._at_upper, value=-1)

    def factorised(self, basic: Tensor, side: Tensor, cost: Tensor) -> tuple[Bases, Tensor]:
        """Bases at a shift of zero; and which of them are dual feasible, with inverses that are true in every entry."""
        matrices = self._columns[basic].mT
        identity = torch.eye(basic.shape[1], dtype=side.dtype, device=side.device)
        inverse = torch.linalg.inv_ex(matrices).inverse
        inverse = hardshrink(inverse + inverse @ (identity - matrices @ inverse), _ZERO).contiguous()
        errors = matrices @ inverse - identity
        is_accurate = (errors.abs() <= PROOF / 10 * matrices.abs() @ inverse.abs()).flatten(1).all(1)
        points = self.nonbasic(side)
        duals = _without_rounding(times(inverse.mT, cost[basic]))
        bases = Bases(basic, side, -times(inverse, points @ self._columns), duals, inverse)
        return bases, is_accurate & self._is_dual_feasible(points.scatter_(1, basic, torch.nan), duals, cost)

    def dual_pivots(
        self, bases: Bases, margins: Tensor, cost: Tensor, scale: Tensor, *, inverses: bool
    ) -> tuple[Bases, Tensor]:
        """From dual feasible bases toward feasibility. It overwrites its arguments.

        Args:
            bases: their duals are those of `cost`.
            margins: `[N, n]`, the sizes of the reduced costs that choose the pivots.
            cost: `[n]`.
            scale: `[N]`, the size of the largest term in each right-hand side.
            inverses: whether the last bases need their inverses.

        Returns:
            The last bases; and `[N, m]`, for each that could not go on, the row of its inverse that may be a dual ray.
        """
        last = bases
        rows = torch.arange(len(scale), device=scale.device)
        rays = torch.zeros_like(bases.values)
        tolerance = _ZERO * scale
        for _ in range(self._most_pivots):
            gaps = bases.values.clamp(self.lower.take(bases.basic), self.upper.take(bases.basic)).sub_(bases.values)
            worst, leaving = gaps.abs().max(1, keepdim=True)
            going = (worst[:, 0] > tolerance).nonzero()[:, 0]
            if len(going) < len(rows):
                _store(last, rows, bases, inverses)
                if not len(going):
                    return last, rays
                bases = bases.take(going)
                rows, margins, tolerance, gaps, leaving = (
                    part.index_select(0, going) for part in (rows, margins, tolerance, gaps, leaving)
                )
            gap = gaps.gather(1, leaving)
            row = _row_of(bases.inverse, leaving)
            ray = row * gap.sign()
            # How fast each variable, moved off its bound, takes the leaving one toward its own.
            rates = (ray @ self._falling).mul_(bases.side)
            if self._has_free:
                rates = torch.where(self._is_free, rates.abs(), rates)
            entering = hardshrink(rates, _SMALLEST_PIVOT).div_(margins.clamp_min_(_TINY)).argmax(1, keepdim=True)
            rate = rates.gather(1, entering)
            is_stuck = rate <= _SMALLEST_PIVOT
            rays.index_copy_(0, rows, ray * is_stuck)
            tolerance = tolerance.masked_fill(is_stuck[:, 0], torch.inf)
            step = margins.gather(1, entering) / rate.clamp_min(_SMALLEST_PIVOT)
            margins.addcmul_(rates, step, value=-1).scatter_(1, bases.basic.gather(1, leaving), step)
            entries = self._columns.index_select(0, entering[:, 0])
            reduced = cost.take(entering) - (bases.duals * entries).sum(1, keepdim=True)
            column = times(bases.inverse, entries)
            self._exchange(bases, leaving, entering, row, column, gap, gap.sign(), reduced, is_stuck)
        _store(last, rows, bases, inverses)
        return last, rays

    def primal_pivots(self, bases: Bases, costs: Tensor) -> Bases:
        """From feasible bases toward the optimum for `costs`, `[N, n]`. It overwrites them."""
        last = bases
        bases.duals.copy_(times(bases.inverse.mT, costs.gather(1, bases.basic)))
        tolerance = _ZERO * costs.abs().amax(1)
        rows = torch.arange(len(costs), device=costs.device)
        for _ in range(self._most_pivots):
            reduced = torch.addmm(costs, bases.duals, self.matrix, alpha=-1)
            gains = (reduced * bases.side).mul_(self._is_movable).neg_()
            best, entering = torch.where(self._is_free, gains.abs(), gains).max(1, keepdim=True)
            reduced = reduced.gather(1, entering)
            going = (best[:, 0] > tolerance).nonzero()[:, 0]
            if len(going) < len(rows):
                _store(last, rows, bases, inverses=False)
                if not len(going):
                    return last
                bases = bases.take(going)
                rows, costs, tolerance, entering, reduced = (
                    part.index_select(0, going) for part in (rows, costs, tolerance, entering, reduced)
                )
            column = times(bases.inverse, self._columns.index_select(0, entering[:, 0]))
            falls = hardshrink(column * -reduced.sign(), _SMALLEST_PIVOT)
            gaps = torch.where(falls > 0, self.lower.take(bases.basic), self.upper.take(bases.basic)) - bases.values
            step, leaving = (gaps / falls).abs_().nan_to_num_(torch.inf, torch.inf).min(1, keepdim=True)
            span = (self.upper - self.lower).take(entering)
            tolerance = tolerance.masked_fill(torch.minimum(step, span)[:, 0].isinf(), torch.inf)
            # Where the entering variable reaches its other bound first, the basis stays.
            flips = span <= step
            bases.values.addcmul_(falls, span.nan_to_num(0.0, 0.0) * flips, value=-1)
            side = bases.side.gather(1, entering)
            bases.side.scatter_(1, entering, torch.where(flips, -side, side))
            gap, to_side = gaps.gather(1, leaving), falls.gather(1, leaving).sign()
            self._exchange(
                bases, leaving, entering, _row_of(bases.inverse, leaving), column, gap, to_side, reduced, flips
            )
        _store(last, rows, bases, inverses=False)
        return last

    def _exchange(
        self,
        bases: Bases,
        leaving: Tensor,
        entering: Tensor,
        row: Tensor,
        column: Tensor,
        gap: Tensor,
        side: Tensor,
        reduced: Tensor,
        stays: Tensor,
    ) -> None:
        """Pivot in place, unless a basis `stays`. The variable in row `leaving` moves by `gap`, to this `side`.

        `row` is that row of the inverse, `column` the inverse times the entering column, `reduced` its reduced cost.
        """
        old = bases.basic.gather(1, leaving)
        rises = bases.side.gather(1, entering) > 0
        arrival = torch.where(rises, self._at_lower.take(entering), self._at_upper.take(entering))
        # To stay is to exchange a variable for itself.
        entering = torch.where(stays, old, entering)
        arrival = torch.where(stays, bases.values.gather(1, leaving), arrival)
        pivot = column.gather(1, leaving).masked_fill_(stays, 1.0)
        column = column.masked_fill_(stays, 0.0)
        step = -gap.masked_fill(stays, 0.0) / pivot
        bases.values.addcmul_(column, step, value=-1).scatter_(1, leaving, arrival + step)
        row = row / pivot
        bases.duals.addcmul_(row, reduced.masked_fill(stays, 0.0))
        bases.inverse.addcmul_(column[:, :, None], row[:, None], value=-1)
        bases.inverse.scatter_(1, leaving[:, :, None].expand_as(row[:, None]), row[:, None])
        bases.side.scatter_(1, old, side).scatter_(1, entering, 0.0)
        bases.basic.scatter_(1, leaving, entering)

    def prove_optimal(
        self, bases: Bases, shift: Tensor, sizes: Tensor, scale: Tensor, cost: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Which bases are optimal, their points and their duals. `sizes` are those of the terms in `shift`."""
        values = bases.values * (bases.values.abs() > _ZERO * scale[:, None])
        values = values.clamp_(self.lower.take(bases.basic), self.upper.take(bases.basic))
        points = self.nonbasic(bases.side).scatter_(1, bases.basic, values)
        broken = torch.addmm(shift, points, self._columns, alpha=-1).abs_()
        is_feasible = torch.addmm(sizes, points.abs(), self.sizes.T).mul_(PROOF).sub_(broken).amin(1) >= 0
        duals = _without_rounding(bases.duals)
        return is_feasible & self._is_dual_feasible(points, duals, cost), points, duals

    def _is_dual_feasible(self, points: Tensor, duals: Tensor, cost: Tensor) -> Tensor:
        """Whether no variable of `points` can lower the cost. One that is NaN counts as lying between its bounds."""
        reduced = torch.addmm(cost, duals, self.matrix, alpha=-1)
        allowed = torch.addmm(cost.abs(), duals.abs(), self.sizes, alpha=PROOF, beta=PROOF)
        by_falling = (reduced > allowed) & (points != self.lower)
        by_rising = (reduced < allowed.neg_()) & (points != self.upper)
        return ~(by_falling | by_rising).any(1) & duals.isfinite().all(1)

    def limits(self, rays: Tensor) -> tuple[Tensor, Tensor]:
        """Farkas's lemma: `ray . shift < limit` proves a shift infeasible. Gives the rays, tidied, and their limits."""
        rays = _without_rounding(rays)
        rates = rays @ self.matrix
        rates *= rates.abs() > PROOF * rays.abs() @ self.sizes
        terms = (rates * torch.where(rates > 0, self.lower, self.upper)).masked_fill(rates == 0, 0.0)
        return rays, terms.sum(1) - CLEARLY * terms.abs().sum(1)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(vectors[:, None], matrices.mT)[:, 0]


def _row_of(matrices: Tensor, index: Tensor) -> Tensor:
    count, rows, _ = matrices.shape
    firsts = torch.arange(0, count * rows, rows, device=index.device)
    return matrices.flatten(0, 1).index_select(0, firsts + index[:, 0])


def _without_rounding(vectors: Tensor) -> Tensor:
    sizes = vectors.abs()
    return vectors * (sizes > _ZERO * sizes.amax(1, keepdim=True))


def _store(last: Bases, rows: Tensor, bases: Bases, inverses: bool) -> None:
    if bases is not last:
        for whole, part in zip(last, bases if inverses else bases[:-1], strict=False):
            whole.index_copy_(0, rows, part)
