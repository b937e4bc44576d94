"""Recourse, uncertain constraints, known inputs and a relative tolerance, through every call."""

import numpy as np
import pytest
import torch
from scipy.stats import binom

import torchcredo as tc
from tests.credo.worlds import WORLDS, at_least_zero
from tests.references import Shifted
from torchcredo.conformal import clopper_pearson

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
every_world = pytest.mark.parametrize("name", WORLDS)


@every_world
def test_an_audit_counts_what_brute_force_counts(name):
    world = WORLDS[name]
    credo = world.credo(tc.ResidualModel())
    regret, failed = world.outcome(world.decision, *world.rows(60, [0, 1]))
    row = credo.audit([world.decision], **world.rows(1, 5)[1]).to_frame().iloc[0]
    assert row["observed_failures"] == failed.sum()
    assert row["mean_regret"] == pytest.approx(regret.mean())
    assert row.get("observed_infeasible", 0) == np.isinf(regret).sum()
    assert row["certificate"] == credo.certify(world.decision) == clopper_pearson(failed.sum(), 60)
    assert np.isnan(row["risk_p"]) == (not credo.problem.has_margins)


@every_world
def test_mc_on_samples_is_the_share_that_fail(name):
    world = WORLDS[name]
    _, cases = world.rows(4, 0)
    samples = cases["x"] + np.random.default_rng(1).normal(size=(10, *cases["x"].shape))
    failed = [world.outcome(world.decision, draw, cases)[1] for draw in samples]
    credo = tc.Credo(world.problem(), **world.settings)
    risk = credo.risk(world.decision, samples=samples, known=cases.get("known"), method="mc")
    assert risk.numpy() == pytest.approx(np.mean(failed, 0))


@every_world
def test_advice_is_certified_for_the_decisions_that_it_gives(name):
    world = WORLDS[name]
    credo = world.credo(tc.ResidualModel())
    y, cases = world.rows(60, [0, 1])
    advice = credo.recommend(**cases)
    regret, failed = world.outcome(advice.decisions.numpy(), y, cases)
    assert advice.rule != "best fixed decision"
    assert advice.rules.loc[advice.rule, "observed_failures"] == failed.sum()
    assert advice.rules.loc[advice.rule, "mean_regret"] == pytest.approx(regret.mean())
    assert advice.certificate == pytest.approx(clopper_pearson([failed.sum()] * len(advice.rules), 60)[0].item())
    assert torch.equal(advice.policy(cases["x"], cases.get("known")), advice.decisions)
    assert (regret <= advice.regret_bound.numpy() + 1e-9).mean() >= 0.9


@every_world
def test_groups_and_saving_keep_every_number(name, tmp_path):
    world = WORLDS[name]
    y, cases = world.rows(40, 1)
    credo = world.credo(tc.ResidualModel(), train=20, held=5).calibrate(y, **cases, groups=["a", "b"] * 20)
    credo.save(tmp_path / "saved")
    loaded = tc.Credo.load(tmp_path / "saved", problem=world.problem() if name in ("oracle", "tolls") else None)
    new = world.rows(2, 2)[1] | {"groups": ["b", "a"]}
    for ask in (
        lambda own: own.risk(world.decision, method="calibrated", **new),
        lambda own: own.regret_bound(world.decision, level=0.8, **new),
        lambda own: own.select(candidates=[world.decision], **new),
        lambda own: own.certify(world.decision, group="a"),
    ):
        assert torch.equal(ask(loaded), ask(credo))
    failed = world.outcome(world.decision, y, cases)[1]
    assert credo.certify(world.decision, group="a") == clopper_pearson(failed[::2].sum(), 20)


@pytest.mark.parametrize("name", ["relative", "oracle", "tolls", "closures", "recourse"])
def test_the_guarantees_under_a_model_that_is_too_narrow(name):
    world = WORLDS[name]
    problem = world.problem()
    truth = world.outcome(world.decision, *world.rows(200_000, 9))[1].mean()
    gaps, coverage, bare_coverage, certified = [], [], [], 0
    for trial in range(12):
        credo = world.credo(Shifted(0.05), train=8, held=15, seed=trial, problem=problem, num_samples=2)
        y, cases = world.rows(20, [trial, 2])
        regret, failed = world.outcome(world.decision, y, cases)
        gaps.append(credo.risk(world.decision, method="calibrated", **cases).numpy().mean() - failed.mean())
        coverage.append((regret <= credo.regret_bound(world.decision, **cases).numpy() + 1e-9).mean() - 0.9)
        bare_coverage.append((regret <= world.outcome(world.decision, cases["x"], cases)[0] + 1e-9).mean() - 0.9)
        certified += credo.certify(world.decision, confidence=0.9) >= truth
    assert at_least_zero(gaps)
    assert at_least_zero(coverage) and not at_least_zero(bare_coverage)
    assert binom.cdf(certified, 12, 0.9) > 1e-3


@pytest.mark.parametrize("model", [None, Shifted(0.5)])
def test_a_decision_that_the_known_inputs_rule_out_is_certain_to_fail(model):
    world = WORLDS["closures"]
    credo = world.credo(model)
    cases = {"x": [[3, 6, 6]] * 2, "known": [[0, 1, 1], [1, 1, 1]]}
    risk = credo.risk([1, 0, 0], method="calibrated", **cases)
    assert risk[0] == 1 and risk[1] < 0.8
    assert credo.regret_bound([1, 0, 0], level=0.5, **cases).isinf().tolist() == [True, False]
    assert credo.monitor([1, 0, 0]).predict(**cases).risk.tolist() == risk.tolist()


def test_advice_with_known_inputs_needs_no_model():
    world = WORLDS["closures"]
    y, cases = world.rows(200, 0)
    credo = tc.Credo(world.problem()).fit(y[:100], known=cases["known"][:100])
    advice = credo.calibrate(y[100:], known=cases["known"][100:]).recommend(known=[[0, 1, 1], [1, 1, 1]])
    assert advice.decisions.tolist() == [[0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize(("name", "each_plan"), [("searched", 0), ("oracle", 0), ("recourse", 1)])
def test_an_audit_solves_each_row_once_and_once_more_for_each_recourse(name, each_plan):
    world = WORLDS[name]
    credo = tc.Credo(world.problem(), **world.settings).calibrate(world.rows(50, 0)[0])
    plans = [[4.0], [5.0], [6.0]] if each_plan else np.eye(3)
    credo.problem.checked(torch.tensor(plans, dtype=torch.float64), np.finfo(float).eps)
    solves = credo.problem.solves
    credo.audit(plans)
    credo.certify(plans)
    # The audit also tries eight rivals.
    assert credo.problem.solves - solves <= 50 + 50 * (3 + 8) * each_plan


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda credo, cases: credo.risk([1, 0, 0], x=cases["x"], method="mc"), "known is missing"),
        (lambda credo, cases: credo.recommend(x=cases["x"], known=cases["known"][:, :2]), r"known must have shape"),
        (lambda credo, cases: credo.recommend(x=cases["x"], known=cases["known"][:2]), "known has 2 rows but x has 4"),
        (lambda credo, cases: credo.risk([1, 0, 0], **cases), "method='calibrated'"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    world = WORLDS["tolls"]
    with pytest.raises(ValueError, match=message):
        mistake(world.credo(Shifted()), world.rows(4, 0)[1])
