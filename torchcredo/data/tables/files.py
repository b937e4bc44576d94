"""From a file to its cells. The content says what kind of file it is, since names often mislead."""

import codecs
import csv
import gzip
import io
import posixpath
import re
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .names import Wanted
from .table import SEARCHED_ROWS, Cells, Options, check_size, counted, listed

MOST_BYTES = 2**28
_MOST_UNPACKED = 2**30
_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
_ARCHIVES = (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")
_WORKBOOK = "an Excel or OpenDocument workbook without a password"
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
# The comma is last so that it loses ties: in a file with one column it is a decimal mark.
_DELIMITERS = "\t;|,"
_SAMPLE = 2**21
_MANY_LINES = 1000
_PROBES = 300
_MOST_INDICES = 6
_PROBE_LENGTH = 1000
_PADDING = " \t\n\x00\xa0\u200b\u202f\u3000\ufeff"
# A cell that holds an error, or a formula whose value was never stored.
_ERROR = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)(?<!/)>.*?<(?:\w+:)?v>([^<]*)', re.DOTALL)
_NO_VALUE = re.compile(
    rb'<(?:\w+:)?c (?![^>]*\bt="str")([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)(?!<(?:\w+:)?(?:v>[^<]|is>))'
)
_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')

Note = Callable[[str], None]


def read_bytes(path: Path | None) -> bytes:
    """The content of a file, or with no path of standard input."""
    if path is None:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError(
                "'-' reads a table from standard input, but nothing is piped in. Pipe one, or name a file."
            )
        return _within_limit("standard input", sys.stdin.buffer.read(MOST_BYTES + 1))
    if not path.exists():
        raise ValueError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        # A pipe has no size.
        return _within_limit(str(path), file.read(min(path.stat().st_size or MOST_BYTES, MOST_BYTES) + 1))


def read_cells(name: str, raw: bytes, sheet: str | None, wanted: Wanted, options: Options, note: Note) -> Cells:
    """The `wanted` names decide among sheets, separators and code pages."""
    if raw.startswith(b"\x1f\x8b"):
        with _reading_as(name, "a gzipped file"), gzip.open(io.BytesIO(raw)) as file:
            raw = file.read(MOST_BYTES + 1)
        _within_limit(f"{name}, once unpacked,", raw)
    if raw.startswith((_ZIP, _XLS)):
        return _read_workbook(name, raw, sheet, wanted, options, note)
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
    if raw.startswith(b"PAR1\x15") or (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")):
        return _read_parquet(name, raw)
    if raw.startswith(b"%PDF"):
        raise ValueError(f"{name} is a PDF. Export the table as CSV or .xlsx.")
    if raw.startswith(_ARCHIVES):
        raise ValueError(f"{name} is compressed. Unpack it, or use gzip.")
    if not raw.isascii() or _unmarked_utf16(raw):
        raw = _decode(name, raw, wanted, options.encoding, note).encode()
    return _read_text(name, raw, wanted)


def _within_limit(name: str, raw: bytes) -> bytes:
    if len(raw) > MOST_BYTES:
        raise ValueError(
            f"{name} is larger than {MOST_BYTES // 2**20} MiB, the limit for a table. Remove the columns that are not "
            "needed, or keep a random sample of the rows."
        )
    return raw


def _check_unpacked(name: str, size: int) -> None:
    if size > _MOST_UNPACKED:
        raise ValueError(
            f"{name} unpacks to more than 1 GiB, the limit for a table. Keep only the data that is needed."
        )


@contextmanager
def _reading_as(name: str, kind: str) -> Iterator[None]:
    """The readers raise errors of many types on a broken file, and warn about styles that do not concern us."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} cannot be read as {kind}: {error}. Export it again, or save it as CSV.") from error


def _pooled(columns: Sequence[pa.Array]) -> pa.Array:
    """The texts of `Cells`, from those of its columns or of parts of them."""
    return pa.concat_arrays([pa.array([""]), *map(_trimmed, columns)])


def _trimmed(texts: pa.Array) -> pa.Array:
    # As signed bytes, a space and all other padding are at most 32. Columns of plain numbers have none.
    letters = np.frombuffer(texts.buffers()[2] or b"", np.int8)
    return pc.utf8_trim(texts, _PADDING) if letters.min(initial=127) <= 32 else texts


def _by_column(name: str, rows: list[list[Any]]) -> list[Any]:
    if not any(rows):
        raise ValueError(f"{name} is empty. Export it again.")
    check_size(name, len(rows) - 1, len(rows) * max(map(len, rows)))
    return list(chain.from_iterable(zip_longest(*rows, fillvalue="")))


# Delimited text


def _read_text(name: str, text: bytes, wanted: Wanted) -> Cells:
    """`text` is in UTF-8."""
    text = text.rstrip(b"\x1a")
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if re.search(rb"[\x01-\x08]", text[:4096]):
        raise ValueError(f"{name} is not a table. Save it as CSV, TSV, Excel, OpenDocument or Parquet.")
    delimiter = _delimiter(text, wanted)[1]
    ends, separators = (np.count_nonzero(np.frombuffer(text, np.uint8) == ord(mark)) for mark in ("\n", delimiter))
    count = int(ends) + (not text.endswith(b"\n"))
    check_size(name, count - 1, count + int(separators))
    if count > _MANY_LINES and (columns := _even_columns(text, delimiter, count)):
        return Cells(_pooled(columns), np.arange(1, count + 1), {0: name}, delimiter=delimiter)
    reader = _records(text, delimiter)
    rows = []
    lines = [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error:
        raise ValueError(
            f"{name}, row {lines[-1]} has a field of over {csv.field_size_limit():,} characters. Look for a quote that "
            "is never closed."
        ) from None
    if delimiter == "," and any(map(_is_open, {cell for row in rows[:SEARCHED_ROWS] for cell in row})):
        for row in rows:
            _rejoin_names(row, wanted)
    texts = _pooled([pa.array(_by_column(name, rows))])
    return Cells(texts, np.array(lines[:-1]), {0: name}, delimiter=delimiter, lengths=np.array(list(map(len, rows))))


def _even_columns(text: bytes, delimiter: str, count: int) -> list[pa.Array] | None:
    """The columns of a file whose `count` lines all have as many fields, in a tenth of the `csv` module's time."""
    from pyarrow import csv as arrow_csv

    first: list[str] = next(_records(text[: text.index(b"\n")], delimiter), [])
    # Arrow takes a quote after a space for text.
    if not first or (b'"' in text and f'{delimiter} "'.encode() in text) or any(map(_is_open, first)):
        return None
    types = {str(column): pa.string() for column in range(len(first))}
    with suppress(pa.ArrowInvalid):
        table = arrow_csv.read_csv(
            pa.py_buffer(text),
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=types),
        )
        if len(table) == count:
            return [chunk for column in table.columns for chunk in column.chunks]
    return None


def _records(text: bytes, delimiter: str) -> Any:
    return csv.reader(io.TextIOWrapper(io.BytesIO(text), "utf-8", "ignore"), delimiter=delimiter, skipinitialspace=True)


def _is_open(cell: str) -> bool:
    return cell.count("[") + cell.count("(") > cell.count("]") + cell.count(")")


def _rejoin_names(row: list[str], wanted: Wanted) -> None:
    """Mend names such as x[1,2] that were written without quotes, and so were cut at their commas."""
    for start in reversed(range(len(row))):
        if not _is_open(row[start]):
            continue
        for end in range(start + 2, min(start + _MOST_INDICES, len(row)) + 1):
            if not _is_open(name := ",".join(row[start:end])):
                if wanted.find(name):
                    row[start:end] = [name]
                break


def _delimiter(text: bytes, wanted: Wanted) -> tuple[tuple[int, int], str]:
    """The separator that shows most of the names, and its score. Unlike sniffing, no title misleads this."""
    head = text[:_SAMPLE]
    # A long table that is sorted by name shows only one name near its top.
    starts = (text.find(b"\n", place) + 1 for place in range(0, len(text), len(text) // _PROBES + 1))
    probes = {text[start : start + _PROBE_LENGTH].partition(b"\n")[0] for start in starts}

    def score(delimiter: str) -> tuple[int, int]:
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows.extend(islice(_records(head, delimiter), SEARCHED_ROWS))
        cells = {cell for row in rows for cell in row}
        cells.update(cell for line in probes for row in _records(line, delimiter) for cell in row)
        names = {wanted.find(cell) for cell in cells if not _holds_separator(cell.strip(), delimiter)} - {None}
        if names:
            named = (row for row in rows if any(map(wanted.find, row)))
            return len(names), max((len(row) - row.count("") for row in named), default=0)
        # With no name to go by, the right separator gives the most rows of one width.
        return 0, max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    present = [mark for mark in _DELIMITERS if mark == "\t" or mark.encode() in head]
    return max(((score(mark), mark) for mark in present), key=lambda scored: scored[0])


def _holds_separator(cell: str, delimiter: str) -> bool:
    """Names match whatever their punctuation, so the uncut line "Road;" must not pass for the name Road."""
    return any(mark != delimiter and mark in (cell[:1], cell[-1:]) for mark in _DELIMITERS)


def _decode(name: str, raw: bytes, wanted: Wanted, encoding: str | None, note: Note) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None) or _unmarked_utf16(raw)
    if marked is None:
        with suppress(UnicodeDecodeError):
            return raw.decode("utf-8-sig")
    if codec := marked or encoding:
        try:
            return raw.decode(codec)
        except UnicodeDecodeError as error:
            row = raw[: error.start].decode(codec, "replace").count("\n") + 1
            raise ValueError(f"{name}, row {row} is not valid {codec}. Save the file again as UTF-8.") from None
    guesses = _guesses(raw.removeprefix(codecs.BOM_UTF8))
    if all(key.isascii() for key in wanted.keys):
        best = next(guesses, None)
    else:
        best = max(
            guesses, key=lambda guess: _delimiter(guess[1].replace("\r", "\n").encode(), wanted)[0][0], default=None
        )
    if best is None:
        raise ValueError(f"{name} is in no known encoding. Save it as UTF-8, or name its code page with encoding=NAME.")
    note(f"{name}: not valid UTF-8, so read as {best[0]}. If names look wrong, give encoding=NAME.")
    return best[1]


def _unmarked_utf16(raw: bytes) -> str | None:
    even = raw[:4096:2]
    odd = raw[1:4096:2]
    if odd.count(0) > len(odd) / 3 + 4 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 3 + 4 * odd.count(0) else None


def _guesses(raw: bytes) -> Iterator[tuple[str, str]]:
    """Encodings that fit, likeliest first, each with its text."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(islice((line for line in raw.splitlines() if not line.isascii()), 500))[:_SAMPLE]
    as_utf8 = sample.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", as_utf8))
    if len(re.findall("[^\x00-\x7f]", as_utf8)) >= 2 * strays and not re.search("[\udc80-\udcff]{2}", as_utf8):
        text = raw.decode("utf-8", "surrogateescape")
        yield "UTF-8 with stray cp1252 letters", re.sub("[\udc80-\udcff]", _western_letter, text)
    # A few lone accents are too little for the detector, and nearly always Western.
    codecs_ = [] if re.search(rb"[\x80-\xff]{3}", sample) else ["cp1252"]
    codecs_ += [match.encoding for match in from_bytes(sample, cp_isolation=list(_CODE_PAGES))]
    for codec in dict.fromkeys([*codecs_, *_CODE_PAGES]):
        with suppress(UnicodeDecodeError):
            yield codec, raw.decode(codec)


def _western_letter(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


# Parquet


def _read_parquet(name: str, raw: bytes) -> Cells:
    """The column names count as row 0, so that the data is numbered from 1."""
    from pyarrow import parquet

    with _reading_as(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
    facts = file.metadata
    check_size(name, facts.num_rows, facts.num_rows * facts.num_columns)
    _check_unpacked(name, sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)))
    parts = []
    with _reading_as(name, "a Parquet file"):
        table = file.read(use_threads=False)
        for title, column in zip(table.column_names, table.columns, strict=True):
            # pandas stores an index that has no name under one of its own.
            parts += [pa.array([re.sub(r"__index_level_\d+__", "", title)]), _as_texts(column.combine_chunks())]
    kinds = table.schema.types
    numeric = [pa.types.is_floating(kind) or pa.types.is_decimal(kind) for kind in kinds]
    stored = np.r_[False, np.repeat(numeric, len(table) + 1)]
    zone = next((kind.tz for kind in kinds if pa.types.is_timestamp(kind)), None)
    return Cells(_pooled(parts), np.arange(len(table) + 1), {0: name}, stored, zone=zone)


def _as_texts(column: pa.Array) -> pa.Array:
    """A number takes its shortest decimal form, so that a float32 0.1 is the 0.1 of a text file, and ties stay ties."""
    if pa.types.is_timestamp(column.type) and column.type.tz:
        in_utc = column.cast(pa.timestamp(column.type.unit)).cast("string")
        return pc.binary_join_element_wise(in_utc, "Z", "").fill_null("")
    try:
        return column.cast("string").fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array(map(_as_text, column.to_pylist()), pa.string())


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


# Excel and OpenDocument


def _read_workbook(name: str, raw: bytes, sheet: str | None, wanted: Wanted, options: Options, note: Note) -> Cells:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with _reading_as(name, _WORKBOOK):
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(_ZIP) else None
    parts = {} if archive is None else {part.filename: part.file_size for part in archive.infolist()}
    _check_unpacked(name, sum(parts.values()))
    with _reading_as(name, _WORKBOOK):
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = [page.name for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    if sheet is not None and sheet not in titles:
        raise ValueError(f"{name} has no sheet {sheet!r}. Its sheets are {listed(titles)}.")
    with _reading_as(name, _WORKBOOK):
        pages = {title: book.get_sheet_by_name(title) for title in titles if sheet in (None, title)}
    chosen = list(pages) if len(pages) < 2 else _fitting_sheets(name, pages, wanted, options.sheets == "all", note)
    rows: list[list[Any]] = []
    lines: list[int] = []
    sheets = {}
    for title in chosen:
        place = sheets[len(rows)] = f"{name}#{title}" if len(titles) > 1 else name
        own = _rows(name, pages[title])
        if archive is not None and "xl/workbook.xml" in parts:
            with _reading_as(name, _WORKBOOK):
                _show_failures(own, archive, title)
        if merged := _fill_merged(own, pages[title].merged_cell_ranges or []):
            note(f"{place}: repeated the value of {counted(merged, 'merged cell')} in the cells covered.")
        rows += own
        lines += range(1, len(own) + 1)
    hides_errors = "xl/workbook.xml" not in parts
    if archive is not None and "content.xml" in parts:
        hides_errors = b'value-type="error"' in archive.read("content.xml")
    values = _by_column(name, rows)
    stored = np.array([False, *(isinstance(value, float) for value in values)])
    texts = _pooled([pa.array(map(_as_text, values), pa.string())])
    return Cells(texts, np.array(lines), sheets, stored, hides_errors=hides_errors)


def _rows(name: str, page: Any) -> list[list[Any]]:
    height, width = (index + 1 for index in page.end or (-1, -1))
    check_size(name, height - 1, height * width)
    with _reading_as(name, _WORKBOOK):
        return page.to_python(skip_empty_area=False)


def _fitting_sheets(name: str, pages: dict[str, Any], wanted: Wanted, stack: bool, note: Note) -> list[str]:
    """The sheet that holds most of the names or, to `stack` them, all that have numbers and any of the names."""
    scores = {}
    for title, page in pages.items():
        rows = _rows(name, page)
        rows = rows[:SEARCHED_ROWS] + rows[SEARCHED_ROWS :: len(rows) // _PROBES + 1]
        cells = {_as_text(cell) for row in rows for cell in row}
        # A sheet that only lists the names, such as a legend, does not rival one that has numbers for them.
        has_numbers = any(cell.lstrip("-")[:1].isdigit() for cell in cells)
        scores[title] = (has_numbers, wanted.count(cells))
    best = max(scores, key=scores.__getitem__)
    least = (True, min(scores[best][1], 1) if stack else scores[best][1])
    alike = [title for title, score in scores.items() if score >= least]
    if len(alike) > 1 and not stack:
        raise ValueError(
            f"{name} has several sheets that fit: {listed(alike)}. Pick one, as in '{name}#{best}', or stack them "
            'with sheets="all".'
        )
    note(f"{name}: of the sheets {listed(list(pages))}, read {listed(alike or [best])}.")
    return alike or [best]


def _fill_merged(rows: list[list[Any]], ranges: list[tuple[tuple[int, int], tuple[int, int]]]) -> int:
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


def _show_failures(rows: list[list[Any]], archive: zipfile.ZipFile, sheet: str) -> None:
    """calamine reads a failed formula as an empty cell, which could then pass for zero or for a holiday."""
    with archive.open(_sheet_part(archive, sheet)) as part:
        rest = b""
        while block := part.read(_SAMPLE):
            whole_rows, _, rest = (rest + block).rpartition(b"row>")
            errors = _ERROR.findall(whole_rows) if b't="e"' in whole_rows else []
            unstored = [(attributes, b"#NO STORED VALUE!") for attributes in _NO_VALUE.findall(whole_rows)]
            for attributes, text in errors + unstored:
                if address := _ADDRESS.search(attributes):
                    row = int(address[2]) - 1
                    column = sum((letter - 64) * 26**place for place, letter in enumerate(address[1][::-1])) - 1
                    if row < len(rows) and rows[row][column : column + 1] == [""]:
                        rows[row][column] = text.decode()


def _sheet_part(archive: zipfile.ZipFile, sheet: str) -> str:
    """The member of an .xlsx archive that holds a sheet."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(relation.attrib["Target"] for relation in links if relation.get("Id") == link)
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")
