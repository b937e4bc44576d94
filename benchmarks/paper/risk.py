"""The risk table: how often each estimate is at least the true risk, and how far from it."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import binom

import torchcredo as tc
from benchmarks.common import print_table

from . import published, risk_baselines
from .harness import Claim, Options, library_warnings, main, mean_and_spread, progress
from .metrics import absolute_error, validity
from .truth import PROBLEMS

ROWS = 100


class Trials(NamedTuple):
    truth: np.ndarray
    """`[D]`"""
    estimates: dict[str, np.ndarray]
    """`[trials, D]` for each method."""

    def validity(self, method: str) -> float:
        return float(validity(self.estimates[method], self.truth).mean())

    def error(self, method: str) -> float:
        return float(absolute_error(self.estimates[method], self.truth).mean())

    def all_certified(self) -> float:
        """The share of trials in which every decision's certificate holds at once."""
        return float((self.estimates["certificate"] >= self.truth).all(1).mean())


def measure(name: str, trials: int, options: Options, *, classifiers: bool = True) -> Trials:
    example, found = PROBLEMS[name].example(), []
    for trial in progress(range(trials), name):
        seed = options.seed_for("risk", name, trial)
        training, calibration = example.sample(2 * ROWS, seed=seed).to(options.device).split(ROWS)
        credo = tc.Credo(example.problem, tc.GaussianMixture(3, seed=seed), epsilon=example.epsilon, seed=seed)
        credo.fit(training).calibrate(calibration)
        failed = PROBLEMS[name].regret(example.decisions.numpy(), calibration.cpu().numpy()[:, None]) > example.epsilon
        found.append(_baselines(failed, seed, classifiers) | _ours(credo, example.decisions))
    truth = PROBLEMS[name].risk(example, 10**4 if options.quick else 10**6, options.seed_for("truth", name))
    return Trials(truth, {method: np.stack([trial[method] for trial in found]) for method in found[0]})


def certificate_coverage(truth: np.ndarray) -> float:
    """A lower bound on the chance that all certificates hold, free of the noise of counting trials.

    A decision's failures are binomial, so add up the chances of the counts whose certificate is below its true risk.
    """
    choices, missed = torch.eye(len(truth), dtype=torch.float64), 0.0
    credo = tc.Credo(tc.FiniteProblem(choices))
    for failures in range(ROWS + 1):
        # The first choice fails in the rows where it alone has a cost. The order of these rows means nothing.
        with library_warnings():
            limit = float(credo.calibrate(choices[(torch.arange(ROWS) >= failures).long()]).certify(choices)[0])
        missed += binom.pmf(failures, ROWS, truth[truth > limit]).sum()
    return 1 - missed


def claims(results: dict[str, Trials], held: Sequence[float]) -> list[Claim]:
    gap = max(
        abs(results[name].error(method) - published.RISK_ERROR[method][column])
        for column, name in enumerate(("LP I", "LP II"))
        for method in ("sample average", "p", "e", "mc")
    )
    valid = min(results[name].validity(method) for name in ("LP I", "LP II") for method in ("p", "e"))
    certificate, p = results["LP I"].error("certificate"), results["LP I"].error("p")
    return [
        Claim(
            "LP I and II: the errors of the sample average, p, e and mc are within 0.03 of the paper's",
            f"largest gap {gap:.3f}",
            gap <= 0.03,
        ),
        Claim("LP I and II: p and e have validity 1.00", f"lowest {valid:.3f}", round(valid, 2) == 1),
        Claim(
            "On every problem, the chance that all certificates hold is at least 95%",
            f"lowest {min(held):.3f}",
            min(held) >= 0.95,
            is_promise=True,
        ),
        Claim(
            "LP I: the certificate has less than half the error of p",
            f"{certificate:.3f} against {p:.3f}",
            certificate < p / 2,
        ),
    ]


def run(options: Options) -> list[Claim]:
    count = 2 if options.quick else 100
    results = {name: measure(name, count, options) for name in PROBLEMS}
    for title, metric, paper, digits in (
        ("Validity", validity, published.VALIDITY, 2),
        ("Mean absolute error", absolute_error, published.RISK_ERROR, 3),
    ):
        rows = []
        for method in results["LP I"].estimates:
            ours = [mean_and_spread(metric(each.estimates[method], each.truth), digits) for each in results.values()]
            rows.append([method, *(published.beside(cell, paper, method, column) for column, cell in enumerate(ours))])
        print_table(f"{title}: mean ± deviation over {count} trials (the paper's mean)", ["method", *results], rows)
    held = [certificate_coverage(each.truth) for each in results.values()]
    rows = [
        [f"share of the {count} trials", *(f"{each.all_certified():.2f}" for each in results.values())],
        ["binomial chance, at least", *(f"{share:.3f}" for share in held)],
    ]
    print_table("All the 95% certificates hold together", ["measure", *results], rows)
    return claims(results, held)


def _baselines(failed: np.ndarray, seed: int, classifiers: bool) -> dict[str, np.ndarray]:
    estimates = {"sample average": risk_baselines.sample_average(failed)}
    if classifiers:
        # These problems have no covariates, so the classifiers get one that is pure noise.
        x, new_x = np.split(np.random.default_rng(seed).normal(size=(len(failed) + 1, 1)), [-1])
        estimates["logistic regression"] = risk_baselines.logistic_regression(failed, x, new_x)
        estimates["neural classifier"] = risk_baselines.neural_classifier(failed, x, new_x, seed)
    estimates["quantile estimator"] = risk_baselines.quantile_estimator(failed)
    return estimates | {"conformal prediction": risk_baselines.conformal_prediction(failed)}


def _ours(credo: tc.Credo, decisions: torch.Tensor) -> dict[str, np.ndarray]:
    risks = {method: credo.risk(decisions, method=method) for method in ("p", "e", "mc", "calibrated")}
    risks |= {"certificate": credo.certify(decisions), "constant 1": torch.ones(len(decisions))}
    return {method: risk.cpu().numpy() for method, risk in risks.items()}


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
