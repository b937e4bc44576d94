"""How long work runs: progress bars, and the number of processes that share the solves."""

import sys
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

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


def jobs(own: int) -> int:
    """A problem's own `n_jobs`, unless the running `Credo` asks for more than one."""
    return own if _n_jobs.get() == 1 else _n_jobs.get()


def wants_progress(progress: bool | None) -> bool:
    """`None` means: only when standard error is a terminal."""
    return bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress


def track(steps: Iterable[T], description: str, progress: bool | None = None) -> Iterable[T]:
    """Iterate over `steps` with a bar on standard error. Unless it was asked for, the bar waits a second."""
    single = isinstance(steps, Sized) and len(steps) <= 1 and not progress
    progress = _progress.get() if progress is None else progress
    if single or not wants_progress(progress):
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=description, delay=0 if progress else 1, leave=False)
