"""From a table of text to a DataFrame whose index says which case each row is."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.diagnostics import silenced
from ..labels import case_columns
from .dates import date_columns, holds_dates, is_date, read_dates
from .names import column_named, match_names
from .numbers import (
    check_unit_columns,
    check_units_in_titles,
    holds_numbers,
    not_a_number,
    read_flags,
    read_numbers,
)
from .rows import left_out, without_empty_cases
from .table import Holds, Table, as_label, listed, matches

# Not "none", which is a fine name for a level of rain.
_GAP = re.compile(r"(?i)|#?n/a|nan|null|#.*[!?]")
_ID = re.compile(r"(?i)(?<![a-z])(?:id|name|label|case)$")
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
    outcomes = list(numbers.values()) or strict
    if holds == "history":
        table = without_empty_cases(table, outcomes, censored)
    check_unit_columns(table, set(titles) - used - set(numeric))
    if not costs:
        check_units_in_titles(table, outcomes)
    zeros = outcomes if options.blanks == "zero" and holds == "history" else ()
    values, mark = read_numbers(table, strict, costs={name: numbers[name] for name in costs}, zeros=zeros)
    options.usual_decimal = options.usual_decimal or mark
    columns = dict(zip(strict, values.T, strict=True))
    for column in titles.keys() - {*strict, *dates}:
        columns[column] = _other_column(table, column, kind_of.get(column), is_used=column in used)
    for column in set(strict) - set(numbers.values()):
        columns[column] = _whole_if_possible(columns[column])
    frame = pd.DataFrame({titles[column]: columns[column] for column in sorted(columns)}, range(len(table)))
    if holds == "history" and options.blanks == "skip":
        gaps = _gaps(frame, [titles[column] for column in used.union(strict)], options.censored).any(1)
        if not gaps.all():
            table = left_out(table, np.flatnonzero(gaps), "with a value missing")
            frame = frame[~gaps].reset_index(drop=True)
    _check_no_gaps(table, frame, numbers, holds)
    frame = _indexed(table, frame, titles, dates, list(numbers), list(covariates))
    for column in dates:
        if holds == "cases" and table.cells.delimiter and frame.index.names == [titles[column]]:
            # The user knows a new case by its date as it was written.
            frame.attrs["written"] = _with_clock(table, column).to_pylist()
    return frame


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
) -> pd.DataFrame:
    """With the columns of `dates` read, and the labels moved to the index. Dates that leave a doubt stay text."""
    options = table.options
    doubtful = {}
    for column in dates:
        texts = _with_clock(table, column)
        zone = options.zone or table.cells.zone
        frame[titles[column]], order = read_dates(texts, table.header[column], options.dates, zone)
        if _has_clock(table, column) and titles[column + 1] not in covariates:
            frame = frame.drop(columns=titles[column + 1])
        if order == "unclear" and (options.per or titles[column] in covariates):
            raise ValueError(f"{table.quote(0, column)}, {_WHICH_ORDER}")
        if order == "unclear" or (frame[titles[column]].hasnans and titles[column] not in covariates):
            doubtful[titles[column]] = texts.to_pandas()
        elif order is not None:
            options.dates = options.dates or order
    frame = frame[[titles[column] for column in sorted(titles) if titles[column] in frame]]
    labels = _label_columns(table, frame, titles, numbers, covariates)
    for title, texts in doubtful.items():
        frame[title] = texts
    if not labels:
        return frame
    frame = frame.set_index(labels, drop=False)
    options.labels = options.labels or labels
    zone = getattr(frame.index.get_level_values(0), "tz", None)
    # An offset alone would put the summer's midnights on another day.
    if zone is not None and not isinstance(zone, timezone):
        options.zone = options.zone or str(zone)
    return frame.drop(columns=[label for label in labels if label not in (*numbers, *covariates)])


def _has_clock(table: Table, column: int) -> bool:
    """Whether times of day stand right after a column of dates."""
    if column + 1 == table.width or not matches(table.spread().column(column + 1), r"^\d\d?:\d\d").all():
        return False
    if table.options.per and matches(table.column(column + 1), "^24:").any():
        # These are the ends of periods, so they name them. As a time, the last would fall on the next day.
        return False
    return is_date(f"{table.text(0, column)} {table.text(0, column + 1)}", table.header[column])


def _with_clock(table: Table, column: int) -> pa.Array:
    dates = table.column(column)
    return pc.binary_join_element_wise(dates, table.column(column + 1), " ") if _has_clock(table, column) else dates


def _label_columns(
    table: Table, frame: pd.DataFrame, titles: dict[int, str], numbers: list[str], covariates: list[str]
) -> list[str]:
    """Those of the earlier tables, if this one has them, and otherwise those that `case_columns` picks."""
    earlier = table.options.labels
    found = match_names(table, earlier or [])
    labels = [titles[found[label]] if label in found else label for label in earlier or []]
    if labels and all(label in frame for label in labels):
        return labels
    if earlier == []:
        # In a file of one row any column would tell the cases apart.
        frame = frame[[title for title in frame if frame[title].dtype.kind == "M" or _ID.search(title)]]
    labels = list(map(str, case_columns(frame, numbers, covariates)))
    # So few rows do not show whether a first column of whole numbers counts the cases, as a ward's number does.
    first = titles[min(titles)]
    is_spare = (numbers or covariates) and first in frame and first not in (*numbers, *covariates)
    if not labels and is_spare and len(frame) <= 5 and frame[first].dtype.kind == "i":
        labels = [first]
    if earlier:
        table.note(f"{table.name} lacks the labels {listed(earlier)}. Its own are: {listed(labels)}.")
    return labels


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
