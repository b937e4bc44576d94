"""Public data from the folder that `TORCHCREDO_DATA` names, or simulated rows of the same form where it is not set."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_HALF_HOURS = 48
_GRID_SIDE = 5
_SHORTEST_TRIP = 6


class Prices(NamedTuple):
    """One row for each day, oldest first, and a column for each half hour."""

    actual: "pd.DataFrame"
    forecast: "pd.DataFrame"
    """What was expected the day before."""
    source: str
    """Whose data this is, or that it is simulated."""


class Roads(NamedTuple):
    """A road network, with one row for each past period."""

    seconds: "pd.DataFrame"
    """The time to drive each segment."""
    conditions: "pd.DataFrame"
    """What was known beforehand."""
    incidence: "pd.DataFrame"
    """A row for each zone and a column for each segment: 1 where it starts, and -1 where it ends."""
    trips: "pd.DataFrame"
    """A simulated trip for each period, with a column for each zone: 1 at its origin, and -1 at its destination."""
    source: str
    """Whose data this is, or that it is simulated."""


def electricity_prices() -> Prices:
    """Half-hourly electricity prices in euros for each MWh, with their day-ahead forecasts.

    Returns:
        Those of the Irish market from 2011 to 2013 if `TORCHCREDO_DATA` is set, and otherwise simulated ones.
    """
    import pandas as pd

    columns = [f"{period // 2:02}:{30 * (period % 2):02}" for period in range(_HALF_HOURS)]
    if (folder := _folder()) is None:
        days = pd.date_range("2011-11-01", periods=790, name="date")
        actual, forecast = (pd.DataFrame(table, days, columns) for table in _simulated_prices(len(days)))
        return Prices(actual, forecast, "simulated prices")
    table = pd.read_csv(folder / "energy" / "sem_prices_daily.csv", index_col="date", parse_dates=True)
    actual, forecast = (table.filter(regex=rf"^{kind}_\d").set_axis(columns, axis=1) for kind in ("price", "forecast"))
    return Prices(actual, forecast, "Irish prices, by Simonis and others")


def los_angeles() -> Roads:
    """Travel times on the segments of a road network, with the conditions that were known beforehand.

    Returns:
        Those of downtown Los Angeles if `TORCHCREDO_DATA` is set, and otherwise simulated ones on a grid.
    """
    import pandas as pd

    if (folder := _folder()) is None:
        return _simulated_roads(3640)
    seconds, conditions = (pd.read_csv(folder / "la_travel" / f"{name}_twoyear.csv") for name in "YX")
    segments = [tuple(ends) for ends in seconds.columns.str.extract(r"(\d+)\D+(\d+)").to_numpy()]
    incidence = _incidence(segments)
    conditions = pd.get_dummies(conditions.filter(regex="^(?!lag)"), dtype=float)
    source = "Los Angeles times, by Kallus and Mao from Uber Movement"
    seconds = seconds.set_axis(incidence.columns, axis=1)
    return Roads(seconds, conditions, incidence, _trips(incidence, len(seconds)), source)


def _folder() -> Path | None:
    folder = os.environ.get("TORCHCREDO_DATA")
    return Path(folder) if folder else None


def _simulated_prices(days: int) -> tuple[np.ndarray, np.ndarray]:
    """An evening peak that moves with the season, and errors that last for hours."""
    random = np.random.default_rng(0)
    hour = np.arange(_HALF_HOURS) / 2
    peak = 19 - 1.5 * np.cos(2 * np.pi * np.arange(days) / 365)[:, None]
    daytime = 20 * np.sin(np.pi * hour / 24) ** 2
    forecast = 40 + daytime + random.lognormal(4, 0.4, (days, 1)) * np.exp(-((hour - peak) ** 2) / 2)
    errors = random.normal(size=(days, _HALF_HOURS)) @ np.exp(-np.abs(hour - hour[:, None]))
    return forecast * np.exp(errors * random.uniform(0.02, 0.12, (days, 1))), forecast


def _simulated_roads(periods: int) -> Roads:
    """One-way streets to the east and the south."""
    import pandas as pd

    random = np.random.default_rng(0)
    zones = np.arange(_GRID_SIDE**2).reshape(_GRID_SIDE, _GRID_SIDE).astype(str)
    east = zip(zones[:, :-1].flat, zones[:, 1:].flat, strict=True)
    south = zip(zones[:-1].flat, zones[1:].flat, strict=True)
    incidence = _incidence([*east, *south])
    count = incidence.shape[1]
    conditions = pd.DataFrame(random.normal(size=(periods, 3)), columns=["traffic", "rain", "hour"])
    delays = conditions.to_numpy() @ random.normal(0, 0.15, (3, count)) + random.normal(0, 0.1, (periods, count))
    seconds = pd.DataFrame(random.uniform(80, 200, count) * np.exp(delays), columns=incidence.columns)
    return Roads(seconds, conditions, incidence, _trips(incidence, periods), "simulated times")


def _incidence(segments: list[tuple[str, str]]) -> "pd.DataFrame":
    import pandas as pd

    zones = sorted({str(zone) for ends in segments for zone in ends}, key=int)
    columns = {f"{start}-{end}": [float(zone == start) - (zone == end) for zone in zones] for start, end in segments}
    return pd.DataFrame(columns, index=zones)


def _trips(incidence: "pd.DataFrame", count: int) -> "pd.DataFrame":
    """Between random zones that are connected, but not by few segments."""
    import pandas as pd
    from scipy.sparse.csgraph import shortest_path

    ends = incidence.to_numpy()
    segments_between = shortest_path((ends > 0) @ (ends < 0).T, unweighted=True)
    pairs = np.argwhere(np.isfinite(segments_between) & (segments_between >= _SHORTEST_TRIP))
    origins, destinations = np.random.default_rng(0).choice(pairs, count).T
    zones = np.eye(len(incidence))
    return pd.DataFrame(zones[origins] - zones[destinations], columns=incidence.index)
