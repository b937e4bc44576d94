"""The routes of a linear program in which only costs are uncertain: by a list of its vertices, or by a search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...core.diagnostics import NotListableError
from ...margins.kernel import Terms
from ...margins.listed import Listed
from ...margins.pool import Solved
from ...margins.query import Optima, Pairs, Query, Regrets
from ...margins.searched import LARGEST_MAP, Searched, SearchOptions
from ...solvers import highs
from ...solvers.batches import Solves
from ...solvers.polyhedron import Polyhedron
from .integers import list_integer_points
from .model import LinearModel
from .solved import SolvedRoute
from .vertices import ACCURACY, Listing, edges_at, list_vertices

_WIDEST_FOR_EDGES = 200


def try_to_list(region: Polyhedron, max_vertices: int) -> Listing | str:
    """The vertices or the integer points, or else the reason that they cannot be listed."""
    try:
        if region.integer.any():
            return Listing(list_integer_points(region, 10 * max_vertices), np.zeros((0, region.dim)))
        return list_vertices(region, highs.Highs(region, warm=True), max_vertices)
    except NotListableError as error:
        return str(error)


def vertex_rounding(region: Polyhedron) -> float:
    return max(ACCURACY, 2 * region.rounding)


def listed_route(model: LinearModel, listing: Listing, device: torch.device) -> Listed:
    points = torch.from_numpy(listing.points).to(device)
    rays = _ray_terms(model, torch.from_numpy(listing.rays).to(device))
    rivals = Terms.join(model.costs.form(points, vertex_rounding(model.polyhedron)), rays)
    edges = None if listing.edges is None else torch.from_numpy(listing.edges).to(device)
    return Listed(model.costs.form, points, rivals, edges)


@dataclass(eq=False)
class Search:
    """What HiGHS and the geometry of a polyhedron can do for the search for rivals."""

    model: LinearModel
    limits: highs.Limits
    solves: Solves
    n_jobs: Callable[[], int]
    search: str
    budget: int

    def route(self) -> Searched:
        return Searched(self.model.costs.form, self.solve, self.model.scenario_dim, self.options())

    def options(self) -> SearchOptions:
        if self.model.polyhedron.integer.any():
            return SearchOptions(self.search, self.budget)
        return SearchOptions(self.search, self.budget, edges=self._edges, basis_cell=self._basis_cell)

    def solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        costs = self.model.lifted_costs(lifted.numpy())
        answers = self.solves.run(self._cold, costs, self.n_jobs(), quicker=None if repeatable else self._warm)
        answers.rounding = max(answers.rounding, self.model.polyhedron.rounding)
        return self.model.costs.solved(answers)

    @cached_property
    def _cold(self) -> highs.Highs:
        return highs.Highs(self.model.polyhedron, self._exact_limits, start=self.model.start)

    @cached_property
    def _warm(self) -> highs.Highs:
        return highs.Highs(self.model.polyhedron, self._exact_limits, warm=True)

    @property
    def _exact_limits(self) -> highs.Limits:
        """A rival that was missed would overstate a margin, so these solves allow no gap."""
        return highs.Limits(self.limits.time_limit)

    def _edges(self, z: Tensor, rounding: float) -> Terms | None:
        if self.search == "auto" and len(z) > _WIDEST_FOR_EDGES and self.model.scenario_dim <= LARGEST_MAP:
            return None
        edges = edges_at(self.model.polyhedron, z.numpy(), max(rounding, highs.ACCURACY / 4))
        return None if edges is None else _ray_terms(self.model, torch.from_numpy(edges))

    def _basis_cell(self, y: Tensor) -> tuple[Terms, Tensor] | None:
        self.solves.count += 1
        parts = self.model.lifted_costs(np.eye(len(y) + 1)).T
        found = self._warm.reduced_costs(parts @ np.append(y.numpy(), 1.0), parts)
        if found is None:
            return None
        vertex, reduced = map(torch.from_numpy, found)
        return self.model.costs.form(vertex[None], highs.ACCURACY), reduced[reduced[:, :-1].any(1)]


class Bounded(Searched):
    """For an integer program under a time limit. Regrets use the proven bound; margins need solves that finish."""

    def __init__(self, search: Search, solved: SolvedRoute) -> None:
        super().__init__(search.model.costs.form, search.solve, search.model.scenario_dim, search.options())
        self._solved = solved

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima:
        return self._solved.optima(y, known, rounding)

    def regrets(self, query: Query) -> Regrets:
        best = self._solved.best(query.y.cpu().numpy())
        witness = self._solved.model.costs.solved(best).terms.value.to(query.y.device)
        return self._solved.regrets_against(query, best)._replace(witness=witness)

    def pairs(self, query: Query) -> Iterator[Pairs]:
        if query.need == "verdict":
            return self._solved.pairs(query)
        return super().pairs(query)


def _ray_terms(model: LinearModel, directions: Tensor) -> Terms:
    noise = 4 * vertex_rounding(model.polyhedron) * (directions.abs() + 0.01 * (directions != 0))
    return model.costs.rays(directions, noise)
