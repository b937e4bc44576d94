"""One run of a command: where its inputs come from, what it has said, and where its results go."""

import argparse
import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.diagnostics import CredoWarning
from ..core.files import write_atomically
from ..core.progress import logging_progress
from ..data.tables import Reader, counted
from ..monitor import Monitor
from ..report import Advice, Audit
from .arguments import is_page
from .console import in_own_words, say, show

_READING = ("per", "sheets", "blanks", "values", "censored", "labels", "dates", "zone", "decimal", "encoding")


class Run:
    """Notes and warnings go to standard error, once each, and are kept for the report.

    Args:
        arguments: The parsed command line.
        command: The same as it was typed.
        quiet: Whether notes are only kept.

    Attributes:
        settled: Kinds of warning that have nothing more to add.
    """

    def __init__(self, arguments: argparse.Namespace, command: str, quiet: bool = False) -> None:
        self.arguments = arguments
        self.command = command
        self.quiet = quiet
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.settled: set[type] = set()
        self.reader = Reader(self.note, **{option: getattr(arguments, option) for option in _READING})

    def note(self, text: str) -> None:
        if (text := in_own_words(text)) not in self.notes:
            self.notes.append(text)
            if not self.quiet:
                say(text)

    def warn(self, warning: Warning | str) -> None:
        if type(warning) in self.settled:
            return
        if isinstance(warning, CredoWarning) and warning.once_per_call:
            self.settled.add(type(warning))
        if (text := in_own_words(warning)) not in self.warnings:
            self.warnings.append(text)
            say(f"Warning: {text}")

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the library's warnings, whatever filters are set, and its reports of progress."""
        with warnings.catch_warnings(), logging_progress(say):
            warnings.simplefilter("always", CredoWarning)
            warnings.showwarning = lambda message, *_, **__: self.warn(message)
            yield

    def opened(self, source: str) -> Path:
        """The path of an input that is no table. The report lists its hash beside theirs."""
        self.reader.contents[source] = Path(source).read_bytes()
        return Path(source)

    def deliver(self, result: Audit | Advice | Monitor, as_csv: Callable[[], str]) -> None:
        """Write `result` to `--out`. Print it, unless it went there as text."""
        out = self.arguments.out
        form = self.arguments.format

        def as_text() -> str:
            if form == "table":
                return str(result).replace("more rows in to_frame()", "more rows with --format csv") + "\n"
            return as_csv() if form == "csv" else result.to_json()

        result.unit = self.arguments.unit
        result.warnings = list(self.warnings)
        if out is not None and not is_page(out):
            text = as_text()
            # Without a byte-order mark Excel misreads all but ASCII.
            write_atomically(out, text.encode("utf-8-sig" if form == "csv" and not text.isascii() else "utf-8"))
            self.note(f"Wrote {out}.")
            return
        if out is not None:
            hashes = {name: hashlib.sha256(content).hexdigest() for name, content in self.reader.contents.items()}
            result.to_html(out, inputs=hashes, command=self.command, notes=list(self.notes))
            self.note(f"Wrote {out}.")
        reminder = ""
        if form == "table" and result.warnings:
            result.warnings = []
            reminder = (
                f"\nRead the {counted(len(self.warnings), 'warning')} on standard error before relying on this.\n"
            )
        show(as_text() + reminder)
