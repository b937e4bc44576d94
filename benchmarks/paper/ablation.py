"""The two ablations: the three radii over sigma, and four scenario models over K and sigma."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchcredo as tc
from benchmarks.common import print_table

from .figures import Panel, draw
from .harness import Claim, Options, library_warnings, main, progress
from .metrics import absolute_error, true_positive_rate, validity
from .truth import PROBLEMS

SIGMAS = (0.1, 0.3, 1.0, 3.0, 10.0)
SAMPLE_COUNTS = (1, 3, 10, 30, 100)
RADII = ("p", "e", "mc")
MODELS = ("oracle", "fitted", "perturbed", "point")
METRICS = {"validity": validity, "true positive rate": true_positive_rate, "mean absolute error": absolute_error}
_ROWS, _DEFAULT_SIGMA, _DEFAULT_COUNT = 100, 1.0, 100
_SHORTFALL = 0.1
_UNDERSTATED = (f"too low by over {_SHORTFALL}", "and not warned of")

Scores = dict[tuple[str, str, int], dict[str, np.ndarray]]
"""By model, radius and K: each metric's value in each trial."""


@dataclass
class Shifted:
    """A fitted model whose means have all moved by `shift`."""

    model: tc.ScenarioModel
    shift: Tensor

    def sample(self, num_samples: int, *, x: Any = None, generator: torch.Generator | None = None) -> Tensor:
        return self.model.sample(num_samples, x=x, generator=generator) + self.shift


def measure(name: str, sigma: float, counts: Sequence[int], trials: int, options: Options) -> Scores:
    example, estimates, warned = PROBLEMS[name].example(sigma), defaultdict(list), defaultdict(list)
    for trial in range(trials):
        seed = options.seed_for("ablation", name, trial)
        training, calibration = example.sample(2 * _ROWS, seed=seed).to(options.device).split(_ROWS)
        fitted = tc.GaussianMixture(3, seed=seed).fit(training)
        shifted = Shifted(fitted, training.new_tensor(np.random.default_rng(seed).uniform(0.5, 1, 2)))
        for label, model in zip(MODELS, (example.model, fitted, shifted, tc.PointModel().fit(training)), strict=True):
            for count in counts:
                credo = tc.Credo(example.problem, model, num_samples=count, seed=seed).calibrate(calibration)
                for radius in RADII if label == "fitted" else ["p"]:
                    with library_warnings() as topics:
                        risk = credo.risk(example.decisions, method=radius)
                    estimates[label, radius, count].append(risk.cpu().numpy())
                    warned[label, radius, count].append("contradicted" in topics)
    truth = PROBLEMS[name].risk(example, 10**4 if options.quick else 10**6, options.seed_for("truth", name))
    scores = {}
    for key, risks in estimates.items():
        too_low = (truth - np.stack(risks)).max(1) > _SHORTFALL
        scores[key] = {label: metric(np.stack(risks), truth) for label, metric in METRICS.items()}
        scores[key] |= dict(zip(_UNDERSTATED, (too_low, too_low & ~np.array(warned[key])), strict=True))
    return scores


def run(options: Options) -> list[Claim]:
    trials, radii, models, rows = 2 if options.quick else 100, [], [], []
    for name in ("LP I", "LP II"):
        scores = {
            sigma: measure(name, sigma, SAMPLE_COUNTS if sigma == _DEFAULT_SIGMA else [_DEFAULT_COUNT], trials, options)
            for sigma in progress(SIGMAS, name)
        }
        default = scores[_DEFAULT_SIGMA]
        by_radius = {radius: [scores[sigma]["fitted", radius, _DEFAULT_COUNT] for sigma in SIGMAS] for radius in RADII}
        by_count = {model: [default[model, "p", count] for count in SAMPLE_COUNTS] for model in MODELS}
        by_sigma = {model: [scores[sigma][model, "p", _DEFAULT_COUNT] for sigma in SIGMAS] for model in MODELS}
        radii.append(Panel(name, "sigma", SIGMAS, by_radius))
        models += [Panel(name, "K", SAMPLE_COUNTS, by_count), Panel(name, "sigma", SIGMAS, by_sigma)]
        rows += [
            [name, model, radius, *(f"{values.mean():.3f}" for values in metrics.values())]
            for (model, radius, count), metrics in default.items()
            if count == _DEFAULT_COUNT
        ]
    print_table(
        f"Ablations at sigma 1 and K = 100, {trials} trials",
        ["problem", "model", "radius", *METRICS, *_UNDERSTATED],
        rows,
    )
    for file, panels in (("ablation_radii.png", radii), ("ablation_models.png", models)):
        figure = draw(panels, list(METRICS))
        if options.figures is not None:
            options.figures.mkdir(parents=True, exist_ok=True)
            figure.savefig(options.figures / file, dpi=110)
    if options.figures is None:
        print("\nPass --figures FOLDER to keep the two figures.")
    return []


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
