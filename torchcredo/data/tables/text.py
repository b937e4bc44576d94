"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from .header import SEARCHED_ROWS
from .messages import Messages
from .names import Wanted
from .table import Cell, Grid, check_size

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
_PROBES = 300
_MOST_INDICES = 6
_PROBE_LENGTH = 1000
_PADDING = " \t\n\x00\xa0\u200b\u202f\u3000\ufeff"


def read_text(name: str, raw: bytes, wanted: Wanted, encoding: str | None, messages: Messages) -> Grid:
    text = _decode(name, raw, wanted, encoding, messages)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if re.search(r"[\x01-\x08]", text[:4096]):
        raise ValueError(f"{name} is not a table. Save it as CSV, TSV, Excel, OpenDocument or Parquet.")
    delimiter = _delimiter(text, wanted)[1]
    lines = text.count("\n")
    check_size(name, lines - 1, lines + text.count(delimiter))
    grid = Grid(name, [], [], delimiter)
    reader = _records(text, delimiter)
    last = 0
    try:
        for row, end in reader:
            grid.rows.append(row)
            grid.row_numbers.append(last + 1)
            last = end
    except csv.Error:
        raise ValueError(
            f"{name}, row {last + 1} has a field of over {csv.field_size_limit():,} characters. Look for a quote that "
            "is never closed."
        ) from None
    if delimiter == "," and any(map(_is_open, {cell for row in grid.rows[:SEARCHED_ROWS] for cell in row})):
        for row in grid.rows:
            _rejoin_names(row, wanted)
    return grid


def _is_open(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.count("[") + cell.count("(") > cell.count("]") + cell.count(")")


def _rejoin_names(row: list[Cell], wanted: Wanted) -> None:
    """Mend names such as x[1,2] that were written without quotes, and so were cut at their commas."""
    for start in reversed(range(len(row))):
        if not _is_open(row[start]):
            continue
        for end in range(start + 2, min(start + _MOST_INDICES, len(row)) + 1):
            if not _is_open(name := ",".join(map(str, row[start:end]))):
                if wanted.find(name):
                    row[start:end] = [name]
                break


def _records(text: str, delimiter: str) -> Iterator[tuple[list[Cell], int]]:
    """Each row, and the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield [cell.strip(_PADDING) for cell in row], reader.line_num


def _delimiter(text: str, wanted: Wanted) -> tuple[tuple[int, int], str]:
    """The separator that shows most of the names, and its score. Unlike sniffing, no title misleads this."""
    head = text[:_SAMPLE]
    # A long table that is sorted by name shows only one name near its top.
    starts = (text.find("\n", place) + 1 for place in range(0, len(text), len(text) // _PROBES + 1))
    probes = {text[start : start + _PROBE_LENGTH].partition("\n")[0] for start in starts}

    def score(delimiter: str) -> tuple[int, int]:
        rows: list[list[Cell]] = []
        with suppress(csv.Error):
            for row, _ in islice(_records(head, delimiter), SEARCHED_ROWS):
                rows.append(row)
        cells = {cell for row in rows for cell in row}
        cells.update(cell for line in probes for row, _ in _records(line, delimiter) for cell in row)
        names = {wanted.find(cell) for cell in cells if not _holds_separator(cell, delimiter)} - {None}
        if names:
            named = (row for row in rows if any(map(wanted.find, row)))
            return len(names), max((len(row) - row.count("") for row in named), default=0)
        # With no name to go by, the right separator gives the most rows of one width.
        return 0, max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    present = [mark for mark in _DELIMITERS if mark == "\t" or mark in head]
    return max(((score(mark), mark) for mark in present), key=lambda scored: scored[0])


def _holds_separator(cell: Cell, delimiter: str) -> bool:
    """Names match whatever their punctuation, so the uncut line "Road;" must not pass for the name Road."""
    return isinstance(cell, str) and any(mark != delimiter and mark in (cell[:1], cell[-1:]) for mark in _DELIMITERS)


def _decode(name: str, raw: bytes, wanted: Wanted, encoding: str | None, messages: Messages) -> str:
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
        best = max(guesses, key=lambda guess: _delimiter(guess[1].replace("\r", "\n"), wanted)[0][0], default=None)
    if best is None:
        raise ValueError(f"{name} is in no known encoding. Save it as UTF-8, or name its code page with --encoding.")
    messages.note(f"{name}: not valid UTF-8, so read as {best[0]}. If names look wrong, give --encoding.")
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
