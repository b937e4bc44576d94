"""The class through which users state a linear or mixed-integer program."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self, get_args

import torch
from torch import Tensor

from ...core.arguments import check_choice, check_count, check_jobs
from ...core.diagnostics import SenseWarning, warn
from ...core.memo import Memo
from ...data.conversion import ArrayLike
from ...io.model_file import read_model
from ...io.modellers import read_modeller
from ...margins.route import Route
from ...margins.searched import BUDGET
from ...programs.base import Program
from ...programs.linear.model import LinearModel
from ...solvers import highs
from ..base import Problem
from ..settings import Setting, check_budget, check_mip_gap, check_time_limit
from .admission import admitted, is_listed_vertex
from .arrays import Arrays, Loadings, array_model
from .named import ModelNames, Patterns, named_model
from .router import MAX_VERTICES, Router, RouterOptions
from .vertices import Listing

SearchChoice = Literal["auto", "vertices", "edges", "region", "alternating"]


class LinearProgram(Problem):
    """Minimise `cost . z` subject to `A_ub z <= b_ub`, `A_eq z = b_eq` and `bounds`.

    A scenario `y` and the known inputs `k` add to any of `cost`, `b_ub`, `b_eq`, `A_ub` and `A_eq`. The costs are

        cost + uncertain["cost"] @ y + known["cost"] @ k

    By default a scenario is the vector of costs. The constraints take SciPy's forms, dense or sparse, but variables are
    free unless `bounds` says otherwise. Pandas arguments are lined up by their labels.

    Args:
        A_ub: `[m, n]`, for n variables. So is `A_eq`.
        b_ub: `[m]`. So is `b_eq`.
        bounds: one `(lower, upper)` pair, or a pair for each variable, with None for no bound.
        integrality: 1 for an integer variable and 0 for a continuous one, once or for each.
        cost: `[n]`, the part of the costs that never changes. Zero by default.
        loading: `[n, p]`, short for `uncertain={"cost": loading}`.
        uncertain: for any of "cost", "b_ub" and "b_eq", a matrix with a row for each of its entries and p columns.
            For "A_ub" and "A_eq", an array `[m, n, p]`, matched by position.
        known: the same, with r known inputs in place of p.
        recourse: the variables that are chosen again in each scenario: their positions, their names, or True or False
            for each variable. A decision has the other entries, in order.
        maximize: whether a higher objective is better.
        names: the variables' names. Named columns of decisions, and of scenarios, are matched to them.
        search: how margins are found. "auto" picks among the others.
        max_vertices: the longest list of vertices to make. Integer points may be ten times as many.
        budget: the most solves for one decision's margins in one call, beyond one for each scenario.
        time_limit: seconds for one solve. Where an integer solve runs out, regrets are taken against its proven bound;
            a solve with no bound counts as failed.
        mip_gap: lets an integer solve stop within this share of its proven bound, against which regrets are then
            taken. Choose a tolerance above it. A problem that is solved with a gap has no margins.
        n_jobs: how many processes share the solves, through joblib.

    Attributes:
        recourse_names: the names of the recourse variables, if they have any.
        file_costs: `[p]`, the scenario that a file or a modeller's model states itself: its own values of the uncertain
            costs, right-hand sides and coefficients. None for a problem from arrays.
        file_known: `[r]`, the same for the known inputs.

    The arguments from `search` on are attributes too, and may be changed at any time.

    With recourse, `objective` and `regret` get their gradients from the duals. At a kink that is a subgradient, integer
    variables are held at their best values, and an infinite value has the gradient zero.

    Raises:
        ValueError: the arguments do not fit together, or the constraints that never vary contradict each other.

    >>> problem = LinearProgram(A_ub=[[1, 1]], b_ub=[1], bounds=(0, None))
    >>> problem.vertices.tolist()
    [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    >>> problem.margin([0, 0], [[2, 3], [-1, 3]]).tolist()
    [2.0, -1.0]

    Order now at 1, or later at 3, to meet an uncertain demand:

    >>> stock = LinearProgram([[-1, -1]], [0], bounds=(0, None), cost=[1, 3], uncertain={"b_ub": [[-1]]}, recourse=[1])
    >>> stock.regret([10], [[8], [10], [12]]).tolist()
    [2.0, 0.0, 4.0]
    """

    search = Setting(partial(check_choice, name="search", choices=get_args(SearchChoice)))
    max_vertices = Setting(partial(check_count, name="max_vertices"))
    budget = Setting(check_budget)
    time_limit = Setting(check_time_limit)
    mip_gap = Setting(check_mip_gap)
    n_jobs = Setting(check_jobs)

    def __init__(
        self,
        A_ub: ArrayLike = None,
        b_ub: ArrayLike = None,
        A_eq: ArrayLike = None,
        b_eq: ArrayLike = None,
        *,
        bounds: Any = None,
        integrality: ArrayLike = None,
        cost: ArrayLike = None,
        loading: ArrayLike = None,
        uncertain: Loadings | None = None,
        known: Loadings | None = None,
        recourse: ArrayLike = None,
        maximize: bool = False,
        names: Sequence[str] | None = None,
        search: SearchChoice = "auto",
        max_vertices: int = MAX_VERTICES,
        budget: int = BUDGET,
        time_limit: float | None = None,
        mip_gap: float = 0.0,
        n_jobs: int = 1,
    ) -> None:
        arrays = Arrays(
            A_ub, b_ub, A_eq, b_eq, bounds, integrality, cost, loading, uncertain, known, recourse, maximize, names
        )
        self._set_up(array_model(arrays), search, max_vertices, budget, time_limit, mip_gap, n_jobs)
        self._refuse_if_empty()

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        uncertain: Patterns | None = None,
        known: Patterns | None = None,
        recourse: Patterns | None = None,
        maximize: bool | None = None,
        **options: Any,
    ) -> Self:
        """Read an MPS or LP file, gzipped or not.

        In a name, `*` stands for any text. Its matches come in the model's order, variables before constraints. Where
        a variable and a constraint share a name, write `cost(name)` or `rhs(name)`. A coefficient is
        `coef(constraint, variable)`, where a `*` matches only those that are not zero.

        Args:
            path: the file.
            uncertain: the variables whose costs, the constraints whose right-hand sides, and the coefficients that a
                scenario replaces, in its order. By default, all the costs that are not `known`.
            known: the same for the known inputs.
            recourse: the variables that are chosen again in each scenario. A decision has the others, in the model's
                order.
            maximize: overrides the file's sense.
            **options: the constructor's arguments, from `search` on.

        Returns:
            The problem. Its `file_costs` and `file_known` hold the values that are replaced.

        Raises:
            ValueError: the file is no linear model, a name matches nothing, or a named constraint is a range.
        """
        source = read_model(Path(path))
        if maximize is None and source.hints_at_maximising:
            warn(
                f"{path} minimises, but a comment in it speaks of maximising.",
                SenseWarning,
                remedy="Say which with maximize=True or False.",
            )
        model = named_model(source, str(path), uncertain=uncertain, known=known, recourse=recourse, maximize=maximize)
        return cls._of(model, **options)

    @classmethod
    def from_model(
        cls,
        model: Any,
        *,
        uncertain: Patterns | None = None,
        known: Patterns | None = None,
        recourse: Patterns | None = None,
        maximize: bool | None = None,
        **options: Any,
    ) -> Self:
        """Copy a PuLP, Pyomo or gurobipy model, with its own names, sense and constant.

        Args:
            model: a `pulp.LpProblem`, a Pyomo `ConcreteModel` or a `gurobipy.Model`. Later changes to it do not reach
                the problem.
            uncertain: as for `from_file`. So are `known`, `recourse`, `maximize` and the `options`. A name in
                `uncertain` or `known` may also be a mutable Pyomo `Param`'s, or `param(name)` to leave no doubt.

        Returns:
            The problem. Its `file_costs` and `file_known` hold the values that are replaced.

        Raises:
            TypeError: `model` is none of the three.
            ValueError: it is not linear, a name matches nothing, or a named constraint has no one right-hand side.
        """
        source = read_modeller(model)
        named = named_model(source, "the model", uncertain=uncertain, known=known, recourse=recourse, maximize=maximize)
        return cls._of(named, **options)

    @staticmethod
    def read_names(model: Any) -> ModelNames:
        """The names that `from_file` and `from_model` take, without building a problem.

        Args:
            model: the path of an MPS or LP file, or a modeller's model.

        Returns:
            Its `variables` and its `constraints`, each in the model's order.
        """
        source = read_model(Path(model)) if isinstance(model, str | os.PathLike) else read_modeller(model)
        return ModelNames(list(source.names), list(source.constraint_names))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The problem that gave this `get_state()`."""
        options = {name: value for name, value in state["options"].items() if value is not None}
        return cls._of(LinearModel.from_state(state), **options)

    def get_state(self) -> dict[str, Any]:
        return {
            **super().get_state(),
            **self._model.get_state(),
            "kind": "LinearProgram",
            "own_code": type(self) is not LinearProgram,
            "options": {
                "search": self.search,
                "max_vertices": self.max_vertices,
                "budget": self.budget,
                "time_limit": self.time_limit,
                "mip_gap": self.mip_gap or None,
            },
        }

    @property
    def cost(self) -> Tensor:
        """`[n]`: the part of each variable's cost that never changes."""
        return self._model.costs.cost.clone()

    @property
    def vertices(self) -> Tensor:
        """The vertices in lexicographic order; for a pure integer problem, its feasible points."""
        return self._router.vertices()

    @property
    def has_margins(self) -> bool:  # type: ignore[override]
        return self._router.has_margins

    @classmethod
    def _of(cls, model: LinearModel, **options: Any) -> Self:
        problem = cls.__new__(cls)
        cls._set_up(problem, model, **options)
        cls._refuse_if_empty(problem)
        return problem

    def _set_up(
        self,
        model: LinearModel,
        search: SearchChoice = "auto",
        max_vertices: int = MAX_VERTICES,
        budget: int = BUDGET,
        time_limit: float | None = None,
        mip_gap: float = 0.0,
        n_jobs: int = 1,
    ) -> None:
        if model.names is not None and len(set(model.names)) < len(model.names):
            raise ValueError(f"names must be {len(model.names)} different names, one for each variable.")
        super().__init__(model.dim, model.scenario_dim, model.costs.maximize, model.names_of(~model.recourse))
        self.search = search
        self.max_vertices = max_vertices
        self.budget = budget
        self.time_limit = time_limit
        self.mip_gap = mip_gap
        self.n_jobs = n_jobs
        self.scenario_names = model.scenario_names
        self.known_dim = model.known_dim
        self.known_names = model.known_names
        self.recourse_names = model.names_of(model.recourse)
        self.has_recourse = model.has_recourse
        self.constraints_vary = bool(model.varying_rows.any())
        self.file_costs = model.own_values(slice(model.scenario_dim))
        self.file_known = model.own_values(slice(model.scenario_dim, None))
        self._model = model
        self._listings: Memo[Listing | str] = Memo(1)
        self._routers: Memo[Router] = Memo(4)

    def _refuse_if_empty(self) -> None:
        if highs.Highs(self._router.model.fixed, highs.Limits(self.time_limit)).is_empty():
            raise ValueError("The feasible set is empty: the constraints contradict each other. Loosen or correct one.")

    def _settings(self) -> RouterOptions:
        return RouterOptions(self.search, self.max_vertices, self.budget, self.time_limit, self.mip_gap)

    @property
    def _router(self) -> Router:
        options = self._settings()
        return self._routers.get(
            options, lambda: Router(self._model, options, self._solves, lambda: self.n_jobs, self._listings)
        )

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        return admitted(self._router, z, rounding)

    def _is_exact(self, points: Tensor) -> Tensor:
        return super()._is_exact(points) | is_listed_vertex(self._router, points)

    def _compile(self, device: torch.device) -> Program:
        return self._router.program(device)

    def _evaluator(self, device: torch.device) -> Program:
        # This spares a listing of the vertices.
        return self._router.two_stage(device)

    def _margin_route(self, program: Program, device: torch.device) -> Route:
        return self._router.route(program, device)
