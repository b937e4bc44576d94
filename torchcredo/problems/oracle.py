"""Problems known only through a solver of the user's own."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Literal, Self, cast, get_args

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_choice, check_count, check_jobs
from ..data.conversion import to_numpy
from ..margins.route import Route
from ..margins.searched import BUDGET, Searched, SearchOptions
from ..programs.affine import Solved, SolvedProgram
from ..programs.base import Program
from ..programs.costs import LinearCosts
from ..programs.oracle import OracleProgram
from ..solvers.answers import Answers
from ..solvers.oracles import Oracle, PyEPOSolver
from .base import Problem
from .settings import Setting, check_budget

SearchChoice = Literal["auto", "region", "alternating"]


class OracleProblem(Problem):
    """Minimise `objective(z, y)`, which is `y . z` by default, given only a function that solves one scenario.

    Decisions cannot be checked for feasibility, but one that beats an exact solver is refused, or counts as not
    optimal. Margins need the objective `y . z`, no known inputs and an exact solver. They are found by solving far from
    the data, so `solve` is then trusted for costs of either sign.

    Args:
        solve: `solve(y)`, or `solve(y, known)` if there are known inputs: from NumPy vectors to an optimal decision
            `[d]`. If it cannot serve a scenario it should raise. That is a failed solve, which errs toward more risk.
        dim: d, the entries of a decision.
        objective: `objective(z, y)`, or `objective(z, y, known)`: from NumPy vectors to a number. It returns infinity
            (minus infinity when maximising) where `z` is infeasible.
        scenario_dim: p, the entries of a scenario. By default it is d for `y . z`, and open for an `objective`.
        known_dim: r, the known inputs of a case.
        exact: False for a heuristic. A regret is then measured against the better of its answer and the decision, so
            it says nothing about the true optimum.
        maximize: whether a higher objective is better.
        names: the names of a decision's entries.
        search: how margins are found. "auto" picks among the others.
        budget: the most solves for one decision's margins in one call, beyond one for each scenario.
        n_jobs: how many processes share the solves, through joblib.

    Raises:
        ValueError: `solve` or `objective` is no function, or the sizes do not fit together.

    >>> problem = OracleProblem(lambda cost: np.eye(3)[cost.argmin()], 3)
    >>> problem.regret([1, 0, 0], [5, 3, 4]).item()
    2.0
    """

    search = Setting(partial(check_choice, name="search", choices=get_args(SearchChoice)))
    budget = Setting(check_budget)
    n_jobs = Setting(check_jobs)

    def __init__(
        self,
        solve: Callable[..., Any],
        dim: int,
        *,
        objective: Callable[..., Any] | None = None,
        scenario_dim: int | None = None,
        known_dim: int = 0,
        exact: bool = True,
        maximize: bool = False,
        names: Sequence[str] | None = None,
        search: SearchChoice = "auto",
        budget: int = BUDGET,
        n_jobs: int = 1,
    ) -> None:
        dim = check_count(dim, "dim")
        known_dim = check_count(known_dim, "known_dim", least=0)
        inputs = ["y", "known"] if known_dim else ["y"]
        _check_function(solve, "solve", inputs, "an optimal decision")
        if objective is not None:
            _check_function(objective, "objective", ["z", *inputs], "a number")
        if scenario_dim is not None:
            scenario_dim = check_count(scenario_dim, "scenario_dim")
        if objective is None and scenario_dim not in (None, dim):
            raise ValueError(
                f"scenario_dim is {scenario_dim}, but the objective y . z needs one cost for each of the {dim} entries "
                "of a decision. Pass an objective of your own."
            )
        super().__init__(dim, dim if objective is None else scenario_dim, maximize, names)
        self.search = search
        self.budget = budget
        self.n_jobs = n_jobs
        self.known_dim = known_dim
        self.exact = bool(exact)
        self.has_margins = objective is None and not known_dim and self.exact
        # Either may rule a decision out in some cases only.
        self.constraints_vary = known_dim > 0 or objective is not None
        self.sees_infeasibility = objective is not None or not known_dim
        self.continuous = objective is None
        self.scenario_names = self.names if objective is None else None
        self._oracle = Oracle(solve, dim, known_dim)
        self._function = objective
        self._costs = LinearCosts.plain(dim, self.maximize)

    @classmethod
    def from_pyepo(cls, model: Any, **options: Any) -> Self:
        """Wrap a PyEPO model.

        Args:
            model: a PyEPO `optModel`. With partial prediction, a decision is longer than a scenario.
            **options: the constructor's `exact`, `names`, `search`, `budget` and `n_jobs`.

        Raises:
            ValueError: it is no such model, or its objective is quadratic.
        """
        if not all(hasattr(model, name) for name in ("setObj", "solve", "num_cost", "modelSense")):
            raise ValueError(f"model must be a PyEPO optModel, not a {type(model).__name__}.")
        maximize = int(model.modelSense) == -1
        predicted = getattr(model, "c_pred_index", None)
        if predicted is None:
            return cls(PyEPOSolver(model), model.num_cost, maximize=maximize, **options)
        source = model.problem
        if source.obj_Q is not None:
            raise ValueError("This PyEPO model has a quadratic objective. Write it as a ConvexProgram.")
        dim = len(source.fixed_cost)
        problem = cls(PyEPOSolver(model), dim, maximize=maximize, **options)
        loading = torch.from_numpy(np.eye(dim)[:, predicted])
        problem._costs = LinearCosts(torch.from_numpy(source.fixed_cost.copy()), loading, source.obj_offset, maximize)
        problem.scenario_dim = len(predicted)
        problem.scenario_names = None
        return problem

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"kind": "OracleProblem", "has_objective": self._function is not None or None}

    def _settings(self) -> Hashable:
        return self.search, self.budget

    def _compile(self, device: torch.device) -> Program:
        if self._function is not None:
            return OracleProgram(self._run, self._function, self._costs.sign, self.exact)
        program = SolvedProgram(self._costs.form, self._solve, self.dim, self.scenario_dim or 0)
        program.exact = self.exact
        program.refuses_gains = self.has_margins
        return program

    def _margin_route(self, program: Program, device: torch.device) -> Route:
        return Searched(cast(SolvedProgram, program), SearchOptions(self.search, self.budget))

    def _run(self, inputs: np.ndarray) -> Answers:
        return self._solves.run(self._oracle, inputs, self.n_jobs)

    def _solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        """For rows `[y, known, 1]`. With partial prediction, the solver takes all the costs."""
        y, known, constant = lifted.split([lifted.shape[1] - self.known_dim - 1, self.known_dim, 1], 1)
        costs = self._costs.sign * self._costs.to_minimize(torch.cat([y, constant], 1)) + 0.0
        return self._costs.solved(self._run(to_numpy(torch.cat([costs, known], 1))))


def _check_function(function: Any, name: str, arguments: list[str], result: str) -> None:
    """A wrong signature would otherwise show only as a failed solve in every scenario."""
    message = f"{name} must be a function {name}({', '.join(arguments)}) that returns {result}."
    if not callable(function):
        raise ValueError(message)
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ValueError(f"{message} It takes {signature}; check known_dim.") from None
