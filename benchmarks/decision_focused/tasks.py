"""The tasks: a problem, in torchcredo's form and in PyEPO's, and simulated rows of contexts and costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyepo
import torch
from pyepo.data.dataset import optDataset
from torch import Tensor

import torchcredo as tc

from .solvers import Exact, Grid, Knapsack, TwoOfSix

FEATURES = 5


class Rows(NamedTuple):
    x: Tensor
    costs: Tensor
    optima: Tensor
    values: Tensor

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(*(column[index] for column in self))


class Score(NamedTuple):
    not_optimal: float
    """The share of the decisions that are not optimal."""
    regret: float
    """Their summed regret over the summed size of the optimal values."""


@dataclass
class Task:
    """Its rows are a training set, a validation set of the same size, and a test set."""

    model: Exact
    problem: tc.Problem
    rows: Rows
    size: int

    @classmethod
    def of(cls, model: Exact, problem: tc.Problem, x: np.ndarray, costs: np.ndarray, size: int) -> "Task":
        columns = [torch.tensor(part, dtype=torch.float32) for part in (x, costs, model.optima(costs))]
        return cls(model, problem, Rows(*columns, (columns[1] * columns[2]).sum(1, keepdim=True)), size)

    @property
    def training(self) -> Rows:
        return self.rows.take(slice(self.size))

    @property
    def validation(self) -> Rows:
        return self.rows.take(slice(self.size, 2 * self.size))

    @property
    def test(self) -> Rows:
        return self.rows.take(slice(2 * self.size, None))

    @cached_property
    def dataset(self) -> optDataset:
        """PyEPO's cached losses start their pool from the training rows' optima."""
        dataset = optDataset.__new__(optDataset)
        dataset.sols = self.training.optima.cpu()
        return dataset

    def score(self, forecast: Tensor, rows: Rows) -> Score:
        decisions = self.model.optima(forecast.double().cpu().numpy())
        costs = rows.costs.double().cpu().numpy()
        regret = np.abs((costs * (decisions - rows.optima.cpu().numpy())).sum(1))
        return Score(float((regret > 1e-6).mean()), float(regret.sum() / rows.values.abs().sum()))


Maker = Callable[[int, int], Task]
"""From the size of the training set and a seed."""


def skewed(size: int, seed: int) -> Task:
    """Choose 2 of 6, listed. Three options are cheaper as a rule, but one time in ten they cost 10 more."""
    random = np.random.default_rng(seed)
    slopes = 0.25 * random.standard_normal((FEATURES, 6))
    x = random.standard_normal((6 * size, FEATURES))
    exposed = np.arange(6) < 3
    shocks = 10 * exposed * (random.random((len(x), 6)) < 0.1)
    costs = 3 - 0.4 * exposed + x @ slopes + 0.1 * random.standard_normal((len(x), 6)) + shocks
    return Task.of(TwoOfSix(), tc.LinearProgram(A_eq=[[1] * 6], b_eq=[2], bounds=(0, 1)), x, costs, size)


def small_grid(size: int, seed: int) -> Task:
    """PyEPO's shortest path on a 5 x 5 grid, whose 70 paths are listed."""
    model = Grid(5)
    flow = np.zeros((model.nodes, model.size))
    for column, (start, end) in enumerate(model.arcs):
        flow[start, column] = 1
        flow[end, column] = -1
    supply = np.eye(model.nodes)[0] - np.eye(model.nodes)[-1]
    problem = tc.LinearProgram(A_eq=flow, b_eq=supply, bounds=(0, None))
    return Task.of(model, problem, *_path_rows(5, size, seed), size)


def large_grid(size: int, seed: int) -> Task:
    """PyEPO's shortest path on a 10 x 10 grid, given only as a solver."""
    model = Grid(10)
    return Task.of(model, tc.OracleProblem(model.optimum, model.size), *_path_rows(10, size, seed), size)


def knapsack(size: int, seed: int) -> Task:
    """PyEPO's knapsack of 16 items with two capacities of 20, given only as a solver."""
    weights, x, values = pyepo.data.knapsack.genData(6 * size, FEATURES, 16, 2, deg=4, noise_width=0.5, seed=seed)
    model = Knapsack(weights, 20)
    return Task.of(model, tc.OracleProblem(model.optimum, model.size, maximize=True), x, values, size)


def _path_rows(side: int, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return pyepo.data.shortestpath.genData(6 * size, FEATURES, (side, side), deg=4, noise_width=0.5, seed=seed)
