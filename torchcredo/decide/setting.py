"""Everything that a risk depends on, besides the decisions, the cases and the calibration rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..core.tolerance import Tolerance
from ..data.cases import Cases, Rows
from ..data.conversion import ArrayLike
from ..data.schema import Layout
from ..margins.query import Query
from ..problems import Problem
from .plans import Plans, coarsest_rounding
from .source import Draws, Source

Bound = Literal["lower", "upper"]
Score = Literal["auto", "exact", "rivals"]
Method = Literal["p", "e", "mc", "calibrated"]
Aim = Literal["risk", "regret"]

BOUNDS: tuple[Bound, ...] = get_args(Bound)
SCORES: tuple[Score, ...] = get_args(Score)
RISK_METHODS: tuple[Method, ...] = get_args(Method)
AIMS: tuple[Aim, ...] = get_args(Aim)


@dataclass(frozen=True, eq=False)
class Setting:
    problem: Problem
    source: Source
    tolerance: Tolerance
    layout: Layout
    bound: Bound = "lower"
    score: Score = "auto"
    shard: bool = False

    @property
    def device(self) -> torch.device:
        return self.source.device

    @property
    def problem_key(self) -> Hashable:
        """A problem makes a new route whenever one of its settings changes."""
        return _Identity(self.problem.program(self.device))

    @property
    def key(self) -> Hashable:
        """Differs wherever a result on the same calibration rows could."""
        source = self.source
        draws = source.seed, source.count, source.purpose, source.each_alone, self.layout.members
        return self.problem_key, draws, self.tolerance, self.bound, self.score

    def matched(self, cases: Cases) -> "Setting":
        """If these cases have fewer samples than the calibration rows, the rows are scored with as few."""
        if cases.samples is None or len(cases.samples) >= self.layout.members:
            return self
        return replace(self, layout=replace(self.layout, members=len(cases.samples)))

    def frozen(self) -> "Setting":
        """With a model that no later fit can change."""
        return replace(self, source=self.source.frozen())

    def for_choosing(self) -> "Setting":
        """For a policy, which any process may call by itself."""
        return replace(self, source=self.source.for_choosing(), shard=False)

    def read_points(self, z: ArrayLike, name: str) -> tuple[Tensor, bool]:
        """`z` as `[D, d]`, and whether it was a single decision."""
        if self.problem.names is None:
            z = self.layout.aligned(z, "y")
        points, single = self.problem.read_decisions(z, self.device, name, self.layout.names("y"))
        return points.detach(), single

    def read_shared(self, z: ArrayLike, name: str = "z") -> Plans:
        points, single = self.read_points(z, name)
        return Plans(self.problem.checked(points, coarsest_rounding(z)), single=single)

    def read_paired(self, z: ArrayLike, count: int | None, name: str = "z") -> Plans:
        points, _ = self.read_points(z, name)
        if count not in (None, len(points)):
            raise ValueError(f"{name} must give one decision for each of the {count} rows, but gives {len(points)}.")
        decisions = self.problem.checked_each(points, coarsest_rounding(z))
        return Plans(decisions.shared(), decisions.assignment)

    def ask_of_draws(self, plans: Plans, draws: Draws, cases: Cases, **fields: Any) -> Query:
        """A query whose row `k * b + i` is draw k of case i."""
        count = len(draws.values)
        return self.problem.query(
            plans.decisions,
            draws.values.flatten(0, 1),
            draws.rounding,
            tolerance=self.tolerance,
            known=None if cases.known is None else cases.known.double().repeat(count, 1),
            assignment=None if plans.assignment is None else plans.assignment.repeat(count),
            **fields,
        )

    def ask_of_rows(self, plans: Plans, rows: Rows) -> Query:
        return self.ask_of_draws(plans, Draws(rows.y[None], rows.rounding), rows.cases, need="verdict")


@dataclass(frozen=True)
class _Identity:
    """Lets any object be part of a key."""

    value: object

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
