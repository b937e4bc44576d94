"""What a result depends on besides the decisions, the cases and the calibration rows, and the loop over cases."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import torch
from torch import Tensor

from ..core.progress import track
from ..core.tolerance import Tolerance
from ..data.cases import Cases
from ..data.conversion import ArrayLike, rounding_of
from ..data.schema import Schema
from ..problems import Problem
from ..programs.base import Decisions, Program
from .sampler import Sampler
from .sharding import share_out

Bound = Literal["lower", "upper"]
Score = Literal["auto", "exact", "rivals"]
Method = Literal["p", "e", "mc", "calibrated"]
Aim = Literal["risk", "regret", "cost", "cvar"]

BOUNDS: tuple[Bound, ...] = get_args(Bound)
SCORES: tuple[Score, ...] = get_args(Score)
RISK_METHODS: tuple[Method, ...] = get_args(Method)
AIMS: tuple[Aim, ...] = get_args(Aim)

OWN_SOLVES = 8
AFFINE_OWN_SOLVES = 3
"""For advice on an affine objective. With one solve in hindsight and one for the mean, a row then takes five."""

Columns = dict[str, Tensor]
"""Named tensors with a row for each case."""


@dataclass(frozen=True, eq=False)
class Config:
    """A `Credo`'s attributes as they were at one moment."""

    problem: Problem
    sampler: Sampler
    tolerance: Tolerance
    schema: Schema
    bound: Bound = "lower"
    score: Score = "auto"
    shard: bool = False
    own_solves: int = OWN_SOLVES
    """How many of a case's draws are solved, where solving all is too slow and no pool of rivals serves."""

    @property
    def device(self) -> torch.device:
        return self.sampler.device

    @property
    def program(self) -> Program:
        """The problem makes a new one whenever one of its settings changes."""
        return self.problem.program(self.device)

    @property
    def evaluates_fast(self) -> bool:
        """Whether a decision's cost can be had in every draw, with no call to a solver."""
        return self.program.is_fast or not self.problem.has_recourse

    @property
    def shares_rivals(self) -> bool:
        """Whether one case's optimum is feasible in every other, and its cost there takes no solve."""
        problem = self.problem
        return problem.sees_infeasibility and not problem.constraints_vary and not problem.has_recourse

    @property
    def key(self) -> Hashable:
        """Differs wherever a result on the same calibration rows could."""
        draws = self.sampler.seed, self.sampler.count, self.sampler.purpose, self.schema.members
        return self.program, draws, self.tolerance, self.bound, self.score, self.own_solves

    def matched(self, cases: Cases) -> "Config":
        """If these cases have fewer samples than the calibration rows, the rows are scored with as few."""
        if cases.samples is None or len(cases.samples) >= self.schema.members:
            return self
        return replace(self, schema=replace(self.schema, members=len(cases.samples)))

    def frozen(self) -> "Config":
        """With a model that no later fit can change."""
        return replace(self, sampler=self.sampler.frozen())

    def for_choosing(self) -> "Config":
        """For a rule, which any process may call by itself."""
        return replace(self, sampler=self.sampler.for_choosing(), shard=False)

    def read_points(self, z: ArrayLike, name: str) -> tuple[Tensor, bool]:
        """`z` as `[D, d]`, and whether it was a single decision."""
        points, single = self.problem.read_decisions(z, self.device, name, self.schema.columns.get("y"))
        return points.detach(), single

    def read_shared(self, z: ArrayLike, name: str = "z") -> tuple[Decisions, bool]:
        """Decisions for every case, checked, and whether there was a single one."""
        points, single = self.read_points(z, name)
        return self.problem.checked(points, _coarsest_rounding(z)), single

    def read_paired(self, z: ArrayLike, count: int | None, name: str = "z") -> Decisions:
        """One decision for each of `count` cases, checked."""
        points, _ = self.read_points(z, name)
        if count not in (None, len(points)):
            raise ValueError(f"{name} must give one decision for each of the {count} rows, but gives {len(points)}.")
        return self.problem.checked_each(points, _coarsest_rounding(z))

    def over_cases(self, work: Callable[[Decisions, Cases], Columns], decisions: Decisions, cases: Cases) -> Columns:
        """The columns `[B, W]` of `work`, a block of cases at a time, so that memory stays flat."""
        if not cases.differ:
            return self._over_groups(work, decisions, cases)
        blocks = self.sampler.blocks(cases)

        def on_block(block: slice) -> Columns:
            return work(decisions[block], cases[block])

        if self.shard:
            return self.joined(zip(blocks, share_out(on_block, blocks, self, decisions, cases), strict=True), cases)
        if len(blocks) == 1:
            return work(decisions, cases)
        return self.joined(((block, on_block(block)) for block in track(blocks, "Cases")), cases)

    def joined(self, parts: Iterable[tuple[slice | Tensor, Columns]], cases: Cases) -> Columns:
        """The columns of all the cases, from those of some at a time. Rows that a column lacks are zero."""
        columns: Columns = {}
        for rows, part in parts:
            for name, values in part.items():
                if name not in columns:
                    columns[name] = values.new_zeros(len(cases), *values.shape[1:], device=self.device)
                columns[name][rows] = values.to(self.device)
        return columns

    def _over_groups(self, work: Callable[[Decisions, Cases], Columns], decisions: Decisions, cases: Cases) -> Columns:
        """Cases that are alike share their draws, so one pass over the distinct decisions serves each group."""
        if len(cases) == 1:
            return work(decisions, cases)
        parts = []
        for code, members in groups_of(cases):
            group = Cases(codes=None if code is None else torch.tensor([code], device=self.device))
            columns = work(decisions.shared(), group)
            if decisions.assignment is not None:
                columns = {name: values.T[decisions.assignment[members]] for name, values in columns.items()}
            parts.append((members, columns))
        return self.joined(parts, cases)


def groups_of(cases: Cases) -> list[tuple[int | None, Tensor | slice]]:
    """The code and the members of each group; without groups, None and all the cases."""
    if cases.codes is None:
        return [(None, slice(None))]
    return [(code, cases.codes == code) for code in cases.codes.unique().tolist()]


def shaped(column: Tensor, cases: Cases, *, single: bool = True) -> Tensor:
    """A column `[B, W]` as users get it: with no `W` axis for a `single` decision, and no `B` axis without cases."""
    values = column[:, 0] if single else column
    return values if cases.count else values[0]


def points_of(decisions: Decisions) -> Tensor:
    """`[D, d]`; if the decisions are paired, each case's own, `[B, d]`."""
    return decisions.points if decisions.assignment is None else decisions.points[decisions.assignment]


def _coarsest_rounding(z: ArrayLike) -> float:
    """The decisions in a list may have come in different dtypes."""
    return max(map(rounding_of, z)) if isinstance(z, list | tuple) and z else rounding_of(z)
