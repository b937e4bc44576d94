"""What one step of a monitor costs, after few cases and after many, and a backtest beside advice for its rows."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch

import torchcredo as tc

from ..common import print_table
from .harness import NoisyContext, choices, fastest, main, normal

_BATCH = 1000


def run(options: Namespace) -> None:
    steps(options)
    backtests(options)


def backtests(options: Namespace) -> None:
    sizes = (50, 500) if options.quick else (2_000, 20_000)
    x = normal(1000 + sizes[-1], 20, options=options)
    y = x + normal(*x.shape, options=options, stream=1)
    problem = tc.FiniteProblem(torch.eye(20, dtype=torch.float64, device=options.device))
    table = []
    for name, model in (("`ResidualModel`", tc.ResidualModel()), ("a model of your own", NoisyContext())):
        credo = tc.Credo(problem, model, epsilon=0.5)
        with warnings.catch_warnings(action="ignore", category=tc.CredoWarning):
            advice = credo.fit(y[:500], x=x[:500]).calibrate(y[500:1000], x=x[500:1000]).recommend(x=x[:1])
            for size in sizes:
                rows = slice(1000, 1000 + size)
                advised = _cpu_seconds(partial(credo.recommend, x=x[rows]))
                tested = _cpu_seconds(partial(credo.backtest, advice, y[rows], x=x[rows]))
                table.append([name, f"{size:,}", f"{advised:.2f} s", f"{tested:.2f} s", f"{tested / advised:.1f}"])
    header = ["model", "rows", "`recommend`", "`backtest`", "ratio"]
    print_table("The advice among 20 options, K = 100, n = 500, in CPU time", header, table)


def _cpu_seconds(call: Callable[[], object]) -> float:
    times = []
    for _ in range(2):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def steps(options: Namespace) -> None:
    z = choices(4, 14)[:100].to(options.device)
    x = normal(500, 14, options=options)
    credo = tc.Credo(tc.FiniteProblem(z), NoisyContext(), epsilon=3.0)
    credo.calibrate(x + normal(*x.shape, options=options, stream=1), x=x)
    today = x[:1]
    outcomes = iter(today + normal(10_000, 1, 14, options=options, stream=2))

    def after(cases: int) -> tc.Monitor:
        monitor = credo.monitor(z[0])
        for batch in range(cases // _BATCH):
            contexts = normal(_BATCH, 14, options=options, stream=3 + 2 * batch)
            monitor.predict(x=contexts)
            monitor.observe(contexts + normal(_BATCH, 14, options=options, stream=4 + 2 * batch))
        return monitor

    def step(monitor: tc.Monitor) -> None:
        monitor.predict(x=today)
        monitor.observe(next(outcomes))

    many = 2_000 if options.quick else 100_000
    young = after(_BATCH)
    old = after(many)
    calls = {
        "`risk` for one case, calibrated": lambda: credo.risk(z[0], x=today, method="calibrated"),
        f"`predict` and `observe`, after {_BATCH:,} cases": lambda: step(young),
        f"the same, after {many:,}": lambda: step(old),
    }
    times = fastest(*calls.values(), rounds=3 if options.quick else 200)
    table = [
        [name, f"{1e3 * spent:.2f} ms", f"{spent / times[0]:.1f}"] for name, spent in zip(calls, times, strict=True)
    ]
    print_table("One decision among 100, K = 100, n = 500", ["call", "time", "ratio"], table)


if __name__ == "__main__":
    main(__doc__, run)
