"""`torchcredo monitor`: one step of a daily job. Running it twice on the same labelled files changes nothing."""

from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import pandas as pd

from ..core.diagnostics import ReusedRowsWarning, silenced
from ..data.tables import counted, label_texts, oldest_first
from ..monitor import Monitor
from .inputs import METADATA_KEY, Frames, index_of, new_cases, recall, relabelled, take, tells_cases_apart
from .run import Run


def run_monitor(run: Run) -> Monitor:
    """The file changes only if every step succeeds."""
    arguments = run.arguments
    path = run.opened(arguments.saved)
    updates = arguments.drop or arguments.outcomes or arguments.new or arguments.forecasts
    with Monitor.open(path) if updates else nullcontext(Monitor.load(path)) as monitor:
        if METADATA_KEY not in monitor.metadata:
            raise ValueError(f"{path} was not saved by torchcredo backtest, so its tables are unknown.")
        form: dict[str, Any] = monitor.metadata[METADATA_KEY]
        recall(run, form)
        form["censored"] = run.reader.options.censored = run.reader.options.censored or form.get("censored")
        monitor.drop(labels=arguments.drop)
        cases = new_cases(run, monitor.problem, form)
        if arguments.outcomes:
            _observe(run, monitor, form, cases)
        if cases is not None:
            # A table of forecasts may well begin with the days that the monitor started from.
            run.settled.add(ReusedRowsWarning)
            monitor.predict(**_labelled(cases, form))
    arguments.unit = arguments.unit or form["unit"]
    run.deliver(monitor, partial(monitor.to_csv, waiting=True))
    return monitor


def _observe(run: Run, monitor: Monitor, form: dict[str, Any], cases: Frames | None) -> None:
    source = run.arguments.outcomes
    names = monitor.problem.scenario_names or []
    frame = run.reader.read(source, names)
    past = {"y": frame[names]}
    if column := run.reader.options.censored:
        past["censored"] = frame[column]
    order = oldest_first(frame.index, source)
    past = _labelled(past if order is None else take(past, order), form)
    before = len(monitor.to_frame())
    if label_texts(frame.index):
        # For days on which the job did not run, the table may say what was known before deciding.
        with suppress(ValueError), silenced():
            cases = new_cases(run, monitor.problem, form, source=source)
        monitor.observe(**past, **_labelled(cases or {}, form), strict=False)
    elif tells_cases_apart(monitor.problem, form):
        monitor.observe(**past)
    else:
        for row in range(len(frame)):
            monitor.predict()
            monitor.observe(**take(past, slice(row, row + 1)))
    run.note(f"Outcomes: {counted(len(monitor.to_frame()) - before, 'case')} settled, of {len(frame):,} in {source}.")


def _labelled(cases: Frames, form: dict[str, Any]) -> Frames:
    """Under their labels as text, or numbered from 0 if they have none."""
    if not cases:
        return cases
    index = index_of(cases)
    if "options" not in form and isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # A monitor that began in format 2 knows such times in UTC.
        index = index.tz_convert(None)
    return relabelled(cases, label_texts(index) or range(len(index)))
