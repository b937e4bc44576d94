"""Reading MPS files, fixed or free, with the conventions that Gurobi and CPLEX share."""

import math
import re
from collections.abc import Callable, Iterator

from ..core.diagnostics import warn
from .model import USE_BINARIES, USE_CONVEX, USE_ONE_OBJECTIVE, Draft
from .text import numbered_lines

_SENSES = {
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE", "MAXIMUM"), True),
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE", "MINIMUM"), False),
}
_UNSUPPORTED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION"), ("a quadratic objective", USE_CONVEX)),
    **dict.fromkeys(("QCMATRIX", "CSECTION"), ("quadratic constraints", USE_CONVEX)),
    **dict.fromkeys(("SOS", "SETS", "REFROW"), ("special ordered sets (SOS)", USE_BINARIES)),
    **dict.fromkeys(("PWLOBJ", "PWLNAM", "PWLCON", "PWL"), ("piecewise-linear functions", USE_BINARIES)),
    "INDICATORS": ("indicator constraints", USE_BINARIES),
    "GENCONS": ("general constraints (max, abs, nonlinear or the like)", USE_BINARIES),
    "SCENARIOS": ("Gurobi's own scenarios", "Export the base model, and pass the scenarios as data."),
}
_SETTINGS = ("OBJSENSE", "OBJSENS", "OBJSEN", "OBJNAME")
_BOUNDS_WITH_VALUE = ("LO", "UP", "FX", "LI", "UI")
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_FIXED_FIELDS = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})(?: .*)?")
_FIXED_WIDTH = 61
_COMMENT = re.compile(r"(?m)^(?:\*|[ \t]+\*[ \t]).*")

Entries = list[tuple[str, float]]
"""Pairs of a row's name and a number."""


def read_mps(text: str, source: str) -> Draft:
    """The model in `text`. `source` names the file in messages."""
    return MpsReader(source).read(text)


class MpsReader:
    """One pass over a file. The `objective` row's name and the `set_names` of RHS and RANGES matter to SMPS."""

    def __init__(self, source: str) -> None:
        self._draft = Draft(source)
        self._line_number = 0
        self._section = ""
        self._maximize: bool | None = None
        self.objective: str | None = None
        self._kinds: dict[str, str] = {}
        """N, L, G or E for each row, including those that are left out of the model."""
        self._rows: dict[str, int] = {}
        self._free_rows: dict[str, list[tuple[int, float]]] = {}
        self._columns: dict[str, int] = {}
        self._rows_of_column: set[str] = set()
        self._within_integer_markers = False
        self.set_names: dict[str, str] = {}
        self._vectors: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self._lower: dict[int, float] = {}
        self._upper: dict[int, float] = {}
        self._binary: set[int] = set()
        self._handlers: dict[str, Callable[[str, list[str]], None]] = {
            **dict.fromkeys(_SETTINGS, self._read_setting),
            **dict.fromkeys(("ROWS", "LAZYCONS", "USERCUTS"), self._read_row),
            **dict.fromkeys(("RHS", "RANGES"), self._read_vector),
            **dict.fromkeys(_UNSUPPORTED, self._refuse_section),
            "COLUMNS": self._read_column,
            "BOUNDS": self._read_bound,
            "NAME": self._read_title,
            "": self._refuse_line,
        }

    def read(self, text: str) -> Draft:
        for number, line, words in content_lines(text, self._draft.source):
            self._line_number = number
            if not self._open_section(line, words):
                self._handlers[self._section](line, words)
        self._set_objective()
        self._set_sense("\n".join(_COMMENT.findall(text)))
        self._set_sides()
        self._set_bounds()
        return self._draft

    def _error(self, cause: str, remedy: str = "Correct the line, or export the model again.") -> ValueError:
        where = f"{self._draft.source} could not be read as an MPS file: line {self._line_number}"
        return ValueError(f"{where} {cause}. {remedy}")

    def _open_section(self, line: str, words: list[str]) -> bool:
        """Whether the line is a section's title. A column or a set may be named like one, but has a number after it."""
        title = words[0].upper()
        if title not in self._handlers or (self._section == "OBJNAME" and self.objective is None):
            return False
        if title == "NAME":
            is_title = not self._kinds
        elif title == "CSECTION":
            is_title = not line[0].isspace()
        else:
            is_title = len(words) == 1 or (len(words) == 2 and as_number(words[1]) is None)
        if is_title:
            self._section = title
            if title in _SETTINGS and len(words) == 2:
                self._read_setting(words[1], words[1:])
        return is_title

    def _read_title(self, line: str, words: list[str]) -> None:
        """The model's name may stand on a line of its own, but nothing that could be meant as its sense."""
        if len(words) > 1 or not line[0].isspace() or words[0].upper() in _SENSES:
            self._refuse_line(line, words)

    def _refuse_line(self, line: str, words: list[str]) -> None:
        raise self._error(f"has {line.strip()[:60]!r}, which is not a known section and does not fit the one above")

    def _refuse_section(self, line: str, words: list[str]) -> None:
        raise self._draft.unsupported(*_UNSUPPORTED[self._section])

    def _read_setting(self, line: str, words: list[str]) -> None:
        if self._section == "OBJNAME":
            if self.objective is not None:
                self._refuse_line(line, words)
            self.objective = line.strip()
            return
        maximize = _SENSES.get(line.strip().upper())
        if maximize is None or self._maximize not in (None, maximize):
            raise self._error(f"gives the sense as {line.strip()!r}", "State it once, as MAX or MIN.")
        self._maximize = maximize

    def _read_row(self, line: str, words: list[str]) -> None:
        kind = words[0].upper()
        if kind not in ("N", "L", "G", "E") or len(words) == 1:
            self._refuse_line(line, words)
        if kind == "N" and len(words) == 6 and all(as_number(word) is not None for word in words[2:]):
            raise self._draft.unsupported("several objectives", USE_ONE_OBJECTIVE)
        name = re.split(r"\s\s|\t|\s\$", line.strip()[1:].strip())[0]
        if name in self._kinds:
            raise self._error(f"names a second row {name!r}", "Give each row its own name.")
        self._kinds[name] = kind
        if kind == "N":
            self._free_rows[name] = []
        elif self._section != "USERCUTS":
            self._rows[name] = self._draft.add_row(name)

    def _read_column(self, line: str, words: list[str]) -> None:
        if 2 <= len(words) <= 4 and words[-2].strip("'\"").upper() == "MARKER" and as_number(words[-1]) is None:
            self._read_marker(words[-1].strip("'\"").upper())
            return
        draft = self._draft
        name, entries = self._entries(line, words)
        if not name and not (draft.names and line[:12].isspace()):
            raise self._error("names no column")
        if name and (not draft.names or name != draft.names[-1]):
            if name in self._columns:
                raise self._error(f"returns to the column {name!r}", "Give each its own name, and its lines together.")
            self._columns[name] = draft.add_variable(name, integer=self._within_integer_markers)
            self._rows_of_column = set()
        column = len(draft.names) - 1
        for row, value in entries:
            if row in self._rows_of_column:
                raise self._error(f"gives {draft.names[column]!r} a second coefficient in {row!r}", "Keep one.")
            self._rows_of_column.add(row)
            if row in self._rows:
                draft.add_entry(self._rows[row], column, value)
            elif row in self._free_rows:
                self._free_rows[row].append((column, value))

    def _read_marker(self, marker: str) -> None:
        if marker.startswith("SOS"):
            raise self._draft.unsupported(*_UNSUPPORTED["SOS"])
        if marker not in ("INTORG", "INTEND"):
            raise self._error(f"has the unknown marker {marker!r}")
        self._within_integer_markers = marker == "INTORG"

    def _read_vector(self, line: str, words: list[str]) -> None:
        section = self._section
        name, entries = self._entries(line, words)
        if name and self.set_names.setdefault(section, name) != name:
            raise self._error(
                f"starts a second {section} set, {name!r}, and solvers differ on which applies",
                "Keep one set, under one name.",
            )
        for row, value in entries:
            if self._vectors[section].setdefault(row, value) != value and not math.isnan(value):
                raise self._error(f"gives {row!r} a second value", "Keep one.")

    def _entries(self, line: str, words: list[str]) -> tuple[str, Entries]:
        """The name that opens a line, which may be blank, and the entries that follow it."""
        for fields in splittings(line, words):
            named = len(fields) % 2
            entries = [
                (row, as_number(value)) for row, value in zip(fields[named::2], fields[named + 1 :: 2], strict=True)
            ]
            valid = [(row, value) for row, value in entries if row in self._kinds and value is not None]
            if valid and len(valid) == len(entries):
                return fields[0] if named else "", valid
        if len(words) == 1:
            self._refuse_line(line, words)
        unknown = [row for row in words[len(words) % 2 :: 2] if row not in self._kinds]
        if unknown and len(words) % 2:
            raise self._error(f"names the row {unknown[0]!r}, which is not among the ROWS")
        raise self._error(f"should pair each row with a number, such as 1.5, but has {' '.join(words)[:60]!r}")

    def _read_bound(self, line: str, words: list[str]) -> None:
        kind = words[0].upper()
        if kind in ("SC", "SI"):
            raise self._draft.unsupported(f"a semi-continuous variable, on line {self._line_number}", USE_BINARIES)
        if kind not in _BOUNDS_WITH_VALUE + _BOUNDS_WITHOUT_VALUE:
            self._refuse_line(line, words)
        column, value = self._bounded_column(kind, line, words)
        if kind in ("LI", "UI", "BV"):
            self._draft.integer[column] = True
        if kind == "BV":
            self._binary.add(column)
        if kind in ("LO", "LI", "FX"):
            self._bound(self._lower, column, value)
        if kind in ("UP", "UI", "FX"):
            self._bound(self._upper, column, value)
        if kind in ("MI", "FR"):
            self._bound(self._lower, column, -math.inf)
        if kind in ("PL", "FR"):
            self._bound(self._upper, column, math.inf)

    def _bounded_column(self, kind: str, line: str, words: list[str]) -> tuple[int, float]:
        """The column and the value in `kind [set] column [value]`."""
        for first, *fields in splittings(line, words):
            if first != words[0]:
                continue
            if kind in _BOUNDS_WITHOUT_VALUE and len(fields) in (1, 2) and fields[-1] in self._columns:
                return self._columns[fields[-1]], math.nan
            if len(fields) in (2, 3) and fields[-2] in self._columns and (value := as_number(fields[-1])) is not None:
                return self._columns[fields[-2]], value
        raise self._error(f"should bound one of the COLUMNS by a number, but has {' '.join(words)[:60]!r}")

    def _bound(self, side: dict[int, float], column: int, value: float) -> None:
        if column in side and side[column] != value:
            name = self._draft.names[column]
            raise self._error(f"bounds {name!r} again on the same side, and solvers differ on which holds", "Keep one.")
        side[column] = value

    def _set_objective(self) -> None:
        """The objective is the row that OBJNAME names, or else the first free row."""
        draft = self._draft
        if self.objective is not None and self.objective not in self._free_rows:
            raise ValueError(f"{draft.source}: OBJNAME names {self.objective!r}, which is not an N row. Correct it.")
        objective = self.objective = self.objective or next(iter(self._free_rows), "")
        for column, value in self._free_rows.get(objective, []):
            draft.cost[column] = value
        draft.offset -= self._vectors["RHS"].get(objective, 0.0)

    def _set_sense(self, comments: str) -> None:
        draft = self._draft
        pulp_sense = re.search(r"(?m)^\*SENSE:(Max|Min)imize", comments)
        draft.rearranged = bool(pulp_sense)
        if self._maximize is not None:
            draft.maximize = self._maximize
        elif pulp_sense:
            draft.maximize = pulp_sense[1] == "Max"
        elif set(re.findall(r"\b(max|min)imi[sz]", comments.lower())) == {"max"}:
            draft.hints_at_maximising = True
        elif comments.startswith("* ENCODING=") and min(draft.cost, default=0) < 0 and max(draft.cost) <= 0:
            warn(
                f"{draft.source} minimises costs that are all negative. That is how CPLEX writes a maximisation to "
                "MPS, and the scenarios would then have to be negated too.",
                remedy="Export the model as an LP file, or add the line OBJSENSE MIN if it does minimise.",
            )

    def _set_sides(self) -> None:
        for name, row in self._rows.items():
            kind = self._kinds[name]
            side = self._vectors["RHS"].get(name, 0.0)
            width = self._vectors["RANGES"].get(name, 0.0 if kind == "E" else math.inf)
            extends_down = kind == "L" or (kind == "E" and width < 0)
            if extends_down:
                self._draft.row_lower[row] = -math.inf if math.isinf(width) else side - abs(width)
                self._draft.row_upper[row] = side
            else:
                self._draft.row_lower[row] = side
                self._draft.row_upper[row] = math.inf if math.isinf(width) else side + abs(width)

    def _set_bounds(self) -> None:
        draft = self._draft
        for column, integer in enumerate(draft.integer):
            upper = self._upper.get(column, math.inf)
            lower = self._lower.get(column, -math.inf if upper < 0 else 0.0)
            marked_only = integer and column not in self._lower and column not in self._upper
            if marked_only or column in self._binary:
                lower = max(lower, 0.0)
                upper = min(upper, 1.0)
            draft.lower[column] = lower
            draft.upper[column] = upper


def content_lines(text: str, source: str) -> Iterator[tuple[int, str, list[str]]]:
    """The lines before ENDATA that are neither blank nor comments, each with its number and its words."""
    ends = re.findall(r"(?im)^[ \t]*ENDATA[ \t]*$", text)
    if not ends:
        raise ValueError(f"{source} has no ENDATA line, so it may be cut short. Copy or export it again.")
    if len(ends) > 1:
        raise ValueError(f"{source} goes on after its ENDATA line. Keep one linear model in the file.")
    for number, line in numbered_lines(text):
        words = line.split()
        if len(words) == 1 and words[0].upper() == "ENDATA":
            return
        if words and line[0] != "*" and words[0] != "*":
            yield number, line, words


def splittings(line: str, words: list[str]) -> Iterator[list[str]]:
    """The ways to split a line into fields, from the most common to those that let a name hold a space."""
    yield words
    uncommented = re.split(r"\s\$", line)[0].rstrip()
    if not uncommented:
        return
    yield uncommented.split()
    yield re.split(r"\s{2,}|\t", uncommented.strip())
    if fixed := _FIXED_FIELDS.fullmatch(uncommented.ljust(_FIXED_WIDTH)):
        yield [field.strip() for field in fixed.groups() if not field.isspace()] or words
    if uncommented.lstrip()[2:3] == " ":
        # A bound's kind is set off by one space, however far apart the other fields are.
        yield [words[0], *re.split(r"\s{2,}|\t", uncommented.lstrip()[2:].strip())]


def as_number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        fortran = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)", word)
        return float(f"{fortran[1]}e{fortran[2]}") if fortran else None
