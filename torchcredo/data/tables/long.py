"""Reshaping a long table, which has a row for each case and name, to a row for each case."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.diagnostics import warn
from .dates import holds_dates, read_dates
from .names import Wanted, column_named, measure_of, with_unit, words_of
from .numbers import check_unit_columns, holds_numbers, is_blank, read_flags
from .rows import without_summaries
from .series import counts_periods
from .table import Table, as_label, check_size, counted, distinct, listed

_MOST_CASES_PER_ROW = 0.75
_FEWEST_REPEATS = 0.4
_AMOUNT = re.compile(r"\d[\d.,]* ?\D+")
_CASE_WORDS = {"id", "case", "scenario", "run", "sample", "trial", "draw", "member", "day", "week", "year"}


def widen(table: Table, columns: Sequence[int], stem: str, wanted: Wanted) -> Table:
    """A long table, such as `date,route,minutes`, with a column for each name.

    Args:
        table: Its rows.
        columns: Its column of names, or its columns of indices.
        stem: What the names start with, before those indices.
        wanted: The names that matter.

    Raises:
        ValueError: If no column says which rows belong together, a case has a name twice, or the values could be in
            more than one column.
    """
    # Rows such as "Subtotal,Road,120" repeat, and would be taken for one case that has a name twice.
    table = _filled_down(without_summaries(table, [], "cases"), columns)
    if len(nameless := np.flatnonzero(~table.filled[:, columns].all(1))):
        warn(f"{table.name}: left out {table.named(nameless)} with no name in {table.titles(columns)}.")
        table = table.without(nameless)
    names = _groups(*(table.each(column, _spelling) for column in columns))
    header = [as_label(" ".join([stem, *(table.text(row, column) for column in columns)])) for row in _firsts(names)]
    value = column_named(table, table.options.values)
    censored = column_named(table, table.options.censored)
    others = [column for column in table.filled_columns() if column not in (*columns, value, censored)]
    labels, cases = _find_cases(table, others, columns, names, header)
    shared = {column: _one_for_each(table, column, cases) for column in others if column not in labels}
    if value is None:
        is_used = np.array([bool(wanted.find(title)) for title in header])[names]
        value = _value_column(table, shared, names, is_used)
    varying = [column for column, cells in shared.items() if cells is None and column != value]
    for column in [column for column in varying if _holds_units(table, column)]:
        header = _with_units(table, column, header, names)
        varying.remove(column)
    check_unit_columns(table, varying)
    kept = {column: table.grid[_firsts(cases), column] for column in labels}
    kept |= {column: cells for column, cells in shared.items() if cells is not None and column != value}
    if censored is not None:
        marked = read_flags(table, censored)
        kept[censored] = np.zeros(cases.max() + 1, dtype=np.int32)
        kept[censored][cases[marked]] = table.grid[marked, censored]
    check_size(f"{table.name}, with a column for each name,", cases.max(), cases.max() * (len(kept) + len(header)))
    values = np.zeros((cases.max() + 1, len(header)), dtype=np.int32)
    values[cases, names] = table.grid[:, value]
    table.note(
        f"{table.name}: read as a long table of {counted(len(values), 'case')}, told apart by {table.titles(labels)}, "
        f"with the names in {table.titles(columns)} and the values in {table.titles([value])}."
    )
    if stem:
        warn(
            f"{table.name} holds only indices, so the row for {header[0].removeprefix(stem).strip()!r} is taken to be "
            f"for {header[0]!r}, and so on. If they stand for something else, give the whole names."
        )
    if len(labels) > 1 and not any(cell[:1].isdigit() for cell in table.sample(labels[1])):
        warn(
            f"{table.name}: each {table.title(labels[1])!r} ({listed(sorted(set(table.sample(labels[1]))), 4)}) counts "
            "as a case of its own. If some are plans or forecasts rather than what happened, remove their rows."
        )
    if varying:
        table.note(f"{table.name}: left out {table.titles(varying)}, with more than one value in a case.")
    titles = [table.header[column] for column in kept]
    return replace(table, header=titles + header, grid=np.column_stack([*kept.values(), values]), layout="long")


def _groups(*keys: np.ndarray) -> np.ndarray:
    """A number for each different combination of the keys, as they first appear."""
    groups = pd.factorize(keys[0])[0]
    for key in keys[1:]:
        groups = pd.factorize(groups * len(key) + pd.factorize(key)[0])[0]
    return groups


def _firsts(groups: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~pd.Index(groups).duplicated())


def _codes(table: Table, column: int) -> np.ndarray:
    return distinct(table.column(column))[0]


def _one_for_each(table: Table, column: int, groups: np.ndarray) -> np.ndarray | None:
    """Each group's cell in a column, if no group has two different ones. Empty cells do not count."""
    filled = table.cells.filled[table.grid[:, column]]
    cells = np.zeros(groups.max() + 1, dtype=np.int32)
    cells[groups[filled]] = table.grid[filled, column]
    pairs = replace(table, grid=np.column_stack([cells[groups[filled]], table.grid[filled, column]]))
    if pairs.column(0).equals(pairs.column(1)):
        return cells
    is_alike = not holds_numbers(table.sample(column)) and (pairs.each(0, _spelling) == pairs.each(1, _spelling)).all()
    return cells if is_alike else None


def _spelling(cell: str) -> str:
    """Equal for "Road" and "road ", as typed on different days."""
    return " ".join(words_of(cell)) or cell


def _filled_down(table: Table, names: Sequence[int]) -> Table:
    """A pivot table writes a value in a leading column once, for the rows below it too."""
    table = replace(table, grid=table.grid.copy())
    filled = table.filled
    for column in range(max(names) + 1):
        if filled[:, column].all() or not filled[0, column]:
            continue
        cells = table.sample(column)
        later = range(column + 1, table.width)
        may_be_values = holds_numbers(cells) and not any(holds_numbers(table.sample(other)) for other in later)
        is_sparse = cells.count("") > _FEWEST_REPEATS * len(cells) and not may_be_values
        guides = [other for other in later if other in names or holds_dates(table.sample(other))]
        if guides and (is_sparse or holds_dates(cells, table.header[column])):
            gaps = ~filled[:, column] & filled[:, guides[0]]
            table.grid[:, column] = table.grid[np.maximum.accumulate(np.arange(len(table)) * ~gaps), column]
            count = counted(gaps.sum(), "empty cell")
            table.note(f"{table.name}: filled {count} of {table.title(column)!r} from the row above.")
    return table


def _find_cases(
    table: Table, columns: list[int], name_columns: Sequence[int], names: np.ndarray, header: list[str]
) -> tuple[list[int], np.ndarray]:
    """The columns that say which case a row belongs to: dates if they do, or else those that give fewest cases."""
    dated = [column for column in columns if holds_dates(table.sample(column), table.header[column])]
    numeric = [column for column in columns if column not in dated and holds_numbers(table.sample(column))]
    spare = [column for column in columns if column not in dated and column not in numeric]
    has_values = column_named(table, table.options.values) is not None
    if len(numeric) + has_values > 1:
        spare = sorted(spare + [column for column in numeric if _may_number_cases(table, column, min(name_columns))])
    elif not numeric and not has_values:
        spare = spare[:-1]
    if not dated and not spare:
        raise ValueError(
            f"{table.name} has a row for each name, but no column that says which rows belong to one case. Add a "
            "column of dates or case numbers."
        )
    lead, *others = dated + spare
    first = _codes(table, lead)
    if dated:
        # One day may be spelt in two ways.
        dates = read_dates(table.column(lead), table.header[lead], table.options.dates)[0]
        first = _groups(dates.asi8, np.where(dates.isna(), first, -1))
    repeated = pd.Index(_groups(first, names)).duplicated()
    if dated and not repeated.any():
        return [lead], first
    options: dict[tuple[int, ...], np.ndarray] = {(lead,): first}
    options |= {(column,): _codes(table, column) for column in others}
    options |= {(lead, column): _groups(first, options[column,]) for column in others}
    most = len(table) * (_MOST_CASES_PER_ROW if len(header) > 1 else 1)
    for chosen, cases in sorted(options.items(), key=lambda option: (option[1].max(), lead not in option[0])):
        is_named = chosen == (lead,) and lead not in numeric
        if (cases.max() < most or is_named) and _groups(cases, names).max() + 1 == len(table):
            return list(chosen), cases
    if not repeated.any():
        return [lead], first
    row = repeated.argmax()
    earlier, later = table.numbers(np.flatnonzero((first == first[row]) & (names == names[row]))[:2])
    raise ValueError(
        f"{table.name}, rows {earlier} and {later} both give {header[names[row]]!r} for {table.text(row, lead)!r}. "
        "Remove one, or add a column that tells their cases apart."
    )


def _may_number_cases(table: Table, column: int, names: int) -> bool:
    """Costs can be whole numbers too, so the column must come before the names or have a title that says so."""
    title = table.header[column]
    is_placed = column < names or counts_periods(title) or not _CASE_WORDS.isdisjoint(words_of(title))
    return is_placed and all(map(str.isdecimal, table.sample(column)))


def _value_column(table: Table, shared: Mapping[int, np.ndarray | None], names: np.ndarray, is_used: np.ndarray) -> int:
    """The one column of numbers that varies within a case. `shared` is None for those that vary."""
    used = table[is_used].spread()
    columns = [column for column in shared if not _numbers_the_rows(table, column)] or list(shared)
    numeric = [column for column in columns if _may_be_values(used.sample(column))]
    varying = [column for column in columns if shared[column] is None]
    options = [column for column in numeric if column in varying] or numeric or varying or columns
    if len(options) == 1 and len(numeric) > 1 and _one_for_each(table, options[0], names) is not None:
        # A column that never changes for a name, such as a distance, must not win by default.
        options = numeric
    if not options:
        raise ValueError(f"{table.name} has a row for each name, but no column of values. Add one.")
    if len(options) > 1:
        raise ValueError(
            f"{table.name} has a row for each name, and its values could be in any of {table.titles(options)}. Say "
            "which with values=COLUMN."
        )
    return options[0]


def _may_be_values(cells: list[str]) -> bool:
    """Such as "41 min" too, so that another column is not taken because this one cannot be read."""
    return holds_numbers(cells) or 2 * sum(bool(_AMOUNT.fullmatch(cell)) for cell in cells) > len(cells)


def _numbers_the_rows(table: Table, column: int) -> bool:
    """Whether a column is a data frame's index or a row's id: whole numbers, under no or such a title."""
    is_titled = words_of(table.header[column])[-1:] in ([], ["id"], ["index"], ["row"], ["no"], ["nr"])
    return is_titled and all(map(str.isdecimal, table.sample(column)))


def _holds_units(table: Table, column: int) -> bool:
    return all(measure_of(cell) for cell in set(table.sample(column)) if not is_blank(cell))


def _with_units(table: Table, column: int, header: list[str], names: np.ndarray) -> list[str]:
    units = pd.Series(table.each(column, lambda cell: measure_of(cell) or None)).groupby(names)
    if units.nunique().max() > 1:
        raise ValueError(f"{table.name}, {table.title(column)!r} gives one name two units. Convert them to one unit.")
    return [with_unit(title, unit) for title, unit in zip(header, units.first().fillna(""), strict=True)]
