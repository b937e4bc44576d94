"""What a large call would ask of a GPU, counted on the tests' stand-in for one. It measures no speed."""

import multiprocessing
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor

import torchcredo as tc
from tests.second_device import counting, install

from ..common import print_table
from .harness import NoisyContext, main, normal


def count(options: Namespace) -> list[list[object]]:
    """The stand-in stays in its process for good, so this runs in one of its own."""
    device = install()
    warnings.simplefilter("ignore", tc.CredoWarning)
    x = normal(600 if options.quick else 10_000, 4, options=options).to(device)
    y = x[:500] + normal(500, 4, options=options, stream=1).to(device)
    points = normal(100, 4, options=options, stream=2)
    table = []
    for method, epsilon in (("p", 0.0), ("p", 0.05), ("mc", 0.0), ("calibrated", 0.0)):
        credo = tc.Credo(tc.FiniteProblem(points), NoisyContext(), epsilon=epsilon).calibrate(y, x=x[:500])
        with counting() as counts:
            credo.risk(points.to(device), x=x, method=method)
        table.append([f"`{method}`", epsilon, counts.synchronisations.total(), counts.operations.total()])
    return table


def run(options: Namespace) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table = pool.submit(count, options).result()
    header = ["method", "epsilon", "host synchronisations", "operations"]
    print_table("10,000 cases, 100 draws and 100 decisions on a second device", header, table)


if __name__ == "__main__":
    main(__doc__, run)
