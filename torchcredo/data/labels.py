"""Which case a row is; the checks that follow, on order, copies and the direction of time; and saved labels."""

import datetime
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any, Generic, TypeVar

import numpy as np

from ..core.diagnostics import ReusedRowsWarning, warn
from .columns import (
    ArrayLike,
    Names,
    as_pandas,
    as_text,
    is_frame,
    is_numbering,
    is_pandas,
    match_labels,
    row_labels,
    words,
)

Value = TypeVar("Value")

MOST_LEVELS = 100

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?")
_DATE = {"date", "day", "time", "timestamp", "datetime", "ds", "utc", "local"}
_ISSUE = {"issue", "issued", "created", "published", "updated", "made", "run", "origin", "cutoff", "init", "asof"}
_ISSUE |= {"as", "reference", "vintage", "downloaded", "retrieved", "generated", "modified"}
_TIME_OF_DAY = {"hour", "hr", "he", "time", "period", "interval", "slot", "minute"}
_CALENDAR = {"year", "quarter", "month", "week", "day"}
_NAME = {"id", "name", "label", "case", "scenario"}


def as_times(labels: Any) -> Any:
    """An index or a Series as a `DatetimeIndex` in its own zone, if it holds dates, periods or ISO text. Else None."""
    if labels.dtype.kind in "biufc" or getattr(labels, "nlevels", 1) > 1:
        return None
    import pandas as pd

    if labels.dtype.kind == "M":
        return pd.DatetimeIndex(labels)
    if isinstance(labels.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(labels).to_timestamp()
    first = next(iter(labels.dropna()), None)
    if not (isinstance(first, datetime.date) or _ISO_DATE.fullmatch(str(first))):
        return None
    # Offsets that change with the season name no zone, so such times are held in UTC.
    for utc in (False, True):
        try:
            return pd.DatetimeIndex(pd.to_datetime(np.asarray(labels), format="ISO8601", utc=utc))
        except (TypeError, ValueError):
            continue
    return None


def is_identifier(column: Any) -> bool:
    """Whether a Series has so many different texts, like names, that no model could learn from them."""
    return column.dtype.kind == "O" and column.nunique() > min(MOST_LEVELS, max(len(column) / 2, 5))


def case_columns(frame: Any, values: Names = (), covariates: Names = ()) -> list[Hashable]:
    """The columns of a frame that say which case a row is. They are never among `values`.

    They are the date, but not a date of issue; and, if dates repeat, the time of day and a name such as a store's.
    A covariate counts only beside a repeated date, or if it is a date that is plainly called so. With no date they
    are a column of names, parts of a date such as a year and a month, or a first column of sorted whole numbers, if
    those tell most rows apart.
    """
    taken = {*values, *frame.columns[frame.columns.duplicated()]}
    free = [label for label, dtype in frame.dtypes.items() if label not in taken and dtype.kind != "f"]
    title = {label: set(words(label)) for label in free}
    times = [label for label in free if as_times(frame[label]) is not None]
    others = [label for label in free if label not in times]
    texts = [label for label in others if frame[label].dtype.kind == "O"]
    names = [label for label in others if title[label] & _NAME]
    hours = [label for label in others if title[label] & _TIME_OF_DAY]

    def cases(columns: list[Hashable]) -> int:
        return len(frame[columns].drop_duplicates())

    dates = [label for label in times if not title[label] & _ISSUE]
    dates = [label for label in dates if label not in covariates or title[label] <= _DATE]
    if not dates:
        parts = [label for label in others if title[label] <= _CALENDAR | _TIME_OF_DAY and title[label]]
        serial = [label for label in others if label == frame.columns[0] and _counts_on(frame[label])]
        for group in [*([label] for label in names), parts, serial, texts[:1]]:
            columns = [label for label in group if label not in covariates]
            if columns and 2 * cases(columns) > len(frame):
                return columns
        return []
    columns = dates[:1]
    if len(dates) > 1:
        columns = [max(dates, key=lambda label: (cases([label]), title[label] <= _DATE))]
    for label in [*hours, *sorted([*names, *texts], key=lambda label: label in covariates)]:
        # A column that parts only a few rows describes the cases; it does not name them.
        if label not in columns and cases([*columns, label]) >= 1.5 * cases(columns):
            columns.append(label)
    return columns


def with_cases(frame: Any, columns: Names | None = None, values: Names = (), covariates: Names = ()) -> Any:
    """The frame indexed by its cases, with all its columns.

    An index that is more than row numbers is kept. Otherwise `columns` serve if it has them, or else `case_columns`.
    """
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        return frame
    if not columns or not all(column in frame.columns for column in columns):
        columns = case_columns(frame, values, covariates)
    return frame.set_index(list(columns), drop=False) if columns else frame


def values_by_case(table: ArrayLike, names: Names | None = None, columns: Names | None = None) -> ArrayLike:
    """A table of numbers, with the columns that say which case a row is moved to its index. Anything else as it is."""
    table = as_pandas(table, names)
    if not is_frame(table):
        return table
    if names and len(names) >= table.shape[1]:
        return table
    if names and (order := match_labels(table.columns, names)):
        values = list(table.columns[order])
    else:
        values = [label for label, dtype in table.dtypes.items() if _may_be_value(table, label, dtype)]
    if len(values) == table.shape[1]:
        return table
    indexed = with_cases(table, columns, values=values)
    if indexed is table:
        return table
    return indexed.drop(columns=[label for label in indexed.index.names if label not in values])


def row_names(table: ArrayLike) -> list[str] | None:
    """The labels of the rows of a table of numbers, if they are text."""
    return as_text(table.index) if is_frame(table := values_by_case(table)) else None


def as_table(value: ArrayLike, width: int | None) -> ArrayLike:
    """A Series as a frame: one column, unless `width` says that it is one row, whose label is then its name."""
    if not is_pandas(value) or value.ndim == 2:
        return value
    if width in (None, 1):
        is_row = len(value) == 1 and isinstance(value.name, datetime.date) and as_times(value.index) is None
        if not is_row:
            return value.to_frame(0)
    row = value.to_frame().T.infer_objects()
    is_label = as_times(row.index) is not None or (value.name and not isinstance(value.name, str))
    return row if is_label else row.reset_index(drop=True)


def check_same_rows(first: ArrayLike, other: ArrayLike, name: str = "x", first_name: str = "y") -> None:
    """Rows are paired by position. Refuse the same labels in another order, and warn of labels that are shifted."""
    if first is not None and other is not None:
        shared_labels({first_name: (first, values_by_case(first)), name: (other, values_by_case(other))})


def shared_labels(tables: Mapping[str, tuple[ArrayLike, ArrayLike]], count: int | None = None) -> Any:
    """The labels of `count` cases, after `check_same_rows` among arguments, each as given and as indexed."""
    labelled = {name: pair for name, pair in tables.items() if row_labels(pair[1]) is not None}
    for first, other in combinations(labelled, 2):
        given, indexed = zip(labelled[first], labelled[other], strict=True)
        agree = _compare(*_finest_labels(*indexed), other, first)
        # Where only one has its dates in a column, their row numbers can still be compared.
        if not agree and all(
            is_pandas(raw) and len(raw) == len(table) for raw, table in zip(given, indexed, strict=True)
        ):
            _compare(given[0].index, given[1].index, other, first)
    indexes = [row_labels(table) for _, table in labelled.values() if len(row_labels(table)) == count]
    return min(indexes, key=is_numbering, default=None)


def _finest_labels(first: ArrayLike, other: ArrayLike) -> tuple[Any, Any]:
    """The labels of two tables' rows; where those repeat, with the columns of names or hours that both have."""
    if is_frame(first) and is_frame(other) and not first.index.is_unique:
        keys = [label for label in first.columns if label in list(other.columns) and _parts_rows(first, label)]
        if keys:
            return first.set_index(keys, append=True).index, other.set_index(keys, append=True).index
    return row_labels(first), row_labels(other)


def _parts_rows(frame: Any, label: Hashable) -> bool:
    kind = getattr(frame[label], "dtype", np.dtype(float)).kind
    return kind == "O" or (kind in "iu" and bool((_NAME | _TIME_OF_DAY).intersection(words(label))))


def _compare(theirs: Any, own: Any, name: str, first_name: str) -> bool:
    """Whether two indexes could be held to each other. Labels of two kinds, such as numbers and dates, cannot."""
    if len(theirs) != len(own):
        return False
    if theirs.dtype == own.dtype and theirs.equals(own):
        return True
    keys = _comparable(theirs, own)
    if keys is None or keys[0].equals(keys[1]):
        return keys is not None
    shared = keys[0].isin(keys[1]), keys[1].isin(keys[0])
    same_set = shared[0].all() and shared[1].all()
    # Numbers of two sorts, such as those of rows and those of trips, overlap by chance.
    unrelated = is_numbering(theirs) or is_numbering(own) or (own.dtype.kind in "iu" and own.name != theirs.name)
    if unrelated and not same_set:
        return False
    if same_set or not keys[0][shared[0]].unique().equals(keys[1][shared[1]].unique()):
        raise ValueError(
            f"{name} has the rows of {first_name} in another order. Sort them alike. To pair them by position, pass "
            f"{name}.to_numpy()."
        )
    if shared[0].any() or keys[0].get_level_values(0).dtype.kind == "M":
        row = int(np.argmax(keys[0] != keys[1]))
        warn(
            f"Rows are paired by position, but row {row} (counting from 0) is labelled {own[row]} in {name} and "
            f"{theirs[row]} in {first_name}. Unless that lag is meant, the results are wrong.",
            remedy=f"Join the tables on their labels. If it is meant, give {name} the index of {first_name}.",
        )
    return True


def _comparable(first: Any, other: Any) -> tuple[Any, Any] | None:
    """Two indexes in a form in which labels of the same case are equal, or None if they are of different kinds."""
    import pandas as pd

    if first.nlevels != other.nlevels:
        days = [as_times(index.get_level_values(0)) for index in (first, other)]
        if any(part is None for part in days):
            return None
        first, other = (part.tz_localize(None).normalize() for part in days)
    if first.nlevels > 1 and set(first.names) == set(other.names) and len(set(first.names)) == first.nlevels:
        other = other.reorder_levels(first.names)
    levels = []
    for level in range(first.nlevels):
        pair = [index.get_level_values(level) for index in (first, other)]
        times = [as_times(labels) for labels in pair]
        if all(part is not None for part in times):
            # A time with no zone is read on the other's clock.
            zoned = all(part.tz is not None for part in times)
            pair = [(part.tz_convert(None) if zoned else part.tz_localize(None)).as_unit("us") for part in times]
        elif any(part is not None for part in times) or len({part.dtype.kind in "iuf" for part in pair}) > 1:
            return None
        levels.append(pair)
    if len(levels) == 1:
        return levels[0][0], levels[0][1]
    left, right = (pd.MultiIndex.from_arrays(side) for side in zip(*levels, strict=True))
    return left, right


def differ(first: Hashable, other: Hashable) -> bool:
    """Whether two labels name different cases. None, and a label of another kind, say nothing."""
    if first is None or other is None or first == other:
        return False
    import pandas as pd

    keys = _comparable(pd.Index([first]), pd.Index([other]))
    return keys is not None and not keys[0].equals(keys[1])


def names_cases(index: Any) -> bool:
    """Whether a pandas index holds dates or names. Whole numbers may be mere places in a table."""
    return index is not None and index.dtype.kind not in "iu"


def labels_of(index: Any, count: int) -> list[Hashable]:
    """A label for each of `count` rows. Pandas' own numbering from zero labels nothing."""
    if index is None or (type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1):
        return [None] * count
    return index.tolist()


def some_labels(labels: Sequence[Hashable], most: int = 5) -> str:
    """For a sentence.

    >>> some_labels([datetime.datetime(2024, 3, 2), "b", None, "d"], 3)
    '2024-03-02, b, an unlabelled case and 1 more'
    """
    texts = ["an unlabelled case" if label is None else str(label).removesuffix(" 00:00:00") for label in labels[:most]]
    return (", ".join(texts) or "none") + f" and {len(labels) - most:,} more" * (len(labels) > most)


def label_key(label: Any, *, by_clock: bool = False) -> Hashable:
    """Equal for a date and its ISO text, and for one moment in two zones. `by_clock` ignores the zone instead."""
    if isinstance(label, tuple):
        return tuple(label_key(part, by_clock=by_clock) for part in label)
    if isinstance(label, str) and _ISO_DATE.fullmatch(label):
        with suppress(ValueError):
            label = datetime.datetime.fromisoformat(label)
    if not isinstance(label, datetime.date):
        return label
    if not isinstance(label, datetime.datetime):
        return datetime.datetime.combine(label, datetime.time())
    if label.tzinfo is None:
        return label
    return label.replace(tzinfo=None) if by_clock else label.astimezone(datetime.UTC)


def day_of(label: Any) -> datetime.date | None:
    """The date with which a label begins, if it does."""
    first = label[0] if isinstance(label, tuple) else label
    time = label_key(first[:10] if isinstance(first, str) else first, by_clock=True)
    return time.date() if isinstance(time, datetime.datetime) and time == time else None


class ByLabel(Generic[Value]):
    """Values under the labels of their cases, in order. A time with no zone is read on the other's clock."""

    def __init__(self, pairs: Iterable[tuple[Hashable, Value]]) -> None:
        self._exact: dict[Hashable, list[Value]] = {}
        self._by_clock: dict[Hashable, list[Value]] = {}
        for label, value in pairs:
            self.add(label, value)

    def __getitem__(self, label: Hashable) -> list[Value]:
        key = label_key(label)
        return self._exact.get(key) or self._by_clock.get(key) or self._exact.get(label_key(label, by_clock=True), [])

    def add(self, label: Hashable, value: Value) -> None:
        if label is not None:
            self._exact.setdefault(label_key(label), []).append(value)
            self._by_clock.setdefault(label_key(label, by_clock=True), []).append(value)


def first_copies(frame: Any) -> np.ndarray:
    """`[n]`: False for each row with the label and the values of an earlier one, which is warned of.

    Several cases may share a label and agree by chance, as do two shops that sold nothing on one day. So where rows
    with the same label differ, and values often repeat, none counts as a copy.
    """
    import pandas as pd

    repeats = frame.index.duplicated()
    if not repeats.any():
        return ~repeats
    copies = pd.util.hash_pandas_object(frame).duplicated().to_numpy()
    by_chance = (repeats & ~copies).any() and frame[~copies].duplicated().mean() > 0.1
    if by_chance or not copies.any():
        return np.ones(len(frame), dtype=bool)
    # Rows that were drawn with replacement keep their row numbers, and are meant to count each time.
    numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    effect = "certificates may be too low" if numbered else "they are left out"
    warn(
        f"{copies.sum():,} of the {len(frame):,} rows repeat an earlier row with its label, such as "
        f"{frame.index[copies.argmax()]}. Copies are not new evidence, so {effect}.",
        ReusedRowsWarning,
        remedy="Keep one of each. If they are different cases, give each a label of its own.",
    )
    return ~copies | numbered


def check_oldest_first(labels: Any, name: str = "y") -> None:
    """Refuse dates that run backwards, and warn of dates that are out of order."""
    times = None if labels is None else as_times(labels.get_level_values(0))
    if times is None or times.dropna().is_monotonic_increasing:
        return
    times = times.dropna()
    if times.is_monotonic_decreasing:
        raise ValueError(f"The dates of {name} run backwards, from {times[0]} to {times[-1]}. Sort them oldest first.")
    row = int(np.argmax(times[1:] < times[:-1]))
    warn(
        f"The dates of {name} are out of order: {times[row + 1]} comes after {times[row]}. Cases are taken in the "
        "order given, so some readings rest on later outcomes.",
        remedy="Sort them oldest first.",
    )


def label_state(label: Hashable) -> Any:
    """The label of a group, a case, a column or a category as a JSON value, from which it comes back equal."""
    try:
        state = _as_json(label)
        if label_from_state(state) in {label}:
            return state
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The group label {label!r} is a {type(label).__name__}, which cannot be saved. Calibrate with labels that "
        "are text, numbers, dates, pandas intervals or periods, or tuples of those."
    )


def label_from_state(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    ((kind, value),) = state.items()
    if kind == "tuple":
        return tuple(map(label_from_state, value))
    if kind == "float":
        return float(value)
    if kind == "time":
        return datetime.time.fromisoformat(value)
    if kind == "date":
        return datetime.date.fromisoformat(value)
    import pandas as pd

    if kind == "interval":
        return pd.Interval(*map(label_from_state, value))
    return {"datetime": pd.Timestamp, "period": pd.Period}[kind](*value)


def _as_json(label: Any) -> Any:
    if isinstance(label, np.bool_ | np.integer | np.floating):
        label = label.item()
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return {"tuple": [_as_json(part) for part in label]}
    if isinstance(label, datetime.datetime):
        return {"datetime": [label.isoformat()]}
    if isinstance(label, datetime.time):
        return {"time": label.isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    import pandas as pd

    if isinstance(label, pd.Interval):
        return {"interval": [_as_json(label.left), _as_json(label.right), label.closed]}
    if isinstance(label, pd.Period):
        return {"period": [str(label), label.freqstr]}
    raise TypeError(label)


def _counts_on(column: Any) -> bool:
    is_sorted = column.dtype.kind in "iu" and (column.is_monotonic_increasing or column.is_monotonic_decreasing)
    return is_sorted and len(column) > 5


def _may_be_value(table: Any, label: Hashable, dtype: Any) -> bool:
    """Where no names are known, text may be numbers that were not read as such, unless it is dates or names."""
    if dtype.kind in "biuf" or table.columns.has_duplicates:
        return True
    return as_times(table[label]) is None and not _NAME.intersection(words(label))
