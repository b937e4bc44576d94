"""What every route to margins offers, and what they share: verdicts from the losses, and the ends of all margins."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import issue
from ..core.tolerance import Tolerance
from ..programs.base import Program
from ..programs.losses import Losses, losses
from .query import Pairs, Query
from .training import Memory, Step


class Ends(NamedTuple):
    lower: Tensor
    """`[N, W]`. Outside the region both ends are the allowed regret less the regret."""
    upper: Tensor
    witness: Tensor | None
    """`[N, W, w]`, if the query needs witnesses: inside the nearest rival, outside the optimum."""


class Route(ABC):
    """A way to find the rivals that bound the regions of a program's decisions."""

    program: Program
    has_quick_verdicts = False
    """Whether `pairs` tells inside from outside more cheaply than the losses do, given no relative epsilon."""
    trains = False
    """Whether it has `training_margins`."""

    @abstractmethod
    def pairs(self, query: Query) -> Iterator[Pairs]:
        """The pairs inside, a bounded number at a time, and at least one `Pairs`."""

    @abstractmethod
    def failure(self, z: Tensor, y: Tensor, tolerance: Tolerance, upper: Tensor, witness: Tensor) -> Tensor:
        """The scenarios `[M, p]` at which the witnesses overturn the decisions `z`."""

    def optimal_witness(self, y: Tensor, rounding: float) -> Tensor | None:
        """`[N, w]`: each scenario's optimum, as a witness. None if this route's margins have no gradients."""
        return None

    def differentiable_margin(
        self, z: Tensor, y: Tensor, tolerance: Tolerance, witness: Tensor, inside: Tensor
    ) -> Tensor:
        """The margin inside and the allowed regret less the regret outside, with the witness held fixed."""
        raise NotImplementedError("A route that gives optimal witnesses must also give this.")

    def training_margins(self, z: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Memory | None]:
        """`[K, B]` for decisions `[B, d]`, which need not be feasible, and draws `[K, B, p]`; and the next memory."""
        raise NotImplementedError("A route that trains must give this.")

    def compiles(self, tolerance: Tolerance) -> bool:
        """Whether `training_margins` is free of solves and of branches on values."""
        return False

    def ends(self, query: Query, found: Sequence[Pairs], tiny: float) -> Ends:
        """The margins of all pairs, from those that were `found` inside. Outside, a margin is at most `-tiny`."""
        outside = query.y.new_ones(len(query.y), query.width, dtype=torch.bool)
        for pairs in found:
            outside[pairs.row, query.column(pairs.decision)] = pairs.lower < 0
        rows = outside.any(1).nonzero()[:, 0]
        lower = query.y.new_zeros(outside.shape)
        for start, part in query.rows(rows).chunks(query.width) if len(rows) else ():
            lower[rows[start : start + len(part.y)]] = slack_of(self.program, part).clamp_max(-tiny)
        upper = lower.clone()
        witness = self.optimal_witness(query.y, query.rounding) if query.need == "witness" else None
        if witness is not None:
            witness = witness[:, None].repeat(1, query.width, 1)
        for pairs in found:
            place = pairs.row, query.column(pairs.decision)
            lower[place] = torch.where(pairs.lower < 0, lower[place], pairs.lower)
            upper[place] = pairs.upper
            if witness is not None and pairs.witness is not None:
                witness[place] = pairs.witness
        return Ends(lower, upper, witness)


def verdicts(program: Program, query: Query) -> Iterator[Pairs]:
    """The pairs inside, with margins of zero. This serves every program and every tolerance."""
    name = "solver" if program.needs_solver else "list"
    for start, part in query.chunks(max(query.width, query.y.shape[1])):
        row, column = (~_losses(program, part).failed[0]).nonzero(as_tuple=True)
        zeros = part.y.new_zeros(len(row))
        yield Pairs(row + start, part.decision_at(row, column), zeros, zeros, routes=(name,))


def slack_of(program: Program, query: Query) -> Tensor:
    """`[N, W]`: the allowed regret less the regret, which is negative exactly where the decision fails."""
    found = _losses(program, query)
    slack = query.tolerance.allowed(found.optimum[0])[:, None] - found.regret[0]
    return torch.where(found.failed[0], slack.clamp_max(-torch.finfo(slack.dtype).tiny), slack.clamp_min(0))


def _losses(program: Program, query: Query) -> Losses:
    found = losses(program, *query.asked, query.tolerance, relaxed=query.for_training)
    for warning in found.warnings:
        issue(warning)
    return found
