"""`torchcredo backtest`: fit and calibrate on the oldest rows, and run a monitor through the others."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.diagnostics import DriftWarning
from ..credo import Credo
from ..data.tables.messages import counted
from .cases import Cases, past_cases
from .decisions import Decisions, read_own_plans
from .history import History
from .model import read_problem
from .run import Run
from .study import METADATA_KEY, calibrated, fitted_part, training_count


def run_backtest(run: Run) -> None:
    arguments = run.arguments
    model = read_problem(run)
    past, form, _ = past_cases(run, _by_date(run, model.history))
    plans = read_own_plans(arguments.decisions, model.problem, run.reader, run.messages)
    if plans is not None and len(plans.points) > 1:
        raise ValueError(f"A backtest follows one plan, but {arguments.decisions} has {len(plans.points):,}. Keep one.")
    on_history = list(run.messages.warnings)
    training, held, later = _split_in_order(run, past)
    # Drift is what a monitor is for.
    run.messages.settled.add(DriftWarning)
    credo = calibrated(run, model.problem, training, held)
    monitor = credo.backtest(
        _followed(run, credo, plans, later),
        pd.DataFrame(later.y, index=later.keys, columns=model.problem.scenario_names),
        **later.given,
        delay=arguments.delay,
        level=arguments.level,
        rate=arguments.rate,
    )
    if arguments.save is not None:
        monitor.metadata[METADATA_KEY] = form.to_saved() | {
            "unit": arguments.unit,
            "warnings": on_history,
            "warmup": past.keys and past.keys[: len(past) - len(later)],
        }
        monitor.save(arguments.save)
        run.messages.note(f"Saved the monitor as {arguments.save}.")
    run.deliver(monitor, monitor.to_csv)


def _by_date(run: Run, history: History) -> History:
    labels = history.labels
    if labels is not None and (labels.dates is not None or labels.doubt):
        return history.in_order(labels.by_date())
    run.messages.warn(
        f"{run.arguments.history} has no column of dates, so its rows are taken to be oldest first. If they are not, "
        "the backtest looks ahead."
    )
    return history


def _split_in_order(run: Run, past: Cases) -> tuple[Cases | None, Cases, Cases]:
    warmup = round(run.arguments.warmup * len(past))
    if not 2 <= warmup < len(past):
        raise ValueError(
            f"--warmup {run.arguments.warmup:g} of {counted(len(past), 'row')} leaves {warmup} to start from and "
            f"{len(past) - warmup} to run through. Give more rows, or another share."
        )
    count = training_count(run, warmup)
    training, held, later = np.split(np.arange(len(past)), [count, warmup])
    fitting = f"{count:,} {fitted_part(run)}, " if count else ""
    run.messages.note(f"Rows, oldest first: {fitting}{len(held):,} calibrate, and {len(later):,} are run through.")
    return past[training] if count else None, past[held], past[later]


def _followed(run: Run, credo: Credo, plans: Decisions | None, later: Cases) -> Any:
    if plans is not None:
        return plans.points[0]
    advice = credo.recommend(**later[np.arange(1)].given, by=run.arguments.by)
    run.messages.note(f"Followed: the advice, whose rule is {advice.rule!r}.")
    return advice
