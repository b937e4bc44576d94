"""Route D for objectives that are not affine in the scenario, whose regions need not be convex.

The upper end is the distance to a scenario that was seen to overturn the decision. The lower end needs a fact about
the objective: a Lipschitz constant, or the thresholds between which it is constant. Without one it is zero.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.diagnostics import SolverWarning, warn
from .cells import Cells
from .failures import FailureSearch
from .query import CHUNK, Decisions, Pairs, Query
from .rivals import Rivals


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

    def __post_init__(self) -> None:
        self.used: set[str] = set()

    def solve(self, y: Tensor, rounding: float) -> Tensor:
        return self.rivals.solve(y)

    def regret(self, query: Query) -> tuple[Tensor, Tensor]:
        regret, _, best = self._regret(query, 0.0)
        return regret, torch.cat([query.y, best], 1)

    def pairs(self, query: Query) -> Iterator[Pairs]:
        own = self._own(query.decisions)
        for start, part in query.chunks(16 * (len(own) if query.assignment is None else 1)):
            excess, failed, best = self._regret(part, query.epsilon)
            row, column = ((excess <= 0) | failed[:, None]).nonzero(as_tuple=True)
            decision = column if part.assignment is None else part.assignment[row]
            lower = upper = part.y.new_zeros(len(row))
            witness = None
            if query.need != "verdict":
                lower, upper, witness = self._bracket(part, own, row, decision, excess, column, best)
            lower = lower.masked_fill(failed[row], -1.0)
            yield Pairs(row + start, decision, lower, upper, witness, lower < upper * (1 - 1e-9))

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
        if "complete" not in decisions.cache:
            decisions.cache["complete"] = self.complete(decisions.points) if self.complete else decisions.points
        return decisions.cache["complete"]

    def _regret(self, query: Query, epsilon: float) -> tuple[Tensor, Tensor, Tensor]:
        """Regret less epsilon, zero at a tie; which solves failed; and the optima."""
        self.used.add("solver" if self.rivals.solver else "list")
        own = self._own(query.decisions)
        best, least, failed = self.rivals.best(query.y)
        excess = query.y.new_empty(len(query.y), len(own) if query.assignment is None else 1)
        for start, part in query.chunks(excess.shape[1] * own.shape[1]):
            rows = slice(start, start + len(part.y))
            values = self.rivals.objective(
                own if part.assignment is None else own[part.assignment, None], part.y[:, None]
            )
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
        return excess.nan_to_num(math.inf, math.inf, -math.inf).clamp_min(-epsilon), failed, best

    def _bracket(
        self, query: Query, own: Tensor, row: Tensor, decision: Tensor, excess: Tensor, column: Tensor, best: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        y, z, slack = query.y[row], own[decision], -excess[row, column]
        if self.cells is not None:
            self.used.add("cells")
            margin, witness = self.cells.nearest_failure(query, self.rivals, y, own, decision)
            return margin, margin, witness
        self.used.add("alternating")
        lower = torch.zeros_like(slack)
        if self.lipschitz is not None:
            lower = ((slack + self.rivals.lead(z, y)) / self.lipschitz).clamp_min(0)
        search = FailureSearch(query, self.rivals, best, solved=excess[:, 0].isfinite())
        size = max(1, CHUNK // (64 * y.shape[1]))
        found = [search.run(*parts) for parts in zip(y.split(size), z.split(size), lower.split(size), strict=True)]
        upper, witness = (torch.cat(parts) for parts in zip(*found, strict=True))
        if (lower > upper * (1 + 1e-6) + 1e-9 * y.norm(dim=1)).any():
            warn("The objective changes faster than lipschitz allows, so it was ignored. Pass a larger value.")
            self.lipschitz, lower = None, torch.zeros_like(lower)
        return torch.minimum(lower.nan_to_num(nan=0.0, posinf=math.inf), upper), upper, witness
