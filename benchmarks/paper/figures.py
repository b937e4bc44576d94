"""A grid of line plots: one row for each panel, one column for each metric."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

_STYLES = (("#0072b2", "o", "-"), ("#d55e00", "s", "--"), ("#009e73", "^", "-."), ("#555555", "x", ":"))


class Panel(NamedTuple):
    title: str
    variable: str
    ticks: Sequence[float]
    lines: dict[str, list[dict[str, np.ndarray]]]
    """For each line and tick, each metric's value in each trial."""


def draw(panels: Sequence[Panel], metrics: Sequence[str]) -> Figure:
    """Lines are means over the trials, and bands reach two standard errors to either side."""
    figure = Figure(figsize=(10, 0.4 + 2.3 * len(panels)), layout="constrained")
    for panel, row in zip(panels, figure.subplots(len(panels), len(metrics), squeeze=False), strict=True):
        for metric, axes in zip(metrics, row, strict=True):
            for (label, points), (color, marker, dashes) in zip(panel.lines.items(), _STYLES, strict=False):
                values = np.stack([point[metric] for point in points])
                mean, noise = values.mean(1), 2 * values.std(1) / np.sqrt(values.shape[1])
                axes.plot(
                    panel.ticks, mean, color=color, marker=marker, linestyle=dashes, fillstyle="none", label=label
                )
                axes.fill_between(panel.ticks, mean - noise, mean + noise, color=color, alpha=0.15, linewidth=0)
            axes.set(title=f"{panel.title}: {metric}", xlabel=panel.variable, xscale="log")
            axes.set_xticks(panel.ticks, [f"{tick:g}" for tick in panel.ticks])
            axes.set_ylim((0, 1.1 * axes.get_ylim()[1]) if "error" in metric else (-0.05, 1.05))
            axes.minorticks_off()
            axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(_STYLES), frameon=False)
    return figure
