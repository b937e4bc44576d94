"""Plots that draw on the matplotlib axes you give them, or on a new figure, and return the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .core.arguments import check_count, check_epsilon
from .core.diagnostics import warn_once
from .data.conversion import ArrayLike, as_rows, as_tensor, to_numpy
from .problems import Problem
from .report.audit import Audit, draw_certificates, draw_reliability
from .report.charts import COLORS, GREY, VERBATIM, axes, binned, legend, reliability_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["regions", "reliability", "risk_against_epsilon", "risk_by_decision"]

_GRID = 400
_STEPS = (8, 4, 2, 1)
_MOST_NAMED = 12


def risk_by_decision(audit: Audit, ax: "Axes | None" = None, *, top: int = 10, context: int | None = None) -> "Axes":
    """The calibrated risk, the certificate and the paper's estimates of the leading decisions, best first.

    For a policy or paired decisions it shows the riskiest contexts. Single contexts are shown without a certificate.

    Args:
        audit: The result of `Credo.audit`.
        ax: Where to draw. By default, on a new figure.
        top: How many decisions to show.
        context: The one case to show. By default, the mean over the cases of the group with the weakest certificate.

    Returns:
        The axes.
    """
    return _checked(audit).plot(ax, top=top, context=context)


def risk_against_epsilon(audit: Audit, ax: "Axes | None" = None, *, top: int = 3) -> "Axes":
    """The certificate that each of the leading decisions would get at each epsilon.

    A thin line shows the failure rate in the calibration rows. The confidence holds at one epsilon chosen beforehand,
    or for the epsilon at which a curve meets the target risk; not along a whole curve at once.

    Args:
        audit: The result of `Credo.audit`.
        ax: Where to draw. By default, on a new figure.
        top: How many decisions to show, five at most.

    Returns:
        The axes.
    """
    return draw_certificates(_checked(audit), ax, check_count(top, "top"))


def reliability(
    risks: Audit | ArrayLike,
    failed: ArrayLike = None,
    ax: "Axes | None" = None,
    *,
    bins: int = 10,
    label: str = "estimate",
) -> "Axes":
    """Stated risk against observed failure rate. A point above the diagonal is a risk that was stated too low.

    Args:
        risks: Stated risks, from rows used neither to fit nor to calibrate. Or an `Audit`, whose model is then held
            against the calibration rows.
        failed: Whether each decision then failed, in the shape of `risks`. Leave it out for an `Audit`.
        ax: Where to draw. Pass the same axes again, with another `label`, to compare methods.
        bins: In how many bins of equal width the risks are pooled. Each gets a 95% Clopper-Pearson interval.
        label: The name of these risks in the legend.

    Returns:
        The axes.
    """
    if ax is None and hasattr(failed, "spines"):
        ax, failed = failed, None
    check_count(bins, "bins")
    if isinstance(risks, Audit):
        if failed is not None:
            raise ValueError("An Audit brings its own outcomes. Leave failed out, or pass the risks as an array.")
        return draw_reliability(risks, ax, bins)
    if failed is None:
        raise ValueError("failed is missing. Pass whether each decision then failed, or pass an Audit as risks.")
    stated = to_numpy(as_tensor(risks, "risks"))
    outcomes = to_numpy(as_tensor(failed, "failed"))
    if stated.shape != outcomes.shape or not stated.size:
        raise ValueError(f"risks and failed must have one shape, but have {[*stated.shape]} and {[*outcomes.shape]}.")
    if stated.min() < 0 or stated.max() > 1 or not np.isin(outcomes, (0, 1)).all():
        raise ValueError("risks must lie between 0 and 1, and failed must be true or false, such as regret > epsilon.")
    return reliability_diagram(ax, {label: binned(stated.ravel(), outcomes.ravel(), bins)})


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
    """For two uncertain values: the scenarios in which each decision is epsilon-optimal, with draws among them.

    A draw inside a region takes its colour, and a draw outside every region is a cross.

    Args:
        problem: A problem with two uncertain values.
        decisions: `[D, d]`.
        draws: Scenarios, `[K, 2]`.
        epsilon: The regret that is accepted.
        ax: Where to draw. By default, on a new figure.
        balls: So many of the first draws get the largest ball that stays in their region. Its radius is the margin.
        limits: `[[left, right], [bottom, top]]`. By default, a square around the draws.
        grid: The regions are traced on `grid` by `grid` scenarios: by default 400.

    Returns:
        The axes.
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
    side = _GRID if grid is None else check_count(grid, "grid", least=2)
    with warn_once():
        margins = to_numpy(problem.margin(points, scenarios, epsilon))
        across, up, inside = _trace(problem, points, epsilon, box, side)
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


def _checked(audit: Audit) -> Audit:
    if not isinstance(audit, Audit):
        raise ValueError(f"audit must be the result of credo.audit(), not a {type(audit).__name__}.")
    return audit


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
    problem: Problem, points: Tensor, epsilon: float, box: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid's two axes, and whether each decision is epsilon-optimal at its points, `[up, across, D]`.

    The grid is halved again and again. Where points cost solves, only those next to a boundary are looked at.
    """
    from scipy.ndimage import maximum_filter, minimum_filter

    across, up = (np.linspace(low, high, side) for low, high in box)
    grid = np.stack(np.meshgrid(across, up), -1)
    inside = np.zeros((side, side, len(points)), dtype=bool)
    solves = problem.solves
    for step in _STEPS:
        coarse = inside[::step, ::step]
        unsure = np.ones(coarse.shape[:2], dtype=bool)
        if problem.solves > solves and side > _STEPS[0]:
            unsure = (maximum_filter(coarse, (3, 3, 1)) != minimum_filter(coarse, (3, 3, 1))).any(-1)
        if unsure.any():
            scenarios = torch.from_numpy(grid[::step, ::step][unsure]).to(points.device)
            coarse[unsure] = to_numpy(problem.regret(points, scenarios)) <= epsilon
        inside = coarse.repeat(step, 0).repeat(step, 1)[:side, :side]
    return across, up, inside


def _shade(ax: "Axes", across: np.ndarray, up: np.ndarray, inside: np.ndarray, color: str) -> None:
    from scipy.ndimage import gaussian_filter

    if not inside.any():
        return
    # A slight blur turns the grid's staircase into the line that it stands for.
    height = gaussian_filter(inside.astype(float), max(1.0, len(up) / 250), mode="nearest")
    ax.contourf(across, up, height, levels=[0.5, 2], colors=[color], alpha=0.13, zorder=0.5)
    if height.min() < 0.5 < height.max():
        ax.contour(across, up, height, levels=[0.5], colors=[color], linewidths=1.2, zorder=1)
