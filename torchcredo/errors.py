"""The library's exceptions and its one warning class."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class SolverError(RuntimeError):
    """A solver failed, or its answer could not be verified."""


class UnboundedError(SolverError, ValueError):
    """A scenario has no optimal decision, because its objective improves without end."""

    @classmethod
    def at(cls, row: int) -> "UnboundedError":
        return cls(
            f"The problem is unbounded in scenario {row} (counting from 0), so it has no optimal decision. Add "
            "bounds, or use regret, which is infinite there."
        )


class NotListableError(ValueError):
    """The vertices of a problem cannot be listed; the message says why."""


class CredoWarning(UserWarning):
    """A result needs care: an assumption looks broken, or the answer erred toward more risk."""


_collected: ContextVar[dict[str, str] | None] = ContextVar("collected_warnings", default=None)


def warn(message: str, *, topic: str | None = None) -> None:
    """Issue a `CredoWarning` at the user's line, or hold it for the enclosing `warn_once`."""
    collected = _collected.get()
    if collected is not None:
        collected.setdefault(topic or message, message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torchcredo", "contextlib", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CredoWarning, stacklevel=level)


@contextmanager
def warn_once() -> Iterator[dict[str, str]]:
    """Hold warnings back and issue the first on each topic at the end. Yields those held so far, by topic."""
    collected: dict[str, str] = {}
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
    for topic, message in collected.items():
        warn(message, topic=topic)
