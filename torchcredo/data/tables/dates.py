"""Dates as people write them. One order of day and month serves a whole column, and its cells must show which."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Literal

import numpy as np

from .table import Cell, as_label, spread

DateOrder = Literal["day-first", "month-first"]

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
_TIME = re.compile(r"(?:,? |t)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?(?: ?(?:z|utc|gmt))?$")
_EITHER_ORDER = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_AND_MONTH = re.compile(rf"\D*{_EITHER_ORDER.pattern}")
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
            r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
            r"q(?P<quarter>[1-4])[-/ ](?P<year>\d{4})",
        ),
    )
)
_DATE_TITLE = re.compile(r"(?i)(?<![a-z])(?:date|datum|fecha|day|month|year|period|time(?:stamp)?)(?![a-z])")
_ANY_DIGIT = str.maketrans("123456789", "000000000")
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_MICROSECOND = timedelta(microseconds=1)
_NO_DATE = np.iinfo(np.int64).min


def is_date(cell: Cell, title: str = "") -> bool:
    """Whether a cell is a date. A plain number is one only under a `title` such as "date"."""
    text = as_label(cell)
    numbers = bool(_DATE_TITLE.search(title))
    return any(_parse(text, order, numbers) for order in ("day-first", "month-first"))


def holds_dates(cells: Sequence[Cell], title: str = "") -> bool:
    filled = [cell for cell in spread(cells) if cell != ""]
    sample = filled[:: len(filled) // 100 + 1]
    return 2 * sum(is_date(cell, title) for cell in sample) > len(sample)


def not_dates(cells: Sequence[Cell], title: str) -> set[Cell]:
    """The cells that are no dates. One that differs from a date only in its digits passes for one."""
    shapes: set[str] = set()
    others: set[Cell] = set()
    for cell in dict.fromkeys(cells):
        shape = str(cell).translate(_ANY_DIGIT)
        if shape in shapes or is_date(cell, title):
            shapes.add(shape)
        else:
            others.add(cell)
    return others


def read_dates(texts: Sequence[str], title: str, order: DateOrder | None) -> np.ndarray | None:
    """`datetime64[us]`, in UTC where a zone is given, with NaT for other text.

    Returns:
        None if the dates read as well with the day first as with the month first, and `order` does not say which.
    """
    numbers = bool(_DATE_TITLE.search(title))
    distinct = list(dict.fromkeys(texts))

    def read(order: DateOrder) -> np.ndarray:
        dates = (_parse(text, order, numbers) for text in distinct)
        return np.array([(date - _EPOCH) // _MICROSECOND if date else _NO_DATE for date in dates], dtype=np.int64)

    ticks = read("day-first")
    separators = {found[2] for found in map(_DAY_AND_MONTH.match, distinct) if found}
    if separators and (order == "month-first" or separators != {"."} or (ticks == _NO_DATE).any()):
        other = read("month-first")
        lead = int((other != _NO_DATE).sum() - (ticks != _NO_DATE).sum())
        # No country writes the month first with dots.
        if lead == 0 and order is None and separators != {"."} and (ticks != other).any():
            return None
        if lead > 0 or (lead == 0 and order == "month-first"):
            ticks = other
    places = {text: place for place, text in enumerate(distinct)}
    return ticks[[places[text] for text in texts]].view("datetime64[us]")


def _parse(text: str, order: DateOrder, numbers: bool) -> datetime | None:
    if text.replace(".", "", 1).isdecimal():
        return _from_number(float(text)) if numbers else None
    if len(text) > 48:
        return None
    try:
        date = datetime.fromisoformat(text)
        return date if date.tzinfo is None else date.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return _from_text(text, order)


def _from_text(text: str, order: DateOrder) -> datetime | None:
    text = _WEEKDAY.sub("", text.casefold())
    time = timedelta()
    if clock := _TIME.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
        time = timedelta(hours=hour, minutes=int(clock[2]), seconds=float(clock[3] or 0))
        text = text[: clock.start()]
    day = _day(text, order)
    return None if day is None or day.year == datetime.max.year else day + time


@lru_cache(maxsize=1024)
def _day(text: str, order: DateOrder) -> datetime | None:
    with suppress(ValueError):
        return _from_parts(text, order)
    return None


def _from_parts(text: str, order: DateOrder) -> datetime:
    if found := _EITHER_ORDER.fullmatch(text):
        day, month = found.group(1, 3) if order == "day-first" else found.group(3, 1)
        return datetime(_year(found[4]), int(month), int(day))
    for form in _FORMS:
        if found := form.fullmatch(text):
            parts = found.groupdict()
            month = parts.get("month") or str(3 * int(parts["quarter"]) - 2)
            return datetime(_year(parts["year"]), _MONTHS.get(month) or int(month), int(parts.get("day", 1)))
    raise ValueError(f"{text!r} is no date")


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
