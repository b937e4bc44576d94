"""The best values of the other variables, once a decision is fixed."""

from functools import cached_property

import numpy as np

from ..answers import OPTIMAL, Answers, Solver
from .answers import fill
from .choice import SolverChoice
from .program import Program

_NARROWER = (1e-9, 1e-11)


class Pinned:
    """Solves `program` for rows `[z, inputs]`, with the first `dim` entries of the point fixed at `z`.

    A decision on the boundary may lie outside it by rounding. Slack flatters a decision, so a row gets some only if
    it has no solution without, and then the least that serves.
    """

    def __init__(self, program: Program, dim: int, choice: SolverChoice) -> None:
        self._program = program
        self._dim = dim
        self._mask = np.arange(program.dim) < dim
        only_the_decision_is_whole = program.integer.any() and not program.integer[dim:].any()
        self._choice = SolverChoice() if only_the_decision_is_whole else choice
        self._exact = self._choice.solver(program.pinned(self._mask))

    @property
    def batch_size(self) -> int:
        return getattr(self._exact, "batch_size", 64)

    @property
    def loose_program(self) -> Program:
        """The program for rows `[z, slack, inputs]`."""
        return self._program.pinned(self._mask, loosely=True)

    def __call__(self, rows: np.ndarray) -> Answers:
        z, inputs = np.split(rows, [self._dim], axis=1)
        answers = self._exact(rows)
        widest = self.widest_slack(z)
        waiting = np.flatnonzero((answers.status != OPTIMAL) & widest.any(1))
        for slack in (widest, *(self._slack(z, share) for share in _NARROWER)):
            if not len(waiting):
                break
            found = self._loose(np.hstack([z, slack, inputs])[waiting])
            taken = np.flatnonzero((found.status == OPTIMAL) | (slack is widest))
            fill(answers, waiting[taken], found[taken])
            waiting = waiting[found.status == OPTIMAL]
        return answers

    def widest_slack(self, z: np.ndarray) -> np.ndarray:
        """`[N, dim]`: the error of a solver, and that of float32 for a decision that has passed through it."""
        with np.errstate(over="ignore"):
            single = (z == z.astype(np.float32)).all(1, keepdims=True) & (z != z.round())
        return self._slack(z, _NARROWER[0]) + 1e-7 * np.abs(z) * single

    def _slack(self, z: np.ndarray, share: float) -> np.ndarray:
        size = np.abs(z).max(1, keepdims=True)
        return share * (size + np.minimum(size, 1.0)) * ~self._program.integer[: self._dim]

    @cached_property
    def _loose(self) -> Solver:
        return self._choice.solver(self.loose_program)
