"""From a sheet to a table with one case a row. The layout is found from where the names are.

They run across a header (wide), down a column once each (sideways), or down a column over and over (long).
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

from .dates import date_columns, holds_dates, is_date
from .long import widen
from .names import Wanted, measure_of, name_key, with_unit, without_serial, words_of
from .numbers import holds_numbers, is_blank, is_number
from .rows import check_fields, without_notes
from .series import tells_rows_apart
from .table import SEARCHED_ROWS, Holds, Table, as_label, counted, distinct, listed

_SEARCHED_COLUMNS = 30
_MOST_INDICES = 3
_MOST_INDEX_COLUMNS = 8
_MOST_OTHER_NAMES = 20_000

Rows = list[list[str]]


def arrange(sheet: Table, wanted: Wanted, holds: Holds) -> Table:
    """The table on a sheet. It has no rows if it holds none of the `wanted` names."""
    if not sheet.cells.filled.any():
        raise ValueError(f"{sheet.name} is empty. Export it again.")
    top = sheet.rows()
    at = _find_header(top, wanted)
    if found := _find_names_down(sheet, top, at, wanted):
        return _reshape(sheet, *found, wanted, holds)
    at, header = _whole_header(sheet, top, at, wanted)
    used = [column for column, title in enumerate(header) if wanted.find(title)]
    if not used:
        # The caller knows what the columns should have been called, and says so.
        return replace(sheet[:0], header=list(map(as_label, header)))
    if above := [row for row in range(at) if all(is_number(top[row][column]) for column in used)]:
        raise ValueError(
            f"{sheet.name}, row {sheet.numbers(above)[0]} looks like data, but the header is below it, in row "
            f"{sheet.numbers([at])[0]}. Move the header up, or remove that row."
        )
    return _with_units(_cut(sheet, at, header, holds), wanted)


def guess_names(sheet: Table) -> list[str]:
    """The names in a table of which nothing is known: the titles over its numbers, unless the dates say otherwise."""
    top = sheet.rows()
    at = _find_header(top, Wanted([]))
    body = sheet[at + 1 :]
    if holds_dates(top[at][1:]) and sum(map(bool, top[at])) > 2:
        return body.column(0).to_pylist()
    body = replace(body, header=top[at])
    dates = date_columns(body)
    numeric = [column for column in range(body.width) if column not in dates and holds_numbers(body.sample(column))]
    titles = [top[at][column] for column in numeric]
    if len(dates) == 1 and (len(titles) == 1 or sheet.options.values in titles):
        repeats = len(body) / len(distinct(body.column(dates[0]))[1])
        for column, title in enumerate(top[at]):
            is_clock = all(":" in cell for cell in body.sample(column))
            tells_cases = column in (*dates, *numeric) or tells_rows_apart(title) or is_clock
            if not tells_cases and 1.5 < repeats < len(names := distinct(body.column(column))[1]) + 0.5:
                return names.to_pylist()
    return titles or top[at]


def _find_header(top: Rows, wanted: Wanted) -> int:
    """The index of the row that holds most of the `wanted` names, or else of a full one with most words."""
    filled = [len(row) - row.count("") for row in top]
    counts = [wanted.count(row) for row in top]
    if any(counts):
        return max(range(len(top)), key=lambda row: (counts[row], filled[row]))
    full = [row for row in range(len(top)) if 2 * filled[row] >= max(filled)]
    return max(full, key=lambda row: sum(not is_number(cell) and not is_date(cell) for cell in top[row][:50] if cell))


def _cut(sheet: Table, at: int, header: Sequence[str], holds: Holds) -> Table:
    """The rows under the header, which has the index `at`, or -1 if there is none."""
    is_filled = np.asarray(sheet.filled.any(1))
    body = at + 1 + np.flatnonzero(is_filled[at + 1 :])
    if not len(body):
        raise ValueError(f"{sheet.name} has no rows below its header in row {sheet.numbers([at])[0]}.")
    if above := is_filled[: max(at, 0)].sum():
        sheet.note(f"{sheet.name}: passed over {counted(above, 'row')} above the header, row {sheet.numbers([at])[0]}.")
    if len(blank := at + 1 + np.flatnonzero(~is_filled[at + 1 : body[-1]])):
        numbers = listed(list(sheet.numbers(blank)), 5)
        sheet.note(f"{sheet.name}: passed over {counted(len(blank), 'blank row')} ({numbers}).")
    rows = sheet[body] if len(blank) else sheet[at + 1 : body[-1] + 1]
    table = without_notes(replace(rows, header=list(map(as_label, header))), holds)
    check_fields(table, at)
    return table


# Headers of several rows


def _whole_header(sheet: Table, top: Rows, at: int, wanted: Wanted) -> tuple[int, list[str]]:
    """The index of the header's last row, and its titles. Merged cells leave a header in two rows."""
    for upper in range(max(at - 1, 0), min(at + 1, len(top) - 2)):
        joined = _stacked(top[upper], top[upper + 1], wanted)
        below = top[upper + 2 :]
        gains = _names_over_numbers(joined, below, wanted) > _names_over_numbers(top[at], below, wanted)
        gains = gains and not _is_data(top[upper + 1], joined, wanted)
        if gains or (upper == at and _splits_a_name(top[at], top[at + 1], top[at + 2], wanted)):
            first, second = sheet.numbers([upper, upper + 1])
            sheet.note(f"{sheet.name}: read rows {first} and {second} as one header.")
            top[upper] = [""] * sheet.width
            return upper + 1, joined
    if at and _fills_gaps(top[at - 1], top[at]):
        sheet.note(f"{sheet.name}: columns with no name in row {sheet.numbers([at])[0]} take it from the row above.")
        return at, [lower or upper for upper, lower in zip(top[at - 1], top[at], strict=True)]
    return at, top[at]


def _stacked(upper: Sequence[str], lower: Sequence[str], wanted: Wanted) -> list[str]:
    """For each column, the heading above it, the text below, or both, whichever is a name."""
    titles: list[str] = []
    heading = ""
    pairs = list(zip(map(as_label, upper), map(as_label, lower), strict=True))
    for (above, below), (next_above, next_below) in pairwise([*pairs, ("", "")]):
        heading = above or heading
        is_shared = not above or (not next_above and bool(next_below)) or above == next_above
        if below in ("", above):
            titles.append(above)
        elif wanted.find(both := f"{heading} {below}".strip()):
            titles.append(both)
        elif wanted.find(below):
            titles.append(below)
        elif measure_of(below):
            titles.append(with_unit(above, below))
        else:
            titles.append(above if wanted.find(above) and not is_shared else both)
    return titles


def _names_over_numbers(header: Sequence[str], rows: Rows, wanted: Wanted) -> int:
    """A plan that is named after a variable has more names below it, and is no part of the header."""
    return wanted.count(title for column, title in enumerate(header) if any(is_number(row[column]) for row in rows))


def _is_data(row: Sequence[str], joined: Sequence[str], wanted: Wanted) -> bool:
    """A lower header row may hold numbers only as indices, as in x above 1, 2, 3, and no date."""
    is_index = [
        bool(wanted.find(title)) and title.endswith(f" {as_label(cell)}")
        for cell, title in zip(row, joined, strict=False)
        if is_number(cell)
    ]
    if len(is_index) == 1 or not all(is_index):
        return True
    return any(map(is_date, row))


def _splits_a_name(upper: list[str], lower: list[str], data: list[str], wanted: Wanted) -> bool:
    """Whether a name heads several columns, such as "forecast" and "actual". The first must not pass for it."""
    if any(is_number(cell) or is_date(cell) for cell in lower):
        return False
    words = [_is_name(cell) and not measure_of(cell) for cell in lower]
    return any(
        wanted.find(upper[column]) and not upper[column + 1] and all(words[column : column + 2]) and is_number(cell)
        for column, cell in enumerate(data[:-1])
    )


def _fills_gaps(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Whether a row of headings, unlike a title, has text both over nameless columns and over named ones."""
    over_names = [bool(below) for above, below in zip(upper, lower, strict=True) if above]
    return any(over_names) and not all(over_names) and all(map(_is_name, filter(None, upper)))


def _is_name(cell: str) -> bool:
    return cell[:1].isalpha() and not cell.endswith(":")


def _with_units(table: Table, wanted: Wanted) -> Table:
    """Move a row of units from under the header into it."""
    cells = table.row(0)
    if len(table) < 2 or any(is_number(cell) or is_date(cell) for cell in cells):
        return table
    rest = table[1:]
    numeric = [column for column, cell in enumerate(cells) if not is_blank(cell) and holds_numbers(rest.sample(column))]
    used = [column for column in numeric if wanted.find(table.header[column])] or numeric
    if not used or not all(measure_of(cells[column]) or cells[column][0] in "([" for column in used):
        return table
    units = {column: cells[column] for column in numeric if measure_of(cells[column])}
    table.note(f"{table.name}: {table.line} {table.numbers([0])[0]} holds units, not data.")
    return replace(rest, header=[with_unit(title, units.get(column, "")) for column, title in enumerate(table.header)])


# Names that run down the file


def _find_names_down(sheet: Table, top: Rows, at: int, wanted: Wanted) -> tuple[tuple[int, ...], int, str] | None:
    """The column of names or the columns of indices, their first row, and what names start with before indices."""
    across = wanted.count(top[at])
    matched = [column for column, title in enumerate(top[at]) if wanted.find(title)]
    below = sheet[at + 1 :].spread()
    numeric = [column for column in matched if holds_numbers(below.sample(column))]
    # Where names can be numbers, a row of data may pass for the header.
    if not all(is_number(top[at][column]) for column in numeric):
        return None
    columns = [
        column for column in range(min(sheet.width, _SEARCHED_COLUMNS)) if _may_hold_names(sheet, column, wanted)
    ]
    found = [(*_names_in(sheet, column, wanted), column) for column in columns if column not in numeric]
    # Plans may be named after the variables, and their column usually comes first.
    count, first, column = max(reversed(found), key=lambda option: option[0], default=(0, 0, 0))
    if count > across or (count == across and column in matched and not numeric):
        return (column,), first, ""
    # In a series, the numbers of the periods are no indices of names.
    return None if numeric or across > 1 or sheet.options.per else _find_indices(sheet, columns, wanted)


def _may_hold_names(sheet: Table, column: int, wanted: Wanted) -> bool:
    return len(distinct(sheet.column(column))[1]) <= 2 * len(wanted.names) + _MOST_OTHER_NAMES


def _name_keys(sheet: Table, column: int, wanted: Wanted) -> np.ndarray:
    return sheet.each(column, lambda cell: "" if is_number(cell) else wanted.find(cell) or "")


def _names_in(sheet: Table, column: int, wanted: Wanted) -> tuple[int, int]:
    """How many different names a column holds, and the row of the first."""
    keys = _name_keys(sheet, column, wanted)
    rows = np.flatnonzero(keys != "")
    if len(rows) == 1:
        # One name is a header, unless numbers follow it across its row.
        rest = list(filter(None, sheet.row(rows[0])[column + 1 :]))
        if not rows[0] or len(rest) < 2 or not holds_numbers(rest):
            return 0, 0
    return len(set(keys[rows])), rows[0] if len(rows) else 0


def _find_indices(sheet: Table, columns: list[int], wanted: Wanted) -> tuple[tuple[int, ...], int, str] | None:
    """A long table whose columns hold parts of the names, as `from` and `to` do for ship[A,B], or `hour` for x[7]."""
    spelt = [words_of(without_serial(name)) for name in wanted.names]
    parts = {word for words in spelt for word in words}
    at = _find_header(sheet.rows(), Wanted([]))
    body = [row for row in sheet[at + 1 :].spread().rows(len(sheet)) if sum(map(bool, row)) > 1]

    def is_index(column: int) -> bool:
        cells = Counter(tuple(words_of(row[column])) for row in body)
        known = [count for words, count in cells.items() if words and (parts >= {*words} or "".join(words) in parts)]
        return len(cells) < len(body) and sum(known) > 0.9 * len(body)

    indices = list(filter(is_index, columns))[:_MOST_INDEX_COLUMNS]
    stems = [""] + [stem for stem, _ in Counter(words[0] for words in spelt if len(words) > 1).most_common(20)]
    titles = set(words_of(" ".join(sheet.row(at))))
    fits = {}
    for chosen in (chosen for size in range(_MOST_INDICES) for chosen in permutations(indices, size + 1)):
        found = Counter(" ".join(row[column] for column in chosen) for row in body)
        for stem in stems:
            known = [count for name, count in found.items() if name_key(f"{stem} {name}") in wanted.keys]
            if sum(known) > 0.9 * len(body) and len(known) > 1:
                # With ship[A,B] and ship[B,A] both in the model, the indices are in the order of the columns.
                fits[chosen, stem] = (len(known), list(chosen) == sorted(chosen), stem in titles)
    best = [option for option, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1:
        one, other = (" ".join([stem, *(body[0][column] for column in chosen)]).strip() for chosen, stem in best[:2])
        raise ValueError(
            f"{sheet.name} has a row for each index, but its first could be for {one!r} or for {other!r}. Give it "
            "one column with the variables' whole names."
        )
    return (best[0][0], at + 1 + int(sheet[at + 1 :].filled.any(1).argmax()), best[0][1]) if best else None


def _reshape(sheet: Table, columns: tuple[int, ...], first: int, stem: str, wanted: Wanted, holds: Holds) -> Table:
    # The header is the first row above the names that has a title for most of their columns.
    titled = sheet[: min(first, SEARCHED_ROWS)].filled[:, np.flatnonzero(sheet[first : first + 1].filled)[1:]].sum(1)
    at = int(titled.argmax()) if titled.any() else -1
    if at < 0:
        sheet.note(f"{sheet.name} has no header above its names.")
    heading = sheet.grid[at] if at >= 0 else np.zeros_like(sheet.grid[0])
    table = _cut(sheet, at, sheet.cells.texts.take(heading).to_pylist(), holds)
    if stem or len(columns) > 1 or _is_long(table, columns[0], wanted):
        return widen(_with_units(table, wanted), columns, stem, wanted)
    return _with_units(_turn(table, heading, columns[0], wanted), wanted)


def _is_long(table: Table, column: int, wanted: Wanted) -> bool:
    keys = _name_keys(table, column, wanted)
    rows = np.flatnonzero(keys != "")
    if len(rows) > len(set(keys[rows])):
        # A sideways table that repeats a name has dates across its top.
        return not (sum(map(bool, table.header)) > 3 and holds_dates(table.header[1:]))
    # A pivot table writes each name once, at the head of a block of dated rows.
    has_gaps = not table.filled[:, column].all()
    return not len(rows) or (has_gaps and any(holds_dates(table.sample(other)) for other in range(min(table.width, 9))))


def _turn(table: Table, heading: np.ndarray, names: int, wanted: Wanted) -> Table:
    """The table with its column `names` as the header, and the cells of its `heading` as the first column."""
    header = [table.header[names], *map(as_label, table.column(names).to_pylist())]
    if wanted.find(header[0]) and wanted.find(header[0]) in map(wanted.find, header[1:]):
        header[0] = ""
    turned = replace(table, header=header, grid=np.vstack([heading, table.grid]).T[names + 1 :], layout="sideways")
    turned = turned[np.flatnonzero(turned.filled.any(1))]
    if not len(turned):
        raise ValueError(f"{table.name} has names down column {names + 1}, but nothing to their right. Add the cases.")
    table.note(f"{table.name}: read sideways, with the names down column {names + 1} and a case in each column.")
    used = [column for column, title in enumerate(header) if column and wanted.find(title)]
    remarks = []
    for rows in (range(len(turned)), reversed(range(len(turned)))):
        for row in rows:
            texts = [text for column in used if not is_blank(text := turned.text(row, column))]
            if is_date(turned.text(row, 0)) or any(map(is_number, texts)):
                break
            if not all(map(measure_of, texts)):
                remarks.append(row)
    if not 0 < len(set(remarks)) < len(turned):
        return turned
    table.note(f"{table.name}: passed over {turned.named(remarks)} about the names rather than a case.")
    return turned.without(remarks)
