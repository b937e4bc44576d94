"""What a route is asked, and what it answers. Everything here is float64 and minimises."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..core.chunks import chunk_size
from ..core.tolerance import Tolerance
from ..data.cases import EPS, Scenarios
from ..programs.base import Decisions

Need = Literal["verdict", "margin", "witness"]
_REGRETS_ONLY = {"solver", "list"}


@dataclass(frozen=True)
class Query:
    """Which decisions are epsilon-optimal in the scenarios `y`, `[N, p]`, and by what margin?"""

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

    @classmethod
    def of(cls, decisions: Decisions, scenarios: Scenarios, tolerance: Tolerance, **fields: Any) -> "Query":
        """A query whose row `k B + b` is scenario k of case b."""
        count = len(scenarios.y)
        return cls(
            decisions.shared(),
            scenarios.y.detach().flatten(0, 1),
            tolerance,
            scenarios.rounding,
            known=scenarios.known.detach().repeat(count, 1) if scenarios.known.shape[1] else None,
            assignment=None if decisions.assignment is None else decisions.assignment.repeat(count),
            **fields,
        )

    @property
    def asked(self) -> tuple[Decisions, Scenarios]:
        """The same question for a program, with a case for each row."""
        decisions = self.decisions if self.assignment is None else replace(self.decisions, assignment=self.assignment)
        return decisions, Scenarios.of(self.y, self.known, rounding=self.rounding)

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
