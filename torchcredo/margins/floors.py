"""Lower ends for the brackets that no exact route closed. Each is a proof that a ball lies inside the region."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.chunks import CHUNK
from ..programs.terms import Terms, lift
from .bracket import Bracket


def by_extent(bracket: Bracket) -> None:
    """Regret grows no faster than the largest `|g(r) - g(z)|`, which takes 2p solves, once for all decisions."""
    rows = bracket.undecided()
    if len(rows) and bracket.tolerant:
        low, high = bracket.program.extremes()
        own = bracket.own.slope[0]
        rate = torch.maximum(high - own, own - low).norm()
        bracket.floor(rows, (bracket.slack(bracket.y[rows])[0] / rate).nan_to_num(nan=0.0, posinf=math.inf))


def by_bases(bracket: Bracket, basis_cell: Callable[[Tensor], tuple[Terms, Tensor] | None], budget: int) -> None:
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


def by_stars(bracket: Bracket) -> None:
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
            longest = torch.minimum(longest, _room(bracket, y, axes)) * (1 - 1e-4)
            row, axis = ((arms == 0) & (longest > 0)).nonzero()[: bracket.budget].T
            if not len(row):
                break
            inside = bracket.slack(y[row] + longest[row, axis, None] * axes[axis])[0] >= 0
            arms[row, axis] = longest[row, axis] * inside
            longest[row, axis] *= 0.9
        bracket.floor(batch, 1 / (1 / torch.minimum(arms[:, :dim], arms[:, dim:])).norm(dim=1))
    bracket.tighten()


def _room(bracket: Bracket, y: Tensor, axes: Tensor) -> Tensor:
    """`[M, 2p]`: how far each scenario can move along each axis before it meets a known cut."""
    normal, offset, _ = bracket.cuts(bracket.pooled())
    if not len(normal):
        return y.new_full((len(y), len(axes)), math.inf)
    distance = (y @ normal.T + offset).clamp_min(0)
    approach = -(normal @ axes.T)
    return torch.where(approach > 0, distance[:, :, None] / approach, math.inf).amin(1)
