"""What a route is asked, and what it answers. Everything here is float64 and minimises."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from ..core.tolerance import Tolerance
from ..solvers.answers import OPTIMAL, Answers, check_solved

EPS = torch.finfo(torch.float64).eps
CHUNK = 2**19
"""The most entries in one working matrix on the host, where it should stay in the caches."""
DEVICE_CHUNK = 2**25
"""The same on any other device, where each operation has a fixed cost and each look at a value stalls the queue."""

Need = Literal["verdict", "margin", "witness"]
_REGRETS_ONLY = {"solver", "list"}


def chunk_size(device: torch.device) -> int:
    return CHUNK if device.type == "cpu" else DEVICE_CHUNK


def slices(count: int, width: int, device: torch.device) -> list[slice]:
    """Runs of `count` rows, each short enough for a working matrix of `width` columns."""
    size = max(1, chunk_size(device) // width)
    return [slice(start, start + size) for start in range(0, count, size)]


@dataclass(frozen=True, eq=False)
class Decisions:
    """Checked decisions `[D, d]`, and the relative `rounding` in their entries."""

    points: Tensor
    rounding: float
    exact: Tensor | None = None
    """`[D]`: the decisions that are free of that rounding, such as whole numbers. None if none is."""

    @cached_property
    def digest(self) -> bytes:
        """Equal for equal decisions."""
        shape = repr((self.rounding, len(self))).encode()
        return hashlib.blake2b(shape + self.points.cpu().numpy().tobytes()).digest()

    def __len__(self) -> int:
        return self.points.shape[0]

    @property
    def rounding_of_each(self) -> Tensor:
        each = self.points.new_full((len(self),), self.rounding)
        return each if self.exact is None else each.masked_fill(self.exact, EPS)


@dataclass(frozen=True)
class Query:
    """Which decisions stand in the scenarios `y`, `[N, p]`, and by what margin?"""

    decisions: Decisions
    y: Tensor
    tolerance: Tolerance = field(default_factory=Tolerance)
    rounding: float = EPS
    """The relative rounding in the scenarios and in the problem's own data."""
    known: Tensor | None = None
    """`[N, r]`: each scenario's known inputs."""
    assignment: Tensor | None = None
    """`[N]`: the only decision asked about in each scenario. By default, all are."""
    need: Need = "margin"
    grade: Callable[[Tensor], Tensor] | None = None
    """What a margin is worth. A bracket whose ends are worth the same needs no more work."""
    reach: float = math.inf
    """Margins beyond this are all worth the same."""
    for_training: bool = False
    """A near rival will do, with no proof; and the decisions may be infeasible."""

    @property
    def epsilon(self) -> float:
        return self.tolerance.epsilon

    @property
    def width(self) -> int:
        """W: how many decisions are asked about in each scenario."""
        return len(self.decisions) if self.assignment is None else 1

    def column(self, decision: Tensor) -> Tensor:
        """Where these decisions stand in a matrix `[N, W]`."""
        return decision if self.assignment is None else torch.zeros_like(decision)

    def decision_at(self, row: Tensor, column: Tensor) -> Tensor:
        """The decisions at these places of a matrix `[N, W]`."""
        return column if self.assignment is None else self.assignment[row]

    def rows(self, index: slice | Tensor) -> "Query":
        known = None if self.known is None else self.known[index]
        assignment = None if self.assignment is None else self.assignment[index]
        return replace(self, y=self.y[index], known=known, assignment=assignment)

    def on_host(self) -> "Query":
        """With the scenarios on the CPU, where solvers run. The decisions stay where they are."""
        device = self.y.device
        if device.type == "cpu":
            return self
        grade = self.grade
        return replace(
            self,
            y=self.y.cpu(),
            known=None if self.known is None else self.known.cpu(),
            assignment=None if self.assignment is None else self.assignment.cpu(),
            grade=None if grade is None else lambda margins: grade(margins.to(device)).cpu(),
        )

    def chunks(self, width: int) -> Iterator[tuple[int, "Query"]]:
        """Pieces small enough for a matrix of `width` columns, each with the number of its first row."""
        size = max(1, chunk_size(self.y.device) // width)
        if len(self.y) <= size:
            yield 0, self
            return
        for start in range(0, len(self.y), size):
            yield start, self.rows(slice(start, start + size))

    def undecided(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Which brackets are still worth narrowing."""
        wide = lower < upper
        return wide if self.grade is None else wide & (self.grade(lower) != self.grade(upper))


@dataclass(frozen=True)
class RouteReport:
    """How some margins or verdicts were found. Reports add up."""

    names: tuple[str, ...]
    """Any of "vertices", "edges", "region", "alternating" and "cells"; "solver" or "list" for regrets alone."""
    exact: bool
    """Whether every bracket closed, to the route's tolerance."""
    gap: float
    """The width of the widest bracket."""
    solves: int
    """How many scenarios were handed to a solver."""

    def __add__(self, other: "RouteReport") -> "RouteReport":
        names = {*self.names, *other.names}
        return RouteReport(
            names=tuple(sorted(names - _REGRETS_ONLY or names)),
            exact=self.exact and other.exact,
            gap=max(self.gap, other.gap),
            solves=self.solves + other.solves,
        )

    def __str__(self) -> str:
        return f"{' + '.join(self.names)}, {'exact' if self.exact else 'with open brackets'}, {self.solves} solves"


NO_WORK = RouteReport((), True, 0.0, 0)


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
    """`[M, w]`: the nearest rival, in the form that the route's `differentiable_margin` and `failure` take."""
    open: Tensor | None = None
    """Where the bracket is wider than the route's tolerance; None if nowhere."""
    routes: tuple[str, ...] = ()
    """The names of the routes that found these pairs."""

    @classmethod
    def none(cls, device: torch.device, routes: tuple[str, ...]) -> "Pairs":
        index = torch.zeros(0, dtype=torch.long, device=device)
        margins = index.double()
        return cls(index, index, margins, margins, routes=routes)

    def to(self, device: torch.device) -> "Pairs":
        return Pairs._make(part.to(device) if isinstance(part, Tensor) else part for part in self)

    def report(self, solves: int) -> RouteReport:
        if self.upper is self.lower or not len(self.row):
            return RouteReport(self.routes, True, 0.0, solves)
        widths = (self.upper - self.lower.clamp_min(0)).nan_to_num(0.0, math.inf)
        exact = self.open is None or not bool(self.open.any())
        return RouteReport(self.routes, exact, float(widths.max()), solves)


class Regrets(NamedTuple):
    values: Tensor
    """`[N, W]`: zero at a tie; infinite where the decision is infeasible, or the scenario has no known optimum."""
    optimum: Tensor
    """`[N]`: the optimal value with the objective's constant, or the bound on it that the regrets are taken against."""
    witness: Tensor | None = None
    """`[N, w]`: each scenario's optimum, in the form that the route's `differentiable_margin` takes."""
    error: Tensor | float = 0.0
    """How far above a tolerance a regret may lie and still be a tie with it."""
    infeasible: Tensor | None = None
    """`[N, W]`: where the decision breaks a constraint that varies. None if no constraint does."""


class Optima(NamedTuple):
    points: Tensor
    """`[N, d]`: an optimal decision for each scenario that has one. The choice among ties is repeatable."""
    status: Tensor
    reason: str = ""

    @classmethod
    def of(cls, answers: Answers, device: torch.device) -> "Optima":
        points = torch.from_numpy(answers.points).to(device)
        return cls(points, torch.from_numpy(answers.status).to(device), answers.reason)

    @property
    def found(self) -> Tensor:
        return self.status == OPTIMAL

    def checked(self) -> Tensor:
        """The points, or an error that names the first scenario without one."""
        check_solved(self.status.cpu().numpy(), self.reason)
        return self.points


class Route(Protocol):
    """How a problem gets its regrets, which are all that the bounds need."""

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima: ...

    def costs(self, query: Query) -> Tensor:
        """The objective to minimise, `[N, W]`: infinite where the decision is infeasible."""

    def regrets(self, query: Query) -> Regrets: ...

    def pairs(self, query: Query) -> Iterator[Pairs]:
        """The pairs inside, a bounded number at a time, and at least one `Pairs`. Margins are optional."""


class MarginRoute(Route, Protocol):
    """A route whose `pairs` also gives margins and witnesses."""

    def differentiable_margin(
        self, z: Tensor, y: Tensor, tolerance: Tolerance, witness: Tensor, inside: Tensor
    ) -> Tensor:
        """The margin inside and the allowed regret less the regret outside, with the witness held fixed."""

    def failure(self, z: Tensor, y: Tensor, tolerance: Tolerance, upper: Tensor, witness: Tensor) -> Tensor:
        """The scenarios `[M, p]` at which the witnesses overturn the decisions `z`."""
