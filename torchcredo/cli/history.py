"""The table of the past: which columns are costs, which are covariates, and which are unused."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .covariates import Covariate, describe, encode, is_identifier
from .messages import Messages, listed
from .tables import (
    Labels,
    Table,
    as_label,
    looks_numeric,
    match_names,
    near_matches,
    read_numbers,
    require_names,
    sort_key,
)


@dataclass
class History:
    variables: list[str]
    """Those with a column of costs, in the model's order."""
    y: np.ndarray
    x: np.ndarray | None
    covariates: list[Covariate]
    labels: Labels | None
    """Each row's date or name, in the order of `y`, which is the file's."""


def read_history(
    table: Table,
    variables: Sequence[str],
    covariates: Sequence[str] | None,
    new: Table | None,
    messages: Messages,
    *,
    keep_costs: bool = False,
    blanks_are_zero: bool = False,
) -> History:
    """The costs and covariates of the past cases.

    Args:
        table: The past cases.
        variables: The model's variables. Those without a column keep the model's cost.
        covariates: The columns that are known before deciding. By default, those shared with `new`.
        new: The cases to audit, if `covariates` is not given.
        messages: Told what each column is taken for.
        keep_costs: Whether a variable may keep the model's cost although an unused column nearly matches it.
        blanks_are_zero: Whether a cost that is empty or a dash is 0.

    Raises:
        ValueError: If no column is a cost, a cell cannot be read, or a column may be a misspelt cost.
    """
    costs = require_names(table, variables, "any of the variables", every=False)
    cost_columns = list(costs.values())
    known = _covariate_columns(table, covariates, new, cost_columns)
    unused = sorted({*table.filled_columns()} - {*cost_columns, *known})
    certain = [name for name in variables if name not in costs]
    _check_near_costs(table, unused, certain, messages, refuse=not keep_costs)
    if new is not None and not covariates:
        _check_near_costs(table, known, certain, messages, refuse=False)
        _check_near_covariates(table, unused, new, messages)
    numeric = [column for column in known if looks_numeric(table.column(column))]
    zeros = len(costs) if blanks_are_zero else 0
    values = read_numbers(table, [*cost_columns, *numeric], messages, costs=list(costs), zeros=zeros)
    _check_last_row(table, values[:, : len(costs)], messages)
    numbers = dict(zip(numeric, values[:, len(costs) :].T, strict=True))
    described = describe(table, known, numbers)
    messages.note(f"Costs: {listed([table.title(column) for column in cost_columns])}.")
    messages.note(f"Covariates: {listed(described)}.")
    messages.note(f"Unused: {listed([table.title(column) for column in unused])}.")
    _say_dates(table.labels, messages)
    x = encode(table, described, known, numbers) if known else None
    return History(list(costs), values[:, : len(costs)], x, described, table.labels)


def _check_near_costs(
    table: Table, columns: list[int], certain: list[str], messages: Messages, *, refuse: bool
) -> None:
    """The cost in a model file is often a placeholder, so a misspelt column would leave the risk far too low."""
    dates = table.labels.column if table.labels and (table.labels.dates is not None or table.labels.doubt) else None
    titles = {table.header[column]: column for column in columns if column != dates}
    for title, name in near_matches(list(titles), certain).items():
        doubt = f"{table.name}: the column {title!r} nearly matches the variable {name!r}, but is not used as its cost."
        if refuse and any(letter.isdigit() for cell in table.sample(titles[title]) for letter in str(cell)):
            raise ValueError(
                f"{doubt} If it should be, rename it. If not, give --keep-costs to take the model file's cost as "
                "certain."
            )
        messages.warn(f"{doubt} If it should be, rename it; until then the risk may be too low.")


def _check_near_covariates(table: Table, unused: list[int], new: Table, messages: Messages) -> None:
    titles = list(dict.fromkeys(filter(None, new.header)))
    shared = match_names(table, titles)
    spare = [table.header[column] for column in unused if column not in shared.values()]
    for title, name in near_matches([title for title in titles if title not in shared], spare).items():
        messages.warn(
            f"{new.name}: the column {title!r} nearly matches {name!r} in {table.name}, but neither is used. If they "
            "are one covariate, name them alike; until then the risk of a case ignores it."
        )


def _say_dates(labels: Labels | None, messages: Messages) -> None:
    if labels is None or labels.dates is None:
        return
    rows = np.flatnonzero(~np.isnat(labels.dates))
    if len(rows):
        first, last = (labels.texts[rows[pick(labels.dates[rows])]] for pick in (np.argmin, np.argmax))
        messages.note(f"Dates: {labels.title}, from {first} to {last}.")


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
    return sorted(columns, key=lambda column: sort_key(table.header[column]))


def _numbers_the_rows(table: Table, column: int) -> bool:
    """Dates, names and running numbers say which case a row is, not what it is like."""
    whole = [int(label) for label in map(as_label, table.column(column)) if label.isdecimal()]
    running = len(whole) == len(table.rows) > 5 and whole == list(range(whole[0], whole[0] + len(whole)))
    return running or is_identifier(table, column)


def _check_last_row(table: Table, y: np.ndarray, messages: Messages) -> None:
    """A total with no label, or with one like the others', is not marked plainly enough to be left out."""
    if len(y) > 3 and (y[:-1] != 0).any(1).sum() > 2 and np.allclose(y[-1], y[:-1].sum(0), rtol=1e-4, atol=0):
        messages.warn(
            f"{table.name}, {table.row_name(-1)} is the sum of the {table.line}s before it, yet counts as one past "
            "case. Remove it if it is a total."
        )
