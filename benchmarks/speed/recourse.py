"""Regrets with recourse, on one thread, beside a warm-started highspy loop over the same solves."""

import multiprocessing
import resource
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import highspy
import numpy as np
import torch

import torchcredo as tc
from tests.second_device import counting, install
from torchcredo.problems.linear import LinearModel

from ..common import data_folder, print_table
from .harness import main

_PLANS = 3


class Task(NamedTuple):
    name: str
    build: Callable[[], tc.LinearProgram]
    y: np.ndarray
    rows_for_the_loop: int


def network(sites: int, towns: int, rows: int, seed: int, *, leased: bool = False) -> tuple[Any, np.ndarray]:
    """Simulated: buy capacity or lease whole sites, then ship to towns and pay for any shortfall. With its demands."""
    rng = np.random.default_rng(seed)
    distances = np.linalg.norm(rng.uniform(size=(sites, 1, 2)) - rng.uniform(size=(towns, 2)), axis=2)
    demand = rng.uniform(5, 35, towns)
    capacity = rng.uniform(2, 4, sites) * demand.sum() / sites if leased else np.ones(sites)
    price = rng.uniform(200, 400, sites) if leased else rng.uniform(4, 6, sites)
    sent, received = np.kron(np.eye(sites), np.ones(towns)), np.tile(np.eye(towns), sites)
    matrix = np.block(
        [[-np.diag(capacity), sent, np.zeros((sites, towns))], [np.zeros((towns, sites)), -received, -np.eye(towns)]]
    )
    is_site = np.arange(matrix.shape[1]) < sites

    def build() -> tc.LinearProgram:
        return tc.LinearProgram(
            matrix,
            np.zeros(sites + towns),
            bounds=[(0, 1 if site and leased else None) for site in is_site],
            integrality=is_site & leased,
            cost=np.r_[price, 10 * distances.ravel(), np.full(towns, 30.0)],
            uncertain={"b_ub": -np.eye(sites + towns, towns, -sites)},
            recourse=~is_site,
        )

    return build, demand * rng.lognormal(0, 0.3, (rows, towns))


def tasks(options: Namespace) -> Iterator[Task]:
    share = 50 if options.quick else 1
    yield Task("4 sites, 6 towns", *network(4, 6, 100_000 // share, options.seed), 2000 // share)
    yield Task("10 sites, 30 towns", *network(10, 30, 10_000 // share, options.seed), 600 // share)
    yield Task("6 leased sites, 12 towns", *network(6, 12, 3000 // share, options.seed, leased=True), 200 // share)
    if (folder := data_folder()) is None:
        return
    for name, rows, for_the_loop in [("lands_lsw", 100_000, 2000), ("ssn", 300, 300), ("20term", 300, 300)]:
        problem, law = tc.read_smps(folder / "smps" / name / name)
        y = law.sample(max(3 * _PLANS, rows // share), generator=torch.Generator().manual_seed(options.seed))
        state = problem.get_state()
        yield Task(name, lambda state=state: tc.LinearProgram.from_state(state), y.numpy(), for_the_loop // share)


class PlainLoop:
    """One model for the optimum and one, with the decision fixed, for the recourse. Both stay warm."""

    def __init__(self, problem: tc.LinearProgram) -> None:
        self.model = LinearModel.from_state(problem.get_state())
        self.first = np.flatnonzero(~self.model.recourse).astype(np.int32)
        self.rows = np.flatnonzero(self.model.varying_rows).astype(np.int32)
        self.whole = highs_of(self.model.polyhedron, self.model.parametric.cost, integer=True)
        self.recourse = highs_of(self.model.polyhedron, self.model.parametric.cost, integer=False)

    def regrets(self, plans: np.ndarray, y: np.ndarray) -> np.ndarray:
        shifts = (self.model.side_loading[self.rows] @ y.T).T
        lower, upper = (side[self.rows] + shifts for side in self.model.polyhedron.sides)
        best = [self._value(self.whole, *sides) for sides in zip(lower, upper, strict=True)]
        own = []
        for plan in plans:
            self.recourse.changeColsBounds(len(plan), self.first, plan, plan)
            own.append([self._value(self.recourse, *sides) for sides in zip(lower, upper, strict=True)])
        return (np.array(own) - best).T

    def _value(self, solver: highspy.Highs, lower: np.ndarray, upper: np.ndarray) -> float:
        solver.changeRowsBounds(len(self.rows), self.rows, lower, upper)
        solver.run()
        return solver.getObjectiveValue() if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal else np.inf


def highs_of(region: Any, cost: np.ndarray, *, integer: bool) -> highspy.Highs:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("mip_rel_gap", 0.0)
    columns = np.arange(len(cost), dtype=np.int32)
    solver.addVars(len(cost), region.lower, region.upper)
    solver.changeColsCost(len(cost), columns, cost)
    rows = region.matrix
    solver.addRows(rows.shape[0], *region.sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    if integer:
        solver.changeColsIntegrality(len(cost), columns, region.integer.astype(np.uint8))
    return solver


def timed(call: Callable[..., Any], *arguments: object, **keywords: object) -> tuple[Any, float]:
    start = time.process_time()
    return call(*arguments, **keywords), time.process_time() - start


def plans_for(task: Task) -> np.ndarray:
    """Each is the best for three of the rows."""
    return task.build().solve_stochastic(task.y[: 3 * _PLANS].reshape(3, _PLANS, -1)).numpy()


def compared(task: Task) -> list[object]:
    plans = plans_for(task)
    task.build().regret(plans[0], task.y[0])  # The first call in a process imports modules.
    problem, building = timed(task.build)
    found, ours = timed(problem.regret, plans, task.y)
    count = max(1, task.rows_for_the_loop)
    expected, theirs = timed(PlainLoop(problem).regrets, plans, task.y[:count])
    optimum = np.abs(problem.objective(plans, task.y[:count]).numpy()).max()
    np.testing.assert_allclose(found[:count], expected, rtol=0, atol=1e-7 * optimum)
    ours = (building + ours) / len(task.y)
    theirs /= count
    times = [f"{1e6 * seconds:,.1f} µs" for seconds in (ours, theirs)]
    return [task.name, f"{len(task.y):,}", *times, f"{theirs / ours:.1f}", f"{problem.solves:,}"]


def growth(rows: int, seed: int) -> list[object]:
    """In a process of its own, whose peak memory is then this call's."""
    torch.set_num_threads(1)
    task = Task("", *network(4, 6, rows, seed), 0)
    plans = plans_for(task)
    task.build().regret(plans, task.y[:100])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = timed(task.build().regret, plans, task.y)[1]
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return [f"{rows:,}", f"{seconds:.2f} s", f"{added:.0f} MB", f"{8 * rows * _PLANS / 2**20:.0f} MB"]


def waits(rows: int, seed: int) -> list[list[object]]:
    """The stand-in for a GPU stays in its process for good."""
    device = install()
    task = Task("", *network(4, 6, rows, seed), 0)
    plans, y = torch.from_numpy(plans_for(task)).to(device), torch.from_numpy(task.y).to(device)
    problem = task.build()
    table = []
    for call in ("first", "second"):
        with counting() as counts:
            problem.regret(plans, y)
        table.append([call, counts.synchronisations.total(), counts.operations.total()])
    return table


def in_own_process(call: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(call, *arguments).result()


def run(options: Namespace) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    print_table(
        f"The regrets of {_PLANS} plans, from a new problem: CPU time for a row. The loop is timed on the first rows",
        ["problem", "rows", "torchcredo", "a highspy loop", "ratio", "solves left to HiGHS"],
        [compared(task) for task in tasks(options)],
    )
    torch.set_num_threads(threads)
    if options.quick:
        return
    table = [in_own_process(growth, rows, options.seed) for rows in (100_000, 1_000_000)]
    print_table("4 sites and 6 towns, as the rows grow", ["rows", "time", "added peak memory", "the result"], table)
    header = ["call", "host synchronisations", "operations"]
    print_table("The same on a second device, with 100,000 rows", header, in_own_process(waits, 100_000, options.seed))


if __name__ == "__main__":
    main(__doc__, run)
