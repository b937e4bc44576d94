"""The routes of a linear program in which only costs are uncertain: by a list of its vertices, or by a search."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...core.diagnostics import NotListableError
from ...margins.searched import LARGEST_MAP, SearchOptions
from ...programs.affine import ExtensiveForm, ListedProgram, Solved, SolvedProgram
from ...programs.terms import Terms
from ...solvers import highs
from ...solvers.batches import Solves
from ...solvers.polyhedron import Polyhedron
from .integers import list_integer_points
from .model import LinearModel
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


def listed_program(
    model: LinearModel, listing: Listing, extensive_form: ExtensiveForm, device: torch.device
) -> ListedProgram:
    points = torch.from_numpy(listing.points).to(device)
    rays = _ray_terms(model, torch.from_numpy(listing.rays).to(device))
    rivals = Terms.join(model.costs.form(points, vertex_rounding(model.polyhedron)), rays)
    return ListedProgram(model.costs.form, points, rivals, extensive_form, model.rounding)


@dataclass(eq=False)
class Search:
    """What HiGHS and the geometry of a polyhedron can do for the search for rivals."""

    model: LinearModel
    limits: highs.Limits
    solves: Solves
    n_jobs: Callable[[], int]
    search: str
    budget: int

    def program(self, extensive_form: ExtensiveForm) -> SolvedProgram:
        model = self.model
        return SolvedProgram(
            model.costs.form, self.solve, model.dim, model.scenario_dim, extensive_form, model.rounding
        )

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


def _ray_terms(model: LinearModel, directions: Tensor) -> Terms:
    noise = 4 * vertex_rounding(model.polyhedron) * (directions.abs() + 0.01 * (directions != 0))
    return model.costs.rays(directions, noise)
