"""Choosing what answers for a linear program: a list of its vertices, a search among them, or a solve for each row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...core.diagnostics import NotListableError
from ...core.memo import Memo
from ...margins.listed import Listed
from ...margins.route import Route
from ...margins.searched import LARGEST_MAP, Searched, SearchOptions
from ...programs.affine import ListedProgram, Solved, SolvedProgram
from ...programs.base import Program
from ...programs.linear.model import LinearModel
from ...programs.linear.program import TwoStageProgram
from ...programs.terms import Terms
from ...solvers.answers import Answers, Solver
from ...solvers.batches import Solves
from ...solvers.highs import ACCURACY, Highs, Limits
from .cases import CaseRoute
from .vertices import Listing, edges_at, reduced_costs, try_to_list, vertex_rounding

HOST = torch.device("cpu")
MAX_VERTICES = 10_000

_WIDEST_TO_PREFER_A_LIST = 24
_WIDEST_TO_LIST_IN_EACH_CASE = 8
_WIDEST_FOR_EDGES = 200


class RouterOptions(NamedTuple):
    """The settings of a `LinearProgram` on which its answers depend."""

    search: str
    max_vertices: int
    budget: int
    time_limit: float | None
    mip_gap: float


@dataclass(eq=False)
class Router:
    """A plain model is served by a list of its vertices or by a search; any other by solves, and case by case."""

    model: LinearModel
    options: RouterOptions
    solves: Solves
    n_jobs: Callable[[], int]
    """Asked anew for each batch of solves, since a change in it changes no answer."""
    listings: Memo[Listing | str]
    worth_listing: bool = True
    _two_stage: Memo[TwoStageProgram] = field(default_factory=lambda: Memo(4), init=False)

    def __post_init__(self) -> None:
        self._is_mip = bool(self.model.polyhedron.integer.any())
        self._limits = Limits(self.options.time_limit, self.options.mip_gap if self._is_mip else 0.0)
        if self.options.search == "edges" and self._is_mip:
            raise ValueError("search='edges' serves only problems without integer variables. Use 'auto'.")

    def listing(self) -> Listing | str:
        """The vertices, or the reason that they cannot be listed."""
        if self.model.varying_rows.any():
            return "They change with the uncertain or known values in its constraints."
        if self.model.has_recourse:
            return "With recourse, the best decision need not be one."
        most = self.options.max_vertices
        return self.listings.get(most, lambda: try_to_list(self.model.polyhedron, most))

    def vertices(self) -> Tensor:
        listing = self.listing()
        if isinstance(listing, str) or listing.has_lines:
            reason = listing if isinstance(listing, str) else "It holds a whole line, and so has none; add bounds."
            raise NotListableError(
                f"The vertices of the feasible set cannot be listed. {reason}",
                "Pass the decisions that you want audited: their risk needs no list.",
            )
        return torch.from_numpy(listing.points.copy())

    def listing_in_use(self) -> Listing | None:
        """The vertices, if the answers come from them."""
        if not self._wants_listing():
            return None
        listing = self.listing()
        if isinstance(listing, Listing):
            return listing
        if self.options.search == "vertices":
            raise NotListableError(f"search='vertices' needs a list of vertices. {listing} Use search='auto'.")
        return None

    @cached_property
    def has_margins(self) -> bool:
        if self.model.uncertain_rows.any():
            return False
        return not self._limits.mip_gap or self.listing_in_use() is not None

    def two_stage(self, device: torch.device) -> TwoStageProgram:
        """The program that serves any model, and lists nothing."""
        return self._two_stage.get(device, lambda: TwoStageProgram(self.model, self._limits, self._run, device))

    def program(self, device: torch.device) -> Program:
        model = self.model
        listing = self.listing_in_use()
        if listing is not None:
            points = torch.from_numpy(listing.points).to(device)
            rays = self._ray_terms(torch.from_numpy(listing.rays).to(device))
            rivals = Terms.join(model.costs.form(points, vertex_rounding(model.polyhedron)), rays)
            return ListedProgram(
                model.costs.form, points, rivals, self.two_stage(device).solve_stochastic, model.rounding
            )
        may_stop_early = self._is_mip and self._limits != Limits()
        return self._searched(device) if model.is_plain and not may_stop_early else self.two_stage(device)

    def route(self, program: Program, device: torch.device) -> Route:
        """The way to the margins of the `program`."""
        if isinstance(program, ListedProgram):
            edges = cast(Listing, self.listing_in_use()).edges
            return Listed(program, None if edges is None else torch.from_numpy(edges).to(device))
        if not self.model.is_plain:
            return CaseRoute(program, self.two_stage(HOST), self._plain_case, self.options.budget, self.solves)
        options = SearchOptions(self.options.search, self.options.budget)
        if not self._is_mip:
            options = replace(options, edges=self._edges, basis_cell=self._basis_cell)
        if isinstance(program, SolvedProgram):
            return Searched(program, options)
        # Under a time limit, verdicts use the proven bound, while margins need solves that finish.
        route = Searched(self._searched(device), options)
        route.has_quick_verdicts = False
        return route

    def _wants_listing(self) -> bool:
        if not self.model.is_plain:
            return False
        if self.options.search != "auto":
            return self.options.search == "vertices"
        # With few uncertain costs among many variables, a map is far cheaper than a list.
        suits_a_map = self.model.dim > _WIDEST_TO_PREFER_A_LIST and self.model.scenario_dim <= LARGEST_MAP
        return self.worth_listing and not suits_a_map

    def _run(self, solver: Solver, inputs: np.ndarray) -> Answers:
        return self.solves.run(solver, inputs, self.n_jobs())

    def _plain_case(self, known: np.ndarray, budget: int) -> tuple[Route, Solves]:
        model = self.model.plain_case(known)
        router = replace(self, model=model, options=self.options._replace(budget=budget), solves=Solves())
        if self.model.varying_rows.any():
            router.listings = Memo(1)
            router.worth_listing = model.dim <= _WIDEST_TO_LIST_IN_EACH_CASE
        return router.route(router.program(HOST), HOST), router.solves

    # What HiGHS and the geometry of a polyhedron can do for the search for rivals

    def _searched(self, device: torch.device) -> SolvedProgram:
        model = self.model
        extensive_form = self.two_stage(device).solve_stochastic
        return SolvedProgram(
            model.costs.form, self._solve, model.dim, model.scenario_dim, extensive_form, model.rounding
        )

    def _solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        costs = self.model.lifted_costs(lifted.numpy())
        answers = self.solves.run(self._cold, costs, self.n_jobs(), quicker=None if repeatable else self._warm)
        answers.rounding = max(answers.rounding, self.model.polyhedron.rounding)
        return self.model.costs.solved(answers)

    @cached_property
    def _cold(self) -> Highs:
        lp = self.model.parametric
        return replace(self._warm, warm=False, start=lp.instances(lp.typical[None]))

    @cached_property
    def _warm(self) -> Highs:
        """A rival that was missed would overstate a margin, so these solves allow no gap."""
        return Highs(self.model.polyhedron, Limits(self._limits.time_limit), warm=True)

    def _edges(self, z: Tensor, rounding: float) -> Terms | None:
        if self.options.search == "auto" and len(z) > _WIDEST_FOR_EDGES and self.model.scenario_dim <= LARGEST_MAP:
            return None
        edges = edges_at(self.model.polyhedron, z.numpy(), max(rounding, ACCURACY / 4))
        return None if edges is None else self._ray_terms(torch.from_numpy(edges))

    def _basis_cell(self, y: Tensor) -> tuple[Terms, Tensor] | None:
        self.solves.count += 1
        parts = self.model.lifted_costs(np.eye(len(y) + 1)).T
        found = reduced_costs(self._warm, parts @ np.append(y.numpy(), 1.0), parts)
        if found is None:
            return None
        vertex, reduced = map(torch.from_numpy, found)
        return self.model.costs.form(vertex[None], ACCURACY), reduced[reduced[:, :-1].any(1)]

    def _ray_terms(self, directions: Tensor) -> Terms:
        noise = 4 * vertex_rounding(self.model.polyhedron) * (directions.abs() + 0.01 * (directions != 0))
        return self.model.costs.rays(directions, noise)
