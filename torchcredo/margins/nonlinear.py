"""Margins for objectives that are not affine in the scenario, whose regions need not be convex.

The upper end is the distance to a scenario that was seen to overturn the decision. The lower end needs a fact about
the objective: a Lipschitz constant, or the thresholds between which it is constant. Without one it is zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from ..core.chunks import slices
from ..core.diagnostics import warn, warn_once
from ..core.tolerance import Tolerance
from ..programs.base import Decisions
from ..programs.objective import ObjectiveProgram, Winners
from ..solvers.answers import FAILED
from .cells import ThresholdCells
from .failures import Failure, FailureSearch, Judge
from .query import Pairs, Query
from .route import Ends, Route, slack_of
from .training import Memory, Step, TrainingRivals, fade, probed_scale


@dataclass
class Nonlinear(Route):
    program: ObjectiveProgram
    lipschitz: float | None = None
    """Twice a bound on the slope in y of any decision's whole objective, and so a bound on that of a regret."""
    cells: ThresholdCells | None = None
    budget: int = 0
    """The most solves that a search may add in one query."""

    trains = True

    def pairs(self, query: Query) -> Iterator[Pairs]:
        route = "alternating" if self.cells is None else "cells"
        for start, part in query.chunks(16 * query.width):
            winners = self.program.best(part.y)
            unknown = winners.status == FAILED
            slack = slack_of(self.program, part)
            row, column = ((slack >= 0) | unknown[:, None]).nonzero(as_tuple=True)
            decision = part.decision_at(row, column)
            lower, upper, witness = self._bounds(part, row, decision, slack[row, column], winners)
            lower = lower.masked_fill(unknown[row], -1.0)
            yield Pairs(row + start, decision, lower, upper, witness, lower < upper * (1 - 1e-9), (route,))

    def optimal_witness(self, y: Tensor, rounding: float) -> Tensor:
        return Failure(y, self.program.best(y).points).witness

    def differentiable_margin(
        self, z: Tensor, y: Tensor, tolerance: Tolerance, witness: Tensor, inside: Tensor
    ) -> Tensor:
        judge = Judge(self.program, tolerance)
        failure = Failure.of(witness, y.shape[-1])
        own = self.program.complete(z)
        best = self.program.minimiser(y[:, 0])[:, None] if self.program.minimiser and y.requires_grad else failure.rival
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

    def training_margins(self, z: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Memory | None]:
        memory = step.memory or Memory(probed_scale(self._slopes, y.detach().flatten(0, 1)))
        judge = Judge(self.program, step.tolerance)
        found = self._training_rivals(z.detach(), y.detach(), step)
        # Inside the region this is the nearest failure; outside, the draw itself.
        failure = Failure.of(found.witness, y.shape[2])
        own = self.program.complete(z)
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
        return found.settle(torch.where(found.inside, inside, outside)), memory

    def _lead(self, z: Tensor, y: Tensor) -> Tensor:
        """Row by row, by how much `z` is ahead of the best other decision. With a solver, no lead is known."""
        lead = y.new_zeros(len(y))
        if self.program.points is None:
            return lead
        for rows in slices(len(y), 1 + self.program.points.numel() // 4, y.device):
            is_own = (self.program.points == z[rows, None]).all(2)
            others = self.program.objective(self.program.points, y[rows, None]).masked_fill(is_own, math.inf)
            lead[rows] = others.amin(1) - self.program.objective(z[rows], y[rows])
        return lead.clamp_min(0)

    def _bounds(self, query: Query, row: Tensor, decision: Tensor, slack: Tensor, winners: Winners) -> Ends:
        judge = Judge(self.program, query.tolerance)
        own = self.program.own(query.decisions)
        y = query.y[row]
        if self.cells is not None:
            margin, witness = self.cells.nearest_failure(judge, y, own, decision)
            return Ends(margin, margin, witness)

        z = own[decision]
        lower = torch.zeros_like(slack)
        if self.lipschitz is not None:
            # The allowance moves too, at a share `relative` of one objective's slope.
            relative = query.tolerance.relative
            room = slack + (1 - relative) * self._lead(z, y)
            lower = (room / (self.lipschitz * (1 + relative / 2))).clamp_min(0)
        upper = torch.empty_like(lower)
        witness = y.new_empty(len(y), y.shape[1] + z.shape[1])
        if len(y):
            search = FailureSearch(query, judge, winners, self.budget)
            for rows in slices(len(y), 64 * y.shape[1], y.device):
                upper[rows], witness[rows] = search.run(y[rows], z[rows], lower[rows])
        if (lower > upper * (1 + 1e-6) + 1e-9 * y.norm(dim=1)).any():
            warn("The objective changes faster than lipschitz allows, so it was ignored. Pass a larger value.")
            lower = torch.zeros_like(lower)
        return Ends(torch.minimum(lower.nan_to_num(nan=0.0, posinf=math.inf), upper), upper, witness)

    def _training_rivals(self, z: Tensor, y: Tensor, step: Step) -> TrainingRivals:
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
            ends = self.ends(query, list(self.pairs(query)), tiny=1e-300)
        inside = ends.lower >= 0
        settled = torch.where(inside, ends.upper.isinf(), ends.lower.isinf())
        return TrainingRivals(cast(Tensor, ends.witness)[:, 0], inside[:, 0], settled[:, 0]).shaped(y)

    def _slopes(self, y: Tensor) -> tuple[Tensor, float]:
        winners = self.program.best(y)
        solved = winners.values.isfinite()
        best = winners.points[solved]
        lengths = Judge(self.program, Tolerance()).gradient(best.roll(1, 0), best, y[solved]).norm(dim=1)
        return lengths, 0.0 if self.program.solver is None else 100 * self.program.accuracy

    def _slope_through_optimum(self, judge: Judge, y: Tensor, rival: Tensor) -> Tensor:
        """What holding the rival fixed leaves out of the slope of the highest objective that stands.

        That is nothing for a smooth objective, but a newsvendor's optimum sits on a kink and moves with it.
        """
        if self.program.minimiser is None or not len(y):
            return torch.zeros_like(y)

        def highest(point: Tensor, scenario: Tensor) -> Tensor:
            value = self.program.objective(point, scenario)
            return (value + judge.allowed(value, scenario)).sum()

        y = y.clone().requires_grad_()
        (slope,) = torch.autograd.grad(highest(self.program.minimiser(y), y) - highest(rival, y), y)
        return slope.nan_to_num(0.0, 0.0, 0.0)
