"""The cases that the library is asked about, from the tables that describe them."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ..data.tables import Labels, Table, read_numbers, require_names
from ..data.tables.messages import counted, listed
from ..problems import Problem
from .covariates import Covariate, read_contexts
from .forecasts import Forecasts, read_forecasts
from .history import History
from .run import Run


@dataclass
class Cases:
    x: np.ndarray | None = None
    known: np.ndarray | None = None
    samples: np.ndarray | None = None
    labels: list[str] | None = None
    """As written, for a reader."""
    keys: list[str] | None = None
    """The same, with dates in one form."""
    y: np.ndarray | None = None
    """The outcomes of past cases."""

    @classmethod
    def labelled(cls, labels: Labels | None) -> "Cases":
        return cls() if labels is None else cls(labels=labels.texts, keys=labels.keys())

    def __len__(self) -> int:
        by_case = (self.y, self.x, self.known, self.keys)
        return len(next(part for part in by_case if part is not None))

    def __getitem__(self, rows: np.ndarray) -> "Cases":
        return Cases(
            x=None if self.x is None else self.x[rows],
            known=None if self.known is None else self.known[rows],
            samples=None if self.samples is None else self.samples[:, rows],
            labels=None if self.labels is None else [self.labels[row] for row in rows],
            keys=None if self.keys is None else [self.keys[row] for row in rows],
            y=None if self.y is None else self.y[rows],
        )

    @property
    def given(self) -> dict[str, Any]:
        """The keywords of the library's calls."""
        return {"x": self.x, "known": self.known, "samples": self.samples}


@dataclass
class CaseFormat:
    """What describes a case. A saved file keeps it, to read later tables in the same way."""

    covariates: list[Covariate] = field(default_factory=list)
    forecast_label: str | None = None
    """The title of the column that ties forecasts to cases, if forecasts stand in for a model."""

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "CaseFormat":
        return cls([Covariate(**fields) for fields in saved.get("covariates", [])], saved.get("forecast_label"))

    def to_saved(self) -> dict[str, Any]:
        return asdict(self)

    def columns(self, problem: Problem) -> list[str]:
        """Those that a table of new cases must have."""
        names = [covariate.name for covariate in self.covariates] + (problem.known_names or [])
        return list(dict.fromkeys(names))

    def tells_cases_apart(self, problem: Problem) -> bool:
        return bool(self.columns(problem) or self.forecast_label)


def past_cases(run: Run, history: History) -> tuple[Cases, CaseFormat, Forecasts | None]:
    """In the file's order."""
    labels = history.labels
    cases = replace(Cases.labelled(labels), x=history.x, known=history.known, y=history.y)
    if not run.arguments.forecasts:
        return cases, CaseFormat(history.covariates), None
    if labels is None or cases.keys is None:
        raise ValueError("--forecasts needs a column of dates or case names in the history. Add one to both files.")
    check_distinct(cases.keys, run.arguments.history)
    forecasts = read_forecasts(run, history.uncertain, labels.title)
    served = np.array([key in forecasts.members for key in cases.keys])
    if served.any() and not served.all():
        lacking = [cases.keys[row] for row in np.flatnonzero(~served)]
        run.messages.warn(
            f"{forecasts.name} has no forecast for {counted(len(lacking), 'past case')}, which are left out: "
            f"{listed(lacking, 5)}. If those were harder than the others, the risk is too low."
        )
        cases = cases[np.flatnonzero(served)]
    cases.samples = forecasts.of(cases.keys or [])
    return cases, CaseFormat(forecast_label=labels.title), forecasts


def new_cases(
    run: Run,
    problem: Problem,
    form: CaseFormat,
    table: Table | None = None,
    forecasts: Forecasts | None = None,
    past_keys: frozenset[str] = frozenset(),
) -> Cases | None:
    """Those of `--new`; or, without it, those of `--forecasts` that are not past. None if there are none.

    `table` and `forecasts` are those files, if they have been read.
    """
    arguments = run.arguments
    columns = form.columns(problem)
    if arguments.forecasts and form.forecast_label is None:
        raise ValueError("This was calibrated without forecasts, so it cannot vouch for any. Leave out --forecasts.")
    if arguments.forecasts and forecasts is None:
        forecasts = read_forecasts(run, problem.scenario_names or [], form.forecast_label or "")
    if not arguments.new:
        keys = [] if forecasts is None or columns else [key for key in forecasts.members if key not in past_keys]
        return Cases(samples=forecasts.of(keys), labels=keys, keys=keys) if forecasts and keys else None
    if not form.tells_cases_apart(problem):
        raise ValueError("This was saved without covariates, so all cases are alike to it. Leave out --new.")
    table = table or run.reader.table(arguments.new, columns or [form.forecast_label or ""], "cases")
    cases = _read_table(run, table, problem, form)
    if form.forecast_label is not None:
        if forecasts is None or cases.keys is None:
            raise ValueError(f"New cases need their members in --forecasts, tied by a column {form.forecast_label!r}.")
        cases.samples = forecasts.of(cases.keys)
    return cases


def check_distinct(keys: list[str], source: str) -> None:
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        raise ValueError(f"{source} has several rows labelled {listed(repeated, 3)}. Give each case its own label.")


def _read_table(run: Run, table: Table, problem: Problem, form: CaseFormat) -> Cases:
    cases = Cases.labelled(table.labels)
    if form.covariates:
        cases.x = read_contexts(table, form.covariates, run.messages)
    if problem.known_names:
        columns = require_names(table, problem.known_names, "the known inputs")
        cases.known = read_numbers(table, list(columns.values()), run.messages)
    if not table.rows:
        raise ValueError(f"{table.name} has no cases. Give it a row for each.")
    count = counted(len(table.rows), table.line)
    run.messages.note(f"Cases: {count} of {table.name}, in order. Context 0 is {table.row_name(0)}.")
    return cases
