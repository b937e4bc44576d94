"""The picture behind the estimates: regions, draws and balls in a plane of scenarios."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ...core.arguments import check_count, check_epsilon
from ...core.diagnostics import warn_once
from ...core.tolerance import Tolerance
from ...data.conversion import ArrayLike, as_rows, rounding_of, to_numpy
from ...problems import Problem
from .style import COLORS, GREY, VERBATIM, axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRIAL = 20
_COARSE = 70
_FINE = 400
"""Points along each side of a grid."""
_MOST_NAMED = 12


def regions(
    problem: Problem,
    decisions: ArrayLike,
    draws: ArrayLike,
    epsilon: float = 0.0,
    ax: "Axes | None" = None,
    *,
    balls: int = 60,
    limits: ArrayLike = None,
    grid: int | None = None,
) -> "Axes":
    """For p = 2: the scenarios in which each of `decisions`, `[D, d]`, is epsilon-optimal, and the `draws`, `[K, 2]`.

    A draw inside a region takes its colour, and the first `balls` draws get the largest ball around them that stays
    inside: its radius is the margin. A draw outside every region is a cross. The regions are traced on `grid` by
    `grid` scenarios: by default 400, or 70 where each costs a solve. `limits` is `[[left, right], [bottom, top]]`; by
    default the view is a square around the draws.
    """
    from matplotlib.collections import EllipseCollection
    from matplotlib.patches import Patch

    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be one of torchcredo's problems, not a {type(problem).__name__}.")
    if problem.scenario_dim not in (None, 2):
        raise ValueError(f"Regions can be drawn for 2 uncertain values, but this problem has {problem.scenario_dim}.")
    scenarios = as_rows(problem.read_scenarios(draws, "draws"), "draws", width=2).detach()
    points = problem.read_decisions(decisions, scenarios.device, "decisions")[0].detach()
    epsilon = check_epsilon(epsilon)
    balls = check_count(balls, "balls", least=0)
    box = _box(scenarios, limits)
    side = None if grid is None else check_count(grid, "grid", least=2)
    with warn_once():
        margins = to_numpy(problem.margin(points, scenarios, epsilon))
        across, up, inside = _trace(problem, points, rounding_of(decisions), epsilon, box, side)
    ax = axes(ax, (5.6, 6.0))
    centres = to_numpy(scenarios)
    handles: list[Any] = []
    for decision in range(len(points)):
        color = COLORS[decision % len(COLORS)]
        held = margins[:, decision] >= 0
        _shade(ax, across, up, inside[..., decision], color)
        ringed = (held & np.isfinite(margins[:, decision]) & (np.arange(len(held)) < balls)).nonzero()[0]
        size = 2 * margins[ringed, decision]
        rings = EllipseCollection(size, size, 0, units="xy", offsets=centres[ringed], offset_transform=ax.transData)
        fill = (color, min(0.06, 0.6 / max(1, len(ringed))))
        rings.set(facecolor=fill, edgecolor=(color, 0.55), linewidth=0.7, zorder=2)
        ax.add_collection(rings, autolim=False)
        ax.scatter(centres[held, 0], centres[held, 1], s=16, color=color, edgecolors="white", linewidths=0.5, zorder=3)
        handles.append(Patch(facecolor=(color, 0.25), edgecolor=color))
    handles = handles[:_MOST_NAMED]
    labels = [problem.label(point) for point in points[:_MOST_NAMED]]
    if (outside := (margins < 0).all(1)).any():
        handles += ax.plot(centres[outside, 0], centres[outside, 1], "x", color=GREY, ms=4, mew=0.9, zorder=3)
        labels.append("draw outside")
    names = problem.scenario_names or ["y[0]", "y[1]"]
    ax.set(xlim=box[0], ylim=box[1], aspect="equal")
    ax.set_xlabel(names[0], **VERBATIM)
    ax.set_ylabel(names[1], **VERBATIM)
    legend(ax, handles, labels, columns=4 if max(map(len, labels)) <= 14 else 2)
    return ax


def _box(scenarios: Tensor, limits: ArrayLike) -> np.ndarray:
    if limits is not None:
        box = to_numpy(as_rows(limits, "limits", width=2))
        if len(box) != 2 or (box[:, 0] >= box[:, 1]).any():
            raise ValueError("limits must be [[left, right], [bottom, top]], with the lower end of each first.")
        return box
    low = to_numpy(scenarios.amin(0))
    high = to_numpy(scenarios.amax(0))
    reach = 0.7 * (high - low).max() or np.abs(high).max() or 1.0
    return (low + high)[:, None] / 2 + reach * np.array([-1.0, 1.0])


def _trace(
    problem: Problem, points: Tensor, rounding: float, epsilon: float, box: np.ndarray, side: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid's two axes, and whether each decision is epsilon-optimal at its points, `[up, across, D]`."""
    decisions = problem.checked(points, rounding)
    route = problem.last_route

    def on_grid(count: int, need: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        across, up = (np.linspace(low, high, count) for low, high in box)
        grid = torch.from_numpy(np.stack(np.meshgrid(across, up), -1).reshape(-1, 2)).to(points.device)
        inside = grid.new_zeros(len(grid), len(points), dtype=torch.bool)
        query = problem.query(decisions, grid, rounding_of(grid), tolerance=Tolerance(epsilon), need=need)
        for pairs, _ in problem.pairs(query):
            inside[pairs.row, pairs.decision] = pairs.lower >= 0
        return across, up, inside.cpu().numpy().reshape(count, count, -1)

    # A route that maps the region for its margins then knows any further point without a solve.
    need = "margin" if route is not None and "region" in route.names else "verdict"
    on_grid(_TRIAL, need)
    solves = problem.solves
    on_grid(_TRIAL + 1, need)
    traced = on_grid(side or _FINE, need) if problem.solves - solves <= _TRIAL else on_grid(side or _COARSE, "verdict")
    problem.last_route = route
    return traced


def _shade(ax: "Axes", across: np.ndarray, up: np.ndarray, inside: np.ndarray, color: str) -> None:
    from scipy.ndimage import gaussian_filter

    if not inside.any():
        return
    # A slight blur turns the grid's staircase into the line that it stands for.
    height = gaussian_filter(inside.astype(float), max(1.0, len(up) / 250), mode="nearest")
    ax.contourf(across, up, height, levels=[0.5, 2], colors=[color], alpha=0.13, zorder=0.5)
    if height.min() < 0.5 < height.max():
        ax.contour(across, up, height, levels=[0.5], colors=[color], linewidths=1.2, zorder=1)
