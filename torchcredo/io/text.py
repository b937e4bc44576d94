"""The text of a model file, whatever its compression, encoding and line ends."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

LARGEST_FILE = 2**30
_CHUNK = 2**20
_GZIP_MARK = b"\x1f\x8b"
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


class MissingFileError(FileNotFoundError, ValueError):
    """There is no model file at the path."""


def read_text(path: Path) -> str:
    """The file's text, with every line ended by a line feed."""
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}. Check the path.")
    text = re.sub(r"\r+\n?", "\n", _decode(_read_bytes(path)))
    return text.replace("\u00a0", " ").rstrip("\x1a\0") + "\n"


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines with their numbers, from 1, without a second copy of the text."""
    return enumerate((match[1] for match in re.finditer(r"(.*)\n", text)), start=1)


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        zipped = file.read(2) == _GZIP_MARK
    try:
        size = _unzipped_size(path) if zipped else path.stat().st_size
        if size > LARGEST_FILE:
            raise ValueError(f"{path} holds more than 1 GiB, the limit for a model file. Audit a smaller model.")
        with gzip.open(path) if zipped else path.open("rb") as stream:
            return stream.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged ({error}). Copy or export it again.") from None


def _unzipped_size(path: Path) -> int:
    """Counted as far as the limit, since the size that gzip records wraps around at 4 GiB."""
    size = 0
    with gzip.open(path) as stream:
        while size <= LARGEST_FILE and (chunk := stream.read(_CHUNK)):
            size += len(chunk)
    return size


def _decode(raw: bytes) -> str:
    try:
        return raw.decode(_encoding(raw[:2]))
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _encoding(start: bytes) -> str:
    if start in _UTF16_MARKS:
        return "utf-16"
    if start.startswith(b"\0"):
        return "utf-16-be"
    if start.endswith(b"\0"):
        return "utf-16-le"
    return "utf-8-sig"
