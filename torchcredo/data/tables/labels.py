"""The column that says which case a row is."""

import re

from .dates import DateOrder, holds_dates, read_dates
from .names import Wanted, words_of
from .numbers import holds_numbers
from .table import Labels, Table, as_label

_LABEL_WORDS = {"id", "name", "label", "case", "scenario"}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?::\d\d)?")


def date_column(table: Table) -> int | None:
    """The first column of dates. Plain numbers count only in the first filled column, or under the word "date"."""
    columns = table.filled_columns()
    for column in columns:
        title = table.header[column]
        words = words_of(title)
        is_telling = "date" in words or (column == columns[0] and len(words) == 1 and words != ["time"])
        if holds_dates(table.sample(column), title if is_telling else ""):
            return column
    return None


def read_labels(table: Table, wanted: Wanted, order: DateOrder | None) -> Labels | None:
    """The rows' dates, or else their names or numbers, if a column holds them."""
    column = date_column(table)
    if column is None:
        column = _name_column(table, wanted)
        return None if column is None else Labels(column, table.title(column), _texts(table, column))
    texts = _texts(table, column)
    if column + 1 < len(table.header) and all(_TIME_OF_DAY.fullmatch(str(cell)) for cell in table.sample(column + 1)):
        joined = [f"{day} {time}" for day, time in zip(texts, _texts(table, column + 1), strict=True)]
        texts = joined if holds_dates(joined) else texts
    labels = Labels(column, table.title(column), texts, read_dates(texts, table.header[column], order))
    if labels.dates is None:
        labels.doubt = (
            f"{table.place(None, column)} has dates such as {texts[0]!r}, in which the day or the month may come "
            "first. Say which with --dates day-first or --dates month-first."
        )
    return labels


def _name_column(table: Table, wanted: Wanted) -> int | None:
    columns = table.filled_columns()
    titled = [column for column in columns if _LABEL_WORDS.intersection(words_of(table.header[column])[-1:])]
    for column in titled + columns[:1]:
        cells = table.column(column)
        if column in titled or not holds_numbers(cells):
            is_name = True
        else:
            texts = _texts(table, column)
            is_name = all(map(str.isdecimal, texts)) and (not wanted.find(table.header[column]) or _count_up(texts))
        if is_name and 2 * len(set(cells) - {""}) > len(cells):
            return column
    return None


def _count_up(texts: list[str]) -> bool:
    return len(texts) > 5 and all(int(text) == number for number, text in enumerate(texts, int(texts[0])))


def _texts(table: Table, column: int) -> list[str]:
    return [as_label(row[column]).removesuffix(" 00:00:00") for row in table.rows]
