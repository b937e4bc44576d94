"""A monitor's record of its cases, and how a label tells a new case from a repeat or a correction."""

import math
import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch

from ..core.diagnostics import warn
from ..data.cases import Cases, Rows
from ..data.labels import ByLabel, day_of, differ, label_key, some_labels


@dataclass(slots=True, eq=False)
class Entry:
    """One case. The groups of fields are filled in turn: when it is read, decided, given a reading, and settled."""

    label: Hashable = None
    group: Hashable = None
    known: Sequence[float] = ()
    checksum: int = -1
    """Of the context and the samples; -1 if a file of format 2 did not keep them."""

    decision: Sequence[float] = ()
    rounding: float = 0.0
    score: float = math.nan
    quantile: float = math.nan
    scale: float = math.nan
    infeasible: bool = False
    """Whether the decision is so in every draw."""

    case: int = -1
    advised: bool = True
    after: int = -1
    """How many cases were settled when it got its reading."""
    risk: float = math.nan
    regret_bound: float = math.nan
    revised_risk: float = math.nan
    """The reading that it would have got, had no earlier case needed a correction."""
    revised_regret_bound: float = math.nan

    y: Sequence[float] = ()
    """With 0 for each censored value. Empty while there is no outcome, or if a file of format 2 did not keep it."""
    y_rounding: float = 0.0
    censored: bool = False
    objective: float = math.nan
    regret: float = math.nan
    failed: bool = False
    alarm: bool = False

    closed: bool = False
    """Whether it can no longer be amended: it was dropped, or is part of the state from which the monitor started."""
    corrected: str = ""
    """In a copy that is kept for the record, what was replaced: the "inputs", the "outcome" or the "reading"."""

    def same_inputs(self, other: "Entry") -> bool:
        if self.checksum < 0:
            return self.closed or (self.score, list(self.decision)) == (other.score, list(other.decision))
        return self.checksum == other.checksum and _close(self.known, other.known, 0.0)

    def same_outcome(self, other: "Entry") -> bool:
        if not self.y:
            return self.closed
        return self.censored == other.censored and _close(self.y, other.y, max(self.y_rounding, other.y_rounding))


@dataclass(eq=False)
class Ledger:
    """Dates and names say which case a row is. Row numbers do not, since each day's table may bring the same ones."""

    waiting: dict[int, Entry] = field(default_factory=dict)
    """By number, oldest first."""
    settled: list[Entry] = field(default_factory=list)
    """In the order of their outcomes."""
    closed: list[Entry] = field(default_factory=list)
    """The labelled rows that were fitted or calibrated on, and the dropped cases."""
    superseded: list[Entry] = field(default_factory=list)
    """Entries as they stood before a correction."""
    missed: dict[Hashable, Hashable] = field(default_factory=dict)
    """By their keys, the labels of outcomes that came with nothing from which their cases could be decided."""
    cases_seen: int = 0

    def __iter__(self) -> Iterator[Entry]:
        return chain(self.closed, self.settled, self.waiting.values())

    @cached_property
    def by_label(self) -> ByLabel[Entry]:
        return ByLabel((entry.label, entry) for entry in self)

    def close(self, entry: Entry) -> None:
        entry.closed = True
        self.closed.append(entry)
        vars(self).pop("by_label", None)

    def add(self, entry: Entry) -> None:
        """Give a new case its number, and let it wait."""
        if "by_label" in vars(self):
            self.by_label.add(entry.label, entry)
        if self.missed and self.missed.pop(label_key(entry.label), None) is not None:
            entry.advised = False
        entry.case = self.cases_seen
        self.cases_seen += 1
        self.waiting[entry.case] = entry

    def drop(self, numbers: Iterable[Any] | None, labels: Iterable[Hashable] | None) -> None:
        """Close the waiting cases with these numbers or labels; with neither, the oldest."""
        if numbers is None and labels is None and not self.waiting:
            raise ValueError("No case is waiting, so there is none to drop.")
        dropped = set(() if numbers is None else numbers)
        if numbers is None and labels is None:
            dropped = {min(self.waiting)}
        shown = [entry.case if entry.label is None else entry.label for entry in self.waiting.values()]
        for label in () if labels is None else labels:
            # A case with no label is shown under its number.
            entries = self.by_label[label] or [e for e in self if e.label is None and str(e.case) == str(label)]
            if not any(entry.case in self.waiting or entry in self.closed for entry in entries):
                raise ValueError(f"Cannot drop {label}: no such case is waiting. Those that are: {some_labels(shown)}.")
            dropped |= {entry.case for entry in entries} & self.waiting.keys()
        if unknown := dropped.difference(self.waiting):
            waiting = list(self.waiting)[:8]
            raise ValueError(f"The cases {list(unknown)[:8]} are not waiting. Those that are begin {waiting}.")
        for number in sorted(dropped):
            self.close(self.waiting.pop(number))

    def before_start(self, rows: list[Entry]) -> dict[Entry, None]:
        """Those that are dated before the last of the rows from which the monitor started."""
        days = (day_of(entry.label) for entry in self.closed if entry.case < 0) if rows else ()
        start = max(filter(None, days), default=None)
        return dict.fromkeys(row for row in rows if start and (day_of(row.label) or start) < start)

    def match_cases(self, rows: list[Entry]) -> dict[Entry, Entry]:
        """The entry that each row repeats or corrects. The other rows are new cases."""
        matches = {}
        for alike in self._grouped(rows):
            earlier = self.by_label[alike[0].label]
            for group in {row.group for row in alike} if earlier else ():
                own = [row for row in alike if row.group == group]
                left = [entry for entry in earlier if entry.group == group or (entry.closed and entry.checksum < 0)]
                # Where several cases share a label, only the whole set shows which of them has changed.
                whole = len(own) >= sum(not entry.closed for entry in left)
                for row in own:
                    if twin := next((entry for entry in left if entry.same_inputs(row)), None):
                        matches[row] = twin
                        left.remove(twin)
                changed = [row for row in own if whole and row not in matches]
                matches |= zip(changed, (entry for entry in left if not entry.closed), strict=False)
        return matches

    def match_outcomes(self, rows: list[Entry], *, named: bool, strict: bool) -> dict[Entry, Entry | None]:
        """The entry that each row settles, repeats or corrects; None if its case was never decided."""
        matches: dict[Entry, Entry | None] = {}
        for alike in self._grouped(rows) if named else ():
            matches |= self._match_label(alike, strict)
        taken = set(matches.values())
        free = (entry for entry in self.waiting.values() if entry not in taken)
        oldest = next(free, None)
        for row in (row for row in rows if row not in matches):
            if oldest is not None and not differ(row.label, oldest.label):
                matches[row] = oldest
                oldest = next(free, None)
            elif named:
                matches[row] = None
            elif oldest is None:
                raise ValueError(
                    f"y has {len(rows)} rows, but {len(self.waiting)} cases are waiting. Each case must be decided "
                    "before its outcome comes in, unless both are labelled with a date or a name."
                )
            else:
                raise ValueError(
                    f"y has a row numbered {row.label}, but the oldest waiting cases begin with {oldest.label}. Pass "
                    "their outcomes in that order. If the rows are right and only their labels differ, pass "
                    "y.to_numpy()."
                )
        unknown = [row for row in rows if matches[row] is None]
        for alike in self._grouped(unknown) if named else ():
            if all(map(alike[0].same_outcome, alike)):
                matches |= dict.fromkeys(alike[1:], alike[0])
            else:
                matches |= _unpaired(alike, 0, strict)
        return {row: matches[row] for row in rows}

    def _grouped(self, rows: list[Entry]) -> list[list[Entry]]:
        """The labelled rows, those together whose labels name the same cases."""
        groups = defaultdict(list)
        for row in rows:
            if row.label is not None:
                groups[tuple(self.by_label[row.label]) or label_key(row.label)].append(row)
        return list(groups.values())

    def _match_label(self, rows: list[Entry], strict: bool) -> dict[Entry, Entry]:
        entries = self.by_label[rows[0].label]
        if not entries:
            return {}
        for pool in (entries, [entry for entry in entries if not entry.closed]):
            if len(pool) == len(rows):
                return dict(zip(rows, pool, strict=True))
        waiting = [entry for entry in entries if entry.case in self.waiting]
        if len(waiting) >= len(rows):
            return dict(zip(rows, waiting, strict=False))
        if len(entries) == 1 and all(map(rows[0].same_outcome, rows)):
            return {rows[0]: entries[0]} | dict.fromkeys(rows[1:], rows[0])
        twins = {row: entry for row in rows for entry in entries if entry.same_outcome(row)}
        return twins if len(twins) == len(rows) else _unpaired(rows, len(entries), strict)


def case_entries(cases: Cases, labels: Sequence[Hashable]) -> list[Entry]:
    parts = [np.zeros((len(cases), 0), np.float32)]
    for values in (cases.x, None if cases.samples is None else cases.samples.transpose(0, 1)):
        if values is not None:
            # In single precision, since the last digits of a number may differ between two readings of it.
            parts.append(values.flatten(1).to("cpu", torch.float32).numpy() + 0)
    checksums = map(zlib.crc32, np.ascontiguousarray(np.hstack(parts)))
    known = [()] * len(cases) if cases.known is None else cases.known.tolist()
    columns = labels, cases.groups or [None] * len(cases), known, checksums
    return [Entry(*values) for values in zip(*columns, strict=True)]


def note_outcomes(entries: Sequence[Entry], rows: Rows) -> None:
    censored = torch.zeros_like(rows.y, dtype=torch.bool) if rows.censored is None else rows.censored
    for entry, y, flag in zip(entries, rows.y.masked_fill(censored, 0).tolist(), censored.any(1).tolist(), strict=True):
        entry.y = y
        entry.y_rounding = rows.rounding
        entry.censored = flag


def _unpaired(rows: list[Entry], cases: int, strict: bool) -> dict[Entry, Entry]:
    """Each as a repeat of itself, so that it changes nothing."""
    cause = (
        f"{len(rows)} row(s) of outcomes are labelled {rows[0].label}, and the monitor has {cases} case(s) with that "
        "label, so they cannot be paired."
    )
    remedy = "Keep one row for each case, and give each case a label of its own."
    if strict:
        raise ValueError(f"{cause} {remedy}")
    warn(f"{cause} They are left out.", remedy=remedy)
    return dict(zip(rows, rows, strict=True))


def _close(first: Sequence[float], other: Sequence[float], rounding: float) -> bool:
    tolerance = max(rounding, 1e-12)
    return first == other or all(math.isclose(a, b, rel_tol=tolerance) for a, b in zip(first, other, strict=True))
