"""Margins for objectives that are not affine in the scenario, whose regions need not be convex.

The upper end is the distance to a scenario that was seen to overturn the decision. The lower end needs a fact about
the objective: a Lipschitz constant, or the thresholds between which it is constant. Without one it is zero.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..core.diagnostics import SolverWarning, warn, warn_once
from ..core.memo import Memo
from ..core.tolerance import Tolerance
from .cells import Cells
from .ends import both_ends
from .failures import Failure, FailureSearch
from .query import EPS, Decisions, Optima, Pairs, Query, Regrets, slices
from .rivals import Judge, Rivals, Winners
from .training import Memory, Opponents, Slopes, Step, Trained, fade, probed_scale
from .verdicts import stands


class _Bounds(NamedTuple):
    lower: Tensor
    upper: Tensor
    witness: Tensor | None = None


@dataclass
class Nonlinear:
    rivals: Rivals
    lipschitz: float | None = None
    """Twice a bound on the slope in y of any decision's whole objective, and so a bound on that of a regret."""
    cells: Cells | None = None
    complete: Callable[[Tensor], Tensor] | None = None
    """Extends decisions with the auxiliary variables that the objective takes."""
    optimum: Callable[[Tensor], Tensor] | None = None
    """A differentiable solve. An optimum on a kink, such as a newsvendor's, moves with y and cannot be held fixed."""
    shared: Callable[[Tensor], Tensor] | None = None
    """The part of the objective that is the same for every decision, which the rivals' objective leaves out."""

    def __post_init__(self) -> None:
        self._completed: Memo[Tensor] = Memo(8)

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima:
        return self.rivals.optima(y)

    def costs(self, query: Query) -> Tensor:
        own = self._own(query.decisions)
        parts = [self._values(part, own) for _, part in query.chunks(query.width * own.shape[1])]
        return torch.cat(parts) + self._shared(query.y)[:, None]

    def regrets(self, query: Query) -> Regrets:
        return self._regrets(query, self.rivals.best(query.y))

    def pairs(self, query: Query) -> Iterator[Pairs]:
        for start, part in query.chunks(16 * query.width):
            winners = self.rivals.best(part.y)
            slack = self._slack(part, winners)
            row, column = ((slack >= 0) | winners.failed[:, None]).nonzero(as_tuple=True)
            decision = part.decision_at(row, column)
            if query.need == "verdict":
                zeros = part.y.new_zeros(len(row))
                bounds = _Bounds(zeros, zeros)
                route = "solver" if self.rivals.solver else "list"
            else:
                bounds = self._bounds(part, row, decision, slack[row, column], winners)
                route = "alternating" if self.cells is None else "cells"
            lower = bounds.lower.masked_fill(winners.failed[row], -1.0)
            is_open = lower < bounds.upper * (1 - 1e-9)
            yield Pairs(row + start, decision, lower, bounds.upper, bounds.witness, is_open, (route,))

    def differentiable_margin(
        self, z: Tensor, y: Tensor, tolerance: Tolerance, witness: Tensor, inside: Tensor
    ) -> Tensor:
        judge = self._judge(tolerance)
        failure = Failure.of(witness, y.shape[-1])
        own = self._complete(z)
        best = self.optimum(y[:, 0])[:, None] if self.optimum and y.requires_grad else failure.rival
        outside = -judge.smooth_excess(own, best, y)
        squared = (y - failure.scenario).square().sum(-1)
        distance = torch.where(squared > 0, squared, 1.0).sqrt() * (squared > 0)
        if z.requires_grad:
            # Moving z moves the boundary by the change in the excess over its slope there.
            excess = judge.smooth_excess(own, failure.rival, failure.scenario)
            slope = judge.gradient(own.detach(), failure.rival, failure.scenario).norm(dim=-1)
            distance = distance - (excess - excess.detach()) / torch.where(slope > 0, slope, math.inf)
        return torch.where(inside, distance, outside)

    def failure(self, z: Tensor, y: Tensor, tolerance: Tolerance, upper: Tensor, witness: Tensor) -> Tensor:
        return Failure.of(witness, y.shape[1]).scenario

    def compiles(self, tolerance: Tolerance) -> bool:
        return False

    def training_margins(self, z: Tensor, y: Tensor, step: Step) -> Trained:
        memory = step.memory or Memory(probed_scale(self._slopes, y.detach().flatten(0, 1)))
        judge = self._judge(step.tolerance, step.rounding)
        found = self._opponents(z.detach(), y.detach(), step)
        # Inside the region this is the nearest failure; outside, the draw itself.
        failure = Failure.of(found.witness, y.shape[2])
        own = self._complete(z)
        excess = judge.smooth_excess(own, failure.rival, failure.scenario)
        normal = judge.gradient(own.detach(), failure.rival, failure.scenario)
        if torch.is_grad_enabled() and (z.requires_grad or y.requires_grad):
            live = ~found.settled
            normal[live] -= self._slope_through_optimum(judge, failure.scenario[live], failure.rival[live])

        slope = normal.norm(dim=2)
        shift = (excess - excess.detach()) * fade(slope, memory.scale) / slope.masked_fill(slope == 0, 1.0)
        inside = (y - failure.scenario).norm(dim=2) - shift
        if self.cells is None:
            outside = -(excess + (normal * (y - y.detach())).sum(2)) / memory.scale
        else:
            outside = self.cells.margin_outside(judge, z.detach(), y, excess)
        return Trained(found.settle(torch.where(found.inside, inside, outside)), memory)

    def _judge(self, tolerance: Tolerance, rounding: float = EPS) -> Judge:
        return Judge(self.rivals, tolerance, rounding, self.shared)

    def _complete(self, z: Tensor) -> Tensor:
        return z if self.complete is None else self.complete(z)

    def _own(self, decisions: Decisions) -> Tensor:
        return self._completed.get(decisions, lambda: self._complete(decisions.points))

    def _shared(self, y: Tensor) -> Tensor:
        return y.new_zeros(len(y)) if self.shared is None else self.shared(y)

    def _values(self, query: Query, own: Tensor) -> Tensor:
        asked = own if query.assignment is None else own[query.assignment, None]
        return self.rivals.objective(asked, query.y[:, None])

    def _regrets(self, query: Query, winners: Winners) -> Regrets:
        return Regrets(
            values=self._excess(query, Tolerance(), winners).clamp_min(0),
            optimum=winners.values + self._shared(query.y),
            witness=Failure(query.y, winners.points).witness,
            error=self.rivals.accuracy * winners.values.abs().nan_to_num(0.0, 0.0)[:, None],
        )

    def _slack(self, query: Query, winners: Winners) -> Tensor:
        """`[N, W]`: the allowed regret less the regret, which is negative exactly where the decision fails."""
        if not query.tolerance.relative:
            return -self._excess(query, query.tolerance, winners).clamp_min(-query.epsilon)
        regrets = self._regrets(query, winners)
        slack = query.tolerance.allowed(regrets.optimum)[:, None] - regrets.values
        return torch.where(stands(regrets, query), slack.clamp_min(0), slack)

    def _excess(self, query: Query, tolerance: Tolerance, winners: Winners) -> Tensor:
        """`[N, W]`: the regret less the allowed regret, and zero at a tie."""
        own = self._own(query.decisions)
        judge = self._judge(tolerance, query.rounding)
        excess = query.y.new_empty(len(query.y), query.width)
        for rows in slices(len(query.y), query.width * own.shape[1], query.y.device):
            part = query.rows(rows)
            values = self._values(part, own)
            least = winners.values[rows, None]
            excess[rows] = judge.excess(values, least, part.y[:, None])
            if self.rivals.solver is not None and not query.for_training:
                size = values.abs() + least.abs() + part.y.abs().sum(1, keepdim=True) * own.abs().max()
                excess[rows].masked_fill_(_beats_solver(least - values, size), math.inf)
        # Where no decision has a finite cost, none is optimal.
        return excess.nan_to_num(math.inf, math.inf, -math.inf)

    def _bounds(self, query: Query, row: Tensor, decision: Tensor, slack: Tensor, winners: Winners) -> _Bounds:
        judge = self._judge(query.tolerance, query.rounding)
        own = self._own(query.decisions)
        y = query.y[row]
        if self.cells is not None:
            margin, witness = self.cells.nearest_failure(judge, y, own, decision)
            return _Bounds(margin, margin, witness)

        z = own[decision]
        lower = torch.zeros_like(slack)
        if self.lipschitz is not None:
            # The allowance moves too, at a share `relative` of one objective's slope.
            relative = query.tolerance.relative
            room = slack + (1 - relative) * self.rivals.lead(z, y)
            lower = (room / (self.lipschitz * (1 + relative / 2))).clamp_min(0)
        upper = torch.empty_like(lower)
        witness = y.new_empty(len(y), y.shape[1] + z.shape[1])
        if len(y):
            search = FailureSearch(query, judge, winners)
            for rows in slices(len(y), 64 * y.shape[1], y.device):
                upper[rows], witness[rows] = search.run(y[rows], z[rows], lower[rows])
        if (lower > upper * (1 + 1e-6) + 1e-9 * y.norm(dim=1)).any():
            warn("The objective changes faster than lipschitz allows, so it was ignored. Pass a larger value.")
            lower = torch.zeros_like(lower)
        return _Bounds(torch.minimum(lower.nan_to_num(nan=0.0, posinf=math.inf), upper), upper, witness)

    def _opponents(self, z: Tensor, y: Tensor, step: Step) -> Opponents:
        distinct, assignment = z.unique(dim=0, return_inverse=True)
        query = Query(
            Decisions(distinct, step.rounding),
            y.flatten(0, 1),
            step.tolerance,
            step.rounding,
            assignment=assignment.repeat(len(y)),
            need="witness",
            for_training=True,
        )
        with warn_once():
            ends = both_ends(query, list(self.pairs(query)), self.regrets, tiny=1e-300)
        inside = ends.lower >= 0
        settled = torch.where(inside, ends.upper.isinf(), ends.lower.isinf())
        return Opponents(cast(Tensor, ends.witness)[:, 0], inside[:, 0], settled[:, 0]).shaped(y)

    def _slopes(self, y: Tensor) -> Slopes:
        winners = self.rivals.best(y)
        solved = winners.values.isfinite()
        best = winners.points[solved]
        lengths = self._judge(Tolerance()).gradient(best.roll(1, 0), best, y[solved]).norm(dim=1)
        return Slopes(lengths, noise=0.0 if self.rivals.solver is None else 100 * self.rivals.accuracy)

    def _slope_through_optimum(self, judge: Judge, y: Tensor, rival: Tensor) -> Tensor:
        """What holding the rival fixed leaves out of the slope of the highest objective that stands.

        That is nothing for a smooth objective, but a newsvendor's optimum sits on a kink and moves with it.
        """
        if self.optimum is None or not len(y):
            return torch.zeros_like(y)

        def highest(point: Tensor, scenario: Tensor) -> Tensor:
            value = self.rivals.objective(point, scenario)
            return (value + judge.allowed(value, scenario)).sum()

        y = y.clone().requires_grad_()
        (slope,) = torch.autograd.grad(highest(self.optimum(y), y) - highest(rival, y), y)
        return slope.nan_to_num(0.0, 0.0, 0.0)


def _beats_solver(gain: Tensor, size: Tensor) -> Tensor:
    wrong = gain > 1e-4 * (size + 1e-2)
    if wrong.any():
        warn("A decision does better than the solver's optimum, so it counts as not optimal.", SolverWarning)
    return wrong
