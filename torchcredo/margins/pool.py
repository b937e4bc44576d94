"""The solver, behind a memory: every solution is kept as a rival, and no scenario is solved twice."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..solvers.answers import FAILED, OPTIMAL, Answers
from .kernel import Terms, lift

_MOST_RIVALS = 4096
_MEMORY_BYTES = 2**26


class Solved(NamedTuple):
    answers: Answers
    terms: Terms
    """The optimum's; a ray's where the scenario is unbounded; zeros where neither is known."""

    @classmethod
    def of(cls, answers: Answers, terms: Terms) -> "Solved":
        """From the terms of `answers.points`."""
        terms.weight.copy_(torch.from_numpy(answers.status == OPTIMAL))
        unknown = torch.from_numpy((answers.status != OPTIMAL) & ~answers.points.any(1))
        terms.value[unknown] = 0.0
        terms.noise[unknown] = 0.0
        return cls(answers, terms)


class Best(NamedTuple):
    terms: Terms
    """Each scenario's best rival."""
    failed: Tensor
    """Whose solves failed."""


class Solve(Protocol):
    def __call__(self, lifted: Tensor, /, *, repeatable: bool = False) -> Solved:
        """Solve at rows `[y, 1]`. Rows `[y, 0]` ask to ignore `h`, and come only from `Pool.extremes`.

        Unless the answer must be `repeatable`, any of several tied optima will do.
        """


class Pool:
    def __init__(self, solve: Solve, dim: int) -> None:
        self.solve = solve
        self.solves = 0
        empty = torch.empty(0, dim + 1, dtype=torch.float64, device="cpu")
        self.rivals = Terms.of(empty, empty)
        self._known: dict[bytes, None] = {}
        self._answers: dict[bytes, np.ndarray] = {}
        self._extremes: tuple[Tensor, Tensor] | None = None

    def best(self, y: Tensor) -> Best:
        width = y.shape[1] + 2
        keys = [row.tobytes() for row in y.numpy()]
        if len(self._answers) * (24 * width + 200) > _MEMORY_BYTES:
            self._answers.clear()
        new = {key: row for row, key in enumerate(keys) if key not in self._answers}
        if new:
            solved = self._solve(lift(y[list(new.values())]))
            answers = torch.cat([solved.terms.value, solved.terms.noise], 1).numpy()
            for key, answer, failed in zip(new, answers, solved.answers.status == FAILED, strict=True):
                if not failed:
                    self._answers[key] = answer
        unknown = np.zeros(2 * width - 1)
        table = np.array([self._answers.get(key, unknown) for key in keys]).reshape(-1, len(unknown))
        failures = np.array([key not in self._answers for key in keys], dtype=bool)
        return Best(Terms(*torch.from_numpy(table).split(width, 1)), torch.from_numpy(failures))

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Bounds below and above on each entry of `g` over the feasible set."""
        if self._extremes is None:
            dim = self.rivals.slope.shape[1]
            axes = torch.eye(dim, dim + 1, dtype=torch.float64, device="cpu")
            terms = self._solve(torch.cat([axes, -axes])).terms
            least = (terms.affine * torch.cat([axes, -axes])).sum(1).masked_fill(terms.is_ray, -torch.inf)
            self._extremes = least[:dim], -least[dim:]
        return self._extremes

    def _solve(self, lifted: Tensor) -> Solved:
        solved = self.solve(lifted)
        solved.answers.warn_of_failures()
        self.solves += len(lifted)
        self._keep(solved.terms[solved.terms.value.any(1)])
        return solved

    def _keep(self, found: Terms) -> None:
        # Solutions that agree to 36 bits are one rival.
        mantissa, exponent = np.frexp(found.value.numpy())
        fresh = []
        for row, rounded in enumerate(np.ldexp(np.round(mantissa * 2.0**36), exponent) + 0.0):
            if (key := rounded.tobytes()) not in self._known:
                self._known[key] = None
                fresh.append(row)
        if fresh:
            self.rivals = Terms.join(self.rivals, found[torch.tensor(fresh, device="cpu")])[-_MOST_RIVALS:]
            if len(self._known) > _MOST_RIVALS:
                self._known = dict.fromkeys(list(self._known)[-_MOST_RIVALS:])
