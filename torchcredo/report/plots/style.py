"""What the plots share. Matplotlib is imported on first use, and none of its settings is changed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..numbers import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b5ea7", "#8c6d31")
"""The first six are Okabe and Ito's, which colour-blind readers can tell apart."""
INK = "#1c2530"
GREY = "#6b7683"
PALE = "#e4e8ed"
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For text that holds a user's name, where a dollar sign is a dollar sign."""


def axes(ax: "Axes | None", size: tuple[float, float] = (6.0, 4.2)) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    elif not hasattr(ax, "spines"):
        raise ValueError(f"ax must be one matplotlib Axes, or None for a new figure, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY)
    return ax


def as_risk(ax: "Axes", *which: str) -> None:
    from matplotlib.ticker import PercentFormatter

    for name in which:
        getattr(ax, f"{name}axis").set_major_formatter(PercentFormatter(1.0, decimals=0))
        getattr(ax, f"set_{name}lim")(-0.02, 1.02)
        ax.grid(axis=name, color=PALE)  # type: ignore[arg-type]
    ax.set_axisbelow(True)


def legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[str], columns: int = 1) -> None:
    """Below the axes, where it hides no data."""
    from matplotlib.transforms import offset_copy

    below = offset_copy(ax.transAxes, ax.figure, y=-40, units="points")  # type: ignore[arg-type]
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
        borderaxespad=0,
        borderpad=0,
        columnspacing=1.1,
        handlelength=1.4,
        handletextpad=0.5,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=plain(label, 48 if columns == 1 else 30), **VERBATIM)


def name_group(ax: "Axes", group: object) -> None:
    if group is not None:
        ax.set_title(f"Group {plain(group, 40)}", loc="left", fontsize="medium", **VERBATIM)
