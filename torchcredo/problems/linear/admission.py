"""Admitting a user's decisions to a linear program: each is refused, or cleared of the rounding that it came with."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.diagnostics import InfeasibleDecisionError
from ...data.conversion import to_numpy
from ...programs.ties import match
from ...solvers.highs import ACCURACY, Limits
from .feasibility import check_feasible
from .model import LinearModel
from .plain import vertex_rounding
from .printed import exact_points
from .stages import lacks_recourse
from .vertices import Listing


@dataclass(frozen=True)
class Admission:
    model: LinearModel
    limits: Limits
    listing: Callable[[], Listing | None]
    """The vertices, if the route goes through them. They are asked for last, so that a refusal is quick."""

    def checked(self, z: Tensor, rounding: float) -> Tensor:
        """The exact points for which the decisions `[D, d]` stand.

        Raises:
            InfeasibleDecisionError: one breaks a constraint that is the same in every case, whatever its recourse.
        """
        model = self.model
        points = exact_points(model.first_stage, to_numpy(z), rounding)
        points = check_feasible(model.first_stage, points, rounding, model.names_of(~model.recourse))
        if model.has_recourse and (lacks := lacks_recourse(model, points, rounding, self.limits)).any():
            raise InfeasibleDecisionError(
                int(lacks.argmax()),
                "no values of the recourse variables meet the constraints that are the same in every case. Correct "
                "the decision, or let the model pay for a shortfall.",
            )
        z = torch.from_numpy(points).to(z.device)
        closest, same = self._closest_vertices(z, max(rounding, ACCURACY))
        return torch.where(same[:, None], closest, z)

    def is_listed_vertex(self, points: Tensor) -> Tensor:
        """`[D]`: which points equal one to the last digit."""
        closest, same = self._closest_vertices(points, 0.0)
        return same & (closest == points).all(1)

    def _closest_vertices(self, z: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
        """Among those that are listed; and whether only rounding tells each from its decision."""
        region = self.model.polyhedron
        if region.integer.any() or (listing := self.listing()) is None:
            return z, z.new_zeros(len(z), dtype=torch.bool)
        vertices = torch.from_numpy(listing.points).to(z.device)
        index, same = match(z, vertices, rounding, vertex_rounding(region))
        return vertices[index], same
