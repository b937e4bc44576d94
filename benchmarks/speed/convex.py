"""Batches of convex solves: `ConvexProgram.solve` against a loop in cvxpy."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import torchcredo as tc

from ..common import print_table
from .harness import main

ASSETS = 20
RISKS: dict[str, Callable[[cp.Variable, np.ndarray], Any]] = {
    "`quad_form(w, S)`": lambda w, factors: cp.quad_form(w, factors.T @ factors),
    "`sum_squares(F @ w)`": lambda w, factors: cp.sum_squares(factors @ w),
    "`quad_form` and a turnover cost": lambda w, factors: (
        cp.quad_form(w, factors.T @ factors) + 0.01 * cp.norm1(w - 1 / ASSETS)
    ),
    "`norm(F @ w)`": lambda w, factors: cp.norm(factors @ w),
    "`norm1(F @ w)`": lambda w, factors: cp.norm1(factors @ w),
}


def compare(name: str, count: int, rounds: int, seed: int) -> list[str]:
    """Every round has new scenarios, since a problem remembers its answers. The first only warms both sides up."""
    rng = np.random.default_rng(seed)
    w = cp.Variable(ASSETS, nonneg=True)
    returns = cp.Parameter(ASSETS)
    risk = RISKS[name](w, 0.05 * rng.normal(size=(ASSETS, ASSETS)))
    model = cp.Problem(cp.Maximize(returns @ w - risk), [cp.sum(w) == 1])
    problem = tc.ConvexProgram(model, w, returns)

    def solve_one(scenario: np.ndarray) -> float:
        returns.value = scenario
        return model.solve("CLARABEL")

    ours = []
    theirs = []
    differences = []
    for size in [min(count, 256), *[count] * rounds]:
        scenarios = rng.normal(0.05, 0.05, (size, ASSETS))
        start = time.process_time()
        decisions = problem.solve(scenarios)
        ours.append((time.process_time() - start) / size)
        start = time.process_time()
        optima = [solve_one(scenario) for scenario in scenarios]
        theirs.append((time.process_time() - start) / size)
        values = problem.objective(decisions[:100], scenarios[:100]).diagonal().numpy()
        differences.append(np.abs(values - optima[:100]).max())
    loop = min(theirs[1:])
    batch = min(ours[1:])
    return [name, f"{1e6 * loop:,.0f} µs", f"{1e6 * batch:,.0f} µs", f"{loop / batch:.1f}", f"{max(differences):.0e}"]


def run(options: Namespace) -> None:
    count = 20 if options.quick else 2000
    rounds = 1 if options.quick else 2
    header = ["risk term", "cvxpy loop", "`solve`", "ratio", "largest difference in value"]
    table = [compare(name, count, rounds, options.seed) for name in RISKS]
    print_table(f"Processor time for each of {count:,} portfolios of {ASSETS} assets", header, table)


if __name__ == "__main__":
    main(__doc__, run)
