"""Narrowing the brackets that no exact route closed.

Upper ends come from alternating between solving and projecting, for all scenarios at once. Algorithm 2 of Zhou,
Orfanoudaki and Zhu starts at the scenario itself, where the best rival is often the decision and there is nothing to
project on. This one starts from the rivals that all scenarios share.

Each lower end is a proof that a ball lies inside the region.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.chunks import CHUNK
from ..programs.terms import Terms, lift
from .bracket import Bracket


def directions(count: int, dim: int, random: np.random.Generator) -> Tensor:
    """Random unit vectors."""
    normal = torch.from_numpy(random.standard_normal((count, dim)))
    return normal / normal.norm(dim=1, keepdim=True)


def on_spheres(bracket: Bracket, rows: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Random scenarios around these rows, a little farther from each than the upper end of its margin."""
    around = rows[torch.from_numpy(random.integers(len(rows), size=count))]
    return bracket.y[around] + 1.5 * bracket.upper[around, None] * directions(count, bracket.y.shape[1], random)


def probe(bracket: Bracket) -> None:
    """Solve ever farther from the scenarios, until each has a rival to project on."""
    bracket.tighten()
    y = bracket.y
    axes = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    scale = float(y.norm(dim=1).mean()) or 1.0
    for radius in (0.5, 4.0, 1e3, 1e6):
        rows = bracket.undecided()
        if not bracket.upper[rows].isinf().any():
            return
        bracket.program.explore((y[rows].mean(0) + radius * scale * torch.cat([axes, -axes]))[: bracket.budget])
        bracket.tighten()


def alternate(bracket: Bracket, *, rounds: int, width: int, budget: int) -> None:
    """Each round solves at no more than `width` projections, and at as many other points of the same balls."""
    random = np.random.default_rng(0)
    stop = bracket.budget - budget
    moving = torch.ones_like(bracket.closed)
    quiet = 0
    for _ in range(rounds):
        rows = bracket.undecided()
        rows = rows[bracket.upper[rows].isfinite()]
        count = min(width, (bracket.budget - stop) // 2)
        if not len(rows) or count <= 0 or quiet == 3:
            return
        active = rows[moving[rows]]
        active = active[torch.from_numpy(random.permutation(len(active))[:count])]
        normal = Terms.exact(bracket.witness[active]).less(bracket.own.affine).slope
        projected = bracket.y[active] - normal * (bracket.upper[active] / normal.norm(dim=1) * (1 + 1e-6))[:, None]
        # A projection finds only the nearest local optimum. Points elsewhere on the ball find the others.
        elsewhere = on_spheres(bracket, rows, min(count, 32 * len(rows)), random)
        before = bracket.upper.clone()
        bracket.program.explore(torch.cat([projected, elsewhere]))
        bracket.tighten()
        improved = bracket.upper < before * (1 - 1e-5)
        moving[active] = False
        moving |= improved
        quiet = 0 if moving[rows].any() else quiet + 1


def bound_by_extent(bracket: Bracket) -> None:
    """Regret grows no faster than the largest `|g(r) - g(z)|`, which takes 2p solves, once for all decisions."""
    rows = bracket.undecided()
    if len(rows) and bracket.tolerant:
        low, high = bracket.program.extremes()
        own = bracket.own.slope[0]
        rate = torch.maximum(high - own, own - low).norm()
        bracket.floor(rows, (bracket.slack(bracket.y[rows])[0] / rate).nan_to_num(nan=0.0, posinf=math.inf))


def bound_by_bases(bracket: Bracket, basis_cell: Callable[[Tensor], tuple[Terms, Tensor] | None], budget: int) -> None:
    """While an optimal basis stays optimal, its vertex is the only rival that matters.

    `basis_cell(y)` gives that vertex and the basis's reduced costs, as rows `[g, h]` that must not go negative.
    """
    rows = bracket.undecided()
    covered = torch.zeros_like(rows, dtype=torch.bool)
    for _ in range(budget):
        if covered.all():
            return
        first = int((~covered).nonzero()[0, 0])
        covered[first] = True
        cell = basis_cell(bracket.y[rows[first]])
        bracket.program.solves += 1
        if cell is None:
            continue
        vertex, reduced = cell
        radius = bracket.distances(rows, vertex)[0]
        if len(reduced):
            walls = (reduced / reduced[:, :-1].norm(dim=1, keepdim=True)).T
            parts = lift(bracket.y[rows]).split(max(1, CHUNK // len(reduced)))
            radius = torch.minimum(radius, torch.cat([(part @ walls).amin(1) for part in parts]))
        bracket.floor(rows, radius)
        covered |= radius > 0


def bound_by_stars(bracket: Bracket) -> None:
    """If `y + a e` is inside for each of the 2p signed axes `e`, so is their hull, which holds a ball.

    Its radius is `1 / |1 / a|`, with `a` the shorter arm on each axis. Where one cut is much the nearest, that is
    the margin.
    """
    dim = bracket.y.shape[1]
    axes = torch.eye(dim, dtype=torch.float64, device="cpu")
    axes = torch.cat([axes, -axes])
    rows = bracket.undecided()
    while len(rows) and (count := min(bracket.budget // (4 * dim), max(1, 256 // dim))):
        batch = rows[:count]
        rows = rows[count:]
        y = bracket.y[batch]
        longest = (3 * math.sqrt(dim) * bracket.upper[batch]).clamp_max(1e6 * (float(y.abs().max()) or 1.0))
        longest = longest[:, None].repeat(1, 2 * dim)
        arms = torch.zeros_like(longest)
        for _ in range(5):
            longest = torch.minimum(longest, _reach_along(bracket, y, axes)) * (1 - 1e-4)
            row, axis = ((arms == 0) & (longest > 0)).nonzero()[: bracket.budget].T
            if not len(row):
                break
            inside = bracket.slack(y[row] + longest[row, axis, None] * axes[axis])[0] >= 0
            arms[row, axis] = longest[row, axis] * inside
            longest[row, axis] *= 0.9
        bracket.floor(batch, 1 / (1 / torch.minimum(arms[:, :dim], arms[:, dim:])).norm(dim=1))
    bracket.tighten()


def _reach_along(bracket: Bracket, y: Tensor, axes: Tensor) -> Tensor:
    """`[M, 2p]`: how far each scenario can move along each axis before it meets a known cut."""
    normal, offset, _ = bracket.cuts(bracket.pooled())
    if not len(normal):
        return y.new_full((len(y), len(axes)), math.inf)
    distance = (y @ normal.T + offset).clamp_min(0)
    approach = -(normal @ axes.T)
    return torch.where(approach > 0, distance[:, :, None] / approach, math.inf).amin(1)
