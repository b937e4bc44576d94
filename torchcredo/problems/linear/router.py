"""Choosing the route that answers for a linear program."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch

from ...core.diagnostics import NotListableError
from ...core.memo import Memo
from ...margins.listed import Listed
from ...margins.route import Route
from ...margins.searched import LARGEST_MAP, Searched
from ...programs.affine import ListedProgram, SolvedProgram
from ...programs.base import Program
from ...solvers.answers import Answers, Solver
from ...solvers.batches import Solves
from ...solvers.highs import Limits
from .cases import CaseRoute, PlainCase
from .model import LinearModel
from .plain import Search, listed_program, try_to_list
from .solved import SolverProgram
from .vertices import Listing

_WIDEST_TO_PREFER_A_LIST = 24
_WIDEST_TO_LIST_IN_EACH_CASE = 8


class Options(NamedTuple):
    """The settings of a `LinearProgram` on which its route depends."""

    search: str
    max_vertices: int
    budget: int
    time_limit: float | None
    mip_gap: float

    def limits_for(self, model: LinearModel) -> Limits:
        has_gap = self.mip_gap and model.polyhedron.integer.any()
        return Limits(self.time_limit, self.mip_gap if has_gap else 0.0)


@dataclass(eq=False)
class Router:
    """A plain model is served by a list of its vertices or by a search; any other by solves, and case by case."""

    model: LinearModel
    listings: Memo[Listing | str] = field(default_factory=lambda: Memo(1))
    worth_listing: bool = True

    def check(self, options: Options) -> None:
        if options.search == "edges" and self.model.polyhedron.integer.any():
            raise ValueError("search='edges' serves only problems without integer variables. Use 'auto'.")

    def listing(self, max_vertices: int) -> Listing | str:
        """The vertices, or the reason that they cannot be listed."""
        if self.model.varying_rows.any():
            return "They change with the uncertain or known values in its constraints."
        if self.model.has_recourse:
            return "With recourse, the best decision need not be one."
        return self.listings.get(max_vertices, lambda: try_to_list(self.model.polyhedron, max_vertices))

    def listing_in_use(self, options: Options) -> Listing | None:
        """The vertices, if the route goes through them."""
        if not self._wants_listing(options.search):
            return None
        listing = self.listing(options.max_vertices)
        if isinstance(listing, Listing):
            return listing
        if options.search == "vertices":
            raise NotListableError(f"search='vertices' needs a list of vertices. {listing} Use search='auto'.")
        return None

    def has_margins(self, options: Options) -> bool:
        if self.model.sides_are_uncertain:
            return False
        return not options.limits_for(self.model).mip_gap or self.listing_in_use(options) is not None

    def program(self, options: Options, solves: Solves, n_jobs: Callable[[], int], device: torch.device) -> Program:
        """`n_jobs` is asked anew for each batch of solves, since a change in it keeps the route."""

        def run(solver: Solver, inputs: np.ndarray) -> Answers:
            return solves.run(solver, inputs, n_jobs())

        self.check(options)
        model = self.model
        listing = self.listing_in_use(options)
        limits = options.limits_for(model)
        solved = SolverProgram(model, limits, run)
        if listing is not None:
            return listed_program(model, listing, solved.solve_stochastic, device)
        may_stop_early = model.polyhedron.integer.any() and limits != Limits()
        if not model.is_plain or may_stop_early:
            return solved
        return Search(model, limits, solves, n_jobs, options.search, options.budget).program(solved.solve_stochastic)

    def route(self, program: Program, options: Options, solves: Solves, n_jobs: Callable[[], int]) -> Route:
        """The way to the margins of the `program` that these options gave."""
        if isinstance(program, ListedProgram):
            edges = cast(Listing, self.listing_in_use(options)).edges
            return Listed(program, None if edges is None else torch.from_numpy(edges).to(program.points.device))
        if not self.model.is_plain:
            plain_case = partial(self._plain_case, options, n_jobs)
            return CaseRoute(cast(SolverProgram, program), plain_case, options.budget, solves)
        search = Search(self.model, options.limits_for(self.model), solves, n_jobs, options.search, options.budget)
        if isinstance(program, SolvedProgram):
            return Searched(program, search.options())
        # Under a time limit, verdicts use the proven bound, while margins need solves that finish.
        route = Searched(search.program(program.solve_stochastic), search.options())
        route.has_quick_verdicts = False
        return route

    def _wants_listing(self, search: str) -> bool:
        if not self.model.is_plain:
            return False
        if search != "auto":
            return search == "vertices"
        # With few uncertain costs among many variables, a map is far cheaper than a list.
        suits_a_map = self.model.dim > _WIDEST_TO_PREFER_A_LIST and self.model.scenario_dim <= LARGEST_MAP
        return self.worth_listing and not suits_a_map

    def _plain_case(self, options: Options, n_jobs: Callable[[], int], known: np.ndarray, budget: int) -> PlainCase:
        model = self.model.plain_case(known)
        if self.model.varying_rows.any():
            router = Router(model, worth_listing=model.dim <= _WIDEST_TO_LIST_IN_EACH_CASE)
        else:
            router = Router(model, self.listings)
        solves = Solves()
        options = options._replace(budget=budget)
        program = router.program(options, solves, n_jobs, torch.device("cpu"))
        return PlainCase(router.route(program, options, solves, n_jobs), solves)
