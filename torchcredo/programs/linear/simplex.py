"""The simplex method for a batch of linear programs that share one dense matrix, and the proofs of its answers.

Each is `min cost . v` subject to `matrix @ v = shift` and `lower <= v <= upper`. The pivots only search: an answer
counts once it is proved, row by row and column by column, against the size of that row's or column's own terms.
"""

from dataclasses import dataclass
from functools import cached_property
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
    """N bases of a matrix `[m, n]`."""

    basic: Tensor
    """`[N, m]`: the basic columns."""
    side: Tensor
    """`[N, n]`: 1 for a variable at its lower bound, -1 at its upper bound, and 0 for a basic one."""
    inverse: Tensor
    """`[N, m, m]`."""

    def take(self, rows: Tensor) -> "Bases":
        return Bases(*(part.index_select(0, rows) for part in self))


@dataclass(eq=False)
class Simplex:
    matrix: Tensor
    lower: Tensor
    upper: Tensor

    def __post_init__(self) -> None:
        self._columns = self.matrix.T.contiguous()
        self._sizes = self.matrix.abs()
        self._is_movable = self.lower < self.upper
        self._movable = self.matrix * self._is_movable
        self._is_free = self.lower.isinf() & self.upper.isinf()
        self._has_free = bool(self._is_free.any())
        # A free variable that is not basic stays at zero.
        self._at_lower, self._at_upper = (bound.nan_to_num(0.0, 0.0, 0.0) for bound in (self.lower, self.upper))

    @cached_property
    def _most_pivots(self) -> int:
        return 20 + 4 * len(self.matrix) + self.matrix.shape[1] // 4

    def nonbasic(self, bases: Bases) -> Tensor:
        """`[N, n]`: the values of the variables that are not basic, with zeros for the others."""
        return torch.where(bases.side > 0, self._at_lower, self._at_upper).mul_(bases.side.abs())

    def duals(self, bases: Bases, cost: Tensor) -> Tensor:
        basic_cost = cost.expand_as(bases.side).gather(1, bases.basic)
        return _without_rounding(torch.bmm(basic_cost[:, None], bases.inverse)[:, 0])

    def dual_pivots(self, start: Bases, shift: Tensor, cost: Tensor) -> tuple[Bases, Tensor]:
        """From bases that are dual feasible for `cost`, toward feasibility. It overwrites `start`.

        Returns:
            The last bases; and `[N, m]`, for each that could not go on, the row of its inverse that may be a dual ray.
        """
        bases = start
        values, tolerance = self._values(bases, self.nonbasic(bases), shift, shift.abs())
        margins = torch.addmm(cost, self.duals(bases, cost), self.matrix, alpha=-1).abs_().clamp_min_(_TINY)
        rows = torch.arange(len(shift), device=shift.device)
        rays = torch.zeros_like(shift)
        is_stuck = torch.zeros_like(tolerance, dtype=torch.bool)
        for _ in range(self._most_pivots):
            gaps = values.clamp(self.lower.take(bases.basic), self.upper.take(bases.basic)).sub_(values)
            worst, leaving = gaps.abs().max(1)
            going = ((worst > tolerance) & ~is_stuck).nonzero()[:, 0]
            if len(going) < len(rows):
                _store(start, rows, bases, going)
                if not len(going):
                    return start, rays
                bases = bases.take(going)
                rows, values, margins, tolerance, gaps, leaving = (
                    part.index_select(0, going) for part in (rows, values, margins, tolerance, gaps, leaving)
                )
            leaving = leaving[:, None]
            gap = gaps.gather(1, leaving)
            ray = _row_of(bases.inverse, leaving) * gap.sign()
            # How fast each variable, moved off its bound, takes the leaving one toward its own.
            rates = (ray @ self._movable).mul_(bases.side).neg_()
            if self._has_free:
                rates = torch.where(self._is_free, rates.abs(), rates)
            entering = (hardshrink(rates, _SMALLEST_PIVOT) / margins).argmax(1, keepdim=True)
            rate = rates.gather(1, entering)
            is_stuck = rate[:, 0] <= _SMALLEST_PIVOT
            rays.index_copy_(0, rows, ray * is_stuck[:, None])
            step = margins.gather(1, entering) / rate.clamp_min(_SMALLEST_PIVOT)
            margins.addcmul_(rates, step, value=-1).scatter_(1, bases.basic.gather(1, leaving), step).clamp_min_(_TINY)
            column = _times(bases.inverse, self._columns[entering[:, 0]])
            self._exchange(bases, values, leaving, entering, column, gap * ~is_stuck[:, None], is_stuck[:, None])
        _store(start, rows, bases)
        return start, rays

    def primal_pivots(self, start: Bases, shift: Tensor, costs: Tensor) -> Bases:
        """From feasible bases, toward the optimum for `costs`, `[N, n]`. It overwrites `start`."""
        bases = start
        values = self._values(bases, self.nonbasic(bases), shift, shift.abs())[0]
        tolerance = _ZERO * costs.abs().amax(1)
        rows = torch.arange(len(shift), device=shift.device)
        is_stuck = torch.zeros_like(tolerance, dtype=torch.bool)
        for _ in range(self._most_pivots):
            duals = torch.bmm(costs.gather(1, bases.basic)[:, None], bases.inverse)[:, 0]
            gains = torch.addmm(costs, duals, self.matrix, alpha=-1).mul_(bases.side).mul_(self._is_movable).neg_()
            best, entering = (torch.where(self._is_free, gains.abs(), gains) if self._has_free else gains).max(1)
            going = ((best > tolerance) & ~is_stuck).nonzero()[:, 0]
            gain = gains.gather(1, entering[:, None])
            if len(going) < len(rows):
                _store(start, rows, bases, going)
                if not len(going):
                    return start
                bases = bases.take(going)
                rows, values, costs, tolerance, entering, gain = (
                    part.index_select(0, going) for part in (rows, values, costs, tolerance, entering, gain)
                )
            entering = entering[:, None]
            side = bases.side.gather(1, entering)
            column = _times(bases.inverse, self._columns[entering[:, 0]])
            falls = hardshrink(column * side * gain.sign(), _SMALLEST_PIVOT)
            gaps = torch.where(falls > 0, self.lower.take(bases.basic), self.upper.take(bases.basic)) - values
            step, leaving = (gaps / falls).abs_().nan_to_num_(torch.inf, torch.inf).min(1, keepdim=True)
            span = (self.upper - self.lower).take(entering)
            is_stuck = torch.minimum(step, span)[:, 0].isinf()
            # Where the entering variable reaches its other bound first, the basis stays.
            flips = span <= step
            values.addcmul_(falls, span.nan_to_num(0.0, 0.0) * flips, value=-1)
            bases.side.scatter_(1, entering, torch.where(flips, -side, side))
            gap = gaps.gather(1, leaving).masked_fill(flips, 0.0)
            self._exchange(bases, values, leaving, entering, column, gap, flips, falls.gather(1, leaving).sign())
        _store(start, rows, bases)
        return start

    def _values(self, bases: Bases, nonbasic: Tensor, shift: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Of the basic variables; and `[N]`, the size below which one may be mere rounding."""
        rest = torch.addmm(shift, nonbasic, self._columns, alpha=-1)
        return _times(bases.inverse, rest), _ZERO * torch.maximum(rest.abs(), sizes).amax(1)

    def _exchange(
        self,
        bases: Bases,
        values: Tensor,
        leaving: Tensor,
        entering: Tensor,
        column: Tensor,
        gap: Tensor,
        stays: Tensor,
        side: Tensor | None = None,
    ) -> None:
        """Pivot in place, unless a basis `stays`. The variable in row `leaving` moves by `gap`, to a `side`."""
        old = bases.basic.gather(1, leaving)
        rises = bases.side.gather(1, entering) > 0
        arrival = torch.where(rises, self._at_lower.take(entering), self._at_upper.take(entering))
        # To stay is to exchange a variable for itself.
        column = torch.where(stays, torch.zeros_like(column).scatter_(1, leaving, 1.0), column)
        entering = torch.where(stays, old, entering)
        arrival = torch.where(stays, values.gather(1, leaving), arrival)
        pivot = column.gather(1, leaving)
        step = -gap / pivot
        values.addcmul_(column, step, value=-1).scatter_(1, leaving, arrival + step)
        row = (_row_of(bases.inverse, leaving) / pivot)[:, None]
        bases.inverse.addcmul_(column[:, :, None], row, value=-1)
        bases.inverse.scatter_(1, leaving[:, :, None].expand_as(row), row)
        bases.side.scatter_(1, old, gap.sign() if side is None else side).scatter_(1, entering, 0.0)
        bases.basic.scatter_(1, leaving, entering)

    def prove_optimal(self, bases: Bases, shift: Tensor, sizes: Tensor, cost: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which bases are optimal, their points and their duals. `sizes` are those of the terms in `shift`."""
        points = self.nonbasic(bases)
        values, tolerance = self._values(bases, points, shift, sizes)
        values *= values.abs() > tolerance[:, None]
        points.scatter_(1, bases.basic, values.clamp(self.lower.take(bases.basic), self.upper.take(bases.basic)))
        broken = torch.addmm(shift, points, self._columns, alpha=-1).abs_()
        is_feasible = (broken <= torch.addmm(sizes, points.abs(), self._sizes.T).mul_(PROOF)).all(1)

        duals = self.duals(bases, cost)
        reduced = torch.addmm(cost, duals, self.matrix, alpha=-1)
        is_at_best = torch.where(reduced > 0, self.lower, self.upper) == points
        is_level = reduced.abs_() <= torch.addmm(cost.abs(), duals.abs(), self._sizes).mul_(PROOF)
        return is_feasible & (is_at_best | is_level).all(1), points, duals

    def inverted(self, basic: Tensor, side: Tensor) -> tuple[Bases, Tensor]:
        """Bases with fresh inverses, and which of these are accurate in every entry."""
        matrices = self._columns[basic].mT
        inverse = hardshrink(torch.linalg.inv_ex(matrices).inverse, _ZERO).contiguous()
        errors = matrices @ inverse - torch.eye(basic.shape[1], dtype=side.dtype, device=side.device)
        return Bases(basic, side, inverse), (errors.abs() <= PROOF / 10 * matrices.abs() @ inverse.abs()).flatten(
            1
        ).all(1)

    def limits(self, rays: Tensor) -> tuple[Tensor, Tensor]:
        """Farkas's lemma: `ray . shift < limit` proves a shift infeasible. Gives the rays, tidied, and their limits."""
        rays = _without_rounding(rays)
        rates = rays @ self.matrix
        rates *= rates.abs() > PROOF * rays.abs() @ self._sizes
        terms = (rates * torch.where(rates > 0, self.lower, self.upper)).masked_fill(rates == 0, 0.0)
        return rays, terms.sum(1) - CLEARLY * terms.abs().sum(1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(matrices, vectors[:, :, None])[:, :, 0]


def _row_of(matrices: Tensor, index: Tensor) -> Tensor:
    count, rows, _ = matrices.shape
    return matrices.flatten(0, 1).index_select(
        0, torch.arange(0, count * rows, rows, device=index.device) + index[:, 0]
    )


def _without_rounding(vectors: Tensor) -> Tensor:
    sizes = vectors.abs()
    return vectors * (sizes > _ZERO * sizes.amax(1, keepdim=True))


def _store(target: Bases, rows: Tensor, bases: Bases, going: Tensor | None = None) -> None:
    """Write `bases` to these `rows` of the `target`, apart from those that are `going` on."""
    if bases is target:
        return
    if going is not None:
        done = torch.ones_like(rows, dtype=torch.bool).index_fill_(0, going, False).nonzero()[:, 0]
        rows, bases = rows[done], bases.take(done)
    for whole, part in zip(target, bases, strict=True):
        whole.index_copy_(0, rows, part)
