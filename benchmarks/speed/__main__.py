"""Run every benchmark of speed and memory."""

from ..common import machine, option_parser
from . import convex, device, kernel, monitor, overheads, recourse, routes, scaling, scores, solvers, stochastic, tables

if __name__ == "__main__":
    options = option_parser(__doc__).parse_args()
    print(machine(options.device))
    for benchmark in (
        kernel,
        overheads,
        routes,
        scaling,
        solvers,
        scores,
        monitor,
        recourse,
        stochastic,
        convex,
        device,
        tables,
    ):
        benchmark.run(options)
