"""Plans with recourse: simulated facility location, against a plain highspy loop over the same solves."""

import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import highspy
import numpy as np
from scipy import sparse

import torchcredo as tc

from ..common import print_table
from .harness import main

Result = TypeVar("Result")
_TURNS = 5


@dataclass
class Network:
    """The variables are the sites and then the shipments; the rows, the capacities and then minus the demands."""

    matrix: np.ndarray
    cost: np.ndarray
    demand: np.ndarray
    sites: int

    @classmethod
    def random(cls, sites: int, customers: int, rng: np.random.Generator) -> "Network":
        distances = np.linalg.norm(rng.uniform(size=(sites, 1, 2)) - rng.uniform(size=(customers, 2)), axis=2)
        demand = rng.uniform(5, 35, customers)
        capacity = rng.uniform(2, 4, sites) * demand.sum() / sites
        sent = np.kron(np.eye(sites), np.ones(customers))
        received = np.tile(np.eye(customers), sites)
        matrix = np.block([[-np.diag(capacity), sent], [np.zeros((customers, sites)), -received]])
        return cls(matrix, np.r_[rng.uniform(200, 400, sites), 10 * distances.ravel()], demand, sites)

    def problem(self) -> tc.LinearProgram:
        is_site = np.arange(len(self.cost)) < self.sites
        return tc.LinearProgram(
            self.matrix,
            np.zeros(len(self.matrix)),
            bounds=[(0, 1 if site else None) for site in is_site],
            integrality=is_site,
            cost=self.cost,
            uncertain={"b_ub": -np.eye(len(self.matrix), len(self.demand), -self.sites)},
            recourse=~is_site,
        )

    def highs(self, *, integer: bool) -> highspy.Highs:
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("mip_rel_gap", 0.0)
        columns = np.arange(len(self.cost), dtype=np.int32)
        solver.addVars(len(columns), np.zeros(len(columns)), np.where(columns < self.sites, 1, np.inf))
        solver.changeColsCost(len(columns), columns, self.cost)
        rows = sparse.csr_array(self.matrix)
        upper = np.zeros(len(self.matrix))
        solver.addRows(len(upper), upper - np.inf, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        if integer:
            solver.changeColsIntegrality(self.sites, columns[: self.sites], np.ones(self.sites, dtype=np.uint8))
        return solver


class PlainLoop:
    """One model for the optimum and one, with the sites fixed, for the recourse. Both are built once and stay warm."""

    def __init__(self, network: Network) -> None:
        self.whole = network.highs(integer=True)
        self.recourse = network.highs(integer=False)
        self.sites = np.arange(network.sites, dtype=np.int32)
        self.customers = np.arange(network.sites, len(network.matrix), dtype=np.int32)

    def regrets(self, plans: np.ndarray, demands: np.ndarray) -> np.ndarray:
        best = [self._value(self.whole, demand) for demand in demands]
        own = []
        for plan in plans:
            self.recourse.changeColsBounds(len(plan), self.sites, plan, plan)
            own.append([self._value(self.recourse, demand) for demand in demands])
        return (np.array(own) - best).T

    def _value(self, solver: highspy.Highs, demand: np.ndarray) -> float:
        solver.changeRowsBounds(len(demand), self.customers, demand - np.inf, -demand)
        solver.run()
        return solver.getObjectiveValue() if solver.getModelStatus().name == "kOptimal" else np.inf


def timed(call: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def run(options: Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    sites, customers, rows = (6, 12, 10) if options.quick else (15, 40, 100)
    network = Network.random(sites, customers, rng)
    demands = network.demand * rng.uniform(0.6, 1.4, (rows, customers))
    plans = network.problem().solve(network.demand * np.linspace(0.85, 1.45, 5)[:, None]).numpy()
    problem, ours = timed(network.problem)
    loop, theirs = timed(PlainLoop, network)
    difference = 0.0
    # They take turns, so that a busy machine slows them alike.
    for part in np.array_split(demands, _TURNS):
        found, our_time = timed(problem.regret, plans, part)
        expected, their_time = timed(loop.regrets, plans, part)
        ours += our_time
        theirs += their_time
        np.testing.assert_allclose(found.numpy(), expected, atol=1e-3)
        finite = np.isfinite(expected)
        difference = max(difference, np.abs(found.numpy()[finite] - expected[finite]).max())
    print_table(
        f"The regrets of five plans for {sites} sites and {customers} customers, on {rows} rows of demands",
        ["torchcredo", "a highspy loop", "ratio", "solves", "largest difference"],
        [[f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}", str(problem.solves), f"{difference:.1g}"]],
    )


if __name__ == "__main__":
    main(__doc__, run)
