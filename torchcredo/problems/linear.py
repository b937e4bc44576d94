"""Linear and mixed-integer programs."""

import math
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_choice, check_count, check_jobs
from ..core.conversion import ArrayLike, as_tensor, column_names, rounding_of, to_numpy
from ..core.diagnostics import NotListableError, SenseWarning, warn
from ..core.memo import Memo
from ..margins.kernel import Terms
from ..margins.listed import Listed
from ..margins.pool import Solved
from ..margins.query import Route
from ..margins.searched import BUDGET, LARGEST_MAP, Searched, SearchOptions
from ..solvers import highs
from ..solvers.model_file import read_model
from ..solvers.polyhedron import Polyhedron
from .base import Problem
from .constraints import check_feasible, read_constraints
from .costs import LinearCosts, is_exact
from .integers import list_integer_points
from .matching import match
from .vertices import ACCURACY, Listing, edges_at, list_vertices

_SIDES = ("row_lower", "row_upper", "lower", "upper", "integer")


class LinearProgram(Problem):
    """Minimise `(cost + loading @ y) . z` subject to `A_ub z <= b_ub`, `A_eq z = b_eq` and `bounds`.

    The constraints take SciPy's forms, dense or sparse, but variables are free unless `bounds` says otherwise.

    Args:
        integrality: 1 for an integer variable and 0 for a continuous one, once or for each.
        cost: `[d]`, the part of the costs that is known. Zero by default.
        loading: `[d, p]`, how a scenario adds to the costs. The identity by default.
        names: the variables' names. Named columns of decisions, and of scenarios, are matched to them.
        search: "auto", or one route: "vertices", "edges", "region" or "alternating".
        max_vertices: the longest list of vertices to make. Integer points may be ten times as many.
        budget: the most solves for one decision's margins in one call, beyond one for each scenario.
        time_limit: seconds for one solve. A solve that runs out counts as failed.
        n_jobs: how many processes share the solves, through joblib.

    >>> problem = LinearProgram(A_ub=[[1, 1]], b_ub=[1], bounds=(0, None))
    >>> problem.vertices.tolist()
    [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    >>> problem.margin([0, 0], [[2, 3], [-1, 3]]).tolist()
    [2.0, -1.0]
    """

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
        maximize: bool = False,
        names: Sequence[str] | None = None,
        search: str = "auto",
        max_vertices: int = 10_000,
        budget: int = BUDGET,
        time_limit: float | None = None,
        n_jobs: int = 1,
    ) -> None:
        names = column_names(A_ub) or column_names(A_eq) if names is None else [str(name) for name in names]
        fixed = None if cost is None else as_tensor(cost, "cost", columns=names, device="cpu").detach().double()
        scenario_names = names if loading is None else column_names(loading)
        by_row = loading.T if hasattr(loading, "columns") else None
        weights = None if loading is None else as_tensor(loading, "loading", device="cpu").detach().double()
        if by_row is not None:
            weights = as_tensor(by_row, "loading", columns=names).T
        if (fixed is not None and fixed.ndim != 1) or (weights is not None and weights.ndim != 2):
            raise ValueError("cost must have shape [d] and loading [d, p], for d variables and p uncertain values.")
        given = {"cost": fixed, "loading": weights, "names": names}
        widths = {name: len(value) for name, value in given.items() if value is not None}
        set_ = read_constraints({"ub": (A_ub, b_ub), "eq": (A_eq, b_eq)}, bounds, integrality, widths, names)
        costs = LinearCosts.plain(set_.dim, maximize)
        costs.cost = costs.cost if fixed is None else fixed.clone()
        costs.loading = None if weights is None else weights.clone()
        self._set_up(set_, costs, names, scenario_names, search, max_vertices, budget, time_limit, n_jobs)
        for value, tensor in ((cost, fixed), (loading, weights)):
            if tensor is not None and not is_exact(tensor).all():
                self._rounding = max(self._rounding, rounding_of(value))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        uncertain: Sequence[str] | None = None,
        maximize: bool | None = None,
        **options: Any,
    ) -> "LinearProgram":
        """Read an MPS or LP file, gzipped or not.

        A scenario replaces the costs of the variables named in `uncertain`, in that order (by default, of all).
        `file_costs` holds the costs it replaces. `maximize` overrides the file's sense. The other options are the
        constructor's, from `search` on.
        """
        model = read_model(Path(path))
        if maximize is None and model.hints_at_maximising:
            warn(
                f"{path} minimises, but a comment in it speaks of maximising.",
                SenseWarning,
                remedy="Say which with maximize=True or False.",
            )
        chosen = model.names if uncertain is None else [uncertain] if isinstance(uncertain, str) else list(uncertain)
        position = {name: index for index, name in enumerate(model.names)}
        unknown = [name for name in chosen if name not in position]
        if unknown or not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(
                f"uncertain must name variables of {path}, each once, but has {unknown[:8] or chosen[:8]}. The "
                f"variables begin {model.names[:8]}."
            )
        columns = [position[name] for name in chosen]
        cost = model.cost.copy()
        cost[columns] = 0.0
        costs = LinearCosts(
            torch.from_numpy(cost), None, model.offset, model.maximize if maximize is None else maximize
        )
        if chosen != model.names:
            costs.loading = costs.cost.new_zeros(len(cost), len(columns))
            costs.loading[columns, list(range(len(columns)))] = 1.0
        problem = cls.__new__(cls)
        problem._set_up(model.polyhedron, costs, model.names, chosen, **options)
        problem.file_costs = torch.from_numpy(model.cost[columns])
        return problem

    def _set_up(
        self,
        set_: Polyhedron,
        costs: LinearCosts,
        names: Sequence[str] | None,
        scenario_names: list[str] | None,
        search: str = "auto",
        max_vertices: int = 10_000,
        budget: int = BUDGET,
        time_limit: float | None = None,
        n_jobs: int = 1,
    ) -> None:
        super().__init__(set_.dim, set_.dim if costs.loading is None else costs.loading.shape[1], costs.maximize, names)
        self.search = check_choice(search, "search", ("auto", "vertices", "edges", "region", "alternating"))
        self.max_vertices, self.budget = (
            check_count(max_vertices, "max_vertices"),
            check_count(budget, "budget", least=0),
        )
        if time_limit is not None and not time_limit > 0:
            raise ValueError(f"time_limit must be a positive number of seconds, or None, not {time_limit!r}.")
        if search == "edges" and set_.integer.any():
            raise ValueError("search='edges' serves only problems without integer variables. Use 'auto'.")
        origin = np.clip(0.0, set_.lower, set_.upper)
        costs.origin = torch.from_numpy(origin) if origin.any() else None
        self.scenario_names, self.n_jobs = scenario_names, check_jobs(n_jobs)
        self.file_costs: Tensor | None = None
        self._set, self._costs, self._solver = set_, costs, highs.Highs(set_, time_limit)
        self._listings: Memo[Listing | str] = Memo(1)
        if self._solver.is_empty():
            raise ValueError("The feasible set is empty: the constraints contradict each other. Loosen or correct one.")

    @property
    def vertices(self) -> Tensor:
        """The vertices in lexicographic order; for a pure integer problem, its feasible points."""
        listing = self._list()
        if isinstance(listing, str) or listing.has_lines:
            reason = listing if isinstance(listing, str) else "It holds a whole line, and so has none; add bounds."
            raise NotListableError(
                f"The vertices of the feasible set cannot be listed. {reason}",
                "Pass the decisions that you want audited: their risk needs no list.",
            )
        return torch.from_numpy(listing.points.copy())

    @property
    def needs_solver(self) -> bool:
        return self._listing_in_use() is None

    @property
    def is_affine(self) -> bool:
        return True

    def get_state(self) -> dict[str, Any]:
        arrays = {name: getattr(self._set.matrix, name) for name in ("data", "indices", "indptr")}
        arrays |= {name: getattr(self._set, name) for name in _SIDES}
        constraints = {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}
        limit = self._solver.time_limit
        return super().get_state() | {
            "kind": "LinearProgram",
            "own_code": type(self) is not LinearProgram,
            "constraints": constraints | {"row_names": list(self._set.row_names), "unit": float(self._set.rounding)},
            "costs": {
                "cost": self._costs.cost,
                "loading": self._costs.loading,
                "offset": float(self._costs.offset),
                "unit": self._rounding,
                "file_costs": self.file_costs,
            },
            "options": {
                "search": self.search,
                "max_vertices": self.max_vertices,
                "budget": self.budget,
                "time_limit": None if limit in (None, math.inf) else float(limit),
            },
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "LinearProgram":
        """The problem that gave this `get_state()`."""
        from scipy import sparse

        saved = state["constraints"]
        costs = state["costs"]
        parts = tuple(saved[name].numpy() for name in ("data", "indices", "indptr"))
        matrix = sparse.csr_array(parts, shape=(len(saved["row_lower"]), state["dim"]))
        matrix.check_format()
        sides = {name: saved[name].numpy() for name in _SIDES}
        problem = cls.__new__(cls)
        problem._set_up(
            Polyhedron(matrix, **sides, row_names=saved["row_names"], rounding=saved["unit"]),
            LinearCosts(costs["cost"], costs["loading"], costs["offset"], state["maximize"]),
            state["names"],
            state["scenario_names"],
            **state["options"],
        )
        problem._rounding = costs["unit"]
        problem.file_costs = costs["file_costs"]
        return problem

    def _settings(self) -> Hashable:
        return self.search, self.budget, self.max_vertices

    def _list(self) -> Listing | str:
        """The listing, or the reason that there is none."""
        return self._listings.get(self.max_vertices, self._try_to_list)

    def _try_to_list(self) -> Listing | str:
        try:
            if self._set.integer.any():
                return Listing(list_integer_points(self._set, 10 * self.max_vertices), np.zeros((0, self.dim)))
            return list_vertices(self._set, self._solver, self.max_vertices)
        except NotListableError as error:
            return str(error)

    def _listing_in_use(self) -> Listing | None:
        # With few uncertain costs among many variables, a map is far cheaper than a list.
        mapped = self.dim > 24 and (self.scenario_dim or 0) <= LARGEST_MAP
        if self.search == "vertices" and isinstance(self._list(), str):
            raise NotListableError(f"search='vertices' needs a list of vertices. {self._list()} Use search='auto'.")
        listing = self._list() if self.search == "vertices" or (self.search == "auto" and not mapped) else None
        return listing if isinstance(listing, Listing) else None

    @property
    def _vertex_rounding(self) -> float:
        return max(ACCURACY, 2 * self._set.rounding)

    def _objective(self, z: Tensor, y: Tensor, known: Tensor | None) -> Tensor:
        return self._costs.objective(z, y)

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        z = torch.from_numpy(check_feasible(self._set, to_numpy(z), rounding, self.names)).to(z.device)
        if self._set.integer.any() or (listing := self._listing_in_use()) is None:
            return z
        vertices = torch.from_numpy(listing.points).to(z.device)
        index, same = match(z, vertices, max(rounding, highs.ACCURACY), self._vertex_rounding)
        return torch.where(same[:, None], vertices[index], z)

    def _make_route(self, device: torch.device) -> Route:
        listing = self._listing_in_use()
        if listing is not None:
            points, rays = torch.from_numpy(listing.points).to(device), torch.from_numpy(listing.rays).to(device)
            rivals = Terms.join(
                self._costs.form(points, self._vertex_rounding), self._rays(rays, self._vertex_rounding)
            )
            edges = None if listing.edges is None else torch.from_numpy(listing.edges).to(device)
            return Listed(self._costs.form, points, rivals, edges)
        options = SearchOptions(self.search, self.budget)
        if not self._set.integer.any():
            options.edges, options.basis_cell = self._edges, self._basis_cell
        return Searched(self._costs.form, self._solve, self.scenario_dim or 0, options)

    def _solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        costs = self._costs.to_minimize(lifted).numpy()
        answers = self._solves.run(self._solver, costs, self.n_jobs, quicker=None if repeatable else self._solver)
        answers.rounding = max(answers.rounding, self._set.rounding)
        return self._costs.solved(answers)

    def _edges(self, z: Tensor, rounding: float) -> Terms | None:
        if self.search == "auto" and self.dim > 200 and (self.scenario_dim or 0) <= LARGEST_MAP:
            return None
        edges = edges_at(self._set, z.numpy(), max(rounding, highs.ACCURACY / 4))
        return None if edges is None else self._rays(torch.from_numpy(edges), self._vertex_rounding)

    def _rays(self, directions: Tensor, rounding: float) -> Terms:
        return self._costs.rays(directions, 4 * rounding * (directions.abs() + 0.01 * (directions != 0)))

    def _basis_cell(self, y: Tensor) -> tuple[Terms, Tensor] | None:
        self._solves.count += 1
        parts = self._costs.to_minimize(torch.eye(len(y) + 1, dtype=y.dtype, device=y.device)).T.numpy()
        found = self._solver.reduced_costs(parts @ np.append(y.numpy(), 1.0), parts)
        if found is None:
            return None
        vertex, reduced = map(torch.from_numpy, found)
        return self._costs.form(vertex[None], highs.ACCURACY), reduced[reduced[:, :-1].any(1)]
