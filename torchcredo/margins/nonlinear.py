"""Route D for objectives that are not affine in the scenario, whose regions need not be convex.

The upper end is the distance to a scenario that was seen to overturn the decision. The lower end needs a fact about
the objective: a Lipschitz constant, or the thresholds between which it is constant. Without one it is zero.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import SolverWarning, warn
from ..core.memo import Memo
from .cells import Cells
from .failures import FailureSearch
from .query import CHUNK, Decisions, Optima, Pairs, Query, Regrets
from .rivals import Rivals


class _Excess(NamedTuple):
    excess: Tensor
    """`[N, W]`: the regret less epsilon, zero at a tie."""
    failed: Tensor
    """`[N]`: whose solves failed."""
    best: Tensor
    least: Tensor


@dataclass
class Nonlinear:
    rivals: Rivals
    lipschitz: float | None = None
    """A bound on the slope of `f(z; y) - f(r; y)` in y."""
    cells: Cells | None = None
    complete: Callable[[Tensor], Tensor] | None = None
    """Extends decisions with the auxiliary variables that the objective takes."""
    optimum: Callable[[Tensor], Tensor] | None = None
    """A differentiable solve. An optimum on a kink, such as a newsvendor's, moves with y and cannot be held fixed."""
    shared: Callable[[Tensor], Tensor] | None = None
    """The part of the objective that is the same for every decision, which the rivals' objective leaves out."""

    def __post_init__(self) -> None:
        self._completed: Memo[Tensor] = Memo(8)

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima:
        return self.rivals.optima(y)

    def costs(self, query: Query) -> Tensor:
        own = self._own(query.decisions)
        parts = [self._values(part, own) for _, part in query.chunks(query.width * own.shape[1])]
        return torch.cat(parts) + self._shared(query.y)[:, None]

    def regrets(self, query: Query) -> Regrets:
        excess, _, best, least = self._excess(query, 0.0)
        error = self.rivals.accuracy * least.abs().nan_to_num(0.0, 0.0)[:, None]
        return Regrets(excess, least + self._shared(query.y), torch.cat([query.y, best], 1), error)

    def pairs(self, query: Query) -> Iterator[Pairs]:
        own = self._own(query.decisions)
        for start, part in query.chunks(16 * query.width):
            excess, failed, best, _ = self._excess(part, query.epsilon)
            row, column = ((excess <= 0) | failed[:, None]).nonzero(as_tuple=True)
            decision = part.decision_at(row, column)
            lower = upper = part.y.new_zeros(len(row))
            witness = None
            route = "solver" if self.rivals.solver else "list"
            if query.need != "verdict":
                lower, upper, witness = self._bracket(part, own, row, decision, excess, column, best)
                route = "alternating" if self.cells is None else "cells"
            lower = lower.masked_fill(failed[row], -1.0)
            yield Pairs(row + start, decision, lower, upper, witness, lower < upper * (1 - 1e-9), (route,))

    def differentiable_margin(self, z: Tensor, y: Tensor, epsilon: float, witness: Tensor, inside: Tensor) -> Tensor:
        failure, rival = witness[..., : y.shape[-1]], witness[..., y.shape[-1] :]
        own, objective = self.complete(z) if self.complete else z, self.rivals.objective
        best = self.optimum(y[:, 0])[:, None] if self.optimum and y.requires_grad else rival
        outside = epsilon - objective(own, y) + objective(best, y)
        squared = (y - failure).square().sum(-1)
        distance = torch.where(squared > 0, squared, 1.0).sqrt() * (squared > 0)
        if z.requires_grad:
            # Moving z moves the boundary by the change in the gap over the gap's slope there.
            gap = objective(own, failure) - objective(rival, failure)
            slope = self.rivals.gradient(own.detach(), rival, failure).norm(dim=-1)
            distance = distance - (gap - gap.detach()) / torch.where(slope > 0, slope, math.inf)
        return torch.where(inside, distance, outside)

    def failure(self, z: Tensor, y: Tensor, upper: Tensor, witness: Tensor) -> Tensor:
        return witness[:, : y.shape[1]]

    def _own(self, decisions: Decisions) -> Tensor:
        complete = self.complete
        if complete is None:
            return decisions.points
        return self._completed.get(decisions, lambda: complete(decisions.points))

    def _shared(self, y: Tensor) -> Tensor:
        return y.new_zeros(len(y)) if self.shared is None else self.shared(y)

    def _values(self, query: Query, own: Tensor) -> Tensor:
        asked = own if query.assignment is None else own[query.assignment, None]
        return self.rivals.objective(asked, query.y[:, None])

    def _excess(self, query: Query, epsilon: float) -> "_Excess":
        own = self._own(query.decisions)
        best, least, failed = self.rivals.best(query.y)
        excess = query.y.new_empty(len(query.y), query.width)
        for start, part in query.chunks(excess.shape[1] * own.shape[1]):
            rows = slice(start, start + len(part.y))
            values = self._values(part, own)
            excess[rows] = self.rivals.excess(values, least[rows, None], epsilon, query.rounding)
            if self.rivals.solver is not None and not query.for_training:
                size = values.abs() + least[rows, None].abs() + part.y.abs().sum(1, keepdim=True) * own.abs().max()
                wrong = least[rows, None] - values > 1e-4 * (size + 1e-2)
                if wrong.any():
                    warn(
                        "A decision does better than the solver's optimum, so it counts as not optimal.", SolverWarning
                    )
                    excess[rows].masked_fill_(wrong, math.inf)
        # Where no decision has a finite cost, none is optimal.
        return _Excess(excess.nan_to_num(math.inf, math.inf, -math.inf).clamp_min(-epsilon), failed, best, least)

    def _bracket(
        self, query: Query, own: Tensor, row: Tensor, decision: Tensor, excess: Tensor, column: Tensor, best: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        y, z, slack = query.y[row], own[decision], -excess[row, column]
        if self.cells is not None:
            margin, witness = self.cells.nearest_failure(query, self.rivals, y, own, decision)
            return margin, margin, witness
        lower = torch.zeros_like(slack)
        if self.lipschitz is not None:
            lower = ((slack + self.rivals.lead(z, y)) / self.lipschitz).clamp_min(0)
        search = FailureSearch(query, self.rivals, best, solved=excess[:, 0].isfinite())
        size = max(1, CHUNK // (64 * y.shape[1]))
        found = [search.run(*parts) for parts in zip(y.split(size), z.split(size), lower.split(size), strict=True)]
        upper, witness = (torch.cat(parts) for parts in zip(*found, strict=True))
        if (lower > upper * (1 + 1e-6) + 1e-9 * y.norm(dim=1)).any():
            warn("The objective changes faster than lipschitz allows, so it was ignored. Pass a larger value.")
            lower = torch.zeros_like(lower)
        return torch.minimum(lower.nan_to_num(nan=0.0, posinf=math.inf), upper), upper, witness
