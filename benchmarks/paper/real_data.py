"""Real data: the risk of acting on a ridge forecast, on the energy and travel data, on random splits and in order."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor

import torchcredo as tc
from benchmarks.common import data_folder, print_table

from . import datasets
from .boosting import tuned_classifier
from .datasets import Task
from .harness import Claim, Options, library_warnings, main, progress
from .metrics import brier

METHODS = ("p", "e", "mc", "calibrated")
MAIN_MODEL = "ridge and residuals"
MODELS: dict[str, Callable[[int, int], Any]] = {
    MAIN_MODEL: lambda seed, epochs: tc.ResidualModel(_ridge(), seed=seed),
    "ridge alone": lambda seed, epochs: tc.PointModel(_ridge(), seed=seed),
    "Gaussian mixture": lambda seed, epochs: tc.GaussianMixture(3, seed=seed),
    "mixture density network": lambda seed, epochs: tc.MixtureDensityNetwork(max_epochs=epochs, seed=seed),
    "VAE": lambda seed, epochs: tc.VAE(max_epochs=epochs, seed=seed),
}
# For every model, and for the claims about the main one, which must resolve a gap of 0.03.
_RANDOM_SPLITS = {"energy": (10, 100), "travel": (5, 20)}


class Outcome(NamedTuple):
    """One split's test rows."""

    failed: np.ndarray
    estimates: dict[tuple[str, str], np.ndarray]
    """By scenario model, which is empty for a baseline, and method."""
    warnings: dict[str, Counter[str]]


class Split:
    """Thirds for fitting, calibration and testing, and the policy "solve for the forecast" fitted on the first."""

    def __init__(self, task: Task, order: np.ndarray, device: torch.device) -> None:
        self.problem = task.problem
        self.x, self.y = (table[torch.from_numpy(order)].to(device).tensor_split(3) for table in (task.x, task.y))
        self.forecaster = _ridge().fit(_array(self.x[0]), _array(self.y[0]))

    def forecast(self, x: Tensor) -> Tensor:
        return x.new_tensor(self.forecaster.predict(_array(x)))

    def policy(self, x: Tensor) -> Tensor:
        return self.problem.solve(self.forecast(x))

    def regret(self, z: Tensor, y: Tensor) -> np.ndarray:
        return _array(_paired(self.problem.regret, z, y))

    def failed(self, z: Tensor, y: Tensor) -> np.ndarray:
        return self.regret(z, y) > 0

    def audit(self, model: Any, num_samples: int, seed: int) -> dict[str, np.ndarray]:
        credo = tc.Credo(self.problem, model, num_samples=num_samples, seed=seed)
        credo.fit(self.y[0], x=self.x[0]).calibrate(self.y[1], x=self.x[1])
        frame = credo.audit(self.policy, x=self.x[2]).to_frame().sort_values("context")
        risks = {method: frame[f"risk_{method}"].to_numpy() for method in METHODS}
        return risks | {"certificate": frame["certificate"].to_numpy()}

    def supervised(self) -> tuple[np.ndarray, np.ndarray]:
        """Every row's features and regret; in the first third, for the decisions of out-of-fold forecasts."""
        out_of_fold = cross_val_predict(_ridge(), _array(self.x[0]), _array(self.y[0]))
        forecast = torch.cat([self.y[0].new_tensor(out_of_fold), *map(self.forecast, self.x[1:])])
        z = self.problem.solve(forecast)
        margin = _paired(self.problem.margin, z, forecast)
        features = _array(torch.cat([torch.cat(self.x), z[:, z.std(0) > 0], margin[:, None]], 1))
        return features, self.regret(z, torch.cat(self.y))

    def boosted(self, seed: int, most_trees: int) -> np.ndarray:
        """Learns from both of the first two thirds."""
        features, regret = self.supervised()
        past = len(self.y[0]) + len(self.y[1])
        classifier = tuned_classifier(features[:past], regret[:past] > 0, seed, most_trees=most_trees)
        return classifier.predict_proba(features[past:])[:, 1]


def measure(task: Task, index: int | None, models: Sequence[str], options: Options, *, boosted: bool = True) -> Outcome:
    """The random split number `index`; for None, the split in time order."""
    seed, rows = options.seed_for("real data", index), len(task.y)
    order = np.arange(rows) if index is None else np.random.default_rng(seed).permutation(rows)
    num_samples, epochs, most_trees = (10, 1, 2) if options.quick else (100, 200, 200)
    split = Split(task, order[: 150 if options.quick else None], options.device)
    calibration, test = (split.failed(split.policy(split.x[part]), split.y[part]) for part in (1, 2))
    outcome = Outcome(test, {("", "constant"): np.full(len(test), calibration.mean())}, {})
    if boosted:
        outcome.estimates["", "gradient boosting"] = split.boosted(seed, most_trees)
    for name in models:
        with library_warnings() as outcome.warnings[name]:
            risks = split.audit(MODELS[name](seed, epochs), num_samples, seed)
        outcome.estimates["", "certificate"] = risks.pop("certificate")
        outcome.estimates.update({(name, method): risk for method, risk in risks.items()})
    return outcome


def claims(name: str, outcomes: Sequence[Outcome]) -> list[Claim]:
    """For two or more random splits. The sampling noise is two standard errors of the mean over them."""
    key = MAIN_MODEL, "calibrated"
    excess = np.array([outcome.estimates[key].mean() - outcome.failed.mean() for outcome in outcomes])
    noise = 2 * excess.std(ddof=1) / np.sqrt(len(excess))
    rate = np.mean([outcome.failed for outcome in outcomes])
    ours, constant = _brier(outcomes, key), _brier(outcomes, ("", "constant"))
    return [
        Claim(
            f"{name}: the mean calibrated risk is between the observed rate, less noise, and 0.03 above it",
            f"{rate + excess.mean():.3f} against {rate:.3f}, noise {noise:.3f}",
            -noise <= excess.mean() <= 0.03,
        ),
        Claim(f"{name}: its Brier score beats the constant's", f"{ours:.3f} against {constant:.3f}", ours < constant),
    ]


def run(options: Options) -> list[Claim]:
    folder, found = data_folder(), []
    if folder is None:
        return []
    for name, read in (("energy", datasets.energy), ("travel", datasets.travel)):
        task, (count, most) = read(folder), (1, 2) if options.quick else _RANDOM_SPLITS[name]
        *shuffled, ordered = (
            measure(task, index, list(MODELS), options) for index in progress([*range(count), None], name)
        )
        _print(f"{name.capitalize()}, {count} random splits", shuffled)
        _print(f"{name.capitalize()}, in time order", [ordered])
        shuffled += [
            measure(task, index, [MAIN_MODEL], options, boosted=False) for index in progress(range(count, most), name)
        ]
        found += claims(f"{name.capitalize()}, {most} splits", shuffled)
    return found


def _print(title: str, outcomes: Sequence[Outcome]) -> None:
    def cell(model: str, method: str) -> str:
        mean = np.mean([outcome.estimates[model, method] for outcome in outcomes])
        return f"{mean:.3f} / {_brier(outcomes, (model, method)):.3f}"

    rows = []
    for model in outcomes[0].warnings:
        splits = Counter(topic for outcome in outcomes for topic in outcome.warnings[model])
        warned = ", ".join(f"{topic} ({count})" for topic, count in sorted(splits.items()))
        rows.append([model, *(cell(model, method) for method in METHODS), warned or "none"])
    header = ["scenario model", *METHODS, "warnings (splits)"]
    rate = np.mean([outcome.failed for outcome in outcomes])
    print_table(f"{title}: observed failure rate {rate:.3f}; mean estimate / Brier score", header, rows)
    others = [f"{method} {cell(model, method)}" for model, method in outcomes[0].estimates if not model]
    print("\nWithout a scenario model: " + "; ".join(others) + ".")


def _brier(outcomes: Sequence[Outcome], key: tuple[str, str]) -> float:
    return float(np.mean([brier(outcome.estimates[key], outcome.failed) for outcome in outcomes]))


def _paired(call: Callable[[Tensor, Tensor], Tensor], z: Tensor, y: Tensor) -> Tensor:
    """`call` for each row's own decision."""
    distinct, owner = z.unique(dim=0, return_inverse=True)
    result = y.new_empty(len(y))
    for index, decision in enumerate(distinct):
        result[owner == index] = call(decision, y[owner == index])
    return result


def _ridge() -> Pipeline:
    return make_pipeline(StandardScaler(), RidgeCV(np.logspace(0, 4, 9)))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
