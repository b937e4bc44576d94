"""The two tasks: a problem, in torchcredo's form and in PyEPO's, and rows of contexts and costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyepo
import torch
from pyepo.model.opt import optModel
from torch import Tensor

import torchcredo as tc

FEATURES = 5


class Rows(NamedTuple):
    x: Tensor
    costs: Tensor
    optima: Tensor
    values: Tensor

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(*(column[index] for column in self))


@dataclass
class Task:
    name: str
    problem: tc.LinearProgram
    model: Any
    generate: Callable[[int, int], tuple[np.ndarray, np.ndarray]]

    def rows(self, count: int, seed: int, device: torch.device) -> Rows:
        x, costs = (torch.tensor(part, dtype=torch.float32, device=device) for part in self.generate(count, seed))
        optima = self.problem.solve(costs)
        return Rows(x, costs, optima, (costs * optima).sum(1, keepdim=True))

    def score(self, forecast: Tensor, rows: Rows) -> tuple[float, float]:
        """The share of the forecasts' decisions that are not optimal, and their mean regret."""
        vertices = self.problem.vertices.to(forecast.device)
        values = rows.costs.double() @ vertices.T
        regret = values.gather(1, (forecast.double() @ vertices.T).argmin(1, keepdim=True))[:, 0] - values.amin(1)
        return float((regret > 1e-9).double().mean()), float(regret.mean())


def skewed() -> Task:
    """Choose 2 of 6. The first three options are cheaper as a rule, but one time in ten they cost 10 more."""

    def generate(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(seed)
        slopes, x = 0.25 * random.standard_normal((FEATURES, 6)), random.standard_normal((count, FEATURES))
        exposed = np.arange(6) < 3
        shocks = 10 * exposed * (random.random((count, 6)) < 0.1)
        return x, 3 - 0.4 * exposed + x @ slopes + 0.1 * random.standard_normal((count, 6)) + shocks

    return Task("Skewed costs", tc.LinearProgram(A_eq=[[1] * 6], b_eq=[2], bounds=(0, 1)), _TwoOfSix(), generate)


def shortest_path() -> Task:
    """PyEPO's 5x5 grid and its data, at degree 4 and noise 0.5, solved by OR-Tools."""
    model = pyepo.model.shortestPathModel((5, 5), backend="ortools")
    flow, supply = np.zeros((25, len(model.arcs))), np.zeros(25)
    for column, (start, end) in enumerate(model.arcs):
        flow[start, column], flow[end, column] = 1, -1
    supply[0], supply[-1] = 1, -1

    def generate(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        return pyepo.data.shortestpath.genData(count, FEATURES, (5, 5), deg=4, noise_width=0.5, seed=seed)

    return Task("Shortest path", tc.LinearProgram(A_eq=flow, b_eq=supply, bounds=(0, None)), model, generate)


class _TwoOfSix(optModel):
    def _getModel(self) -> tuple[None, list[int]]:
        return None, list(range(6))

    def setObj(self, c: Any) -> None:
        self.cost = c.detach().cpu().numpy() if isinstance(c, Tensor) else np.asarray(c)

    def solve(self) -> tuple[np.ndarray, float]:
        decision = np.zeros(6, dtype=np.float32)
        decision[self.cost.argsort()[:2]] = 1
        return decision, float(self.cost @ decision)
