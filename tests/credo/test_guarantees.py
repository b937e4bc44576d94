"""Seeded simulations of each promise in docs/guarantees.md. The true risks are known in closed form or by counting."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.stats import binom, norm

import torchcredo as tc
from tests.references import Shifted

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")

TWO = tc.FiniteProblem(np.eye(2))
SIZES = {1: 80, 10: 40, 500: 6}
"""The number of trials for each number of calibration rows."""


class Rounded(Shifted):
    def sample(self, num_samples, *, x=None, generator=None):
        return super().sample(num_samples, x=x, generator=generator).round()


MODELS = {
    "right": Shifted(),
    "narrow": Shifted(0.1),
    "wide": Shifted(4.0),
    "biased": Shifted(1.0, [-2.0, 2.0]),
    "discrete": Rounded(0.3),
}


def world(rng, count, name):
    x = rng.normal(size=(count, 2)) * 0.7 + [0, 0.7]
    x = x.round() if name == "discrete" else x
    y = x + rng.normal(size=x.shape)
    return (y.round() if name == "discrete" else y), x


def cheapest(x):
    return torch.eye(x.shape[1], dtype=x.dtype)[x.argmin(1)]


@cache
def simulate(name, size):
    """For each trial and new row: the risks of always taking option 0, and whether that failed."""
    rng, trials = np.random.default_rng(size), []
    for trial in range(SIZES[size]):
        (y, x), (new_y, new_x) = world(rng, size, name), world(rng, 2400 // SIZES[size], name)
        credo = tc.Credo(TWO, MODELS[name], num_samples=20, seed=trial).calibrate(y, x=x)
        risks = {
            method: credo.risk([1, 0], x=new_x, method=method).numpy() for method in ("p", "e", "mc", "calibrated")
        }
        trials.append(risks | {"failed": new_y[:, 0] > new_y[:, 1]})
    return {key: np.stack([trial[key] for trial in trials]) for key in trials[0]}


def at_least_zero(per_row):
    """Whether the mean is at least 0, allowing three standard errors over the independent trials."""
    means = per_row.mean(1)
    return means.mean() >= -3 * means.std(ddof=1) / len(means) ** 0.5


def mean_holds(run, method):
    return at_least_zero(run[method] - run["failed"])


def tail_holds(run, method, factor):
    levels = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5)
    return all(at_least_zero(factor * a - (run["failed"] & (run[method] <= a))) for a in levels)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", MODELS)
def test_the_mean_and_tail_guarantees(name, size):
    run = simulate(name, size)
    assert mean_holds(run, "calibrated")
    assert tail_holds(run, "e", 1)
    assert tail_holds(run, "p", 2)


def test_bare_mc_breaks_each_of_them():
    run = simulate("narrow", 10)
    assert not mean_holds(run, "mc")
    assert not tail_holds(run, "mc", 1)
    assert not tail_holds(run, "mc", 2)


@pytest.mark.parametrize(("size", "trials"), [(1, 120), (20, 40), (500, 6)])
@pytest.mark.parametrize("subject", ["policy", "logged", "group"])
def test_the_mean_guarantee_for_policies_logs_and_groups(subject, size, trials):
    rng, gaps = np.random.default_rng(size), {"calibrated": [], "mc": []}
    for trial in range(trials):
        x = torch.tensor(rng.normal(size=(2 * size + 100, 2)))
        noisy = torch.arange(len(x)) % 2 == 1 if subject == "group" else torch.ones(len(x), dtype=torch.bool)
        y, z = x + torch.tensor(rng.normal(size=x.shape)) * noisy[:, None], cheapest(x)
        past, new = slice(2 * size if subject == "group" else size), slice(2 * size, None)
        groups = noisy if subject == "group" else None
        credo = tc.Credo(TWO, MODELS["narrow"], num_samples=20, seed=trial)
        credo.calibrate(y[past], x=x[past], decisions=z[past], groups=None if groups is None else groups[past])
        for method, found in gaps.items():
            asked = {"z": z[new], "paired": True} if subject == "logged" else {"z": cheapest}
            risk = credo.risk(**asked, x=x[new], method=method, groups=None if groups is None else groups[new])
            found.append((risk - (y.argmin(1) != x.argmin(1))[new].double())[noisy[new]].numpy())
    assert at_least_zero(np.stack(gaps["calibrated"]))
    assert not at_least_zero(np.stack(gaps["mc"]))


def often_enough(successes, trials, confidence):
    return binom.cdf(successes, trials, confidence) > 1e-3


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("size", [1, 20, 120])
def test_the_certificate_holds_for_the_best_of_many(size, discrete):
    rng, options, trials = np.random.default_rng(size), np.eye(40), 40
    problem, sample = (
        tc.FiniteProblem(options),
        lambda n: rng.binomial(1, 0.3, (n, 40)) if discrete else rng.random((n, 40)),
    )
    epsilon = 0.0 if discrete else 0.7
    # A cost is within epsilon of the least unless it is 1, or unless another lies more than 0.7 below it.
    truth = 0.3 if discrete else 0.3 - (1 - 0.7**40) / 40
    covered = dict.fromkeys(("certificate", "mc", "calibrated"), 0)
    for trial in range(trials):
        y = sample(size)
        credo = tc.Credo(problem, Rounded(0.05, y.mean(0) / 2), epsilon=epsilon, seed=trial).calibrate(y)
        covered["certificate"] += credo.certify(options, confidence=0.9).min() >= truth
        for method in ("mc", "calibrated"):
            covered[method] += credo.risk(options, method=method).min() >= truth
    assert often_enough(covered["certificate"], trials, 0.9)
    assert not often_enough(covered["mc"], trials, 0.9)
    assert size == 1 or not often_enough(covered["calibrated"], trials, 0.9)


@pytest.mark.parametrize("method", ["mc", "calibrated"])
@pytest.mark.parametrize("size", [2, 40, 200])
def test_the_certificate_of_a_selection(size, method):
    """The contexts say nothing, so every policy has the same risk however good its choices looked."""
    rng, options, trials, covered, by_mc = np.random.default_rng(size), np.eye(12), 12, 0, 0
    for trial in range(trials):
        y, x = rng.binomial(1, 0.4, (size, 12)), rng.normal(size=(size, 12))
        credo = tc.Credo(tc.FiniteProblem(options), Shifted(0.1), num_samples=10, seed=trial).calibrate(y, x=x)
        policy, certificate = credo.certify_selection(method=method, confidence=0.9)
        covered += certificate >= 0.4
        by_mc += credo.risk(policy, x=x, method="mc").mean() >= 0.4
    assert often_enough(covered, trials, 0.9)
    assert method != "mc" or size == 2 or not often_enough(by_mc, trials, 0.9)
    assert size < 200 or certificate < 0.6


@pytest.mark.parametrize("options", [2, 10, 50])
def test_the_calibrated_risk_stays_sharp_in_high_dimension(options):
    rng, errors = np.random.default_rng(options), []
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    for trial in range(2):
        x = 2 * rng.normal(size=(700, options))
        y, new = x[:500] + rng.normal(size=(500, options)), x[500:]
        lead = np.sort(new, 1)[:, 1:] - new.min(1, keepdims=True)
        truth = 1 - norm.cdf(lead[..., None] - nodes).prod(1) @ weights / weights.sum()
        credo = tc.Credo(tc.FiniteProblem(np.eye(options)), Shifted(), seed=trial).calibrate(y, x=x[:500])
        errors.append(np.abs(credo.risk(cheapest, x=new, method="calibrated").numpy() - truth).mean())
    assert np.mean(errors) <= 0.08
