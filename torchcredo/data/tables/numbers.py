"""Numbers as people write them. One decimal mark serves a whole table, and the cells must show which."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .messages import Messages, counted, listed
from .names import added_unit
from .table import Cell, Table, as_label, spread
from .units import CELL_UNIT, measure_of

# Not NFKC, which would turn 10² into 102.
_LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2019\xa0\u2009\u202f\uffe5", "--'   ¥"
)
_DASH = re.compile(r"[-\u2010-\u2015\u2212\uff0d]{1,3}")
_FOOTNOTE_MARKS = "*†‡"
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


def is_blank(cell: Cell) -> bool:
    """Whether a cell is empty, or holds only a dash."""
    return cell == "" or (isinstance(cell, str) and len(cell) < 4 and bool(_DASH.fullmatch(cell)))


def looks_numeric(cells: Sequence[Cell]) -> bool:
    """Whether a column is meant to hold numbers. One "n/a" must not turn it into text."""
    sample = [cell for cell in spread(cells) if cell != ""]
    numbers = {cell for cell in set(sample) if is_number(cell)}
    return 2 * sum(cell in numbers for cell in sample) >= len(sample) or 2 * len(numbers) > len(set(sample))


def holds_numbers(cells: Sequence[Cell]) -> bool:
    """Whether a column has entries other than blanks and dashes, and those are meant to be numbers."""
    filled = [cell for cell in cells if not is_blank(cell)]
    return bool(filled) and looks_numeric(filled)


def rough_numbers(cells: Sequence[Cell]) -> np.ndarray:
    """The values under the decimal mark that reads most cells, with 0 for the rest. It serves to spot totals."""
    readings = {cell: _read(cell)[:2] for cell in set(cells)}
    values = np.array([readings[cell] for cell in cells])
    mark = np.isfinite(values).sum(0).argmax()
    return np.nan_to_num(values[:, mark], posinf=0, neginf=0)


def read_numbers(
    table: Table, columns: Sequence[int], messages: Messages, *, costs: Sequence[str] = (), zeros: int = 0
) -> np.ndarray:
    """The values `[rows, columns]`.

    Args:
        table: The table to read.
        columns: Its columns to read.
        messages: Told of every doubt.
        costs: The variables whose costs the first columns hold. Costs are added, so they must share a unit.
        zeros: In how many of the first columns an empty cell or a dash is 0.

    Raises:
        ValueError: If a cell is no number, or the cells disagree on the unit or the decimal mark.
    """
    point = np.empty((len(table.rows), len(columns)))
    comma = np.empty_like(point)
    shared: dict[str, str] = {}
    blanks = 0
    for place, column in enumerate(columns):
        cells = table.column(column)
        units: dict[str, str] = {}
        if plain := _read_plain(cells):
            point[:, place], comma[:, place] = plain
        else:
            readings = _read_distinct(table, column, cells, messages)
            if place < zeros:
                empty = set(filter(is_blank, readings))
                readings |= dict.fromkeys(empty, (0.0, 0.0, ""))
                blanks += sum(cell in empty for cell in cells)
            point[:, place] = [readings[cell][0] for cell in cells]
            comma[:, place] = [readings[cell][1] for cell in cells]
            units = _units_in_cells(table, column, cells, readings)
        _check_one_unit(units)
        if place < len(costs):
            units = _unit_in_title(table, column, costs[place], in_cells=units) | units
            shared |= {unit: where for unit, where in units.items() if unit not in shared}
            _check_one_unit(shared)
    if blanks:
        _say_zeros(table, blanks, messages)

    def find(mask: np.ndarray) -> tuple[int, int] | None:
        row, place = divmod(int(mask.argmax()), len(columns))
        return (row, columns[place]) if mask[row, place] else None

    if not columns:
        return point
    as_point = np.isfinite(point)
    as_comma = np.isfinite(comma)
    if bad := find(~as_point & ~as_comma):
        is_cost = bad[1] in columns[: len(costs)]
        raise ValueError(_not_a_number(table, *bad, counts=(~as_point & ~as_comma).sum(1), is_cost=is_cost))
    needs_point = find(~as_comma)
    needs_comma = find(~as_point)
    if needs_point and needs_comma:
        raise ValueError(
            f"{_quote(table, *needs_comma)}, written for a decimal comma, but {_quote(table, *needs_point)}, written "
            "for a decimal point. Use one style throughout."
        )
    if needs_point or needs_comma or not (doubt := find(point != comma)):
        return comma if needs_comma else point
    return comma if _settle(table, *doubt, messages) == "comma" else point


def _read_distinct(
    table: Table, column: int, cells: list[Cell], messages: Messages
) -> dict[Cell, tuple[float, float, str]]:
    readings = {cell: _read(cell) for cell in dict.fromkeys(cells)}
    marked = [cell for cell in readings if isinstance(cell, str) and cell != cell.rstrip(_FOOTNOTE_MARKS)]
    marked = [cell for cell in marked if is_number(_unmarked(cell))]
    if marked:
        readings |= {cell: _read(_unmarked(cell)) for cell in marked}
        messages.note(f"{_quote(table, cells.index(marked[0]), column)}; footnote marks in that column are ignored.")
    return readings


def _unmarked(cell: str) -> str:
    return cell.rstrip(_FOOTNOTE_MARKS + " ")


def _say_zeros(table: Table, count: int, messages: Messages) -> None:
    text = f"{table.name}: read 0 in {counted(count, 'cell')} with nothing or a dash."
    if table.hides_errors:
        messages.warn(
            f"{text} In this kind of file a failed formula looks empty too; save it as .xlsx to rule that out."
        )
    else:
        messages.note(text)


def _units_in_cells(
    table: Table, column: int, cells: list[Cell], readings: dict[Cell, tuple[float, float, str]]
) -> dict[str, str]:
    """Each unit in a column, and the first cell that has it."""
    first: dict[str, Cell] = {}
    for cell, (point, comma, unit) in readings.items():
        if unit or abs(point) > 0 or abs(comma) > 0:
            first.setdefault(unit, cell)
    # Beside 12%, a bare 12 could be either. Beside $12 it is dollars.
    units = [unit for unit in first if unit or "%" in first]
    return {unit: _quote(table, cells.index(first[unit]), column) for unit in units}


def _unit_in_title(table: Table, column: int, name: str, *, in_cells: dict[str, str]) -> dict[str, str]:
    written = added_unit(table.header[column], name)
    unit = measure_of(written)
    if unit is None or unit in in_cells:
        return {}
    # Under "(%)" a bare 12 stays 12, whereas 12% is 0.12.
    return {"points" if unit == "%" else unit: f"{table.place(None, column)} is in {written}"}


def _settle(table: Table, row: int, column: int, messages: Messages) -> str:
    """The decimal mark of a table in which every number with a mark looks like 1.234 or 1,234."""
    if table.decimal:
        return table.decimal
    cell = _unmarked(str(table.rows[row][column]))
    point, comma, _ = _read(cell)
    doubt = f"{_quote(table, row, column)}, which is {point:g} with a decimal point and {comma:g} with a decimal comma."
    if table.delimiter == ";" or (table.delimiter != "," and "," in cell):
        raise ValueError(f"{doubt} Say which with --decimal point or --decimal comma.")
    if table.delimiter != "," or "," in cell:
        messages.warn(f"{doubt} It is read as {point:g}; give --decimal point to confirm that, or --decimal comma.")
    return "point"


def _read_plain(cells: list[Cell]) -> tuple[np.ndarray, np.ndarray] | None:
    """A shortcut for a column as programs write it. One cell that rules out a decimal comma speaks for all."""
    if set(map(type, cells)) == {float}:
        return np.array(cells), np.array(cells)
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
    text = cell.translate(_LOOKALIKES)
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


def _check_one_unit(places: dict[str, str]) -> None:
    if len(places) > 1:
        one, other, *_ = places.values()
        raise ValueError(f"{other}, but {one}. Convert the values to one unit.")


def _quote(table: Table, row: int, column: int) -> str:
    cell = table.rows[row][column]
    return f"{table.place(row, column)} holds {cell[:60] if isinstance(cell, str) else cell!r}"


def _not_a_number(table: Table, row: int, column: int, *, counts: np.ndarray, is_cost: bool) -> str:
    """`counts` holds the number of such cells in each row."""
    rows = listed([table.row_numbers[index] for index in counts.nonzero()[0]], 10)
    others = f" {counts.sum():,} cells are like this, in the {table.line}s {rows}." if counts.sum() > 1 else ""
    cell = table.rows[row][column]
    remedy = f"remove the {table.line}."
    if is_cost and is_blank(cell):
        remedy += " --blanks zero reads all such costs as 0, and --blanks skip leaves out their cases."
    if cell == "":
        filled = [cell for cell in table.rows[row] if cell != ""]
        rest = f", and the {table.line} holds only {as_label(filled[0])[:60]!r}" if len(filled) == 1 else ""
        return f"{table.place(row, column)} is empty{rest}. Fill it in (0 if it is zero), or {remedy}{others}"
    return f"{_quote(table, row, column)}, which is not a finite number. Correct it, or {remedy}{others}"
