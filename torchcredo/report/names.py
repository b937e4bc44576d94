"""Names for cases, short names for long decisions, and what a decision holds."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.conversion import to_numpy
from ..problems.names import describe
from .numbers import plain

Labeller = Callable[[Tensor], list[str]]
"""Gives the full name of each decision in `[N, d]`."""

_LONGEST_NAME = 48
_LONGEST_LIST = 24
_FEW_ENTRIES = 4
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

    def shortened(self, points: Tensor) -> list[bool]:
        """Whether each name needs explaining."""
        return [name != plain(label) for name, label in zip(self(points), self._labels(points), strict=True)]

    def contents(self, point: Tensor, most: int) -> str:
        """The entries that are not zero, `most` at most."""
        entries = _cleaned(point[None])[0]
        used = entries.nonzero()[0]
        if _is_choice(entries):
            return _some([self._variable(j) for j in used], most)
        return _some([f"{self._variable(j)} = {entries[j]:,.6g}" for j in used], most)

    def difference(self, point: Tensor, other: Tensor, most: int) -> str:
        """What `other` does otherwise than `point`, the largest changes first."""
        own, theirs = _cleaned(torch.stack([point.double(), other.double()]))
        changed = (own != theirs).nonzero()[0]
        if not _is_choice(own) or not _is_choice(theirs):
            changed = changed[np.argsort(-np.abs(theirs - own)[changed], kind="stable")]
            return _some([f"{self._variable(j)} = {theirs[j]:,.6g} (not {own[j]:,.6g})" for j in changed], most)
        added = [self._variable(j) for j in changed if theirs[j]]
        dropped = [self._variable(j) for j in changed if own[j]]
        parts = [f"{verb} {_some(names, most)}" for verb, names in (("adds", added), ("drops", dropped)) if names]
        return "; ".join(parts) or "nothing"

    def _name(self, label: str, entries: np.ndarray, code: str) -> str:
        label_length = len(label)
        if label != describe(entries, self.variables):
            return plain(label) if label_length <= _LONGEST_NAME else f"{plain(label, 38)} ({self._distinct(code)})"
        is_long_list = label_length > _LONGEST_LIST and np.count_nonzero(entries) > _FEW_ENTRIES
        return f"Plan {self._distinct(code)}" if is_long_list or label_length > _LONGEST_NAME else plain(label)

    def _distinct(self, code: str) -> str:
        others = self._sharing.get(code[:_CODE_LENGTH], set()) - {code}
        length = _CODE_LENGTH
        while any(other.startswith(code[:length]) for other in others):
            length += 1
        return code[:length]

    def _variable(self, entry: int) -> str:
        return plain(self.variables[entry], 60) if self.variables else f"z{entry}"


def entry_columns(points: Tensor, variables: Sequence[str] | None, taken: Iterable[str]) -> dict[str, np.ndarray]:
    """A column for each entry of the decisions `[N, d]`. A name that is `taken` gets an underscore."""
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
    some = index[list(rows)]
    if some.nlevels == 1:
        # Pandas leaves out the time of day where it is always midnight.
        return [str(label) for label in (some.astype(str) if some.dtype.kind == "M" else some)]
    levels = (case_names(some.get_level_values(level), range(len(some))) for level in range(some.nlevels))
    return [", ".join(parts) for parts in zip(*levels, strict=True)]


def case_heading(index: Any) -> str:
    name = getattr(index, "name", None)
    return plain(name, 30) if isinstance(name, str) and name else "Case"


def _cleaned(points: Tensor) -> np.ndarray:
    """Without the rounding by which two solves of one decision differ."""
    rows = to_numpy(points).astype(np.float32)
    largest = np.abs(rows).max(1, keepdims=True, initial=0)
    return np.where(np.abs(rows) > _NEGLIGIBLE * largest, rows, np.float32(0))


def _codes(points: Tensor) -> list[str]:
    codes = []
    for row in _cleaned(points):
        first, second, *rest = hashlib.blake2b(row.astype("<f4").tobytes(), digest_size=12).digest()
        digits = f"{int.from_bytes(bytes(rest), 'big') % 10**20:020d}"
        codes.append(_LETTERS[first % len(_LETTERS)] + _LETTERS[second % len(_LETTERS)] + digits)
    return codes


def _is_choice(entries: np.ndarray) -> bool:
    return bool(np.isin(entries, (0, 1)).all())


def _some(items: list[str], most: int) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return (", ".join(items[:most]) or "nothing") + rest
