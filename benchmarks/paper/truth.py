"""The paper's five problems, each with a closed-form solver, so that no ground truth comes from the library."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from torchcredo import examples

_TRIANGLE = np.array([[0, 0], [0, 1], [1, 0]], dtype=float)
_OCTAGON = np.array([[1, 0.5], [1, 1.5], [2, 0], [3, 2.5], [5, 0], [5, 2.5], [5.5, 1], [5.5, 2.25]])
_INTEGER_POINTS = np.array([[1, 1], *itertools.product(range(2, 6), range(3))], dtype=float)
_FAR = 64.0


@dataclass(frozen=True)
class Truth:
    """Minimise `y . z + curvature |z|^2 / 2`. `optimum` maps scenarios `[..., 2]` to solutions."""

    example: Callable[..., examples.Example]
    optimum: Callable[[np.ndarray], np.ndarray]
    curvature: float = 0.0

    def regret(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`z` and `y` broadcast."""
        best = self.optimum(y)
        return ((z - best) * (y + self.curvature * (z + best) / 2)).sum(-1)

    def risk(self, example: examples.Example, draws: int, seed: int) -> np.ndarray:
        """The share of `draws` scenarios in which each of the example's decisions fails."""
        y = example.sample(draws, seed=seed).numpy()
        return (self.regret(example.decisions.numpy()[:, None], y) > example.epsilon).mean(1)

    def nearest_failure(self, z: np.ndarray, y: np.ndarray, epsilon: float) -> np.ndarray:
        """For pairs `[N, 2]` that do not fail: bisect along a fan of rays, then narrow the fan around the shortest."""
        angle, width, rows = np.zeros(len(y)), np.pi, np.arange(len(y))
        for rays in (181, 11, 11, 11, 11, 11):
            angles = angle[:, None] + np.linspace(-width, width, rays)
            directions = np.stack([np.cos(angles), np.sin(angles)], -1)
            length = self._exit(z[:, None], y[:, None], directions, epsilon)
            shortest = length.argmin(1)
            angle, width = angles[rows, shortest], 2 * width / (rays - 1)
        return y + length[rows, shortest, None] * directions[rows, shortest]

    def _exit(self, z: np.ndarray, y: np.ndarray, directions: np.ndarray, epsilon: float) -> np.ndarray:
        # The region is convex, so a ray leaves it once.
        inside, outside = np.zeros(directions.shape[:-1]), np.full(directions.shape[:-1], _FAR)
        for _ in range(44):
            middle = (inside + outside) / 2
            fails = self.regret(z, y + middle[..., None] * directions) > epsilon
            inside, outside = np.where(fails, inside, middle), np.where(fails, middle, outside)
        return outside


def _best_of(points: np.ndarray, y: np.ndarray) -> np.ndarray:
    return points[(y @ points.T).argmin(-1)]


def _quadratic_optimum(y: np.ndarray) -> np.ndarray:
    """The projection of `-y / 0.1` on the triangle."""
    free = -10 * y
    clipped, first = free.clip(0), ((free[..., :1] - free[..., 1:] + 1) / 2).clip(0, 1)
    return np.where(clipped.sum(-1, keepdims=True) <= 1, clipped, np.concatenate([first, 1 - first], -1))


def _cone_optimum(y: np.ndarray) -> np.ndarray:
    """The set is a sector, between the angles `asin 0.1` and `acos 0.1`, out to the arc `z1 + z2 + 0.1 |z| = 1`."""
    # At an optimum inside the arc, -y = t (1 + 0.1 u) for the unit vector u along z: a quadratic equation in t.
    total, square = -y.sum(-1), np.square(y).sum(-1)
    t = (total - np.sqrt((total**2 - 1.99 * square).clip(0))) / 1.99
    tangent = np.arctan2(-y[..., 1] - t, -y[..., 0] - t).clip(np.arcsin(0.1), np.arccos(0.1))
    best = np.zeros_like(y)
    for angle in (tangent, np.arcsin(0.1), np.arccos(0.1)):
        unit = np.stack([np.cos(angle), np.sin(angle)], -1)
        point = unit / (unit.sum(-1, keepdims=True) + 0.1)
        best = np.where(((point - best) * y).sum(-1, keepdims=True) < 0, point, best)
    return best


PROBLEMS = {
    "LP I": Truth(examples.setting_one, partial(_best_of, _TRIANGLE)),
    "LP II": Truth(examples.setting_two, partial(_best_of, _OCTAGON)),
    "QP": Truth(examples.quadratic, _quadratic_optimum, curvature=0.1),
    "SOCP": Truth(examples.second_order_cone, _cone_optimum),
    "IP": Truth(examples.integer, partial(_best_of, _INTEGER_POINTS)),
}
