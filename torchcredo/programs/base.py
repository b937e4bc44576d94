"""The one interface behind every problem class. Everything here is float64, and the objective is minimised."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import CredoWarning
from ..data.cases import EPS, Index, Scenarios
from ..solvers.answers import OPTIMAL, UNBOUNDED, Answers


@dataclass(frozen=True, eq=False)
class Decisions:
    """Decisions that all the cases share, or one for each case. Either way a case has W of them."""

    points: Tensor
    """`[D, d]`. Programs remember them by their identity, so they must never change in place."""
    rounding: float = EPS
    """The relative rounding in the entries of `points`."""
    assignment: Tensor | None = None
    """`[B]`: each case's own decision among `points`. None if the cases share them all."""
    exact: Tensor | None = None
    """`[D]`: the decisions that are free of that rounding, such as listed vertices. None if none is."""

    def __len__(self) -> int:
        return self.points.shape[0]

    def __getitem__(self, cases: Index) -> "Decisions":
        return self if self.assignment is None else replace(self, assignment=self.assignment[cases])

    @property
    def paired(self) -> bool:
        return self.assignment is not None

    @property
    def width(self) -> int:
        """W: D if the decisions are shared, and 1 if they are paired."""
        return 1 if self.paired else len(self)

    @property
    def rounding_of_each(self) -> Tensor:
        each = self.points.new_full((len(self),), self.rounding)
        return each if self.exact is None else each.masked_fill(self.exact, EPS)

    @cached_property
    def digest(self) -> bytes:
        """Equal for equal decisions."""
        digest = hashlib.blake2b(repr((self.rounding, len(self))).encode())
        digest.update(self.points.detach().cpu().numpy().tobytes())
        if self.assignment is not None:
            digest.update(self.assignment.cpu().numpy().tobytes())
        return digest.digest()

    def by_case(self, values: Tensor) -> Tensor:
        """`values`, `[D, ...]`, as `[1, D, ...]`, or as `[B, 1, ...]` if paired. Both broadcast to `[B, W, ...]`."""
        return values[None] if self.assignment is None else values[self.assignment, None]

    def index(self, case: Tensor, column: Tensor) -> Tensor:
        """The decisions at these places of a matrix `[B, W]`."""
        return column if self.assignment is None else self.assignment[case]

    def shared(self) -> "Decisions":
        """The same points, as candidates for every case."""
        return self if self.assignment is None else replace(self, assignment=None)

    def to(self, device: torch.device) -> "Decisions":
        assignment, exact = (None if part is None else part.to(device) for part in (self.assignment, self.exact))
        return Decisions(self.points.to(device), self.rounding, assignment, exact)


class Bill(NamedTuple):
    """M objective values term by term: each is `prices . amounts`, plus a part that no decision can change."""

    prices: Tensor
    """`[M, n]`, which depend on the scenario alone."""
    amounts: Tensor
    """`[M, n]`, such as the values of a linear program's variables."""
    noise: Tensor
    """`[M, n]`: how far each amount may be off."""
    error: Tensor | float = 0.0
    """`[M]`: how far the total may be off beyond that."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A program's answers, with the axes that each call states. `status`, `size` and `error` may broadcast to them."""

    value: Tensor
    """The objective with its constant: +inf where infeasible or failed, -inf where unbounded, and never NaN."""
    status: Tensor
    """OPTIMAL, INFEASIBLE, UNBOUNDED or FAILED."""
    size: Tensor
    """The sum of the absolute terms of `value`, to which its rounding is proportional."""
    error: Tensor | float = 0.0
    """How far `value` may be off beyond that rounding, through the solver's accuracy or a rounded decision."""
    bound: Tensor | None = None
    """A proven lower bound on the optimum, from a solver that may stop early. None if it is `value`."""
    point: Tensor | None = None
    """`[..., d]`: the decisions, from `solve` and `solve_stochastic`."""
    itemise: Callable[..., Bill] | None = None
    """Takes an index tensor `[M]` for each axis of `value`, and gives those values term by term. With it,
    `size` and `error` need only be upper bounds."""
    reason: str = ""
    """Why a solve failed, as a sentence."""
    warnings: tuple[CredoWarning, ...] = ()
    """For the caller to issue. A failed or infeasible status needs none: the losses report it."""

    @classmethod
    def of(cls, answers: Answers, shape: tuple[int, ...], device: torch.device) -> "Solution":
        """From a solver's answers, one for each place of `shape`."""

        def shaped(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device).reshape(*shape, *values.shape[1:])

        solved = answers.status == OPTIMAL
        unsolved = np.where(answers.status == UNBOUNDED, -np.inf, np.inf)
        return cls(
            value=shaped(np.where(solved, answers.values, unsolved)),
            status=shaped(answers.status),
            size=shaped(np.where(solved, np.abs(answers.values), 0.0)),
            error=shaped(np.where(solved, answers.errors, 0.0)) if len(answers.errors) else 0.0,
            bound=shaped(np.where(solved, answers.bounds, unsolved)) if len(answers.bounds) else None,
            point=shaped(answers.points),
            reason=answers.reason,
        )

    @property
    def found(self) -> Tensor:
        return self.status == OPTIMAL

    @property
    def lower_bound(self) -> Tensor:
        return self.value if self.bound is None else self.bound


class Program(ABC):
    """A problem, compiled. Answers are on the scenarios' device, and a scenario that cannot be solved raises nothing.

    Attributes:
        exact: False for a heuristic, which a decision may beat.
        is_affine: every decision is feasible in all of a case's scenarios or in none, and its cost is affine in the
            scenario. Its mean cost is then its cost in the mean scenario.
        needs_solver: whether an optimum takes a solve, and not just a look through a list.
        is_fast: whether `solve` and `evaluate` are tensor operations, cheap enough to run on every draw. It depends on
            the problem alone, never on earlier calls.
        refuses_gains: a decision that beats the optimum is an error, since nothing else checks that it is feasible.
        rounding: the relative rounding of the dtype in which the problem's own data was passed.
    """

    exact = True
    is_affine = False
    needs_solver = True
    is_fast = False
    refuses_gains = False
    rounding = EPS

    @abstractmethod
    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        """`[K, B]`: each scenario's own optimum, the wait-and-see problem.

        Among tied optima a scenario always gets the same point. Without `points` only the values are wanted, which
        may be quicker. They are differentiable in the scenarios and the known inputs.
        """

    def optimum(self, scenarios: Scenarios) -> Tensor:
        """`[K, B]`: the optimal values alone, to within rounding, or their proven bounds; -inf where there is none."""
        best = self.solve(scenarios, points=False)
        return best.lower_bound.masked_fill(~best.found, -torch.inf)

    @abstractmethod
    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        """`[K, B, W]`: the cost of each decision, with its best recourse.

        The values are differentiable in the decisions, the scenarios and the known inputs.
        """

    @abstractmethod
    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        """`[B]`: for each case, the decision with the least mean cost over its scenarios.

        With `cvar`, the mean is over the worst share `1 - cvar` of them. The status is INFEASIBLE where no decision is
        feasible in every scenario. A case's decision depends neither on the other cases nor on earlier calls.
        """

    def feasibility_margin(self, decisions: Decisions, scenarios: Scenarios) -> Tensor:
        """`[K, B, W]`, for training: the signed, differentiable distance to breaking a constraint that varies.

        It is in the units of the scenarios and the known inputs, and infinite where no such constraint is known.
        """
        return scenarios.y.new_full((*scenarios.shape, decisions.width), torch.inf)
