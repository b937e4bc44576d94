"""Train a linear forecaster by several losses, and compare its decisions and the time that an epoch takes.

Every loss gets the same three learning rates and the same epochs, and the validation rows pick among them. Times are
the process's CPU time, so other work on the machine counts for little.
"""

import argparse
from dataclasses import replace

import numpy as np
import pyepo
import torch
from tqdm import tqdm

import torchcredo as tc
from benchmarks.common import machine, option_parser, print_table

from . import recourse
from .tasks import Maker, Rows, Task, knapsack, large_grid, skewed, small_grid
from .training import CACHED_LOSSES, LOSSES, epochs, tuned

TASKS: dict[str, Maker] = {"skewed": skewed, "small-grid": small_grid, "large-grid": large_grid, "knapsack": knapsack}
EPOCHS = 20


def build(name: str, seed: int, options: argparse.Namespace) -> Task:
    task = TASKS[name](32 if options.quick else 1024, seed)
    return replace(task, rows=Rows(*(column.to(options.device) for column in task.rows)))


def compare_decisions(name: str, options: argparse.Namespace) -> None:
    seeds = 2 if options.quick else 5
    results = []
    for seed in tqdm(range(options.seed, options.seed + seeds), name, disable=None, leave=False):
        task = build(name, seed, options)
        losses = LOSSES | CACHED_LOSSES if task.problem.program(options.device).needs_solver else LOSSES
        results.append([tuned(task, make, 1 if options.quick else EPOCHS, seed) for make in losses.values()])
    table = np.array(results)
    baseline = list(losses).index("SPO+")
    # The seeds differ far more than the losses do, so the error that matters is that of a paired difference.
    errors = (table - table[:, baseline, None]).std(0, ddof=1) / np.sqrt(seeds)
    means = table.mean(0)
    rows = []
    for loss, (share, regret), (share_error, regret_error) in zip(losses, means, errors, strict=True):
        ratio = regret / means[baseline, 1]
        rows.append([loss, f"{share:.3f} ({share_error:.3f})", f"{regret:.4f} ({regret_error:.4f})", f"{ratio:.3f}"])
    print_table(
        f"{name}: means over {seeds} seeds (standard error of the difference from SPO+)",
        ["loss", "not optimal", "regret", "regret over SPO+'s"],
        rows,
    )


def compare_times(options: argparse.Namespace) -> None:
    tasks = {name: build(name, options.seed, options) for name in options.tasks if name != "skewed"}
    if "large-grid" in tasks:
        model = pyepo.model.shortestPathModel((10, 10), backend="ortools")
        problem = tc.OracleProblem.from_pyepo(model)
        tasks["large-grid, by OR-Tools"] = replace(tasks["large-grid"], model=model, problem=problem)
    count = 2 if options.quick else 10
    table = []
    for name, task in tasks.items():
        names = ["SPO+", "risk, regret recipe"]
        if task.problem.program(options.device).needs_solver:
            names += ["SPO+, a fifth solved", "risk, regret recipe, a fifth solved"]
        runs = [epochs((LOSSES | CACHED_LOSSES)[loss](task), task.training, 0.03, options.seed) for loss in names]
        # The losses take turns, so that all meet the same load. The first epoch warms up.
        times = np.array([[next(run).seconds for run in runs] for _ in range(count + 1)][1:]).T
        for loss, seconds in zip(names, times, strict=True):
            halves = [seconds[half].sum() / times[0, half].sum() for half in np.split(np.arange(count), 2)]
            table.append([name, loss, f"{1e3 * seconds.mean():,.0f}", *(f"{ratio:.2f}" for ratio in halves)])
    print_table(
        f"CPU time for an epoch, over {count} epochs",
        ["task", "loss", "ms", "over SPO+'s, first half", "second half"],
        table,
    )


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--only", choices=["decisions", "times", "recourse"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(machine(options.device))
    if options.only in (None, "decisions"):
        for name in options.tasks:
            compare_decisions(name, options)
    if options.only in (None, "times"):
        compare_times(options)
    if options.only in (None, "recourse"):
        recourse.run(options)


if __name__ == "__main__":
    main()
