"""Margins to train on: find each draw's rival without gradients, then hold it fixed and differentiate.

Inside the region the value is the margin. Outside it is `epsilon - regret` over a fixed length, which points toward the
optimum in `z`; the signed distance to a rival's half-space would not. Everything here is float64.
"""

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ..core.diagnostics import SolverError
from ..margins.affine import AffineRoute
from ..margins.cells import Cells
from ..margins.listed import Listed
from ..margins.nonlinear import Nonlinear
from ..margins.query import CHUNK
from ..problems import Problem
from .rivals import Found, among_listed, as_listed, by_search, probed_length

_NEAR = 0.05


class TrainingMargins:
    """`[K, B]` for decisions `[B, d]`, which need not be feasible, and draws `[K, B, p]`. They may be infinite."""

    length: float | None = None
    """Where the rivals are not listed, the fixed length comes from the first draws seen."""

    def __call__(self, problem: Problem, z: Tensor, y: Tensor, epsilon: float, rounding: float) -> Tensor:
        route = problem.route(y.device)
        if not isinstance(route, Listed):
            return uncompiled(self._searched)(problem, z, y, epsilon, rounding)
        own = route.form.terms(as_listed(route, z, rounding))
        return _affine(own, y, epsilon, among_listed(route, own.detach(), y.detach(), epsilon), route.length)

    def _searched(self, problem: Problem, z: Tensor, y: Tensor, epsilon: float, rounding: float) -> Tensor:
        route = problem.route(y.device)
        self.length = self.length or probed_length(route, y.detach().flatten(0, 1))
        found = by_search(problem, z.detach(), y.detach(), epsilon, rounding)
        if isinstance(route, Nonlinear):
            return _nonlinear(problem, route, z, y, epsilon, rounding, found, self.length)
        return _affine(cast(AffineRoute, route).form.terms(z), y, epsilon, found, self.length)


def uncompiled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    # Not a decorator, which would import the compiler along with the library.
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def _affine(own: Tensor, y: Tensor, epsilon: float, found: Found, length: float) -> Tensor:
    """`own` holds the decisions' terms `[g, h]`."""
    rival, weight = found.witness[..., :-1], found.witness[..., -1:]
    terms = torch.addcmul(rival, weight, own, value=-1)
    cuts = found.inside & ~found.settled
    if own.requires_grad:
        share = _fade(terms.detach()[..., :-1].norm(dim=2), length).masked_fill(~cuts, 1.0)
        terms = terms.detach() + share[..., None] * (terms - terms.detach())
    normal = terms[..., :-1]
    slack = (y * normal).sum(2) + terms[..., -1].add(weight[..., 0], alpha=epsilon)
    return _settle(slack / torch.where(cuts, normal.norm(dim=2), length), found)


def _nonlinear(
    problem: Problem,
    route: Nonlinear,
    z: Tensor,
    y: Tensor,
    epsilon: float,
    rounding: float,
    found: Found,
    length: float,
) -> Tensor:
    """A witness is a scenario and its best rival: inside the region the nearest failure, outside the draw itself."""
    at, rival = found.witness[..., : y.shape[2]], found.witness[..., y.shape[2] :]
    own, objective = route.complete(z) if route.complete else z, route.rivals.objective
    excess = objective(own, at) - objective(rival, at) - epsilon
    normal = route.rivals.gradient(own.detach(), rival, at)
    if route.rivals.solver is not None and torch.is_grad_enabled() and (z.requires_grad or y.requires_grad):
        normal[~found.settled] -= _slope_through_optimum(problem, route, at[~found.settled], rival[~found.settled])
    # Moving z moves the boundary by the change in regret over the regret's slope there.
    slope = normal.norm(dim=2)
    shift = (excess - excess.detach()) * _fade(slope, length) / slope.masked_fill(slope == 0, 1.0)
    outside = -(excess + (normal * (y - y.detach())).sum(2)) / length
    if route.cells is not None:
        outside = _toward_cells(route, route.cells, z.detach(), y, epsilon, rounding, excess)
    return _settle(torch.where(found.inside, (y - at).norm(dim=2) - shift, outside), found)


def _slope_through_optimum(problem: Problem, route: Nonlinear, y: Tensor, rival: Tensor) -> Tensor:
    """What holding the rival fixed leaves out of the optimal value's slope.

    That is nothing for a smooth objective, but a newsvendor's optimum sits on a kink and moves with it.
    """
    if not len(y):
        return y
    moving = y.clone().requires_grad_()
    try:
        optimum = problem.solve(moving)
    except SolverError:
        return torch.zeros_like(y)
    value = route.rivals.objective(route.complete(optimum) if route.complete else optimum, moving)
    held = y.clone().requires_grad_()
    slopes = torch.autograd.grad((value + route.rivals.objective(rival, held)).sum(), (moving, held))
    return (slopes[0] - slopes[1]).nan_to_num(0.0, 0.0, 0.0)


def _toward_cells(
    route: Nonlinear, cells: Cells, z: Tensor, y: Tensor, epsilon: float, rounding: float, excess: Tensor
) -> Tensor:
    """Between thresholds regret is flat in y. Outside, use the distance to the region, stretched by the regret."""
    rivals, size = route.rivals, max(1, 4 * CHUNK // (len(y) * cells.centre.numel()))
    best, least = rivals.best_known(cells.centre)
    nearest, empty = [], []
    for own, draws in zip(z.split(size), y.detach()[:, :, None].split(size, 1), strict=True):
        fails = rivals.excess(rivals.objective(own[:, None], cells.centre), least, epsilon, rounding) > 0
        nearest.append((draws.clamp(cells.low, cells.high) - draws).norm(dim=3).masked_fill(fails, math.inf).argmin(2))
        empty.append(fails.all(1))
    cell = torch.cat(nearest, 1)
    distance = (y - y.detach().clamp(cells.low[cell], cells.high[cell])).norm(dim=2)
    typical = float((rivals.objective(best.flip(0), cells.centre) - least).mean()) or 1.0
    return torch.where(torch.cat(empty), -excess / typical, -distance * (1 + excess / typical))


def _fade(slope: Tensor, length: float) -> Tensor:
    """The share of the gradient in `z` to keep. In full it would grow without end as the rival nears the decision."""
    return (slope / (_NEAR * length)).clamp_max(1).square()


def _settle(margins: Tensor, found: Found) -> Tensor:
    return torch.where(found.settled, torch.where(found.inside, math.inf, -math.inf), margins)
