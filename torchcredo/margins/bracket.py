"""The state of a search for one decision's margins: a lower and an upper end in each scenario."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .kernel import Terms, difference, exact_slack, nearest
from .pool import Pool
from .query import Query


class Bracket:
    """`lower` is -1 until the scenario is known to be inside. `upper` is negative once it is known to be outside."""

    def __init__(self, query: Query, own: Terms, pool: Pool, budget: int) -> None:
        self.query, self.own, self.pool, self.y = replace(query, need="witness"), own, pool, query.y
        self.lower = self.y.new_full((len(self.y),), -1.0)
        self.upper = torch.full_like(self.lower, math.inf)
        self.witness = self.y.new_zeros(len(self.y), self.y.shape[1] + 2)
        self.closed = torch.zeros_like(self.lower, dtype=torch.bool)
        self._last_solve = pool.solves + budget

    @property
    def budget(self) -> int:
        """The solves left."""
        return max(0, self._last_solve - self.pool.solves)

    def unclosed(self) -> Tensor:
        return (~self.closed & (self.upper >= 0)).nonzero()[:, 0]

    def without_verdict(self) -> Tensor:
        rows = self.unclosed()
        return rows[self.lower[rows] < 0]

    def undecided(self) -> Tensor:
        """The rows in which a narrower bracket could change the answer."""
        rows = self.unclosed()
        return rows[self.query.undecided(self.lower[rows].clamp_min(0), self.upper[rows])]

    def cuts(self, rivals: Terms) -> tuple[Tensor, Tensor, Tensor]:
        """Each rival leaves the half-space `normal . y + offset >= 0`. Also which of them are well above noise."""
        terms, noise = difference(self.own, rivals)
        length = terms[:, :-1].norm(dim=1)
        sound = length > (1e3 if self.query.rounding < 1e-9 else 4) * noise[:, :-1].norm(dim=1)
        offset = terms[:, -1] + self.query.epsilon * rivals.value[:, -1]
        return terms[:, :-1] / length[:, None], offset / length, sound

    def distances(self, rows: Tensor, rivals: Terms) -> tuple[Tensor, Tensor]:
        """The margins of `rows` if these were all the rivals, and the nearest of them as witnesses."""
        margin, index = nearest(self.query, rows, torch.zeros_like(rows), self.own, rivals)
        return margin, rivals.value[index] if len(rivals) else torch.zeros_like(self.witness[rows])

    def pooled(self) -> Terms:
        return self.pool.rivals[self.cuts(self.pool.rivals)[2]]

    def tighten(self) -> None:
        """Lower the upper ends with every rival found so far."""
        rows = self.unclosed()
        self.cap(rows, *self.distances(rows, self.pooled()))

    def cap(self, rows: Tensor, upper: Tensor, witness: Tensor) -> None:
        # Once a solve has put a scenario inside, a rival can beat it by noise alone.
        upper = torch.where(self.lower[rows] >= 0, upper.clamp_min(0), upper)
        better = upper < self.upper[rows]
        self.upper[rows[better]], self.witness[rows[better]] = upper[better], witness[better]

    def floor(self, rows: Tensor, lower: Tensor) -> None:
        """A radius of zero proves nothing, not even that the scenario is inside."""
        self.lower[rows] = torch.where(lower > 0, torch.maximum(self.lower[rows], lower), self.lower[rows])

    def close(self, rows: Tensor, lower: Tensor, upper: Tensor, witness: Tensor) -> None:
        self.lower[rows], self.upper[rows], self.witness[rows], self.closed[rows] = lower, upper, witness, True

    def slack(self, y: Tensor) -> tuple[Tensor, Terms, Tensor]:
        """Solve at `y`: epsilon - regret (negative if unbounded or failed), the best rivals, and the failures."""
        best, failed = self.pool.best(y)
        slack = exact_slack(y, self.own, best, self.query.epsilon, self.query.rounding)
        return slack.masked_fill(best.value[:, -1] == 0, -math.inf), best, failed
