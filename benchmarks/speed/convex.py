"""Batches of convex solves: `ConvexProgram.solve` and `solve_stochastic` against loops in cvxpy."""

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


def compare_stochastic(cvar: float | None, draws: int, cases: int, seed: int) -> list[str]:
    """Capacities at 4 sites, for 6 towns whose shortfalls cost their squares. cvxpy compiles only once."""
    rng = np.random.default_rng(seed)
    shipping = rng.uniform(1, 5, (4, 6))
    scenarios = rng.uniform(5, 15, (draws, cases, 6))
    capacity = cp.Variable(4, nonneg=True)

    def second_stage(demand: Any) -> tuple[Any, list[Any]]:
        ship = cp.Variable((4, 6), nonneg=True)
        short = cp.Variable(6, nonneg=True)
        cost = cp.sum(cp.multiply(shipping, ship)) + 2 * cp.sum_squares(short)
        return cost, [cp.sum(ship, axis=1) <= capacity, cp.sum(ship, axis=0) + short >= demand]

    demand = cp.Parameter(6)
    cost, rules = second_stage(demand)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(3 * cp.sum(capacity) + cost), rules), capacity, demand)
    demands = cp.Parameter((draws, 6))
    stages = [second_stage(demands[draw]) for draw in range(draws)]
    costs = cp.hstack([cost for cost, _ in stages])
    expected = cp.cvar(costs, cvar) if cvar else cp.mean(costs)
    whole = cp.Problem(cp.Minimize(3 * cp.sum(capacity) + expected), [rule for _, own in stages for rule in own])

    def solve_one(case: int) -> np.ndarray:
        demands.value = scenarios[:, case]
        whole.solve("CLARABEL")
        return capacity.value

    start = time.process_time()
    solve_one(0)
    first = time.process_time() - start
    start = time.process_time()
    plans = np.array([solve_one(case) for case in range(cases)])
    loop = (time.process_time() - start) / cases
    start = time.process_time()
    own = problem.solve_stochastic(scenarios, cvar=cvar).numpy()
    ours = (time.process_time() - start) / cases
    times = (f"{1e3 * seconds:,.0f} ms" for seconds in (first, loop, ours))
    return [f"CVaR at {cvar}" if cvar else "mean", *times, f"{np.abs(own - plans).max():.0e}"]


def run(options: Namespace) -> None:
    count = 20 if options.quick else 2000
    rounds = 1 if options.quick else 2
    header = ["risk term", "cvxpy loop", "`solve`", "ratio", "largest difference in value"]
    table = [compare(name, count, rounds, options.seed) for name in RISKS]
    print_table(f"Processor time for each of {count:,} portfolios of {ASSETS} assets", header, table)
    draws, cases = (5, 2) if options.quick else (100, 10)
    header = ["cost", "cvxpy, first case", "cvxpy, later cases", "`solve_stochastic`", "largest difference in a plan"]
    table = [compare_stochastic(cvar, draws, cases, options.seed) for cvar in (None, 0.8)]
    print_table(f"Processor time for each of {cases} stochastic programs of {draws} scenarios", header, table)


if __name__ == "__main__":
    main(__doc__, run)
