"""Batches of continuous convex programs: Moreau where it suits, then Clarabel for every row not yet verified."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..answers import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Answers
from .active_set import ActiveSet
from .answers import unsolved
from .cones import ConeProgram, Instances
from .interior_point import ATTEMPTS, interior_point
from .optimality import Solutions, verify

ROUNDING = 5e-10
"""Relative to a solution's size, how far it may be from the point that it stands for."""


@dataclass(eq=False)
class Conic:
    program: ConeProgram
    active_set: ActiveSet | None
    time_limit: float | None = None

    @property
    def batch_size(self) -> int:
        return self.program.batch_size

    def __call__(self, inputs: np.ndarray) -> Answers:
        answers = unsolved(len(inputs), len(self.program.point), ROUNDING)
        if not len(inputs):
            return answers
        instances = self.program.instances(inputs)
        if self.active_set is not None:
            self._accept(answers, np.arange(len(inputs)), instances, self.active_set(instances))
        endings: Sequence[str] = ()
        for options in ATTEMPTS:
            rows = np.flatnonzero(answers.status == FAILED)
            if not len(rows):
                break
            waiting = instances.at(rows)
            solutions, ended = interior_point(
                self.program, waiting, options | {"time_limit": self.time_limit or math.inf}
            )
            self._accept(answers, rows, waiting, solutions)
            answers.status[rows[ended == "PrimalInfeasible"]] = INFEASIBLE
            answers.status[rows[ended == "DualInfeasible"]] = UNBOUNDED
            endings = ended[answers.status[rows] == FAILED].tolist()
        if endings:
            ending = "Inaccurate" if endings[0].endswith("Solved") else endings[0]
            answers.reason = f"Clarabel ended with the status {ending!r}."
        return answers

    def _accept(self, answers: Answers, rows: np.ndarray, instances: Instances, solutions: Solutions) -> None:
        optimal, values, errors = verify(self.program, instances, solutions)
        solved = rows[optimal]
        answers.status[solved] = OPTIMAL
        answers.points[solved] = solutions.x[optimal][:, self.program.point]
        answers.values[solved] = values[optimal]
        answers.bounds[solved] = values[optimal]
        answers.errors[solved] = errors[optimal]
