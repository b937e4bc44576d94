"""Each warning is raised where it should be. Any other test fails on a warning that it did not expect."""

import warnings

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.credo.worlds import WORLDS
from tests.references import Shifted

TWO = np.eye(2)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def credo(model=None, dim=2, **options):
    return tc.Credo(tc.FiniteProblem(np.eye(dim)), model, **options)


@pytest.mark.parametrize(("scale", "mean"), [(1.0, [1.05, 1]), (0.05**0.5, [0, 2])])
def test_the_near_tie_counterexample(scale, mean):
    near_tie = credo(Shifted(scale, mean), num_samples=200).calibrate([1.05, 1] + 0.01 * noise(200, 2))
    with pytest.warns(tc.CredoWarning, match="contradict") as caught:
        audit = near_tie.audit([1, 0])
    assert audit.columns["risk_p"] < 0.95 and audit.columns["risk_calibrated"] > 0.99
    assert any("'p'" in text for text in audit.warnings)
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.warns(tc.CredoWarning, match="contradict the estimate 'p'"):
        near_tie.risk([1, 0])


def test_only_a_gap_that_matters_is_a_contradiction():
    always_fails = [1.0, 0.0] + 0.01 * noise(2000, 2)

    def believing(mean):
        return credo(Shifted(0.5**0.5, [mean, 0]), num_samples=100_000).calibrate(always_fails)

    assert believing(2.05).risk([1, 0], method="mc").item() == pytest.approx(0.98, abs=0.003)
    with pytest.warns(tc.CredoWarning, match="contradict"):
        assert believing(1.28).risk([1, 0], method="mc").item() == pytest.approx(0.9, abs=0.005)


def test_a_contradiction_with_covariates():
    x = 0.001 * noise(200, 2, seed=1)
    wrong = credo(Shifted(0.2, [-1, 1])).calibrate(x + [0.05, 0] + 0.01 * noise(200, 2), x=x)
    for method in ("p", "mc"):
        with pytest.warns(tc.CredoWarning, match=f"contradict the estimate '{method}'"):
            wrong.risk([1, 0], x=x[:1], method=method)


@pytest.mark.parametrize("method", ["p", "e"])
def test_flat_estimates_point_to_calibrated(method):
    mean = np.r_[-3, np.zeros(39)]
    wide = credo(Shifted(1.0, mean), dim=40).calibrate(mean + noise(100, 40))
    with pytest.warns(tc.CredoWarning, match="flat at 1.*calibrated"):
        assert wide.risk(np.eye(40)[0], method=method) > 0.99
    assert wide.risk(np.eye(40)[0], method="calibrated") < 0.4


@pytest.mark.parametrize("shared", [3, 100])
def test_calibration_rows_that_were_fitted_on(shared):
    y = noise(200, 2)
    fitted = credo(tc.GaussianMixture(1)).fit(y[:100])
    with pytest.warns(tc.CredoWarning, match=f"{shared} of the 100 calibration rows were also used"):
        fitted.calibrate(y[100 - shared : 200 - shared])
    with warnings.catch_warnings(action="ignore"):
        assert any("also used" in text for text in fitted.audit().warnings)


def test_sound_data_rarely_warns():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(150):
            rng = np.random.default_rng(seed)
            y = rng.poisson([0.3, 3, 30][seed % 3], (200, 2)) if seed % 2 else rng.normal(size=(200, 2))
            credo(tc.PointModel()).fit(y[:100]).calibrate(y[100:])
    assert len(caught) <= 1


def test_too_few_rows():
    with pytest.warns(tc.CredoWarning, match="Too few.*It takes 36 rows"):
        credo().calibrate(noise(8, 2)).certify(TWO)


@pytest.mark.parametrize("model", [None, Shifted()])
def test_new_decisions_unlike_the_logged_ones(model):
    x = 3 * noise(600, 2) if model else None
    y = noise(600, 2, seed=1) + ([0, 3] if x is None else x)
    expert = TWO[np.zeros(600, int) if x is None else x.argmin(1)]
    past, new = (None, None) if x is None else (x[:300], x[300:])
    logged = credo(model).calibrate(y[:300], x=past, decisions=expert[:300])
    assert logged.risk(expert[300:], x=new, paired=True, method="calibrated").mean() < 0.2
    with pytest.warns(tc.CredoWarning, match="unlike the logged"):
        logged.risk(TWO[(noise(300, seed=2) > 0).astype(int)], x=new, paired=True, method="calibrated")


@pytest.mark.parametrize("model", [None, Shifted(1.0, [0, 0])])
@pytest.mark.parametrize(
    "y",
    [
        noise(300, 2) * np.linspace(0.3, 3, 300)[:, None],
        noise(300, 2).cumsum(0),
        noise(300, 2) * [10, 0.1] + np.linspace([0, -0.1], [0, 0.1], 300),
    ],
    ids=["growing noise", "random walk", "a trend in a small column"],
)
def test_drift(y, model):
    with pytest.warns(tc.CredoWarning, match="drift with row order"):
        credo(model).calibrate(y)
    credo(model).calibrate(np.random.default_rng(0).permutation(y))


def test_a_policy_that_reads_the_rows_that_vouch_for_it():
    x = torch.tensor(noise(80, 2))
    own = credo(Shifted()).calibrate(x + torch.tensor(noise(80, 2, seed=1)), x=x)
    with pytest.warns(tc.CredoWarning, match="certify_selection"):
        own.certify(lambda contexts: own.select(x=contexts))


def test_a_few_bad_decisions_among_many_like_the_logged_ones():
    y = noise(300, 2) + np.array([0, 9])
    logged = credo().calibrate(y, decisions=TWO[[0] * 300])
    with pytest.warns(tc.CredoWarning, match="unlike the logged"):
        logged.risk(TWO[[0] * 99 + [1]], paired=True, method="calibrated")


def test_the_certificate_of_a_winner_allows_for_the_choice():
    many = credo(dim=10).calibrate(noise(100, 10))
    with pytest.warns(tc.CredoWarning, match="among all 10 candidates"):
        assert many.certify(many.select()).item() == pytest.approx(many.certify(np.eye(10)).min().item())


def test_a_winner_among_other_decisions_shares_the_confidence_with_all_that_it_beat():
    many, everything = credo(dim=10).calibrate(noise(100, 10)), np.eye(10)
    winner = many.select(candidates=everything[:5]).numpy()
    with pytest.warns(tc.CredoWarning, match="among all 10 candidates"):
        limits = many.certify(np.vstack([winner, everything[5:]]))
    assert limits.tolist() == many.certify(everything)[[winner.argmax(), *range(5, 10)]].tolist()


def test_a_selection_cannot_be_certified_again_on_the_rows_that_chose_it():
    x = noise(80, 2)
    own = credo(Shifted()).calibrate(x + noise(80, 2, seed=1), x=x)
    own.certify(own.certify_selection().policy)
    with pytest.warns(tc.CredoWarning, match="vouch for it"):
        own.certify(own.certify_selection(method="calibrated").policy)


def test_copied_rows_far_contexts_and_a_confidence_that_was_meant_as_a_level():
    with pytest.warns(tc.CredoWarning, match="Every row comes 4 times"):
        credo().calibrate(np.random.default_rng(0).permutation(np.tile(noise(30, 2), (4, 1))))
    x = noise(80, 2)
    sound = credo(Shifted()).calibrate(x + noise(80, 2, seed=1), x=x)
    with pytest.warns(tc.CredoWarning, match="far outside .* row 1 of x"):
        sound.risk(TWO, x=[[0, 0], [273, 0]], method="calibrated")
    with pytest.warns(tc.CredoWarning, match=r"Did you mean 0\.95"):
        sound.certify(TWO, confidence=0.05)


def test_known_inputs_far_from_the_calibration_rows():
    world = WORLDS["tolls"]
    calibrated = world.credo(None, train=0)
    _, cases = world.rows(3, 2)
    calibrated.risk(world.decision, **cases, method="calibrated")
    with pytest.warns(tc.errors.FarContextsWarning, match="of known"):
        calibrated.risk(world.decision, x=cases["x"], known=60 * cases["known"], method="calibrated")
