"""A local search for the nearest scenario that overturns a decision, for objectives that are not affine.

Start from the nearest scenario known to fail. Then alternate: with the rival fixed, pull the scenario in (by
bisection, along the linearised boundary, and one entry at a time); with the scenario fixed, take the best rival.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import issue
from ..core.tolerance import Tolerance
from ..programs.objective import ObjectiveProgram, Winners
from ..programs.ties import excess_by_values
from ..solvers.answers import FAILED, failed_solve
from .query import Query
from .search import directions

_MOST_FOUND = 512
_FEW_SEGMENTS = 64


@dataclass(frozen=True)
class Judge:
    """Says when a rival overturns a decision: where `f(z; y) - f(r; y) > epsilon + rho |f(r; y) + shared(y)|`."""

    program: ObjectiveProgram
    tolerance: Tolerance

    def allowed(self, rival_value: Tensor, y: Tensor) -> Tensor | float:
        """The regret that stands against rivals with these values at the scenarios `y`."""
        if not self.tolerance.relative:
            return self.tolerance.epsilon
        return self.tolerance.allowed(rival_value + self.program.shared(y.flatten(0, -2)).reshape(y.shape[:-1]))

    def excess(self, own_value: Tensor, rival_value: Tensor, y: Tensor) -> Tensor:
        """The regret against a rival less the regret allowed, and zero at a tie."""
        size = (own_value.abs() + rival_value.abs()).nan_to_num(0.0, 0.0)
        excess = excess_by_values(own_value, rival_value, size, self.program.accuracy * size)
        return -excess.slack(self.allowed(rival_value, y))

    def smooth_excess(self, z: Tensor, rival: Tensor, y: Tensor) -> Tensor:
        """The same for decisions, differentiable and with no care over ties."""
        rival_value = self.program.objective(rival, y)
        return self.program.objective(z, y) - rival_value - self.allowed(rival_value, y)

    def gradient(self, z: Tensor, rival: Tensor, y: Tensor) -> Tensor:
        """Of the excess in y; zero where the objective has none."""
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            excess = self.smooth_excess(z.clone(), rival.clone(), y)
            found = torch.autograd.grad(excess.sum(), y, allow_unused=True)[0] if excess.requires_grad else None
        return torch.zeros_like(y) if found is None else found.nan_to_num(0.0, 0.0, 0.0)


def explore(program: ObjectiveProgram, y: Tensor) -> Winners:
    """The optima of scenarios `[N, p]`, with a warning if a solve failed."""
    winners = program.best(y)
    if program.needs_solver and (winners.status == FAILED).any():
        issue(failed_solve(winners.reason))
    return winners


class Failure(NamedTuple):
    """A scenario that overturns a decision, and the rival that wins there. Side by side they are a witness."""

    scenario: Tensor
    rival: Tensor

    @classmethod
    def of(cls, witness: Tensor, scenario_dim: int) -> "Failure":
        return cls(witness[..., :scenario_dim], witness[..., scenario_dim:])

    @property
    def witness(self) -> Tensor:
        return torch.cat([self.scenario, self.rival], -1)


class FailureSearch:
    """It keeps the rivals that it finds for one query alone, so no earlier call changes its answer."""

    def __init__(self, query: Query, judge: Judge, winners: Winners, budget: int) -> None:
        y = query.y
        dim = y.shape[1]
        self.query = query
        self.judge = judge
        self.program = judge.program
        self.budget = budget
        self.known = self.program.points
        self._keep(winners)

        axes = torch.eye(dim, dtype=y.dtype, device=y.device)
        self.axes = torch.cat([axes, -axes])
        oblique = directions(8 if dim > 1 else 0, dim, np.random.default_rng(0)).to(y.device)
        around = torch.cat([self.axes[:64], oblique])
        spread = float((y - y.mean(0)).norm(dim=1).max()) or 0.1 * float(y.abs().max()) or 1.0
        probes = torch.cat([y.mean(0) + radius * spread * around for radius in (1.2, 3, 10, 100, 1e4)])
        probed = explore(self.program, probes)
        self._keep(probed)

        step = max(1, len(y) // 256)
        solved = winners.values.isfinite()
        found = probed.values.isfinite()
        self.anchors = Failure(
            scenario=torch.cat([y[solved][::step], probes[found]]),
            rival=torch.cat([winners.points[solved][::step], probed.points[found]]),
        )

    def run(self, y: Tensor, z: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
        """For each pair, an upper bound on the margin, and its witness."""
        if not len(self.anchors.scenario) or not len(y):
            return torch.full_like(lower, math.inf), Failure(y, z).witness
        distinct, position = z.unique(dim=0, return_inverse=True)
        fails = self._fails(distinct[:, None], self.anchors.rival, self.anchors.scenario)
        upper, index = torch.cdist(y, self.anchors.scenario).masked_fill(~fails[position], math.inf).min(1)
        point = self.anchors.scenario[index]
        rival = self.anchors.rival[index]
        moving = upper.isfinite()
        for _ in range(3 if self.query.for_training else 25):
            rows = (moving & self.query.undecided(lower, upper)).nonzero()[:, 0]
            if not len(rows):
                break
            nearer, point[rows], rival[rows] = self._improve(y[rows], z[rows], point[rows], rival[rows])
            moving[rows] = nearer < upper[rows] * (1 - 1e-6)
            upper[rows] = nearer
        return upper, Failure(point, rival).witness

    def _improve(self, y: Tensor, z: Tensor, point: Tensor, rival: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.program.solver is not None and self.budget > 0:
            some = point[:: max(1, len(point) // 32)][: self.budget]
            self.budget -= len(some)
            self._keep(explore(self.program, some))
        best = self.program.best_among(self.known, point)
        rival = torch.where((best.values < self.program.objective(rival, point))[:, None], best.points, rival)
        _, point = self._bisect(z, rival, y, point)

        normal = self.judge.gradient(z, rival, point)
        for trial in self._trials(y, point, normal):
            other = self.program.best_among(self.known, trial).points
            rows = self._fails(z, other, trial).nonzero()[:, 0]
            _, pulled = self._bisect(z[rows], other[rows], y[rows], trial[rows])
            closer = (pulled - y[rows]).norm(dim=1) < (point[rows] - y[rows]).norm(dim=1)
            point[rows[closer]] = pulled[closer]
            rival[rows[closer]] = other[rows[closer]]

        # Where the objective is flat, as between thresholds, only single entries can move in.
        flat = (~normal.any(1)).nonzero()[:, 0]
        for entry in range(y.shape[1] if len(flat) else 0):
            reset = point[flat]
            reset[:, entry] = y[flat, entry]
            _, point[flat] = self._bisect(z[flat], rival[flat], reset, point[flat])
        safe, failing = self._bisect(z, rival, y, point)
        return (safe - y).norm(dim=1), failing, rival

    def _trials(self, y: Tensor, point: Tensor, normal: Tensor) -> list[Tensor]:
        """Scenarios as far from `y` as `point` is: toward the linearised boundary, and along the axes."""
        along = (normal * (point - y)).sum(1, keepdim=True) / normal.square().sum(1, keepdim=True)
        projected = y + (normal * along).nan_to_num(0.0, 0.0, 0.0)
        radius = (point - y).norm(dim=1, keepdim=True)
        moves = [projected + share * (point - projected) - y for share in (1e-3, 0.5)]
        toward = [y + move * (radius / move.norm(dim=1, keepdim=True)).nan_to_num(0.0) for move in moves]
        return [*toward, *(y + radius * axis for axis in self.axes[:32])]

    def _keep(self, winners: Winners) -> None:
        if self.program.solver is None:
            return
        found = winners.points[winners.values.isfinite()]
        found = found[:: max(1, len(found) // (_MOST_FOUND // 4))]
        self.known = found if self.known is None else torch.cat([self.known, found])[-_MOST_FOUND:]

    def _bisect(self, z: Tensor, rival: Tensor, start: Tensor, failing: Tensor) -> tuple[Tensor, Tensor]:
        """Two close points on each segment, the second of which fails.

        A call to the objective costs the same for a few points as for one, so few segments are cut in many places.
        """
        bits = 4 if len(z) <= _FEW_SEGMENTS else 1
        shares = torch.linspace(0, 1, 2**bits + 1, dtype=start.dtype, device=start.device)[:, None]
        segment = torch.arange(len(z), device=z.device)
        steps = (20 if self.query.for_training else 40) // bits
        for _ in range(steps if len(z) else 0):
            points = torch.lerp(start[:, None], failing[:, None], shares)
            fails = self._clearly_fails(z[:, None], rival[:, None], points[:, 1:-1])
            last_safe = (fails.cumsum(1) == 0).sum(1)
            start = points[segment, last_safe]
            failing = points[segment, last_safe + 1]
        return start, failing

    def _fails(self, z: Tensor, rival: Tensor, y: Tensor) -> Tensor:
        return self.judge.excess(self.program.objective(z, y), self.program.objective(rival, y), y) > 0

    def _clearly_fails(self, z: Tensor, rival: Tensor, y: Tensor) -> Tensor:
        """By enough that a fresh solve, a little less accurate than this rival's, agrees."""
        own = self.program.objective(z, y)
        other = self.program.objective(rival, y)
        error = 4 * self.program.accuracy * (own.abs() + other.abs()).nan_to_num(0.0, 0.0)
        return own - other - self.judge.allowed(other, y) > error
