"""`solve_stochastic` on published two-stage programs, and beside a highspy loop of one extensive form for each case."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import sparse

import torchcredo as tc
from torchcredo.problems.linear import LinearModel

from ..common import data_folder, print_table
from .harness import main
from .recourse import highs_of, network, timed

_LISTED = {
    "farmer": -108390,
    "chem": -13009.1667,
    "airlift": 249101.672,
    "pgp2": 447.3243,
    "baa99": -238.7783,
    "sslp_5_25_50": -121.6,
}
"""The optima quoted by SMPSFormat.jl, mpi-sppy's manual and a table of Mészáros's set; that of baa99 is HiGHS's."""
_SAMPLED = {"lands_lsw": (225.624, 1000, 200_000), "20term": (254311.55, 100, 2000)}
"""The upper estimate of Linderoth, Shapiro and Wright (2006); and our draws to plan with, and to test on."""


def published(folder: Path, options: Namespace) -> None:
    table = []
    for name, optimum in list(_LISTED.items())[: 2 if options.quick else None]:
        problem, law = tc.read_smps(folder / name / name)
        y, weights = law.support()
        plan, seconds = timed(problem.solve_stochastic, y, weights=weights)
        cost = float(weights @ problem.objective(plan, y))
        np.testing.assert_allclose(cost, optimum, rtol=1e-5)
        table.append(
            [name, f"all {len(y)}", f"{cost:.4f}", optimum, f"{abs(cost / optimum - 1):.1g}", f"{seconds:.2f} s"]
        )
    for name, (estimate, count, tests) in {} if options.quick else _SAMPLED.items():
        problem, law = tc.read_smps(folder / name / name)
        y = law.sample(count + tests, generator=torch.Generator().manual_seed(options.seed))
        plan, seconds = timed(problem.solve_stochastic, y[:count])
        costs = problem.objective(plan, y[count:])
        cost = f"{costs.mean():.2f} ± {costs.std() / tests**0.5:.2f}"
        table.append(
            [name, f"{count:,} draws", cost, estimate, f"{costs.mean() / estimate - 1:.2%}", f"{seconds:.2f} s"]
        )
    header = ["program", "scenarios", "the plan's cost", "published", "difference", "CPU time"]
    print_table("Published programs. A plan from draws is tested on fresh ones, with a standard error", header, table)


def by_loop(model: LinearModel, y: np.ndarray, *, warm: bool) -> np.ndarray:
    """The least mean costs, for a model whose rows all hold recourse. The matrix is built once."""
    region, second, count = model.polyhedron, model.recourse, len(y)

    def spread(values: np.ndarray, weight: float = 1) -> np.ndarray:
        return np.r_[values[~second], np.tile(values[second] * weight, count)]

    blocks = [sparse.vstack([region.matrix[:, ~second]] * count), sparse.block_diag([region.matrix[:, second]] * count)]
    whole = replace(
        region, matrix=sparse.hstack(blocks, format="csr"), lower=spread(region.lower), upper=spread(region.upper)
    )
    cost = spread(model.parametric.cost, 1 / count)
    solver, values = None, []
    for case in y.swapaxes(0, 1):
        lower, upper = (side.ravel() for side in region.sides.moved((model.side_loading @ case.T).T))
        if warm and solver is not None:
            solver.changeRowsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
        else:
            solver = highs_of(replace(whole, row_lower=lower, row_upper=upper), cost, integer=False)
        solver.run()
        values.append(solver.getObjectiveValue())
    return np.array(values)


def beside_a_loop(options: Namespace) -> None:
    table = []
    for sites, towns, cases in [(4, 6, 4)] if options.quick else [(4, 6, 64), (10, 30, 8)]:
        build, y = network(sites, towns, 100 * cases, options.seed)
        y = y.reshape(100, cases, towns)
        build().solve_stochastic(y[:2, 0])  # The first call in a process imports modules.
        problem = build()
        model = LinearModel.from_state(problem.get_state())
        plans, ours = timed(problem.solve_stochastic, y)
        least, cold = timed(by_loop, model, y, warm=False)
        warm = timed(by_loop, model, y, warm=True)[1]
        costs = [problem.objective(plan, y[:, case]).mean() for case, plan in enumerate(plans)]
        np.testing.assert_allclose(costs, least, rtol=1e-7)
        table.append(
            [f"{sites} sites, {towns} towns", *(f"{1e3 * seconds / cases:.1f} ms" for seconds in (ours, cold, warm))]
        )
    header = ["problem", "torchcredo", "a new highspy model for each case", "one model, warm from case to case"]
    print_table(
        "CPU time for a case of 100 scenarios. Among tied plans, a warm start's depends on the order", header, table
    )


def run(options: Namespace) -> None:
    beside_a_loop(options)
    if (folder := data_folder()) is not None:
        published(folder / "smps", options)


if __name__ == "__main__":
    main(__doc__, run)
