"""Rows that are not cases: footnotes, repeated headers and days with no costs. None is left out without a word."""

import re
from collections.abc import Sequence
from typing import Literal

from .dates import is_date
from .messages import Messages, counted, listed
from .numbers import is_blank, is_number
from .table import Cell, Holds, Table, as_label

Blanks = Literal["zero", "skip"]

_FOOTNOTE = re.compile(
    r"(?:sources?|notes?|nb|n\.b\.|quelle|hinweis|anmerkung|fuente|nota|remarks?|comments?|legend|key)\s*:"
    r"|(?:generated|exported|printed|created|prepared|updated|downloaded)(?: (?:on|by|at|from|with)\b|:)"
    r"|last updated|copyright\b|page \d+ of|end of (?:report|file|data)|\(?\d+ (?:rows?|records?)\b"
    r"|[*†‡©¹²³]|#\s|(?:\(\w\)|\[\w\]|\d\)) [^\W\d]",
    re.IGNORECASE,
)
_NO_DATA = re.compile(r"(?i)#?n/?a|n\.a\.?|nan|null|none|no data|missing|\.{1,3}")
_HOLIDAY = re.compile(
    r"(?i)\D*\b(?:holidays?|weekend|saturday|sunday|christmas|easter|good friday|new year|feiertag|férié|festivo)\b\D*"
)
_PLAIN_ENDS = frozenset("0123456789")


def drop_footnotes(table: Table, holds: Holds, messages: Messages) -> None:
    """Leave out the notes that close a table, and copies of its header. The rows may still differ in length."""
    first = len(table.rows)
    for row in range(len(table.rows) - 1, 0, -1):
        cells = [cell for cell in table.rows[row] if cell != ""]
        is_apart = table.row_numbers[row] > table.row_numbers[row - 1] + 1
        is_marked = _is_marked_note(table, table.rows[row], holds)
        if not is_marked and not _is_prose(table, cells, holds):
            break
        # A name alone may be a plan to do nothing, or a case with its covariates missing.
        if is_marked or is_apart or holds == "history":
            first = row
    if footnotes := range(first, len(table.rows)):
        # A plan that is lost among the notes would be a rival less.
        say = messages.warn if holds == "decisions" else messages.note
        say(f"{table.name}: passed over {named_rows(table, footnotes)} of notes below the table.")
        table.leave_out(footnotes)
    header = table.header
    if any(title and not is_number(title) for title in header):
        copies = [row for row, cells in enumerate(table.rows) if cells == header]
        if 0 < len(copies) < len(table.rows):
            messages.warn(
                f"{table.name} repeats its header in {counted(len(copies), 'row')} "
                f"({listed([table.row_numbers[row] for row in copies], 5)}). The rows below count as more of the same "
                "table; remove them if they are another."
            )
            table.leave_out(copies)


def drop_empty_cases(table: Table, costs: Sequence[int], blanks: Blanks | None, messages: Messages) -> None:
    """Leave out past cases with no cost at all, such as holidays, and with `blanks="skip"` those that lack any."""
    empty = []
    partial = []
    for row, cells in enumerate(table.rows):
        texts = [cell for column in costs if isinstance(cell := cells[column], str) and cell[-1:] not in _PLAIN_ENDS]
        if len(texts) == len(costs) and _has_no_costs(texts, blanks):
            empty.append(row)
        elif blanks == "skip" and any(is_blank(text) or _NO_DATA.fullmatch(text) for text in texts):
            partial.append(row)
    if len(empty) + len(partial) == len(table.rows):
        return
    for rows, reason in ((empty, "with no costs"), (partial, "with a cost missing")):
        if rows:
            messages.warn(
                f"{table.name}: left out {named_rows(table, rows)} {reason}. The risks hold for cases like those "
                "that remain; if these were zero or unusually bad, fill in their costs."
            )
    table.leave_out(empty + partial)


def named_rows(table: Table, rows: Sequence[int]) -> str:
    """Such as "2 rows (42: 'Total', 43: 'Average')"."""
    firsts = (next((cell for cell in table.rows[row] if cell != ""), "") for row in rows[:5])
    names = [f"{table.row_numbers[row]}: {as_label(cell)[:40]!r}" for row, cell in zip(rows, firsts, strict=False)]
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"{counted(len(rows), table.line)} ({', '.join(names)}{more})"


def _is_marked_note(table: Table, row: list[Cell], holds: Holds) -> bool:
    """Whether a row starts like a note, and is not filled like a case. In text, its commas may have cut it up."""
    text, *rest = (cell for cell in row if cell != "")
    if not isinstance(text, str) or not _FOOTNOTE.match(text):
        return False
    if sum(map(is_number, rest)) > (1 if holds == "history" else 0):
        return False
    return not rest or ":" in text or len(row) != len(table.header)


def _is_prose(table: Table, cells: list[Cell], holds: Holds) -> bool:
    text = cells[0]
    if not isinstance(text, str) or any(is_number(cell) or is_date(cell) or is_blank(cell) for cell in cells):
        return False
    is_sentence = len(re.findall(r"[^\W\d_]{2,}", text)) > 2
    if len(cells) == 1 and sum(map(bool, table.header)) > 1:
        return is_sentence or (holds == "history" and not text[0].isdigit())
    return is_sentence and holds == "history"


def _has_no_costs(texts: list[str], blanks: Blanks | None) -> bool:
    words = {text for text in texts if not is_blank(text)}
    if not words:
        return blanks != "zero" or (not any(texts) and len(texts) > 1)
    if all(map(_HOLIDAY.fullmatch, words)):
        return True
    # One route that is closed is the worst of costs. If all are, there was nothing to decide.
    is_alike = len(set(texts)) == 1 or texts[1:].count("") == len(texts) - 1
    is_closed = is_alike and re.fullmatch(r"(?i)closed|geschlossen|fermé|cerrado|no (?:service|trading)", texts[0])
    return len(texts) > 1 and (bool(is_closed) or all(map(_NO_DATA.fullmatch, words)))
