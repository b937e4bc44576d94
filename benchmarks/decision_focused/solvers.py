"""Quick exact solvers in PyEPO's form, so that every loss pays the same small price for a solve."""

import itertools
from typing import Any

import numpy as np
from pyepo import EPO
from pyepo.model.opt import optModel
from torch import Tensor


class Exact(optModel):
    """A subclass gives `size`, the optimum for one cost vector, and the optima for many."""

    size: int

    def _getModel(self) -> tuple[None, list[int]]:
        return None, list(range(self.size))

    def setObj(self, c: Any) -> None:
        self.cost = c.detach().cpu().numpy() if isinstance(c, Tensor) else np.asarray(c)

    def solve(self) -> tuple[np.ndarray, float]:
        decision = self.optimum(self.cost)
        return decision, float(self.cost @ decision)

    def optimum(self, cost: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def optima(self, costs: np.ndarray) -> np.ndarray:
        return np.array([self.optimum(cost) for cost in costs])


class Grid(Exact):
    """The shortest path across a square grid, by dynamic programming. The arcs are in PyEPO's order."""

    def __init__(self, side: int) -> None:
        self.arcs: list[tuple[int, int]] = []
        for row in range(side):
            nodes = range(row * side, (row + 1) * side)
            self.arcs += [(node, node + 1) for node in nodes[:-1]]
            self.arcs += [(node, node + side) for node in nodes if row < side - 1]
        self.nodes = side * side
        self.size = len(self.arcs)
        super().__init__()

    def optimum(self, cost: np.ndarray) -> np.ndarray:
        distance = [0.0] + [np.inf] * (self.nodes - 1)
        arrival = [0] * self.nodes
        for arc, ((start, end), length) in enumerate(zip(self.arcs, cost.tolist(), strict=True)):
            if distance[start] + length < distance[end]:
                distance[end] = distance[start] + length
                arrival[end] = arc
        path = np.zeros(self.size)
        node = self.nodes - 1
        while node:
            path[arrival[node]] = 1
            node = self.arcs[arrival[node]][0]
        return path

    def optima(self, costs: np.ndarray) -> np.ndarray:
        distance = np.full((self.nodes, len(costs)), np.inf)
        distance[0] = 0
        arrival = np.zeros(distance.shape, dtype=int)
        for arc, ((start, end), length) in enumerate(zip(self.arcs, costs.T, strict=True)):
            arrival[end, distance[start] + length < distance[end]] = arc
            distance[end] = np.minimum(distance[end], distance[start] + length)
        paths = np.zeros(costs.shape)
        rows = np.arange(len(costs))
        node = np.full(len(costs), self.nodes - 1)
        starts = np.array(self.arcs)[:, 0]
        while node.any():
            paths[rows, arrival[node, rows]] = 1
            node = starts[arrival[node, rows]]
        return paths


class Knapsack(Exact):
    """The most valuable set of items within every capacity, by a look through all the sets that fit."""

    def __init__(self, weights: np.ndarray, capacity: float) -> None:
        self.size = weights.shape[1]
        sets = np.array(list(itertools.product((0.0, 1.0), repeat=self.size)))
        self.sets = np.asfortranarray(sets[(sets @ weights.T <= capacity + 1e-9).all(1)])
        super().__init__()
        self.modelSense = EPO.MAXIMIZE

    def optimum(self, cost: np.ndarray) -> np.ndarray:
        return self.sets[(self.sets @ cost).argmax()]

    def optima(self, costs: np.ndarray) -> np.ndarray:
        return self.sets[(costs @ self.sets.T).argmax(1)]


class TwoOfSix(Exact):
    size = 6

    def optimum(self, cost: np.ndarray) -> np.ndarray:
        decision = np.zeros(6)
        decision[cost.argsort()[:2]] = 1
        return decision
