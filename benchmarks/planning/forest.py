"""The forest's calibrated risk and regret bound on the energy and travel data, beside supervised learners."""

import sys
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from crepes import ConformalPredictiveSystem
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from venn_abers import VennAbers

import torchcredo as tc
from benchmarks.common import data_folder, print_table
from benchmarks.paper import datasets
from benchmarks.paper.boosting import tuned_classifier
from benchmarks.paper.datasets import Task
from benchmarks.paper.harness import Claim, Options, main, progress
from benchmarks.paper.metrics import brier
from benchmarks.paper.real_data import MAIN_MODEL, MODELS, Split

LEVEL = 0.9
FOREST = "ForestModel"
CONSTANT = "constant"
BOOSTED = "boosted classifier"
_SPLITS = {"energy": 20, "travel": 6}
_MONDRIAN_BINS = 5


class Outcome(NamedTuple):
    """One split's test rows: the policy's regrets, and each method's risks and regret bounds."""

    regret: np.ndarray
    risks: dict[str, np.ndarray]
    bounds: dict[str, np.ndarray]


class Thirds(NamedTuple):
    fit: np.ndarray
    calibration: np.ndarray
    test: np.ndarray


def measure(task: Task, index: int, options: Options) -> Outcome:
    """Every method on the random split number `index`."""
    seed = options.seed_for("forest", index)
    order = np.random.default_rng(seed).permutation(len(task.y))
    split = Split(task, order[:150] if options.quick else order, options.device)
    features, regret = (Thirds(*np.array_split(table, 3)) for table in split.supervised())
    trees = 2 if options.quick else 200
    # venn-abers warns of its own NaNs, and crepes of a bin with too few rows, whose infinite bound is reported.
    with warnings.catch_warnings(action="ignore"):
        risks = _supervised_risks(features, regret, seed, trees)
        bounds = _supervised_bounds(features, regret, seed, trees)
    for name, model in ((MAIN_MODEL, MODELS[MAIN_MODEL](seed, 0)), (FOREST, tc.ForestModel())):
        credo = tc.Credo(task.problem, model, num_samples=10 if options.quick else 100)
        credo.fit(split.y[0], x=split.x[0]).calibrate(split.y[1], x=split.x[1])
        risks[name] = credo.risk(split.policy, x=split.x[2], method="calibrated").cpu().numpy()
        bounds[name] = credo.regret_bound(split.policy, x=split.x[2], level=LEVEL).cpu().numpy()
    return Outcome(regret.test, risks, bounds)


def pinball(bound: np.ndarray, regret: np.ndarray) -> float:
    """The loss that the true `LEVEL` quantile of the regret minimises."""
    excess = regret - bound
    return float(np.maximum(LEVEL * excess, (LEVEL - 1) * excess).mean())


def run(options: Options) -> list[Claim]:
    folder = data_folder()
    if folder is None:
        return []
    claims = []
    for name, read in (("energy", datasets.energy), ("travel", datasets.travel)):
        task = read(folder)
        count = 1 if options.quick else _SPLITS[name]
        outcomes = [measure(task, index, options) for index in progress(range(count), name)]
        title = f"{name.capitalize()}, {count} random splits"
        _report_risks(title, outcomes)
        claims.append(_report_bounds(title, outcomes))
    return claims


def _supervised_risks(features: Thirds, regret: Thirds, seed: int, trees: int) -> dict[str, np.ndarray]:
    failed = Thirds(*(part > 0 for part in regret))
    on_both = tuned_classifier(
        np.concatenate([features.fit, features.calibration]),
        np.concatenate([failed.fit, failed.calibration]),
        seed,
        most_trees=trees,
    )
    on_first = tuned_classifier(features.fit, failed.fit, seed, most_trees=trees)
    calibrator = VennAbers()
    calibrator.fit(on_first.predict_proba(features.calibration), failed.calibration.astype(int))
    merged, interval = calibrator.predict_proba(on_first.predict_proba(features.test))
    return {
        CONSTANT: np.full(len(failed.test), failed.calibration.mean()),
        BOOSTED: on_both.predict_proba(features.test)[:, 1],
        "venn-abers, merged": merged[:, 1],
        "venn-abers, upper": interval[:, 1],
    }


def _supervised_bounds(features: Thirds, regret: Thirds, seed: int, trees: int) -> dict[str, np.ndarray]:
    mean = ExtraTreesRegressor(trees, min_samples_leaf=5, max_features=0.3, random_state=seed)
    mean.fit(features.fit, regret.fit)
    means = Thirds(*map(mean.predict, features))
    scales = Thirds(*(part + means.fit.mean() / 2 for part in means))
    edges = np.quantile(means.fit, np.linspace(0, 1, _MONDRIAN_BINS + 1)[1:-1])
    bins = Thirds(*(np.digitize(part, edges) for part in means))
    settings = {"learning_rate": 0.05, "max_depth": 4, "max_features": 0.3, "max_bins": 32, "random_state": seed}
    quantile = HistGradientBoostingRegressor(
        "quantile", quantile=LEVEL, max_iter=trees, early_stopping=True, **settings
    )
    quantile.fit(features.fit, regret.fit)
    return {
        CONSTANT: _crepes(Thirds(*map(np.zeros_like, regret)), regret),
        "crepes, trees, normalised": _crepes(means, regret, sigmas=scales),
        "crepes, trees, Mondrian": _crepes(means, regret, bins=bins),
        "crepes, boosted quantile": _crepes(Thirds(*map(quantile.predict, features)), regret),
    }


def _crepes(forecast: Thirds, regret: Thirds, **options: Thirds) -> np.ndarray:
    """The `LEVEL` quantile of a conformal predictive system for the regret."""
    system = ConformalPredictiveSystem()
    system.fit(regret.calibration - forecast.calibration, **{name: part.calibration for name, part in options.items()})
    at_test = {name: part.test for name, part in options.items()}
    return system.predict(forecast.test, higher_percentiles=100 * LEVEL, y_min=0, **at_test).ravel()


def _report_risks(title: str, outcomes: Sequence[Outcome]) -> None:
    names = list(outcomes[0].risks)
    scores = {name: np.array([brier(each.risks[name], each.regret > 0) for each in outcomes]) for name in names}
    rows = [
        [
            name,
            f"{np.mean([each.risks[name] for each in outcomes]):.3f}",
            f"{scores[name].mean():.4f}",
            *_against_forest(name, scores, digits=4),
        ]
        for name in names
    ]
    rate = np.mean([each.regret > 0 for each in outcomes])
    header = ["risk from", "mean risk", "Brier score", "less the forest's", "splits won against it"]
    print_table(f"{title}: observed failure rate {rate:.3f}", header, rows)


def _report_bounds(title: str, outcomes: Sequence[Outcome]) -> Claim:
    names = list(outcomes[0].bounds)
    losses = {name: np.array([pinball(each.bounds[name], each.regret) for each in outcomes]) for name in names}
    covered = {name: np.array([(each.regret <= each.bounds[name]).mean() for each in outcomes]) for name in names}
    rows = [
        [name, f"{covered[name].mean():.3f}", f"{losses[name].mean():.2f}", *_against_forest(name, losses, digits=2)]
        for name in names
    ]
    header = ["bound from", "coverage", "pinball loss", "less the forest's", "splits won against it"]
    print_table(f"{title}: the {LEVEL:.0%} regret bound", header, rows)
    coverage = covered[FOREST].mean()
    noise = _noise(covered[FOREST])
    measured = f"{coverage:.3f}, noise {noise:.3f}"
    return Claim(f"{title}: its regret bound covers", measured, coverage >= LEVEL - noise, is_promise=True)


def _against_forest(name: str, losses: dict[str, np.ndarray], digits: int) -> list[str]:
    if name == FOREST:
        return ["", ""]
    gaps = losses[name] - losses[FOREST]
    return [f"{gaps.mean():+.{digits}f} ± {_noise(gaps):.{digits}f}", str((gaps < 0).sum())]


def _noise(values: np.ndarray) -> float:
    """Two standard errors of the mean over the splits."""
    return 2 * values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
