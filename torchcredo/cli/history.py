"""The table of the past: which columns are costs, which are covariates, and which are unused."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .covariates import Covariate, describe, encode, is_identifier
from .messages import Messages, listed
from .tables import Table, as_label, looks_numeric, match_names, name_key, near_matches, read_numbers, require_names

_TOTAL = re.compile(r"(?i)(grand |sub-?)?totals?\b.{0,12}|.{0,12}\b(sub-?)?totals?:?")


@dataclass
class History:
    variables: list[str]
    """Those with a column of costs, in the model's order."""
    y: np.ndarray
    x: np.ndarray | None
    covariates: list[Covariate]


def read_history(
    table: Table, variables: Sequence[str], covariates: Sequence[str] | None, new: Table | None, messages: Messages
) -> History:
    """Without `covariates`, the columns that the history shares with the `new` cases serve."""
    costs = require_names(table, variables, "any of the variables", every=False)
    cost_columns = list(costs.values())
    known = _covariate_columns(table, covariates, new, cost_columns)
    unused = sorted({*table.filled_columns()} - {*cost_columns, *known})
    others = [table.header[column] for column in (*unused, *(() if covariates else known))]
    for title, name in near_matches(others, [name for name in variables if name not in costs]).items():
        messages.warn(
            f"{table.name}: the column {title!r} nearly matches the variable {name!r}, but is not used as its cost. "
            "If it should be, rename it; until then the risk may be too low."
        )
    numeric = [column for column in known if looks_numeric(table.column(column))]
    values = read_numbers(table, [*cost_columns, *numeric], messages, alike=len(costs))
    _check_for_totals(table, values[:, : len(costs)], unused, messages)
    numbers = dict(zip(numeric, values[:, len(costs) :].T, strict=True))
    described = describe(table, known, numbers)
    messages.note(f"Costs: {listed([table.title(column) for column in cost_columns])}.")
    messages.note(f"Covariates: {listed(described)}.")
    messages.note(f"Unused: {listed([table.title(column) for column in unused])}.")
    x = encode(table, described, known, numbers) if known else None
    return History(list(costs), values[:, : len(costs)], x, described)


def _covariate_columns(table: Table, names: Sequence[str] | None, new: Table | None, costs: list[int]) -> list[int]:
    """In the order of their names, so that the order of a file's columns changes no result."""
    if names:
        columns = list(require_names(table, list(dict.fromkeys(names)), "the covariates").values())
        if shared := [table.header[column] for column in columns if column in costs]:
            raise ValueError(
                f"{listed(shared)} cannot be both a cost and a covariate: a covariate is known before deciding. Leave "
                "it out of --covariates."
            )
    elif new is not None:
        found = match_names(table, list(dict.fromkeys(filter(None, new.header)))).values()
        columns = [column for column in found if column not in costs and not _numbers_the_rows(table, column)]
        if not columns:
            raise ValueError(
                f"{new.name} shares no covariate with {table.name}. Give both the same columns of what is known "
                "before deciding, or leave out --new."
            )
    else:
        columns = []
    return sorted(columns, key=lambda column: name_key(table.header[column]))


def _numbers_the_rows(table: Table, column: int) -> bool:
    """Dates, names and running numbers say which case a row is, not what it is like."""
    whole = [int(label) for label in map(as_label, table.column(column)) if label.isdecimal()]
    running = len(whole) == len(table.rows) > 5 and whole == list(range(whole[0], whole[0] + len(whole)))
    return running or is_identifier(table, column)


def _check_for_totals(table: Table, y: np.ndarray, unused: list[int], messages: Messages) -> None:
    """Rows that may be sums of others, but are not marked plainly enough to be left out."""
    signs = []
    if len(y) > 3 and (y[:-1] != 0).any(1).sum() > 2 and np.allclose(y[-1], y[:-1].sum(0), rtol=1e-4, atol=0):
        signs.append(f"{table.name}, row {table.row_numbers[-1]} is the sum of the rows above it")
    for column in unused[:3]:
        cells = table.column(column)
        marked = [row for row, cell in enumerate(cells) if isinstance(cell, str) and _TOTAL.fullmatch(cell)]
        if 0 < len(marked) < len(cells) / 2:
            signs.append(f"{table.place(marked[0], column)} holds {cells[marked[0]]!r}")
    if signs:
        messages.warn(f"{signs[0]}, yet counts as one past case. Remove every row of totals.")
