"""Readings that stay true when cases arrive in time order."""

import os
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .conformal.calibrators import rounded_up
from .core.diagnostics import AlarmWarning, ReusedRowsWarning, warn, warn_once
from .core.files import FilePath
from .core.progress import track, working
from .data.cases import Rows
from .data.conversion import ArrayLike
from .data.labels import check_oldest_first, differ
from .data.schema import Arguments
from .decide.rules import FixedRule, Policy
from .decide.stream import Settled, Stream, Waiting
from .problems import Problem
from .report.export import as_csv
from .report.monitor import Timeline
from .report.render import Report, Reportable
from .report.wording import Wording, percent
from .storage.archive import read_archive, write_archive
from .storage.saving import Snapshot, snapshot_from_state, snapshot_state
from .storage.streams import stream_from_state, stream_state

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Reading(NamedTuple):
    """What a monitor says of B new cases. For a lone case with nothing to describe it, the `B` axis is dropped."""

    decisions: Tensor
    """`[B, d]`."""
    risk: Tensor
    """`[B]`: never below the calibrated risk from all the cases settled so far."""
    regret_bound: Tensor
    """`[B]`, in the objective's units."""
    cases: list[int]
    """The cases' numbers, which `Monitor.drop` takes."""
    alarm: bool
    """Whether the alarm had sounded by then."""


class Monitor(Reportable):
    """Follows one way of deciding through time. Get one from `Credo.monitor` or `Credo.backtest`.

    Whatever the order or the drift of the cases, over any stretch of them in which at most k ever wait,

        failures <= sum of the risks + 1 / rate + k

    That is a promise about the long run. Just after a change the readings lag, and the alarm is there to say so.

    Attributes:
        metadata: JSON values of your own, which `save` keeps.
        n_jobs: How many processes share the solves.
        progress: Whether long work shows a bar; by default, only on a terminal.
        unit: The objective's unit, such as "EUR" or "minutes", which is shown beside amounts. It is not saved.
        warnings: Sentences of your own on the data, which are shown with the results. They are not saved.
    """

    def __init__(self, stream: Stream, *, n_jobs: int = 1, progress: bool | None = None) -> None:
        self.metadata: dict[str, Any] = {}
        self.n_jobs = n_jobs
        self.progress = progress
        self.unit: str | None = None
        self.warnings: list[str] = []
        self._stream = stream

    @classmethod
    def after(cls, stream: Stream, rows: Rows, index: Any, delay: int, **options: Any) -> "Monitor":
        """A monitor that has predicted and observed `rows` one at a time, each outcome `delay` cases late."""
        check_oldest_first(index)
        labels = _labels_of(index, len(rows))
        for row in track(range(len(rows) + min(delay, len(rows))), "Backtest"):
            if row < len(rows):
                stream.predict(rows.cases[row : row + 1], labels[row : row + 1])
            if row >= min(delay, len(rows)):
                stream.observe(rows.y[len(stream.settled), None], rows.rounding)
        if stream.alarm.sounded:
            _warn_of_alarm(stream.alarm.certificate)
        return cls(stream, **options)

    def __repr__(self) -> str:
        counts = f"{len(self._stream.settled)} settled, {len(self._stream.waiting)} waiting"
        return f"Monitor({counts}, certificate={percent(self.certificate)}, alarm={self.alarm})"

    @property
    def problem(self) -> Problem:
        """What is decided."""
        return self._stream.config.problem

    @property
    def alarm(self) -> bool:
        """Whether the failures have shown that `certificate` no longer holds. Once on, it stays on.

        While the certificate is true, the chance that it ever sounds is at most 5%.
        """
        return self._stream.alarm.sounded

    @property
    def certificate(self) -> float:
        """The upper limit on the risk that the alarm watches."""
        return self._stream.alarm.certificate

    @property
    def level(self) -> float:
        """The share of cases in which the regret is to stay within its bound."""
        return self._stream.level.target

    @property
    def rate(self) -> float:
        """How fast the readings follow the failures."""
        return self._stream.surcharge.rate

    @property
    def waiting(self) -> "pd.DataFrame":
        """The cases that have no outcome yet, oldest first, with their `case` numbers and readings."""
        return _frame(self._stream.waiting, Waiting._fields, ["risk", "regret_bound"])

    def predict(
        self,
        *,
        x: ArrayLike = None,
        known: ArrayLike = None,
        samples: ArrayLike = None,
        groups: Any = None,
        labels: Sequence[Hashable] | None = None,
    ) -> Reading:
        """Decide new cases and give their readings. They then wait for `observe`.

        Args:
            x: The contexts, `[B, q]`.
            known: The known inputs, `[B, r]`.
            samples: Draws `[K, B, p]` that stand in for the model.
            groups: Each case's group, `[B]`.
            labels: A name or a date for each case. By default, the index of a pandas argument.

        Returns:
            The decisions, their risks and their regret bounds. With no argument, for one case.

        Raises:
            ValueError: If the cases differ in form from the calibration rows. Nothing is changed.
        """
        config = self._stream.config
        labels = None if labels is None else list(labels)
        with self._working():
            given = Arguments(x, known, samples, groups)
            cases = config.schema.read_cases(config.problem, given, None if labels is None else len(labels), "labels")
            self._stream.calibration.check_near(cases)
            fresh = self._stream.predict(cases, labels or _labels_of(cases.labels, len(cases)))
            self._check_repeat(fresh)
        dtype = self._stream.calibration.rows.y.dtype

        def column(name: str) -> Tensor:
            values = [getattr(case, name) for case in fresh]
            return torch.tensor(values if cases.count else values[0], dtype=torch.float64, device=config.device)

        return Reading(
            decisions=column("decision").to(dtype),
            risk=rounded_up(column("risk"), dtype),
            regret_bound=rounded_up(column("regret_bound"), dtype),
            cases=[case.case for case in fresh],
            alarm=self.alarm,
        )

    def observe(self, y: ArrayLike) -> None:
        """Settle the oldest waiting cases. It takes one solve for each, and warns if the alarm sounds.

        Args:
            y: The scenarios that came about, `[m, p]`, or `[p]` for one case.

        Raises:
            ValueError: If `y` is misshapen, holds NaN, has more rows than there are waiting cases, or has other
                labels than the oldest of them. Nothing is changed.
        """
        stream = self._stream
        width = stream.calibration.rows.y.shape[1]
        rows = stream.config.schema.read_outcomes(y, width=width)
        scenarios = rows.y.to(stream.config.device)
        if len(scenarios) > len(stream.waiting):
            raise ValueError(
                f"y has {len(scenarios)} rows, but {len(stream.waiting)} cases are waiting. Call predict for each case "
                "before its outcome is observed."
            )
        self._check_labels(_labels_of(rows.cases.labels, len(rows)))
        quiet = not self.alarm
        with self._working():
            stream.observe(scenarios, rows.rounding)
            if quiet and self.alarm:
                _warn_of_alarm(self.certificate)

    def drop(self, cases: int | Iterable[int] | None = None) -> None:
        """Give up on waiting cases whose outcomes will never come. Do not choose them by how they turned out.

        Args:
            cases: Their numbers, from `waiting` or from a `Reading`. By default, the oldest.

        Raises:
            ValueError: If one of them is not waiting. Nothing is changed.
        """
        waiting = [case.case for case in self._stream.waiting]
        if cases is None and not waiting:
            raise ValueError("No case is waiting, so there is none to drop.")
        cases = waiting[0] if cases is None else cases
        dropped = set(cases) if isinstance(cases, Iterable) else {cases}
        if unknown := dropped.difference(waiting):
            raise ValueError(f"The cases {list(unknown)[:8]} are not waiting. Those that are begin {waiting[:8]}.")
        self._stream.waiting = deque(case for case in self._stream.waiting if case.case not in dropped)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each settled case, under its label or number.

        Returns:
            The columns `case`, `risk`, `regret_bound`, `regret`, `failed` and `alarm`, which says whether the alarm
            had sounded once that case was settled; and `group`, if there are groups.
        """
        return _frame(self._stream.settled, Settled._fields, ["risk", "regret_bound", "regret", "failed", "alarm"])

    def to_csv(self, path: FilePath | None = None, *, waiting: bool = False) -> str:
        """The frame as CSV, after a column `label`.

        Args:
            path: Where to write it as well.
            waiting: Give the waiting cases instead, each with its decision's name and entries.

        Returns:
            The text.
        """
        return as_csv(self._timeline().rows(waiting=waiting), path)

    def plot(self, ax: "Axes | None" = None, *, window: int | None = None) -> "Axes":
        """Draw the stated risk against the observed failures over time, with the certificate and the alarm.

        Args:
            ax: Where to draw. By default, on a new figure.
            window: Over how many of the latest cases both lines are averaged. By default a twelfth, and at least 20.

        Returns:
            The axes.

        Raises:
            ValueError: If no case is settled yet.
        """
        return self._timeline().plot(ax, window)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the monitor, with its waiting cases, to one file. A failure leaves the old file whole.

        Args:
            path: Where to write it.
        """
        stream = self._stream
        state = snapshot_state(Snapshot(stream.config, None, stream.calibration))
        if state["calibration"] is None:
            raise ValueError("The model has changed since this monitor was made, so it cannot be saved.")
        write_archive(path, state | {"monitor": stream_state(stream)}, self.metadata)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        problem: Problem | None = None,
        model: Any = None,
        policy: Policy | None = None,
        device: torch.device | str | None = None,
    ) -> "Monitor":
        """Read a saved monitor, running no code. It warns if its alarm has sounded.

        Args:
            path: The file that `save` wrote.
            problem: The problem, if it holds code of your own.
            model: The model, if it is or holds code of your own.
            policy: The policy that the monitor follows, if it is a function of your own.
            device: Where the monitor is to work. By default, where `model` is, or on the CPU.

        Raises:
            ValueError: If the file is damaged, or if code of your own is missing or is not what was saved.
        """
        state, metadata = read_archive(path)
        if "monitor" not in state:
            raise ValueError(f"{path} holds a Credo, not a monitor. Read it with Credo.load.")
        with warn_once():
            snapshot = snapshot_from_state(path, state, problem, model, device)
            snapshot = Snapshot(snapshot.config.frozen(), None, snapshot.calibration)
            monitor = cls(stream_from_state(path, state["monitor"], snapshot, policy))
            monitor.metadata = metadata
            if monitor.alarm:
                _warn_of_alarm(monitor.certificate)
        return monitor

    @contextmanager
    def _working(self) -> Iterator[None]:
        with warn_once(), working(self.progress, self.n_jobs):
            yield

    def _report(self) -> Report:
        return self._timeline().report()

    def _content(self) -> dict[str, Any]:
        return self._timeline().content()

    def _timeline(self) -> Timeline:
        stream = self._stream
        problem = self.problem
        tolerance = stream.config.tolerance
        decisions = torch.tensor([case.decision for case in stream.waiting], dtype=torch.float64)
        return Timeline(
            settled=self.to_frame(),
            waiting=self.waiting,
            decisions=decisions.reshape(-1, problem.dim),
            fixed_decision=stream.policy.point if isinstance(stream.policy, FixedRule) else None,
            labels=problem.labels_of,
            variables=problem.names,
            terms=Wording(tolerance.epsilon, tolerance.relative, problem.exact, problem.maximize, self.unit),
            certificate=self.certificate,
            level=self.level,
            rate=self.rate,
            warnings=self.warnings,
        )

    def _check_labels(self, labels: list[Hashable]) -> None:
        """Labels of another kind than the cases', such as row numbers beside dates, say nothing."""
        waiting = [case.label for case in islice(self._stream.waiting, len(labels))]
        if differ(labels, waiting):
            raise ValueError(
                f"y is labelled {labels[:4]}, but the oldest waiting cases are {waiting[:4]}. Pass their outcomes in "
                "that order, and drop any case whose outcome will never come. If the rows are right and only their "
                "labels differ, pass y.to_numpy()."
            )

    def _check_repeat(self, fresh: list[Waiting]) -> None:
        """A daily job that ran twice gives the same labels as last time."""
        stream = self._stream
        earlier: Iterator[Waiting | Settled] = chain(
            islice(reversed(stream.waiting), len(fresh), None), reversed(stream.settled)
        )
        last = [(case.label, case.group) for case in islice(earlier, len(fresh))][::-1]
        dated = all(isinstance(case.label, str | date) for case in fresh)
        if dated and last == [(case.label, case.group) for case in fresh]:
            warn(
                f"The case before was also labelled {fresh[-1].label!r}. If it is the same one, it now counts twice.",
                ReusedRowsWarning,
                remedy="Then call drop with this reading's cases; otherwise give each case a label of its own.",
            )


def _labels_of(index: Any, count: int) -> list[Hashable]:
    """Pandas' own numbering from zero labels nothing."""
    if index is None or (type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1):
        return [None] * count
    return index.tolist()


def _frame(cases: Iterable[Any], fields: Sequence[str], columns: list[str]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame(list(cases), columns=list(fields))
    labels = [case.case if case.label is None else case.label for case in cases]
    grouped = ["group"] if table["group"].notna().any() else []
    return table[["case", *grouped, *columns]].set_axis(pd.Index(labels, tupleize_cols=False))


def _warn_of_alarm(certificate: float) -> None:
    warn(
        f"The alarm has sounded: the cases fail more often than the certificate of {percent(certificate)} allows.",
        AlarmWarning,
        remedy="Stop quoting it. Fit and calibrate on recent rows, and start a new monitor.",
    )
