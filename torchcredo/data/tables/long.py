"""Reshaping a table with a row for each case and name, such as `date,route,minutes`, to a row for each case."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .asides import named_rows
from .dates import holds_dates, read_dates
from .layout import NamesDown
from .messages import Messages, counted, listed
from .names import Wanted, name_key, words_of
from .numbers import holds_numbers, is_blank
from .summaries import is_summary_label
from .table import Cell, Table, as_label, check_size, spread
from .units import measure_of, split_unit, with_unit

_MOST_CASES_PER_ROW = 0.75
_FEWEST_REPEATS = 0.4
_AMOUNT = re.compile(r"\d[\d.,]* ?\D+")
_CASE_WORDS = {"id", "case", "scenario", "run", "sample", "trial", "draw", "period", "hour", "day", "week", "year"}


@dataclass
class _Groups:
    """The rows, grouped by equal values. Groups are numbered as they first appear."""

    codes: np.ndarray
    first_rows: np.ndarray

    @classmethod
    def of(cls, values: Sequence[Hashable]) -> "_Groups":
        numbers: dict[Hashable, int] = {}
        codes = np.array([numbers.setdefault(value, len(numbers)) for value in values], dtype=np.int64)
        return cls(codes, np.unique(codes, return_index=True)[1])

    def __len__(self) -> int:
        return len(self.first_rows)

    def within(self, other: "_Groups") -> "_Groups":
        return _Groups.of((self.codes * len(other) + other.codes).tolist())

    def agree_on(self, cells: list[Cell]) -> list[Cell] | None:
        """Each group's one value, if no group has two. Empty cells do not count."""
        values: list[Cell] = [""] * len(self)
        for code, cell in zip(self.codes.tolist(), cells, strict=True):
            if cell != "" and cell != values[code]:
                if values[code] != "":
                    return None
                values[code] = cell
        return values


def widen(table: Table, down: NamesDown, wanted: Wanted, values: str | None, messages: Messages) -> Table:
    """The table with a column for each name. `values` is the user's word on which column holds their values.

    Raises:
        ValueError: If no column says which rows belong together, a case has a name twice, or the values could be in
            more than one column.
    """
    _drop_totals(table, down, messages)
    _fill_down(table, down, messages)
    titles = _titles(table, down, messages)
    names = _Groups.of(_same_spelling(titles))
    others = [column for column in table.filled_columns() if column not in down.columns]
    chosen = _named_column(table, others, values)
    case_columns, cases = _find_cases(table, [column for column in others if column != chosen], down, names, titles)
    others = [column for column in others if column not in case_columns]
    shared = {column: cells for column in others if (cells := cases.agree_on(table.column(column))) is not None}
    header = [titles[row] for row in names.first_rows.tolist()]
    is_used = np.array([bool(wanted.find(title)) for title in header])[names.codes]
    value = _value_column(table, others, shared, names, is_used) if chosen is None else chosen
    varying = [column for column in others if column != value and column not in shared]
    for column in [column for column in varying if _holds_units(table, column)]:
        header = _with_units(table, column, header, names)
        varying.remove(column)
    first_rows = cases.first_rows.tolist()
    kept = {column: [table.rows[row][column] for row in first_rows] for column in case_columns}
    kept |= {column: cells for column, cells in shared.items() if column != value}
    wide = _spread_out(table, kept, header, value, cases, names)
    messages.note(
        f"{table.name}: read as a long table of {counted(len(cases), 'case')}, told apart by "
        f"{_titles_of(table, case_columns)}, with the names in {_titles_of(table, down.columns)} and the values in "
        f"{_titles_of(table, [value])}."
    )
    if down.stem:
        messages.warn(
            f"{table.name} holds only indices, so the row for {titles[0].removeprefix(down.stem).strip()!r} is taken "
            f"to be for {titles[0]!r}, and so on. If they stand for something else, give the whole names."
        )
    if len(case_columns) > 1 and not holds_numbers(kept[case_columns[1]]):
        kinds = listed([as_label(cell) for cell in dict.fromkeys(kept[case_columns[1]])], 4)
        messages.warn(
            f"{table.name}: each {table.title(case_columns[1])!r} ({kinds}) counts as a case of its own. If some are "
            "plans or forecasts rather than what happened, remove their rows."
        )
    if varying:
        messages.note(f"{table.name}: left out {_titles_of(table, varying)}, with more than one value in a case.")
    return wide


def _titles_of(table: Table, columns: Sequence[int]) -> str:
    return listed([repr(table.title(column)) for column in columns])


def _drop_totals(table: Table, down: NamesDown, messages: Messages) -> None:
    """Rows such as "Subtotal,Road,120" repeat, and would be taken for one case that has a name twice."""
    totals: set[int] = set()
    for column in range(min(len(table.header), max(down.columns) + 2)):
        if column not in down.columns and holds_dates(table.sample(column), table.header[column]):
            cells = table.column(column)
            labels = set(filter(is_summary_label, set(cells)))
            totals.update(row for row, cell in enumerate(cells) if cell in labels)
    if totals:
        messages.warn(f"{table.name}: left out {named_rows(table, sorted(totals))} of totals. Rename any that is data.")
        table.leave_out(totals)


def _fill_down(table: Table, down: NamesDown, messages: Messages) -> None:
    """A pivot table writes a value in a leading column once, for the rows below it too."""
    for column in range(max(down.columns) + 1):
        if table.rows[0][column] == "" or not _is_written_once(table, column):
            continue
        inner = range(column + 1, len(table.header))
        guides = [other for other in inner if other in down.columns or holds_dates(table.sample(other))]
        filled = 0
        for above, row in zip(table.rows, table.rows[1:] if guides else [], strict=False):
            if row[column] == "" and row[guides[0]] != "":
                row[column] = above[column]
                filled += 1
        if filled:
            title = table.title(column)
            messages.note(f"{table.name}: filled {counted(filled, 'empty cell')} of {title!r} from the row above.")


def _is_written_once(table: Table, column: int) -> bool:
    """Whether the empty cells of a column stand for the value above, rather than for a value that is missing."""
    cells = table.sample(column)
    if holds_dates(cells, table.header[column]):
        return True
    later = range(column + 1, len(table.header))
    may_be_values = holds_numbers(cells) and not any(holds_numbers(table.sample(other)) for other in later)
    return cells.count("") > _FEWEST_REPEATS * len(cells) and not may_be_values


def _titles(table: Table, down: NamesDown, messages: Messages) -> list[str]:
    """The name in each row. Rows without one are left out."""
    keys = list(zip(*map(table.column, down.columns), strict=True))
    examples = dict(zip(keys, table.rows, strict=True))
    names = {key: down.name(row) for key, row in examples.items()}
    if nameless := [row for row, key in enumerate(keys) if not names[key]]:
        messages.warn(
            f"{table.name}: left out {named_rows(table, nameless)} with no name in {_titles_of(table, down.columns)}."
        )
        table.leave_out(nameless)
    return [names[key] for key in keys if names[key]]


def _same_spelling(titles: list[str]) -> list[Hashable]:
    """Equal for "Road" and "road ", as typed on different days."""
    spellings = {title: (*words_of(title),) or title for title in set(titles)}
    return [spellings[title] for title in titles]


def _named_column(table: Table, columns: list[int], title: str | None) -> int | None:
    """None also where this table has no such column, since the option serves all tables."""
    for column in columns if title else ():
        if name_key(title or "") in map(name_key, (table.header[column], split_unit(table.header[column])[0])):
            return column
    return None


def _find_cases(
    table: Table, columns: list[int], down: NamesDown, names: _Groups, titles: list[str]
) -> tuple[list[int], _Groups]:
    """The columns that say which case a row belongs to: dates if they do, or else those that give fewest cases."""
    dated = [column for column in columns if holds_dates(table.sample(column), table.header[column])]
    numeric = [column for column in columns if column not in dated and holds_numbers(table.sample(column))]
    whole = [column for column in numeric if len(numeric) > 1 and _may_number_cases(table, column, down)]
    spare = [column for column in columns if column not in dated and (column in whole or column not in numeric)]
    if not numeric:
        spare = spare[:-1]
    if not dated and not spare:
        raise ValueError(
            f"{table.name} has a row for each name, but no column that says which rows belong to one case. Add a "
            "column of dates or case numbers."
        )

    def is_unique(cases: _Groups) -> bool:
        return len(np.unique(cases.codes * len(names) + names.codes)) == len(table.rows)

    days = _by_date(table, dated[0]) if dated else None
    if days is not None and is_unique(days):
        return dated[:1], days
    groups = {column: _Groups.of(table.column(column)) for column in (*dated[1:], *spare)}
    options: dict[tuple[int, ...], _Groups] = {(column,): cases for column, cases in groups.items()}
    lead = (dated or spare)[0]
    first = groups[lead] if days is None else days
    options |= {(lead, column): first.within(cases) for column, cases in groups.items() if column != lead}
    most = len(table.rows) * (_MOST_CASES_PER_ROW if len(names) > 1 else 1)
    for chosen, cases in sorted(options.items(), key=lambda option: (len(option[1]), lead not in option[0])):
        is_named = chosen == (lead,) and lead not in numeric
        if (len(cases) <= most or is_named) and is_unique(cases):
            return list(chosen), cases
    pairs = first.within(names)
    second = int((pairs.first_rows[pairs.codes] != np.arange(len(table.rows))).argmax())
    if not second:
        return [lead], first
    raise ValueError(
        f"{table.name}, rows {table.row_numbers[pairs.first_rows[pairs.codes[second]]]} and "
        f"{table.row_numbers[second]} both give {titles[second]!r} for {as_label(table.rows[second][lead])!r}. Remove "
        "one, or add a column that tells their cases apart."
    )


def _may_number_cases(table: Table, column: int, down: NamesDown) -> bool:
    """Costs can be whole numbers too, so the column must come before the names or have a title that says so."""
    is_placed = column < min(down.columns) or not _CASE_WORDS.isdisjoint(words_of(table.header[column]))
    return is_placed and all(as_label(cell).isdecimal() for cell in table.sample(column))


def _by_date(table: Table, column: int) -> _Groups:
    """One day may be spelt in two ways."""
    spelt = _Groups.of(table.column(column))
    texts = [as_label(table.rows[row][column]) for row in spelt.first_rows.tolist()]
    dates = read_dates(texts, table.header[column], None)
    if dates is None:
        return spelt
    days = _Groups.of([date or text for date, text in zip(dates.tolist(), texts, strict=True)])
    return _Groups(days.codes[spelt.codes], spelt.first_rows[days.first_rows])


def _value_column(
    table: Table, columns: list[int], shared: dict[int, list[Cell]], names: _Groups, is_used: np.ndarray
) -> int:
    rows = spread([row for row, used in zip(table.rows, is_used.tolist(), strict=True) if used])
    columns = [column for column in columns if not _numbers_the_rows(table, column)] or columns
    numeric = [column for column in columns if _may_be_values([row[column] for row in rows])]
    varying = [column for column in columns if column not in shared]
    options = [column for column in numeric if column in varying] or numeric or varying or columns
    if len(options) == 1 and len(numeric) > 1 and names.agree_on(table.column(options[0])) is not None:
        # A column that never changes for a name, such as a distance, must not win by default.
        options = numeric
    if len(options) == 1:
        return options[0]
    if not options:
        raise ValueError(f"{table.name} has a row for each name, but no column of values. Add one.")
    raise ValueError(
        f"{table.name} has a row for each name, and its values could be in any of {_titles_of(table, options)}. Say "
        "which with --values COLUMN."
    )


def _may_be_values(cells: list[Cell]) -> bool:
    """Such as "41 min" too, so that another column is not taken because this one cannot be read."""
    amounts = sum(bool(_AMOUNT.fullmatch(as_label(cell))) for cell in cells)
    return holds_numbers(cells) or 2 * amounts > len(cells)


def _numbers_the_rows(table: Table, column: int) -> bool:
    """Whether a column is a data frame's index or a row's id: different whole numbers, under no or such a title."""
    if words_of(table.header[column])[-1:] not in ([], ["id"], ["index"], ["row"], ["no"], ["nr"]):
        return False
    return all(as_label(cell).isdecimal() for cell in table.sample(column))


def _holds_units(table: Table, column: int) -> bool:
    return all(measure_of(as_label(cell)) for cell in set(table.column(column)) if not is_blank(cell))


def _with_units(table: Table, column: int, header: list[str], names: _Groups) -> list[str]:
    cells = table.column(column)
    measures = {cell: measure_of(as_label(cell)) or "" for cell in set(cells)}
    units = names.agree_on([measures[cell] for cell in cells])
    if units is None:
        raise ValueError(f"{table.place(None, column)} gives one name two units. Convert the values to one unit.")
    return [with_unit(title, str(unit)) for title, unit in zip(header, units, strict=True)]


def _spread_out(
    table: Table, kept: dict[int, list[Cell]], header: list[str], value: int, cases: _Groups, names: _Groups
) -> Table:
    """`kept` holds the columns with one value for each case, which come first."""
    shape = (len(cases), len(kept) + len(names))
    check_size(f"{table.name}, with a column for each name,", shape[0], shape[0] * shape[1])
    numbers = np.array(table.row_numbers)
    cells = np.full(shape, "", dtype=object)
    sources = np.zeros(shape, dtype=np.int32)
    for place, column in enumerate(kept.values()):
        cells[:, place] = np.array(column, dtype=object)
        sources[:, place] = numbers[cases.first_rows]
    cells[cases.codes, len(kept) + names.codes] = np.array(table.column(value), dtype=object)
    sources[cases.codes, len(kept) + names.codes] = numbers
    return replace(
        table,
        header=[*(table.header[column] for column in kept), *header],
        rows=cells.tolist(),
        row_numbers=numbers[cases.first_rows].tolist(),
        cell_rows=sources,
    )
