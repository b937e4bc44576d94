"""Drawing arrays on matplotlib axes. Matplotlib is imported on first use, and none of its settings is changed."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..conformal.certificate import lower_limit, upper_limit
from .wording import NEAREST, amount, plain, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b5ea7", "#8c6d31")
"""The first six are Okabe and Ito's, which colour-blind readers can tell apart."""
INK = "#1c2530"
GREY = "#6b7683"
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For text that holds a user's name, where a dollar sign is a dollar sign."""

_PALE = "#e4e8ed"
_ESTIMATES = {"p": ("o", COLORS[1]), "e": ("s", COLORS[3]), "mc": ("D", COLORS[2])}
_MOST_POINTS = 1000
_BINS = 24

Binned = tuple[np.ndarray, np.ndarray, Any]
"""Stated risks, the failures at each, and the number of rows behind all of them or behind each."""


def spread(ax: "Axes | None", objectives: Mapping[str, np.ndarray], label: str) -> "Axes":
    """A histogram of each rule's objectives, one above the other on one scale, with a line at its mean."""
    ax = axes(ax)
    finite = {name: values[np.isfinite(values)] for name, values in objectives.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(finite.values())), _BINS)
    counts = [np.histogram(values, edges)[0] for values in finite.values()]
    tallest = max(1, np.max(counts))
    for row, (name, values) in enumerate(objectives.items()):
        color = COLORS[0] if row == 0 else GREY
        ax.stairs(0.7 * counts[row] / tallest - row, edges, baseline=-row, fill=True, color=color, alpha=0.75)
        if unbounded := len(values) - len(finite[name]):
            remark = f"{unbounded:,} not drawn"
        else:
            remark = f"mean {amount(values.mean(), NEAREST)}"
            ax.vlines(values.mean(), -row, 0.73 - row, color=INK, lw=1.4)
        _name_row(ax, 0.76 - row, f"{plain(name, 30)}: {remark}")
    ax.set_ylim(1 - len(objectives), 1)
    _as_amounts(ax, label)
    return ax


def bars(ax: "Axes | None", names: Sequence[str], values: np.ndarray, label: str) -> "Axes":
    """A bar for each name, the first at the top."""
    ax = axes(ax)
    ax.barh(np.arange(len(names)), values, 0.4, color=COLORS[0])
    for row, name in enumerate(names):
        _name_row(ax, row - 0.24, plain(name, 48))
    ax.set_ylim(len(names) - 0.6, -0.8)
    _as_amounts(ax, label)
    return ax


def risk_bars(ax: "Axes | None", names: Sequence[str], risks: Mapping[str, np.ndarray]) -> "Axes":
    """For each name, bars for its "Certificate" and its "Calibrated risk", and marks for "p", "e" and "mc"."""
    ax = axes(ax, (6.0, 1.5 + 0.45 * len(names)))
    place = np.arange(len(names))
    shown: dict[str, Any] = {}
    for kind, values in risks.items():
        if np.isnan(values).all():
            continue
        if kind in _ESTIMATES:
            marker, color = _ESTIMATES[kind]
            (shown[kind],) = ax.plot(values, place, marker, color=color, mec="white", mew=0.6, ms=5.5)
        elif kind == "Certificate":
            shown[kind] = ax.barh(place, values, 0.34, color="#b3d4e8")
        else:
            shown[kind] = ax.barh(place, values, 0.16, color=COLORS[0])
    for row, name in enumerate(names):
        _name_row(ax, row - 0.22, plain(name, 52))
    _as_risk(ax, "x")
    ax.set(ylim=(len(names) - 0.6, -0.8), yticks=[], xlabel="Risk of falling short")
    ax.spines["left"].set_visible(False)
    legend(ax, list(shown.values()), list(shown), columns=5)
    return ax


def certificate_curves(
    ax: "Axes | None", names: Sequence[str], regrets: np.ndarray, alpha: float, epsilon: float, target: float
) -> "Axes":
    """For each column of `regrets`, `[n, F]`: its failure rate at each epsilon, and its upper limit at `alpha`."""
    ax = axes(ax)
    rows = len(regrets)
    end = 1.05 * max(regrets[np.isfinite(regrets)].max(initial=0.0), epsilon) or 1.0
    handles = []
    for column, color in zip(np.sort(regrets, axis=0).T, COLORS, strict=False):
        steps = column[np.isfinite(column)]
        # Leaving steps out only keeps the curve higher for longer.
        steps = np.unique([0.0, *steps[:: max(1, 5 * len(steps) // _MOST_POINTS)], *steps[-1:], epsilon, end])
        failures = rows - np.searchsorted(column, steps, "right")
        handles += ax.step(steps, upper_limit(failures, rows, alpha), where="post", color=color, lw=2)
        ax.step(steps, failures / rows, where="post", color=color, lw=0.8, alpha=0.7)
    labels = [*names, "target risk"]
    handles.append(ax.axhline(target, color=GREY, ls="--", lw=1))
    if epsilon:
        handles.append(ax.axvline(epsilon, color=GREY, ls=":", lw=1.2))
        labels.append("this audit's epsilon")
    _as_risk(ax, "y")
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlim=(0, end), ylabel="Certificate (thin: observed)")
    legend(ax, handles, labels)
    return ax


def binned(stated: np.ndarray, failed: np.ndarray, bins: int) -> Binned:
    """Stated risks and outcomes, pooled in `bins` of equal width."""
    place = np.unique(np.minimum((stated * bins).astype(int), bins - 1), return_inverse=True)[1]
    rows = np.bincount(place)
    return np.bincount(place, stated) / rows, np.bincount(place, failed), rows


def reliability_diagram(ax: "Axes | None", series: Mapping[str, Binned]) -> "Axes":
    """Failure rates against stated risks, with 95% Clopper-Pearson intervals. It adds to a diagram that `ax` holds."""
    ax = axes(ax, (5.0, 5.0))
    if not ax.containers:
        ax.fill_between([0, 1], [0, 1], 1, color=COLORS[1], alpha=0.06, lw=0)
        ax.plot([0, 1], [0, 1], color=GREY, ls="--", lw=1)
        ax.text(0.03, 0.97, "risk stated too low", va="top", color="#9a4400", fontsize="small")
    for name, (stated, failures, rows) in series.items():
        marker, color = _ESTIMATES.get(name, ("o", COLORS[len(ax.containers) % len(COLORS)]))
        rate = failures / rows
        reach = np.clip([rate - lower_limit(failures, rows, 0.025), upper_limit(failures, rows, 0.025) - rate], 0, None)
        ax.errorbar(stated, rate, reach, fmt=marker, color=color, mec="white", mew=0.6, elinewidth=0.8).set_label(name)
    _as_risk(ax, "x", "y")
    ax.set(xlabel="Stated risk", ylabel="Observed failure rate")
    legend(ax, ax.containers, [str(drawn.get_label()) for drawn in ax.containers], 3 if "p" in series else 1)
    return ax


def risk_over_time(
    ax: "Axes | None", means: np.ndarray, labels: Sequence[str], window: int, certificate: float, alarm: int | None
) -> "Axes":
    """`means`, `[n, 2]`, are the stated risk and the failure rate over the `window` cases that end at each case."""
    ax = axes(ax, (7.5, 4.2))
    last = len(means) - 1
    rows = np.unique(np.linspace(window - 1, last, _MOST_POINTS).round().astype(int))
    marker = "o" if len(rows) == 1 else ""
    shown: dict[str, Any] = {}
    (shown["stated risk"],) = ax.plot(rows, means[rows, 0], color=COLORS[0], lw=2, marker=marker, zorder=3)
    (shown["observed failures"],) = ax.plot(rows, means[rows, 1], color=INK, lw=1, marker=marker)
    shown["certificate"] = ax.axhline(certificate, color=GREY, ls="--", lw=1)
    if alarm is not None:
        shown["alarm"] = ax.axvline(alarm, color=COLORS[1], lw=1.8)
        ax.axvspan(alarm, last + 0.5, color=COLORS[1], alpha=0.07, lw=0)
    _as_risk(ax, "y")
    ax.set(xlim=(-0.5, last + 0.5), xlabel="Case", ylabel=f"Mean of the last {window:,}")
    # The axis counts cases, since labels need be neither evenly spaced nor in order.
    room = max(2, int(ax.bbox.width / ax.figure.dpi / 1.1))
    ticks = np.unique(np.linspace(0, last, 2 * room + 1)[1::2].round().astype(int)).tolist()
    texts = [plain(labels[row], 25).replace(" ", "\n", 1) for row in ticks]
    ax.set_xticks(ticks, texts, fontsize="small", **VERBATIM)
    legend(ax, list(shown.values()), list(shown), columns=2 if room < 5 else 4)
    return ax


def axes(ax: "Axes | None", size: tuple[float, float] = (6.0, 4.2)) -> "Axes":
    """The user's axes, or new ones of that `size` in inches, in the style that the plots share."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    elif not hasattr(ax, "spines"):
        raise ValueError(f"ax must be one matplotlib Axes, or None for a new figure, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY)
    return ax


def legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[str], columns: int = 1) -> None:
    """Below the axes, where it hides no data."""
    from matplotlib.transforms import offset_copy

    below = offset_copy(ax.transAxes, ax.figure, y=-48, units="points")  # type: ignore[arg-type]
    spacing = {"borderaxespad": 0, "borderpad": 0, "columnspacing": 1.1, "handlelength": 1.4, "handletextpad": 0.5}
    # The texts are set afterwards because matplotlib drops a label that starts with an underscore.
    box = ax.legend(
        handles,
        ["name"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        fontsize="small",
        **spacing,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=plain(label, 48 if columns == 1 else 30), **VERBATIM)


def name_group(ax: "Axes", group: object) -> "Axes":
    if group is not None:
        ax.set_title(f"Group {plain(group, 40)}", loc="left", fontsize="medium", **VERBATIM)
    return ax


def _name_row(ax: "Axes", height: float, text: str) -> None:
    """Names stand inside the axes, where a long one takes no width from the data."""
    edge = ax.get_yaxis_transform()
    ax.text(0.02, height, text, transform=edge, va="bottom", color=INK, fontsize="small", clip_on=True, **VERBATIM)


def _as_amounts(ax: "Axes", label: str) -> None:
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter(lambda value, _: quantity(value))
    ax.set_xlabel(plain(label), **VERBATIM)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _as_risk(ax: "Axes", *which: str) -> None:
    from matplotlib.ticker import PercentFormatter

    for name in which:
        getattr(ax, f"{name}axis").set_major_formatter(PercentFormatter(1.0, decimals=0))
        getattr(ax, f"set_{name}lim")(-0.02, 1.02)
        ax.grid(axis=name, color=_PALE)  # type: ignore[arg-type]
    ax.set_axisbelow(True)
