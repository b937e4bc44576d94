"""From a table of text to a DataFrame whose index says which case each row is."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import timezone

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ...core.diagnostics import silenced
from ..labels import case_columns
from .dates import date_columns, holds_dates, is_date, read_dates
from .names import column_named, match_names, words_of
from .numbers import (
    check_unit_columns,
    check_units_in_titles,
    holds_numbers,
    not_a_number,
    read_flags,
    read_numbers,
)
from .rows import left_out, without_empty_cases
from .table import Holds, Table, as_label, matches

# Not "none", which is a fine name for a level of rain.
_GAP = re.compile(r"(?i)|#?n/a|nan|null|#.*[!?]")
_WHICH_ORDER = 'in which the day or the month may come first. Say which with dates="day-first" or dates="month-first".'


def to_frame(
    table: Table,
    numbers: Mapping[str, int],
    covariates: Mapping[str, int],
    holds: Holds,
    *,
    costs: Collection[str] = (),
    kinds: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Every column of a table, with those that tell its cases apart as the index. It fills in the table's options.

    Args:
        table: What to read.
        numbers: The column of each name that needs a number in every row. If there are no names and no covariates,
            every column that is mostly numbers has to be read as numbers, but may have gaps.
        covariates: The column of each covariate. They may have gaps.
        holds: What the rows are.
        costs: Those of `numbers` that are added up, and so must share a unit.
        kinds: For some covariates, whether they are "number", "text" or "flag". The others' cells decide.
    """
    options = table.options
    kind_of = {covariates[name]: kind for name, kind in (kinds or {}).items() if name in covariates}
    titles = {column: name for name, column in (*covariates.items(), *numbers.items())}
    if (censored := column_named(table, options.censored)) is not None:
        titles[censored] = str(options.censored)
        kind_of[censored] = "flag"
    used = set(titles)
    dates = date_columns(table, {*numbers.values(), *kind_of})
    for column in table.filled_columns():
        title = table.title(column)
        titles.setdefault(column, f"{title} ({column + 1})" if title in titles.values() else title)
        if column in numbers.values() or (column not in dates and holds_numbers(table.sample(column))):
            kind_of.setdefault(column, "number")
    numeric = [column for column in sorted(titles) if kind_of.get(column) == "number"]
    strict = [column for column in numeric if column in used or not (numbers or covariates)]
    if holds == "history":
        table = without_empty_cases(table, list(numbers.values()) or strict, censored)
    check_unit_columns(table, set(titles) - used - set(numeric))
    if not costs:
        check_units_in_titles(table, list(numbers.values()) or strict)
    zeros = (list(numbers.values()) or strict) if options.blanks == "zero" and holds == "history" else ()
    values, mark = read_numbers(table, strict, costs={name: numbers[name] for name in costs}, zeros=zeros)
    options.usual_decimal = options.usual_decimal or mark
    columns = dict(zip(strict, values.T, strict=True))
    for column in titles.keys() - {*strict, *dates}:
        columns[column] = _other_column(table, column, kind_of.get(column), is_used=column in used)
    for column in set(strict) - set(numbers.values()):
        columns[column] = _whole_if_possible(columns[column])
    frame = pd.DataFrame({titles[column]: columns[column] for column in sorted(columns)}, range(len(table)))
    if holds == "history" and options.blanks == "skip":
        gaps = _gaps(frame, [titles[column] for column in sorted(used.union(strict))], options.censored).any(1)
        if not gaps.all():
            table = left_out(table, np.flatnonzero(gaps), "with a value missing")
            frame = frame[~gaps].reset_index(drop=True)
    _check_no_gaps(table, frame, numbers, holds)
    return _indexed(table, frame, titles, dates, list(numbers), list(covariates), holds)


def _other_column(table: Table, column: int, kind: str | None, *, is_used: bool) -> object:
    if kind == "flag":
        return read_flags(table, column)
    if kind == "number" and not matches(table.column(column), "^0[0-9]{2}").any():
        with suppress(ValueError), silenced():
            return _whole_if_possible(read_numbers(replace(table, note=lambda _: None), [column])[0][:, 0])
    if not is_used:
        return table.column(column).to_pandas().replace("", None).array
    levels = table.each(
        column, lambda cell: "" if _GAP.fullmatch(cell) else as_label(cell).casefold().removesuffix(".")
    )
    return pd.Categorical(pd.Series(levels).mask(levels == ""))


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if ((values % 1 == 0) & (np.abs(values) < 2**53)).all() else values


def _gaps(frame: pd.DataFrame, names: list[str], censored: str | None) -> np.ndarray:
    """`[n, len(names)]`. A censored row needs no values."""
    gaps = frame[[name for name in names if name in frame]].isna().to_numpy()
    return gaps & ~frame[[censored]].to_numpy() if censored in frame else gaps


def _check_no_gaps(table: Table, frame: pd.DataFrame, numbers: Mapping[str, int], holds: Holds) -> None:
    gaps = _gaps(frame, list(numbers), table.options.censored)
    if gaps.any():
        place = gaps[gaps.any(1).argmax()].argmax()
        message = not_a_number(table, np.flatnonzero(gaps[:, place]), list(numbers.values())[place])
        options = ' blanks="zero" reads empty values and dashes as 0, and blanks="skip" leaves out their cases.'
        raise ValueError(message + options if holds == "history" else message)


def _indexed(
    table: Table,
    frame: pd.DataFrame,
    titles: dict[int, str],
    dates: list[int],
    numbers: list[str],
    covariates: list[str],
    holds: Holds,
) -> pd.DataFrame:
    """With the columns of `dates` read, and the labels moved to the index."""
    options = table.options
    written = {}
    for column in dates:
        texts = table.column(column)
        clocks = table.column(min(column + 1, table.width - 1))
        if matches(clocks[:1000], r"^\d\d?:\d\d").all() and is_date(f"{texts[0]} {clocks[0]}", table.header[column]):
            texts = pc.binary_join_element_wise(texts, clocks, " ")
            frame = frame.drop(columns=[] if titles[column + 1] in covariates else titles[column + 1])
        times, order = read_dates(texts, table.header[column], options.dates, options.zone or table.cells.zone)
        if order == "unclear" and (options.per or titles[column] in covariates):
            raise ValueError(f"{table.quote(0, column)}, {_WHICH_ORDER}")
        frame.insert(sum(other < column for other in titles if titles[other] in frame), titles[column], times)
        written[titles[column]] = (texts, order)
    found = match_names(table, options.labels or [])
    labels = [titles[found[label]] if label in found else label for label in options.labels or []]
    if not labels or not all(label in frame for label in labels):
        # In a file of one row any column would tell the cases apart.
        barred = [title for title in frame if options.labels == [] and not _may_label(frame[title])]
        labels = list(map(str, case_columns(frame, [*numbers, *barred], covariates)))
        # A first column of whole numbers that is known to be no value, such as a ward's, numbers the cases.
        first = frame.iloc[:, 0]
        is_spare = (numbers or covariates) and first.name not in (*numbers, *covariates, *barred)
        if not labels and is_spare and first.dtype.kind == "i" and 2 * first.nunique() > len(first):
            labels = [str(first.name)]
    if not labels:
        return frame
    options.labels = options.labels or labels
    levels = [pd.Index(frame[label]) for label in labels]
    spelt = None
    if labels[0] in written:
        texts, order = written[labels[0]]
        if order == "unclear" or levels[0].hasnans:
            levels[0] = pd.Index(texts.to_pandas(), name=labels[0])
        else:
            options.dates = options.dates or order  # type: ignore[assignment]
            if levels[0].tz is not None and not isinstance(levels[0].tz, timezone):
                options.zone = options.zone or str(levels[0].tz)
            spelt = texts
    frame = frame.drop(columns=[label for label in labels if label not in (*numbers, *covariates)])
    frame.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    if len(levels) == 1 and spelt is not None and table.cells.delimiter and holds == "cases":
        frame.attrs["written"] = tuple(spelt.to_pylist())
    return frame


def _may_label(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or words_of(str(column.name))[-1:] in (["id"], ["name"], ["label"], ["case"])


def label_texts(index: pd.Index) -> list[str]:
    """Each case's label as text, with dates in one form and in their own zone. Empty if the rows are only counted.

    >>> label_texts(pd.DatetimeIndex(["2024-03-01", "2024-03-01 17:00"]))
    ['2024-03-01', '2024-03-01T17:00']
    """
    if index.names == [None] and index.dtype.kind == "i":
        return []
    parts = []
    for level in map(index.get_level_values, range(index.nlevels)):
        if not isinstance(level, pd.DatetimeIndex):
            parts.append(["" if pd.isna(label) else as_label(str(label)) for label in level])
            continue
        texts = np.datetime_as_string(level.tz_localize(None).to_numpy(), unit="auto").tolist()
        if level.tz is not None:
            offsets = (f"{offset[:3]}:{offset[3:]}" for offset in level.strftime("%z"))
            texts = [
                f"{text}{'' if 'T' in text else 'T00:00'}{zone}" for text, zone in zip(texts, offsets, strict=True)
            ]
        parts.append(texts)
    return list(map(" ".join, zip(*parts, strict=True)))


def oldest_first(index: pd.Index, source: str) -> np.ndarray | None:
    """The places of the rows in the order of time, or None if they have no dates.

    Rows of one date keep their order, reversed if the file's is.

    Raises:
        ValueError: If a row has no date, or the dates can be read in two ways.
    """
    times = index.get_level_values(0)
    if not isinstance(times, pd.DatetimeIndex):
        texts = list(map(str, times))
        if not holds_dates(texts):
            return None
        if others := [text for text in texts if not is_date(text)]:
            raise ValueError(f"{source} has the label {others[0]!r}, which is no date. Write it like 2024-03-31.")
        raise ValueError(f"{source} has dates such as {texts[0]!r}, {_WHICH_ORDER}")
    rows = np.arange(len(times))
    if times.is_monotonic_decreasing and times[0] > times[-1]:
        rows = rows[::-1]
    hours = [level[rows] for level in map(index.get_level_values, range(1, index.nlevels)) if level.dtype.kind == "i"]
    return rows[np.lexsort([*hours[::-1], times.asi8[rows]])]
