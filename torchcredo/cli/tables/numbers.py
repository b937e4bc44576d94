"""Numbers as people write them. One decimal mark serves a whole table, and the cells must show which."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..messages import Messages, listed
from .table import Cell, Table, as_label

# Not NFKC, which would turn 10² into 102.
_LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2019\xa0\u2009\u202f\uffe5", "--'   ¥"
)
_SIGNS = "".join(sign for sign in map(chr, range(0x2100)) if unicodedata.category(sign) == "Sc")
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|KRW|SGD|HKD|TRY|RUB"
_UNIT = re.compile(rf"(?:US|[ACRS]|AU|CA|HK|NZ)\$|[{_SIGNS}%円元]|{_CODES}|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?")
_SAME_UNIT = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}
_PLAIN = re.compile(r"-?(?:[0-9]+|(?:0|[0-9]{4,})\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))(?:[eE][+-]?[0-9]+)?")


def _grammar(mark: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{groups}])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"{plain}|(?:{grouped}{lakhs})(?:[{mark}]\d*)?")


_GRAMMARS = {".": _grammar(".", ", '"), ",": _grammar(",", ". '")}


def is_number(cell: Cell) -> bool:
    point, comma, _ = _read(cell)
    return math.isfinite(point) or math.isfinite(comma)


def looks_numeric(cells: Sequence[Cell]) -> bool:
    """Whether a column is meant to hold numbers. One "n/a" must not turn it into text."""
    sample = [cell for cell in cells[:: len(cells) // 1000 + 1] if cell != ""]
    distinct = set(sample)
    return 2 * sum(map(is_number, sample)) >= len(sample) or 2 * sum(map(is_number, distinct)) > len(distinct)


def read_numbers(table: Table, columns: Sequence[int], messages: Messages, *, alike: int = 0) -> np.ndarray:
    """`[rows, columns]`. The first `alike` columns are added to each other, so they must share a currency."""
    point, comma = (np.empty((len(table.rows), len(columns))) for _ in range(2))
    shared: dict[str, tuple[int, int]] = {}
    for place, column in enumerate(columns):
        cells = table.column(column)
        if plain := _read_plain(cells):
            point[:, place], comma[:, place] = plain
            continue
        readings = {cell: _read(cell) for cell in set(cells)}
        point[:, place], comma[:, place] = ([readings[cell][part] for cell in cells] for part in (0, 1))
        units = [readings[cell][2] for cell in cells]
        first = {unit: (units.index(unit), column) for unit in dict.fromkeys(units) if unit}
        if "%" in first:
            # Beside 12%, a bare 12 could be either.
            bare = (np.array(units) == "") & (np.abs(np.fmax(point[:, place], comma[:, place])) > 0)
            first |= {"": (int(bare.argmax()), column)} if bare.any() else {}
        _check_one_unit(table, first)
        if place < alike:
            _check_one_unit(table, shared := first | shared)

    def find(mask: np.ndarray) -> tuple[int, int] | None:
        row, place = divmod(int(mask.argmax()), len(columns))
        return (row, columns[place]) if mask[row, place] else None

    if not columns:
        return point
    as_point, as_comma = np.isfinite(point), np.isfinite(comma)
    if bad := find(~as_point & ~as_comma):
        raise ValueError(_not_a_number(table, *bad, (~as_point & ~as_comma).sum(1)))
    needs_point, needs_comma = find(~as_comma), find(~as_point)
    if needs_point and needs_comma:
        raise ValueError(
            f"{_quote(table, *needs_comma)}, written for a decimal comma, but {_quote(table, *needs_point)}, written "
            "for a decimal point. Use one style throughout."
        )
    if needs_point or needs_comma or not (doubt := find(point != comma)):
        return comma if needs_comma else point
    return comma if _settle(table, *doubt, messages) == "comma" else point


def _settle(table: Table, row: int, column: int, messages: Messages) -> str:
    """The decimal mark of a table in which every number with a mark looks like 1.234 or 1,234."""
    if table.decimal:
        return table.decimal
    cell = str(table.rows[row][column])
    point, comma, _ = _read(cell)
    doubt = f"{_quote(table, row, column)}, which is {point:g} with a decimal point and {comma:g} with a decimal comma."
    if table.delimiter == ";" or (table.delimiter != "," and "," in cell):
        raise ValueError(f"{doubt} Say which with --decimal point or --decimal comma.")
    if table.delimiter != "," or "," in cell:
        messages.warn(f"{doubt} It is read as {point:g}; give --decimal point to confirm that, or --decimal comma.")
    return "point"


def _read_plain(cells: list[Cell]) -> tuple[np.ndarray, np.ndarray] | None:
    """A shortcut for a column as programs write it. One cell that rules out a decimal comma speaks for all."""
    try:
        text = "".join(cells)  # type: ignore[arg-type]
        if re.search(r"[^0-9.eE+-]", text):
            return None
        point = np.array(cells, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    comma = point.copy()
    if "." in text:
        proofs = (row for row, cell in enumerate(map(str, cells)) if "." in cell and _PLAIN.fullmatch(cell))
        if (row := next(proofs, None)) is None:
            return None
        comma[row] = math.nan
    return point, comma


def _read(cell: Cell) -> tuple[float, float, str]:
    """The value with a decimal point, the value with a decimal comma, and the unit. NaN where it cannot be read."""
    if isinstance(cell, float):
        return cell, cell, ""
    if _PLAIN.fullmatch(cell):
        value = float(cell)
        return value, math.nan if "." in cell else value, ""
    text, unit = cell.translate(_LOOKALIKES), ""
    if found := _UNIT.search(text):
        before, after = text[: found.start()], text[found.end() :]
        if before.strip("(+- ") and after.strip(")- "):
            return math.nan, math.nan, ""
        text, unit = before.strip() + after.strip(), _SAME_UNIT.get(found[0], found[0])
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


def _check_one_unit(table: Table, first: dict[str, tuple[int, int]]) -> None:
    if len(first) > 1:
        one, other = sorted(first.values())[:2]
        raise ValueError(f"{_quote(table, *other)}, but {_quote(table, *one)}. Convert the values to one unit.")


def _quote(table: Table, row: int, column: int) -> str:
    cell = table.rows[row][column]
    return f"{table.place(row, column)} holds {cell[:60] if isinstance(cell, str) else cell!r}"


def _not_a_number(table: Table, row: int, column: int, counts: np.ndarray) -> str:
    """`counts` holds the number of such cells in each row."""
    rows = listed([table.row_numbers[index] for index in counts.nonzero()[0]], 10)
    others = f" {counts.sum():,} cells are like this, in the rows {rows}." if counts.sum() > 1 else ""
    if table.rows[row][column] == "":
        filled = [cell for cell in table.rows[row] if cell != ""]
        rest = f", and the row holds only {as_label(filled[0])[:60]!r}" if len(filled) == 1 else ""
        return f"{table.place(row, column)} is empty{rest}. Fill it in (0 if it is zero), or remove the row.{others}"
    return f"{_quote(table, row, column)}, which is not a finite number. Correct it, or remove the row.{others}"
