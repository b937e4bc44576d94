"""Admitting a user's decisions to a linear program: each is refused, or cleared of the rounding that it came with."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...core.chunks import slices
from ...core.diagnostics import InfeasibleDecisionError
from ...data.cases import EPS
from ...data.conversion import to_numpy
from ...programs.linear.printed import SOLVER_ERROR, exact_points
from ...programs.ties import match, may_be_rounded
from ...solvers.highs import ACCURACY
from ...solvers.polyhedron import Polyhedron
from .router import HOST, Router
from .vertices import vertex_rounding


def admitted(router: Router, z: Tensor, rounding: float) -> Tensor:
    """The exact points for which the decisions `[D, d]` stand.

    Raises:
        InfeasibleDecisionError: one breaks a constraint that is the same in every case, whatever its recourse.
    """
    model = router.model
    points = exact_points(model.first_stage, to_numpy(z), rounding)
    exact = torch.from_numpy(_check_feasible(model.first_stage, points, rounding, model.names_of(~model.recourse)))
    if model.has_recourse and (lacks := router.two_stage(HOST).lacks_recourse(exact, rounding)).any():
        raise InfeasibleDecisionError(
            int(lacks.nonzero()[0]),
            "no values of the recourse variables meet the constraints that are the same in every case. Correct "
            "the decision, or let the model pay for a shortfall.",
        )
    # The vertices are asked for last, so that a refusal is quick.
    z = exact.to(z.device)
    closest, same = _closest_vertices(router, z, max(rounding, ACCURACY))
    return torch.where(same[:, None], closest, z)


def is_listed_vertex(router: Router, points: Tensor) -> Tensor:
    """`[D]`: which points equal one to the last digit."""
    closest, same = _closest_vertices(router, points, 0.0)
    return same & (closest == points).all(1)


def _closest_vertices(router: Router, z: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """Among those that are listed; and whether only rounding tells each from its decision."""
    region = router.model.polyhedron
    if region.integer.any() or (listing := router.listing_in_use()) is None:
        return z, z.new_zeros(len(z), dtype=torch.bool)
    vertices = torch.from_numpy(listing.points).to(z.device)
    index, same = match(z, vertices, rounding, vertex_rounding(region))
    return vertices[index], same


def _check_feasible(region: Polyhedron, z: np.ndarray, rounding: float, names: list[str] | None) -> np.ndarray:
    """`z` with its integers rounded and within its bounds, if it is feasible to a solver's accuracy.

    Raises:
        InfeasibleDecisionError: for the first decision that is not.
    """

    def variable(column: int) -> str:
        return names[column] if names else f"variable {column}"

    relative = SOLVER_ERROR + 4 * max(rounding, region.rounding)
    floor = 1e-8 * region.scale
    allowed = relative * np.abs(z) + floor
    _refuse(region.lower - z, allowed, lambda column: f"the lower bound of {variable(column)}")
    _refuse(z - region.upper, allowed, lambda column: f"the upper bound of {variable(column)}")
    _refuse(np.abs(z - z.round()) * region.integer, 1e-6, lambda column: f"the integrality of {variable(column)}")
    given = np.where(region.integer, z.round(), z)
    z = np.clip(given, region.lower, region.upper) + 0.0
    # Another solver's 1e-16 for a zero would otherwise count as a real regret.
    dust = np.minimum(8 * EPS * np.abs(z).max(1, keepdims=True), 1e-11)
    for bound in (region.lower, region.upper):
        z = np.where(np.abs(z - bound) <= dust, bound, z)
    if region.integer.all():
        relative = 1e-9 + 4 * region.rounding
        floor = 0.0
    # A term is forgiven only if one of its factors may have been rounded, so that a big-M excuses nothing.
    sizes = region.changed(entries=np.abs(region.matrix.data)).matrix
    rounded_sizes = region.changed(entries=sizes.data * _may_be_rounded(sizes.data)).matrix
    least = np.full(sizes.shape[0], np.inf)
    np.minimum.at(least, region.entry_rows, sizes.data)
    errors = np.where(_may_be_rounded(z), relative * np.abs(z) + np.minimum(floor, np.abs(z)), 1e-12 * np.abs(z))
    errors += np.abs(z - given)
    for rows in slices(len(z), sizes.shape[0], HOST):
        allowed = sizes @ errors[rows].T + relative * (rounded_sizes @ np.abs(z[rows].T))
        excess = region.sides.excess((region.matrix @ z[rows].T).T)
        _refuse(excess, allowed.T + floor * np.nan_to_num(least, posinf=1.0), region.row_names.__getitem__, rows.start)
    return z


def _may_be_rounded(values: np.ndarray) -> np.ndarray:
    return may_be_rounded(torch.from_numpy(values)).numpy()


def _refuse(excess: np.ndarray, allowed: np.ndarray | float, name: Callable[[int], str], first: int = 0) -> None:
    if (excess > allowed).any():
        row, column = np.argwhere(excess > allowed)[0]
        reason = f"it breaks {name(column)} by {excess[row, column]:.3g}. Correct the decision or the constraint."
        raise InfeasibleDecisionError(first + int(row), reason)
