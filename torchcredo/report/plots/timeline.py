"""A monitor's stated risk against the failures that followed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.arguments import check_count
from ..names import case_names
from ..numbers import plain
from ..results.timeline import Timeline
from .style import COLORS, GREY, INK, as_risk, axes, legend

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_POINTS = 1000
_SHORTEST_WINDOW = 20
_WINDOWS = 12
_TICKS = 4


def risk_over_time(timeline: Timeline, ax: "Axes | None" = None, window: int | None = None) -> "Axes":
    """Both lines are means over the latest `window` settled cases."""
    settled = timeline.settled
    if settled.empty:
        raise ValueError("No case is settled yet, so there is nothing to plot. Call observe first.")
    window = max(_SHORTEST_WINDOW, len(settled) // _WINDOWS) if window is None else check_count(window, "window")
    window = min(window, len(settled))
    means = settled[["risk", "failed"]].astype(float).rolling(window).mean().to_numpy()
    rows = np.unique(np.linspace(window - 1, len(settled) - 1, _MOST_POINTS).round().astype(int))
    marker = "o" if len(rows) == 1 else ""
    ax = axes(ax, (7.5, 4.2))
    shown: dict[str, Any] = {}
    (shown["stated risk"],) = ax.plot(rows, means[rows, 0], color=COLORS[0], lw=2, marker=marker, zorder=3)
    (shown["observed failures"],) = ax.plot(rows, means[rows, 1], color=INK, lw=1, marker=marker)
    shown["certificate"] = ax.axhline(timeline.certificate, color=GREY, ls="--", lw=1)
    if timeline.alarm_row is not None:
        shown["alarm"] = ax.axvline(timeline.alarm_row, color=COLORS[1], lw=1.8)
        ax.axvspan(timeline.alarm_row, len(settled) - 0.5, color=COLORS[1], alpha=0.07, lw=0)
    as_risk(ax, "y")
    ax.set(xlim=(-0.5, len(settled) - 0.5), xlabel="Case", ylabel=f"Mean of the last {window:,}")
    _label_cases(ax, settled.index)
    legend(ax, list(shown.values()), list(shown), columns=4)
    return ax


def _label_cases(ax: "Axes", index: "pd.Index") -> None:
    """The axis counts settled cases, since labels need be neither evenly spaced nor in order."""
    rows = np.unique(np.linspace(0, len(index) - 1, 2 * _TICKS + 1)[1::2].round().astype(int)).tolist()
    labels = [plain(label, 19).replace(" ", "\n", 1) for label in case_names(index, rows)]
    ax.set_xticks(rows, labels, fontsize="small", parse_math=False, usetex=False)
