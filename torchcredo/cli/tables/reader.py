"""From a file name to a table. The content says what kind of file it is, since names often mislead."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ..messages import Messages
from .binary import read_parquet, read_workbook
from .header import SEARCHED_ROWS, cut_table
from .names import name_key
from .numbers import is_number
from .table import MOST_BYTES, Grid, Table, as_label
from .text import read_text

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls), or one with a password. Save it as .xlsx or CSV, without one",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Export the table as CSV or .xlsx",
}


@dataclass
class Reader:
    messages: Messages
    decimal: str | None = None
    encoding: str | None = None
    hashes: dict[str, str] = field(default_factory=dict)
    """The SHA-256 of each file that was read."""
    _contents: dict[Path, bytes] = field(default_factory=dict)

    def table(self, source: str, names: Iterable[str]) -> Table:
        """The table whose header holds most of `names`. It has no rows if its header holds none of them."""
        wanted = set(map(name_key, names)) - {""}
        table = cut_table(self._grid(source, wanted, self.messages), wanted, self.messages)
        table.decimal = self.decimal
        return table

    def words(self, source: str) -> set[str]:
        """The text near the top of a table, among which its column names must be. For when no names are known yet."""
        rows = self._grid(source, set(), Messages(quiet=True)).rows[:SEARCHED_ROWS]
        texts = {cell for row in rows for cell in row if not is_number(cell)}
        # Names can be numbers too, such as the hours of a day.
        widest = max(rows, key=lambda row: len(row[1:]) - row[1:].count(""), default=[])
        return {as_label(cell) for cell in (*texts, *widest)}

    def fingerprint(self, path: Path) -> None:
        """Note the hash of a file that is read elsewhere."""
        with path.open("rb") as file:
            self.hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()

    def _grid(self, source: str, wanted: set[str], messages: Messages) -> Grid:
        path, sheet = split_source(source)
        name, raw = str(path), self._bytes(path)
        if raw.startswith(b"PK\x03\x04"):
            return read_workbook(name, raw, sheet, wanted, messages)
        if sheet is not None:
            raise ValueError(f"{name} is not an Excel workbook, so it has no sheet {sheet!r}.")
        if raw.startswith(b"PAR1\x15") or (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")):
            return read_parquet(name, raw)
        for start, kind in _UNSUPPORTED.items():
            if raw.startswith(start):
                raise ValueError(f"{name} is {kind}.")
        return read_text(name, raw, wanted, self.encoding, messages)

    def _bytes(self, path: Path) -> bytes:
        # Kept, because a pipe can be read only once.
        if path not in self._contents:
            if not path.exists():
                raise ValueError(f"There is no file {path}. Check the path.")
            with path.open("rb") as file:
                if path.stat().st_size > MOST_BYTES or len(raw := file.read(MOST_BYTES + 1)) > MOST_BYTES:
                    raise ValueError(
                        f"{path} is larger than {MOST_BYTES // 2**20} MiB, the limit for a table. Remove the columns "
                        "that are not needed, or keep a random sample of the rows."
                    )
            self._contents[path], self.hashes[str(path)] = raw, hashlib.sha256(raw).hexdigest()
        return self._contents[path]


def split_source(source: str) -> tuple[Path, str | None]:
    """The file, and the sheet that "book.xlsx#Costs" names."""
    for place, letter in enumerate(source):
        if letter == "#" and not Path(source).exists() and Path(source[:place]).is_file():
            return Path(source[:place]), source[place + 1 :]
    return Path(source), None
