"""Margins that need a solver: the paper's curved problems, and the Netlib linear programs."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch

import torchcredo as tc

from ..common import data_folder, print_table
from .harness import ReadyMade, main, normal, seconds

A, B = np.array([[1.0, 1], [-1, 0], [0, -1]]), np.array([1.0, 0, 0])


def algorithm_two(curved_objective: bool, z: np.ndarray, epsilon: float) -> Callable[[np.ndarray], None]:
    """The paper's search for one draw: a solve for the verdict, then ten rounds of solving and projecting if inside."""
    rival, y, weight = cp.Variable(2), cp.Parameter(2), 0.05 * curved_objective
    if curved_objective:
        solve = cp.Problem(cp.Minimize(y @ rival + weight * cp.sum_squares(rival)), [A @ rival <= B])
    else:
        solve = cp.Problem(cp.Minimize(y @ rival), [0.1 * cp.norm(rival) <= B - A @ rival])
    moved, start, normal_, offset = cp.Variable(2), cp.Parameter(2), cp.Parameter(2), cp.Parameter()
    project = cp.Problem(cp.Minimize(cp.sum_squares(moved - start)), [normal_ @ moved + offset <= 0])

    def search(draw: np.ndarray) -> None:
        y.value = start.value = draw
        for step in range(10):
            best = solve.solve("CLARABEL")
            if step == 0 and draw @ z + weight * z @ z - best > epsilon:
                return
            normal_.value, offset.value = rival.value - z, epsilon + weight * (rival.value @ rival.value - z @ z)
            try:
                project.solve("CLARABEL")
            except cp.SolverError:
                continue
            y.value = y.value if moved.value is None else np.clip(moved.value, -1e3, 1e3)

    search(np.ones(2))
    return search


def curved(options: Namespace) -> None:
    table, count = [], 10 if options.quick else 1000
    for name, make in {"QP": tc.examples.quadratic, "SOCP": tc.examples.second_order_cone}.items():
        example = make()
        z, epsilon = example.decisions, example.epsilon
        draws = example.sample(100 * count, seed=options.seed).to(options.device)
        searches = [algorithm_two(name == "QP", point, epsilon) for point in z.numpy()]
        theirs = sum(seconds(partial(search, draw)) for search in searches for draw in draws[:count].cpu().numpy())
        ours = min(estimate(make(), draws[:count])[0] for _ in range(3))
        solves = [estimate(make(), draws[:size])[1] for size in (count, 10 * count, 100 * count)]
        table.append([name, f"{theirs:.1f} s", f"{ours:.2f} s", f"{theirs / ours:.0f}", " / ".join(map(str, solves))])
    header = ["problem", "Algorithm 2 in cvxpy", "torchcredo", "ratio", "solves at 1, 10 and 100 times the draws"]
    print_table(f"The `e` risk of three decisions in {count:,} draws, from a new problem", header, table)


def estimate(example: tc.examples.Example, draws: torch.Tensor) -> tuple[float, int]:
    """The time and the solves that it takes, the check against 100 calibration rows included."""
    credo = tc.Credo(example.problem, ReadyMade(draws), epsilon=example.epsilon, num_samples=len(draws))
    rows = example.sample(min(100, len(draws)), seed=1).to(draws.device)
    return seconds(lambda: credo.calibrate(rows).risk(example.decisions, method="e")), example.problem.solves


def audit_file(path: Path, options: Namespace) -> list[str]:
    """The three costs that weigh most in the optimum vary by 10%. Epsilon is 0.1% of the optimal value."""
    whole = tc.LinearProgram.from_file(path, search="alternating")
    z, costs = whole.solve(whole.file_costs), whole.file_costs
    chosen = np.lexsort([-z.abs().numpy(), -(costs * z).abs().numpy()])[:3].tolist()
    centre = costs[chosen].to(options.device)
    spread = 0.1 * torch.where(centre == 0, centre.abs().max(), centre.abs())
    rows = centre + spread * normal(100, 3, options=options)
    found = []

    def audit() -> None:
        problem = tc.LinearProgram.from_file(path, uncertain=[whole.names[j] for j in chosen])
        law = torch.distributions.Normal(centre, spread)
        credo = tc.Credo(problem, law, epsilon=1e-3 * abs(float(costs @ z)), num_samples=1000).calibrate(rows)
        found.extend([credo, credo.audit(z)])

    spent = seconds(audit)
    credo, report = found
    credo.bound = "upper"
    seconds(lambda: found.append(credo.risk(z)))
    ends = f"{float(found[2]):.3f} to {float(report.columns['risk_p']):.3f}"
    return [path.stem, f"{spent:.1f} s", f"{float(report.columns['risk_mc']):.3f}", ends, str(report.route)]


def run(options: Namespace) -> None:
    curved(options)
    if folder := data_folder():
        paths = sorted((folder / "netlib").glob("sc50a.mps" if options.quick else "*.mps"))
        header = ["model", "time", "`mc`", "`p` at the two ends", "route"]
        print_table(
            "An audit with three uncertain costs and 1,000 draws", header, [audit_file(p, options) for p in paths]
        )


if __name__ == "__main__":
    main(__doc__, run)
