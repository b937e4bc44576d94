"""One run of a command: where its inputs come from, and where its results go."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..core.files import write_atomically
from ..data.tables import Hints, Reader, split_source
from ..data.tables.messages import Messages, counted
from ..monitor import Monitor
from ..report import Advice, Audit
from .arguments import is_page, sources


@dataclass
class Run:
    arguments: argparse.Namespace
    messages: Messages
    reader: Reader
    command: str

    @classmethod
    def begin(cls, arguments: argparse.Namespace, messages: Messages, command: str) -> "Run":
        _check_destinations(arguments)
        hints = Hints(arguments.decimal, arguments.encoding, arguments.dates, arguments.values, arguments.blanks)
        return cls(arguments, messages, Reader(messages, hints), command)

    def deliver(self, result: Audit | Advice | Monitor, as_csv: Callable[[], str]) -> None:
        """Write `result` to `--out`. Print it, unless it went there as text."""
        out = self.arguments.out
        form = self.arguments.format
        result.unit = self.arguments.unit
        result.warnings = list(self.messages.warnings)
        if out is not None:
            if is_page(out):
                result.to_html(out, inputs=self.reader.hashes, command=self.command, notes=list(self.messages.notes))
            else:
                text = _as_text(result, form, as_csv)
                # Without a byte-order mark Excel misreads all but ASCII.
                write_atomically(out, text.encode("utf-8-sig" if form == "csv" and not text.isascii() else "utf-8"))
            self.messages.note(f"Wrote {out}.")
        if out is not None and not is_page(out):
            return
        if form != "table" or not result.warnings:
            show(_as_text(result, form, as_csv))
            return
        reminder = f"Read the {counted(len(result.warnings), 'warning')} on standard error before relying on this."
        result.warnings = []
        show(f"{_as_text(result, form, as_csv)}\n{reminder}\n")


def show(text: str) -> None:
    """Write to standard output: in UTF-8, unless it is a terminal with an encoding of its own."""
    if not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(sys.stdout.encoding if sys.stdout.isatty() else "utf-8", "backslashreplace"))
    sys.stdout.buffer.flush()


def _as_text(result: Audit | Advice | Monitor, form: str, as_csv: Callable[[], str]) -> str:
    if form == "table":
        return str(result).replace("more rows in to_frame()", "more rows with --format csv") + "\n"
    return as_csv() if form == "csv" else result.to_json()


def _check_destinations(arguments: argparse.Namespace) -> None:
    """Before the work, so that a slip costs neither the wait nor an input file."""
    taken = {split_source(source)[0]: "an input" for source in sources(arguments)}
    if arguments.command == "monitor":
        taken[Path(arguments.saved)] = "the monitor"
    for option, path in (("--out", arguments.out), ("--save", getattr(arguments, "save", None))):
        if path is None:
            continue
        if path.is_dir():
            raise ValueError(f"{option} {path} is a folder. Name a file in it.")
        if not path.parent.is_dir():
            raise ValueError(f"{option} {path}: there is no folder {path.parent}. Make it first.")
        for other, role in taken.items():
            if _same_file(path, other):
                raise ValueError(f"{option} {path} would overwrite {role}. Choose another name.")
        taken[path] = f"the results of {option}"


def _same_file(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()
