"""Folding a series, which has a row for each period, into cases such as days."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.diagnostics import warn
from .dates import date_columns
from .names import column_named, match_names, name_key, without_serial, words_of
from .numbers import holds_numbers
from .table import Table, counted, listed

_NUMBERED = re.compile(r"(.*?)[_\[(, ]*(\d+)[\])]?")
_HOURS = {"day": 24, "week": 168}
_CLOCK_MONTHS = (3, 4, 9, 10, 11)
_PERIOD_WORDS = {"hour", "hr", "he", "period", "slot", "interval", "quarter", "time", "stunde"}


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


def tells_rows_apart(title: str) -> bool:
    return counts_periods(title) or name_key(title) == "member"


def series_in(table: Table, names: Collection[str]) -> dict[str, list[str]]:
    """The families of names that folding is to fill, since they have no columns of their own."""
    if table.options.per is None:
        return {}
    found = match_names(table, list(names))
    return {stem: own for stem, own in families(names).items() if found.keys().isdisjoint(own)}


def with_stems(names: Iterable[str], series: Mapping[str, list[str]]) -> list[str]:
    """With one stem in place of each of the `series`."""
    stems = {name: stem for stem, own in series.items() for name in own}
    return list(dict.fromkeys(stems.get(name, name) for name in names))


def with_series(
    table: Table, series: Collection[str], likely: Collection[str], covariates: Sequence[str] = ()
) -> Table:
    """With the columns that the option `values` picks named after their families. It fills in that option."""
    values = table.options.values
    if not series:
        return table
    if "=" not in (values or ""):
        columns = list(match_names(table, [values] if values else []).values())
        taken = match_names(table, list(series)).values()
        if taken and set(taken).issuperset(columns):
            return table
        columns = columns or columns_of_numbers(table, match_names(table, covariates).values())
        if not columns:
            return table
        if len(columns) > 1 or len(likely) > 1:
            raise ValueError(
                f"{table.name} has the series {table.titles(columns)}, and the model has periods of "
                f'{listed(list(likely))}. Say which sets which, as in values="{next(iter(likely))}=COLUMN". '
                "Separate several by commas, and put a minus sign before a column that is to be negated."
            )
        values = table.options.values = f"{next(iter(likely))}={table.header[columns[0]]}"
    header, sources, negated = list(table.header), list(range(table.width)), set()
    for stem, _, title in (part.strip().partition("=") for part in str(values).split(",")):
        if name_key(stem) not in map(name_key, series):
            raise ValueError(f"The model has no periods of {stem!r}, only of {listed(list(series))}. Use those.")
        if (column := column_named(table, title.strip().removeprefix("-"))) is not None:
            table.note(f"{table.name}: {title.strip()!r} sets the periods of {stem!r}.")
            negated |= {len(header)} if title.strip().startswith("-") else set()
            header.append(stem.strip())
            sources.append(column)
    kept = [
        place for place, column in enumerate(sources) if place >= table.width or column not in sources[table.width :]
    ]
    return replace(
        table,
        header=[header[place] for place in kept],
        grid=table.grid[:, [sources[place] for place in kept]],
        negated=frozenset(map(kept.index, negated)),
    )


def columns_of_numbers(table: Table, taken: Collection[int | None] = ()) -> list[int]:
    """Those that hold values, unlike dates, the numbers of periods and members, and marks of censoring."""
    taken = {*taken, *date_columns(table), column_named(table, table.options.censored)}
    titled = [column for column, title in enumerate(table.header) if title and column not in taken]
    counts = [column for column in titled if tells_rows_apart(table.header[column])]
    counts = [column for column in counts if all(map(str.isdecimal, table.sample(column)))]
    return [column for column in titled if column not in counts and holds_numbers(table.sample(column))]


def fold(frame: pd.DataFrame, table: Table, names: Mapping[str, list[str]]) -> pd.DataFrame:
    """A series, with a row for each day or week and a column for each of its periods. Weeks begin on Monday.

    Args:
        frame: Its index holds the times, perhaps then the numbers of the periods, and perhaps more that tells cases
            apart.
        table: What it was read from. Its option `per` says whether and how to fold.
        names: For some columns, the names of their periods. Any other is numbered from 0, or stays one column if it
            never varies within a case. Marks of yes and no become one, which is yes if any is.
    """
    per = table.options.per
    source = table.name
    if per is None:
        return frame
    times, *keys = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f'per="{per}" needs a column of times in {source}. Write each like 2024-03-31 17:00.')
    clock = times.tz_localize(None)
    start = clock.normalize() - pd.to_timedelta(clock.day_of_week * (per == "week"), unit="D")
    offsets = [clock - start]
    if keys and counts_periods(keys[0].name):
        # Padded with zeros, so that H2 comes before H10.
        offsets.append(keys.pop(0).map(lambda label: re.sub(r"\d+", lambda number: number[0].zfill(6), str(label))))
    periods, marks = pd.MultiIndex.from_arrays(offsets).factorize(sort=True)
    cases, labels = pd.MultiIndex.from_arrays([start, *keys]).factorize(sort=True)
    # A whole case has the periods that most cases have, each once, and no others.
    is_usual = 2 * np.bincount(periods) >= len(labels)
    count = is_usual.sum()
    if len(is_usual) == 1 and names.keys().isdisjoint(frame):
        return frame
    if marks.nlevels > 1 and marks.get_level_values(1)[is_usual].str.replace(r"\d", "", regex=True).nunique() > 1:
        raise ValueError(f"The order of the periods in {source} is unclear. Number them, or write each like 17:00.")
    sizes = np.bincount(cases)
    is_counted = is_usual[periods] & ~pd.Index(cases * len(is_usual) + periods).duplicated()
    is_whole = (sizes == count) & (np.bincount(cases, is_counted) == count)
    if not is_whole.any():
        raise ValueError(f"{source} has no {per} with one row for each period. Give it rows at even steps.")
    days = labels.get_level_values(0)
    changes_clock = (np.abs(sizes - count) * _HOURS[per] == count) & days.month.isin(_CLOCK_MONTHS)
    if changes_clock.any():
        left = counted(len(set(days[changes_clock])), per)
        table.note(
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
        titles = names.get(title, [f"{title}_{period}" for period in range(count)])
        if len(titles) != count:
            raise ValueError(
                f"{source} has {count} periods in a {per}, but there are {len(titles)} from {titles[0]} to "
                f"{titles[-1]}. Give it a row for each of those."
            )
        codes = pd.factorize(column)[0][rows]
        if column.dtype == bool:
            columns[title] = column.to_numpy()[rows].any(1)
        elif title not in names and (codes == codes[:, :1]).all():
            columns[title] = column.array[rows[:, 0]]
        else:
            columns |= {name: column.array[rows[:, period]] for period, name in enumerate(titles)}
    table.note(f"{source}: folded into {counted(len(set(days[is_whole])), per)} of {count} periods.")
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
    if len(missing := expected[expected.day_of_week.isin(days.day_of_week)].difference(days)):
        warn(
            f"{source} has no row for {counted(len(missing), 'day')} between its first and its last: {_days(missing)}. "
            "They are missing from the past cases, so the risk may be too low. If all was zero then, add rows of 0."
        )
