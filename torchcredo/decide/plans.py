"""The decisions under audit: candidates that all cases share, or one decision for each case."""

import hashlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.cases import Index
from ..data.conversion import ArrayLike, rounding_of
from ..programs.base import Decisions


@dataclass(frozen=True, eq=False)
class Plans:
    decisions: Decisions
    assignment: Tensor | None = None
    """`[B]`: each case's own decision. None if the cases share them all."""
    single: bool = False
    """Whether the user passed one decision, `[d]`."""

    def __getitem__(self, cases: Index) -> "Plans":
        return self if self.assignment is None else replace(self, assignment=self.assignment[cases])

    @property
    def paired(self) -> bool:
        return self.assignment is not None

    @property
    def width(self) -> int:
        """W: how many decisions each case has."""
        return 1 if self.paired else len(self.decisions)

    @property
    def points(self) -> Tensor:
        """`[D, d]`; if paired, `[B, d]`."""
        return self.decisions.points if self.assignment is None else self.decisions.points[self.assignment]

    @property
    def digest(self) -> bytes:
        """Equal for equal plans."""
        if self.assignment is None:
            return self.decisions.digest
        return hashlib.blake2b(self.decisions.digest + self.assignment.cpu().numpy().tobytes()).digest()

    def shared(self) -> "Plans":
        """The distinct decisions, as candidates for every case."""
        return Plans(self.decisions)

    def to(self, device: torch.device) -> "Plans":
        decisions = replace(self.decisions, points=self.decisions.points.to(device))
        return Plans(decisions, None if self.assignment is None else self.assignment.to(device), self.single)


def coarsest_rounding(z: ArrayLike) -> float:
    """Of a list of decisions, which may have come in different dtypes."""
    return max(map(rounding_of, z)) if isinstance(z, list | tuple) and z else rounding_of(z)
