"""Excel and OpenDocument workbooks, read with calamine."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from .header import SEARCHED_ROWS
from .messages import Messages, counted, listed
from .names import Wanted
from .table import Cell, Grid, as_cell, check_size, check_unpacked, reading_as, spread

ZIP_START = b"PK\x03\x04"
XLS_START = b"\xd0\xcf\x11\xe0"
_KIND = "an Excel or OpenDocument workbook without a password"
_BLOCK = 2**22
# A cell that holds an error, or a formula whose value was never stored.
_ERROR = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)(?<!/)>.*?<(?:\w+:)?v>([^<]*)', re.DOTALL)
_NO_VALUE = re.compile(
    rb'<(?:\w+:)?c (?![^>]*\bt="str")([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)(?!<(?:\w+:)?(?:v>[^<]|is>))'
)
_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')


class _Failure(NamedTuple):
    row: int
    column: int
    text: str


def read_workbook(name: str, raw: bytes, sheet: str | None, wanted: Wanted, messages: Messages) -> Grid:
    """The named sheet, or else the one that holds most of the `wanted` names."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with reading_as(name, _KIND):
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(ZIP_START) else None
    if archive is not None:
        check_unpacked(name, sum(part.file_size for part in archive.infolist()))
    with reading_as(name, _KIND):
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = [page.name for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        sheet = _best_sheet(name, book, titles, wanted)
        if len(titles) > 1:
            messages.note(f"{name}: read the sheet {sheet!r}, of {listed(titles)}.")
    elif sheet not in titles:
        raise ValueError(f"{name} has no sheet {sheet!r}. Its sheets are {listed(titles)}.")
    page = _page(name, book, sheet)
    rows = _rows(name, page)
    with reading_as(name, _KIND):
        if archive is not None and "xl/workbook.xml" in archive.namelist():
            _show_failures(rows, archive, sheet)
            hides_errors = False
        elif archive is not None and "content.xml" in archive.namelist():
            hides_errors = b'value-type="error"' in archive.read("content.xml")
        else:
            hides_errors = True
    place = f"{name}#{sheet}" if len(titles) > 1 else name
    if merged := _fill_merged(rows, page.merged_cell_ranges or []):
        messages.note(f"{place}: repeated the value of {counted(merged, 'merged cell')} in the cells covered.")
    return Grid(place, rows, list(range(1, len(rows) + 1)), hides_errors=hides_errors)


def _page(name: str, book: Any, title: str) -> Any:
    with reading_as(name, _KIND):
        return book.get_sheet_by_name(title)


def _rows(name: str, page: Any, most: int | None = None) -> list[list[Cell]]:
    height, width = (index + 1 for index in page.end or (-1, -1))
    height = min(height, most or height)
    check_size(name, height - 1, height * width)
    with reading_as(name, _KIND):
        rows = page.to_python(skip_empty_area=False, nrows=most)
    for row in rows:
        row[:] = map(as_cell, row)
    return rows


def _best_sheet(name: str, book: Any, titles: list[str], wanted: Wanted) -> str:
    if not titles:
        raise ValueError(f"{name} has no sheet with cells. Export it again.")
    if len(titles) == 1:
        return titles[0]
    scores = {title: _score(name, _page(name, book, title), wanted) for title in titles}
    best = max(scores, key=scores.__getitem__)
    alike = [title for title, score in scores.items() if score.names == scores[best].names > 0]
    # A sheet that only lists the names, such as a legend, does not rival one that has numbers for them.
    alike = [title for title in alike if scores[title].has_numbers == scores[best].has_numbers]
    if len(alike) > 1:
        raise ValueError(f"{name} has several sheets that fit: {listed(alike)}. Pick one, as in '{name}#{best}'.")
    return best


class _Score(NamedTuple):
    names: int
    has_numbers: bool
    in_one_row: int
    width: int


def _score(name: str, page: Any, wanted: Wanted) -> _Score:
    top = _rows(name, page, SEARCHED_ROWS)
    in_one_row = max(map(wanted.count, top), default=0)
    cells = {cell for row in top for cell in row}
    if in_one_row == 1 and page.height > SEARCHED_ROWS:
        cells.update(cell for row in spread(_rows(name, page)) for cell in row)
    has_numbers = any(isinstance(cell, float) or cell[:1].isdigit() for cell in cells)
    width = max((len(row) - row.count("") for row in top), default=0)
    return _Score(wanted.count(cells), has_numbers, in_one_row, width)


def _fill_merged(rows: list[list[Cell]], ranges: list[tuple[tuple[int, int], tuple[int, int]]]) -> int:
    """Repeat each merged cell downward, and a number across too. Text across columns is a title or a heading."""
    count = 0
    for (top, left), (bottom, right) in ranges:
        if top >= len(rows) or left >= len(rows[top]) or (value := rows[top][left]) == "":
            continue
        end = min(right + 1, len(rows[top])) if isinstance(value, float) else left + 1
        for row in rows[top : bottom + 1]:
            row[left:end] = [value] * (end - left)
        count += bottom > top or end > left + 1
    return count


def _show_failures(rows: list[list[Cell]], archive: zipfile.ZipFile, sheet: str) -> None:
    """calamine reads a failed formula as an empty cell, which could then pass for zero or for a holiday."""
    for failure in _failures(archive, sheet):
        if failure.row < len(rows) and failure.column < len(rows[failure.row]):
            rows[failure.row][failure.column] = rows[failure.row][failure.column] or failure.text


def _failures(archive: zipfile.ZipFile, sheet: str) -> Iterator[_Failure]:
    with archive.open(_sheet_part(archive, sheet)) as part:
        rest = b""
        while block := part.read(_BLOCK):
            whole_rows, _, rest = (rest + block).rpartition(b"row>")
            errors = _ERROR.findall(whole_rows) if b't="e"' in whole_rows else []
            unstored = [(attributes, b"#NO STORED VALUE!") for attributes in _NO_VALUE.findall(whole_rows)]
            for attributes, text in unstored + errors:
                if address := _ADDRESS.search(attributes):
                    column = sum((letter - 64) * 26**place for place, letter in enumerate(address[1][::-1]))
                    yield _Failure(int(address[2]) - 1, column - 1, text.decode())


def _sheet_part(archive: zipfile.ZipFile, sheet: str) -> str:
    """The member of an .xlsx archive that holds a sheet."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(relation.attrib["Target"] for relation in links if relation.get("Id") == link)
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")
