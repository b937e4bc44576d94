"""Many solves: shared out among processes, with a progress bar, counted, and never repeated."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.progress import jobs, track
from .answers import FAILED, Answers, Solver

_MEMORY_BYTES = 2**26
_BYTES_PER_KEY = 200
_BATCH = 64
_FEWEST_TO_SHARE = 32


class Solves:
    """A problem's solves. An answer is kept as soon as it comes in, so an interrupted run loses none.

    A solver whose answers are kept must give the same answer to a row whatever it solved before.
    """

    def __init__(self) -> None:
        self.count = 0
        """How many rows have been handed to a solver."""
        self._answers: dict[tuple[Solver, bytes], tuple[Answers, int]] = {}
        self._bytes = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Solves, ()

    def run(self, solver: Solver, inputs: np.ndarray, n_jobs: int, *, quicker: Solver | None = None) -> Answers:
        """Answers to the rows of `inputs`.

        A caller for whom any of several tied optima will do may name a `quicker` solver, such as a warm-started one,
        for the rows that are new. Its answers are not kept.
        """
        if not len(inputs):
            return solver(inputs)
        keys = [(solver, row.tobytes()) for row in inputs + 0.0]
        found = {key: answer for key in keys if (answer := self._answers.get(key)) is not None}
        new = {key: row for row, key in enumerate(keys) if key not in found}
        waiting = iter(new)
        for answers in _in_batches(quicker or solver, inputs[list(new.values())], jobs(n_jobs)):
            self.count += len(answers.status)
            fresh = {next(waiting): (answers, row) for row in range(len(answers.status))}
            found |= fresh
            if quicker is None:
                self._keep(fresh, answers.points.nbytes + len(fresh) * (inputs[0].nbytes + _BYTES_PER_KEY))
        return _gathered([found[key] for key in keys])

    def _keep(self, fresh: dict[tuple[Solver, bytes], tuple[Answers, int]], size: int) -> None:
        if self._bytes + size > _MEMORY_BYTES:
            self._answers = {}
            self._bytes = 0
        self._bytes += size
        # A failure may be the clock's doing, so it gets another try.
        self._answers |= {key: (batch, row) for key, (batch, row) in fresh.items() if batch.status[row] != FAILED}


def _in_batches(solver: Solver, inputs: np.ndarray, n_jobs: int) -> Iterator[Answers]:
    if n_jobs == 1 or len(inputs) < _FEWEST_TO_SHARE:
        size = getattr(solver, "batch_size", _BATCH)
        for start in track(range(0, len(inputs), size), "Solving"):
            yield solver(inputs[start : start + size])
        return
    from joblib import Parallel, delayed, effective_n_jobs

    workers = effective_n_jobs(n_jobs)
    pieces = np.array_split(inputs, min(len(inputs) // 16, workers * (1 + len(inputs) // (512 * workers))))
    yield from Parallel(n_jobs)(delayed(solver)(piece) for piece in track(pieces, "Solving"))


def _gathered(places: list[tuple[Answers, int]]) -> Answers:
    """The answers at these places, each a batch and a row of it."""
    batches = {id(batch): batch for batch, _ in places}
    starts = dict(zip(batches, np.cumsum([0, *(len(batch.status) for batch in batches.values())]), strict=False))
    return Answers.join(list(batches.values()))[np.array([starts[id(batch)] + row for batch, row in places])]
