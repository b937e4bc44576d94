"""The calibration rows, and what they show about a set of decisions. Each finding is worked out once."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..conformal import VennAbers
from ..conformal.checks import check_drift, check_overlap, check_repeats
from ..core.conversion import to_numpy
from ..core.diagnostics import SolverWarning, warn
from ..core.tolerance import Tolerance
from ..problems import Problem
from .estimator import Estimator
from .rows import Rows, joined
from .subject import Subject

_MOST_RECORDS = 8


@dataclass(eq=False)
class Calibration:
    y: Tensor
    rounding: float
    x: Tensor | None
    logged: Subject | None
    groups: Tensor | None
    """`[n]`: each row's place in `labels`."""
    labels: list[Hashable]
    last_pick: tuple[Tensor, int] | None = None
    """What `select` last chose with these rows, and among how many."""
    _records: dict[tuple[Any, ...], "Record"] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_records": {}, "last_pick": None}

    @cached_property
    def span(self) -> tuple[Tensor, Tensor] | None:
        """Each covariate's least and greatest value."""
        return None if self.x is None else (self.x.amin(0), self.x.amax(0))

    def check(self, training: Rows | None, errors: Tensor | None) -> None:
        """Warn of signs that the rows are not fresh and exchangeable. `errors` is each row less one draw."""
        if training is not None and training[0].shape[1] == self.y.shape[1]:
            y, x = training
            alike = x is not None and self.x is not None and x.shape[1] == self.x.shape[1]
            check_overlap(joined(y, x if alike else None), joined(self.y, self.x if alike else None))
        check_repeats(joined(self.y, self.x))
        spread = (self.y - self.y.median(0).values if errors is None else errors).norm(dim=1)
        series = torch.column_stack([spread, self.y, *(() if errors is None or self.x is None else [errors])])
        for group in range(min(len(self.labels), 20)) if self.labels else [None]:
            check_drift(series[self.rows_of(group)])

    def picked_from(self, z: Any) -> int:
        return self.last_pick[1] if self.last_pick is not None and self.last_pick[0] is z else 1

    def rows_of(self, group: int | None) -> Tensor | slice:
        return slice(None) if group is None or self.groups is None else (self.groups == group).nonzero()[:, 0]

    def part(self, rows: Tensor) -> "Calibration":
        """Some of the rows, without their groups and logged decisions."""
        return Calibration(self.y[rows], self.rounding, None if self.x is None else self.x[rows], None, None, [])

    def codes(self, labels: list[Hashable]) -> Tensor:
        """Each label's place, or -1 with a warning."""
        place = {label: index for index, label in enumerate(self.labels)}
        if unseen := list(dict.fromkeys(label for label in labels if label not in place)):
            warn(
                f"No calibration row is in the groups {unseen[:8]}, so their risk is 1. Calibrate with rows from them."
            )
        return torch.tensor([place.get(label, -1) for label in labels], device=self.y.device)

    def record(self, problem: Problem, subject: Subject, epsilon: float, estimator: Estimator | None) -> "Record":
        """`subject` is shared by the rows or paired with them. `estimator` draws for the rows' contexts."""
        digest = hashlib.blake2b(to_numpy(subject.decisions.points).tobytes()).digest()
        assignment = None if subject.assignment is None else subject.assignment.cpu().numpy().tobytes()
        draws = None if estimator is None else (estimator.draws.seed, estimator.draws.num_samples)
        key = (problem, digest, subject.decisions.rounding, assignment, epsilon, draws)
        if key not in self._records:
            if len(self._records) >= _MOST_RECORDS:
                del self._records[next(iter(self._records))]
            self._records[key] = Record(self, problem, subject, epsilon, estimator)
        return self._records[key]


def read_groups(groups: Any, rows: int | None, name: str = "groups") -> list[Hashable]:
    """One label for each of `rows` rows; a lone label serves them all."""
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    labels = list(labels) if isinstance(labels, list | tuple | range) else [labels] * (rows or 1)
    if not labels or rows not in (None, len(labels)):
        raise ValueError(f"{name} must give one label for each of the {rows} rows, but gives {len(labels)}.")
    for row, label in enumerate(labels):
        if not isinstance(label, Hashable) or label is None or str(label) in ("<NA>", "NaT") or label != label:
            raise ValueError(f"{name} has {label!r} in row {row} (counting from 0). Use a number or a text label.")
    return labels


class Record:
    """How one subject fared in the calibration rows. Matrices are `[n, D]`."""

    def __init__(
        self, rows: Calibration, problem: Problem, subject: Subject, epsilon: float, estimator: Estimator | None
    ) -> None:
        self.rows, self.problem, self.subject, self.estimator = rows, problem, subject, estimator
        self.query = problem.query(
            subject.decisions,
            rows.y,
            rows.rounding,
            tolerance=Tolerance(epsilon),
            assignment=subject.assignment,
            need="verdict",
        )
        self.unsolved = False
        self.facts: dict[Any, Any] = {}
        """A place for what others derive from this record."""

    @cached_property
    def failed(self) -> Tensor:
        failed = self.query.y.new_ones(len(self.query.y), self.subject.width, dtype=torch.bool)
        route = self.problem.last_route
        for pairs, _ in self.problem.pairs(self.query):
            failed[pairs.row, pairs.decision if self.subject.assignment is None else 0] = pairs.lower < 0
            self.unsolved |= bool((pairs.lower < 0).any())
        self.problem.last_route = route or self.problem.last_route
        return failed

    def failures(self, group: int | None = None) -> tuple[Tensor, int]:
        """Each decision's number of failures, and the number of rows."""
        if ("failures", group) not in self.facts:
            failed = self.failed[self.rows.rows_of(group)]
            self.facts["failures", group] = failed.sum(0), len(failed)
        if self.unsolved:
            warn(
                "A solve failed in the calibration rows. They count as failures, so the risk may be too high.",
                SolverWarning,
            )
        return self.facts["failures", group]

    def regrets(self) -> Tensor:
        return self.problem.regrets(self.query).values

    @cached_property
    def scores(self) -> Tensor:
        """The model's `mc` risk in each row; a constant where nothing tells the rows apart."""
        rows, subject = self.rows, self.subject
        if self.estimator is None or (rows.x is None and subject.assignment is None):
            return self.query.y.new_ones(1, 1).expand(len(rows.y), subject.width)
        if rows.x is None:
            ((_, columns),) = self.estimator.sweep(Subject(subject.decisions), None, None, ())
            return columns["mc"][0, subject.assignment, None]
        scores = self.query.y.new_empty(len(rows.y), subject.width)
        for block, columns in self.estimator.sweep(subject, rows.x, None, ()):
            scores[block] = columns["mc"]
        return scores

    def calibrated(self, scores: Tensor | None, contexts: int, groups: Tensor | None) -> Tensor:
        """The calibrated risk `[b, D]` at new scores; without them, `(failures + 1) / (n + 1)`."""
        risk = self.query.y.new_ones(contexts, self.subject.width)
        for group in [None] if groups is None else np.setdiff1d(groups.cpu().numpy(), [-1]).tolist():
            members = slice(None) if groups is None else groups == group
            failures, count = self.failures(group)
            if scores is None:
                risk[members] = (failures + 1).double() / (count + 1)
                continue
            if ("table", group) not in self.facts:
                rows = self.rows.rows_of(group)
                self.facts["table", group] = VennAbers(self.scores[rows], self.failed[rows])
            risk[members] = self.facts["table", group](scores[members])
        return risk
