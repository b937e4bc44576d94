"""The state of a search for one decision's margins: a lower and an upper end in each scenario."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..programs.affine import SolvedProgram
from ..programs.terms import Terms, difference, exact_slack
from .kernel import nearest
from .query import Query


class Cuts(NamedTuple):
    """Each rival leaves the half-space `normal . y + offset >= 0`, whose normal has length 1."""

    normal: Tensor
    offset: Tensor
    sound: Tensor
    """Which cuts are well above the noise in the terms."""


class Bracket:
    """`lower` is -1 until the scenario is known to be inside. `upper` is negative once it is known to be outside.

    Attributes:
        tolerant: whether the region reaches beyond the scenarios in which the decision is exactly optimal.
    """

    def __init__(
        self, query: Query, own: Terms, program: SolvedProgram, budget: int, *, tolerant: bool = False
    ) -> None:
        self.query = replace(query, need="witness")
        self.own = own
        self.program = program
        self.y = query.y
        self.tolerant = tolerant or query.epsilon > 0
        self.lower = self.y.new_full((len(self.y),), -1.0)
        self.upper = torch.full_like(self.lower, math.inf)
        self.witness = self.y.new_zeros(len(self.y), self.y.shape[1] + 2)
        self.closed = torch.zeros_like(self.lower, dtype=torch.bool)
        self._last_solve = program.solves + budget

    @property
    def budget(self) -> int:
        """The solves left."""
        return max(0, self._last_solve - self.program.solves)

    def unclosed(self) -> Tensor:
        return (~self.closed & (self.upper >= 0)).nonzero()[:, 0]

    def without_verdict(self) -> Tensor:
        rows = self.unclosed()
        return rows[self.lower[rows] < 0]

    def undecided(self) -> Tensor:
        """The rows in which a narrower bracket could change the answer."""
        rows = self.unclosed()
        return rows[self.query.undecided(self.lower[rows].clamp_min(0), self.upper[rows])]

    def cuts(self, rivals: Terms) -> Cuts:
        gap = difference(self.own, rivals)
        length = gap.slope.norm(dim=1)
        clearly = 1e3 if self.query.rounding < 1e-9 else 4
        return Cuts(
            normal=gap.slope / length[:, None],
            offset=(gap.offset + self.query.epsilon * rivals.weight) / length,
            sound=length > clearly * gap.slope_noise.norm(dim=1),
        )

    def distances(self, rows: Tensor, rivals: Terms) -> tuple[Tensor, Tensor]:
        """The margins of `rows` if these were all the rivals, and the nearest of them as witnesses."""
        margin, index = nearest(self.query, rows, torch.zeros_like(rows), self.own, rivals)
        return margin, rivals.value[index] if len(rivals) else torch.zeros_like(self.witness[rows])

    def pooled(self) -> Terms:
        return self.program.rivals[self.cuts(self.program.rivals).sound]

    def tighten(self) -> None:
        """Lower the upper ends with every rival found so far."""
        rows = self.unclosed()
        self.cap(rows, *self.distances(rows, self.pooled()))

    def cap(self, rows: Tensor, upper: Tensor, witness: Tensor) -> None:
        # Once a solve has put a scenario inside, a rival can beat it by noise alone.
        upper = torch.where(self.lower[rows] >= 0, upper.clamp_min(0), upper)
        better = upper < self.upper[rows]
        self.upper[rows[better]] = upper[better]
        self.witness[rows[better]] = witness[better]

    def floor(self, rows: Tensor, lower: Tensor) -> None:
        """A radius of zero proves nothing, not even that the scenario is inside."""
        self.lower[rows] = torch.where(lower > 0, torch.maximum(self.lower[rows], lower), self.lower[rows])

    def close(self, rows: Tensor, lower: Tensor, upper: Tensor, witness: Tensor) -> None:
        self.lower[rows] = lower
        self.upper[rows] = upper
        self.witness[rows] = witness
        self.closed[rows] = True

    def slack(self, y: Tensor) -> tuple[Tensor, Terms]:
        """Solve at `y`. Gives epsilon - regret, which is negative if unbounded or failed, and the best rivals."""
        best = self.program.explore(y).terms
        slack = exact_slack(y, self.own, best, self.query.epsilon, self.query.rounding)
        return slack.masked_fill(best.is_ray, -math.inf), best
