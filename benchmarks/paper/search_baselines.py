"""Generic searches for the nearest scenario at which a decision fails, for pairs `z`, `y` of shape `[N, 2]`.

Each tries `BUDGET` scenarios for a pair, at one solve each, and returns the nearest that fails. If none does, it
returns the last, which is a violation.
"""

import math
from dataclasses import dataclass

import numpy as np

from .truth import Truth

BUDGET = 100
_REACH = 3.0
_RATE, _PENALTY = 0.01, 1000.0


@dataclass(frozen=True)
class Search:
    truth: Truth
    z: np.ndarray
    y: np.ndarray
    epsilon: float
    seed: int

    def gradient_descent(self) -> np.ndarray:
        """On the distance plus a penalty on `epsilon - regret`, whose gradient is the optimum minus `z`.

        At the draw itself both gradients are zero whenever `z` is the optimum, so the start is a random guess.
        """
        point, visited = self.random_guess(), []
        for _ in range(BUDGET):
            visited.append(point)
            away = (point - self.y) / np.linalg.norm(point - self.y, axis=1, keepdims=True)
            short = self.truth.regret(self.z, point) <= self.epsilon
            point = point - _RATE * (away + _PENALTY * short[:, None] * (self.truth.optimum(point) - self.z))
        return self._nearest(np.stack(visited))

    def brute_force(self) -> np.ndarray:
        """A square grid around the draw."""
        ticks = np.linspace(-_REACH, _REACH, math.isqrt(BUDGET))
        return self._nearest(self.y + np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 1, 2))

    def random_search(self, count: int = BUDGET) -> np.ndarray:
        """Standard normal steps from the draw."""
        return self._nearest(self.y + np.random.default_rng(self.seed).normal(size=(count, *self.y.shape)))

    def random_guess(self) -> np.ndarray:
        return self.random_search(1)

    def _nearest(self, tried: np.ndarray) -> np.ndarray:
        fails = self.truth.regret(self.z, tried) > self.epsilon
        distance = np.where(fails, np.linalg.norm(tried - self.y, axis=-1), np.inf)
        return tried[np.where(fails.any(0), distance.argmin(0), -1), np.arange(len(self.y))]
