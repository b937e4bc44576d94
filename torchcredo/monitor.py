"""Readings that stay true when cases arrive in time order."""

import math
import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .conformal.calibrators import rounded_up
from .core.diagnostics import AlarmWarning, warn, warn_once
from .core.files import FilePath, locked
from .core.progress import working
from .data.cases import Cases, Rows
from .data.checks import check_signs_as_before
from .data.columns import is_numbering
from .data.conversion import ArrayLike
from .data.labels import check_oldest_first, labels_of, names_cases, some_labels
from .data.schema import Arguments
from .decide.advice import labeller
from .decide.ledger import Entry
from .decide.rules import FixedRule, Policy
from .decide.stream import Carry, Stream
from .problems import Problem
from .programs.base import Decisions
from .report.export import as_csv
from .report.monitor import Timeline
from .report.render import Report, Reportable
from .report.wording import Wording, percent
from .storage.monitors import read_monitor, write_monitor

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_READING = ["risk", "regret_bound"]
_SETTLED = [*_READING, "regret", "failed", "alarm", "objective", "censored", "advised"]
_REVISED = ["revised_risk", "revised_regret_bound"]


class Reading(NamedTuple):
    """What a monitor says of B new cases. For a lone case with nothing to describe it, the `B` axis is dropped."""

    decisions: Tensor
    """`[B, d]`."""
    risk: Tensor
    """`[B]`: never below the calibrated risk from all the cases settled so far."""
    regret_bound: Tensor
    """`[B]`, in the objective's units."""
    cases: list[int]
    """The cases' numbers, which `Monitor.drop` takes. It is -1 for one that the monitor is done with."""
    alarm: bool
    """Whether the alarm had sounded by then."""


class Monitor(Reportable):
    """Follows one way of deciding through time. Get one from `Credo.monitor` or `Credo.backtest`.

    Whatever the order or the drift of the cases, over any stretch of them in which at most k ever wait,

        failures <= sum of the risks + 1 / rate + k

    That is a promise about the long run. Just after a change the readings lag, and the alarm is there to say so.

    A case is known by its date or name. One that comes again with the same values is a repeat, and changes nothing.
    With other values it is a correction: it is amended, with a warning, and the later readings are worked out again.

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
    def after(
        cls, stream: Stream, rows: Rows, index: Any, delay: int, *, carry: Carry | None = None, **options: Any
    ) -> "Monitor":
        """The work of `Credo.backtest`."""
        check_oldest_first(index)
        monitor = cls(stream, **options)
        with monitor._working():
            stream.backtest(rows, delay, carry)
        return monitor

    def __repr__(self) -> str:
        ledger = self._stream.ledger
        counts = f"{len(ledger.settled)} settled, {len(ledger.waiting)} waiting"
        return f"Monitor({counts}, certificate={percent(self.certificate)}, alarm={self.alarm})"

    @property
    def problem(self) -> Problem:
        """What is decided."""
        return self._stream.config.problem

    @property
    def alarm(self) -> bool:
        """Whether the failures have shown that `certificate` no longer holds. Only a correction turns it off.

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
        return self._frame(list(self._stream.ledger.waiting.values()), _READING)

    @property
    def corrections(self) -> "pd.DataFrame":
        """Each case as it stood before a correction, in the order of those.

        `corrected` says what was then replaced: its "inputs", its "outcome", or only the "reading" of a waiting case.
        """
        return self._frame(self._stream.ledger.superseded, ["corrected", "decision", *_READING, "y", "regret"])

    @property
    def total_objective(self) -> float:
        """The sum over the settled cases, by which two rules are compared. It leaves out censored ones."""
        objectives = (entry.objective for entry in self._stream.ledger.settled if not entry.censored)
        return sum((objective for objective in objectives if not math.isnan(objective)), 0.0)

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
            labels: A name or a date for each case. By default, the index of a pandas argument. If that holds whole
                numbers, or there is none, every row is a new case.

        Returns:
            The decisions, their risks and their regret bounds. With no argument, for one case. A repeat gets what it
            got before.

        Raises:
            ValueError: If the cases differ in form from the calibration rows. Nothing is changed.
        """
        stream = self._stream
        config = stream.config
        labels = None if labels is None else list(labels)
        with self._working():
            given = Arguments(x, known, samples, groups)
            cases = config.schema.read_cases(config.problem, given, None if labels is None else len(labels), "labels")
            stream.calibration.check_near(cases)
            named = labels is not None or names_cases(cases.labels)
            entries = stream.predict(cases, labels or labels_of(cases.labels, len(cases)), named=named)
        dtype = stream.calibration.rows.y.dtype

        def column(name: str) -> Tensor:
            values = [getattr(entry, name) for entry in entries]
            return torch.tensor(values if cases.count else values[0], dtype=torch.float64, device=config.device)

        return Reading(
            decisions=column("decision").to(dtype),
            risk=rounded_up(column("risk"), dtype),
            regret_bound=rounded_up(column("regret_bound"), dtype),
            cases=[entry.case for entry in entries],
            alarm=self.alarm,
        )

    def observe(
        self,
        y: ArrayLike,
        *,
        censored: ArrayLike = None,
        labels: Sequence[Hashable] | None = None,
        strict: bool = True,
        **cases: ArrayLike,
    ) -> None:
        """Settle cases: those with these dates or names, or else the oldest that wait. It warns if the alarm sounds.

        `y` may be the whole growing history. A case that was never predicted is decided now, from `cases`, and marked
        as not advised.

        Args:
            y: The scenarios that came about, `[m, p]`, or `[p]` for one case.
            censored: True for the rows `[m]`, or the values `[m, p]`, that were seen only in part. These may be NaN.
                Such a case is a failure, with an infinite regret and cost.
            labels: A name or a date for each row. By default, the index of `y`.
            strict: Whether to refuse an outcome whose case can be neither told nor decided, or to warn and go on.
            **cases: `x`, `known`, `samples` and `groups`, as for `predict`, labelled or with a row for each outcome.
                They are read only for cases that were never predicted.

        Raises:
            ValueError: If `y` is misshapen, holds NaN, or has a row that fits no case. Nothing is changed.
        """
        stream = self._stream
        config = stream.config
        given = Arguments(**cases)

        def read_cases() -> Cases | None:
            return config.schema.read_cases(config.problem, given) if cases else None

        with self._working():
            past = stream.calibration.rows.y
            rows = config.schema.read_outcomes(y, censored, past.shape[1])
            check_signs_as_before(rows.y, past, config.schema.columns.get("y"), "y")
            named = labels is not None or names_cases(rows.cases.labels)
            labels = labels_of(rows.cases.labels, len(rows)) if labels is None else list(labels)
            if len(labels) != len(rows):
                raise ValueError(f"y has {len(rows)} rows but labels has {len(labels)}. Give one for each case.")
            stream.observe(rows, labels, read_cases, named=named, strict=strict)

    def drop(self, cases: int | Iterable[int] | None = None, *, labels: Iterable[Hashable] | None = None) -> None:
        """Give up on waiting cases whose outcomes will never come. Do not choose them by how they turned out.

        Args:
            cases: Their numbers, from `waiting` or from a `Reading`. By default, the oldest.
            labels: Their dates or names instead. Dropping such a case again changes nothing.

        Raises:
            ValueError: If one of them is not waiting. Nothing is changed.
        """
        self._stream.ledger.drop(cases if cases is None or isinstance(cases, Iterable) else [cases], labels)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each settled case, under its label or number.

        Returns:
            The columns `case`; `group`, if there are groups; `risk` and `regret_bound`, as they were given; `regret`
            and `failed`; `alarm`, which says whether it had sounded once that case was settled; `objective`;
            `censored`; `advised`; and the known inputs. After a correction, `revised_risk` and `revised_regret_bound`
            are the readings as they would have been without the mistake. The promise above is then theirs.
        """
        ledger = self._stream.ledger
        return self._frame(ledger.settled, _SETTLED + _REVISED if ledger.superseded else _SETTLED)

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

        If the file holds a monitor with cases or outcomes that this one lacks, that is kept beside it, with a warning.

        Args:
            path: Where to write it.
        """
        write_monitor(path, self._stream, self.metadata)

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
        with warn_once():
            stream, metadata = read_monitor(path, problem, model, policy, device)
            monitor = cls(stream)
            monitor.metadata = metadata
            monitor._check_alarm()
        return monitor

    @classmethod
    @contextmanager
    def open(cls, path: str | os.PathLike[str], *, timeout: float = 600.0, **options: Any) -> Iterator["Monitor"]:
        """Load a monitor for a `with` block, and save it if the block ends well. Other jobs on the file wait.

        Args:
            path: The file that `save` wrote. Its lock is a file beside it, with `.lock` added to the name.
            timeout: For how many seconds to wait for another job.
            **options: As for `load`.

        Raises:
            TimeoutError: If another job has the file for longer than that.
        """
        with locked(path, timeout):
            monitor = cls.load(path, **options)
            yield monitor
            monitor.save(path)

    @contextmanager
    def _working(self) -> Iterator[None]:
        quiet = not self.alarm
        with warn_once(), working(self.progress, self.n_jobs):
            yield
            if quiet:
                self._check_alarm()

    def _check_alarm(self) -> None:
        if self.alarm:
            warn(
                "The alarm has sounded: the cases fail more often than the certificate of "
                f"{percent(self.certificate)} allows.",
                AlarmWarning,
                remedy="Stop quoting it. Fit and calibrate on recent rows, and start a new monitor.",
            )

    def _report(self) -> Report:
        return self._timeline().report()

    def _content(self) -> dict[str, Any]:
        return self._timeline().content() | {"total_objective": self.total_objective}

    def _timeline(self) -> Timeline:
        stream = self._stream
        problem = self.problem
        tolerance = stream.config.tolerance
        decisions = torch.tensor([entry.decision for entry in stream.ledger.waiting.values()], dtype=torch.float64)
        fixed = stream.policy.point if isinstance(stream.policy, FixedRule) else None
        named = None if fixed is None else Decisions(fixed[None])
        return Timeline(
            settled=self.to_frame(),
            waiting=self.waiting,
            decisions=decisions.reshape(-1, problem.dim),
            fixed_decision=fixed,
            labels=labeller(problem, named, [stream.name] if stream.name else None, torch.float64),
            variables=problem.names,
            terms=Wording(tolerance.epsilon, tolerance.relative, problem.exact, problem.maximize, self.unit),
            certificate=self.certificate,
            level=self.level,
            rate=self.rate,
            warnings=self.warnings,
            known=self._known_columns(),
            notes=self._notes(),
        )

    def _notes(self) -> list[str]:
        ledger = self._stream.ledger
        corrected = [old.label for old in ledger.superseded if old.corrected != "reading"]
        unadvised = [entry.label for entry in ledger.settled if not entry.advised]
        labels = {
            "Corrected after they first came: {}.": corrected,
            "Not advised, but counted as if the rule had been followed: {}.": unadvised,
            "Not advised, and not counted: {}.": list(ledger.missed.values()),
        }
        notes = [note.format(some_labels([*dict.fromkeys(own)][::-1])) for note, own in labels.items() if own]
        if self._stream.carried:
            notes.append(
                "Each decision set the next case's known inputs, so the certificate is only a mark for the alarm, and "
                "no guarantee. The stated risks keep their promise. Compare rules by their totals, not their regrets."
            )
        return notes

    def _known_columns(self) -> list[str]:
        labels = self._stream.config.schema.columns.get("known") or list(range(self.problem.known_dim))
        taken = {"case", "label", "group", "decision", "corrected", "y", *_SETTLED, *_REVISED}
        return [f"known[{label}]" if is_numbering(labels) or label in taken else str(label) for label in labels]

    def _frame(self, entries: list[Entry], columns: list[str]) -> "pd.DataFrame":
        import pandas as pd

        grouped = ["group"] * any(entry.group is not None for entry in entries)
        table = {name: [getattr(entry, name) for entry in entries] for name in ("case", *grouped, *columns)}
        for place, name in enumerate(self._known_columns()):
            table[name] = [entry.known[place] if entry.known else math.nan for entry in entries]
        labels = [entry.case if entry.label is None else entry.label for entry in entries]
        return pd.DataFrame(table, pd.Index(labels, tupleize_cols=False))
