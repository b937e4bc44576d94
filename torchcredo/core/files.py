"""Naming a file, and writing one so that a failure leaves the old one whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FilePath = str | os.PathLike[str]


def split_source(source: str) -> tuple[Path, str | None]:
    """The file, and the sheet that "book.xlsx#Costs" names."""
    for place, letter in enumerate(source):
        if letter == "#" and not Path(source).exists() and Path(source[:place]).is_file():
            return Path(source[:place]), source[place + 1 :]
    return Path(source), None


def write_atomically(path: FilePath, data: bytes) -> None:
    """Put `data` at `path` in one step. An existing file keeps its permissions, and a link stays a link."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():
            # A pipe or a device must be written to, not replaced. A folder fails here.
            target.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(target)), data)
    except OSError as error:
        if error.errno is None:
            raise
        reason = "Its folder does not exist; create it first" if error.errno == errno.ENOENT else error.strerror
        raise OSError(error.errno, f"Cannot write the file. {reason}", os.fspath(path)) from None


@contextmanager
def locked(path: FilePath, timeout: float = 600.0) -> Iterator[None]:
    """Keep other jobs that lock `path` waiting, if it exists. The lock ends with its process, however that ends."""
    if not Path(path).is_file():
        yield
        return
    from filelock import FileLock, Timeout

    lock = FileLock(f"{os.path.realpath(path)}.lock", is_singleton=True)
    try:
        lock.acquire(timeout)
    except Timeout:
        cause = f"Another job still has it after {timeout:g} seconds. Try again when that has ended"
        raise TimeoutError(errno.ETIMEDOUT, cause, os.fspath(path)) from None
    try:
        yield
    finally:
        lock.release()


def _replace(target: Path, data: bytes) -> None:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "It is read-only")
    draft = target.with_name(f".torchcredo-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            # Before the data, so that a private file is never readable by others. Some file systems have no modes.
            with suppress(OSError):
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()
