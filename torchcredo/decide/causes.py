"""What causes a decision's regret: put one uncertain value at its forecast mean, and see how much regret goes."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.diagnostics import silenced
from ..core.progress import track
from ..data.cases import Rows, spread_places
from ..data.conversion import to_numpy
from ..programs.base import Decisions
from ..programs.losses import losses
from .config import Config
from .scenarios import observed
from .validation import Validation

if TYPE_CHECKING:
    import pandas as pd

MAX_SOLVES = 2000
_MOST_FAST_TRIALS = 200_000
"""Pairs of a row and an uncertain value, where they take no call to a solver."""


def causes(validation: Validation, column: int = 0, max_solves: int = MAX_SOLVES) -> "pd.DataFrame":
    """The work of `Credo.explain`, for the decision in this `column` of the validation."""
    import pandas as pd

    config = validation.config
    rows = validation.calibration.rows
    decisions = validation.decisions
    if not decisions.paired:
        decisions = Decisions(decisions.points[column, None], float(decisions.rounding_of_each[column]))
    width = rows.y.shape[1]
    seen = torch.arange(len(rows), device=config.device)
    if rows.censored is not None:
        seen = seen[~rows.censored.any(1)]
    used = seen[spread_places(len(seen), _most_rows(config, width, max_solves), config.device)]
    forecast = _forecast_means(config, rows[used])
    scenarios = observed(rows[used])

    def regrets_and_failures(y: Tensor) -> tuple[Tensor, Tensor]:
        found = losses(config.program, decisions[used], replace(scenarios, y=y), config.tolerance)
        return found.regret.flatten(), found.failed.sum()

    table = scenarios.y.new_zeros(width, 3)
    with silenced():
        regrets, failures = regrets_and_failures(scenarios.y)
        for entry in track(range(width if len(used) else 0), "Causes"):
            y = scenarios.y.clone()
            y[0, :, entry] = forecast[:, entry]
            remaining, still_failing = regrets_and_failures(y)
            table[entry, 0] = regrets.isinf().sum() - remaining.isinf().sum()
            table[entry, 1] = (regrets - remaining).nan_to_num(0.0, 0.0, 0.0).mean()
            table[entry, 2] = failures - still_failing

    names = config.problem.scenario_names or config.schema.columns.get("y") or [f"y{entry}" for entry in range(width)]
    index = pd.Index(names, name="uncertain_value", tupleize_cols=False)
    frame = pd.DataFrame(to_numpy(table), index, ["made_feasible", "regret_removed", "failures_removed"])
    frame["made_feasible"] = frame["made_feasible"].clip(lower=0)
    frame = frame.sort_values(["made_feasible", "regret_removed"], ascending=False, kind="stable")
    frame.loc[frame.pop("made_feasible") > 0, "regret_removed"] = math.inf
    return frame.astype({"failures_removed": int}).assign(rows=len(used))


def affordable_causes(validation: Validation, column: int = 0) -> "pd.DataFrame | None":
    """The causes that a report shows; None if the uncertain values are too many for the usual number of solves."""
    width = validation.calibration.rows.y.shape[1]
    if not validation.config.program.is_fast and 10 * _solves_per_row(validation.config, width) > MAX_SOLVES:
        return None
    return causes(validation, column)


def _solves_per_row(config: Config, width: int) -> int:
    return (1 + width) * (1 + config.problem.has_recourse)


def _most_rows(config: Config, width: int, max_solves: int) -> int:
    if config.program.is_fast:
        return max(100, _MOST_FAST_TRIALS // width)
    needed = _solves_per_row(config, width)
    if needed > max_solves:
        raise ValueError(
            f"Explaining {width:,} uncertain values takes {needed:,} solves for each row, and max_solves is "
            f"{max_solves:,}. Raise it to {30 * needed:,} or more."
        )
    return max_solves // needed


def _forecast_means(config: Config, rows: Rows) -> Tensor:
    """`[n, p]`: the mean of each row's draws; with nothing to draw from, the mean of the rows."""
    if not len(rows) or not config.sampler.serves(rows.cases):
        return rows.y.double().mean(0).expand(len(rows), -1)
    blocks = config.sampler.blocks(rows.cases)
    return torch.cat([config.sampler.scenarios(rows.cases[block]).y.mean(0) for block in blocks])
