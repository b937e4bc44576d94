"""The parts of a page, and setting them as HTML."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, NamedTuple

from ...core.files import FilePath, write_atomically
from ...version import __version__
from ..findings.finding import Finding
from ..numbers import counted, plain
from ..tables.table import Table
from ..terms import Terms

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.axes import Axes

_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn", "highspy", "cvxpy")
_FIRST_ROWS = 10


class Picture(NamedTuple):
    title: str
    caption: str
    source: str
    wide_source: str | None = None
    """Takes the place of `source` on a wide screen."""


@dataclass(frozen=True)
class Section:
    title: str
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    glossary: Mapping[str, str] = field(default_factory=dict)
    introduction: str = ""
    folded: bool = False

    @classmethod
    def of(cls, table: Table, *, introduction: str = "", folded: bool = False) -> "Section":
        """A table under its own title."""
        return cls(table.title, [table] if table.total else [], introduction=introduction, folded=folded)

    def __bool__(self) -> bool:
        return bool(self.tables or self.pictures or self.glossary)


class Provenance(NamedTuple):
    """What the caller knows of where the numbers came from."""

    inputs: Mapping[str, str] | None
    command: str | None
    notes: Sequence[str]


@dataclass(frozen=True)
class Page:
    title: str
    finding: Finding
    warnings: Sequence[str]
    sections: Sequence[Section]
    settings: Mapping[str, str]

    def write(self, path: FilePath, provenance: Provenance) -> None:
        notes = provenance.notes
        template = _templates().get_template("report.html")
        html = template.render(
            page=self,
            sections=list(filter(None, self.sections)),
            first_rows=_FIRST_ROWS,
            inputs=provenance.inputs or {},
            command=provenance.command,
            notes=[notes] if isinstance(notes, str) else notes,
            versions=_versions(),
        )
        write_atomically(path, html.encode("utf-8", "replace"))


def fragment(finding: Finding, cautions: Sequence[str], tables: Sequence[Table]) -> str:
    """For a notebook."""
    template = _templates().get_template("notebook.html")
    return template.render(finding=finding, warnings=cautions, tables=[table for table in tables if table.total])


def drawn(draw: Callable[["Axes"], object], height: float, width: float = 4.4) -> str:
    """An SVG image as a data address. As an image it can run nothing, and it needs no display."""
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "torchcredo", "font.size": 10.5}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        # The browser sets the text, and has fonts for scripts that matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(width, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def definitions(terms: Terms) -> dict[str, str]:
    """The start of every glossary."""
    unit = plain(terms.unit, 24) if terms.unit else "the units of the objective"
    return {
        "Regret": f"How much worse a decision does than {terms.benchmark}, in {unit}. An infeasible decision has "
        "infinite regret.",
        "Falling short": f"Not being {terms.goal}. A risk is the chance of that. Risks and regrets are rounded up.",
    }


def tolerance_settings(terms: Terms) -> dict[str, str]:
    share = " of the best objective" if terms.relative_epsilon else ""
    return {"Regret accepted": (terms.tolerance or "none") + share, "Regret is measured against": terms.benchmark}


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("torchcredo.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(counted=counted, plain=plain)
    return environment


def _versions() -> str:
    versions = [f"torchcredo {__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return ", ".join(versions)
