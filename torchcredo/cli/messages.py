"""What the command says on standard error. It is kept, so that the report can say it too."""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..errors import CredoWarning

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_FAR_CONTEXTS = "Some contexts lie far outside"
# The library's remedies name Python arguments.
_REMEDIES = {
    "maximize=True or False": "--maximize or --minimize",
    "Use method='calibrated'.": "Use the calibrated risk.",
    "Calibrate on recent rows, or by groups.": "Keep only recent rows, or audit each season apart.",
    "Pass the decisions that you want audited": "Give --decisions the ones that you want audited",
    "call fit first": "set --train-fraction above 0",
}


@dataclass
class Messages:
    quiet: bool = False
    """Whether notes are only kept. Warnings are always printed."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if not self.quiet:
                say(text)

    def warn(self, text: str) -> None:
        text = _reworded(text)
        # The command has its own check of the new cases, which names the cell.
        if text not in self.warnings and not text.startswith(_FAR_CONTEXTS):
            self.warnings.append(text)
            say(f"Warning: {text}")

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        """Take over the library's warnings, whatever filters are set."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", CredoWarning)
            warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
            yield


def say(text: str) -> None:
    print(_CONTROL.sub(" ", _reworded(text)), file=sys.stderr, flush=True)


def listed(items: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(str, items[:most])) or "none"
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _reworded(text: str) -> str:
    for python, command in _REMEDIES.items():
        text = text.replace(python, command)
    return text
