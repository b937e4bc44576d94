"""Rows that are not cases: notes, totals, and days with no costs. None is left out without a word."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ...core.diagnostics import warn
from .dates import date_columns, is_date, read_dates
from .numbers import holds_numbers, is_blank, is_missing, is_number, read_flags, rough_numbers
from .table import Holds, Table, counted, distinct, listed, matches

_FOOTNOTE = re.compile(
    r"(?:sources?|notes?|nb|n\.b\.|quelle|hinweis|anmerkung|fuente|nota|remarks?|comments?|legend|key)\s*:"
    r"|(?:generated|exported|printed|created|prepared|updated|downloaded)(?: (?:on|by|at|from|with)\b|:)"
    r"|last updated|copyright\b|page \d+ of|end of (?:report|file|data)|\(?\d+ (?:rows?|records?)\b"
    r"|[*†‡©¹²³]|#\s|(?:\(\w\)|\[\w\]|\d\)) [^\W\d]",
    re.IGNORECASE,
)
_HOLIDAY = re.compile(
    r"(?i)\D*\b(?:holidays?|weekend|saturday|sunday|christmas|easter|good friday|new year|feiertag|férié|festivo)\b\D*"
)
_CLOSED = re.compile(r"(?i)closed|geschlossen|fermé|cerrado|no (?:service|trading)")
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
_SUBTOTAL = r"(?i)\b(?:sub[- ]?total|sous-total|zwischensumme|grand total)s?\b|小计|小計"
_SPEAKS_OF_STATISTIC = re.compile(rf"(?i)(?<!\w)(?:{_TOTALS}|{_STATISTICS})(?!\w)")
_SPEAKS_OF_SUM = rf"(?i)\b(?:{_TOTALS}|q[1-4]|h[12]|fy\d*|ytd|year|annual|quarter|month|week|overall|all)\b"
_LABEL_COLUMNS = 3
_CHECKED_COLUMNS = 8


def without_notes(table: Table, holds: Holds) -> Table:
    """Without the notes that close a table, and without copies of its header."""
    end = len(table)
    for row in range(len(table) - 1, 0, -1):
        cells = list(filter(None, table.row(row)))
        is_marked = _is_marked_note(table, row, cells, holds)
        if not is_marked and not _is_prose(table, cells, holds):
            break
        # A name alone may be a plan to do nothing, or a case with its covariates missing.
        if is_marked or holds == "history" or np.diff(table.numbers([row - 1, row]))[0] > 1:
            end = row
    if end < len(table):
        # A plan that is lost among the notes would be a rival less.
        say = warn if holds == "decisions" else table.note
        say(f"{table.name}: passed over {table.named(range(end, len(table)))} of notes below the table.")
        table = table[:end]
    words = [column for column, title in enumerate(table.header) if title and not is_number(title)]
    if not words:
        return table
    alike = pc.equal(table.column(words[0]), table.header[words[0]]).to_numpy(zero_copy_only=False)
    copies = [row for row in np.flatnonzero(alike).tolist() if table.row(row) == table.header]
    if not 0 < len(copies) < len(table):
        return table
    warn(
        f"{table.name} repeats its header in {table.named(copies)}. The rows below count as more of the same table; "
        "remove them if they are another."
    )
    return table.without(copies)


def _is_marked_note(table: Table, row: int, cells: list[str], holds: Holds) -> bool:
    """Whether a row starts like a note, and is not filled like a case. In text, its commas may have cut it up."""
    if not _FOOTNOTE.match(cells[0]) or sum(map(is_number, cells[1:])) > (holds == "history"):
        return False
    lengths = table.cells.lengths
    is_uneven = lengths is not None and len(set(lengths[table.grid[[0, row], 0] - 1])) > 1
    return len(cells) == 1 or ":" in cells[0] or is_uneven


def _is_prose(table: Table, cells: list[str], holds: Holds) -> bool:
    if any(is_number(cell) or is_date(cell) or is_blank(cell) for cell in cells):
        return False
    is_sentence = len(re.findall(r"[^\W\d_]{2,}", cells[0])) > 2
    if len(cells) == 1 and sum(map(bool, table.header)) > 1:
        return is_sentence or (holds == "history" and not cells[0][0].isdigit())
    return is_sentence and holds == "history"


def check_fields(table: Table, header_row: int) -> None:
    """In a text file, a stray quote or separator shifts values into other columns."""
    cells = table.cells
    if cells.lengths is None or cells.delimiter is None:
        return
    lengths = cells.lengths[table.grid[:, 0] - 1]
    named = max((column + 1 for column, title in enumerate(table.header) if title), default=0)
    width = max(named, cells.lengths[header_row]) if header_row >= 0 else lengths[0]
    for row in np.flatnonzero(matches(cells.texts, "\n")[table.grid].any(1)).tolist():
        if "".join(table.row(row)).count(cells.delimiter) >= width - 1:
            raise ValueError(
                f"{table.name}, row {table.numbers([row])[0]} opens a quote that swallows the rows after it. Close or "
                "remove the quote."
            )
    if len(long := np.flatnonzero((lengths > width) & (np.ptp(lengths) > 0 or table.filled[:, width:].any(1)))):
        raise ValueError(
            f"{table.name}, row {table.numbers(long)[0]} has {lengths[long[0]]} fields but the header has {width}. "
            f"Name every column, and put quotes around a value that holds {cells.delimiter!r}."
        )
    # A single field cannot have moved.
    if len(short := np.flatnonzero((lengths > 1) & (lengths < named))):
        warn(
            f"{table.name} has fewer fields than its header in {counted(len(short), 'row')} "
            f"({listed(list(table.numbers(short)), 5)}). The last columns are taken to be empty there; check that no "
            "value has moved to the wrong column."
        )


def without_empty_cases(table: Table, values: Sequence[int], censored: int | None) -> Table:
    """Without the past cases that have no cost at all, such as holidays. A `censored` case may lack them."""
    if not values:
        return table
    rows = np.arange(len(table)) if censored is None else np.flatnonzero(~read_flags(table, censored))
    for column in values:
        rows = rows[~matches(table.cells.texts.take(table.grid[rows, column]), r"^\D*\d")]
    is_zero = table.options.blanks == "zero"
    empty = [row for row in rows.tolist() if _has_no_costs([table.text(row, column) for column in values], is_zero)]
    return left_out(table, empty, "with no costs") if len(empty) < len(table) else table


def left_out(table: Table, rows: Sequence[int] | np.ndarray, reason: str) -> Table:
    if len(rows):
        warn(
            f"{table.name}: left out {table.named(rows)} {reason}. The risks hold for cases like those that remain; "
            "if these were zero or unusually bad, fill them in."
        )
    return table.without(rows)


def _has_no_costs(texts: list[str], blanks_are_zero: bool) -> bool:
    words = {text for text in texts if not is_blank(text)}
    if not words:
        return not blanks_are_zero or (not any(texts) and len(texts) > 1)
    if all(map(_HOLIDAY.fullmatch, words)):
        return True
    # One route that is closed is the worst of costs. If all are, there was nothing to decide.
    is_closed = _CLOSED.fullmatch(texts[0]) and (len(set(texts)) == 1 or not any(texts[1:]))
    return len(texts) > 1 and (bool(is_closed) or all(map(is_missing, words)))


def without_summaries(table: Table, values: Sequence[int], holds: Holds) -> Table:
    """Without the rows that sum up others, which would make up evidence. `values` are the columns of numbers in use.

    A row is a summary if its label says so plainly, or if its label is unlike the others' and its numbers are the sum
    or the mean of the rows beside it.
    """
    dates = [] if holds == "decisions" else date_columns(table, values)[:1]
    others = [column for column in table.filled_columns() if column not in (*values, *dates)]
    # Running numbers may end in the word "Total", so the first column always counts.
    texts = [column for column in others if not column or not holds_numbers(table.sample(column))]
    marked = np.zeros(len(table), dtype=bool)
    if dates:
        odd = read_dates(table.column(dates[0]), table.header[dates[0]])[0].isna()
        labels = [*dates, *texts]
        for row in np.flatnonzero(odd).tolist():
            marked[row] = any(_SPEAKS_OF_STATISTIC.search(table.text(row, column)[:60]) for column in labels)
    else:
        odd = _unlike_the_others(table, texts)
    marked[_at_the_ends(table, texts, holds, plain=bool(dates) or holds == "decisions")] = True
    for column in texts if holds != "decisions" else ():
        marked |= matches(table.column(column), _SUBTOTAL)
    if holds == "history":
        marked[_sums(table, values, (dates + texts)[:1], odd & ~marked, marked)] = True
        _warn_of_suspects(table, dates, texts, odd, marked)
    if marked.all() or not marked.any():
        return table
    rows = table.named(np.flatnonzero(marked))
    warn(f"{table.name}: left out {rows} of totals or statistics. Rename any that is data.")
    return table[~marked]


def _shapes(table: Table, column: int) -> np.ndarray:
    """Equal for labels that are built alike, as "02-Jan" and "15-Feb" are, and "Jan" is not."""
    digits = pc.replace_substring_regex(table.column(column), "[0-9]+", "0")
    return distinct(pc.replace_substring_regex(digits, r"\pL+( \pL+)*", "a"))[0]


def _unlike_the_others(table: Table, texts: list[int]) -> np.ndarray:
    odd = np.zeros(len(table), dtype=bool)
    for column in texts[:_LABEL_COLUMNS]:
        spoken = matches(table.column(column), _SPEAKS_OF_SUM)
        odd |= spoken if spoken.mean() < 0.5 else matches(table.column(column), rf"(?i)\b(?:{_TOTALS})\b")
    if texts:
        shapes = _shapes(table, texts[0])
        usual = shapes == np.bincount(shapes).argmax()
        odd |= ~usual if usual.mean() > 0.5 else ~table.filled[:, texts[0]]
    return odd


def _at_the_ends(table: Table, texts: list[int], holds: Holds, *, plain: bool) -> list[int]:
    """Closing or opening rows with a label such as "Total", unless it is a value that other rows have too.

    "Max" may be a name, so a statistic counts only beside another summary, and not at all if it has to be `plain`.
    """
    pattern = _TOTAL if plain else _STATISTIC
    rows = range(len(table))
    marked: list[int] = []
    for order in (rows[::-1], rows) if holds == "history" and not plain else (rows[::-1],):
        run = {}
        for row in order[:-1]:
            labels = [(column, label) for column in texts if pattern.fullmatch(label := table.text(row, column))]
            lone = [label for column, label in labels if pc.sum(pc.equal(table.column(column), label)).as_py() == 1]
            if not lone:
                break
            run[row] = lone[0]
        if len(run) > 1 or (order.step < 0 and any(map(_TOTAL.fullmatch, run.values()))):
            marked += run
    return marked


def _sums(table: Table, values: Sequence[int], labels: list[int], odd: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The `odd` rows that are the sum or the mean of the rows since the last summary, of the next ones, or of all."""
    if not odd.any() or not values:
        return np.flatnonzero([])
    numbers = np.column_stack([rough_numbers(table, column) for column in values[:_CHECKED_COLUMNS]])
    is_case = ~odd & ~marked
    sums = np.vstack([np.zeros(numbers.shape[1]), np.cumsum(numbers * is_case[:, None], axis=0)])
    counts = np.r_[0, np.cumsum(is_case)]
    rows = np.flatnonzero(~is_case)
    everything = (np.zeros_like(rows), np.full_like(rows, len(table)))
    fits = np.zeros(len(rows), dtype=bool)
    for start, end in ((np.r_[0, rows[:-1]], rows), (rows, np.r_[rows[1:], len(table)]), everything):
        total = sums[end] - sums[start]
        count = counts[end] - counts[start]
        for summary in (total, total / np.maximum(count, 1)[:, None]):
            # Summaries are often rounded.
            is_close = np.isclose(numbers[rows], summary, rtol=1e-3, atol=0).all(1) & summary.any(1)
            fits |= is_close & (count > (numbers.shape[1] < 2 or len(rows) < 3))
    rows, fits = rows[odd[rows]], fits[odd[rows]]
    # Of many days of "average" demand, one is a mean by chance. So most labels of its kind must mark sums.
    share = pd.Series(fits).groupby(_shapes(table[rows], labels[0])).transform("mean")
    return rows[fits & (share.to_numpy() >= 0.5)]


def _warn_of_suspects(table: Table, dates: list[int], texts: list[int], odd: np.ndarray, marked: np.ndarray) -> None:
    """Text among dates, labels that mention a total, and a last one such as "Max" may be summaries, or may be cases."""
    suspects = odd & table.filled[:, dates[0]] if dates else np.zeros_like(odd)
    for column in texts[:_LABEL_COLUMNS]:
        suspects |= matches(table.column(column), r"(?i)\btotals?\b")
    if texts and not dates and _STATISTIC.fullmatch(last := table.text(-1, texts[0])):
        suspects[-1] |= last not in table[:-1].sample(texts[0])
    if 0 < len(rows := np.flatnonzero(suspects & ~marked)) < len(table) / 2:
        warn(
            f"{table.name}: kept {table.named(rows)} whose label is unlike the others'. Each counts as one past case; "
            "remove any that sums up other rows."
        )
