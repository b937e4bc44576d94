"""Samples in place of a model, and scores that take no solve for each draw."""

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.credo.worlds import OPTIONS, WORLDS, at_least_zero
from tests.references import Shifted, brute_margins, choose

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
WORLD = WORLDS["listed"]
OFFSETS = np.random.default_rng(5).normal(size=(12, 1, 3)) * 0.5


class Offsets:
    def sample(self, num_samples, *, x=None, generator=None):
        return torch.tensor(OFFSETS[:num_samples]) + x


def test_samples_give_what_a_model_with_the_same_draws_gives():
    (y, past), (_, new) = WORLD.rows(50, 0), WORLD.rows(300, 1)
    by_model = tc.Credo(WORLD.problem(), Offsets(), num_samples=12).calibrate(y, **past)
    by_samples = tc.Credo(WORLD.problem()).calibrate(y, samples=past["x"] + OFFSETS)
    for ask in (
        lambda credo, **cases: credo.risk(OPTIONS, method="mc", **cases),
        lambda credo, **cases: credo.risk(OPTIONS, method="calibrated", **cases),
        lambda credo, **cases: credo.regret_bound(OPTIONS, **cases),
        lambda credo, **cases: credo.select(**cases),
        lambda credo, **cases: credo.recommend(**cases).risk,
        lambda credo, **cases: credo.certify_selection().policy(**cases),
    ):
        torch.testing.assert_close(ask(by_samples, samples=new["x"] + OFFSETS), ask(by_model, **new))


def test_p_scores_each_row_against_one_member_and_takes_any_number_of_draws():
    (y, past), (_, new) = WORLD.rows(50, 0), WORLD.rows(4, 1)
    credo = tc.Credo(WORLD.problem()).calibrate(y, samples=past["x"] + OFFSETS)
    distances = np.linalg.norm(y - past["x"] - OFFSETS, axis=2)
    members = np.abs(distances - credo.scores.numpy()).argmin(0)
    assert distances[members, np.arange(50)] == pytest.approx(credo.scores.numpy()) and len(set(members)) > 6
    samples = new["x"] + OFFSETS[:5]
    margins = np.stack([brute_margins(OPTIONS, OPTIONS, draw) for draw in samples])
    expected = 1 - (credo.scores.numpy() <= margins[..., None]).sum(-1).mean(0) / 51
    assert credo.risk(OPTIONS, samples=samples).numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (None, "samples was given to calibrate"),
        (np.ones((5, 3)), r"\[draws, cases, 3\]"),
        (np.full((2, 1, 3), np.nan), "NaN"),
    ],
)
def test_bad_samples_are_named(samples, message):
    y, past = WORLD.rows(20, 0)
    credo = tc.Credo(WORLD.problem()).calibrate(y, samples=past["x"] + OFFSETS)
    with pytest.raises(ValueError, match=message):
        credo.risk(OPTIONS, samples=samples, method="calibrated")


def test_a_pool_that_holds_every_optimum_gives_the_exact_numbers():
    world = WORLDS["oracle"]
    exact, pooled = (world.credo(tc.ResidualModel(), score=score) for score in ("exact", "auto"))
    new = world.rows(40, 7)[1]
    for ask in (
        lambda credo: credo.risk(OPTIONS, method="calibrated", **new),
        lambda credo: credo.regret_bound(OPTIONS, **new),
    ):
        torch.testing.assert_close(ask(pooled), ask(exact))
    assert pooled.problem.solves < exact.problem.solves


@pytest.mark.parametrize(("name", "train", "per_case"), [("oracle", 40, 0), ("oracle", 0, 8), ("tolls", 40, 8)])
def test_the_solves_that_a_new_case_costs(name, train, per_case):
    world = WORLDS[name]
    credo = world.credo(Shifted(0.5), train=train, held=20, num_samples=100)
    credo.risk(OPTIONS, method="calibrated", **world.rows(1, 6)[1])
    solves = credo.problem.solves
    audit = credo.audit(OPTIONS, estimates=False, **world.rows(10, 7)[1])
    assert credo.problem.solves - solves == 10 * per_case
    assert audit.columns["risk_mc"].isnan().all() and not audit.columns["risk_calibrated"].isnan().any()


def test_a_poor_pool_keeps_the_guarantee():
    """A pool from two training rows misses most of the 70 decisions."""
    points, gaps = choose(4, 8), []
    problem = tc.OracleProblem(lambda cost: points[(points @ cost).argmin()], 8)

    def forecast(x):
        return torch.tensor(points)[(x @ torch.tensor(points).T).argmin(1)]

    for trial in range(20):
        rng = np.random.default_rng(trial)
        x = rng.normal(size=(132, 8))
        y = x + 0.3 * rng.normal(size=x.shape)
        samples = x + 0.05 * rng.normal(size=(5, *x.shape))
        credo = tc.Credo(problem).fit(y[:2]).calibrate(y[2:32], x=x[2:32], samples=samples[:, 2:32])
        risk = credo.risk(forecast, x=x[32:], samples=samples[:, 32:], method="calibrated")
        gaps.append(
            risk.mean().item()
            - (forecast(torch.tensor(x[32:])) != forecast(torch.tensor(y[32:]))).any(1).double().mean()
        )
    assert at_least_zero(gaps)


def ensemble_rows(rng, count, members):
    centre = rng.normal(size=(count, 3))
    return centre + rng.normal(size=centre.shape), centre + rng.normal(size=(members, count, 3))


@pytest.mark.parametrize(("past", "new"), [(40, 1), (40, 4), (2, 40)])
def test_the_promises_hold_when_the_number_of_samples_changes(past, new):
    rng = np.random.default_rng(0)
    y, samples = ensemble_rows(rng, 3000, past)
    credo = tc.Credo(WORLD.problem(), epsilon=0.5).calibrate(y, samples=samples)
    y, samples = ensemble_rows(rng, 6000, new)
    advice = credo.recommend(samples=samples)
    regret = (advice.decisions.numpy() * y).sum(1) - y.min(1)
    assert advice.risk.mean() > (regret > 0.5).mean() - 0.03 and advice.certificate > (regret > 0.5).mean() - 0.01
    assert (regret <= advice.regret_bound.numpy()).mean() > 0.88
    assert (y[:, 0] - y.min(1) <= credo.regret_bound(OPTIONS[0], samples=samples).numpy()).mean() > 0.88
    audited = credo.audit(OPTIONS, samples=samples[:, :50]).columns["risk_calibrated"]
    assert torch.equal(audited, credo.risk(OPTIONS, samples=samples[:, :50], method="calibrated"))


def test_a_monitor_and_a_policy_keep_their_number_of_samples(tmp_path):
    rng = np.random.default_rng(0)
    y, samples = ensemble_rows(rng, 200, 20)
    credo = tc.Credo(WORLD.problem()).calibrate(y, samples=samples)
    new = ensemble_rows(rng, 30, 5)[1]
    advice = credo.recommend(samples=new)
    credo.monitor(advice).save(tmp_path / "monitor")
    monitor = tc.Monitor.load(tmp_path / "monitor")
    reading = monitor.predict(samples=new)
    assert torch.equal(reading.decisions, advice.decisions) and torch.allclose(reading.risk, advice.risk)
    for call in (monitor.predict, advice.policy, credo.monitor(OPTIONS[0]).predict):
        with pytest.warns(tc.CredoWarning, match="have 2 samples each"):
            call(samples=new[:2])
