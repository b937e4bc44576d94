"""What the command says on standard error. It is kept, so that the report can say it too."""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from ...core.diagnostics import (
    AlarmWarning,
    CredoWarning,
    Diagnostic,
    DriftWarning,
    FarContextsWarning,
    FlatEstimateWarning,
    NoCandidatesError,
    SenseWarning,
)

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# The library's remedies name Python arguments.
_REMEDIES: dict[type[Diagnostic], str] = {
    SenseWarning: "Say which with --maximize or --minimize.",
    FlatEstimateWarning: "Use the calibrated risk.",
    DriftWarning: "Use torchcredo backtest, whose risks hold in any order, or keep only recent rows.",
    AlarmWarning: "Stop quoting it. Start again from recent rows, with torchcredo backtest --save.",
    NoCandidatesError: "Give --decisions the ones that you want audited, or set --train-fraction above 0.",
}


@dataclass
class Messages:
    quiet: bool = False
    """Whether notes are only kept. Warnings are always printed."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settled: set[type] = field(default_factory=lambda: {FarContextsWarning})
    """Kinds of warning that have nothing more to add. The command's own check of new cases names the cell."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if not self.quiet:
                say(text)

    def progress(self, text: str) -> None:
        if not self.quiet:
            say(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            say(f"Warning: {text}")

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        """Take over the library's warnings, whatever filters are set."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", CredoWarning)
            warnings.showwarning = lambda message, *_, **__: self._take_over(message)
            yield

    def _take_over(self, warning: Warning | str) -> None:
        if type(warning) in self.settled:
            return
        if isinstance(warning, CredoWarning) and warning.once_per_call:
            self.settled.add(type(warning))
        self.warn(in_own_words(warning))


def say(text: str) -> None:
    print(_CONTROL.sub(" ", text), file=sys.stderr, flush=True)


def listed(items: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(str, items[:most])) or "none"
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_own_words(diagnostic: BaseException | str) -> str:
    """An error or a warning of the library, with a remedy that names the command's flags."""
    if isinstance(diagnostic, Diagnostic) and type(diagnostic) in _REMEDIES:
        return f"{diagnostic.cause} {_REMEDIES[type(diagnostic)]}"
    return str(diagnostic)
