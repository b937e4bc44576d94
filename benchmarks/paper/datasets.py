"""The public data sets, read from their makers' files. docs/appendix/results.md says where each comes from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchcredo as tc

_PERIODS, _WINDOW = 48, 4


class Task(NamedTuple):
    """Rows are in time order."""

    problem: tc.Problem
    x: Tensor
    y: Tensor


def solar(folder: Path) -> Tensor:
    """`[168, 4]`: new installations in each month at four substations."""
    return _tensor(pd.read_csv(folder / "solar" / "real_records.csv", index_col=0))


def energy(folder: Path) -> Task:
    """Pick the day's cheapest four half-hours in a row, knowing the calendar and the day-ahead forecasts."""
    table = pd.read_csv(folder / "energy" / "prices2013.dat", sep=r"\s+")
    days = table.pivot(index=["Year", "Month", "Day"], columns="PeriodOfDay")
    days = days[days["SMPEP2"].notna().all(axis=1)]  # The clocks skip an hour on two days.
    calendar = [days[name][0] for name in ("HolidayFlag", "DayOfWeek", "WeekOfYear")]
    month = days.index.get_level_values("Month")
    wind, load = days["ForecastWindProduction"], days["SystemLoadEA"]
    x = np.column_stack([*calendar, month, wind.mean(axis=1), load.mean(axis=1), load.max(axis=1), days["SMPEA"]])
    windows = sum(np.eye(_PERIODS - _WINDOW + 1, _PERIODS, offset) for offset in range(_WINDOW))
    return Task(tc.FiniteProblem(windows), torch.tensor(x), _tensor(days["SMPEP2"]))


def travel(folder: Path) -> Task:
    """Pick the fastest route across downtown Los Angeles, knowing the period, the weather and earlier travel times."""
    x, y, A, b = (
        pd.read_csv(folder / "la_travel" / f"{name}.csv")
        for name in ("X_twoyear", "Y_twoyear", "A_downtwon_1221to1256", "b_downtwon_1221to1256")
    )
    problem = tc.LinearProgram(A_eq=A.to_numpy(), b_eq=b["b"].to_numpy(), bounds=(0, None), search="edges")
    return Task(problem, _tensor(pd.get_dummies(x)), _tensor(y))


def _tensor(table: pd.DataFrame) -> Tensor:
    return torch.tensor(table.to_numpy(float))
