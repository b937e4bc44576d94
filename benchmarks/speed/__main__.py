"""Run every benchmark of speed and memory."""

from ..common import machine, option_parser
from . import convex, kernel, overheads, recourse, routes, scaling, solvers, tables

if __name__ == "__main__":
    options = option_parser(__doc__).parse_args()
    print(machine(options.device))
    for benchmark in (kernel, overheads, routes, scaling, solvers, recourse, convex, tables):
        benchmark.run(options)
