"""Train a linear forecaster by four losses, and compare its decisions and the time that an epoch takes.

Every loss gets six settings and the same epochs, and the validation rows pick among them. Times are the process's CPU
time, so other work on the machine counts for little.
"""

import argparse
from statistics import median

import numpy as np
import torch
from tqdm import tqdm

import torchcredo as tc
from benchmarks.common import machine, option_parser, print_table

from .tasks import Task, shortest_path, skewed
from .training import METHODS, epochs, through, tuned

BATCH_SIZE = 128


def compare_decisions(task: Task, count: int, options: argparse.Namespace) -> None:
    seeds, size, count = (2, 128, 1) if options.quick else (5, 1024, count)
    results = []
    for seed in tqdm(range(options.seed, options.seed + seeds), task.name, disable=None, leave=False):
        rows = task.rows(12 * size, seed, options.device)
        splits = [rows.take(part) for part in (slice(size), slice(size, 2 * size), slice(2 * size, None))]
        results.append([tuned(task, method, splits, count, BATCH_SIZE, seed) for method in METHODS])
    table = np.array(results)
    # The seeds differ far more than the losses do, so the error that matters is that of a paired difference.
    errors = (table - table[:, -1:]).std(0, ddof=1) / np.sqrt(seeds)
    print_table(
        f"{task.name}: means over {seeds} seeds (standard error of the difference from risk)",
        ["loss", "not optimal, tuned for it", "its regret", "not optimal, tuned for regret", "its regret"],
        [
            [method.name, *(f"{mean:.3f}" + (f" ({error:.3f})" if error else "") for mean, error in cells)]
            for method, cells in zip(METHODS, map(zip, table.mean(0), errors), strict=True)
        ],
    )


def compare_times(task: Task, options: argparse.Namespace, *, other_forms: bool = False) -> None:
    rows, columns = task.rows(128 if options.quick else 1024, options.seed, options.device), []
    losses = {method.name: method.make(task, 1.0) for method in METHODS}
    if other_forms and not options.quick:
        listed, oracle = (
            tc.RiskLayer(problem, method="mc", temperature=1.0)
            for problem in (task.problem, tc.OracleProblem.from_pyepo(task.model))
        )
        losses["risk, compiled"] = through(torch.compile(listed, fullgraph=True, dynamic=False))
        losses["risk, through PyEPO's solver"] = through(oracle)
    for batch_size in (BATCH_SIZE, 32):
        runs = [epochs(loss, rows, 0.03, batch_size, options.seed) for loss in losses.values()]
        # The losses take turns, so that all meet the same load. The first epoch warms up and compiles.
        times = [[next(run)[1] for run in runs] for _ in range(2 if options.quick else 6)][1:]
        seconds = dict(zip(losses, map(median, zip(*times, strict=True)), strict=True))
        columns += [[f"{1e3 * value:,.1f}" for value in seconds.values()]]
        columns += [[f"{seconds['SPO+'] / value:.3g}" for value in seconds.values()]]
    print_table(
        f"{task.name}: median CPU time for an epoch of {len(rows.x):,} rows",
        ["loss", f"ms, batches of {BATCH_SIZE}", "speed over SPO+", "ms, batches of 32", "speed over SPO+"],
        zip(losses, *columns, strict=True),
    )


def main() -> None:
    options = option_parser(__doc__).parse_args()
    torch.set_num_threads(1)
    print(machine(options.device))
    costs, grid = skewed(), shortest_path()
    compare_decisions(costs, 40, options)
    compare_times(costs, options)
    compare_decisions(grid, 20, options)
    compare_times(grid, options, other_forms=True)


if __name__ == "__main__":
    main()
