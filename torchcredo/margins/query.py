"""What a route is asked, and what it answers. Everything here is float64 and minimises."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps
CHUNK = 2**19
"""The most entries in one working matrix."""


@dataclass(eq=False)
class Decisions:
    """Checked decisions `[D, d]`, and the relative `rounding` in their entries."""

    points: Tensor
    rounding: float
    cache: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.points.shape[0]


@dataclass
class Query:
    """Which decisions are epsilon-optimal in the scenarios `y`, `[N, p]`, and by what margin?"""

    decisions: Decisions
    y: Tensor
    epsilon: float = 0.0
    rounding: float = EPS
    """The coarsest machine epsilon among the user's inputs."""
    assignment: Tensor | None = None
    """`[N]`: the only decision asked about in each scenario. By default, all are."""
    need: Literal["verdict", "margin", "witness"] = "margin"
    grade: Callable[[Tensor], Tensor] | None = None
    """What a margin is worth. A bracket whose ends are worth the same needs no more work."""
    reach: float = math.inf
    """Margins beyond this are all worth the same."""
    for_training: bool = False
    """A near rival will do, with no proof; and the decisions may be infeasible."""

    def rows(self, index: slice | Tensor) -> "Query":
        return replace(self, y=self.y[index], assignment=None if self.assignment is None else self.assignment[index])

    def chunks(self, width: int) -> Iterator[tuple[int, "Query"]]:
        """Pieces small enough for a matrix of `width` columns, each with the number of its first row."""
        size = max(1, CHUNK // width)
        if len(self.y) <= size:
            yield 0, self
            return
        for start in range(0, len(self.y), size):
            yield start, self.rows(slice(start, start + size))

    def undecided(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Which brackets are still worth narrowing."""
        wide = lower < upper
        return wide if self.grade is None else wide & (self.grade(lower) != self.grade(upper))


class Pairs(NamedTuple):
    """The (scenario, decision) pairs that may be inside the region. A pair that is left out is outside.

    `lower` is negative where a solve failed, so that not even the verdict is known. A query for verdicts
    gets margins of zero.
    """

    row: Tensor
    decision: Tensor
    lower: Tensor
    upper: Tensor
    witness: Tensor | None = None
    """`[M, w]`: the nearest rival, in the form the route's `differentiable_margin` and `failure` take."""
    open: Tensor | None = None
    """Where the bracket is wider than the route's tolerance; None if nowhere."""


class Route(Protocol):
    """How a problem gets its regrets and margins."""

    used: set[str]
    """The names of the routes that ran since this was last cleared."""

    def solve(self, y: Tensor, rounding: float) -> Tensor:
        """Optimal decisions `[N, d]`."""

    def regret(self, query: Query) -> tuple[Tensor, Tensor]:
        """Regrets `[N, D]` (`[N, 1]` with an assignment), zero at a tie, and each scenario's optimum as a witness."""

    def pairs(self, query: Query) -> Iterator[Pairs]:
        """The pairs inside, a bounded number at a time."""

    def differentiable_margin(self, z: Tensor, y: Tensor, epsilon: float, witness: Tensor, inside: Tensor) -> Tensor:
        """The margin inside and epsilon - regret outside, differentiable in `z` and `y` with the witness fixed."""

    def failure(self, z: Tensor, y: Tensor, upper: Tensor, witness: Tensor) -> Tensor:
        """The scenarios `[M, p]` at which the witnesses overturn the decisions `z`."""
