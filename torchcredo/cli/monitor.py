"""`torchcredo monitor`: one step of a daily job. Running it twice on the same labelled files changes nothing."""

from functools import partial
from typing import Any

import numpy as np

from ..data.tables import Labels, read_numbers, require_names
from ..data.tables.messages import counted, listed
from ..monitor import Monitor
from .cases import CaseFormat, Cases, check_distinct, new_cases
from .run import Run
from .study import METADATA_KEY, existing


def run_monitor(run: Run) -> Monitor:
    """The file changes only if every step succeeds."""
    arguments = run.arguments
    path = existing(arguments.saved)
    monitor = Monitor.load(path)
    run.reader.fingerprint(path)
    if METADATA_KEY not in monitor.metadata:
        raise ValueError(f"{path} was not saved by torchcredo backtest, so its tables are unknown. Use it from Python.")
    saved: dict[str, Any] = monitor.metadata[METADATA_KEY]
    for warning in saved["warnings"]:
        run.messages.warn(warning)
    form = CaseFormat.from_saved(saved)
    for label in arguments.drop:
        _drop(monitor, label)
    closed = {*(saved["warmup"] or ()), *saved.setdefault("dropped", []), *arguments.drop}
    saved["dropped"] += arguments.drop
    if arguments.outcomes:
        _observe(run, monitor, form, closed)
    if (cases := new_cases(run, monitor.problem, form)) is not None:
        _predict(run, monitor, cases, closed)
    if arguments.drop or arguments.outcomes or cases is not None:
        monitor.save(path)
    arguments.unit = arguments.unit or saved["unit"]
    run.deliver(monitor, partial(monitor.to_csv, waiting=True))
    return monitor


def _waiting(monitor: Monitor) -> list[str]:
    return list(map(str, monitor.waiting.index))


def _settled(monitor: Monitor) -> set[str]:
    return set(map(str, monitor.to_frame().index))


def _drop(monitor: Monitor, label: str) -> None:
    waiting = _waiting(monitor)
    if label not in waiting:
        raise ValueError(f"--drop {label}: no such case is waiting. Those that are: {listed(waiting, 5)}.")
    monitor.drop(int(monitor.waiting["case"].iloc[waiting.index(label)]))


def _observe(run: Run, monitor: Monitor, form: CaseFormat, closed: set[str]) -> None:
    names = monitor.problem.scenario_names or []
    table = run.reader.table(run.arguments.outcomes, names)
    columns = list(require_names(table, names, "the uncertain values").values())
    zeros = len(columns) if run.arguments.blanks == "zero" else 0
    outcomes = Cases(y=read_numbers(table, columns, run.messages, zeros=zeros))
    if table.labels is not None:
        outcomes.keys = table.labels.keys()
        outcomes = _fresh(run, outcomes[_oldest_first(table.labels)], closed | _settled(monitor), table.name)
    if not form.tells_cases_apart(monitor.problem):
        # All cases are alike, so each is decided just before its outcome.
        for row in range(len(outcomes)):
            outcome = outcomes[np.array([row])]
            monitor.predict(labels=outcome.keys)
            monitor.observe(outcome.y)
    elif len(outcomes):
        monitor.observe(_as_they_wait(outcomes, _waiting(monitor), table.name).y)
    run.messages.note(f"Outcomes: {counted(len(outcomes), 'case')} settled.")


def _oldest_first(labels: Labels) -> np.ndarray:
    return labels.by_date() if labels.dates is not None or labels.doubt else np.arange(len(labels.texts))


def _fresh(run: Run, cases: Cases, seen: set[str], source: str) -> Cases:
    """Without those that the monitor has had already."""
    if cases.keys is None:
        return cases
    check_distinct(cases.keys, source)
    if old := [key for key in cases.keys if key in seen]:
        run.messages.note(f"{source}: left out, as the monitor has had them already: {listed(old, 5)}.")
    return cases[np.array([row for row, key in enumerate(cases.keys) if key not in seen], dtype=int)]


def _as_they_wait(outcomes: Cases, waiting: list[str], source: str) -> Cases:
    if outcomes.keys is None:
        return outcomes
    rows = {key: row for row, key in enumerate(outcomes.keys)}
    if unknown := [key for key in rows if key not in waiting]:
        raise ValueError(
            f"{source} has outcomes for {listed(unknown, 5)}, but the cases that wait are: {listed(waiting, 5)}. Give "
            "each case in --new before its outcome, under the same label."
        )
    if skipped := [key for key in waiting[: len(rows)] if key not in rows]:
        raise ValueError(
            f"{source} has no outcome for {skipped[0]}, which has waited longer. Add it, or give up on it with "
            f"--drop {skipped[0]}."
        )
    return outcomes[np.array([rows[key] for key in waiting[: len(rows)]])]


def _predict(run: Run, monitor: Monitor, cases: Cases, closed: set[str]) -> None:
    seen = closed | _settled(monitor) | set(_waiting(monitor))
    cases = _fresh(run, cases, seen, run.arguments.new or run.arguments.forecasts)
    if len(cases):
        monitor.predict(**cases.given, labels=cases.keys)
