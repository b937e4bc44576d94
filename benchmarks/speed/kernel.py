"""All 792 vertices of "choose 5 of 12" through `Credo.risk`, beside a loop over decisions and beside the floor."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchcredo as tc

from ..common import print_table
from .harness import ReadyMade, fastest, main, normal, seconds


def floor(draws: Tensor, vertices: Tensor, rows: int) -> None:
    """The least that any method must do: every objective, and each draw's best."""
    weights = vertices.T.contiguous()
    buffer = draws.new_empty(rows, len(vertices))
    for chunk in draws.split(rows):
        torch.mm(chunk, weights, out=buffer[: len(chunk)]).amin(1)


def loop_over_decisions(draws: np.ndarray, vertices: np.ndarray, scores: np.ndarray) -> np.ndarray:
    risks = []
    ordered = np.sort(scores)
    for index, z in enumerate(vertices):
        edges = np.delete(vertices, index, 0) - z
        margins = (draws @ (edges / np.linalg.norm(edges, axis=1, keepdims=True)).T).min(1)
        risks.append(1 - np.searchsorted(ordered, margins, "right").mean() / (len(scores) + 1))
    return np.array(risks)


def against_floor(credo: tc.Credo, vertices: Tensor, floors: list[partial[None]], rounds: int) -> None:
    methods = ("p", "mc")
    times = fastest(*(partial(credo.risk, vertices, method=method) for method in methods), *floors, rounds=rounds)
    least = min(times[len(methods) :])
    print_table(
        f"The same at epsilon {credo.epsilon}, where the floor takes {1e3 * least:.0f} ms",
        ["method", "time", "times the floor"],
        [
            [method, f"{1e3 * spent:.0f} ms", f"{spent / least:.2f}"]
            for method, spent in zip(methods, times, strict=False)
        ],
    )


def run(options: Namespace) -> None:
    count, sample, rounds = (4000, 100, 1) if options.quick else (100_000, 2000, 15)
    problem = tc.LinearProgram(A_eq=np.ones((1, 12)), b_eq=[5], bounds=(0, 1))
    vertices = problem.vertices.to(options.device)
    draws = normal(count, 12, options=options)
    rows = draws[:200] + 0.03 * normal(200, 12, options=options, stream=1)

    def credo(epsilon: float = 0.0, num_samples: int = count) -> tc.Credo:
        return tc.Credo(problem, ReadyMade(draws), epsilon=epsilon, num_samples=num_samples).calibrate(rows)

    floors = [partial(floor, draws, vertices, size) for size in (128, 256, 512, 1024, 2048, 8192)]
    ours, *floor_times = fastest(partial(credo().risk, vertices), *floors, rounds=rounds)
    few = credo(num_samples=sample)
    arrays = [tensor.cpu().numpy() for tensor in (draws[:sample], vertices, few.scores)]
    looped: list[np.ndarray] = []
    loop = seconds(lambda: looped.append(loop_over_decisions(*arrays))) * count / sample
    np.testing.assert_allclose(few.risk(vertices).cpu(), looped[0], atol=1e-12)
    print_table(
        f"792 decisions, {count:,} draws, 200 scores, epsilon 0",
        ["method", "time", "ratio"],
        [
            ["`Credo.risk`", f"{1e3 * ours:.0f} ms", f"{ours / min(floor_times):.2f} times the floor"],
            ["the floor, at its best chunk size", f"{1e3 * min(floor_times):.0f} ms", ""],
            [
                f"a NumPy loop, scaled up from {sample:,} draws",
                f"{loop:.0f} s",
                f"{loop / ours:,.0f} times `Credo.risk`",
            ],
        ],
    )

    against_floor(credo(0.05), vertices, floors, rounds)

    table = []
    count //= 5
    for epsilon in (0.05, 0.2, 0.5, 1.0, 2.0):
        wider = credo(epsilon, count)
        (spent,) = fastest(partial(wider.risk, vertices), rounds=1 if options.quick else 2)
        inside = float((problem.regret(vertices, draws[:count]) <= epsilon).sum()) / count
        table.append([epsilon, f"{inside:.1f}", f"{1e3 * spent:.0f} ms", f"{1e6 * spent / count / inside:.1f} µs"])
    print_table(
        f"Larger epsilons, {count:,} draws", ["epsilon", "decisions inside per draw", "time", "per pair inside"], table
    )


if __name__ == "__main__":
    main(__doc__, run)
