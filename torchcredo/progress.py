"""Progress bars for long work."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def wants_progress(progress: bool | None) -> bool:
    """`None` means: only when standard error is a terminal."""
    return bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress


def track(steps: Iterable[T], description: str, progress: bool | None = None) -> Iterable[T]:
    """Iterate over `steps` with a bar on standard error. Unless it was asked for, the bar waits a second."""
    if not wants_progress(progress):
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=description, delay=0 if progress else 1, leave=False)
