"""What a monitor shows: today's action, and how the stated risks held against what followed."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..conformal.online import FALSE_ALARM
from ..core.arguments import check_count
from ..version import __version__
from . import charts
from .advice import actions_table
from .export import json_rows
from .names import Labeller, ShortNames, case_names, entry_columns, with_labels
from .render import MOST_ROWS, KeyFigure, Plot, Report, Section, TextColumn, TextTable
from .wording import MISSING, NEAREST, Wording, amount, capitalised, counted, level, out_of, percent, plain, quoted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_PERIODS = 6
_SHORTEST_PERIOD = 20
_WINDOWS = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Timeline:
    """What a monitor has seen so far, as plain data."""

    settled: "pd.DataFrame"
    """As from `Monitor.to_frame`."""
    waiting: "pd.DataFrame"
    """As `Monitor.waiting`."""
    decisions: Tensor
    """`[W, d]`: those of the waiting cases."""
    fixed_decision: Tensor | None
    """`[d]`, if the same decision is taken in every case."""
    labels: Labeller
    variables: list[str] | None
    terms: Wording
    certificate: float
    level: float
    rate: float
    warnings: Sequence[str]
    known: Sequence[str] = ()
    """The columns of the two frames that hold known inputs."""
    notes: Sequence[str] = ()
    """Sentences on corrections and on cases that got no advice."""

    @property
    def names(self) -> ShortNames:
        fixed = [] if self.fixed_decision is None else [self.fixed_decision[None]]
        return ShortNames(self.labels, self.variables, [self.decisions, *fixed])

    @property
    def alarm_row(self) -> int | None:
        """The settled case at which the alarm sounded."""
        sounded = self.settled["alarm"].to_numpy(bool)
        return int(sounded.argmax()) if sounded.any() else None

    def rows(self, *, waiting: bool = False) -> "pd.DataFrame":
        """The settled cases for export, or the waiting ones with their decisions."""
        if not waiting:
            return with_labels(self.settled, "label")
        frame = with_labels(self.waiting, "label")
        frame = frame.assign(decision=self.names(self.decisions), alarm=self.alarm_row is not None)
        return frame.assign(**entry_columns(self.decisions, self.variables, frame))

    def content(self) -> dict[str, Any]:
        return {
            "finding": self._finding(),
            "warnings": list(self.warnings),
            "alarm": self.alarm_row is not None,
            "certificate": self.certificate,
            "settings": asdict(self.terms) | {"level": self.level, "rate": self.rate, "version": __version__},
            "waiting": json_rows(self.rows(waiting=True)),
            "rows": json_rows(self.rows()),
        }

    def plot(self, ax: "Axes | None" = None, window: int | None = None) -> "Axes":
        """See `Monitor.plot`."""
        count = len(self.settled)
        if not count:
            raise ValueError("No case is settled yet, so there is nothing to plot. Call observe first.")
        window = max(_SHORTEST_PERIOD, count // _WINDOWS) if window is None else check_count(window, "window")
        window = min(window, count)
        means = self.settled[["risk", "failed"]].astype(float).rolling(window).mean().to_numpy()
        labels = case_names(self.settled.index, range(count))
        return charts.risk_over_time(ax, means, labels, window, self.certificate, self.alarm_row)

    def report(self) -> Report:
        names = self.names
        headline = self._headline(names)
        caption = (
            "The stated risk was given before each outcome was known. Where the observed failures run above it, it was "
            "too low for a while."
        )
        plots = [] if self.settled.empty else [Plot("Risk over time", caption, self.plot, 3.8, wide=True)]
        actions = self._actions_table(names)
        held = self.decisions[:0] if actions.has_entries else self.decisions[-MOST_ROWS:]
        if self.fixed_decision is not None:
            held = self.fixed_decision[None]
        sections = [
            Section(headline, actions, self._figures(), [self._finding()]),
            names.explained(held),
            Section("Risk over time", plots=plots),
            Section("Period by period", self._periods_table()),
            Section("What each number promises", glossary=self._glossary(), folded=True),
        ]
        settings = self.terms.settings | {
            "Certificate": percent(self.certificate),
            "Level of the regret bound": level(self.level),
            "Rate": f"{self.rate:g}",
        }
        return Report("Decision monitor", headline, sections, self.warnings, settings, self.alarm_row is not None)

    def _headline(self, names: ShortNames) -> str:
        """The action in the latest case, and the alarm if it is on."""
        alarm = "recalibrate: the certificate has stopped holding"
        if self.waiting.empty:
            return capitalised("no case is waiting for a decision" if self.alarm_row is None else alarm)
        labels = self.waiting.index
        latest = np.flatnonzero([label == labels[-1] for label in labels]).tolist()
        action = names.action(self.decisions[latest], None if labels.dtype.kind == "i" else labels[latest])
        return action if self.alarm_row is None else f"{action}, but {alarm}"

    def _actions_table(self, names: ShortNames) -> TextTable:
        """The cases that wait for an outcome, the latest first."""
        waiting = self.waiting.iloc[::-1]
        if waiting.empty:
            return TextTable([], 0)
        caption = (
            f"{counted(len(waiting), 'case')} {'waits' if len(waiting) == 1 else 'wait'} for an outcome. Risk is the "
            f"chance of not being {self.terms.goal}."
        )
        return actions_table(waiting, self.decisions.flip(0), waiting[list(self.known)], names, self.terms, caption)

    def _figures(self) -> list[KeyFigure]:
        settled = self.settled
        if settled.empty:
            return []
        terms = self.terms
        seen = _seen(settled)
        failures = f"{out_of(settled['failed'].sum(), len(settled))} cases were not {terms.goal}."
        figures = [
            KeyFigure("Fell short so far", percent(settled["failed"].mean()), failures),
            KeyFigure("Stated risk", percent(settled["risk"].mean()), "The mean of the risks given beforehand."),
            KeyFigure("Mean regret", terms.amount(seen["regret"].mean()), f"Lost in a case against {terms.benchmark}."),
        ]
        if count := seen["objective"].count():
            total = terms.amount(seen["objective"].sum(), NEAREST)
            figures.append(KeyFigure(f"Total {terms.objective}", total, f"Over {counted(count, 'case')}."))
        return figures

    def _finding(self) -> str:
        settled = self.settled
        terms = self.terms
        followed = "the rule" if self.fixed_decision is None else quoted(self.names.of(self.fixed_decision))
        certificate = f"the certificate of {percent(self.certificate)}"
        if settled.empty:
            risk = f"the limit on the risk of {followed} not being {terms.goal}"
            return " ".join([f"No outcome has come in yet to test {certificate}, {risk}.", *self.notes, *terms.caveats])
        record = f"{followed} was not {terms.goal} in {settled['failed'].sum():,} of {counted(len(settled), 'case')}"
        if self.alarm_row is None:
            sentences = [f"The alarm has not sounded: {record}, against {certificate}."]
            if settled["failed"].mean() > 0.5:
                sentences.append("So most cases fall short: the alarm asks only whether more do than was certified.")
            sentences.append("A quiet alarm does not prove the certificate, and lags behind a change.")
        else:
            when = plain(case_names(settled.index, [self.alarm_row])[0], 48)
            later = settled["failed"].iloc[self.alarm_row + 1 :]
            sentences = [f"The alarm sounded at case {when}, so {certificate} should no longer be quoted."]
            sentences.append(f"In all, {record}.")
            if len(later):
                sentences.append(f"Since the alarm it has fallen short in {out_of(later.sum(), len(later))}.")
            sentences.append("Fit and calibrate on recent rows, and start a new monitor.")
        return " ".join([*sentences, *self._on_regrets(), *self.notes, *terms.caveats])

    def _on_regrets(self) -> list[str]:
        settled = self.settled
        seen = _seen(settled)
        misses = percent(_beyond_bound(settled) / len(settled))
        aim = level(round(1 - self.level, 12))
        sentences = [f"The regret was above its bound in {misses} of cases; the aim is {aim}."]
        if unlimited := np.isinf(settled["regret_bound"]).sum():
            sentences.append(f"In {counted(unlimited, 'case')} no limit could be put on the regret.")
        if infinite := np.isinf(seen["regret"]).sum():
            sentences.append(f"In {counted(infinite, 'case')} the decision was infeasible, or the objective unbounded.")
        if censored := len(settled) - len(seen):
            sentences.append(
                f"In {counted(censored, 'case')} the outcome was censored. Those count as falling short, and are left "
                "out of the means and the total, which may therefore be too good."
            )
        return sentences

    def _periods_table(self) -> TextTable:
        settled = self.settled
        count = min(_MOST_PERIODS, max(1, len(settled) // _SHORTEST_PERIOD))
        periods = [settled.iloc[rows] for rows in np.array_split(np.arange(len(settled)), count) if len(rows)]
        spans = [" to ".join(plain(label, 30) for label in case_names(cases.index, [0, -1])) for cases in periods]
        objectives = [amount(_seen(cases)["objective"].mean(), NEAREST) for cases in periods]
        regrets = [amount(_seen(cases)["regret"].mean()) for cases in periods]
        columns = [
            TextColumn("Cases", "name", spans),
            TextColumn("Stated risk", "key", [percent(cases["risk"].mean()) for cases in periods]),
            TextColumn("Fell short", "key", [percent(cases["failed"].mean()) for cases in periods]),
            TextColumn(self.terms.heading(f"Mean {self.terms.objective}"), "number", objectives),
            TextColumn(self.terms.heading("Mean regret"), "number", regrets),
            TextColumn("Above the bound", "number", [out_of(_beyond_bound(cases), len(cases)) for cases in periods]),
            TextColumn("Alarm", "label", ["on" if cases["alarm"].any() else MISSING for cases in periods]),
        ]
        return TextTable(columns, len(periods), "The stated risk is the mean of those given beforehand.")

    def _glossary(self) -> dict[str, str]:
        promise = "With a rate of 0 it holds only if the cases do not drift."
        if self.rate:
            promise = (
                "However the cases drift, over any stretch the failures exceed the sum of the stated risks by at most "
                f"{1 / self.rate:,.6g}, plus the most cases that ever wait at once. Just after a change it lags."
            )
        return self.terms.glossary | {
            "Stated risk": f"The risk given for a case before its outcome was known. {promise}",
            "Regret bound": f"It is adjusted as outcomes come in, to hold in about {level(self.level)} of cases.",
            "Certificate": "The upper limit on the long-run risk, from the cases before the monitor was started.",
            "Alarm": "It sounds when the failures contradict the certificate, and then stays on. While the certificate "
            f"is true, the chance that it ever sounds is at most {level(FALSE_ALARM)}.",
        }


def _seen(cases: "pd.DataFrame") -> "pd.DataFrame":
    """The settled cases whose outcome was seen in full."""
    return cases[~cases["censored"].astype(bool)]


def _beyond_bound(cases: "pd.DataFrame") -> int:
    return int((cases["regret"] > cases["regret_bound"]).sum())
