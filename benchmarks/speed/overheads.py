"""What the checks add to a small call, and what calibration adds to a large one."""

import time
from argparse import Namespace
from functools import partial

import torchcredo as tc

from ..common import print_table
from .harness import NoisyContext, ReadyMade, choices, fastest, main, normal, seconds
from .kernel import loop_over_decisions


def small(options: Namespace) -> None:
    example = tc.examples.setting_one()
    draws, rows = example.sample(200, seed=options.seed).to(options.device).split(100)
    z = example.decisions.to(options.device)
    credo = tc.Credo(example.problem, ReadyMade(draws)).calibrate(rows)
    arrays = [tensor.cpu().numpy() for tensor in (draws, z, credo.scores)]
    calls = {
        "a NumPy loop over the three vertices": partial(loop_over_decisions, *arrays),
        "`risk`": partial(credo.risk, z),
        "`audit`, with every column": partial(credo.audit, z),
    }
    times = fastest(*calls.values(), rounds=5 if options.quick else 500)
    table = [
        [name, f"{1e3 * spent:.2f} ms", f"{spent / times[0]:.1f}"] for name, spent in zip(calls, times, strict=True)
    ]
    print_table("Setting I, K = n = 100", ["call", "time", "ratio"], table)


def calibrated(options: Namespace) -> None:
    contexts, z = 200 if options.quick else 10_000, choices(4, 14)[:1000].to(options.device)
    x, new = normal(500, 14, options=options), normal(contexts, 14, options=options, stream=1)
    y = x + normal(500, 14, options=options, stream=2)
    best = {"mc": float("inf"), "calibrated": float("inf")}
    for _ in range(1 if options.quick else 3):
        for method in best:
            credo = tc.Credo(tc.FiniteProblem(z), NoisyContext()).calibrate(y, x=x)
            best[method] = min(best[method], seconds(partial(credo.risk, z, x=new, method=method)))
    table = [[f"`{method}`", f"{spent:.2f} s", f"{spent / best['mc']:.2f}"] for method, spent in best.items()]
    print_table(
        f"1,000 decisions in {contexts:,} contexts, K = 100, n = 500, first call", ["method", "time", "ratio"], table
    )


def many_cases(options: Namespace) -> None:
    """A model of the user's own is asked for one case at a time when a rule chooses, which costs the advice dearly."""
    z = choices(3, 10)[:100].to(options.device)
    x = normal(1000, 10, options=options)
    y = x + normal(1000, 10, options=options, stream=2)
    table = []
    for model, count in ((tc.ResidualModel(), 100_000), (NoisyContext(), 20_000)):
        new = normal(200 if options.quick else count, 10, options=options, stream=1)
        times = []
        for ask in (
            lambda credo, x: credo.risk(z, x=x, method="calibrated"),
            lambda credo, x: credo.regret_bound(z, x=x),
            lambda credo, x: credo.recommend(x=x),
        ):
            credo = tc.Credo(tc.FiniteProblem(z), model).fit(y[:500], x=x[:500]).calibrate(y[500:], x=x[500:])
            start = time.process_time()
            seconds(partial(ask, credo, new))
            times.append(time.process_time() - start)
        table.append([type(model).__name__, f"{len(new):,}", *(f"{t:.1f} s ({t / times[0]:.1f}x)" for t in times)])
    header = ["model", "cases", "calibrated risk", "`regret_bound`", "`recommend`"]
    print_table("100 decisions, K = 100, n = 500, processor time of a first call", header, table)


def run(options: Namespace) -> None:
    small(options)
    calibrated(options)
    many_cases(options)


if __name__ == "__main__":
    main(__doc__, run)
