"""A problem as the rest of the library sees it: a query goes in, and the problem's route answers it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ..core.diagnostics import (
    Held,
    HeuristicWarning,
    NoMarginsError,
    RoundingWarning,
    issue,
    warn,
    warn_once,
)
from ..core.memo import Memo
from ..data.conversion import distinct_rows, to_numpy
from ..margins.ends import Ends, both_ends
from ..margins.query import EPS, NO_WORK, Decisions, MarginRoute, Optima, Pairs, Query, Regrets, Route, RouteReport
from ..margins.verdicts import verdicts_by_regrets
from ..solvers.batches import Solves

SINGLE = torch.finfo(torch.float32).eps
HALF_PRECISION = (
    "Some input is in half precision, where near misses count as ties, so the risk can be too low. Work it out in "
    "float32, outside autocast."
)
HEURISTIC = (
    "The solver is a heuristic, so regrets are measured against what it finds in hindsight, not against the optimum. "
    "The risk of missing the true optimum may be higher."
)


class RoutedProblem(ABC):
    """A subclass supplies a feasibility check and a route. Tensors here are float64, and the objective is minimised.

    `Problem` adds the calls for users, and explains the attributes.
    """

    exact = True
    has_margins = True
    has_recourse = False
    constraints_vary = False
    sees_infeasibility = True
    continuous = True
    _rounding = EPS

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self._solves = Solves()
        self._routes: Memo[Route] = Memo(4)
        self._checked: Memo[tuple[Decisions, Held]] = Memo(4)

    @abstractmethod
    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        """`z` cleared of rounding where its exact value is known, or an `InfeasibleDecisionError`."""

    @abstractmethod
    def _make_route(self, device: torch.device) -> Route: ...

    def _is_exact(self, points: Tensor) -> Tensor:
        """`[D]`: which of the decisions that `_feasible` returned hold no rounding, whatever their dtype was."""
        return ~points.frac().any(1)

    def _settings(self) -> Hashable:
        """Every attribute that a user may set and that the route or the feasibility check depends on."""
        return ()

    @property
    def solves(self) -> int:
        """How many scenarios have been handed to a solver."""
        return self._solves.count

    def route(self, device: torch.device) -> Route:
        return self._routes.get((device, self._settings()), lambda: self._make_route(device))

    def margin_route(self, device: torch.device) -> MarginRoute:
        self.require_margins()
        return cast(MarginRoute, self.route(device))

    def require_margins(self) -> None:
        if not self.has_margins:
            raise NoMarginsError(
                "This problem has regrets but no margins, which the methods 'p' and 'e' need. Use "
                "method='calibrated', which needs only regrets."
            )

    @property
    def needs_solver(self) -> bool:
        """Whether a regret takes a solve, or only a look through a list."""
        return True

    @property
    def is_affine(self) -> bool:
        """Whether every decision's cost is affine in the scenario, so that its mean is its cost at the mean."""
        return False

    def checked(self, z: Tensor, rounding: float) -> Decisions:
        """Decisions `[D, d]` that were passed with this relative rounding, if they are feasible."""

        def check() -> tuple[Decisions, Held]:
            with warn_once() as held:
                points = self._feasible(z.detach().to(torch.float64, copy=True), rounding)
                warnings = held.copy()
                held.clear()
            # An exact point loses nothing in a short dtype, so it must not widen the band of ties.
            if rounding <= EPS or (exact := self._is_exact(points)).all():
                return Decisions(points, EPS), warnings
            return Decisions(points, rounding, exact if exact.any() else None), warnings

        decisions, warnings = self._checked.get((to_numpy(z).tobytes(), rounding, z.device, self._settings()), check)
        for topic, warning in warnings.items():
            issue(warning, topic)
        return decisions

    def checked_each(self, z: Tensor, rounding: float) -> tuple[Decisions, Tensor]:
        """The distinct decisions among `[B, d]`, checked, and each row's place among them."""
        distinct, assignment = distinct_rows(z)
        try:
            return self.checked(distinct, rounding), assignment
        except ValueError:
            # Checking them in the user's order makes the error name the right row.
            self.checked(z, rounding)
            raise

    def query(self, decisions: Decisions, y: Tensor, rounding: float = EPS, **fields: Any) -> Query:
        """A `Query` about scenarios `[N, p]` that were passed with this relative rounding."""
        return Query(decisions, y.detach().double(), rounding=max(rounding, self._rounding), **fields)

    def optima(self, y: Tensor, known: Tensor | None = None, rounding: float = EPS) -> Optima:
        optima = self.route(y.device).optima(y.detach().double(), known, max(rounding, self._rounding))
        return optima._replace(points=optima.points[:, : self.dim])

    def costs(self, query: Query) -> Tensor:
        return self.route(query.y.device).costs(query)

    def regrets(self, query: Query) -> Regrets:
        self._caution(query)
        return self.route(query.y.device).regrets(query)

    def pairs(self, query: Query) -> Iterator[tuple[Pairs, RouteReport]]:
        """The pairs of a scenario and a decision that stands in it, in parts, each with its report."""
        if query.need != "verdict":
            self.require_margins()
        self._caution(query)
        route = self.route(query.y.device)
        if query.need == "verdict" and query.tolerance.relative:
            parts = verdicts_by_regrets(route, query, "solver" if self.needs_solver else "list")
        else:
            parts = route.pairs(query)
        solves = self.solves
        for pairs in parts:
            yield pairs, pairs.report(self.solves - solves)
            solves = self.solves

    def ends(self, query: Query, *, tiny: float = 0.0) -> tuple[Ends, RouteReport]:
        """The margins of all pairs. Outside the region they are at most `-tiny`."""
        solves = self.solves
        found, reports = zip(*self.pairs(query), strict=True)
        ends = both_ends(query, found, self.regrets, tiny)
        return ends, replace(sum(reports, NO_WORK), solves=self.solves - solves)

    def _caution(self, query: Query) -> None:
        if query.for_training:
            return
        if max(query.rounding, query.decisions.rounding) > SINGLE:
            warn(HALF_PRECISION, RoundingWarning)
        if not self.exact:
            warn(HEURISTIC, HeuristicWarning)
