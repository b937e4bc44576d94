"""Many solves: shared out among processes, with a progress bar, counted, and never repeated."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..core.memo import Memo
from ..core.progress import jobs, track
from .answers import FAILED, Answers, Solver

_MOST_SOLVERS = 4
_BYTES_PER_SOLVER = 2**26
_BYTES_PER_KEY = 200
_BATCH = 64
_FEWEST_TO_SHARE = 32
_FEWEST_IN_A_PIECE = 16


class _Place(NamedTuple):
    batch: Answers
    row: int


@dataclass
class _Memory:
    """One solver's answers, by the bytes of their inputs. When it is full, it starts afresh."""

    places: dict[bytes, _Place] = field(default_factory=dict)
    size: int = 0

    def keep(self, keys: list[bytes], batch: Answers) -> None:
        size = batch.points.nbytes + sum(len(key) + _BYTES_PER_KEY for key in keys)
        if self.size + size > _BYTES_PER_SOLVER:
            self.places = {}
            self.size = 0
        self.size += size
        # A failure may be the clock's doing, so it gets another try.
        self.places |= {key: _Place(batch, row) for row, key in enumerate(keys) if batch.status[row] != FAILED}


class Solves:
    """A problem's solves. An answer is kept as soon as it comes in, so an interrupted run loses none.

    A solver whose answers are kept must give the same answer to a row whatever it solved before. Each solver has a
    memory of its own, so that many recourse solves do not push out the optima.
    """

    def __init__(self) -> None:
        self.count = 0
        """How many rows have been handed to a solver."""
        self._memories: Memo[_Memory] = Memo(_MOST_SOLVERS)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solves, ()

    def run(self, solver: Solver, inputs: np.ndarray, n_jobs: int, *, quicker: Solver | None = None) -> Answers:
        """Answers to the rows of `inputs`.

        A caller for whom any of several tied optima will do may name a `quicker` solver, such as a warm-started one,
        for the rows that are new. Its answers are not kept.
        """
        if not len(inputs):
            return solver(inputs)
        memory = self._memories.get(solver, _Memory)
        keys = [row.tobytes() for row in inputs + 0.0]
        found = {key: place for key in keys if (place := memory.places.get(key)) is not None}
        new = {key: row for row, key in enumerate(keys) if key not in found}
        waiting = iter(new)
        for batch in _in_batches(quicker or solver, inputs[list(new.values())], jobs(n_jobs)):
            self.count += len(batch.status)
            solved = list(islice(waiting, len(batch.status)))
            found |= {key: _Place(batch, row) for row, key in enumerate(solved)}
            if quicker is None:
                memory.keep(solved, batch)
        return _gathered([found[key] for key in keys])


def _in_batches(solver: Solver, inputs: np.ndarray, n_jobs: int) -> Iterator[Answers]:
    size = getattr(solver, "batch_size", _BATCH)
    if n_jobs == 1 or len(inputs) < _FEWEST_TO_SHARE:
        for start in track(range(0, len(inputs), size), "Solving"):
            yield solver(inputs[start : start + size])
        return
    from joblib import Parallel, delayed, effective_n_jobs

    workers = effective_n_jobs(n_jobs)
    rounds = 1 + len(inputs) // (8 * size * workers)
    pieces = np.array_split(inputs, min(len(inputs) // _FEWEST_IN_A_PIECE, workers * rounds))
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # Some backends can only answer all at once.
        parallel = Parallel(n_jobs)
    yield from parallel(delayed(solver)(piece) for piece in track(pieces, "Solving"))


def _gathered(places: list[_Place]) -> Answers:
    batches = {id(place.batch): place.batch for place in places}
    starts = dict(zip(batches, np.cumsum([0, *(len(batch.status) for batch in batches.values())]), strict=False))
    return Answers.join(list(batches.values()))[np.array([starts[id(place.batch)] + place.row for place in places])]
