"""`torchcredo monitor`: one step of a daily job. Running it twice on the same labelled files changes nothing."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from ..data.tables import counted, label_texts, listed, oldest_first
from ..monitor import Monitor
from .inputs import METADATA_KEY, Frames, index_of, new_cases, recall, relabelled, take, tells_cases_apart
from .run import Run


def run_monitor(run: Run) -> Monitor:
    """The file changes only if every step succeeds."""
    arguments = run.arguments
    path = run.opened(arguments.saved)
    monitor = Monitor.load(path)
    if METADATA_KEY not in monitor.metadata:
        raise ValueError(f"{path} was not saved by torchcredo backtest, so its tables are unknown. Use it from Python.")
    form: dict[str, Any] = monitor.metadata[METADATA_KEY]
    recall(run, form)
    for label in arguments.drop:
        _drop(monitor, label)
    closed = {*(form["warmup"] or ()), *form.setdefault("dropped", []), *arguments.drop}
    form["dropped"] += arguments.drop
    if arguments.outcomes:
        _observe(run, monitor, form, closed)
    if (cases := new_cases(run, monitor.problem, form)) is not None:
        seen = closed | _settled(monitor) | set(_waiting(monitor))
        cases, labels = _fresh(run, cases, seen, arguments.new or arguments.forecasts)
        if len(index_of(cases)):
            monitor.predict(**cases, labels=labels)
    if arguments.drop or arguments.outcomes or cases is not None:
        monitor.save(path)
    arguments.unit = arguments.unit or form["unit"]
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


def _observe(run: Run, monitor: Monitor, form: dict[str, Any], closed: set[str]) -> None:
    source = run.arguments.outcomes
    names = monitor.problem.scenario_names or []
    frame = run.reader.read(source, names)
    order = oldest_first(frame.index, source)
    past = {"y": frame[names] if order is None else frame[names].iloc[order]}
    past, labels = _fresh(run, past, closed | _settled(monitor), source)
    outcomes = past["y"].to_numpy()
    if not tells_cases_apart(monitor.problem, form):
        # All cases are alike, so each is decided just before its outcome.
        for row in range(len(outcomes)):
            monitor.predict(labels=labels and labels[row : row + 1])
            monitor.observe(outcomes[row : row + 1])
    elif len(outcomes):
        monitor.observe(outcomes if labels is None else outcomes[_as_they_wait(labels, _waiting(monitor), source)])
    run.note(f"Outcomes: {counted(len(outcomes), 'case')} settled.")


def _fresh(run: Run, cases: Frames, seen: set[str], source: str) -> tuple[Frames, list[str] | None]:
    """Without those that the monitor has had already, and their labels."""
    labels = label_texts(index_of(cases))
    if not labels:
        return cases, None
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{source} has several rows labelled {listed(repeated, 3)}. Give each case its own label.")
    if old := [label for label in labels if label in seen]:
        run.note(f"{source}: left out, as the monitor has had them already: {listed(old, 5)}.")
    is_fresh = np.array([label not in seen for label in labels])
    return take(relabelled(cases, labels), is_fresh), [label for label in labels if label not in seen]


def _as_they_wait(labels: list[str], waiting: list[str], source: str) -> list[int]:
    rows = {label: row for row, label in enumerate(labels)}
    if unknown := [label for label in rows if label not in waiting]:
        raise ValueError(
            f"{source} has outcomes for {listed(unknown, 5)}, but the cases that wait are: {listed(waiting, 5)}. Give "
            "each case in --new before its outcome, under the same label."
        )
    if skipped := [label for label in waiting[: len(rows)] if label not in rows]:
        raise ValueError(
            f"{source} has no outcome for {skipped[0]}, which has waited longer. Add it, or give up on it with "
            f"--drop {skipped[0]}."
        )
    return [rows[label] for label in waiting[: len(rows)]]
