"""Numbers as people write them. One decimal mark serves a whole table, and the cells must show which."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from ...core.diagnostics import warn
from .names import CELL_UNIT, added_unit, is_currency, measure_of, split_unit, words_of
from .table import Table, counted, distinct, listed, matches

# Not NFKC, which would turn 10² into 102.
_LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2019\xa0\u2009\u202f\uffe5", "--'   ¥"
)
_DASH = re.compile(r"[-\u2010-\u2015\u2212\uff0d]{1,3}")
_FOOTNOTE_MARKS = "*†‡"
_PLAIN = r"^-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?$"
_EITHER_MARK = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_NO_DATA = re.compile(r"(?i)#?n/?a|n\.a\.?|nan|nat|null|none|no data|missing|\.{1,3}")
_DURATIONS = {"ms", "s", "min", "h", "d"}
_YES = {"1", "1.0", "true", "yes", "y", "x"}
_NO = {"0", "0.0", "false", "no", "n"}


def _grammar(mark: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{groups}])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"{plain}|(?:{grouped}{lakhs})(?:[{mark}]\d*)?")


_GRAMMARS = {".": _grammar(".", ", '"), ",": _grammar(",", ". '")}


def is_number(cell: str) -> bool:
    if cell.replace(".", "", 1).isdecimal():
        return True
    point, comma, _ = _read(cell)
    return math.isfinite(point) or math.isfinite(comma)


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or holds only a dash."""
    return cell == "" or bool(_DASH.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is blank, or says that there is no value."""
    return is_blank(cell) or bool(_NO_DATA.fullmatch(cell))


def holds_numbers(cells: Sequence[str]) -> bool:
    """Whether these cells have values, and those are meant to be numbers. One slip must not turn them into text."""
    sample = [cell for cell in cells[:: len(cells) // 1000 + 1] if not is_missing(cell)]
    numbers = set(filter(is_number, set(sample)))
    return 2 * sum(cell in numbers for cell in sample) >= len(sample) > 0 or 2 * len(numbers) > len(set(sample))


def read_flags(table: Table, column: int) -> np.ndarray:
    """A column of yes and no, in which a blank is no."""
    words = table.each(column, lambda cell: "no" if is_blank(cell) else cell.casefold())
    if len(others := np.flatnonzero(~np.isin(words, [*_YES, *_NO]))):
        raise ValueError(f"{table.quote(others[0], column)}, which is neither yes nor no. Write 1 or 0.")
    return np.isin(words, list(_YES))


def rough_numbers(table: Table, column: int) -> np.ndarray:
    """The values under the decimal mark that reads most cells, with 0 for the rest. It serves to spot totals."""
    point, comma, _ = _read_column(table, column)
    return np.nan_to_num(max(point, comma, key=lambda values: np.isfinite(values).sum()), posinf=0, neginf=0)


def read_numbers(
    table: Table, columns: Sequence[int], *, costs: dict[str, int] | None = None, zeros: Collection[int] = ()
) -> tuple[np.ndarray, str | None]:
    """The values `[rows, columns]`, with NaN for those that are missing, and the decimal mark if the cells show it.

    Args:
        table: The table to read.
        columns: Its columns to read.
        costs: The column of each variable whose cost is among them. Costs are added, so they must share a unit.
        zeros: The columns in which an empty cell or a dash is 0.

    Raises:
        ValueError: If a cell is no number, or the cells disagree on the unit or the decimal mark.
    """
    point = np.empty((len(table), len(columns)), order="F")
    comma = np.empty_like(point)
    variables = {column: name for name, column in (costs or {}).items()}
    shared: dict[str, str] = {}
    blanks = 0
    for place, column in enumerate(columns):
        point[:, place], comma[:, place], units = _read_column(table, column)
        _check_one_unit(units)
        if column in variables:
            shared = _unit_in_title(table, column, variables[column], units) | units | shared
            _check_one_unit(shared)
        unread = np.flatnonzero(~np.isfinite(point[:, place]) & ~np.isfinite(comma[:, place]))
        if not len(unread):
            continue
        if len(others := unread[~table[unread].each(column, is_missing)]):
            raise ValueError(not_a_number(table, others, column))
        if column in zeros:
            empty = unread[table[unread].each(column, is_blank)]
            point[empty, place] = comma[empty, place] = 0
            blanks += len(empty)
    if blanks:
        _say_zeros(table, blanks)

    def first(mask: np.ndarray) -> tuple[int, int] | None:
        if not mask.any():
            return None
        row = int(mask.any(1).argmax())
        return row, columns[mask[row].argmax()]

    needs_point = first(np.isnan(comma) & ~np.isnan(point))
    needs_comma = first(np.isnan(point) & ~np.isnan(comma))
    if needs_point and needs_comma:
        raise ValueError(
            f"{table.quote(*needs_comma)}, written for a decimal comma, but {table.quote(*needs_point)}, written for "
            "a decimal point. Use one style throughout."
        )
    signs = [-1 if column in table.negated else 1 for column in columns]
    if needs_comma:
        return comma * signs, "comma"
    if needs_point:
        return point * signs, "point"
    doubt = first(np.abs(point - comma) > 0)
    return (comma if doubt and _settle(table, *doubt) == "comma" else point) * signs, None


def not_a_number(table: Table, rows: np.ndarray, column: int) -> str:
    """The message for these `rows` of a column."""
    message = f"{table.quote(rows[0], column)}, which is not a finite number. Correct it, or remove the {table.line}."
    if not table.text(rows[0], column):
        message = f"{table.quote(rows[0], column)}. Fill it in (0 if it is zero), or remove the {table.line}."
    if len(rows) > 1:
        message += f" {len(rows):,} cells are like this, in the {table.line}s {listed(list(table.numbers(rows)), 10)}."
    return message


def _read_column(table: Table, column: int) -> tuple[np.ndarray, np.ndarray, dict[str, str]]:
    """The values with a decimal point and with a decimal comma, and each unit with the first cell that has it."""
    texts = table.column(column)
    if readings := _read_plain(texts, table.cells.stored is None):
        return *readings, {}
    plain = matches(texts, _PLAIN)
    point = np.full(len(table), np.nan)
    point[plain] = texts.filter(plain).cast("float64").to_numpy()
    grouped = np.where(matches(texts, _EITHER_MARK), np.round(point * 1000), np.nan)
    is_written = np.True_ if table.cells.stored is None else ~table.cells.stored[table.grid[:, column]]
    comma = np.where(matches(texts, r"\.") & is_written, grouped, point)
    if plain.all():
        return point, comma, {}
    rows = np.flatnonzero(~plain)
    codes, cells = distinct(texts.take(rows))
    with_point, with_comma, units = (np.array(part)[codes] for part in zip(*map(_read, cells.to_pylist()), strict=True))
    point[rows] = with_point
    comma[rows] = with_comma
    if (marked := matches(cells, f"[0-9] ?[{_FOOTNOTE_MARKS}]+$")[codes]).any():
        table.note(f"{table.quote(rows[marked.argmax()], column)}; footnote marks in that column are ignored.")
    places = {unit: rows[first] for unit, first in zip(*np.unique(units, return_index=True), strict=True) if unit}
    # Beside 12%, a bare 12 could be either. Beside $12 it is dollars.
    if "%" in places:
        bare = (np.abs(point) > 0) | (np.abs(comma) > 0)
        bare[rows[units != ""]] = False
        if bare.any():
            places[""] = bare.argmax()
    return point, comma, {unit: table.quote(row, column) for unit, row in places.items()}


def _read_plain(texts: pa.Array, are_written: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """A shortcut for a column as programs write it. One cell that rules out a decimal comma speaks for all."""
    try:
        point = texts.cast("float64").to_numpy()
    except pa.ArrowInvalid:
        return None
    head = texts[:1000]
    proofs = np.flatnonzero(matches(head, r"\.") & ~matches(head, _EITHER_MARK))
    if not are_written or not np.isfinite(point).all() or (not len(proofs) and matches(texts, r"\.").any()):
        return None
    comma = point.copy()
    comma[proofs] = np.nan
    return point, comma


def _say_zeros(table: Table, count: int) -> None:
    text = f"{table.name}: read 0 in {counted(count, 'cell')} with nothing or a dash."
    if table.cells.hides_errors:
        warn(f"{text} In this kind of file a failed formula looks empty too; save it as .xlsx to rule that out.")
    else:
        table.note(text)


def _unit_in_title(table: Table, column: int, name: str, in_cells: Collection[str]) -> dict[str, str]:
    written = added_unit(table.header[column], name)
    unit = measure_of(written)
    if unit is None or unit in in_cells:
        return {}
    # Under "(%)" a bare 12 stays 12, whereas 12% is 0.12.
    return {"points" if unit == "%" else unit: f"{table.name}, {table.header[column]!r} is in {written}"}


def _check_one_unit(places: dict[str, str]) -> None:
    if len(places) > 1:
        one, other, *_ = places.values()
        raise ValueError(f"{one}, but {other}. Convert the values to one unit.")


def check_unit_columns(table: Table, columns: Collection[int]) -> None:
    """Values are never converted, so a column of currencies or units must hold only one."""
    for column in columns:
        words = words_of(table.header[column])
        cells = {cell for cell in table.sample(column) if not is_blank(cell)}
        is_money = words in (["currency"], ["ccy"]) or (cells and all(is_currency(measure_of(cell)) for cell in cells))
        if is_money or (words in (["unit"], ["units"]) and all(map(measure_of, cells))):
            units = {
                measure_of(cell) or cell.casefold(): cell for cell in distinct(table.column(column))[1].to_pylist()
            }
            if len(found := [cell for cell in units.values() if not is_blank(cell)]) > 1:
                raise ValueError(
                    f"{table.name}, {table.title(column)!r} holds {listed(found, 4)}. Convert the values to one unit."
                )


def check_units_in_titles(table: Table, columns: list[int]) -> None:
    """Where it is not known which columns are added up, only two currencies or two units of time are suspect."""
    measures = {measure_of(split_unit(table.header[column])[1]): column for column in columns}
    for is_of_kind in (is_currency, _DURATIONS.__contains__):
        if len(alike := [column for unit, column in measures.items() if is_of_kind(unit)]) > 1:
            warn(f"{table.name}: {table.titles(alike)} are in different units, and values are never converted.")


def _settle(table: Table, row: int, column: int) -> str:
    """The decimal mark of a table in which every number with a mark looks like 1.234 or 1,234."""
    delimiter = table.cells.delimiter
    if table.options.decimal:
        return table.options.decimal
    if table.options.usual_decimal and delimiter != ",":
        return table.options.usual_decimal
    cell = table.text(row, column)
    point, comma, _ = _read(cell)
    doubt = f"{table.quote(row, column)}, which is {point:g} with a decimal point and {comma:g} with a decimal comma."
    if delimiter == ";" or (delimiter != "," and "," in cell):
        raise ValueError(f'{doubt} Say which with decimal="point" or decimal="comma".')
    if delimiter != "," or "," in cell:
        warn(f'{doubt} It is read as {point:g}; give decimal="point" to confirm that, or decimal="comma".')
    return "point"


def _read(cell: str) -> tuple[float, float, str]:
    """The value with a decimal point, the value with a decimal comma, and the unit. NaN where it cannot be read."""
    text = cell.translate(_LOOKALIKES).rstrip(_FOOTNOTE_MARKS + " ")
    unit = ""
    if found := CELL_UNIT.search(text):
        before = text[: found.start()]
        after = text[found.end() :]
        if before.strip("(+- ") and after.strip(")- "):
            return math.nan, math.nan, ""
        text = before.strip() + after.strip()
        unit = measure_of(found[0]) or found[0]
    # Accounting formats show zero as "$ -", and a whole amount as "12,-".
    text = "0" if unit not in ("", "%") and text == "-" else re.sub(r"(?<=\d[.,])--?$", "00", text)
    signed = re.fullmatch(r"\((.*)\)|-(.*)|(.*)-", text)
    digits = (signed[signed.lastindex or 0] if signed else text.removeprefix("+")).strip()
    point, comma = (_value(digits, mark) * (-1 if signed else 1) for mark in ".,")
    return (point / 100, comma / 100, unit) if unit == "%" else (point, comma, unit)


def _value(digits: str, mark: str) -> float:
    if not _GRAMMARS[mark].fullmatch(digits):
        return math.nan
    return float(re.sub(r"[, ']", "", digits) if mark == "." else re.sub(r"[. ']", "", digits).replace(",", "."))
