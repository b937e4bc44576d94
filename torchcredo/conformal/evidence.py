"""The regrets and scores of the cases settled so far, in a form that a new case joins in constant time."""

import bisect
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .regret_bound import conformal_rank


@dataclass
class Evidence:
    """For one way of deciding. Scores take few values, so the failures are kept as counts at each."""

    levels: list[float] = field(default_factory=list)
    """The distinct scores, in order."""
    rows: list[int] = field(default_factory=list)
    failures: list[int] = field(default_factory=list)
    excesses: list[float] = field(default_factory=list)
    """By how much each regret exceeded its quantile, in order."""

    @classmethod
    def of(cls, scores: Tensor, failed: Tensor, excesses: Tensor) -> "Evidence":
        """From three vectors with an entry for each row."""
        levels, place = np.unique(scores.numpy(force=True), return_inverse=True)
        failures = np.bincount(place[failed.numpy(force=True)], minlength=len(levels))
        return cls(levels.tolist(), np.bincount(place).tolist(), failures.tolist(), sorted(excesses.tolist()))

    def append(self, score: float, failed: bool, excess: float) -> None:
        place = bisect.bisect_left(self.levels, score)
        if self.levels[place : place + 1] != [score]:
            self.levels.insert(place, score)
            self.rows.insert(place, 0)
            self.failures.insert(place, 0)
        self.rows[place] += 1
        self.failures[place] += failed
        bisect.insort(self.excesses, excess)

    def calibrated_risk(self, score: float) -> float:
        """What `VennAbers` gives at this score.

        >>> Evidence([0.1, 0.2, 0.9], [1, 1, 1], [0, 0, 1]).calibrated_risk(0.2)
        0.5
        """
        place = bisect.bisect_left(self.levels, score)
        if place == len(self.levels):
            return 1.0
        rows = np.cumsum([0, *self.rows])
        failures = np.cumsum([0, *self.failures])
        starts = np.s_[: place + 1, None]
        ends = np.s_[place + 1 :]
        means = (failures[ends] - failures[starts] + 1) / (rows[ends] - rows[starts] + 1)
        return float(means.min(1).max())

    def excess_quantile(self, level: float) -> float:
        """Infinite if the rows are too few for this level."""
        rank = conformal_rank(level, len(self.excesses))
        return self.excesses[rank - 1] if rank <= len(self.excesses) else math.inf

    def get_state(self) -> dict[str, Any]:
        return {name: torch.from_numpy(np.array(values)) for name, values in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Evidence":
        return cls(**{name: values.tolist() for name, values in state.items()})
