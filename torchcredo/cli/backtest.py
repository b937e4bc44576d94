"""`torchcredo backtest`: fit and calibrate on the oldest rows, and run a monitor through the others."""

from typing import Any

import numpy as np

from ..core.diagnostics import DriftWarning
from ..data.tables import counted, label_texts, oldest_first
from .inputs import (
    METADATA_KEY,
    aims,
    before_deciding,
    calibrated,
    fitted_part,
    form_of,
    read_plans,
    read_problem,
    relabelled,
    take,
    training_count,
    with_forecasts,
)
from .run import Run


def run_backtest(run: Run) -> None:
    arguments = run.arguments
    problem, past = read_problem(run)
    order = oldest_first(past["y"].index, arguments.history)
    if order is None:
        run.warn(
            f"{arguments.history} has no column of dates, so its rows are taken to be oldest first. If they are not, "
            "the backtest looks ahead."
        )
    past, _ = with_forecasts(run, past if order is None else take(past, order))
    form = form_of(run, past)
    labels = label_texts(past["y"].index)
    past = relabelled(past, labels)
    if not labels:
        form["options"]["labels"] = []
    plans = read_plans(run, problem)
    if plans is not None and len(plans) > 1:
        raise ValueError(f"A backtest follows one plan, but {arguments.decisions} has {len(plans):,}. Keep one.")
    on_history = list(run.warnings)
    training, held, later = _split_in_order(run, len(past["y"]))
    # Drift is what a monitor is for.
    run.settled.add(DriftWarning)
    credo = calibrated(run, problem, past, training, held)
    followed: Any
    if plans is None:
        followed = credo.recommend(**before_deciding(take(past, later[:1])), **aims(run))
        run.note(f"Followed: the advice, whose rule is {followed.rule!r}.")
    else:
        followed = plans
    cases = take(past, later)
    if not labels:
        cases = relabelled(cases, range(len(later)))
    monitor = credo.backtest(followed, **cases, delay=arguments.delay, level=arguments.level, rate=arguments.rate)
    if arguments.save is not None:
        monitor.metadata[METADATA_KEY] = form | {"unit": arguments.unit, "warnings": on_history}
        monitor.save(arguments.save)
        run.note(f"Saved the monitor as {arguments.save}.")
    run.deliver(monitor, monitor.to_csv)


def _split_in_order(run: Run, rows: int) -> list[np.ndarray]:
    warmup = round(run.arguments.warmup * rows)
    if not 2 <= warmup < rows:
        raise ValueError(
            f"--warmup {run.arguments.warmup:g} of {counted(rows, 'row')} leaves {warmup} to start from and "
            f"{rows - warmup} to run through. Give more rows, or another share."
        )
    count = training_count(run, warmup)
    fitting = f"{count:,} {fitted_part(run)}, " if count else ""
    run.note(f"Rows, oldest first: {fitting}{warmup - count:,} calibrate, and {rows - warmup:,} are run through.")
    return np.split(np.arange(rows), [count, warmup])
