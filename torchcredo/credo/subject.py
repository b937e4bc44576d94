"""The decisions under audit: candidates that all contexts share, or one decision for each context."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.conversion import ArrayLike, distinct_rows, rounding_of
from ..margins.query import Decisions
from ..problems import Problem


@dataclass
class Subject:
    decisions: Decisions
    assignment: Tensor | None = None
    """`[B]`: each context's own decision."""
    single: bool = False

    @classmethod
    def shared(cls, problem: Problem, z: ArrayLike, device: torch.device, name: str = "z") -> "Subject":
        points, single = problem.read_decisions(z, device, name)
        return cls(problem.checked(points, rounding_of(z)), single=single)

    @classmethod
    def paired(cls, problem: Problem, z: ArrayLike, rows: int | None, device: torch.device, name: str) -> "Subject":
        points = problem.read_decisions(z, device, name)[0].detach()
        if rows not in (None, len(points)):
            raise ValueError(f"{name} must give one decision for each of the {rows} rows, but gives {len(points)}.")
        distinct, assignment = distinct_rows(points)
        try:
            return cls(problem.checked(distinct, rounding_of(z)), assignment)
        except ValueError:
            # Checking them in the user's order makes the error name the right row.
            problem.checked(points, rounding_of(z))
            raise

    @property
    def width(self) -> int:
        """How many risks each context has."""
        return len(self.decisions) if self.assignment is None else 1

    @property
    def points(self) -> Tensor:
        return self.decisions.points if self.assignment is None else self.decisions.points[self.assignment]
