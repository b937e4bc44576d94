"""Convex programs, written in cvxpy."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_choice, check_count, check_jobs
from ..core.conversion import ArrayLike, to_numpy
from ..core.diagnostics import SolverError
from ..margins.affine import AffineForm
from ..margins.kernel import Terms
from ..margins.nonlinear import Nonlinear
from ..margins.pool import Solved
from ..margins.query import EPS, Route
from ..margins.rivals import Rivals
from ..margins.searched import BUDGET, Searched, SearchOptions
from ..solvers.answers import FAILED, OPTIMAL, Answers
from .base import Problem
from .costs import ProbedForm
from .cvxpy_checks import (
    check_model,
    check_size,
    constraints_of,
    deciding_part,
    is_affine_in,
    shared_part,
    violation,
    without_needless_sign,
)
from .expressions import Values, evaluate, slope_bound

_ACCURACY = 5e-10
"""Relative to a solution's size, how far it may be from a vertex that it stands for."""


class ConvexProgram(Problem):
    """A cvxpy DPP `problem` whose decision is `variable` and whose objective holds the uncertain `parameter`.

    A matrix variable or parameter is flattened row by row. Other variables may serve as auxiliaries, as long as
    they share no term of the objective with the parameter. `solve` is differentiable.

    Args:
        search: "auto", "region" (for objectives affine in the parameter) or "alternating".
        names: the names of the decision's entries.
        budget: the most solves for one decision's margins in one call, beyond one for each scenario.
        n_jobs: how many processes share the solves, through joblib.
    """

    def __init__(
        self,
        problem: Any,
        variable: Any,
        parameter: Any,
        *,
        search: str = "auto",
        names: Sequence[str] | None = None,
        budget: int = BUDGET,
        n_jobs: int = 1,
    ) -> None:
        import cvxpy as cp

        from ..solvers.conic import Conic

        check_model(problem, variable, parameter)
        check_size(problem)
        super().__init__(variable.size, parameter.size, isinstance(problem.objective, cp.Maximize), names)
        self.search = check_choice(search, "search", ("auto", "region", "alternating"))
        self.budget, self.n_jobs = check_count(budget, "budget", least=0), check_jobs(n_jobs)
        problem, parameter = without_needless_sign(problem, parameter)
        self._is_affine = is_affine_in(problem.objective.expr, parameter)
        if search == "region" and not self._is_affine:
            raise ValueError("search='region' needs an objective that is affine in the parameter. Use 'auto'.")
        variables = [variable, *(other for other in problem.variables() if other.id != variable.id)]
        self._solver = Conic(cp.Problem(problem.objective, problem.constraints), parameter, variables)
        self._completer = None
        if len(variables) > 1:
            # The auxiliaries' best values for a given decision. The slack keeps the interior that a solver needs.
            pinned = cp.Parameter(self.dim + 1)
            near = cp.abs(cp.vec(variable, order="C") - pinned[:-1]) <= pinned[-1]
            fixed = problem.objective.tree_copy({id(parameter): cp.Constant(np.zeros(parameter.shape))})
            self._completer = Conic(cp.Problem(fixed, [*problem.constraints, near]), pinned, variables)
        if self._is_affine and self.dim == self.scenario_dim:
            self.scenario_names = self.names
        self._size = self._typical_size()

    def __getstate__(self) -> dict[str, Any]:
        # A copy of the solver has new cvxpy variables, which the cached expressions would not know.
        return {name: value for name, value in self.__dict__.items() if name != "_deciding"}

    @property
    def is_affine(self) -> bool:
        return self._is_affine

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"kind": "ConvexProgram"}

    def _settings(self) -> Hashable:
        return self.search, self.budget

    def solve(self, y: ArrayLike, known: ArrayLike = None) -> Tensor:
        scenarios = self.read_scenarios(y)
        if not (scenarios.requires_grad and torch.is_grad_enabled()):
            return super().solve(y, known)
        flat = scenarios.double().reshape(-1, scenarios.shape[-1])
        self._solves.count += len(flat)
        points, answers = self._solver.differentiable(flat)
        self._mark_wrong_signs(flat, answers).optimal_points()
        return points[:, : self.dim].to(scenarios.dtype).reshape(*scenarios.shape[:-1], self.dim)

    def _objective(self, z: Tensor, y: Tensor, known: Tensor | None) -> Tensor:
        whole = self._solver.problem.objective.expr
        return self._cost(self._complete(z), y[:, None], whole) * (-1 if self.maximize else 1)

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        full = self._complete(z)
        values = self._values(full)
        for name, constraint in constraints_of(self._solver.problem):
            # Completing the decision has already met the constraints that hold auxiliaries.
            if any(variable.id != self._solver.variables[0].id for variable in constraint.variables()):
                continue
            excess = violation(constraint, values, 1e-7 + 4 * rounding, full.abs().amax(1, keepdim=True) + self._size)
            if excess.any():
                row = int(excess.nonzero()[0, 0])
                raise ValueError(
                    f"Decision {row} is infeasible: it breaks {name} by {float(excess[row]):.3g} (counting from 0). "
                    "Correct the decision or the constraint."
                )
        if self._is_affine and not (finite := self._terms(full).isfinite().all(1)).all():
            raise ValueError(
                f"Decision {int((~finite).nonzero()[0, 0])} (counting from 0) has an infinite objective, so it is "
                "never optimal. Leave it out."
            )
        return z

    def _make_route(self, device: torch.device) -> Route:
        if not self._is_affine:
            rivals = Rivals(self._cost, solver=self._answers, budget=self.budget)
            complete = self._complete if self._completer else None
            return Nonlinear(rivals, self._lipschitz(), None, complete, self._optimum, self._shared)
        form = AffineForm(
            terms=lambda z: self._terms(self._complete(z)),
            noise=lambda z, rounding: self._noise(self._complete(z), rounding),
            shared=self._shared,
        )
        options = SearchOptions(self.search, self.budget, curved=True, linear=False)
        return Searched(form, self._solve, self.scenario_dim or 0, options)

    def _optimum(self, y: Tensor) -> Tensor:
        return self._solver.differentiable(y)[0]

    def _shared(self, y: Tensor) -> Tensor:
        """The terms of the objective to minimise that hold no variable."""
        parameter = self._solver.parameter
        values = {parameter.id: y.reshape(len(y), *parameter.shape)}
        shared = evaluate(shared_part(self._solver.problem.objective.expr), values).reshape(-1).expand(len(y))
        return -shared if self.maximize else shared

    def _answers(self, y: Tensor) -> Answers:
        return self._mark_wrong_signs(y, self._solves.run(self._solver, to_numpy(y), self.n_jobs))

    def _mark_wrong_signs(self, y: Tensor, answers: Answers) -> Answers:
        values, parameter = to_numpy(y), self._solver.parameter
        wrong = ((values < 0) & parameter.is_nonneg() | (values > 0) & parameter.is_nonpos()).any(1)
        if wrong.any():
            answers.status[wrong], answers.points[wrong] = FAILED, 0.0
            answers.reason = "The problem is convex only for scenarios of the parameter's declared sign."
        return answers

    def _solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        answers = self._answers(lifted[:, :-1])
        points = torch.from_numpy(answers.points)
        return Solved.of(answers, Terms.of(self._terms(points), self._noise(points, _ACCURACY)))

    @cached_property
    def _deciding(self) -> tuple[Any, list[Any]]:
        """The objective's terms that differ between decisions, and the part of its domain that moves with y."""
        whole = self._solver.problem.objective.expr
        return deciding_part(whole), [constraint for constraint in whole.domain if constraint.parameters()]

    def _cost(self, full: Tensor, y: Tensor, expression: Any = None) -> Tensor:
        """The objective to minimise, broadcast over the variables and the scenarios; infinite off its domain."""
        batch, parameter = torch.broadcast_shapes(full.shape[:-1], y.shape[:-1]), self._solver.parameter
        count = math.prod(batch)
        values = self._values(full.expand(*batch, -1).reshape(count, full.shape[-1]))
        values[parameter.id] = y.expand(*batch, -1).reshape(count, *parameter.shape)
        deciding, domain = self._deciding
        cost = evaluate(deciding if expression is None else expression, values).reshape(-1).expand(count)
        cost = -cost if self.maximize else cost
        for constraint in domain:
            cost = cost.masked_fill(violation(constraint, values, 1e-7, self._size) > 0, math.inf)
        return cost.reshape(batch)

    def _terms(self, full: Tensor) -> Tensor:
        probed, size = (
            ProbedForm(self._cost, self.scenario_dim or 0),
            2**22 // (full.shape[-1] * (self.scenario_dim or 0)),
        )
        return torch.cat([probed.terms(part) for part in full.split(max(1, size))])

    def _noise(self, full: Tensor, rounding: float) -> Tensor:
        """How much the terms change when the variables move by their own error, in a few fixed directions."""
        terms = self._terms(full)
        step = 2 * rounding * (full.abs() + (self._size if rounding == _ACCURACY else 0.0))
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, full.shape[1]))).to(full.device)
        moved = torch.cat([full + step, full - step, *(full + signs * step)])
        change = (self._terms(moved).reshape(4, *terms.shape) - terms).abs().nan_to_num(0.0, 0.0).amax(0)
        return change + 4 * EPS * terms.abs()

    def _values(self, full: Tensor) -> Values:
        variables = self._solver.variables
        parts = full.split([variable.size for variable in variables], 1)
        return {v.id: part.reshape(len(full), *v.shape) for v, part in zip(variables, parts, strict=True)}

    def _complete(self, z: Tensor) -> Tensor:
        """Decisions `[D, d]`, extended by the best values of the auxiliary variables."""
        if self._completer is None:
            return z
        size = z.abs().amax(1, keepdim=True).detach() + self._size
        rounded = ((z == z.float()) & (z != z.round())).any(1, keepdim=True)
        # Slack flatters a decision, so each gets more only if it cannot be completed without.
        slack, wider = 1e-14 * size, [1e-11 * size, 1e-9 * size, torch.where(rounded, 1e-7, 1e-9) * size]
        points, answers = self._completer.differentiable(torch.cat([z, slack], 1))
        while wider and (answers.status != OPTIMAL).any():
            slack = torch.where(torch.from_numpy(answers.status == OPTIMAL).to(z.device)[:, None], slack, wider.pop(0))
            points, answers = self._completer.differentiable(torch.cat([z, slack], 1))
        if (answers.status != OPTIMAL).any():
            raise ValueError(
                f"Decision {(answers.status != OPTIMAL).argmax()} (counting from 0) is infeasible: no values of the "
                "other variables meet the constraints with it. Correct the decision or the constraints."
            )
        return torch.cat([z, points[:, self.dim :]], 1)

    def _lipschitz(self) -> float | None:
        objective, parameter = self._solver.problem.objective.expr, self._solver.parameter
        slopes = [slope_bound(objective, parameter, entry) for entry in range(parameter.size)]
        return None if any(slope is None for slope in slopes) else 2 * float(np.linalg.norm(np.array(slopes)))

    def _typical_size(self) -> float:
        """The size of the decisions, from two solves that also show whether there are any."""
        ones = np.ones((1, self.scenario_dim or 0))
        answers = self._solver(np.vstack([ones, -ones]))
        if (answers.status == FAILED).all():
            if "Infeasible" in answers.reason:
                raise ValueError("The feasible set is empty: the constraints contradict each other. Loosen one.")
            raise SolverError(f"The problem could not be solved. {answers.reason} Rescaling it may help.")
        size = float(np.abs(answers.points[:, : self.dim]).max())
        return min(size, 1e3) if size > 1e-7 else 1.0
