"""The table of the past: which columns are uncertain, which are known or covariates, and which are unused."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.tables import (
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
from ..data.tables.messages import Messages, listed
from ..data.tables.names import without_serial, words_of
from .covariates import Covariate, describe, encode, is_identifier


@dataclass
class Inputs:
    """What a model lets a table set."""

    variables: Sequence[str]
    """Their costs."""
    constraints: Sequence[str] = ()
    """Their right-hand sides."""
    known: Sequence[str] = ()
    """Those of either kind that are known before deciding."""

    @property
    def names(self) -> list[str]:
        return [*self.variables, *self.constraints]


@dataclass
class History:
    uncertain: list[str]
    """The names of the columns of `y`: costs and then right-hand sides, each in the model's order."""
    y: np.ndarray
    x: np.ndarray | None
    known: np.ndarray | None
    covariates: list[Covariate]
    labels: Labels | None
    """Each row's date or name, in the order of `y`, which is the file's."""

    def in_order(self, rows: np.ndarray) -> "History":
        return replace(
            self,
            y=self.y[rows],
            x=None if self.x is None else self.x[rows],
            known=None if self.known is None else self.known[rows],
            labels=self.labels and self.labels.in_order(rows),
        )


def read_history(
    table: Table,
    inputs: Inputs,
    covariates: Sequence[str] | None,
    new: Table | None,
    messages: Messages,
    *,
    keep_costs: bool = False,
    blanks_are_zero: bool = False,
) -> History:
    """The scenarios, known inputs and covariates of the past cases.

    Args:
        table: The past cases.
        inputs: The model's costs and right-hand sides. Those without a column keep the model's value.
        covariates: The columns that the scenario model sees. By default, those shared with `new`.
        new: The cases to audit, if `covariates` is not given.
        messages: Told what each column is taken for.
        keep_costs: Whether a variable may keep the model's cost although an unused column nearly matches it.
        blanks_are_zero: Whether a cost that is empty or a dash is 0.

    Raises:
        ValueError: If no column is uncertain, a cell cannot be read, or a column may be a misspelt cost.
    """
    costs = match_names(table, inputs.variables)
    sides = _side_columns(table, inputs, costs, covariates or [], messages)
    columns = costs | sides
    if not columns:
        _refuse_near_sides(table, inputs.constraints)
        require_names(table, inputs.variables, "any of the variables", every=False)
    require_names(table, [name for name in inputs.known if name not in columns], "the known inputs")
    uncertain = [name for name in columns if name not in inputs.known]
    if not uncertain:
        raise ValueError(f"Every column of {table.name} that the model uses is --known, so nothing is uncertain.")
    outcomes = [columns[name] for name in uncertain]
    seen = _covariate_columns(table, covariates, new, outcomes, [columns[name] for name in inputs.known])
    unused = sorted({*table.filled_columns()} - {*columns.values(), *seen})
    certain = [name for name in inputs.variables if name not in costs]
    _check_near_costs(table, unused, certain, messages, refuse=not keep_costs)
    _check_near_sides(table, unused, [name for name in inputs.constraints if name not in columns], messages)
    _check_families(table, inputs.constraints, sides, "right-hand side", messages)
    if any(looks_numeric(table.column(column)) and not _numbers_the_rows(table, column) for column in unused):
        _check_families(table, inputs.variables, costs, "cost", messages)
    if new is not None and not covariates:
        _check_near_costs(table, seen, certain, messages, refuse=False)
        _check_near_covariates(table, unused, new, messages)
        _check_sides_in_new(new, [name for name in sides if name in uncertain], messages)
    numeric = [column for column in seen if looks_numeric(table.column(column))]
    zeros = len(columns) if blanks_are_zero else 0
    values = read_numbers(table, [*columns.values(), *numeric], messages, costs=list(costs), zeros=zeros)
    place = {name: number for number, name in enumerate(columns)}
    y = values[:, [place[name] for name in uncertain]]
    _check_last_row(table, y, messages)
    numbers = dict(zip(numeric, values[:, len(columns) :].T, strict=True))
    described = describe(table, seen, numbers)
    messages.note(f"Costs: {_titles(table, costs.values())}.")
    if sides:
        messages.note(f"Right-hand sides: {_titles(table, sides.values())}.")
    if inputs.known:
        messages.note(f"Known before deciding: {_titles(table, (columns[name] for name in inputs.known))}.")
    messages.note(f"Covariates: {listed(described)}.")
    messages.note(f"Unused: {_titles(table, unused)}.")
    _say_dates(table.labels, messages)
    return History(
        uncertain=uncertain,
        y=y,
        x=encode(table, described, seen, numbers) if seen else None,
        known=values[:, [place[name] for name in inputs.known]] if inputs.known else None,
        covariates=described,
        labels=table.labels,
    )


def _titles(table: Table, columns: Iterable[int]) -> str:
    return listed([table.title(column) for column in columns])


def _side_columns(
    table: Table, inputs: Inputs, costs: dict[str, int], covariates: Sequence[str], messages: Messages
) -> dict[str, int]:
    """A column that a variable has taken, or that is named as a covariate, is no right-hand side."""
    taken = set(costs.values())
    rest = replace(table, header=["" if column in taken else title for column, title in enumerate(table.header)])
    named = set(match_names(table, list(dict.fromkeys(covariates))).values())
    sides = {}
    for name, column in match_names(rest, [name for name in inputs.constraints if name not in costs]).items():
        if column in named and name not in inputs.known:
            messages.warn(
                f"{table.name}: {table.title(column)!r} is named like a constraint, but as a covariate it leaves the "
                f"model's right-hand side as it is. To set that too, give --known {name}."
            )
        elif looks_numeric(table.column(column)):
            sides[name] = column
    return sides


def _check_near_sides(table: Table, unused: list[int], constraints: list[str], messages: Messages) -> None:
    titles = [table.header[column] for column in unused if looks_numeric(table.column(column))]
    for title, name in near_matches(titles, constraints).items():
        messages.warn(
            f"{table.name}: the column {title!r} nearly matches the constraint {name!r}, but is not used as its "
            "right-hand side. If it should be, rename it; until then the risk may be too low."
        )


def _refuse_near_sides(table: Table, constraints: Sequence[str]) -> None:
    """Where a header fits no name, a hint at a variable alone could turn demands into costs."""
    for title, name in near_matches(list(filter(None, table.header)), constraints).items():
        raise ValueError(
            f"{table.name} has no column for any of the variables or constraints. If {title!r} holds the right-hand "
            f"side of the constraint {name!r}, name it so; if it holds a cost, name it like that variable."
        )


def _check_families(table: Table, names: Sequence[str], found: dict[str, int], kind: str, messages: Messages) -> None:
    """A name with no column is suspect if most of those that differ from it only in their last word have one."""
    families = defaultdict(list)
    for name in names:
        families[tuple(words_of(without_serial(name))[:-1])].append(name)
    for stem, family in families.items():
        present = [name for name in family if name in found]
        if stem and len(family) > len(present) >= len(family) / 2:
            lacking = listed([name for name in family if name not in found], 6)
            messages.warn(
                f"{table.name} has a column for {present[0]} but none for {lacking}, so the model's {kind} is taken "
                "as certain there. If it varies, add or rename a column; until then the risk may be too low."
            )


def _check_sides_in_new(new: Table, sides: list[str], messages: Messages) -> None:
    if shared := list(match_names(new, sides)):
        messages.warn(
            f"{new.name} has a column for {listed(shared, 6)}, which is taken as uncertain and so is not read there. "
            "If it is known before deciding, name it in --known."
        )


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


def _covariate_columns(
    table: Table, names: Sequence[str] | None, new: Table | None, costs: list[int], known: list[int]
) -> list[int]:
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
        inputs = {*costs, *known}
        columns = [column for column in found if column not in inputs and not _numbers_the_rows(table, column)]
        if not columns and not known:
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
