"""The claims of docs/appendix/paper.md and docs/appendix/results.md, with fewer trials."""

import numpy as np
import pytest
from scipy.stats import binom

import torchcredo as tc
from benchmarks.paper import ablation, datasets, published, ranking, real_data, risk, solver
from benchmarks.paper.harness import Options, library_warnings
from benchmarks.paper.truth import PROBLEMS


def broken(claims):
    assert claims
    return [claim for claim in claims if not claim.holds]


def test_risk_errors_match_the_paper_and_certificates_hold():
    with library_warnings():
        results = {name: risk.measure(name, 20, Options(), classifiers=False) for name in ("LP I", "LP II")}
    assert not broken(risk.claims(results, [risk.certificate_coverage(each.truth) for each in results.values()]))


def test_computed_coverage_matches_a_simulation():
    wins = np.array([0.2, 0.35, 0.45])
    failures = 100 - np.random.default_rng(0).multinomial(100, wins, 200_000)
    held = binom.cdf(failures, 100, 1 - wins) > 0.05 / 3
    assert risk.certificate_coverage(1 - wins) == pytest.approx(held.all(1).mean(), abs=0.002)


@pytest.mark.parametrize("name", PROBLEMS)
def test_certificates_match_the_closed_form_failures(name):
    """Each limit leaves 5% / D in the binomial tail of the true failure count, which is what gives 95% coverage."""
    example = PROBLEMS[name].example()
    y = example.sample(100)
    failures = (PROBLEMS[name].regret(example.decisions.numpy(), y.numpy()[:, None]) > example.epsilon).sum(0)
    credo = tc.Credo(example.problem, epsilon=example.epsilon).calibrate(y)
    limits = credo.certify(example.decisions).numpy()
    assert (limits[failures == 100] == 1).all()
    assert binom.cdf(failures, 100, limits)[failures < 100] == pytest.approx(0.05 / len(limits))


def test_nearest_failures_are_exact_and_fail():
    results = {name: solver.measure(name, 20, Options()) for name in PROBLEMS}
    assert not broken(solver.claims(results))
    assert max(result["torchcredo"].worst_error for result in results.values()) < 1e-4


@pytest.mark.parametrize(("setting", "column"), [("I", 1), ("II", 4)])
def test_rankings_at_sigma_one_match_the_paper_under_the_authors_settings(setting, column):
    case = ranking.synthetic(setting, 1.0, True, 100, Options())
    with library_warnings():
        outcomes = ranking.measure(case, ["CREDO, mixture of 3", "predict-then-optimise"], Options())
    for method, outcome in outcomes.items():
        assert outcome.rank.mean() == pytest.approx(published.RANKING[method][column], abs=0.35)
    ours, forecast = outcomes.values()
    assert ours.regret.mean() > forecast.regret.mean()


def test_more_draws_find_more_decisions():
    scores = ablation.measure("LP II", 1.0, [1, 100], 5, Options(quick=True))
    found = {key: metrics["true positive rate"].mean() for key, metrics in scores.items()}
    assert found["point", "p", 100] <= found["fitted", "p", 1] < found["fitted", "p", 100]


def test_calibrated_risk_tracks_the_energy_data(data):
    task = datasets.energy(data)
    outcomes = [real_data.measure(task, index, [real_data.MAIN_MODEL], Options(), boosted=False) for index in range(10)]
    assert not broken(real_data.claims("Energy", outcomes))
    assert np.mean([outcome.estimates[real_data.MAIN_MODEL, "p"] for outcome in outcomes]) > 0.99
