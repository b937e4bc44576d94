"""From a file name to a table. The content says what kind of file it is, since names often mislead."""

import gzip
import hashlib
import io
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from .header import SEARCHED_ROWS
from .messages import Messages
from .names import Wanted
from .numbers import is_blank, is_number
from .parquet import read_parquet
from .shaping import Hints, shape
from .table import MOST_BYTES, Grid, Holds, Table, as_label, reading_as
from .text import read_text
from .workbook import XLS_START, ZIP_START, read_workbook

_STANDARD_INPUT = "-"
_GZIP_START = b"\x1f\x8b"
_UNSUPPORTED = {
    b"%PDF": "a PDF. Export the table as CSV or .xlsx",
    **dict.fromkeys(
        (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"), "compressed. Unpack it, or use gzip"
    ),
}


@dataclass
class Reader:
    """Reads the tables of one run."""

    messages: Messages
    hints: Hints = field(default_factory=Hints)
    hashes: dict[str, str] = field(default_factory=dict)
    """The SHA-256 of each file that was read."""
    _contents: dict[str, bytes] = field(default_factory=dict)

    def table(self, source: str, names: Iterable[str], holds: Holds = "history") -> Table:
        """Read a table, with one case a row whatever its layout.

        Args:
            source: A path, `book.xlsx#Sheet`, or `-` for standard input.
            names: What its columns may be called. They locate the header, the sheet and the layout.
            holds: What its rows are, which decides which of them may be left out.

        Returns:
            The table. It has no rows if it holds none of `names`.

        Raises:
            ValueError: If the file cannot be read, is too large, or leaves a doubt that `hints` does not settle.
        """
        wanted = Wanted(names)
        return shape(self._grid(source, wanted, self.messages), wanted, holds, self.hints, self.messages)

    def words(self, source: str) -> set[str]:
        """Texts among which a table's names must be: those above or before a number. For when none is known yet."""
        rows = self._grid(source, Wanted([]), Messages(quiet=True)).rows
        texts = set()
        numeric: set[int] = set()
        for index, row in reversed(list(enumerate(rows))):
            is_before_number = False
            for column, cell in reversed(list(enumerate(row))):
                if is_number(cell) or (cell != "" and is_blank(cell)):
                    is_before_number = True
                    numeric.add(column)
                elif is_before_number or (index < SEARCHED_ROWS and (column or column in numeric)):
                    texts.add(cell)
        # Names can be numbers too, such as the hours of a day.
        widest = max(rows[:SEARCHED_ROWS], key=lambda row: len(row[1:]) - row[1:].count(""), default=[])
        return {as_label(cell) for cell in (*texts, *widest)}

    def fingerprint(self, path: Path) -> None:
        """Note the hash of a file that is read elsewhere."""
        with path.open("rb") as file:
            self.hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()

    def _grid(self, source: str, wanted: Wanted, messages: Messages) -> Grid:
        path, sheet = split_source(source)
        name = "standard input" if source == _STANDARD_INPUT else str(path)
        # Kept, because a pipe can be read only once.
        if name not in self._contents:
            raw = _read_standard_input() if source == _STANDARD_INPUT else _read_file(path)
            self.hashes[name] = hashlib.sha256(raw).hexdigest()
            self._contents[name] = _unzip(name, raw) if raw.startswith(_GZIP_START) else raw
        raw = self._contents[name]
        if raw.startswith((ZIP_START, XLS_START)):
            return read_workbook(name, raw, sheet, wanted, messages)
        if sheet is not None:
            raise ValueError(f"{name} is not a workbook, so it has no sheet {sheet!r}.")
        if raw.startswith(b"PAR1\x15") or (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")):
            return read_parquet(name, raw)
        for start, kind in _UNSUPPORTED.items():
            if raw.startswith(start):
                raise ValueError(f"{name} is {kind}.")
        return read_text(name, raw, wanted, self.hints.encoding, messages)


def split_source(source: str) -> tuple[Path, str | None]:
    """The file, and the sheet that "book.xlsx#Costs" names."""
    for place, letter in enumerate(source):
        if letter == "#" and not Path(source).exists() and Path(source[:place]).is_file():
            return Path(source[:place]), source[place + 1 :]
    return Path(source), None


def _read_file(path: Path) -> bytes:
    if not path.exists():
        raise ValueError(f"There is no file {path}. Check the path.")
    _check_bytes(str(path), path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES + 1)
    _check_bytes(str(path), len(raw))
    return raw


def _read_standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("'-' reads a table from standard input, but nothing is piped in. Pipe one, or name a file.")
    raw = sys.stdin.buffer.read(MOST_BYTES + 1)
    _check_bytes("standard input", len(raw))
    return raw


def _unzip(name: str, packed: bytes) -> bytes:
    with reading_as(name, "a gzipped file"), gzip.open(io.BytesIO(packed)) as file:
        raw = file.read(MOST_BYTES + 1)
    _check_bytes(f"{name}, once unpacked,", len(raw))
    return raw


def _check_bytes(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} is larger than {MOST_BYTES // 2**20} MiB, the limit for a table. Remove the columns that are not "
            "needed, or keep a random sample of the rows."
        )
