"""Tables with one decision a row: a whole model, or the decisions to audit in one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..core.diagnostics import InfeasibleDecisionError
from ..data.conversion import rounding_of
from ..data.tables import (
    Reader,
    Table,
    as_label,
    holds_numbers,
    is_blank,
    match_names,
    name_key,
    near_matches,
    read_numbers,
    require_names,
    sort_key,
    split_unit,
)
from ..data.tables.messages import Messages, counted, listed
from ..problems import Problem

_LABEL_TITLES = {"name", "label", "id", "plan", "decision", "option", "candidate"}
_FIXED_COST_TITLES = {"fixedcost", "fixedcosts", "fixedcharge", "fixedfee", "fixed"}


@dataclass
class Decisions:
    """Its fields are JSON values, which a saved audit keeps."""

    points: list[list[float]]
    labels: list[str] | None
    """An empty one leaves its decision to be named after its variables."""
    places: list[str]


def is_fixed_cost(title: str) -> bool:
    return name_key(split_unit(title)[0]) in _FIXED_COST_TITLES


def variables_of(table: Table, history: Table) -> list[str]:
    """The variables of a model that is a table: its columns of numbers. Each needs a cost, unless it is a fixed one."""
    if not table.rows:
        require_names(
            history, [title for title in table.header if title], f"any of {table.name}'s columns", every=False
        )
        raise ValueError(f"{table.name} has no header that matches {history.name}. Name the columns alike in both.")
    named = [column for column, title in enumerate(table.header) if title and name_key(title) not in _LABEL_TITLES]
    for column in table.filled_columns():
        if column and not table.header[column] and _holds_numbers(table, column):
            raise ValueError(f"{table.place(None, column)} has numbers below it but no name. Name it like its cost.")
    titles = {column: table.header[column] for column in named}
    matched = match_names(history, list(dict.fromkeys(titles.values())))
    # An amount and its cost have different units, as in "Steel (t)" and "Steel (EUR/t)".
    titles = {column: title if title in matched else split_unit(title)[0] for column, title in titles.items()}
    matched = match_names(history, list(dict.fromkeys(titles.values())))
    priced = {name for name, column in matched.items() if _holds_numbers(history, column)}
    names = [title for column, title in titles.items() if title in priced or _holds_numbers(table, column)]
    varying = [name for name in names if not is_fixed_cost(name)]
    if not varying:
        raise ValueError(f"{table.name} has no column of numbers. Give it a column for each variable.")
    require_names(history, varying, f"{table.name}'s variables")
    return sorted(set(names), key=sort_key)


def read_decisions(table: Table, variables: Sequence[str], messages: Messages) -> Decisions:
    found = require_names(table, variables, "any of the variables", every=False)
    others = sorted({*table.filled_columns()} - {*found.values()})
    label = _label_column(table, others)
    others = [column for column in others if column != label]
    if missing := [name for name in variables if name not in found]:
        near = near_matches([table.header[column] for column in others], missing)
        for column in others:
            if table.header[column] in near or _holds_numbers(table, column):
                raise ValueError(
                    f"{table.place(None, column)} matches no variable, and {listed(missing, 6)} has no column. Rename "
                    "it or remove it."
                )
        messages.warn(f"{table.name} has no column for {listed(missing)}, taken to be 0 in every decision.")
    if others:
        messages.note(f"{table.name}: unused: {listed([table.title(column) for column in others])}.")
    points = np.zeros((len(table.rows), len(variables)))
    columns = list(found.values())
    points[:, [name in found for name in variables]] = read_numbers(table, columns, messages, zeros=len(columns))
    if empty := [row for row, cells in enumerate(table.rows) if all(cells[column] == "" for column in columns)]:
        messages.warn(
            f"{table.name} has no entries in {listed([table.row_name(row) for row in empty], 5)}, taken to be the "
            "decision to do nothing. Write a 0 there to confirm that, or remove it if it is a heading."
        )
    labels = None if label is None else [as_label(cell) for cell in table.column(label)]
    return Decisions(points.tolist(), labels, [f"{table.name}, {table.row_name(row)}" for row in range(len(points))])


def read_own_plans(source: str | None, problem: Problem, reader: Reader, messages: Messages) -> Decisions | None:
    """The decisions of `--decisions`, each checked against the problem."""
    if source is None:
        return None
    if problem.names is None:
        raise ValueError("The saved problem's variables have no names, so --decisions cannot be matched to them.")
    decisions = read_decisions(reader.table(source, problem.names, "decisions"), problem.names, messages)
    points = torch.tensor(decisions.points, dtype=torch.float64, device="cpu")
    try:
        problem.checked(points, rounding_of(points))
    except InfeasibleDecisionError as error:
        raise ValueError(f"{decisions.places[error.row]} is infeasible: {error.reason}") from None
    messages.note(f"Decisions: {counted(len(points), 'row')} of {source}.")
    return decisions


def _holds_numbers(table: Table, column: int) -> bool:
    return holds_numbers(table.column(column))


def _holds_text(table: Table, column: int) -> bool:
    return not _holds_numbers(table, column) and not all(map(is_blank, table.column(column)))


def _label_column(table: Table, others: list[int]) -> int | None:
    titled = [column for column in others if name_key(table.header[column]) in _LABEL_TITLES]
    texts = [column for column in others if _holds_text(table, column)]
    nameless = [0] if 0 in others and not table.header[0] else []
    ranked = [column for column in titled if column in texts] + titled + texts + nameless
    return ranked[0] if ranked else None
