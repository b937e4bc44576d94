"""One small problem for each class and route, with a law of scenarios and decisions to audit."""

from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import torch

import torchcredo as tc
from tests.references import choose

PAIRS = choose(2, 4)


@dataclass
class Case:
    problem: tc.Problem
    centre: list
    epsilon: float = 0.0
    spread: float = 0.5
    exact: bool = True
    """Whether training finds the nearest rival, and evaluation proves it."""
    needs_positive_costs: bool = False

    def draw(self, K=6, B=3, seed=0):
        """Each row's decision, optimal at its forecast, and draws around the forecast."""
        forecast = torch.tensor(self.centre, dtype=torch.float64) + self.spread * noise(B, len(self.centre), seed=seed)
        decisions = self.problem.solve(forecast.abs() if self.needs_positive_costs else forecast)
        return decisions, forecast + self.spread * noise(K, B, len(self.centre), seed=seed + 1000)


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def pick_two(**options):
    return tc.LinearProgram(A_eq=[[1] * 4], b_eq=[2], bounds=(0, 1), **options)


def cheapest_two(cost):
    return PAIRS[(PAIRS @ cost).argmin()]


def tilted(z, y):
    return (z * y).sum(-1) + 0.2 * z[..., 0] * (1 - y[..., 1])


def distance(z, y):
    return (z - y).norm(dim=-1)


def quadratic(curvature=0.5):
    """`y . z + curvature |z|^2` on the square from -1 to 1."""
    z, y = cp.Variable(2), cp.Parameter(2)
    return tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + curvature * cp.sum_squares(z)), [z >= -1, z <= 1]), z, y)


def with_auxiliary():
    z, t, y = cp.Variable(2), cp.Variable(), cp.Parameter(2)
    return tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + t), [z >= -1, z <= 1, 0.5 * cp.sum_squares(z) <= t]), z, y)


def newsvendor():
    z, y = cp.Variable(1), cp.Parameter(1)
    return tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum(cp.maximum(2 * (y - z), z - y))), [z >= 0, z <= 10]), z, y)


COSTS, SITES = [0, 0.3, 0.6, 0.9], [[0, 0], [1, 0], [0, 1]]
MAKERS = {
    "linear": lambda: Case(tc.examples.setting_two().problem, [0.3, -0.3], 0.1),
    "maximised": lambda: Case(pick_two(maximize=True, cost=[0.1, 0, 0, 0.2], loading=np.eye(4)[:, :3]), [0, 0.3, 0.6]),
    "unbounded": lambda: Case(
        tc.LinearProgram([[-1, -1]], [-1], bounds=(0, None)), [1.0, 1.5], 0.05, needs_positive_costs=True
    ),
    "unlisted": lambda: Case(pick_two(max_vertices=2), COSTS, exact=False),
    "integer": lambda: Case(tc.LinearProgram([[2, 3, 1, 2]], [4], bounds=(0, 1), integrality=1, maximize=True), COSTS),
    "finite": lambda: Case(tc.FiniteProblem(PAIRS), COSTS),
    "affine": lambda: Case(tc.FiniteProblem(PAIRS, objective=tilted, affine=True), COSTS),
    "lipschitz": lambda: Case(tc.FiniteProblem(SITES, objective=distance, lipschitz=1), [0.3, 0.3], exact=False),
    "thresholds": lambda: Case(tc.examples.threshold_knapsack().problem, [0.3] * 4),
    "oracle": lambda: Case(tc.OracleProblem(cheapest_two, 4), COSTS),
    "quadratic": lambda: Case(quadratic(), [0.0, 0.0], 0.1, 0.3, exact=False),
    "auxiliary": lambda: Case(with_auxiliary(), [0.0, 0.0], 0.1, 0.3, exact=False),
    "newsvendor": lambda: Case(newsvendor(), [5.0], 0.6, exact=False),
}


@cache
def case(name):
    return MAKERS[name]()
