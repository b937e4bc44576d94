"""A manager's questions: the saving, the cases that need no look, the causes, and a tolerance that says nothing."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcredo as tc
from torchcredo.conformal.automation import highest_safe_score
from torchcredo.conformal.savings import mean_intervals
from torchcredo.errors import DriftWarning, FewRowsWarning


def suppliers(count, seed=0):
    """The first supplier's price follows x, the second's is steady, and the third is never the cheapest."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 1))
    y = np.c_[10 + 3 * x, np.full(count, 10), np.full(count, 40)] + rng.normal(size=(count, 3)) * [1, 0.05, 3]
    return x, y


def fitted(sign=1, rows=900):
    x, y = suppliers(300 + rows)
    problem = tc.FiniteProblem(np.eye(3), names=["spot", "contract", "rush"], maximize=sign < 0)
    credo = tc.Credo(problem, tc.ResidualModel()).fit(sign * y[:300], x=x[:300]).calibrate(sign * y[300:], x=x[300:])
    return credo, x[300:], y[300:]


def orders(step=2):
    def cost(z, y):
        return ((z - y).clamp(min=0) + 4 * (y - z).clamp(min=0)).sum(-1)

    return tc.FiniteProblem(np.arange(0, 201.0, step)[:, None], objective=cost)


@pytest.mark.parametrize("sign", [1, -1])
def test_savings_are_the_mean_paired_differences(sign):
    credo, x, y = fitted(sign)
    advice = credo.recommend(x=[[0.0]], by="cost", against={"today": [0, 1, 0]})
    own = (advice.policy(x).numpy() * y).sum(1)
    baselines = {
        "today": y[:, 1],
        "best fixed decision": y @ advice.fixed_decision.numpy(),
        "hindsight": y.min(1),
    }
    assert set(advice.savings.index) == {*baselines, "best for the mean forecast"}
    for_the_mean = sign * advice.rules.mean_objective["best on average"]
    assert advice.savings["mean"]["best for the mean forecast"] == pytest.approx(for_the_mean - own.mean(), abs=1e-12)
    for name, costs in baselines.items():
        mean, lower, upper = advice.savings.loc[name]
        assert mean == pytest.approx((costs - own).mean())
        half_width = 1.96 * stats.sem(costs - own)
        assert mean - 2 * half_width <= lower <= mean - half_width and mean + half_width <= upper


def test_the_interval_of_a_skewed_saving_misses_less_often_than_students():
    losses = -np.random.default_rng(0).lognormal(size=(100, 400))
    lower, upper = mean_intervals(losses, 0.1)
    truth = -np.exp(0.5)
    student = stats.t.interval(0.9, 99, losses.mean(0), stats.sem(losses))
    assert (lower <= student[0] + 1e-12).all() and (upper >= student[1] - 1e-12).all()
    assert (lower > truth).mean() <= 0.09 < (student[0] > truth).mean()


def test_a_saving_over_an_infeasible_rule_has_no_limits():
    lower, upper = mean_intervals(np.array([[1.0, np.inf], [1.0, 0.0]]), 0.05)
    assert lower.tolist() == [1, -np.inf] and upper.tolist() == [1, np.inf]


@pytest.mark.parametrize("true_risk", [lambda s: s, lambda s: 0.11 + 0 * s, lambda s: np.abs(0.3 - s), lambda s: s**3])
def test_the_automatic_cases_keep_their_promise_whatever_the_score_is_worth(true_risk):
    rng = np.random.default_rng(0)
    levels = np.arange(101) / 100
    broken = 0
    for trial in range(200):
        scores = rng.choice(levels, 600)
        threshold = highest_safe_score(scores, rng.random(600) < true_risk(scores), 0.1, 0.05, trial)
        broken += threshold >= 0 and true_risk(levels[levels <= threshold]).mean() > 0.1
    assert broken <= 10


@pytest.mark.parametrize("sign", [1, -1])
def test_clear_cases_are_automatic_and_close_calls_are_not(sign):
    credo, _, _ = fitted(sign)
    x, y = suppliers(5000, seed=1)
    advice = credo.recommend(x=x, max_risk=0.05)
    automatic = advice.automatic.numpy()
    failed = advice.decisions.argmax(1).numpy() != y.argmin(1)
    assert failed[automatic].mean() <= 0.05 < failed.mean()
    assert automatic[np.abs(x[:, 0]) > 1.2].all() and not automatic[np.abs(x[:, 0]) < 0.1].any()
    assert credo.recommend(x=x[:2]).automatic is None


def test_too_few_rows_automate_nothing_and_say_how_many_would():
    with pytest.warns(FewRowsWarning, match="would take about"):
        advice = fitted(rows=60)[0].recommend(x=[[3.0]], max_risk=0.05)
    assert advice.automatic.tolist() == [False]
    assert fitted(rows=advice.rows_to_automate)[0].recommend(x=[[3.0]], max_risk=0.05).automatic.tolist() == [True]


@pytest.mark.parametrize("sign", [1, -1])
def test_explain_removes_one_value_at_a_time(sign):
    _, y = suppliers(200)
    problem = tc.FiniteProblem(np.eye(3), names=["spot", "contract", "rush"], maximize=sign < 0)
    causes = tc.Credo(problem).calibrate(sign * y).explain([0, 1, 0])
    for entry, name in enumerate(problem.names):
        steady = y.copy()
        steady[:, entry] = y[:, entry].mean()
        removed = (y[:, 1] - y.min(1)).mean() - (steady[:, 1] - steady.min(1)).mean()
        assert causes.regret_removed[name] == pytest.approx(removed, abs=1e-12)
    assert causes.index[0] == "spot"


def test_advice_and_audits_name_the_cause():
    credo, _, _ = fitted()
    advice = credo.recommend(x=[[0.0]])
    pd.testing.assert_frame_equal(advice.causes, credo.explain(advice))
    pd.testing.assert_frame_equal(advice.causes, credo.explain(advice.policy))
    assert advice.causes.index[0] == credo.audit(x=[[0.0]]).causes.index[0] == "spot"


def test_a_value_that_makes_the_plan_infeasible_comes_first():
    problem = tc.LinearProgram([[-1]], [0], bounds=(0, 20), uncertain={"cost": [[1, 0]], "b_ub": [[0, -1]]})
    causes = tc.Credo(problem).calibrate(np.random.default_rng(0).normal(10, 1, (50, 2))).explain([11.0])
    assert causes.index[0] == "y1" and causes.regret_removed.iloc[0] == np.inf


def test_explain_keeps_to_its_solves():
    problem = tc.OracleProblem(lambda cost: np.eye(3)[cost.argmin()], 3)
    credo = tc.Credo(problem).calibrate(suppliers(500)[1])
    assert credo.explain([0, 1, 0], max_solves=200).rows.tolist() == [50] * 3
    assert problem.solves <= 200
    with pytest.raises(ValueError, match="max_solves"):
        credo.explain([0, 1, 0], max_solves=3)


def test_a_tolerance_that_nothing_meets_ranks_by_cost_and_suggests_another():
    rows = np.random.default_rng(0).normal(100, 20, (600, 1))
    credo = tc.Credo(orders(), epsilon=0.5).fit(rows[:300]).calibrate(rows[300:])
    advice, audit = credo.recommend(), credo.audit()
    assert audit.to_frame().mean_regret.is_monotonic_increasing
    assert advice.rules.mean_regret[advice.rule] == advice.rules.mean_regret.min()
    assert "says nothing" in advice.finding and "says nothing" in audit.finding
    credo.epsilon = advice.suggested_epsilon
    assert float(credo.risk(advice.decisions, method="calibrated")) == pytest.approx(0.5, abs=0.04)
    assert credo.recommend().suggested_epsilon is None and credo.audit().suggested_epsilon is None


def test_the_finding_names_the_worst_group():
    rng = np.random.default_rng(0)
    wild = rng.random(1500) < 0.2
    y, groups = rng.normal(100, np.where(wild, 25, 4))[:, None], np.where(wild, "coast", "inland")
    credo = tc.Credo(orders(4), epsilon=25).fit(y[:500]).calibrate(y[500:], groups=groups[500:])
    advice = credo.recommend(groups=["inland"], by="cost")
    assert "coast" in advice.finding
    alone = credo.certify(advice.decisions[0], group="coast", confidence=1 - 0.05 / len(advice.rules))
    assert advice.group_certificates["coast"] == pytest.approx(float(alone))


@pytest.mark.parametrize(("groups", "size"), [(2, 300), (40, 25)])
def test_independent_rows_that_come_group_by_group_do_not_drift(groups, size):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(groups), size)
    credo = tc.Credo(tc.FiniteProblem(np.eye(3)), torch.distributions.Normal(torch.zeros(3), 1.0))
    for _ in range(30):
        y = labels[:, None] + (1 + labels[:, None] % 3) * rng.normal(size=(len(labels), 3))
        credo.calibrate(y, groups=labels)
    y[-size:, 0] += 2 * np.arange(size)
    with pytest.warns(DriftWarning):
        credo.calibrate(y, groups=labels)
