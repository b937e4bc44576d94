"""The calls that every problem offers. A subclass supplies an objective, a feasibility check and a route."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import check_epsilon
from ..core.conversion import ArrayLike, as_rows, as_tensor, rounding_of, to_numpy
from ..core.diagnostics import NotListableError, warn, warn_once
from ..margins.affine import AffineRoute
from ..margins.query import CHUNK, EPS, Decisions, Pairs, Query, Route
from .names import describe

SINGLE = torch.finfo(torch.float32).eps
HALF_PRECISION = (
    "Some input is in half precision, where near misses count as ties, so the risk can be too low. Work it out in "
    "float32, outside autocast."
)


@dataclass(frozen=True)
class RouteReport:
    """How the last margins were found."""

    names: tuple[str, ...]
    """Any of "vertices", "edges", "region", "alternating" and "cells"; "solver" or "list" for regrets alone."""
    exact: bool
    """Whether every bracket closed, to the route's tolerance."""
    gap: float
    """The width of the widest bracket."""
    solves: int

    def __add__(self, other: "RouteReport") -> "RouteReport":
        names = tuple(sorted({*self.names, *other.names}))
        return RouteReport(names, self.exact and other.exact, max(self.gap, other.gap), self.solves + other.solves)

    def __str__(self) -> str:
        return f"{' + '.join(self.names)}, {'exact' if self.exact else 'with open brackets'}, {self.solves} solves"


class Problem(ABC):
    """A decision `z` has `dim` entries and a scenario `y` has `scenario_dim`.

    Every call takes `z` as `[D, d]` and `y` as `[..., p]`, and answers with the dtype and device of `y`. A `z` of
    shape `[d]` drops the `D` axis. All but `nearest_failure` are differentiable in both.
    """

    continuous = True
    """Whether the objective is known to be continuous in y, which makes the region closed."""
    scenario_names: list[str] | None = None
    _rounding = EPS

    def __init__(self, dim: int, scenario_dim: int | None, maximize: bool, names: Sequence[str] | None) -> None:
        self.dim, self.scenario_dim, self.maximize = dim, scenario_dim, bool(maximize)
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and not len(self.names) == len(set(self.names)) == dim:
            raise ValueError(f"names must be {dim} different names, one for each entry of a decision.")
        self.solves = 0
        """How many scenarios have been handed to a solver."""
        self.last_route: RouteReport | None = None
        self._routes: dict[torch.device, Route] = {}
        self._prepared: dict[tuple[Any, ...], Decisions] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_routes": {}, "_prepared": {}}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, scenario_dim={self.scenario_dim}, maximize={self.maximize})"

    @abstractmethod
    def _objective(self, z: Tensor, y: Tensor) -> Tensor:
        """`[D, d]` and `[N, p]` to `[N, D]`, in the user's sense."""

    @abstractmethod
    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        """`z` cleared of rounding where its exact value is known, or a ValueError that names what it breaks."""

    @abstractmethod
    def _make_route(self, device: torch.device) -> Route: ...

    @property
    def vertices(self) -> Tensor:
        """All the vertices, `[V, d]`, or a `NotListableError` that says why they cannot be listed."""
        raise NotListableError(f"The vertices of a {type(self).__name__} cannot be listed. Pass candidate decisions.")

    def solve(self, y: ArrayLike) -> Tensor:
        """An optimal decision for each scenario, `[..., d]`. Raises if a scenario is unbounded or a solve fails."""
        scenarios = self.scenarios(y)
        flat = scenarios.detach().double().reshape(-1, scenarios.shape[-1])
        points = self.route(flat.device).solve(flat, max(rounding_of(y), self._rounding))[:, : self.dim]
        return points.to(scenarios.dtype).reshape(*scenarios.shape[:-1], self.dim)

    def objective(self, z: ArrayLike, y: ArrayLike) -> Tensor:
        """`f(z; y)`, `[..., D]`, in the problem's own sense. `z` need not be feasible."""
        call = _Call(self, z, y)
        return call.shaped(self._objective(call.z, call.y))

    def regret(self, z: ArrayLike, y: ArrayLike) -> Tensor:
        """How much worse than the optimum `z` is, `[..., D]`: zero at a tie, infinite in an unbounded scenario."""
        call = _Call(self, z, y)
        with warn_once():
            regret, best = call.route.regret(call.query())
        if call.needs_gradient:
            nowhere = torch.zeros_like(regret, dtype=torch.bool)
            regret = _with_gradient(
                regret, -call.route.differentiable_margin(call.z, call.y[:, None], 0.0, best[:, None], nowhere)
            )
        return call.shaped(regret)

    def margin(self, z: ArrayLike, y: ArrayLike, epsilon: float = 0.0) -> Tensor:
        """How far each scenario can move before `z` stops being epsilon-optimal, `[..., D]`.

        Never above the true margin. Where `z` is not epsilon-optimal it is `epsilon - regret`, which is negative.
        """
        lower, _ = self.margin_bounds(z, y, epsilon)
        if self.last_route is not None and not self.last_route.exact:
            warn(
                f"Some margins could only be bracketed, with ends up to {self.last_route.gap:.3g} apart. These are "
                "the lower ends; margin_bounds gives both."
            )
        return lower

    def margin_bounds(self, z: ArrayLike, y: ArrayLike, epsilon: float = 0.0) -> tuple[Tensor, Tensor]:
        """`(lower, upper)` around the true margin, equal where the route is exact."""
        call = _Call(self, z, y)
        query = call.query(check_epsilon(epsilon), "witness" if call.needs_gradient else "margin")
        with warn_once():
            lower, upper, witness = self.brackets(query, tiny=torch.finfo(call.dtype).tiny)
        if witness is not None:
            smooth = call.route.differentiable_margin(call.z, call.y[:, None], query.epsilon, witness, lower >= 0)
            lower, upper = _with_gradient(lower, smooth), _with_gradient(upper, smooth)
        return call.shaped(lower), call.shaped(upper)

    def nearest_failure(self, z: ArrayLike, y: ArrayLike, epsilon: float = 0.0) -> Tensor:
        """The closest scenario found at which `z` stops being epsilon-optimal, `[..., D, p]`.

        It is `y` itself where `z` already fails, and infinite where no such scenario was found.
        """
        call = _Call(self, z, y)
        query = call.query(check_epsilon(epsilon), "witness")
        failure = query.y[:, None].repeat(1, len(call.z), 1)
        with warn_once():
            for pairs in self.pairs(query):
                y_inside, z_inside = query.y[pairs.row], query.decisions.points[pairs.decision]
                point = call.route.failure(z_inside, y_inside, pairs.upper, pairs.witness)  # type: ignore[arg-type]
                if call.dtype != torch.float64:
                    away = torch.nn.functional.normalize(point - y_inside, dim=1)
                    point = point + away * 8 * query.rounding * point.norm(dim=1, keepdim=True)
                failure[pairs.row, pairs.decision] = point.masked_fill(pairs.upper.isinf()[:, None], math.inf)
        return call.shaped(failure)

    def label(self, z: ArrayLike) -> str:
        """A short name for one decision, such as "A + B"."""
        return describe(to_numpy(as_tensor(z, "z", columns=self.names)), self.names)

    # What follows serves `Credo` and `RiskLayer`.

    def route(self, device: torch.device) -> Route:
        if device not in self._routes:
            self._routes[device] = self._make_route(device)
        return self._routes[device]

    def scenarios(self, y: ArrayLike, name: str = "y") -> Tensor:
        tensor = as_tensor(y, name, columns=self.scenario_names)
        if not tensor.ndim or self.scenario_dim not in (None, tensor.shape[-1]):
            raise ValueError(f"{name} must have shape [..., {self.scenario_dim}], but has shape {list(tensor.shape)}.")
        return tensor

    def decisions(self, z: ArrayLike, device: torch.device | None, name: str = "z") -> tuple[Tensor, bool]:
        """`z` as `[D, d]`, and whether it was a single decision."""
        tensor = as_tensor(z, name, columns=self.names, device=device)
        single = tensor.ndim == 1 and len(tensor) == self.dim
        if tensor.ndim == 2 and tensor.shape[1] == self.dim and len(tensor):
            return tensor, False
        return as_rows(tensor, name, width=self.dim), single

    def prepare(self, z: Tensor, rounding: float) -> Decisions:
        """Check decisions `[D, d]`. The last few sets are remembered, with what the route worked out on them."""
        key = (to_numpy(z).tobytes(), rounding, z.device)
        if key not in self._prepared:
            if len(self._prepared) >= 4:
                del self._prepared[next(iter(self._prepared))]
            points = self._feasible(z.detach().to(torch.float64, copy=True), rounding)
            # Whole numbers lose nothing in a short dtype, so they must not widen the band of ties.
            self._prepared[key] = Decisions(points, rounding if points.frac().any() else EPS)
        return self._prepared[key]

    def ask(self, decisions: Decisions, y: Tensor, rounding: float, epsilon: float = 0.0, **options: Any) -> Query:
        return Query(
            decisions, y.detach().double(), epsilon, max(rounding, decisions.rounding, self._rounding), **options
        )

    def mean_cost(self, z: Tensor, y: Tensor, assignment: Tensor | None) -> Tensor:
        """The mean over draws `[K, B, p]` of the objective to minimise: `[B, D]`, or `[B, 1]` with an assignment."""
        y = y.mean(0, keepdim=True) if isinstance(self.route(y.device), AffineRoute) else y
        z, place = (
            (z, None) if assignment is None else (z[assignment.unique()], assignment.unique(return_inverse=True)[1])
        )
        parts = y.split(max(1, CHUNK // (y.shape[1] * z.numel())))
        total = sum(self._objective(z, part.flatten(0, 1)).view(*part.shape[:2], -1).sum(0) for part in parts)
        mean = torch.as_tensor(total, device=y.device) / (-len(y) if self.maximize else len(y))
        return mean if place is None else mean.gather(1, place[:, None])

    def pairs(self, query: Query) -> Iterator[Pairs]:
        """The route's answer. `last_route` is up to date once it has been read to the end."""
        route, solves, exact, gap = self.route(query.y.device), self.solves, True, 0.0
        route.used.clear()
        if query.rounding > SINGLE and not query.for_training:
            warn(HALF_PRECISION)
        for pairs in route.pairs(query):
            if pairs.upper is not pairs.lower and len(pairs.row):
                gap = max(gap, float((pairs.upper - pairs.lower.clamp_min(0)).nan_to_num(0.0, math.inf).max()))
                exact = exact and not (pairs.open is not None and bool(pairs.open.any()))
            yield pairs
        names = route.used - {"solver", "list"} or route.used
        self.last_route = RouteReport(tuple(sorted(names)), exact, gap, self.solves - solves)

    def brackets(self, query: Query, *, tiny: float = 0.0) -> tuple[Tensor, Tensor, Tensor | None]:
        """Both ends for every pair, `[N, D]`, and the witnesses if the query needs them: outside, the optimum."""
        found, route = list(self.pairs(query)), self.route(query.y.device)
        outside = query.y.new_ones(
            len(query.y), len(query.decisions) if query.assignment is None else 1, dtype=torch.bool
        )
        for pairs in found:
            outside[pairs.row, pairs.decision if query.assignment is None else 0] = pairs.lower < 0
        solves = self.solves
        rows = (outside.any(1) | (query.need == "witness")).nonzero()[:, 0]
        regret, best = route.regret(query.rows(rows))
        lower = query.y.new_zeros(outside.shape).index_copy_(0, rows, (query.epsilon - regret).clamp_max(-tiny))
        upper = lower.clone()
        witness = best[:, None].repeat(1, outside.shape[1], 1) if query.need == "witness" else None
        for pairs in found:
            place = pairs.row, pairs.decision if query.assignment is None else torch.zeros_like(pairs.row)
            lower[place], upper[place] = torch.where(pairs.lower < 0, lower[place], pairs.lower), pairs.upper
            if witness is not None and pairs.witness is not None:
                witness[place] = pairs.witness
        if self.last_route is not None:
            self.last_route = replace(self.last_route, solves=self.last_route.solves + self.solves - solves)
        return lower, upper, witness


class _Call:
    """One call's arguments, as float64 matrices, and the way back to the caller's shapes."""

    def __init__(self, problem: Problem, z: ArrayLike, y: ArrayLike) -> None:
        scenarios = problem.scenarios(y)
        decisions, self.single = problem.decisions(z, scenarios.device)
        self.problem, self.dtype, self.batch = problem, scenarios.dtype, scenarios.shape[:-1]
        self.z, self.y = decisions.double(), scenarios.double().reshape(-1, scenarios.shape[-1])
        self.roundings = rounding_of(z), rounding_of(y)
        self.needs_gradient = torch.is_grad_enabled() and (self.z.requires_grad or self.y.requires_grad)

    @property
    def route(self) -> Route:
        return self.problem.route(self.y.device)

    def query(self, epsilon: float = 0.0, need: str = "margin") -> Query:
        return self.problem.ask(
            self.problem.prepare(self.z, self.roundings[0]), self.y, self.roundings[1], epsilon, need=need
        )

    def shaped(self, result: Tensor) -> Tensor:
        result = result[:, 0] if self.single else result
        return result.to(self.dtype).reshape((*self.batch, *result.shape[1:]))


def _with_gradient(value: Tensor, smooth: Tensor) -> Tensor:
    return value + torch.where(value.isfinite(), smooth - smooth.detach(), 0.0)
