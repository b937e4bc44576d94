"""Convex and mixed-integer programs, written in cvxpy."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ...core.arguments import check_choice, check_jobs
from ...data.conversion import ArrayLike, to_numpy
from ...margins.route import Route
from ...margins.searched import BUDGET, Searched, SearchOptions
from ...programs.affine import SolvedProgram
from ...programs.base import Program
from ...programs.conic.program import ConicProgram
from ...programs.conic.solving import SolverChoice
from ...solvers.answers import Answers, Solver
from ...solvers.convex.named import Named
from ...solvers.highs import Limits
from ..base import Problem
from ..settings import Setting, check_budget, check_mip_gap, check_time_limit
from .margins import UncertainCosts
from .reading import read_model


class ConvexProgram(Problem):
    """A cvxpy model as it is written: convex by the rules of DPP, with or without integer variables.

    With `z` the decision, `w` all other variables and `k` the known inputs, a decision costs

        f(z; y, k) = min over w of objective(z, w, y, k), subject to the constraints,

    and is infinitely bad where no `w` meets them. Matrices are flattened row by row, and lists are joined in order.
    The model is copied: nothing of the user's is changed, and later changes to it are not seen.

    The problem has margins if it has no known inputs, the scenario is in no constraint and in no term with a `w`,
    and one of the built-in solvers solves it to the end. `solve` is differentiable unless a variable is integer.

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
        self.search = check_choice(search, "search", ("auto", "region", "alternating"))
        self.budget = budget
        self.n_jobs = n_jobs
        self._choice = _read_choice(solver, solver_options, time_limit, mip_gap)
        model = read_model(problem, variable, parameter, known)
        super().__init__(model.dim, model.scenario_dim, model.maximize, names)
        if search == "region" and not model.is_affine:
            raise ValueError("search='region' needs an objective that is affine in the parameter. Use 'auto'.")
        self.known_dim = model.known_dim
        self.known_names = _read_names(known_names, self.known_dim, "known_names")
        self.scenario_names = _read_names(scenario_names, model.scenario_dim, "scenario_names")
        if self.scenario_names is None and model.is_affine and self.dim == self.scenario_dim:
            self.scenario_names = self.names
        self.has_recourse = model.has_recourse
        self.constraints_vary = model.constraints_vary
        self._conic = ConicProgram(model, self._choice, self._run)
        self._conic.check_not_empty()
        self.exact = self._conic.exact
        may_stop_early = model.integer.any() and self._choice.limits != Limits()
        built_in = not isinstance(self._conic.whole.solver, Named)
        ordinary = not (self.known_dim or self.has_recourse or self.constraints_vary)
        self.has_margins = ordinary and built_in and not may_stop_early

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
        call = self._read_scenarios(y, known)
        inputs = call.scenarios.inputs[0]
        if not (inputs.requires_grad and torch.is_grad_enabled()):
            return super().solve(y, known)
        answers = self._conic.whole.answers(to_numpy(inputs))
        answers.optimal_points()
        return call.shaped(self._conic.optimal_points(inputs, answers)[:, : self.dim])

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "kind": "ConvexProgram",
            "has_recourse": self.has_recourse or None,
            "constraints_vary": self.constraints_vary or None,
            "mip_gap": self._choice.limits.mip_gap or None,
        }

    def _settings(self) -> Hashable:
        return self.search, self.budget

    def _run(self, solver: Solver, inputs: np.ndarray) -> Answers:
        return self._solves.run(solver, inputs, self.n_jobs)

    def _compile(self, device: torch.device) -> Program:
        if self.has_margins and self._conic.is_affine:
            return UncertainCosts(self._conic).affine_program()
        return self._conic

    def _margin_route(self, program: Program, device: torch.device) -> Route:
        if isinstance(program, SolvedProgram):
            return Searched(program, SearchOptions(self.search, self.budget, curved=True, linear=False))
        return UncertainCosts(self._conic).nonlinear_route(self.budget)

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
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
