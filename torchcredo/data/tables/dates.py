"""Dates as people write them. One order of day and month serves a whole column, and its cells must show which."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .names import words_of
from .table import Table, as_label, distinct

_MONTH_NAMES = (
    "january januar janvier janv enero ene",
    "february februar février févr febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto",
    "september sept septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
    if spelling != "jui"
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# A day, a clock and an offset from UTC. Of an interval, or after a remark in brackets, only the start is kept.
_PARTS = (
    r"^(?P<day>.*?)(?:(?:,? +|T)(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?)"
    r"(?: ?(?P<offset>Z|UTC|GMT|CES?T|(?:UTC|GMT)?[+-][01]\d(?::?\d\d)?))?)?(?:(?: - | to | ?"
    "\u2013"
    r" ?|/\d{4}-).*)?(?: \(.*\))?$"
)
_CLOCK = re.compile(r"(\d+):(\d+)(?::([\d.]+))? ?([ap])?")
_NAMED_OFFSETS = {"CET": "+01", "CEST": "+02"}
# Of the zones that fit some offsets, these are tried first.
_USUAL_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)
_EITHER_ORDER = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = tuple(
    map(
        re.compile,
        (
            r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?|[^\W\d]+)[-/.月] ?(?P<day>\d\d?)[日.]?",
            r"(?P<year>(?:19|20)\d\d)[-/年m](?P<month>\d\d?)月?",
            r"(?P<month>\d\d?)/(?P<year>(?:19|20)\d\d)",
            rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[^\W\d]+)\.?,?[-/ ]?{_YEAR}",
            rf"(?P<month>[^\W\d]+)\.?[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ]{_YEAR}",
            r"(?P<month>[^\W\d]+)\.?(?:[-/ ](?=\d{4})|-| ')" + _YEAR,
            r"(?P<year>\d{4})-?w(?P<week>\d\d)",
            r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
            r"q(?P<quarter>[1-4])[-/ ](?P<year>\d{4})",
        ),
    )
)
_DATE_TITLE = re.compile(r"(?i)(?<![a-z])(?:date|datum|fecha|day|month|year|period|time(?:stamp)?)(?![a-z])")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_ORDERS = ("day-first", "month-first")


def is_date(cell: str, title: str = "") -> bool:
    """Whether a cell is a date. A plain number is one only under a `title` such as "date"."""
    parts = re.match(_PARTS, as_label(cell)) if len(cell) < 80 else None
    return parts is not None and any(_day(parts["day"], order, bool(_DATE_TITLE.search(title))) for order in _ORDERS)


def holds_dates(cells: Sequence[str], title: str = "") -> bool:
    filled = list(filter(None, cells))
    sample = filled[:: len(filled) // 100 + 1]
    return 2 * sum(is_date(cell, title) for cell in sample) > len(sample)


def date_columns(table: Table, taken: Collection[int] = ()) -> list[int]:
    """The columns of dates. Plain numbers count only under the word "date", or as a first column that varies."""
    some = table.spread()
    filled = table.filled_columns()
    columns = []
    for column in (column for column in filled if column not in taken):
        cells = some.sample(column)
        words = words_of(table.header[column])
        leads = column == filled[0] and len(words) == 1 and words != ["time"] and 2 * len(set(cells)) > len(cells)
        if holds_dates(cells, table.header[column] if leads or "date" in words else ""):
            columns.append(column)
    return columns


def read_dates(
    texts: pa.Array, title: str, order: str | None = None, zone: str | None = None
) -> tuple[pd.DatetimeIndex, str | None]:
    """The dates, with NaT for other text, and the order of day and month that they show.

    Args:
        texts: The cells.
        title: Their column's title.
        order: Whether the day or the month comes first, if the cells do not show it.
        zone: The zone to give the dates in. Without it, they keep the offsets that they were written with.

    Returns:
        The order is "unclear" if both read as well and `order` is None; the day is then taken to come first.
    """
    with suppress(pa.ArrowInvalid):
        return _in_zone(
            pd.DatetimeIndex(texts.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)), None, zone
        ), None
    parts = pc.extract_regex(texts, _PARTS)
    codes, days = distinct(parts.field("day"))
    dates, shown = _days(days.to_pylist(), title, order)
    places, clocks = distinct(parts.field("clock"))
    times = pd.DatetimeIndex(dates[codes] + np.array(list(map(_clock, clocks.to_pylist())), "m8[us]")[places])
    places, offsets = distinct(parts.field("offset"))
    written = [offset for offset in offsets.to_pylist() if offset]
    # So many different offsets are the ends of intervals, as in 08:00-09:00.
    if not written or sum(offset.startswith("-") for offset in written) > 3:
        return _in_zone(times, None, zone), shown
    shifts = np.array([_offset(offset or written[0]) for offset in offsets.to_pylist()], "m8[us]")
    return _in_zone(times, shifts[places], zone), shown


def _days(texts: list[str], title: str, order: str | None) -> tuple[np.ndarray, str | None]:
    numbers = bool(_DATE_TITLE.search(title))
    day_first = np.array([_day(text, "day-first", numbers) for text in texts], "M8[us]")
    separators = {found[2] for found in map(_EITHER_ORDER.search, texts) if found and not found.string[:4].isdecimal()}
    if not separators:
        return day_first, None
    month_first = np.array([_day(text, "month-first", numbers) for text in texts], "M8[us]")
    lead = np.isnat(month_first).sum() - np.isnat(day_first).sum()
    if lead:
        return (day_first, "day-first") if lead > 0 else (month_first, "month-first")
    if order == "month-first":
        return month_first, None
    # No country writes the month first with dots.
    is_clear = order or separators == {"."} or np.array_equal(day_first, month_first, equal_nan=True)
    return day_first, None if is_clear else "unclear"


def _in_zone(times: pd.DatetimeIndex, offsets: np.ndarray | None, zone: str | None) -> pd.DatetimeIndex:
    """`times` are as the clock showed them. With no `zone`, the result shows the same, so that each keeps its day."""
    if offsets is None:
        if zone is None:
            return times
        # When the clocks go back an hour comes twice, first in summer time.
        return times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="shift_forward")
    instants = (times - offsets).tz_localize("UTC")
    if zone is not None:
        return instants.tz_convert(zone)
    dated = times.notna()
    if len(np.unique(offsets[dated])) < 2:
        return instants.tz_convert(timezone(offsets[dated.argmax()].item()))
    some = np.flatnonzero(dated)[:: len(times) // 50 + 1]
    for name in (*_USUAL_ZONES, *sorted(available_timezones())):
        if all((instants[rows].tz_convert(name).tz_localize(None) == times[rows]).all() for rows in (some, dated)):
            return instants.tz_convert(name)
    return instants


def _clock(text: str) -> timedelta:
    found = _CLOCK.match(text.casefold())
    if found is None:
        return timedelta()
    hour = int(found[1]) % 12 + 12 * (found[4] == "p") if found[4] else int(found[1])
    return timedelta(hours=hour, minutes=int(found[2]), seconds=float(found[3] or 0))


def _offset(text: str) -> timedelta:
    digits = re.sub(r"\D", "", _NAMED_OFFSETS.get(text, text))
    size = timedelta(hours=int(digits[:2] or 0), minutes=int(digits[2:] or 0))
    return -size if "-" in text else size


def _day(text: str, order: str, numbers: bool) -> datetime | None:
    if text.replace(".", "", 1).isdecimal():
        return _from_number(float(text)) if numbers else None
    text = _WEEKDAY.sub("", as_label(text).casefold())
    with suppress(ValueError):
        if found := _EITHER_ORDER.fullmatch(text):
            day, month = found.group(1, 3) if order == "day-first" else found.group(3, 1)
            return datetime(_year(found[4]), int(month), int(day))
        for form in _FORMS:
            if found := form.fullmatch(text):
                parts = found.groupdict()
                if "week" in parts:
                    return datetime.fromisocalendar(int(parts["year"]), int(parts["week"]), 1)
                month = parts.get("month") or str(3 * int(parts["quarter"]) - 2)
                return datetime(_year(parts["year"]), _MONTHS.get(month) or int(month), int(parts.get("day", 1)))
        return datetime.fromisoformat(text.upper()).replace(tzinfo=None)
    return None


def _year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def _from_number(number: float) -> datetime | None:
    """A year, a spreadsheet's count of days from 1954 to 2119, or digits such as 20240331."""
    if 20_000 <= number < 80_000:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    if number.is_integer() and 1900 <= number < 2100:
        return datetime(int(number), 1, 1)
    if number.is_integer() and 1900_00_00 < number < 2100_00_00:
        with suppress(ValueError):
            return datetime.fromisoformat(str(int(number)))
    return None
