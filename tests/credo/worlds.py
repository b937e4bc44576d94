"""Small problems of every kind, each with a way to simulate its rows and to find its regrets by brute force."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

import torchcredo as tc

OPTIONS = np.eye(3)


@dataclass
class World:
    problem: Callable
    decision: list
    regret: Callable
    """From decisions [B, d], scenarios [B, p] and known inputs to regrets and optimal values."""
    centre: list
    known: Callable | None = None
    settings: dict = field(default_factory=dict)

    def rows(self, count, seed):
        """Scenarios, and the keywords that describe their cases."""
        rng = np.random.default_rng(seed)
        x = self.centre + 0.7 * rng.normal(size=(count, len(self.centre)))
        cases = {"x": x} if self.known is None else {"x": x, "known": self.known(rng, count)}
        return x + 0.5 * rng.normal(size=x.shape), cases

    def outcome(self, z, y, cases):
        """Regrets and failures."""
        z = np.broadcast_to(np.asarray(z, dtype=float), (len(y), len(self.decision)))
        regret, optimum = self.regret(z, y, cases.get("known"))
        allowed = self.settings.get("epsilon", 0) + self.settings.get("relative_epsilon", 0) * np.abs(optimum)
        return regret, regret > allowed + 1e-7

    def credo(self, model, train=40, held=60, seed=0, problem=None, **settings):
        credo = tc.Credo(
            problem or self.problem(), model, **self.settings | {"num_samples": 16, "seed": seed} | settings
        )
        if train:
            y, cases = self.rows(train, [seed, 0])
            credo.fit(y, **cases)
        y, cases = self.rows(held, [seed, 1])
        return credo.calibrate(y, **cases)


def _cheapest(z, y, known):
    costs = y if known is None else y + known
    return (z * costs).sum(1) - costs.min(1), costs.min(1)


def _capacity(z, y, known):
    """Capacity costs 1 and a shortfall 3, so the best capacity is the demand."""
    demand = np.maximum(y[:, 0], 0)
    return z[:, 0] + 3 * np.maximum(demand - z[:, 0], 0) - demand, demand


def _cover(z, y, known):
    demand = np.maximum(y[:, 0], 0)
    return np.where(z[:, 0] >= demand - 1e-9, z[:, 0] - demand, np.inf), demand


def _open_only(z, y, known):
    best = np.where(known > 0, y, np.inf).min(1)
    return np.where((z <= known + 1e-9).all(1), (z * y).sum(1) - best, np.inf), best


def _one_closed(rng, count):
    return 1 - OPTIONS[rng.integers(3, size=count)] * (rng.random((count, 1)) < 0.3)


def solve(cost, tolls=0):
    return OPTIONS[(cost + tolls).argmin()]


def with_tolls(z, y, known):
    return (z * (y + known)).sum(-1)


def _pick_one(**options):
    return tc.LinearProgram(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None), **options)


WORLDS = {
    "listed": World(lambda: tc.FiniteProblem(OPTIONS), [1, 0, 0], _cheapest, [5, 5.3, 5.6]),
    "relative": World(
        lambda: tc.FiniteProblem(OPTIONS), [1, 0, 0], _cheapest, [5, 5.3, 5.6], settings={"relative_epsilon": 0.05}
    ),
    "searched": World(lambda: _pick_one(search="alternating"), [1, 0, 0], _cheapest, [5, 5.3, 5.6]),
    "oracle": World(lambda: tc.OracleProblem(solve, 3), [1, 0, 0], _cheapest, [5, 5.3, 5.6]),
    "tolls": World(
        lambda: tc.OracleProblem(solve, 3, objective=with_tolls, known_dim=3),
        [1, 0, 0],
        _cheapest,
        [5, 5.3, 5.6],
        known=lambda rng, count: rng.random((count, 3)),
    ),
    "closures": World(
        lambda: _pick_one(A_ub=OPTIONS, b_ub=[0, 0, 0], known={"b_ub": OPTIONS}),
        [1, 0, 0],
        _open_only,
        [5, 5.3, 5.6],
        known=_one_closed,
    ),
    "recourse": World(
        lambda: tc.LinearProgram(
            [[-1, -1]], [0], bounds=(0, None), cost=[1, 3], uncertain={"b_ub": [[-1]]}, recourse=[1]
        ),
        [5.3],
        _capacity,
        [5],
        settings={"relative_epsilon": 0.15},
    ),
    "demand": World(
        lambda: tc.LinearProgram([[-1]], [0], bounds=(0, None), cost=[1], uncertain={"b_ub": [[-1]]}),
        [5.8],
        _cover,
        [5],
        settings={"epsilon": 1.2},
    ),
}


def cheapest(x, known=None):
    return torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[x.argmin(1)]


def at_least_zero(means):
    """Whether the mean of independent trials is at least 0, allowing three standard errors."""
    means = np.asarray(means, dtype=float)
    return means.mean() >= -3 * means.std(ddof=1) / len(means) ** 0.5
