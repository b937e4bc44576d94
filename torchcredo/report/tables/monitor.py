"""The tables of a monitor."""

import numpy as np

from ..findings.monitor import beyond_bound
from ..names import case_names
from ..numbers import MISSING, amount, out_of, plain
from ..results.timeline import Timeline
from .decisions import Pairing, contents_table
from .table import Column, Table, group_column, risk_column

_MOST_PERIODS = 6
_LEAST_PERIOD = 20


def monitor_tables(timeline: Timeline, most: int) -> list[Table]:
    """The latest `most` waiting cases, and the settled ones by period; each only if there are any."""
    return [table for table in (_waiting(timeline, most), _periods(timeline)) if table.total]


def monitor_contents(timeline: Timeline, most: int, entries: int) -> Table:
    pairings = [Pairing(point) for point in timeline.decisions[-most:]]
    if timeline.fixed_decision is not None:
        pairings.append(Pairing(timeline.fixed_decision))
    return contents_table(timeline.names, pairings, "", most, entries)


def _waiting(timeline: Timeline, most: int) -> Table:
    waiting = timeline.waiting.iloc[-most:]
    rows = range(len(waiting))
    columns = [
        Column("Case", "index", [plain(label, 48) for label in case_names(waiting.index, rows)]),
        group_column(waiting["group"].tolist() if "group" in waiting else None, rows),
        Column("What to do", "name", timeline.names(timeline.decisions[-most:])),
        risk_column("Risk", waiting["risk"], "key"),
        Column("Regret bound", "key", [timeline.terms.limit(bound) for bound in waiting["regret_bound"]]),
    ]
    return Table("Cases that wait for an outcome", "", columns, len(timeline.waiting))


def _periods(timeline: Timeline) -> Table:
    settled = timeline.settled
    count = min(_MOST_PERIODS, max(1, len(settled) // _LEAST_PERIOD))
    periods = [settled.iloc[rows] for rows in np.array_split(np.arange(len(settled)), count) if len(rows)]
    spans = [" to ".join(plain(label, 30) for label in case_names(cases.index, [0, -1])) for cases in periods]
    columns = [
        Column("Cases", "name", spans),
        risk_column("Stated risk", [cases["risk"].mean() for cases in periods], "key"),
        risk_column("Fell short", [cases["failed"].mean() for cases in periods], "key"),
        Column(timeline.terms.heading("Mean regret"), "number", [amount(cases["regret"].mean()) for cases in periods]),
        Column("Above the bound", "number", [out_of(beyond_bound(cases), len(cases)) for cases in periods]),
        Column("Alarm", "group", ["on" if cases["alarm"].any() else MISSING for cases in periods]),
    ]
    return Table("Period by period", "The stated risk is the mean of those given beforehand.", columns, len(periods))
