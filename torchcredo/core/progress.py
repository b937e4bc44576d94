"""How long work runs: progress bars, and the number of processes that share the solves."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

SECONDS_BETWEEN_LINES = 10.0
_SECONDS_WORTH_STATING = 10.0


@dataclass
class _Log:
    """Progress as whole lines, for a standard error that is no terminal."""

    say: Callable[[str], None]
    last_line: float

    def follow(self, steps: Iterable[T], description: str) -> Iterator[T]:
        total = f" of {len(steps):,}" if isinstance(steps, Sized) else ""
        start = time.monotonic()
        for number, step in enumerate(steps, 1):
            if time.monotonic() - self.last_line >= SECONDS_BETWEEN_LINES:
                left = 0.0
                if isinstance(steps, Sized) and number > 1:
                    left = (time.monotonic() - start) / (number - 1) * (len(steps) - number + 1)
                self.say(f"{description}: step {number:,}{total}.{_time_to_go(left)}")
                self.last_line = time.monotonic()
            yield step


def _time_to_go(seconds: float) -> str:
    if seconds < _SECONDS_WORTH_STATING:
        return ""
    return f" About {seconds:.0f} s to go." if seconds < 120 else f" About {seconds / 60:,.0f} minutes to go."


_log: ContextVar[_Log | None] = ContextVar("progress_log", default=None)
_progress: ContextVar[bool | None] = ContextVar("progress", default=None)
_n_jobs: ContextVar[int] = ContextVar("n_jobs", default=1)


@contextmanager
def working(progress: bool | None, n_jobs: int) -> Iterator[None]:
    """Carry a `Credo`'s settings down to the solvers."""
    tokens = _progress.set(progress), _n_jobs.set(n_jobs)
    try:
        yield
    finally:
        _progress.reset(tokens[0])
        _n_jobs.reset(tokens[1])


@contextmanager
def logging_progress(say: Callable[[str], None]) -> Iterator[None]:
    """Where no bar shows, `say` a line now and then."""
    token = _log.set(_Log(say, time.monotonic()))
    try:
        yield
    finally:
        _log.reset(token)


def jobs(own: int) -> int:
    """A problem's own `n_jobs`, unless the running `Credo` asks for more than one."""
    return own if _n_jobs.get() == 1 else _n_jobs.get()


def _wants_progress(progress: bool | None) -> bool:
    """`None` means: only when standard error is a terminal."""
    return bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress


def track(steps: Iterable[T], description: str, progress: bool | None = None) -> Iterable[T]:
    """Iterate over `steps` with a bar on standard error. Unless it was asked for, the bar waits a second."""
    single = isinstance(steps, Sized) and len(steps) <= 1 and not progress
    progress = _progress.get() if progress is None else progress
    if not _wants_progress(progress):
        log = _log.get()
        return steps if log is None or single else log.follow(steps, description)
    if single:
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=description, delay=0 if progress else 1, leave=False)
