"""The upper end of a bracket: alternate between solving and projecting, for all scenarios at once.

Algorithm 2 of Zhou, Orfanoudaki and Zhu starts at the scenario itself, where the best rival is often the decision
and there is nothing to project on. This one starts from a pool of rivals that all scenarios share.
"""

import numpy as np
import torch
from torch import Tensor

from ..programs.terms import Terms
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
