"""Convex and mixed-integer programs, written in cvxpy."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from ...core.arguments import check_choice, check_jobs
from ...core.diagnostics import InfeasibleDecisionError, NotListableError
from ...core.memo import Memo
from ...data.conversion import ArrayLike
from ...margins.route import Route
from ...margins.searched import BUDGET, Searched, SearchOptions
from ...programs.affine import SolvedProgram
from ...programs.base import Program
from ...programs.conic.linear import linear_model
from ...programs.conic.model import Model
from ...programs.conic.program import ConicProgram, PiecewiseLinearProgram
from ...programs.conic.solving import SolverChoice
from ...solvers.answers import Answers, Solver
from ...solvers.convex.named import Named
from ...solvers.highs import Highs, Limits
from ..base import Problem
from ..linear.admission import admitted, is_listed_vertex
from ..linear.router import MAX_VERTICES, Router, RouterOptions
from ..settings import Setting, check_budget, check_mip_gap, check_time_limit
from .margins import UncertainCosts
from .reading import own_values, read_model
from .state import model_from_state, model_state


class ConvexProgram(Problem):
    """A cvxpy model as it is written: convex by the rules of DPP, with or without integer variables.

    With `z` the decision, `w` all other variables and `k` the known inputs, a decision costs

        f(z; y, k) = min over w of objective(z, w, y, k), subject to the constraints,

    and is infinitely bad where no `w` meets them. Matrices are flattened row by row, and lists are joined in order.
    The model is copied: nothing of the user's is changed, and later changes to it are not seen.

    A linear or piecewise-linear model compiles to a linear program, unless a solver is named. Like a `LinearProgram`,
    it then lists its `vertices` where it can, takes printed plans, and is saved whole. Any other has margins if it has
    no known inputs, the scenario is in no constraint and in no term with a `w`, and a built-in solver finishes it.

    Args:
        problem: a `cvxpy.Problem`. A parameter that is not listed below must have a value, and is a constant.
        variable: the `Variable` that is decided now, or a list of them. All others are recourse.
        parameter: the uncertain `Parameter`, or a list of them. They may stand wherever DPP allows.
        known: a `Parameter`, or a list of them, that differs from case to case and is known when deciding.
        solver: the name of a cvxpy solver. By default HiGHS takes linear models, Moreau and Clarabel other continuous
            ones, and SCIP or Gurobi other mixed-integer ones.
        solver_options: that solver's own options, as `cvxpy.Problem.solve` takes them.
        time_limit: seconds for one solve. Where an integer solve runs out, regrets are taken against its proven
            bound; any other counts as failed.
        mip_gap: lets an integer solve stop within this share of its proven bound, against which regrets are taken.
        search: how margins are found: "auto", "region" (for objectives affine in the scenario) or "alternating".
        names: the names of a decision's entries.
        scenario_names: the names of a scenario's entries, by which labelled columns are matched.
        known_names: the same for the known inputs.
        budget: the most solves for one decision's margins in one call, beyond one for each scenario.
        n_jobs: how many processes share the solves, through joblib.

    Attributes:
        file_costs: `[p]`, the values that the uncertain parameters held, with 0 for none. None if none held any.
        file_known: `[r]`, the same for the known inputs.

    Raises:
        ValueError: the model is not DPP, a parameter has neither a role nor a value, the constraints contradict each
            other, or no installed solver fits.
    """

    budget = Setting(check_budget)
    n_jobs = Setting(check_jobs)

    def __init__(
        self,
        problem: Any,
        variable: Any,
        parameter: Any,
        *,
        known: Any = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
        mip_gap: float = 0.0,
        search: Literal["auto", "region", "alternating"] = "auto",
        names: Sequence[str] | None = None,
        scenario_names: Sequence[str] | None = None,
        known_names: Sequence[str] | None = None,
        budget: int = BUDGET,
        n_jobs: int = 1,
    ) -> None:
        choice = _read_choice(solver, solver_options, time_limit, mip_gap)
        model = read_model(problem, variable, parameter, known)
        self._set_up(model, choice, search, budget, n_jobs, names, scenario_names, known_names)
        self.file_costs = own_values(parameter)
        self.file_known = own_values(known)

    def _set_up(
        self, model: Model, choice: SolverChoice, search: str, budget: int, n_jobs: int, *names: Sequence[str] | None
    ) -> None:
        super().__init__(model.dim, model.scenario_dim, model.maximize, names[0])
        self.search = check_choice(search, "search", ("auto", "region", "alternating"))
        self.budget = budget
        self.n_jobs = n_jobs
        if search == "region" and not model.is_affine:
            raise ValueError("search='region' needs an objective that is affine in the parameter. Use 'auto'.")
        self.known_dim = model.known_dim
        self.scenario_names = _read_names(names[1], model.scenario_dim, "scenario_names")
        self.known_names = _read_names(names[2], self.known_dim, "known_names")
        if self.scenario_names is None and model.is_affine and self.dim == self.scenario_dim:
            self.scenario_names = self.names
        self.has_recourse = model.has_recourse
        self.constraints_vary = model.constraints_vary
        self._conic = ConicProgram(model, choice, self._run)
        self.exact = self._conic.exact
        self._linear = linear_model(model) if choice.takes_as_linear(model.compiled) else None
        self._routers: Memo[Router] = Memo(4)
        self._listings: Memo[Any] = Memo(1)
        if self._conic.is_empty() if self._linear is None else Highs(self._linear.fixed, choice.limits).is_empty():
            raise ValueError("The feasible set is empty: the constraints contradict each other. Loosen one.")

        # The linear program takes any further variable for recourse, which would cost it solves and margins.
        self._has_formula = self._linear is None or (self._linear.has_recourse and not model.has_recourse)
        may_stop_early = model.integer.any() and choice.limits != Limits()
        built_in = not isinstance(self._conic.whole.solver, Named)
        ordinary = not (self.known_dim or self.has_recourse or self.constraints_vary)
        self._has_own_margins = self._has_formula and ordinary and built_in and not may_stop_early

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The linear problem that gave this `get_state()`."""
        options = state["options"]
        choice = _read_choice(None, None, options["time_limit"], state["mip_gap"] or 0.0)
        names = state["names"], state["scenario_names"], state["known_names"]
        problem = cls.__new__(cls)
        cls._set_up(problem, model_from_state(state["source"]), choice, options["search"], options["budget"], 1, *names)
        problem.file_costs, problem.file_known = options["file_costs"], options["file_known"]
        return problem

    @property
    def has_margins(self) -> bool:  # type: ignore[override]
        return self._has_own_margins or (self._linear is not None and self._router.has_margins)

    @property
    def always_feasible(self) -> bool:
        """The domain of an atom, as in `log(z - y)`, is a constraint too."""
        domain = self._conic.model.objective.domain
        return not self.constraints_vary and not any(rule.variables() and rule.parameters() for rule in domain)

    @property
    def vertices(self) -> Tensor:
        """As for a `LinearProgram`, if the model is linear and has no variable but the decision."""
        if self._linear is None or self._linear.has_recourse:
            raise NotListableError(
                "The vertices of a ConvexProgram can be listed only if it is linear, names no solver, and has no other "
                "variables and no atoms such as abs.",
                "Pass candidate decisions.",
            )
        return self._router.vertices()

    def solve(self, y: ArrayLike, known: ArrayLike = None) -> Tensor:
        """An optimal decision for each scenario, differentiable in `y` unless a variable is integer.

        Args:
            y: the scenarios, `[..., p]`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            The decisions, `[..., d]`, without the recourse. Among tied optima, a scenario always gets the same one.

        Raises:
            SolverError: a solve failed, or a scenario has no optimum (`UnboundedError`, `InfeasibleScenarioError`).
        """
        points = super().solve(y, known)
        call = self._read_scenarios(y, known)
        inputs = call.scenarios.inputs[0]
        if not (inputs.requires_grad and torch.is_grad_enabled()):
            return points
        solved = inputs.new_ones(len(inputs), dtype=torch.bool)
        return call.shaped(self._conic.differentiable(points.double().reshape(-1, self.dim), inputs, solved))

    def get_state(self) -> dict[str, Any]:
        limits = self._conic.choice.limits
        source = None if self._linear is None or type(self) is not ConvexProgram else model_state(self._conic.model)
        options = {"search": self.search, "budget": self.budget, "time_limit": limits.time_limit}
        return super().get_state() | {
            "kind": "ConvexProgram",
            "own_code": source is None,
            "has_recourse": self.has_recourse or None,
            "constraints_vary": self.constraints_vary or None,
            "mip_gap": limits.mip_gap or None,
            "source": source,
            "options": source and options | {"file_costs": self.file_costs, "file_known": self.file_known},
        }

    def _settings(self) -> Hashable:
        return self.search, self.budget

    def _run(self, solver: Solver, inputs: np.ndarray) -> Answers:
        return self._solves.run(solver, inputs, self.n_jobs)

    @property
    def _router(self) -> Router:
        """Of a linear model."""
        assert self._linear is not None
        limits = self._conic.choice.limits
        options = RouterOptions(self.search, MAX_VERTICES, self.budget, limits.time_limit, limits.mip_gap)
        router = partial(Router, self._linear, options, self._solves, lambda: self.n_jobs, self._listings)
        return self._routers.get(options, router)

    def _compile(self, device: torch.device) -> Program:
        if not self._has_formula:
            return self._router.program(device)
        linear = None if self._linear is None else self._router.two_stage(device)
        if self._has_own_margins and self._conic.is_affine:
            return UncertainCosts(self._conic).affine_program((linear or self._conic).solve_stochastic)
        return self._conic if linear is None else PiecewiseLinearProgram(self._conic, linear)

    def _evaluator(self, device: torch.device) -> Program:
        return self._conic if self._has_formula else self._router.two_stage(device)

    def _margin_route(self, program: Program, device: torch.device) -> Route:
        if not self._has_own_margins:
            return self._router.route(program, device)
        if isinstance(program, SolvedProgram):
            return Searched(program, SearchOptions(self.search, self.budget, curved=True, linear=False))
        return UncertainCosts(self._conic).nonlinear_route(self.budget)

    def _is_exact(self, points: Tensor) -> Tensor:
        exact = super()._is_exact(points)
        return exact if self._linear is None else exact | is_listed_vertex(self._router, points)

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        if self._linear is not None:
            try:
                return admitted(self._router, z, rounding)
            except InfeasibleDecisionError as refusal:
                # The linear program does not know the constraint as the user wrote it.
                reason = self._conic.broken_rule(z[refusal.row, None], rounding)
                raise InfeasibleDecisionError(refusal.row, reason[1] if reason else refusal.reason) from None
        z = self._conic.checked(z, rounding)
        model = self._conic.model
        if self.has_margins and model.is_affine:
            finite = model.first_stage.cost(z, z.new_ones(model.scenario_dim)).isfinite()
            if not finite.all():
                raise ValueError(
                    f"Decision {int((~finite).nonzero()[0, 0])} (counting from 0) has an infinite objective, so it is "
                    "never optimal. Leave it out."
                )
        return z


def _read_choice(name: Any, options: Mapping[str, Any] | None, time_limit: Any, mip_gap: Any) -> SolverChoice:
    if name is not None and not isinstance(name, str):
        raise ValueError(f"solver must be the name of a cvxpy solver, such as 'SCIP', not {name!r}.")
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"solver_options must be a dict of the solver's own options, not {options!r}.")
    if options and name is None:
        raise ValueError("solver_options are in one solver's own words, so name that solver in solver=.")
    limits = Limits(check_time_limit(time_limit), check_mip_gap(mip_gap))
    return SolverChoice(name and name.upper(), dict(options or {}), limits)


def _read_names(names: Sequence[str] | None, count: int, argument: str) -> list[str] | None:
    if names is None:
        return None
    listed = [str(name) for name in names]
    if not len(listed) == len(set(listed)) == count:
        raise ValueError(f"{argument} must be {count} different names, one for each entry.")
    return listed
