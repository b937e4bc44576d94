"""How cases and decisions are shown: their names, what was given, and what a decision holds."""

import hashlib
import numbers
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..data.conversion import distinct_rows, to_numpy
from ..problems.names import describe
from .render import MOST_ROWS, Section, TextColumn, TextTable
from .wording import MISSING, capitalised, counted, listed, plain, quantity, quoted, some

if TYPE_CHECKING:
    import pandas as pd

Labeller = Callable[[Tensor], list[str]]
"""Gives the full name of each decision in `[N, d]`."""

_LONGEST_NAME = 48
_LONGEST_LIST = 24
_FEW_ENTRIES = 4
_MOST_GIVEN_COLUMNS = 3
_MOST_GIVEN = 12
_MOST_ENTRIES = 60
_MOST_NAMED = 3
_LETTERS = "BCDFGHJKLMNPQRSTVWXZ"
_CODE_LENGTH = 5
_NEGLIGIBLE = 1e-9


class ShortNames:
    """Names that fit in a table, and tell the decisions of one report apart.

    A long name gives way to a code such as "Plan KT472". The code comes from the decision's entries, so it is the same
    in tomorrow's report. Decisions of one report that would share a code get more digits.
    """

    def __init__(self, labels: Labeller, variables: Sequence[str] | None, decisions: Iterable[Tensor]) -> None:
        self.variables = None if variables is None else list(variables)
        self._labels = labels
        self._sharing: dict[str, set[str]] = defaultdict(set)
        for points in filter(len, decisions):
            for code in _codes(points):
                self._sharing[code[:_CODE_LENGTH]].add(code)

    def __call__(self, points: Tensor) -> list[str]:
        """For decisions `[N, d]`."""
        if not len(points):
            return []
        rows = zip(self._labels(points), to_numpy(points), _codes(points), strict=True)
        return [self._name(label, entries, code) for label, entries, code in rows]

    def of(self, point: Tensor) -> str:
        return self(point[None])[0]

    def action(self, points: Tensor, index: Any = None) -> str:
        """What to do in the cases whose decisions are `points`, `[B, d]`, in a few words."""
        distinct, place = distinct_rows(points)
        counts, order = place.bincount().sort(descending=True, stable=True)
        if len(points) == 1:
            action = self.instruction(points[0])
        elif len(distinct) == 1:
            action = f"{self.instruction(points[0])} in {'both' if len(points) == 2 else f'all {len(points):,}'} cases"
        elif len(distinct) > _MOST_NAMED or any(self._are_amounts(distinct)):
            action = f"take the decision listed for each of the {len(points):,} cases"
        else:
            first, *others = map(quoted, self(distinct[order]))
            shares = [f"{name} in {count:,}" for name, count in zip(others, counts[1:].tolist(), strict=True)]
            action = "take " + listed([f"{first} in {counted(int(counts[0]), 'case')}", *shares])
        if index is not None and index.nunique() == 1:
            return f"For {plain(case_names(index, [0])[0], 48)}, {action}"
        return capitalised(action)

    def instruction(self, point: Tensor) -> str:
        """Such as "take “ferry”", or "set chairs to 235 and tables to 86"."""
        entries = _cleaned(point[None])[0]
        used = entries.nonzero()[0]
        if len(used) > _FEW_ENTRIES or not self._are_amounts(point[None])[0]:
            return f"take {quoted(self.of(point))}"
        return "set " + listed([f"{self._variable(j)} to {quantity(entries[j])}" for j in used])

    def columns(self, points: Tensor, header: str = "What to do", most: int = 8) -> list[TextColumn]:
        """A decision in each row: its name, and for plans of `most` amounts or fewer a column for each."""
        entries = _cleaned(points)
        used = np.flatnonzero(entries.any(0)).tolist()
        names = self(points)
        if self.variables is None or _is_choice(entries) or len(used) > most:
            return [TextColumn(header, "name", names)]
        own = [MISSING if unnamed else name for name, unnamed in zip(names, self._are_amounts(points), strict=True)]
        amounts = [TextColumn(self._variable(j), "entry", list(map(quantity, entries[:, j]))) for j in used]
        return [TextColumn(header, "name", own), *amounts]

    def explained(self, points: Tensor, others: Tensor | None = None, relation: str = "") -> Section:
        """What those of the decisions `[N, d]` hold whose names are shortened.

        Each is set against its row of `others`, which `relation` describes, unless the two are the same.
        """
        others = points if others is None else others.to(points)
        names = self(points)
        other_names = self(others)
        first_rows = sorted({name: row for row, name in reversed(list(enumerate(names)))}.values())
        shortened = np.logical_or(self._shortened(points), self._shortened(others))
        rows = [row for row in first_rows if shortened[row]]
        total = len(rows)
        rows = rows[:MOST_ROWS]
        compared = [row for row in rows if names[row] != other_names[row]]
        changes = {row: self.difference(points[row], others[row]) for row in compared}
        columns = [
            TextColumn("Decision", "name", [names[row] for row in rows]),
            TextColumn("Holds", "words", [self.contents(points[row]) for row in rows]),
            TextColumn(relation, "label", [other_names[row] if row in changes else MISSING for row in rows]),
            TextColumn("How that differs", "words", [changes.get(row, MISSING) for row in rows]),
        ]
        caption = "A code comes from what the decision holds, so it is the same in every report."
        return Section("What each decision holds", TextTable(columns, total, caption))

    def contents(self, point: Tensor) -> str:
        """The entries that are not zero."""
        entries = _cleaned(point[None])[0]
        used = entries.nonzero()[0]
        if _is_choice(entries):
            return some([self._variable(j) for j in used], _MOST_ENTRIES)
        return some([f"{self._variable(j)} = {quantity(entries[j])}" for j in used], _MOST_ENTRIES)

    def difference(self, point: Tensor, other: Tensor) -> str:
        """What `other` does otherwise than `point`, the largest changes first."""
        own, theirs = _cleaned(torch.stack([point.double(), other.double()]))
        changed = (own.astype(np.float32) != theirs.astype(np.float32)).nonzero()[0]
        if not _is_choice(own) or not _is_choice(theirs):
            changed = changed[np.argsort(-np.abs(theirs - own)[changed], kind="stable")]
            changes = [f"{self._variable(j)} = {quantity(theirs[j])} (not {quantity(own[j])})" for j in changed]
            return some(changes, _MOST_ENTRIES)
        added = [self._variable(j) for j in changed if theirs[j]]
        dropped = [self._variable(j) for j in changed if own[j]]
        parts = [
            f"{verb} {some(names, _MOST_ENTRIES)}" for verb, names in (("adds", added), ("drops", dropped)) if names
        ]
        return "; ".join(parts) or "nothing"

    def _are_amounts(self, points: Tensor) -> list[bool]:
        """Whether each decision is some amounts of named variables, with no name of its own."""
        if self.variables is None or _is_choice(_cleaned(points)):
            return [False] * len(points)
        rows = zip(self._labels(points), to_numpy(points), strict=True)
        return [label == describe(entries, self.variables) for label, entries in rows]

    def _shortened(self, points: Tensor) -> list[bool]:
        labels = self._labels(points) if len(points) else []
        return [name != plain(label) for name, label in zip(self(points), labels, strict=True)]

    def _name(self, label: str, entries: np.ndarray, code: str) -> str:
        if label != describe(entries, self.variables):
            return plain(label) if len(label) <= _LONGEST_NAME else f"{plain(label, 38)} ({self._distinct(code)})"
        is_long_list = len(label) > _LONGEST_LIST and np.count_nonzero(entries) > _FEW_ENTRIES
        return f"Plan {self._distinct(code)}" if is_long_list or len(label) > _LONGEST_NAME else plain(label)

    def _distinct(self, code: str) -> str:
        others = self._sharing.get(code[:_CODE_LENGTH], set()) - {code}
        length = _CODE_LENGTH
        while any(other.startswith(code[:length]) for other in others):
            length += 1
        return code[:length]

    def _variable(self, entry: int) -> str:
        return plain(self.variables[entry], 60) if self.variables else f"z{entry}"


def entry_columns(points: Tensor, variables: Sequence[str] | None, taken: Iterable[str]) -> dict[str, np.ndarray]:
    """A frame's column for each entry of the decisions `[N, d]`. A name that is `taken` gets an underscore."""
    used = set(taken)
    columns = {}
    for entry, values in enumerate(to_numpy(points).T):
        name = variables[entry] if variables else f"z{entry}"
        while name in used:
            name += "_"
        used.add(name)
        columns[name] = values
    return columns


def case_names(index: Any, rows: Sequence[int]) -> list[str]:
    """The labels that a pandas `index` has at `rows`, as text; with no index, the rows' numbers."""
    if index is None:
        return [str(row) for row in rows]
    labels = index[list(rows)]
    if labels.nlevels == 1:
        # Pandas leaves out the time of day where it is always midnight.
        return [str(label) for label in (labels.astype(str) if labels.dtype.kind == "M" else labels)]
    levels = (case_names(labels.get_level_values(level), range(len(labels))) for level in range(labels.nlevels))
    return [", ".join(parts) for parts in zip(*levels, strict=True)]


def with_labels(frame: "pd.DataFrame", header: str) -> "pd.DataFrame":
    """The frame for export: its index becomes the first column, in which numbers stay numbers."""
    index = frame.index
    frame = frame.reset_index(drop=True)
    frame.insert(0, header, index.tolist() if index.dtype.kind in "iuf" else case_names(index, range(len(index))))
    return frame


def case_column(index: Any, rows: Sequence[int]) -> TextColumn:
    name = getattr(index, "name", None)
    header = plain(name, 30) if isinstance(name, str) and name else "Case"
    return TextColumn(header, "index", [plain(label, 48) for label in case_names(index, rows)])


def group_column(groups: Sequence[Hashable] | None, rows: Iterable[int]) -> TextColumn:
    return TextColumn("Group", "label", [MISSING if groups is None else plain(groups[row], 48) for row in rows])


def infeasible_column(counts: Sequence[float]) -> TextColumn:
    """Empty, unless some decision was ever infeasible."""
    return TextColumn("Infeasible", "number", [f"{count:,.0f}" for count in counts] if any(counts) else [])


def given_columns(given: "pd.DataFrame | None", rows: Sequence[int]) -> list[TextColumn]:
    """The covariates and known inputs: a column for each if they are few, and otherwise one for all."""
    if given is None:
        return []
    columns = []
    for name, values in given.iloc[list(rows)].items():
        cells = [quantity(float(v)) if isinstance(v, numbers.Real) and v is not bool(v) else str(v) for v in values]
        columns.append(TextColumn(plain(name, 30), "label", [plain(cell, 30) for cell in cells]))
    if len(columns) <= _MOST_GIVEN_COLUMNS:
        return columns
    pairs = [[f"{column.header} {column.cells[row]}" for column in columns] for row in range(len(rows))]
    return [TextColumn("Given", "words", [some(row, _MOST_GIVEN) for row in pairs])]


def _cleaned(points: Tensor) -> np.ndarray:
    """With zeros in place of what a solver's rounding left."""
    rows = to_numpy(points).astype(np.float64)
    largest = np.abs(rows).max(1, keepdims=True, initial=0)
    return np.where(np.abs(rows) > _NEGLIGIBLE * largest, rows, 0.0)


def _codes(points: Tensor) -> list[str]:
    codes = []
    for row in _cleaned(points):
        # In single precision, two solves of one decision agree.
        first, second, *rest = hashlib.blake2b(row.astype("<f4").tobytes(), digest_size=12).digest()
        digits = f"{int.from_bytes(bytes(rest), 'big') % 10**20:020d}"
        codes.append(_LETTERS[first % len(_LETTERS)] + _LETTERS[second % len(_LETTERS)] + digits)
    return codes


def _is_choice(entries: np.ndarray) -> bool:
    return bool(np.isin(entries.astype(np.float32), (0, 1)).all())
