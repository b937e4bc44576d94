"""The calls that every problem offers: a user's arrays go in, and answers come back in the user's shapes."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ..core.diagnostics import (
    NotListableError,
    OpenBracketWarning,
    warn,
    warn_once,
)
from ..core.tolerance import Tolerance
from ..data.conversion import ArrayLike, as_rows, as_tensor, column_names, rounding_of, to_numpy
from ..margins.query import EPS, NO_WORK, Decisions, Query, RouteReport
from .call import Call, Rows
from .names import describe
from .routed import RoutedProblem


class Problem(RoutedProblem):
    """What is decided: the feasible decisions `z`, and their objective `f(z; y)` in each scenario `y`.

    Every call takes `z` as `[D, d]` and `y` as `[..., p]`, and answers with the dtype and device of `y`. A `z` of
    shape `[d]` drops the `D` axis. `known`, `[..., r]`, broadcasts against the leading axes of `y`. Where a problem
    has margins, and neither known inputs nor recourse, all calls but `solve` and `nearest_failure` are differentiable
    in `z` and `y`.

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
    scenario_names: list[str] | None = None
    known_names: list[str] | None = None

    def __init__(self, dim: int, scenario_dim: int | None, maximize: bool, names: Sequence[str] | None) -> None:
        super().__init__(dim)
        self.scenario_dim = scenario_dim
        self.maximize = bool(maximize)
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and not len(self.names) == len(set(self.names)) == dim:
            raise ValueError(f"names must be {dim} different names, one for each entry of a decision.")
        self.last_route: RouteReport | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, scenario_dim={self.scenario_dim}, maximize={self.maximize})"

    def _objective(self, z: Tensor, y: Tensor, known: Tensor | None) -> Tensor:
        """`[D, d]`, `[N, p]` and `[N, r]` to `[N, D]`, in the user's sense."""
        costs = self.costs(self.query(Decisions(z.detach(), EPS), y, known=known))
        return -costs if self.maximize else costs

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
        rows = self._read_rows(y, known)
        points = self.optima(rows.y, rows.known, rows.rounding).checked()
        return rows.shaped(points)

    def objective(self, z: ArrayLike, y: ArrayLike, known: ArrayLike = None) -> Tensor:
        """`f(z; y)` in the problem's own sense; with recourse, at the best recourse for each scenario.

        Args:
            z: the decisions, `[D, d]`. They need not meet the constraints that hold only them.
            y: the scenarios, `[..., p]`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            The objective, `[..., D]`.
        """
        call = self._read_call(z, y, known)
        with warn_once():
            return call.shaped(self._objective(call.z, call.rows.y, call.rows.known))

    def regret(self, z: ArrayLike, y: ArrayLike, known: ArrayLike = None) -> Tensor:
        """How much worse than the optimum each decision is: `f(z; y) - min f(z'; y)`, or its mirror when maximising.

        Args:
            z: the decisions, `[D, d]`.
            y: the scenarios, `[..., p]`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            The regrets, `[..., D]`: zero at a tie; infinite where the decision breaks a constraint that varies, and
            where the scenario has no optimum.

        Raises:
            InfeasibleDecisionError: a decision breaks a constraint that is the same in every scenario.
        """
        call = self._read_call(z, y, known)
        with warn_once():
            regrets = self.regrets(self._ask(call, Tolerance(), "verdict"))
        values = regrets.values
        if call.needs_gradient and regrets.witness is not None:
            nowhere = torch.zeros_like(values, dtype=torch.bool)
            route = self.margin_route(values.device)
            witness = regrets.witness[:, None]
            slack = route.differentiable_margin(call.z, call.rows.y[:, None], Tolerance(), witness, nowhere)
            values = _with_gradient(values, -slack)
        return call.shaped(values)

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
        lower, _, report = self._margins(self._read_call(z, y, known), Tolerance.of(epsilon, relative_epsilon))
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
        lower, upper, _ = self._margins(self._read_call(z, y, known), Tolerance.of(epsilon, relative_epsilon))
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
        call = self._read_call(z, y, known)
        query = self._ask(call, Tolerance.of(epsilon, relative_epsilon), "witness")
        route = self.margin_route(query.y.device)
        failure = query.y[:, None].repeat(1, len(call.z), 1)
        total = NO_WORK
        with warn_once():
            for pairs, report in self.pairs(query):
                total += report
                if not len(pairs.row):
                    continue
                y_inside = query.y[pairs.row]
                z_inside = query.decisions.points[pairs.decision]
                point = route.failure(z_inside, y_inside, query.tolerance, pairs.upper, cast(Tensor, pairs.witness))
                if call.rows.dtype != torch.float64:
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

    def read_scenarios(self, y: ArrayLike, name: str = "y") -> Tensor:
        tensor = as_tensor(y, name, columns=self.scenario_names)
        if not tensor.ndim or self.scenario_dim not in (None, tensor.shape[-1]):
            raise ValueError(f"{name} must have shape [..., {self.scenario_dim}], but has shape {list(tensor.shape)}.")
        return tensor

    def read_decisions(
        self, z: ArrayLike, device: torch.device | None, name: str = "z", scenario_names: list[str] | None = None
    ) -> tuple[Tensor, bool]:
        """`z` as `[D, d]`, and whether it was a single decision.

        Where the problem has no names, entries that are labelled like the scenarios' follow `scenario_names`.
        """
        tensor = as_tensor(z, name, columns=self.names or self._borrowed_names(z, scenario_names), device=device)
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

    def _borrowed_names(self, z: ArrayLike, scenario_names: list[str] | None) -> list[str] | None:
        if scenario_names is None or len(scenario_names) != self.dim:
            return None
        first = z[0] if isinstance(z, list | tuple) and z else z
        return None if set(scenario_names).isdisjoint(column_names(first) or ()) else scenario_names

    def _read_rows(self, y: ArrayLike, known: ArrayLike) -> Rows:
        self.check_known(known)
        return Rows.of(self.read_scenarios(y), y, known, self.known_dim, self.known_names)

    def _read_call(self, z: ArrayLike, y: ArrayLike, known: ArrayLike) -> Call:
        rows = self._read_rows(y, known)
        decisions, single = self.read_decisions(z, rows.y.device, scenario_names=column_names(y))
        return Call(rows, decisions.double(), rounding_of(z), single)

    def _ask(self, call: Call, tolerance: Tolerance, need: str) -> Query:
        decisions = self.checked(call.z, call.rounding)
        rows = call.rows
        return self.query(decisions, rows.y, rows.rounding, known=rows.known, tolerance=tolerance, need=need)

    def _margins(self, call: Call, tolerance: Tolerance) -> tuple[Tensor, Tensor, RouteReport]:
        with warn_once():
            query = self._ask(call, tolerance, "witness" if call.needs_gradient else "margin")
            (lower, upper, witness), report = self.ends(query, tiny=torch.finfo(call.rows.dtype).tiny)
        if witness is not None:
            route = self.margin_route(lower.device)
            smooth = route.differentiable_margin(call.z, call.rows.y[:, None], tolerance, witness, lower >= 0)
            lower = _with_gradient(lower, smooth)
            upper = _with_gradient(upper, smooth)
        self.last_route = report
        return call.shaped(lower), call.shaped(upper), report


def _with_gradient(value: Tensor, smooth: Tensor) -> Tensor:
    return value + torch.where(value.isfinite(), smooth - smooth.detach(), 0.0)
