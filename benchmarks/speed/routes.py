"""The default route beside `search="alternating"`, for many different paths across a grid with simulated costs."""

import time
from argparse import Namespace

import numpy as np
import torch

import torchcredo as tc

from ..common import print_table
from .harness import main, normal

SIDE = 8


def grid(search: str) -> tc.LinearProgram:
    nodes = SIDE * SIDE
    arcs = [(node, node + 1) for node in range(nodes) if (node + 1) % SIDE]
    arcs += [(node, node + SIDE) for node in range(nodes - SIDE)]
    unit = np.eye(nodes)
    flow = np.column_stack([unit[start] - unit[end] for start, end in arcs])
    return tc.LinearProgram(A_eq=flow, b_eq=unit[0] - unit[-1], bounds=(0, None), search=search, max_vertices=100)


def run(options: Namespace) -> None:
    trips = 8 if options.quick else 400
    draws = 40
    arcs = 2 * SIDE * (SIDE - 1)
    forecasts = 5 + normal(trips, arcs, options=options)
    samples = forecasts + 0.2 * normal(draws, trips, arcs, options=options, stream=1)
    scores = 0.28 * normal(200, arcs, options=options, stream=2).norm(dim=1)
    paths = grid("alternating").solve(forecasts)
    table = []
    for method in ("mc", "p"):
        seconds = {}
        risks = {}
        for search in ("auto", "alternating", "edges"):
            layer = tc.RiskLayer(grid(search), scores, method=method).eval()
            start = time.process_time()
            risks[search] = layer(paths, samples)
            seconds[search] = time.process_time() - start
            torch.testing.assert_close(risks[search], risks["auto"])
        ratio = seconds["auto"] / seconds["alternating"]
        table.append([method, *(f"{value:.1f} s" for value in seconds.values()), f"{ratio:.2f}"])
    print_table(
        f"{trips} trips with {len(paths.unique(dim=0))} different paths, {draws} draws each: CPU time",
        ["method", "auto", "alternating", "edges", "auto over alternating"],
        table,
    )


if __name__ == "__main__":
    main(__doc__, run)
