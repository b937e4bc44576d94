"""Tables that spread a case over several rows: a row for each name (long), or a row for each period (a series)."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.diagnostics import warn
from .dates import holds_dates, read_dates
from .names import Wanted, match_names, measure_of, with_unit, without_serial, words_of
from .numbers import holds_numbers, is_blank, read_flags
from .rows import SPEAKS_OF_STATISTIC
from .table import Table, as_label, check_size, counted, distinct, listed

_MOST_CASES_PER_ROW = 0.75
_FEWEST_REPEATS = 0.4
_AMOUNT = re.compile(r"\d[\d.,]* ?\D+")
_NUMBERED = re.compile(r"(.*?)[_\[(, ]*(\d+)[\])]?")
_PERIOD_WORDS = {"hour", "hr", "he", "period", "slot", "interval", "quarter", "time", "stunde"}
_CASE_WORDS = {"id", "case", "scenario", "run", "sample", "trial", "draw", "member", "day", "week", "year"}
_HOURS = {"day": 24, "week": 168}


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
    table = _filled_down(_without_totals(table, columns), columns)
    if len(nameless := np.flatnonzero(~table.filled[:, columns].all(1))):
        warn(f"{table.name}: left out {table.named(nameless)} with no name in {table.titles(columns)}.")
        table = table.without(nameless)
    # "Road" and "road " are one name, as typed on different days.
    names = _groups(*(table.each(column, lambda cell: " ".join(words_of(cell)) or cell) for column in columns))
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


def column_named(table: Table, title: str | None) -> int | None:
    """None also where this table has no such column, since an option serves all tables."""
    return match_names(table, [title]).get(title) if title else None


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
    return cells if table.cells.texts.take(cells[groups[filled]]).equals(table[filled].column(column)) else None


def _without_totals(table: Table, names: Sequence[int]) -> Table:
    """Rows such as "Subtotal,Road,120" repeat, and would be taken for one case that has a name twice."""
    for column in range(min(table.width, max(names) + 2)):
        if column not in names and holds_dates(table.sample(column), table.header[column]):
            undated = np.flatnonzero(read_dates(table.column(column), table.header[column])[0].isna())
            if totals := [row for row in undated if SPEAKS_OF_STATISTIC.search(table.text(row, column))]:
                warn(f"{table.name}: left out {table.named(totals)} of totals. Rename any that is data.")
                table = table.without(totals)
    return table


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
    options = {(lead,): first} | {(column,): _codes(table, column) for column in others}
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
    is_placed = column < names or not (_CASE_WORDS | _PERIOD_WORDS).isdisjoint(words_of(table.header[column]))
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


# Series


def families(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that differ only in a closing number, in the order of those numbers, by what comes before it.

    >>> families(["run_10", "run_9", "spare_1", "ship[A,1]", "ship[A,0]"])
    {'run': ['run_9', 'run_10'], 'ship[A': ['ship[A,0]', 'ship[A,1]']}
    """
    numbered = defaultdict(list)
    for name in names:
        if found := _NUMBERED.fullmatch(without_serial(name)):
            numbered[found[1] or "value"].append((int(found[2]), name))
    return {stem: [name for _, name in sorted(members)] for stem, members in numbered.items() if len(members) > 1}


def counts_periods(title: object) -> bool:
    return not _PERIOD_WORDS.isdisjoint(words_of(str(title)))


def fold(
    frame: pd.DataFrame, per: str, names: Mapping[str, list[str]], source: str, note: Callable[[str], None]
) -> pd.DataFrame:
    """A series, with a row for each day or week and a column for each of its periods. Weeks begin on Monday.

    Args:
        frame: Its index holds the times, perhaps then the numbers of the periods, and perhaps more that tells cases
            apart.
        per: "day" or "week".
        names: For some columns, the names of their periods. Any other is numbered from 0, or stays one column if it
            never varies within a case. Marks of yes and no become one, which is yes if any is.
        source: The file's name.
        note: Told what was done.
    """
    times, *keys = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f'per="{per}" needs a column of times in {source}. Write each like 2024-03-31 17:00.')
    clock = times.tz_localize(None)
    start = clock.normalize() - pd.to_timedelta(clock.weekday * (per == "week"), unit="D")
    offsets = [clock - start]
    if keys and counts_periods(keys[0].name):
        offsets.append(keys.pop(0))
    periods, _ = pd.MultiIndex.from_arrays(offsets).factorize(sort=True)
    cases, labels = pd.MultiIndex.from_arrays([start, *keys]).factorize(sort=True)
    # A whole case has the periods that most cases have, each once, and no others.
    is_usual = 2 * np.bincount(periods) >= len(labels)
    count = is_usual.sum()
    if len(is_usual) == 1 and not names:
        return frame
    sizes = np.bincount(cases)
    is_counted = is_usual[periods] & ~pd.Index(_groups(cases, periods)).duplicated()
    is_whole = (sizes == count) & (np.bincount(cases, is_counted) == count)
    if not is_whole.any():
        raise ValueError(f"{source} has no {per} with one row for each period. Give it rows at even steps.")
    days = labels.get_level_values(0)
    changes_clock = np.abs(sizes - count) * _HOURS[per] == count
    if changes_clock.any():
        left = counted(len(set(days[changes_clock])), per)
        note(
            f"{source}: left out {left} of {_HOURS[per] - 1} or {_HOURS[per] + 1} hours: {_days(days[changes_clock])}."
        )
    if len(broken := days[~is_whole & ~changes_clock].unique()):
        warn(
            f"{source}: left out {counted(len(broken), per)} without exactly the usual {count} periods: "
            f"{_days(broken)}. The risks hold for {per}s like those that remain."
        )
    order = np.lexsort([periods, cases])
    rows = order[is_whole[cases[order]]].reshape(-1, count)
    columns = {}
    for title, column in frame.items():
        values = column.to_numpy()[rows]
        titles = names.get(title, [f"{title}_{period}" for period in range(count)])
        if len(titles) != count:
            raise ValueError(
                f"{source} has {count} periods in a {per}, but there are {len(titles)} from {titles[0]} to "
                f"{titles[-1]}. Give it a row for each of those."
            )
        codes = pd.factorize(column)[0][rows]
        if column.dtype == bool:
            columns[title] = values.any(1)
        elif title not in names and (codes == codes[:, :1]).all():
            columns[title] = column.array[rows[:, 0]]
        else:
            columns |= {name: column.array[rows[:, period]] for period, name in enumerate(titles)}
    note(f"{source}: folded into {counted(len(set(days[is_whole])), per)} of {count} periods.")
    levels = [labels.get_level_values(level)[is_whole] for level in range(labels.nlevels)]
    levels[0] = levels[0].tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
    index = pd.MultiIndex.from_arrays(levels, names=[level.name for level in (times, *keys)])
    return pd.DataFrame(columns, index if keys else index.get_level_values(0))


def _days(days: pd.DatetimeIndex) -> str:
    return listed(list(days.unique().strftime("%Y-%m-%d")), 5)


def check_no_days_missing(times: pd.Index, source: str) -> None:
    """A list of sales has no row for a day without any. Days of the week that never occur do not count."""
    if not isinstance(times, pd.DatetimeIndex):
        return
    days = times.tz_localize(None).normalize().unique().sort_values()
    step = (days[1:] - days[:-1]).min()
    if step not in (pd.Timedelta(days=1), pd.Timedelta(days=7)):
        return
    expected = pd.date_range(days[0], days[-1], freq=step)
    if len(missing := expected[expected.weekday.isin(days.weekday)].difference(days)):
        warn(
            f"{source} has no row for {counted(len(missing), 'day')} between its first and its last: {_days(missing)}. "
            "They are missing from the past cases, so the risk may be too low. If all was zero then, add rows of 0."
        )
