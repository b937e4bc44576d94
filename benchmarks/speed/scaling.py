"""Time and peak memory when the contexts, the draws, the calibration rows or the vertices grow tenfold."""

import multiprocessing
import re
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchcredo as tc

from ..common import print_table
from .harness import NoisyContext, choices, main, normal, seconds

BASE = {"contexts": 10_000, "K": 100, "n": 500, "vertices": 100}
RISKS = ("p", "calibrated")


class Cost(NamedTuple):
    seconds: float
    peak: float
    result: float


def peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    status = Path("/proc/self/status")
    return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**10 if status.exists() else float("nan")


def measure(sizes: dict[str, int], method: str, options: Namespace) -> Cost:
    """Calibration and one call. A risk is timed twice, and the faster counts."""
    z = choices(4, 14)[: sizes["vertices"]].to(options.device)
    x, new = normal(sizes["n"], 14, options=options), normal(sizes["contexts"], 14, options=options, stream=1)
    y = x + 0.1 * normal(*x.shape, options=options, stream=2)

    def call() -> Tensor:
        credo = tc.Credo(tc.FiniteProblem(z), NoisyContext(0.1), num_samples=sizes["K"]).calibrate(y, x=x)
        if method == "regret_bound":
            return credo.regret_bound(z, x=new)
        if method == "recommend":
            return credo.recommend(x=new).decisions
        return credo.risk(z, x=new, method=method)

    spent = min(seconds(call) for _ in range(2 if method in RISKS and not options.quick else 1))
    values = z.shape[1] + 2 if method == "recommend" else len(z)
    return Cost(spent, peak_megabytes(options.device), 8 * len(new) * values / 2**20)


def in_a_new_process(sizes: dict[str, int], method: str, options: Namespace) -> Cost:
    """A process's peak memory never falls, so each measurement needs its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, sizes, method, options).result()


def run(options: Namespace) -> None:
    base, table = BASE | {"contexts": 100} if options.quick else BASE, []
    for method in ("p",) if options.quick else (*RISKS, "regret_bound", "recommend"):
        before = in_a_new_process(base, method, options)
        for name in base if method in RISKS and not options.quick else ("contexts",):
            after = in_a_new_process(base | {name: 10 * base[name]}, method, options)
            growth = (f"{after.peak - before.peak:+.0f} MB", f"{after.result - before.result:+.0f} MB")
            times = (f"{after.seconds:.1f} s", f"{after.seconds / before.seconds:.1f}")
            table.append([f"`{method}`", name, *times, *growth])
    start = ", ".join(f"{name} {size:,}" for name, size in base.items())
    print_table(f"Growth from: {start}", ["method", "ten times the", "time", "ratio", "peak memory", "result"], table)


if __name__ == "__main__":
    main(__doc__, run)
