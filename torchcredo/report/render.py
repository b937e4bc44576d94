"""What a report is made of, and the one renderer that sets it for a terminal, a notebook or a browser."""

import base64
import io
import platform
import textwrap
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ..core.files import FilePath, write_atomically
from ..version import __version__
from .export import as_json
from .wording import MISSING, counted, plain

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.axes import Axes

MOST_ROWS = 200
"""Of a table on a page."""
_PRINTED_ROWS = 30
_TERMINAL_WIDTH = 118
_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn", "highspy", "cvxpy")


class TextColumn(NamedTuple):
    """A second line, in the header or in a cell, is a remark on the first."""

    header: str
    kind: Literal["index", "name", "label", "words", "entry", "key", "number"]
    """An "entry" is part of a decision, a "key" a number that matters most, and "words" may be long."""
    cells: list[str]

    @property
    def is_text(self) -> bool:
        return self.kind in ("index", "name", "label", "words")


class TextTable:
    """The first rows of a table that has `total` in all. Columns with nothing in them are left out."""

    def __init__(self, columns: Sequence[TextColumn], total: int, caption: str = "") -> None:
        self.columns = [column for column in columns if set(column.cells) - {MISSING}]
        self.rows = list(zip(*(column.cells for column in self.columns), strict=True))
        self.total = total
        self.caption = caption

    @property
    def has_entries(self) -> bool:
        """Whether it spells its decisions out."""
        return any(column.kind == "entry" for column in self.columns)

    def __bool__(self) -> bool:
        return bool(self.rows)


class KeyFigure(NamedTuple):
    title: str
    value: str
    meaning: str


class Plot(NamedTuple):
    """It is drawn only if a page is written. A `wide` one is drawn twice, to fill a wide screen and to fit a phone."""

    title: str
    caption: str
    draw: Callable[["Axes"], object]
    height: float
    wide: bool = False


@dataclass(frozen=True)
class Section:
    """Its parts are shown in this order. Plots and the glossary are shown only on a page."""

    title: str
    table: TextTable | None = None
    figures: Sequence[KeyFigure] = ()
    paragraphs: Sequence[str] = ()
    plots: Sequence[Plot] = ()
    glossary: Mapping[str, str] = field(default_factory=dict)
    folded: bool = False

    @property
    def is_printed(self) -> bool:
        return bool(self.table or self.figures or self.paragraphs)

    def __bool__(self) -> bool:
        return bool(self.is_printed or self.plots or self.glossary)


@dataclass(frozen=True)
class Report:
    """All that a result shows. On a page, the `headline` takes the place of the first section's title."""

    kind: str
    headline: str
    sections: Sequence[Section]
    warnings: Sequence[str]
    settings: Mapping[str, str]
    alarm: bool = False


class Reportable(ABC):
    """A result that prints, shows in notebooks, and writes itself as JSON and as a page."""

    unit: str | None

    @abstractmethod
    def _report(self) -> Report: ...

    @abstractmethod
    def _content(self) -> dict[str, Any]:
        """The members of the JSON object."""

    def __str__(self) -> str:
        return as_text(self._report())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return _templates().get_template("notebook.html").render(report=self._report(), most_rows=_PRINTED_ROWS)

    def to_json(self, path: FilePath | None = None) -> str:
        """The finding, the warnings, the settings and every number, as one JSON object.

        Args:
            path: Where to write it as well.

        Returns:
            The text. NaN is `null`, and infinity is `"Infinity"`.
        """
        return as_json(self._content(), path)

    def to_html(
        self,
        path: FilePath,
        *,
        unit: str | None = None,
        inputs: Mapping[str, str] | None = None,
        command: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained page for a reader who knows no Python.

        Args:
            path: Where to write it. A failure leaves the old file whole.
            unit: The objective's unit, such as "EUR" or "minutes". By default, the attribute `unit`.
            inputs: The name of each input file, with its SHA-256 hash.
            command: The command that repeats the result.
            notes: Sentences on how the inputs were read.
        """
        shown = self
        if unit is not None:
            shown = copy(self)
            shown.unit = unit
        page = _templates().get_template("page.html")
        html = page.render(
            report=shown._report(),  # noqa: SLF001
            inputs=inputs or {},
            command=command,
            notes=[notes] if isinstance(notes, str) else notes,
            versions=_versions(),
        )
        write_atomically(path, html.encode("utf-8", "replace"))


def as_text(report: Report) -> str:
    blocks = []
    for section in report.sections:
        if section.is_printed:
            parts = [_grid(section.table), _figures(section.figures), *map(_wrapped, section.paragraphs)]
            blocks.append(_wrapped(section.title) + "\n" + "\n\n".join(filter(None, parts)))
    blocks += [_wrapped(f"Warning: {plain(warning)}") for warning in report.warnings]
    return "\n\n".join(blocks)


def _grid(table: TextTable | None) -> str:
    """Aligned columns. If they are too wide for a terminal, the long words go on a line below their row."""
    if not table:
        return ""
    count = min(len(table.rows), _PRINTED_ROWS)
    aligned = [_aligned(column, count) for column in table.columns]
    below = []
    if sum(_width(cells[0]) + 2 for cells in aligned) > _TERMINAL_WIDTH:
        below = [column for column in table.columns if column.kind == "words"]
        aligned = [cells for cells, column in zip(aligned, table.columns, strict=True) if column.kind != "words"]
    header, units, *rows = ("  ".join(cells).rstrip() for cells in zip(*aligned, strict=True))
    lines = [header, units]
    for number, row in enumerate(rows):
        remarks = [f"{header}: {plain(cells[number])}." for header, _, cells in below if cells[number] != MISSING]
        lines += [row, _wrapped(" ".join(remarks), "    ", "    ")]
    if table.total > count:
        lines.append(f"... {table.total - count:,} more rows in to_frame()")
    return "\n".join(filter(None, [*lines, _wrapped(table.caption)]))


def _aligned(column: TextColumn, count: int) -> list[str]:
    """The two lines of the header and the first `count` cells, padded to one width."""
    header, _, unit = column.header.partition("\n")
    cells = [header, unit, *map(plain, column.cells[:count])]
    width = max(map(_width, cells))
    if column.is_text:
        return [cell + " " * (width - _width(cell)) for cell in cells]
    return [" " * (width - _width(cell)) + cell for cell in cells]


def _figures(figures: Sequence[KeyFigure]) -> str:
    return "\n".join(_wrapped(f"{title}: {value}. {meaning}", later="    ") for title, value, meaning in figures)


def _wrapped(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(text, _TERMINAL_WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)


def _width(cell: str) -> int:
    """On a terminal, where an East Asian character takes two places and an accent none."""
    letters = [character for character in cell if not unicodedata.combining(character)]
    return len(letters) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in letters)


def _image(plot: Plot, width: float) -> str:
    """An SVG image as a data address. As an image it can run nothing, and it needs no display."""
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "torchcredo", "font.size": 10.5}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        # The browser sets the text, and has fonts for scripts that matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(width, plot.height), layout="constrained")
        plot.draw(figure.add_subplot())
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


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
    environment.filters.update(counted=counted, plain=plain, image=_image)
    return environment


def _versions() -> str:
    versions = [f"torchcredo {__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return ", ".join(versions)
