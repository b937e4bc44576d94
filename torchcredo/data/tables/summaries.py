"""Totals, subtotals and statistics among the rows. Counted as cases, they would make up evidence."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .asides import named_rows
from .dates import not_dates
from .labels import date_column
from .messages import Messages
from .numbers import holds_numbers, rough_numbers
from .table import Cell, Holds, Table, as_label

_TOTALS = (
    r"(?:grand |sub[- ]?|sous-)?(?:totals?|totale|totaal|sum|summe|somme|suma)|gesamt(?:summe|ergebnis)?|zwischensumme"
    r"|итого|合计|合計|小计|小計|average|avg|mean"
)
_STATISTICS = (
    r"min(?:imum)?|max(?:imum)?|median|mode|range|count|n|var(?:iance)?|sd|se|cv|iqr|skew(?:ness)?|kurtosis"
    r"|(?:std?|standard)\.? ?(?:dev(?:iation)?|err(?:or)?)?(?:\.[ps])?|lowest|highest|overall|all|ytd"
    r"|(?:\d+(?:st|nd|rd|th)? )?(?:percentile|quartile)|p\d\d|\d\d?%|mittelwert|durchschnitt|standardabweichung"
    r"|anzahl|moyenne|médiane|écart[- ]type|promedio|media|mediana"
)
_TOTAL = re.compile(rf"(?i)(?:{_TOTALS})\.?\s*(?::|\(.*\):?)?")
_STATISTIC = re.compile(rf"(?i)(?:{_TOTALS}|{_STATISTICS})\.?\s*(?::|\(.*\):?)?")
_SUBTOTAL = re.compile(r"(?i)\b(?:sub[- ]?total|sous-total|zwischensumme|grand total)s?\b|小计|小計")
_SPEAKS_OF_TOTAL = re.compile(rf"(?i)\b(?:{_TOTALS})\b")
_SPEAKS_OF_STATISTIC = re.compile(rf"(?i)(?<!\w)(?:{_TOTALS}|{_STATISTICS})(?!\w)")
_PERIOD = re.compile(r"(?i)\b(?:q[1-4]|h[12]|fy\d*|ytd|year|annual|quarter|month|week|overall|all)\b")
_WORD_TOTAL = re.compile(r"(?i)\btotals?\b")
_LONGEST_LABEL = 60
_LABEL_COLUMNS = 3
_CHECKED_COLUMNS = 8


def drop_summaries(table: Table, values: Sequence[int], holds: Holds, messages: Messages) -> None:
    """Leave out the rows that sum up others, and warn of those that may. `values` are the columns of numbers in use."""
    texts = [column for column in range(len(table.header)) if column not in values and _has_text(table, column)]
    dates = None if holds == "decisions" else date_column(table)
    undated = set() if dates is None else _undated(table, dates)
    marked = _at_the_ends(table, texts, holds, dated=dates is not None)
    if holds != "decisions":
        marked |= _rows_with(table, texts, _SUBTOTAL)
        marked |= {row for row in undated if _speaks(table.rows[row], texts, _SPEAKS_OF_STATISTIC)}
    suspects: set[int] = set()
    if holds == "history":
        spoken = _rows_with(table, texts[:_LABEL_COLUMNS], _SPEAKS_OF_TOTAL)
        unnamed = undated if dates is not None else _unnamed(table, texts)
        periods = _rows_with(table, texts[:1], _PERIOD)
        candidates = (spoken | unnamed | (periods if len(periods) < len(table.rows) / 2 else set())) - marked
        marked |= _by_majority(table, texts, candidates, _sums(table, values, candidates, marked))
        suspects = _suspects(table, texts, spoken, dated=dates is not None)
        suspects |= {row for row in undated if dates is not None and table.rows[row][dates] != ""}
        suspects -= marked
    if len(marked) == len(table.rows):
        return
    if marked:
        messages.warn(
            f"{table.name}: left out {named_rows(table, sorted(marked))} of totals or statistics. Rename any that is "
            "data."
        )
    if 0 < len(suspects) < len(table.rows) / 2:
        messages.warn(
            f"{table.name}: kept {named_rows(table, sorted(suspects))} whose label is unlike the others'. Each counts "
            "as one past case; remove any that sums up other rows."
        )
    table.leave_out(marked)


def is_summary_label(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) < _LONGEST_LABEL and bool(_SPEAKS_OF_TOTAL.search(cell))


def _has_text(table: Table, column: int) -> bool:
    """Running numbers may end in the word "Total", so the first column always counts."""
    return column == 0 or not holds_numbers(table.sample(column))


def _undated(table: Table, column: int) -> set[int]:
    cells = table.column(column)
    others = not_dates(cells, table.header[column])
    return {row for row, cell in enumerate(cells) if cell in others}


def _unnamed(table: Table, texts: list[int]) -> set[int]:
    rows = {row for row, cells in enumerate(table.rows) if texts and cells[texts[0]] == ""}
    return rows if len(rows) < len(table.rows) / 2 else set()


def _rows_with(table: Table, columns: list[int], pattern: re.Pattern[str]) -> set[int]:
    """The rows that have a short text with this pattern. Dates and numbers are not searched."""
    rows: set[int] = set()
    for column in columns:
        cells = table.column(column)
        words = (cell for cell in set(cells) if isinstance(cell, str) and cell.strip("0123456789-/.: T"))
        if found := {cell for cell in words if len(cell) < _LONGEST_LABEL and pattern.search(cell)}:
            rows.update(row for row, cell in enumerate(cells) if cell in found)
    return rows


def _speaks(cells: list[Cell], columns: list[int], pattern: re.Pattern[str]) -> bool:
    return any(pattern.search(as_label(cells[column])[:_LONGEST_LABEL]) for column in columns)


def _suspects(table: Table, texts: list[int], spoken: set[int], *, dated: bool) -> set[int]:
    """Rows that mention a total, and a last one called "Max" or the like. "Average" is often a covariate's level."""
    rows = {row for row in spoken if _speaks(table.rows[row], texts, _WORD_TOTAL)}
    if texts and not dated:
        *others, last = table.column(texts[0])
        if _STATISTIC.fullmatch(as_label(last)) and last not in others:
            rows.add(len(others))
    return rows


def _by_majority(table: Table, texts: list[int], candidates: set[int], sums: set[int]) -> set[int]:
    """The `sums` whose label mostly marks sums. Of many days of "average" demand, one is a mean by chance."""

    def label(row: int) -> Cell:
        return next(filter(is_summary_label, (table.rows[row][column] for column in texts)), "")

    votes: Counter[Cell] = Counter()
    for row in candidates:
        votes[label(row)] += 1 if row in sums else -1
    return {row for row in sums if votes[label(row)] >= 0}


def _at_the_ends(table: Table, texts: list[int], holds: Holds, *, dated: bool) -> set[int]:
    """Closing or opening rows with a label such as "Total", unless it is a value that other rows have too.

    "Max" may be a name, so a statistic counts only beside another summary, and never among decisions.
    """
    pattern = _TOTAL if holds == "decisions" or dated else _STATISTIC
    counts: dict[int, Counter[Cell]] = {}

    def label(row: int) -> str | None:
        for column in texts:
            cell = table.rows[row][column]
            if isinstance(cell, str) and pattern.fullmatch(cell):
                if column not in counts:
                    counts[column] = Counter(table.column(column))
                if counts[column][cell] == 1:
                    return cell
        return None

    rows = range(len(table.rows))
    marked: set[int] = set()
    for order in (rows[::-1], rows) if holds == "history" and not dated else (rows[::-1],):
        run: dict[int, str] = {}
        for row in order[:-1]:
            if (found := label(row)) is None:
                break
            run[row] = found
        is_closing = order.step < 0
        if len(run) > 1 or (is_closing and any(map(_TOTAL.fullmatch, run.values()))):
            marked.update(run)
    return marked


def _sums(table: Table, values: Sequence[int], suspects: set[int], marked: set[int]) -> set[int]:
    """The `suspects` that are the sum or the mean of the rows since the last summary, of the next ones, or of all."""
    if not suspects or not values:
        return set()
    numbers = np.column_stack([rough_numbers(table.column(column)) for column in values[:_CHECKED_COLUMNS]])
    breaks = sorted(suspects | marked)
    is_case = np.ones(len(numbers), dtype=bool)
    is_case[breaks] = False
    sums = np.vstack([np.zeros(numbers.shape[1]), np.cumsum(numbers * is_case[:, None], axis=0)])
    counts = np.concatenate([[0], np.cumsum(is_case)])
    rows = np.array(breaks)
    before = np.concatenate([[0], rows[:-1]])
    after = np.concatenate([rows[1:], [len(numbers)]])
    everything = (np.zeros_like(rows), np.full_like(rows, len(numbers)))
    fits = np.zeros(len(rows), dtype=bool)
    for start, end in ((before, rows), (rows, after), everything):
        total = sums[end] - sums[start]
        count = counts[end] - counts[start]
        for summary in (total, total / np.maximum(count, 1)[:, None]):
            # Summaries are often rounded.
            is_close = np.isclose(numbers[rows], summary, rtol=1e-3, atol=0).all(1)
            fits |= is_close & (count > 1) & summary.any(1)
    return set(rows[fits].tolist()) & suspects
