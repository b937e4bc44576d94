"""A file of ensemble forecasts: a row for each case and member."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.tables import Labels, Table, as_label, match_names, read_numbers, require_names
from ..data.tables.messages import counted, listed
from .run import Run


@dataclass
class Forecasts:
    name: str
    members: dict[str, np.ndarray]
    """`[K, p]` for each case, by its key."""

    def of(self, keys: Sequence[str]) -> np.ndarray:
        """`[K, B, p]`."""
        if missing := [key for key in keys if key not in self.members]:
            raise ValueError(
                f"{self.name} has no forecast for {listed(missing, 5)}. Add it; the cases there begin "
                f"{listed(list(self.members), 3)}."
            )
        return np.stack([self.members[key] for key in keys], 1)


def read_forecasts(run: Run, uncertain: Sequence[str], label_title: str) -> Forecasts:
    """`label_title` heads the column that tells the history's cases apart."""
    table = run.reader.table(run.arguments.forecasts, uncertain)
    columns = require_names(table, uncertain, "the uncertain values")
    values = read_numbers(table, list(columns.values()), run.messages)
    rows = defaultdict(list)
    for row, key in enumerate(_case_keys(table, label_title)):
        rows[key].append(row)
    ((size, _),) = Counter(map(len, rows.values())).most_common(1)
    for key, members in rows.items():
        if len(members) != size:
            raise ValueError(
                f"{table.name} has {counted(len(members), 'member')} for the case {key!r}, but {size:,} for most. Give "
                "every case the same number."
            )
    run.messages.note(f"Forecasts: {counted(size, 'member')} for each of {counted(len(rows), 'case')} in {table.name}.")
    return Forecasts(table.name, {key: values[members] for key, members in rows.items()})


def _case_keys(table: Table, label_title: str) -> list[str]:
    column = match_names(table, [label_title]).get(label_title)
    labels: Labels | None = table.labels
    if labels is not None and labels.column == column:
        return labels.keys()
    if column is None:
        raise ValueError(
            f"{table.name} has no column {label_title!r} to say which case each member is for. Name it as in the "
            "history."
        )
    return [as_label(cell) for cell in table.column(column)]
