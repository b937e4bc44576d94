"""Each draw's rival in training: the nearest inside the region, the optimum outside. No gradient passes through."""

import math
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import warn_once
from ..core.tolerance import Tolerance
from ..margins.affine import AffineRoute
from ..margins.listed import Listed
from ..margins.nonlinear import Nonlinear
from ..margins.query import EPS, Decisions, Route
from ..problems import Problem

_LARGEST_TABLE = 2**20
_SOLVER_ERROR = 1e-11
_PROBES = 12


class Found(NamedTuple):
    witness: Tensor
    """`[K, B, w]`: the rivals, in the route's own form."""
    inside: Tensor
    settled: Tensor
    """Where there is nothing to differentiate: no rival cuts, or a solve failed."""


def as_listed(route: Listed, z: Tensor, rounding: float) -> Tensor:
    """A decision that differs from a listed point by rounding is that point, and no rival of it."""
    points, given = route.points, z.detach()
    centred, size = points - points[0], max(1, _LARGEST_TABLE // len(points))
    halves = centred.square().sum(1) / 2
    index = [torch.addmm(halves, part, centred.T, alpha=-1).argmin(1) for part in (given - points[0]).split(size)]
    closest = points[torch.cat(index)]
    rounding = 2 * max(rounding, _SOLVER_ERROR) * given.abs() + 32 * EPS * points.abs().amax()
    listed = torch.where(((closest - given).abs() <= rounding).all(1, keepdim=True), closest, given)
    return listed + (z - given) if z.requires_grad else listed


def among_listed(route: Listed, own: Tensor, y: Tensor, epsilon: float) -> Found:
    """For decisions with the terms `own`. Free of branches on values, so that it compiles.

    It takes no care over ties: the margin is zero on both sides.
    """
    size = max(1, _LARGEST_TABLE // (len(y) * len(route.rivals)))
    if len(own) > size:
        # Results go into place: small survivors between large temporaries would fragment the heap.
        found = Found(y.new_empty(*y.shape[:2], y.shape[2] + 2), *y.new_empty(2, *y.shape[:2], dtype=torch.bool))
        for rows in (slice(start, start + size) for start in range(0, len(own), size)):
            for whole, part in zip(found, among_listed(route, own[rows], y[:, rows], epsilon), strict=True):
                whole[:, rows] = part
        return found
    rivals, noise = route.rivals.value, 2 * route.rivals.noise.amax(0)
    normals, weight = rivals[:, :-2], rivals[:, -1]
    length = torch.cdist(own[:, :-1], normals, compute_mode="donot_use_mm_for_euclid_dist")
    if len(rivals) > len(route.points):
        length = torch.where(weight == 0, normals.norm(dim=1), length)
    offset = rivals[:, -2] + weight * (epsilon - own[:, -1:])
    harmless = (length <= noise[:-1].norm()) & (offset >= -noise[-1])
    slack = y @ normals.T - weight * (y * own[:, :-1]).sum(2, keepdim=True) + offset.masked_fill(harmless, math.inf)
    least, best = slack.min(2)
    inside = least >= 0
    return Found(rivals[torch.where(inside, (slack / length).argmin(2), best)], inside, least == math.inf)


def by_search(problem: Problem, z: Tensor, y: Tensor, epsilon: float, rounding: float) -> Found:
    distinct, assignment = z.unique(dim=0, return_inverse=True)
    query = problem.query(
        Decisions(distinct, rounding),
        y.flatten(0, 1),
        rounding,
        tolerance=Tolerance(epsilon),
        assignment=assignment.repeat(len(y)),
        need="witness",
        for_training=True,
    )
    with warn_once():
        (lower, upper, witness), _ = problem.ends(query, tiny=1e-300)
    lower, upper, witness = lower.view(y.shape[:2]), upper.view(y.shape[:2]), witness.view(*y.shape[:2], -1)  # type: ignore[union-attr]
    inside, lost = lower >= 0, lower.isinf()
    if isinstance(problem.route(y.device), AffineRoute):
        # An unbounded draw has a ray to hold fixed, along which its objective falls.
        lost &= (witness[..., -1] != 0) | ((y * witness[..., :-2]).sum(2) + witness[..., -2] >= 0)
    return Found(witness, inside, torch.where(inside, upper.isinf(), lost))


def probed_length(route: Route, y: Tensor) -> float:
    """The typical slope, in the scenario, of the gap between two optima.

    The draws `y`, `[N, p]`, may all share one optimum, so solve around them, ever farther until the optima differ.
    """
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal((_PROBES, y.shape[1]))).to(y.device)
    centre, size = y.mean(0), float(y.square().mean().sqrt()) or 1.0
    with warn_once() as failures:
        for radius in (1.0, 30.0, 1e3):
            # Half keep the draws' signs, which some solvers need.
            probes = torch.cat([centre + radius * size * noise, centre * radius ** noise.tanh() * noise.exp()])
            slopes, error = _slopes(route, probes)
            if (length := float(slopes.square().mean().sqrt())) > error:
                break
        failures.clear()
    return length if length > error else 1.0


def _slopes(route: Route, y: Tensor) -> tuple[Tensor, float]:
    """Of the gaps between the optima of neighbouring rows, and the size below which they are the solver's noise."""
    if isinstance(route, Nonlinear):
        best, least, _ = route.rivals.best(y)
        best, y = best[least.isfinite()], y[least.isfinite()]
        slopes = route.rivals.gradient(best.roll(1, 0), best, y).norm(dim=1)
        return slopes, 0.0 if route.rivals.solver is None else 100 * route.rivals.accuracy
    optima = cast(AffineRoute, route).optimum(y, EPS).points
    normals = optima.value[:, :-2]
    return (normals - normals.roll(1, 0)).norm(dim=1), 100 * float(optima.noise[:, :-1].norm())
