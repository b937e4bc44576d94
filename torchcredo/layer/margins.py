"""Margins to train on: find each draw's rival without gradients, then hold it fixed and differentiate.

Inside the region the value is the margin. Outside it is `epsilon - regret` over a fixed length, which points toward the
optimum in `z`; the signed distance to a rival's half-space would not. Everything here is float64.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import warn_once
from ..margins.affine import AffineRoute
from ..margins.cells import Cells
from ..margins.listed import Listed
from ..margins.nonlinear import Nonlinear
from ..margins.query import CHUNK, EPS, Decisions
from ..problems import Problem

_LARGEST_TABLE = 2**22
_SOLVER_ERROR = 1e-11
_NEAR = 0.01
"""As a share of the typical length, how near a rival may come before the gradient in `z` stops growing."""


class Found(NamedTuple):
    witness: Tensor
    inside: Tensor
    settled: Tensor
    """Where there is nothing to differentiate: no rival cuts, or a solve failed."""


def training_margins(problem: Problem, z: Tensor, y: Tensor, epsilon: float, unit: float) -> Tensor:
    """`[K, B]` for decisions `[B, d]`, which need not be feasible, and draws `[K, B, p]`. They may be infinite."""
    route = problem.route(y.device)
    if isinstance(route, Listed):
        size = max(1, _LARGEST_TABLE // (len(y) * len(route.rivals)))
        z = _as_listed(route.points, z, unit, size)
        parts = [
            _among_listed(route, *part, epsilon)
            for part in zip(z.detach().split(size), y.detach().split(size, 1), strict=True)
        ]
        found = parts[0] if len(parts) == 1 else Found(*(torch.cat(field, 1) for field in zip(*parts, strict=True)))
        return _differentiable(route, z, y, epsilon, found)
    return uncompiled(_by_search)(problem, z, y, epsilon, unit)


def uncompiled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    # Not a decorator, which would import the compiler along with the library.
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def _as_listed(points: Tensor, z: Tensor, unit: float, size: int) -> Tensor:
    """A decision that differs from a listed point by rounding is that point, and no rival of it."""
    given, centred = z.detach(), points - points[0]
    halves = centred.square().sum(1) / 2
    index = torch.cat(
        [torch.addmm(halves, part, centred.T, alpha=-1).argmin(1) for part in (given - points[0]).split(size)]
    )
    closest = points[index]
    same = ((closest - given).abs() <= 2 * max(unit, _SOLVER_ERROR) * given.abs() + 32 * EPS * points.abs().amax()).all(
        1, keepdim=True
    )
    listed = torch.where(same, closest, given)
    return listed + (z - given) if z.requires_grad else listed


def _among_listed(route: Listed, z: Tensor, y: Tensor, epsilon: float) -> Found:
    """Free of branches on values, so that it compiles. It takes no care over ties: the margin is zero on both sides."""
    rivals, own = route.rivals.value, route.form.terms(z)
    normals, weight, noise = rivals[:, :-2], rivals[:, -1], 2 * route.rivals.noise.amax(0)
    length = torch.cdist(own[:, :-1], normals, compute_mode="donot_use_mm_for_euclid_dist")
    if len(rivals) > len(route.points):
        length = torch.where(weight == 0, normals.norm(dim=1), length)
    offset = rivals[:, -2] + weight * (epsilon - own[:, -1:])
    harmless = (length <= noise[:-1].norm()) & (offset >= -noise[-1])
    slack = y @ normals.T - weight * (y * own[:, :-1]).sum(2, keepdim=True) + offset.masked_fill(harmless, math.inf)
    least, best = slack.min(2)
    inside = least >= 0
    return Found(rivals[torch.where(inside, (slack / length).argmin(2), best)], inside, least == math.inf)


def _by_search(problem: Problem, z: Tensor, y: Tensor, epsilon: float, unit: float) -> Tensor:
    route = problem.route(y.device)
    distinct, owner = z.detach().unique(dim=0, return_inverse=True)
    query = problem.ask(Decisions(distinct, unit), y.flatten(0, 1), unit, epsilon, need="witness")
    query.owner, query.for_training = owner.repeat(len(y)), True
    with warn_once():
        lower, upper, witness = (part.view(*y.shape[:2], -1) for part in problem.brackets(query, tiny=1e-300))  # type: ignore[union-attr]
    lower, upper = lower[..., 0], upper[..., 0]
    inside = lower >= 0
    # An unbounded draw has a ray to hold fixed, if the solver gave one.
    lost = ~witness.any(2) if isinstance(route, AffineRoute) else lower.isinf()
    margins = _differentiable(route, z, y, epsilon, Found(witness, inside, torch.where(inside, upper.isinf(), lost)))
    if isinstance(route, Nonlinear) and route.cells is not None:
        return _toward_cells(route, route.cells, z, y, query.epsilon, query.unit, margins)
    return margins


def _differentiable(route: Any, z: Tensor, y: Tensor, epsilon: float, found: Found) -> Tensor:
    witness, inside, settled = found
    length = route.length(y.detach().flatten(0, 1))
    margins = route.held_fixed(z, y, epsilon, witness, inside)
    if z.requires_grad:
        # The gradient in z grows as one over the distance to the rival. This caps it and changes no value.
        share = (_slope(route, z.detach(), witness, y.shape[2]) / (_NEAR * length)).clamp_max(1)
        still = route.held_fixed(z.detach(), y, epsilon, witness, inside)
        margins = torch.lerp(still, margins, share.masked_fill(~inside, 1.0))
    margins = torch.where(inside, margins, margins / length)
    return torch.where(settled, torch.where(inside, math.inf, -math.inf), margins)


def _slope(route: Any, z: Tensor, witness: Tensor, p: int) -> Tensor:
    """How fast the gap between each decision and its rival changes with the scenario."""
    if isinstance(route, AffineRoute):
        return (witness[..., :p] - witness[..., -1:] * route.form.terms(z)[:, :p]).norm(dim=2)
    own = route.complete(z) if route.complete else z
    return route.rivals.gradient(own, witness[..., p:], witness[..., :p]).norm(dim=2)


def _toward_cells(
    route: Nonlinear, cells: Cells, z: Tensor, y: Tensor, epsilon: float, unit: float, margins: Tensor
) -> Tensor:
    """Between thresholds regret is flat in y. Outside, use the distance to the region, stretched by the regret."""
    rivals, size = route.rivals, max(1, 4 * CHUNK // (len(y) * cells.centre.numel()))
    best, least = rivals.best_known(cells.centre)
    nearest, exists = [], []
    for own, draws in zip(z.detach().split(size), y.detach()[:, :, None].split(size, 1), strict=True):
        fails = rivals.excess(rivals.objective(own[:, None], cells.centre), least, epsilon, unit) > 0
        nearest.append((draws.clamp(cells.low, cells.high) - draws).norm(dim=3).masked_fill(fails, math.inf).argmin(2))
        exists.append(~fails.all(1))
    cell = torch.cat(nearest, 1)
    distance = (y - y.detach().clamp(cells.low[cell], cells.high[cell])).norm(dim=2)
    typical = float((rivals.objective(best.flip(0), cells.centre) - least).mean()) or 1.0
    outside = (margins < 0) & torch.cat(exists)
    excess = -margins.masked_fill(~outside, 0.0) * route.length(y.detach().flatten(0, 1))
    return torch.where(outside, -distance * (1 + excess / typical), margins)
