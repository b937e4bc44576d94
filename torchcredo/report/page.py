"""An audit as one self-contained web page, and as a fragment for notebooks. Neither holds a script."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any, NamedTuple

from ..version import __version__
from . import plots
from .audit import Audit
from .finding import find, goal
from .numbers import counted, level, plain
from .standings import standings
from .tables import FIRST_ROWS, tables
from .text import Excerpt

if TYPE_CHECKING:
    from jinja2 import Environment

_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn", "highspy", "cvxpy")
_FIGURE_WIDTH, _MOST_BARS = 4.4, 8


class Picture(NamedTuple):
    title: str
    caption: str
    source: str


def as_page(audit: Audit, inputs: Mapping[str, str], command: str | None, notes: Sequence[str]) -> str:
    shown = tables(audit, standings(audit))
    return (
        _templates()
        .get_template("page.html")
        .render(
            audit=audit,
            finding=find(audit),
            goal=goal(audit),
            tables=shown,
            headers={column.header for table in shown for column in table.columns},
            first_rows=FIRST_ROWS,
            pictures=_pictures(audit),
            settings=_settings(audit),
            inputs=inputs,
            command=command,
            notes=notes,
        )
    )


def as_fragment(audit: Audit) -> str:
    return _templates().get_template("fragment.html").render(finding=find(audit), excerpt=Excerpt(audit))


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(level=level, counted=counted, plain=plain)
    return environment


def _pictures(audit: Audit) -> list[Picture]:
    bars = min(_MOST_BARS, len(audit.order) if audit.paired else audit.order.shape[1])
    pictures = [
        Picture(
            "The riskiest cases" if audit.paired else "Risk by decision",
            "The risks in the table above. Further left is safer.",
            _drawn(lambda ax: plots.risk_by_decision(audit, ax, top=bars), 1.2 + 0.4 * bars),
        )
    ]
    if audit.history is not None:
        caption = "Accepting more regret lowers the risk. A thick line meets the target at the regret needed."
        source = _drawn(lambda ax: plots.risk_against_epsilon(audit, ax), 4.0)
        pictures.append(Picture("Risk against the regret accepted", caption, source))
    if audit.history is not None and audit.model is not None:
        caption = (
            "The model's estimates against what happened in the past cases, with 95% intervals. Where a whole "
            "interval is above the diagonal, the estimate is too hopeful. The certificate does not rest on the model."
        )
        pictures.append(
            Picture("Is the model right?", caption, _drawn(lambda ax: plots.reliability(audit, ax=ax, bins=5), 4.0))
        )
    return pictures


def _drawn(draw: Callable[[Any], object], height: float) -> str:
    """An SVG image as a data address. As an image it can run nothing, and it needs no display."""
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "torchcredo", "font.size": 10.5}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        # The browser sets the text, and has fonts for scripts that matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(_FIGURE_WIDTH, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _settings(audit: Audit) -> dict[str, str]:
    settings = {
        "Objective": "maximised" if audit.maximize else "minimised",
        "Regret accepted (epsilon)": str(audit.epsilon).removesuffix(".0"),
        "Confidence": level(audit.confidence),
        "Target risk": level(audit.target_risk),
        "Scenario model": "none" if audit.model is None else f"{audit.model}, {counted(audit.num_samples, 'draw')}",
        "Seed": str(audit.seed),
    }
    if audit.model is not None and audit.route is not None:
        settings["Margins"] = f"{audit.route}; {audit.bound} end of any open bracket"
    versions = [f"torchcredo {__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            continue
    return settings | {"Versions": ", ".join(versions)}
