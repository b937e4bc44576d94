"""The default route beside the others, for many different paths across the Los Angeles network."""

import time
import warnings
from argparse import Namespace

import pandas as pd
import torch

import torchcredo as tc
from torchcredo.errors import OpenBracketWarning

from ..common import data_folder, print_table
from .harness import main, normal

DRAWS = 40


def run(options: Namespace) -> None:
    folder = data_folder()
    if folder is None:
        return
    names = ("Y_twoyear", "A_downtwon_1221to1256", "b_downtwon_1221to1256")
    times, flow, supply = (pd.read_csv(folder / "la_travel" / f"{name}.csv") for name in names)

    def network(search: str) -> tc.LinearProgram:
        """A low `max_vertices` keeps the one attempt to list them out of the comparison."""
        constraints = {"A_eq": flow.to_numpy(), "b_eq": supply["b"].to_numpy(), "bounds": (0, None)}
        return tc.LinearProgram(**constraints, search=search, max_vertices=2)

    trips = 4 if options.quick else 400
    observed = torch.tensor(times.to_numpy(float), device=options.device)
    forecasts = observed.mean(0) * (1.5 * normal(trips, observed.shape[1], options=options)).exp()
    samples = forecasts * (0.1 * normal(DRAWS, *forecasts.shape, options=options, stream=1)).exp()
    scores = (observed[:200] - observed[200:400]).norm(dim=1)
    paths = network("alternating").solve(forecasts)
    table = []
    for method in ("mc", "p"):
        seconds = {}
        risks = {}
        for search in ("auto", "alternating", "edges"):
            layer = tc.RiskLayer(network(search), scores, method=method).eval()
            start = time.process_time()
            with warnings.catch_warnings(action="ignore", category=OpenBracketWarning):
                risks[search] = layer(paths, samples)
            seconds[search] = time.process_time() - start
        # Edges give exact margins. A search that leaves a bracket open may only read higher.
        excess = {search: risks[search] - risks["edges"] for search in ("auto", "alternating")}
        assert all(values.min() > -1e-9 for values in excess.values())
        ratio = seconds["auto"] / seconds["alternating"]
        table.append([method, *(f"{value:.1f} s" for value in seconds.values()), f"{ratio:.2f}"])
        table[-1].append(" / ".join(f"{values.max():.3f}" for values in excess.values()))
    print_table(
        f"{trips} trips with {len(paths.unique(dim=0))} different paths, {DRAWS} draws each: CPU time",
        ["method", "auto", "alternating", "edges", "auto over alternating", "most above the exact risk"],
        table,
    )


if __name__ == "__main__":
    main(__doc__, run)
