"""The calls that every problem offers: a user's arrays go in, and answers come back in the user's shapes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..core.arguments import check_probability
from ..core.chunks import slices
from ..core.diagnostics import (
    Held,
    InfeasibleScenarioError,
    NoMarginsError,
    NotListableError,
    OpenBracketWarning,
    UnboundedError,
    issue,
    warn,
    warn_once,
)
from ..core.memo import Memo
from ..core.tolerance import Tolerance
from ..data.cases import EPS, Scenarios
from ..data.checks import check_signs, check_unused
from ..data.columns import Names, borrowed_names, column_labels
from ..data.conversion import (
    ArrayLike,
    as_rows,
    as_tensor,
    distinct_rows,
    rounding_of,
    to_numpy,
)
from ..data.labels import check_same_rows, values_by_case
from ..margins.query import NO_WORK, Need, Pairs, Query, RouteReport
from ..margins.route import Route, verdicts
from ..programs.base import Decisions, Program, Solution
from ..programs.losses import cautions, failed_solves, losses, with_gradient
from ..solvers.answers import INFEASIBLE, UNBOUNDED, check_solved
from ..solvers.batches import Solves
from .names import describe


class _Call(NamedTuple):
    """A user's scenarios as one for each of N cases, and the way back to the user's shapes."""

    scenarios: Scenarios
    batch: torch.Size
    dtype: torch.dtype
    single: bool = False
    """Whether each scenario has one decision, so that results have no axis for them."""
    assignment: Tensor | None = None
    """`[N]`: each scenario's decision, if they are paired."""

    def shaped(self, result: Tensor) -> Tensor:
        """From `[N, ...]`."""
        result = result[:, 0] if self.single else result
        return result.to(self.dtype).reshape((*self.batch, *result.shape[1:]))


class Problem(ABC):
    """What is decided: the feasible decisions `z`, and their objective `f(z; y)` in each scenario `y`.

    Every call takes `z` as `[D, d]` and `y` as `[..., p]`, and answers with the dtype and device of `y`. A `z` of
    shape `[d]` drops the `D` axis. `known`, `[..., r]`, broadcasts against the leading axes of `y`. `objective` and
    `regret` are differentiable in all three, wherever the recourse is continuous. Margins are differentiable in `z` and
    `y`, where there are neither known inputs nor recourse.

    A subclass supplies `_compile`, and `_feasible` if it can check decisions. For margins, it adds `_margin_route`.

    Attributes:
        dim: d, the entries of a decision.
        scenario_dim: p, the entries of a scenario; None if the objective takes any number.
        known_dim: r, the known inputs of a case; 0 if there are none.
        names: the names of a decision's entries, if they have any. So are `scenario_names` and `known_names`.
        maximize: whether a higher objective is better.
        exact: False if the solver is a heuristic, against whose answers regrets are then measured.
        has_margins: whether `margin`, and so the estimates `p` and `e`, can be had.
        has_recourse: whether some variables are chosen again in each scenario, so that a cost takes a solve.
        constraints_vary: whether a constraint holds an uncertain or a known value.
        sees_infeasibility: False if it cannot be told whether a case's known inputs rule a decision out.
        continuous: whether the objective is known to be continuous in y, which makes the region closed.
        solves: how many scenarios have been handed to a solver.
        last_route: the `RouteReport` of the last call that found margins. The library never reads it.
    """

    known_dim = 0
    exact = True
    has_margins = False
    has_recourse = False
    constraints_vary = False
    sees_infeasibility = True
    continuous = True
    scenario_names: list[str] | None = None
    known_names: list[str] | None = None
    file_costs: Tensor | None = None
    file_known: Tensor | None = None

    def __init__(self, dim: int, scenario_dim: int | None, maximize: bool, names: Sequence[str] | None) -> None:
        self.dim = dim
        self.scenario_dim = scenario_dim
        self.maximize = bool(maximize)
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and not len(self.names) == len(set(self.names)) == dim:
            raise ValueError(f"names must be {dim} different names, one for each entry of a decision.")
        self.last_route: RouteReport | None = None
        self._solves = Solves()
        self._programs: Memo[Program] = Memo(4)
        self._routes: Memo[Route] = Memo(4)
        self._checked: Memo[tuple[Decisions, Held]] = Memo(4)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, scenario_dim={self.scenario_dim}, maximize={self.maximize})"

    @abstractmethod
    def _compile(self, device: torch.device) -> Program:
        """The program that answers for this problem on this device."""

    def _margin_route(self, program: Program, device: torch.device) -> Route:
        """The way to the margins of the compiled program. It is asked for only if `has_margins`."""
        raise NotImplementedError("A problem that has margins must give their route.")

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        """`z`, `[D, d]`, cleared of rounding where its exact value is known, or an `InfeasibleDecisionError`."""
        return z

    def _is_exact(self, points: Tensor) -> Tensor:
        """`[D]`: which of the decisions that `_feasible` returned hold no rounding, whatever their dtype was."""
        return ~points.frac().any(1)

    def _settings(self) -> Hashable:
        """Every attribute that a user may set and that the program or the feasibility check depends on."""
        return ()

    def _evaluator(self, device: torch.device) -> Program:
        """The program that `objective` asks, which needs no optima."""
        return self.program(device)

    @property
    def solves(self) -> int:
        return self._solves.count

    @property
    def always_feasible(self) -> bool:
        """Whether a decision that is accepted has a finite objective in every scenario."""
        return not self.constraints_vary

    @property
    def vertices(self) -> Tensor:
        """All the vertices, `[V, d]`, or a `NotListableError` that says why they cannot be listed."""
        raise NotListableError(
            f"The vertices of a {type(self).__name__} cannot be listed.", "Pass candidate decisions."
        )

    def solve(self, y: ArrayLike, known: ArrayLike = None) -> Tensor:
        """An optimal decision for each scenario. Among tied optima, a scenario always gets the same one.

        Args:
            y: the scenarios, `[..., p]`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            The decisions, `[..., d]`.

        Raises:
            SolverError: a solve failed, or a scenario has no optimum (`UnboundedError`, `InfeasibleScenarioError`).
        """
        call = self._read_scenarios(y, known)
        return call.shaped(_optimal_points(self.program(call.scenarios.y.device).solve(call.scenarios))[0].detach())

    def solve_stochastic(
        self, scenarios: ArrayLike, *, weights: ArrayLike = None, known: ArrayLike = None, cvar: float | None = None
    ) -> Tensor:
        """The one decision that does best on average over a set of scenarios, each with its own best recourse.

        An `OracleProblem` with an objective of its own, or with `cvar`, can offer only the best among single
        scenarios' optima, and warns of that.

        Args:
            scenarios: `[K, p]` for one case, or `[K, B, p]` for B cases.
            weights: the scenarios' probabilities, `[K]` or `[K, B]`, which are scaled to sum to 1. Equal by default.
            known: the known inputs, `[r]` or `[B, r]`, if the problem has any.
            cvar: take the mean over the worst share `1 - cvar` of the scenarios: with 0.9, the worst tenth.

        Returns:
            The decision `[d]`, or `[B, d]`, with no gradient.

        Raises:
            SolverError: a solve failed, or a case has no optimum: `UnboundedError`, or `InfeasibleScenarioError` if no
                decision is feasible in every one of its scenarios.
        """
        cvar = None if cvar in (None, 0) else check_probability(cvar, "cvar")
        y = self.read_scenarios(scenarios, "scenarios").detach()
        if y.ndim not in (2, 3) or not y.numel():
            raise ValueError(f"scenarios must have shape [K, p] or [K, B, p], but has shape {list(y.shape)}.")
        inputs = self._read_known(known, y.device)
        if inputs.ndim > 2 or (y.ndim == 3 and inputs.ndim == 2 and len(inputs) not in (1, y.shape[1])):
            raise ValueError(f"known must have one row for each case, or one for all, not shape {list(inputs.shape)}.")
        is_batch = y.ndim == 3 or inputs.ndim == 2
        inputs = torch.atleast_2d(inputs.detach())
        y = y.reshape(len(y), -1, y.shape[-1])
        shape = len(y), max(y.shape[1], len(inputs))
        check_same_rows(scenarios, weights, "weights", "scenarios")
        check_signs(y, self.file_costs, self.scenario_names, "scenarios")
        if weights is None:
            check_unused(scenarios, self.scenario_names, "scenarios")
        cases = Scenarios.of(
            y.expand(*shape, -1),
            inputs.expand(shape[1], -1),
            weights=None if weights is None else _read_weights(weights, shape, y.device),
            rounding=rounding_of(scenarios),
        )
        best = self.program(y.device).solve_stochastic(cases, cvar)
        if (best.status == INFEASIBLE).any():
            raise InfeasibleScenarioError(
                f"No decision is feasible in every scenario of case {int((best.status == INFEASIBLE).nonzero()[0])} "
                "(counting from 0). Leave out the most extreme scenarios, or let the model pay for a shortfall."
            )
        if (best.status == UNBOUNDED).any():
            raise UnboundedError(
                f"The objective over the scenarios of case {int((best.status == UNBOUNDED).nonzero()[0])} (counting "
                "from 0) is unbounded, so there is no best decision. Add bounds."
            )
        points = _optimal_points(best).to(y.dtype)
        return points if is_batch else points[0]

    def objective(self, z: ArrayLike, y: ArrayLike, known: ArrayLike = None, *, paired: bool = False) -> Tensor:
        """`f(z; y)` in the problem's own sense; with recourse, at the best recourse for each scenario.

        Args:
            z: the decisions, `[D, d]`. They need not meet the constraints that hold only them.
            y: the scenarios, `[..., p]`.
            known: the known inputs, `[..., r]`, if the problem has any.
            paired: whether `z` is `[B, d]`, one decision for each case of `y`, `[..., B, p]`. The result is `[..., B]`.

        Returns:
            The objective, `[..., D]`. Where the decision breaks a constraint that varies it is infinitely bad, and its
            gradient is zero.
        """
        call, points = self._read_call(z, y, known, paired)
        decisions = Decisions(points.clone(), assignment=call.assignment)
        with warn_once():
            own = self._evaluator(points.device).evaluate(decisions, call.scenarios)
            for warning in (*own.warnings, *failed_solves(own)):
                issue(warning)
        return call.shaped(-own.value[0] if self.maximize else own.value[0])

    def regret(self, z: ArrayLike, y: ArrayLike, known: ArrayLike = None, *, paired: bool = False) -> Tensor:
        """How much worse than the optimum each decision is: `f(z; y) - min f(z'; y)`, or its mirror when maximising.

        Args:
            z: the decisions, `[D, d]`.
            y: the scenarios, `[..., p]`.
            known: the known inputs, `[..., r]`, if the problem has any.
            paired: whether `z` is `[B, d]`, one decision for each case of `y`, `[..., B, p]`. The result is `[..., B]`.

        Returns:
            The regrets, `[..., D]`: zero at a tie; infinite where the decision breaks a constraint that varies, and
            where the scenario has no optimum. The gradient of an infinite regret is zero.

        Raises:
            InfeasibleDecisionError: a decision breaks a constraint that is the same in every scenario.
        """
        call, points = self._read_call(z, y, known, paired)
        program = self.program(points.device)
        parts = []
        with warn_once():
            decisions = self.checked(points, rounding_of(z))
            if paired:
                decisions = replace(decisions, assignment=call.assignment)
            if points.requires_grad and torch.is_grad_enabled():
                decisions = replace(decisions, points=with_gradient(decisions.points, points))
            for rows in slices(call.scenarios.shape[1], decisions.width, points.device):
                found = losses(program, decisions[rows], call.scenarios[rows], Tolerance())
                parts.append(found.regret[0])
                for warning in found.warnings:
                    issue(warning)
        return call.shaped(torch.cat(parts) if parts else points.new_empty(0, decisions.width))

    def margin(
        self,
        z: ArrayLike,
        y: ArrayLike,
        epsilon: float = 0.0,
        *,
        relative_epsilon: float = 0.0,
        known: ArrayLike = None,
    ) -> Tensor:
        """How far each scenario can move before `z` stops being optimal to within the tolerance.

        Args:
            z: the decisions, `[D, d]`.
            y: the scenarios, `[..., p]`.
            epsilon: the regret that still counts as optimal.
            relative_epsilon: adds this share of the optimal value's size to `epsilon`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            Euclidean distances `[..., D]`, never above the true ones. Where `z` fails, the allowed regret less the
            regret, which is negative.

        Raises:
            NoMarginsError: the problem has no margins.
        """
        lower, _, report = self._margins(z, y, known, Tolerance.of(epsilon, relative_epsilon))
        if not report.exact:
            warn(
                f"Some margins could only be bracketed, with ends up to {report.gap:.3g} apart. These are the lower "
                "ends; margin_bounds gives both.",
                OpenBracketWarning,
            )
        return lower

    def margin_bounds(
        self,
        z: ArrayLike,
        y: ArrayLike,
        epsilon: float = 0.0,
        *,
        relative_epsilon: float = 0.0,
        known: ArrayLike = None,
    ) -> tuple[Tensor, Tensor]:
        """The two ends between which the true `margin` lies.

        Args:
            z: the decisions, `[D, d]`.
            y: the scenarios, `[..., p]`.
            epsilon: the regret that still counts as optimal.
            relative_epsilon: adds this share of the optimal value's size to `epsilon`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            `(lower, upper)`, each `[..., D]`. They are equal where the route is exact.

        Raises:
            NoMarginsError: the problem has no margins.
        """
        lower, upper, _ = self._margins(z, y, known, Tolerance.of(epsilon, relative_epsilon))
        return lower, upper

    def nearest_failure(
        self,
        z: ArrayLike,
        y: ArrayLike,
        epsilon: float = 0.0,
        *,
        relative_epsilon: float = 0.0,
        known: ArrayLike = None,
    ) -> Tensor:
        """The closest scenario found at which `z` fails.

        Args:
            z: the decisions, `[D, d]`.
            y: the scenarios, `[..., p]`.
            epsilon: the regret that still counts as optimal.
            relative_epsilon: adds this share of the optimal value's size to `epsilon`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            Scenarios `[..., D, p]`: `y` itself where `z` already fails, and infinite where no such scenario was found.

        Raises:
            NoMarginsError: the problem has no margins.
        """
        call, points = self._read_call(z, y, known)
        route = self.route(points.device)
        total = NO_WORK
        with warn_once():
            query = self._query(call, points, rounding_of(z), Tolerance.of(epsilon, relative_epsilon), "witness")
            failure = query.y[:, None].repeat(1, len(points), 1)
            for pairs, report in self.pairs(query):
                total += report
                if not len(pairs.row):
                    continue
                y_inside = query.y[pairs.row]
                z_inside = query.decisions.points[pairs.decision]
                point = route.failure(z_inside, y_inside, query.tolerance, pairs.upper, cast(Tensor, pairs.witness))
                if call.dtype != torch.float64:
                    away = torch.nn.functional.normalize(point - y_inside, dim=1)
                    point = point + away * 8 * query.rounding * point.norm(dim=1, keepdim=True)
                failure[pairs.row, pairs.decision] = point.masked_fill(pairs.upper.isinf()[:, None], math.inf)
        self.last_route = total
        return call.shaped(failure)

    def label(self, z: ArrayLike) -> str:
        """A short name for one decision `z`, `[d]`, such as "A + B"."""
        return describe(to_numpy(as_tensor(z, "z", columns=self.names)), self.names)

    def labels_of(self, points: Tensor) -> list[str]:
        """The `label` of each decision in `[D, d]`."""
        return [self.label(point) for point in points]

    def get_state(self) -> dict[str, Any]:
        """The definition as JSON values and tensors. "own_code" says whether it leaves out code of the user's."""
        return {
            "kind": "Problem",
            "own_code": True,
            "dim": self.dim,
            "scenario_dim": self.scenario_dim,
            "maximize": self.maximize,
            "names": self.names,
            "scenario_names": self.scenario_names,
            # A key that is None counts as absent, as it is in files that were saved before it existed.
            "known_dim": self.known_dim or None,
            "known_names": self.known_names,
            "heuristic": not self.exact or None,
        }

    def program(self, device: torch.device) -> Program:
        """What the problem compiles to. It is a new object whenever one of the problem's settings has changed."""
        return self._programs.get((device, self._settings()), lambda: self._compile(device))

    def route(self, device: torch.device) -> Route:
        """The way to the margins, or a `NoMarginsError`."""
        self.require_margins()
        program = self.program(device)
        return self._routes.get((program, device), lambda: self._margin_route(program, device))

    def require_margins(self) -> None:
        if not self.has_margins:
            raise NoMarginsError(
                "This problem has regrets but no margins, which the methods 'p' and 'e' need. Use "
                "method='calibrated', which needs only regrets."
            )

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
            return Decisions(points, rounding, exact=exact if exact.any() else None), warnings

        decisions, warnings = self._checked.get((to_numpy(z).tobytes(), rounding, z.device, self._settings()), check)
        for topic, warning in warnings.items():
            issue(warning, topic)
        return decisions

    def checked_each(self, z: Tensor, rounding: float) -> Decisions:
        """One decision for each case, `[B, d]`, if they are feasible."""
        distinct, assignment = distinct_rows(z)
        try:
            return replace(self.checked(distinct, rounding), assignment=assignment)
        except ValueError:
            # Checking them in the user's order makes the error name the right row.
            self.checked(z, rounding)
            raise

    def pairs(self, query: Query) -> Iterator[tuple[Pairs, RouteReport]]:
        """The pairs of a scenario and a decision that is epsilon-optimal in it, in parts, each with its report."""
        program = self.program(query.y.device)
        if program.rounding > query.rounding:
            query = replace(query, rounding=program.rounding)
        for warning in cautions(program, max(query.rounding, query.decisions.rounding)):
            issue(warning)
        if query.need == "verdict" and (query.tolerance.relative or not self.has_margins):
            parts = verdicts(program, query)
        else:
            route = self.route(query.y.device)
            parts = (
                route.pairs(query) if route.has_quick_verdicts or query.need != "verdict" else verdicts(program, query)
            )
        solves = self.solves
        for pairs in parts:
            yield pairs, pairs.report(self.solves - solves)
            solves = self.solves

    def read_scenarios(self, y: ArrayLike, name: str = "y") -> Tensor:
        tensor = as_tensor(values_by_case(y, self.scenario_names), name, columns=self.scenario_names)
        if not tensor.ndim or self.scenario_dim not in (None, tensor.shape[-1]):
            raise ValueError(f"{name} must have shape [..., {self.scenario_dim}], but has shape {list(tensor.shape)}.")
        return tensor

    def read_decisions(
        self, z: ArrayLike, device: torch.device | None, name: str = "z", scenario_names: Names | None = None
    ) -> tuple[Tensor, bool]:
        """`z` as `[D, d]`, and whether it was a single decision.

        Where the problem has no names, entries that are labelled like the scenarios' follow `scenario_names`.
        """
        tensor = as_tensor(z, name, columns=self.names or borrowed_names(z, scenario_names, self.dim), device=device)
        if tensor.ndim == 2 and tensor.shape[1] == self.dim and len(tensor):
            return tensor, False
        single = tensor.ndim == 1 and len(tensor) == self.dim
        return as_rows(tensor, name, width=self.dim), single

    def check_known(self, known: ArrayLike) -> None:
        """Known inputs must be given if the problem has any, and only then."""
        if known is None and self.known_dim:
            which = f" ({', '.join(self.known_names[:8])})" if self.known_names else ""
            raise ValueError(f"known is missing: the problem has {self.known_dim} known inputs{which}. Pass known=...")
        if known is not None and not self.known_dim:
            raise ValueError("known is given, but the problem has no known inputs. Name them when you build it.")

    def _read_known(self, known: ArrayLike, device: torch.device) -> Tensor:
        """`[..., r]`, where r may be 0."""
        self.check_known(known)
        if known is None:
            return torch.empty(0, dtype=torch.float64, device=device)
        inputs = as_tensor(known, "known", columns=self.known_names, device=device).double()
        if self.known_dim == 1 and inputs.shape[-1:] != (1,):
            inputs = inputs[..., None]
        if inputs.shape[-1:] != (self.known_dim,):
            raise ValueError(f"known must have shape [..., {self.known_dim}], but has shape {list(inputs.shape)}.")
        return inputs

    def _read_scenarios(self, y: ArrayLike, known: ArrayLike) -> _Call:
        scenarios = self.read_scenarios(y)
        inputs = self._read_known(known, scenarios.device)
        check_same_rows(y, known, "known")
        try:
            batch = torch.broadcast_shapes(scenarios.shape[:-1], inputs.shape[:-1])
        except RuntimeError:
            raise ValueError(
                f"known has shape {list(inputs.shape)}, which does not broadcast against y's {list(scenarios.shape)}. "
                "Give one row of known inputs for each scenario, or one for all."
            ) from None
        flat = (part.expand(*batch, -1).reshape(batch.numel(), part.shape[-1]) for part in (scenarios, inputs))
        return _Call(Scenarios.of(*flat, rounding=rounding_of(y)), batch, scenarios.dtype)

    def _read_call(self, z: ArrayLike, y: ArrayLike, known: ArrayLike, paired: bool = False) -> tuple[_Call, Tensor]:
        """With the decisions `[D, d]`, unchecked."""
        call = self._read_scenarios(y, known)
        points, single = self.read_decisions(z, call.scenarios.y.device, "z", column_labels(values_by_case(y)))
        if not paired:
            return call._replace(single=single), points.double()
        if call.batch[-1:] != (len(points),):
            raise ValueError(
                f"paired=True needs y of shape [..., {len(points)}, p], with a case for each decision, but its cases "
                f"have shape {list(call.batch)}."
            )
        assignment = torch.arange(len(points), device=points.device).expand(call.batch).flatten()
        return call._replace(single=True, assignment=assignment), points.double()

    def _query(self, call: _Call, points: Tensor, rounding: float, tolerance: Tolerance, need: Need) -> Query:
        return Query.of(self.checked(points, rounding), call.scenarios, tolerance, need=need)

    def _margins(
        self, z: ArrayLike, y: ArrayLike, known: ArrayLike, tolerance: Tolerance
    ) -> tuple[Tensor, Tensor, RouteReport]:
        call, points = self._read_call(z, y, known)
        route = self.route(points.device)
        scenarios = call.scenarios.y[0]
        needs_gradient = torch.is_grad_enabled() and (points.requires_grad or scenarios.requires_grad)
        solves = self.solves
        with warn_once():
            query = self._query(call, points, rounding_of(z), tolerance, "witness" if needs_gradient else "margin")
            found, reports = zip(*self.pairs(query), strict=True)
            lower, upper, witness = route.ends(query, found, torch.finfo(call.dtype).tiny)
        if witness is not None:
            smooth = route.differentiable_margin(points, scenarios[:, None], tolerance, witness, lower >= 0)
            lower = with_gradient(lower, smooth)
            upper = with_gradient(upper, smooth)
        report = replace(sum(reports, NO_WORK), solves=self.solves - solves)
        self.last_route = report
        return call.shaped(lower), call.shaped(upper), report


def _optimal_points(best: Solution) -> Tensor:
    """The points, or an error that names the first scenario without one."""
    check_solved(best.status.flatten().cpu().numpy(), best.reason)
    for warning in best.warnings:
        issue(warning)
    return cast(Tensor, best.point)


def _read_weights(weights: ArrayLike, shape: tuple[int, int], device: torch.device) -> Tensor:
    tensor = as_tensor(weights, "weights", device=device).detach().double()
    if tensor.shape not in (shape, shape[:1]):
        raise ValueError(f"weights must have shape [{shape[0]}] or {list(shape)}, but has shape {list(tensor.shape)}.")
    if (tensor < 0).any() or (tensor.sum(0) == 0).any():
        raise ValueError("weights must not be negative, and each case needs one that is above zero.")
    return (tensor / tensor.sum(0)).reshape(shape[0], -1).expand(shape)
