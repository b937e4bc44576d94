"""The ranking table: does a method choose the decision that is optimal most often, and what does that cost?"""

import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as laws

import torchcredo as tc
from benchmarks.common import data_folder, print_table
from torchcredo.models import as_model

from . import datasets, decision_baselines, published
from .harness import Claim, Options, main, mean_and_spread, progress
from .metrics import confidence_ranks

SIGMAS = (0.1, 1.0, 10.0)
SETTINGS = {"I": tc.examples.setting_one, "II": tc.examples.setting_two}
VAE_TRIALS = 20
_WINDOWS, _MONTHS, _STRIDE = 12, 24, 12

MODELS: dict[str, Callable[[int], Any]] = {
    "CREDO, mixture of 1": lambda seed: tc.GaussianMixture(1, seed=seed),
    "CREDO, mixture of 3": lambda seed: tc.GaussianMixture(3, seed=seed),
    "CREDO, mixture of 5": lambda seed: tc.GaussianMixture(5, seed=seed),
    "CREDO, VAE": lambda seed: tc.VAE(seed=seed, progress=False),
    "calibrated, no model": lambda seed: None,
}
BASELINES: dict[str, Callable[[tc.Problem, Tensor], Tensor]] = {
    "predict-then-optimise": lambda problem, y: decision_baselines.predict_then_optimise(y),
    "robust optimisation": lambda problem, y: decision_baselines.robust(y),
    "SPO+": decision_baselines.spo_plus,
    "decision-focused": decision_baselines.decision_focused,
}


class Case(NamedTuple):
    problem: tc.Problem
    past: Tensor
    """`[trials, rows, p]`. CREDO fits on the first half and calibrates on the second; the baselines see both."""
    test: Tensor


class Outcome(NamedTuple):
    """One value for each trial."""

    rank: np.ndarray
    regret: np.ndarray


Column = dict[str, Outcome]


def synthetic(setting: str, sigma: float, authors: bool, trials: int, options: Options) -> Case:
    example = SETTINGS[setting](sigma)
    model = as_model(_authors_law(setting, sigma)) if authors else example.model
    generator = torch.Generator().manual_seed(options.seed_for("ranking", setting, sigma, authors))
    # The authors maximise, which is to minimise the negated scenarios.
    y = model.sample(trials * 1200, generator=generator).view(trials, 1200, 2) * (-1 if authors else 1)
    return Case(example.problem, *y.to(options.device).split([200, 1000], dim=1))


def solar(folder: Path, shuffled: bool, windows: int, options: Options) -> Case:
    installations = datasets.solar(folder)
    thresholds = installations.mean(0).tolist()
    months = np.arange(windows)[:, None] * _STRIDE + np.arange(_MONTHS)
    if shuffled:
        months = np.random.default_rng(options.seed_for("solar")).permuted(months, axis=1)
    y = tc.examples.overload(installations, thresholds)[torch.from_numpy(months)]
    return Case(tc.examples.grid_upgrade(thresholds).problem, *y.to(options.device).split([16, 8], dim=1))


def measure(case: Case, methods: Sequence[str], options: Options) -> Column:
    vertices = case.problem.vertices.to(options.device)
    regrets = case.problem.regret(vertices, case.test).cpu().numpy()
    ranks, column = np.stack([confidence_ranks(trial) for trial in regrets]), {}
    for method in progress(methods, "Methods"):
        chosen = torch.cdist(_choose(method, case, options), vertices).argmin(1).cpu().numpy()
        place = np.arange(len(chosen)), chosen
        column[method] = Outcome(ranks[place], regrets.mean(1)[place])
    return column


def claims(authors: Sequence[Column]) -> list[Claim]:
    """`authors` holds the six columns under the authors' settings."""
    found = []
    for method in ("CREDO, mixture of 3", "predict-then-optimise"):
        pairs = zip(authors, published.RANKING[method], strict=False)
        gap = max(abs(column[method].rank.mean() - paper) for column, paper in pairs)
        statement = f"Authors' settings, {method}: within 0.35 of the paper's ranking"
        found.append(Claim(statement, f"largest gap {gap:.2f}", gap <= 0.35))
    return found


def run(options: Options) -> list[Claim]:
    trials, methods = 1 if options.quick else 100, [*BASELINES, *MODELS]
    grid = [(setting, sigma) for setting in SETTINGS for sigma in SIGMAS]
    tables = {}
    for authors, title in ((True, "The authors' settings"), (False, "The printed settings")):
        tables[authors] = columns = {
            f"{setting}, sigma {sigma:g}": measure(
                synthetic(setting, sigma, authors, trials, options), methods, options
            )
            for setting, sigma in progress(grid[:1] if options.quick else grid, title)
        }
        _print(f"{title}, {trials} trials", columns, range(len(columns)) if authors else None)
    if folder := data_folder():
        windows = 1 if options.quick else _WINDOWS
        columns = {
            name: measure(solar(folder, shuffled, windows, options), methods, options)
            for name, shuffled in (("in time order", False), ("split at random", True))
        }
        _print(f"Solar data, {windows} windows", columns, [-1, -1])
    return claims(list(tables[True].values()))


def _choose(method: str, case: Case, options: Options) -> Tensor:
    if method in BASELINES:
        return case.problem.solve(BASELINES[method](case.problem, case.past))
    chosen = []
    for trial, rows in enumerate(case.past[: VAE_TRIALS if method == "CREDO, VAE" else None]):
        seed, (training, calibration) = options.seed_for(method, trial), rows.chunk(2)
        credo = tc.Credo(case.problem, MODELS[method](seed), seed=seed)
        if credo.model is None:
            chosen.append(credo.calibrate(rows).select())
        else:
            chosen.append(credo.fit(training).calibrate(calibration).select(method="p"))
    return torch.stack(chosen)


def _authors_law(setting: str, sigma: float) -> laws.Distribution:
    """Beside the printed laws, Setting I's mean is ten times smaller, and Setting II's deviations become variances."""
    if setting == "I":
        return laws.Normal(torch.full((2,), -0.1, dtype=torch.float64), math.sqrt(sigma))
    means = torch.tensor([[0, -0.8], [-0.5, 0.25], [0.8, -0.1]], dtype=torch.float64)
    modes = laws.Normal(means, (sigma * means.new_tensor([[0.01], [0.03], [0.02]])).sqrt())
    return laws.MixtureSameFamily(laws.Categorical(means.new_tensor([0.3, 0.4, 0.3])), laws.Independent(modes, 1))


def _print(title: str, columns: dict[str, Column], paper: Sequence[int] | None) -> None:
    rows = []
    for method in next(iter(columns.values())):
        row = [method]
        for index, column in enumerate(columns.values()):
            rank = mean_and_spread(column[method].rank)
            rank = rank if paper is None else published.beside(rank, published.RANKING, method, paper[index])
            row.append(f"{rank} / {column[method].regret.mean():.3f}")
        rows.append(row)
    legend = "rank ± deviation" + ("" if paper is None else " (the paper's)") + " / mean regret"
    print_table(f"{title}: {legend}", ["method", *columns], rows)


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
