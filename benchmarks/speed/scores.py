"""The calibrated risk of a policy on a problem too large to list: scored against rivals, and by solving every draw."""

import time
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pyepo
import torch

import torchcredo as tc

from ..common import print_table
from ..decision_focused.solvers import Grid
from .harness import main

SIDE = 10
RELATIVE_EPSILON = 0.1


class Run(NamedTuple):
    seconds: float
    solves: int
    brier: float


class Paths:
    """Shortest paths on a grid, with simulated costs: rows for training, for calibration and to ask about."""

    def __init__(self, size: int, seed: int) -> None:
        self.grid = Grid(SIDE)
        x, costs = pyepo.data.shortestpath.genData(3 * size, 5, (SIDE, SIDE), deg=4, noise_width=0.5, seed=seed)
        self.x = np.split(x.astype(float), 3)
        self.costs = np.split(costs.astype(float), 3)
        self._slopes = np.linalg.lstsq(_with_ones(self.x[0]), self.costs[0])[0]

    def policy(self, x: torch.Tensor | np.ndarray) -> np.ndarray:
        """The shortest path under a linear forecast."""
        return self.grid.optima(_with_ones(torch.as_tensor(x).numpy(force=True)) @ self._slopes)

    def linear_program(self) -> tc.LinearProgram:
        flow = np.zeros((self.grid.nodes, self.grid.size))
        for column, (start, end) in enumerate(self.grid.arcs):
            flow[start, column] = 1
            flow[end, column] = -1
        supply = np.eye(self.grid.nodes)[0] - np.eye(self.grid.nodes)[-1]
        return tc.LinearProgram(A_eq=flow, b_eq=supply, bounds=(0, None))

    def failed(self) -> np.ndarray:
        """In the rows that are asked about, by the grid's own solver."""
        costs = self.costs[2]
        optimum = (costs * self.grid.optima(costs)).sum(1)
        return (costs * self.policy(self.x[2])).sum(1) > (1 + RELATIVE_EPSILON) * optimum


def _with_ones(x: np.ndarray) -> np.ndarray:
    return np.column_stack([x, np.ones(len(x))])


def measure(paths: Paths, model: Any, score: str, options: Namespace) -> Run:
    """From a new problem to the risks, with the fit and the calibration."""
    x, costs = ([torch.tensor(part, device=options.device) for part in parts] for parts in (paths.x, paths.costs))
    start = time.perf_counter()
    problem = paths.linear_program()
    draws = 4 if options.quick else 100
    credo = tc.Credo(problem, model, relative_epsilon=RELATIVE_EPSILON, num_samples=draws, score=score)
    credo.fit(costs[0], x=x[0]).calibrate(costs[1], x=x[1])
    risk = credo.risk(paths.policy, x=x[2], method="calibrated").numpy(force=True)
    return Run(time.perf_counter() - start, problem.solves, float(((risk - paths.failed()) ** 2).mean()))


def run(options: Namespace) -> None:
    size = 30 if options.quick else 500
    paths = Paths(size, options.seed)
    # Neither run is to pay for the imports.
    measure(Paths(30, options.seed), tc.ForestModel(), "auto", options)
    table = []
    for model in (tc.ResidualModel, tc.ForestModel):
        runs = {score: measure(paths, model(), score, options) for score in ("auto", "exact")}
        for score, own in runs.items():
            speed = [f"{own.solves:,}", f"{own.seconds:.1f} s", f"{runs['exact'].seconds / own.seconds:.1f}"]
            table.append([f"`{model.__name__}`", f'`"{score}"`', *speed, f"{own.brier:.4f}"])
    failed = paths.failed()
    title = (
        f"A policy on a {SIDE} x {SIDE} grid, {size} rows of each kind; a constant's Brier score is {failed.var():.4f}"
    )
    print_table(title, ["model", "score", "solves", "time", "times faster", "Brier score"], table)


if __name__ == "__main__":
    main(__doc__, run)
