"""Regret bounds, comparisons and advice, against plain NumPy and in seeded simulations."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom, binomtest

import torchcredo as tc
from tests.credo.worlds import OPTIONS, WORLDS, at_least_zero, cheapest
from tests.references import Shifted
from torchcredo.conformal import clopper_pearson

quiet = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
WORLD = WORLDS["listed"]
MODELS = {"right": Shifted(0.5), "narrow": Shifted(0.05), "wide": Shifted(3.0), "biased": Shifted(0.5, [-1.5, 0, 1])}
TRIALS = {1: 60, 12: 40, 500: 6}
"""For each number of calibration rows."""


def often_enough(successes, trials, chance):
    return binom.cdf(successes, trials, chance) > 1e-3


@pytest.mark.parametrize(("count", "level", "rank"), [(9, 0.9, 9), (19, 0.9, 18), (99, 0.55, 55), (30, 0.5, 16)])
def test_without_a_model_the_bound_is_an_order_statistic(count, level, rank):
    y = WORLD.rows(count, 0)[0]
    bound = tc.Credo(WORLD.problem()).calibrate(y).regret_bound(OPTIONS, level=level)
    assert bound.numpy() == pytest.approx(np.sort(y - y.min(1, keepdims=True), 0)[rank - 1], abs=1e-14)


def test_too_few_rows_give_an_infinite_bound_and_say_so():
    credo = tc.Credo(WORLD.problem()).calibrate(WORLD.rows(8, 0)[0])
    with pytest.warns(tc.errors.FewRowsWarning, match="It takes 9 rows"):
        assert credo.regret_bound([1, 0, 0]).isinf()


def test_the_bound_has_the_shape_and_the_units_of_the_question():
    y, cases = WORLD.rows(60, 0)
    x = torch.tensor(WORLD.rows(4, 1)[1]["x"])
    noise = np.random.default_rng(0).normal(size=(20, 1, 3))

    def bounds(scale):
        credo = tc.Credo(WORLD.problem()).calibrate(scale * y, **cases, samples=scale * (cases["x"] + noise))
        new = {"x": x, "samples": scale * (x.numpy() + noise)}
        return (
            credo.regret_bound(OPTIONS, **new),
            credo.regret_bound(OPTIONS[1], **new),
            credo.regret_bound(cheapest, **new),
        )

    table, one, by_policy = bounds(1.0)
    assert table.shape == (4, 3) and by_policy.shape == (4,) and torch.allclose(one, table[:, 1])
    assert torch.allclose(bounds(1e6)[0], 1e6 * table)


@quiet
@pytest.mark.parametrize("size", TRIALS)
@pytest.mark.parametrize("model", MODELS)
def test_the_regret_bound_covers(model, size):
    level = 0.5 if size == 1 else 0.9
    problem, coverage = WORLD.problem(), []
    for trial in range(TRIALS[size]):
        credo = WORLD.credo(MODELS[model], train=0, held=size, seed=trial, problem=problem)
        y, cases = WORLD.rows(200, [trial, 2])
        bound = credo.regret_bound([1, 0, 0], level=level, **cases).numpy()
        assert np.isfinite(bound).all()
        coverage.append((WORLD.outcome([1, 0, 0], y, cases)[0] <= bound).mean() - level)
    assert at_least_zero(coverage)


@pytest.mark.parametrize("model", ["narrow", "biased"])
def test_the_models_own_quantile_does_not_cover(model):
    y, cases = WORLD.rows(2000, 0)
    draws = MODELS[model].sample(50, x=torch.tensor(cases["x"]), generator=torch.Generator().manual_seed(0))
    quantile = (draws[..., 0] - draws.amin(2)).quantile(0.9, 0).numpy()
    assert (WORLD.outcome([1, 0, 0], y, cases)[0] <= quantile).mean() < 0.8


@quiet
def test_the_bound_covers_tied_regrets_in_a_short_dtype():
    coverage = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = torch.tensor(rng.integers(3, size=(1000, 3)) * 0.1, dtype=torch.float32)
        y = x + torch.tensor(rng.integers(2, size=x.shape) * 0.7, dtype=torch.float32)
        credo = tc.Credo(WORLD.problem(), tc.PointModel(), num_samples=2)
        credo.fit(x[:50], x=x[:50]).calibrate(y[:500], x=x[:500])
        regret = credo.problem.regret([1, 0, 0], y[500:].double())
        coverage.append(float((regret <= credo.regret_bound([1, 0, 0], x=x[500:])).double().mean()))
    assert np.mean(coverage) >= 0.9


def test_a_comparison_against_scipy():
    credo = WORLD.credo(None, held=120)
    y, cases = WORLD.rows(120, [0, 1])
    frame = credo.compare({"first": [1, 0, 0], "third": [0, 0, 1], "forecast": cheapest}, baseline="first")
    outcomes = [WORLD.outcome(z, y, cases) for z in (OPTIONS[0], OPTIONS[2], OPTIONS[cases["x"].argmin(1)])]
    failures = [failed.sum() for _, failed in outcomes]
    assert frame["observed_failures"].tolist() == failures and frame["calibration_rows"].tolist() == [120] * 3
    assert frame["certificate"].tolist() == clopper_pearson(failures, 120).tolist()
    assert frame["mean_regret"].tolist() == pytest.approx([regret.mean() for regret, _ in outcomes])
    better, worse = (outcomes[0][1] & ~outcomes[2][1]).sum(), (~outcomes[0][1] & outcomes[2][1]).sum()
    assert frame.loc["forecast", "p_value"] == pytest.approx(
        binomtest(better, better + worse, alternative="greater").pvalue
    )
    assert frame["beats_baseline"].tolist() == [False, False, True]
    by_regret = credo.compare({"first": [1, 0, 0], "forecast": cheapest}, baseline="first", by="regret")
    assert by_regret.loc["forecast", "rows_better"] == (outcomes[2][0] < outcomes[0][0]).sum()


@quiet
@pytest.mark.parametrize("size", [1, 20, 500])
def test_the_paired_test_keeps_its_level(size):
    """The options are equally good, so every claim is false."""
    rng, problem, trials = np.random.default_rng(size), tc.FiniteProblem(np.eye(5)), 60
    sound = by_counts = 0
    for _ in range(trials):
        credo = tc.Credo(problem).calibrate(rng.normal(size=(size, 5)))
        frame = credo.compare(dict(enumerate(np.eye(5))), baseline=0, confidence=0.9)
        sound += not frame["beats_baseline"].any()
        by_counts += frame["observed_failures"].idxmin() == 0
    assert often_enough(sound, trials, 0.9)
    assert not often_enough(by_counts, trials, 0.9)


@quiet
@pytest.mark.parametrize(("size", "trials"), [(1, 12), (12, 30), (500, 5)])
@pytest.mark.parametrize("model", ["narrow", "biased"])
def test_the_certificate_holds_for_the_decisions_that_are_advised(model, size, trials):
    y, cases = WORLD.rows(1500, 9)
    noise = MODELS[model].sample(8, x=torch.zeros(1, 3).double(), generator=torch.Generator().manual_seed(0)).numpy()
    problem = WORLD.problem()
    certified = by_observed_rate = 0
    for trial in range(trials):
        (train, _), (held, past) = WORLD.rows(10, [trial, 0]), WORLD.rows(size, [trial, 1])
        credo = tc.Credo(problem).fit(train).calibrate(held, samples=past["x"] + noise)
        advice = credo.recommend(samples=cases["x"] + noise, confidence=0.9)
        risk = WORLD.outcome(advice.decisions.numpy(), y, cases)[1].mean()
        certified += advice.certificate >= risk
        by_observed_rate += advice.rules.loc[advice.rule, "observed_failures"] / size >= risk
    assert often_enough(certified, trials, 0.9)
    assert size == 500 or not often_enough(by_observed_rate, trials, 0.9)


@quiet
@pytest.mark.parametrize("by", ["risk", "regret"])
def test_covariates_that_are_pure_noise_are_not_said_to_help(by):
    rng, claims, risks = np.random.default_rng(0), 0, []
    for _ in range(10):
        y, x = rng.normal([0, 0.5, 1], size=(2600, 3)), rng.normal(size=(2600, 20))
        credo = tc.Credo(WORLD.problem(), tc.ResidualModel(), num_samples=20).fit(y[:200], x=x[:200])
        advice = credo.calibrate(y[200:600], x=x[200:600]).recommend(x=x[600:], by=by)
        assert advice.rules.mean_regret[advice.rule] <= advice.rules.mean_regret["best fixed decision"]
        claims += advice.beats_fixed
        risks.append((advice.decisions.argmax(1).numpy() != y[600:].argmin(1)).mean() - (y[600:].argmin(1) != 0).mean())
    assert claims == 0 and np.mean(risks) < 0.01


@quiet
def test_by_regret_loses_least_and_by_risk_is_right_most_often():
    """The first option is cheaper four times in five, and very dear the fifth."""
    rng = np.random.default_rng(0)
    y = np.c_[np.where(rng.random(600) < 0.8, 0.0, 20.0), np.ones(600)] + 0.01 * rng.normal(size=(600, 2))
    credo = tc.Credo(tc.FiniteProblem(np.eye(2))).fit(y[:300]).calibrate(y[300:])
    assert credo.recommend().decisions.tolist() == [1, 0]
    assert credo.recommend(by="regret").decisions.tolist() == [0, 1]


def test_advice_keeps_to_the_candidates_and_their_names_and_tests_todays_plan():
    credo = WORLD.credo(tc.ResidualModel(), held=200, num_samples=100)
    x = pd.DataFrame([[9, 3, 1], [1, 9, 5]], index=["Monday", "Tuesday"]) * 0.2 + 4.3
    candidates = pd.DataFrame(OPTIONS[:2], index=["road", "rail"])
    advice = credo.recommend(x=x, candidates=candidates, against={"today": [0, 0, 1]})
    assert advice.to_frame()["decision"].to_dict() == {"Monday": "rail", "Tuesday": "road"}
    assert advice.beats == {"best fixed decision": True, "today": True}
    assert advice.certificate == clopper_pearson(advice.rules["observed_failures"].tolist(), 200).min()


def test_without_training_rows_some_calibration_rows_stand_in_and_do_not_vouch():
    credo = WORLD.credo(Shifted(0.5), train=0, held=100)
    advice = credo.recommend(**WORLD.rows(3, 7)[1])
    assert advice.rules["calibration_rows"].tolist() == [75] * 3
    with pytest.warns(tc.errors.ReusedRowsWarning) as caught:
        credo.certify(advice.policy)
    assert any("vouch for it" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda credo, x: credo.regret_bound(OPTIONS, x=x, level=90), "level must lie"),
        (lambda credo, x: credo.recommend(x=x, by="price"), "by must be one of"),
        (lambda credo, x: credo.recommend(), "x was given to calibrate"),
        (lambda credo, x: credo.recommend(x=x, against={"least risky": [1, 0, 0]}), "built-in rule"),
        (lambda credo, x: credo.compare([[1, 0, 0]]), "must map names"),
        (lambda credo, x: credo.compare({"a": [1, 0, 0]}, baseline="b"), "baseline must be the name"),
        (lambda credo, x: credo.compare({"a": OPTIONS}), "holds 3 decisions"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(WORLD.credo(Shifted(0.5)), WORLD.rows(2, 7)[1]["x"])


def test_a_rule_is_the_same_rule_in_another_credo():
    rng = np.random.default_rng(0)
    problem = tc.FiniteProblem(np.eye(2))
    x = pd.DataFrame(rng.normal(size=(400, 2)), columns=["wind", "rain"])
    y = x.to_numpy() + rng.normal(size=(400, 2))
    made_in = tc.Credo(problem, tc.ResidualModel()).fit(y[:100], x=x[:100]).calibrate(y[100:200], x=x[100:200])
    policy = made_in.recommend(x=x[:1]).policy
    failures = (policy(x[200:]).argmax(1).numpy() != y[200:].argmin(1)).sum()
    host = tc.Credo(problem).calibrate(y[200:], x=x[200:].assign(sun=1)[["sun", "rain", "wind"]], samples=y[None, 200:])
    assert host.compare({"old": policy}).observed_failures["old"] == failures
    with pytest.raises(ValueError, match=r"needs the columns \['wind'\]"):
        tc.Credo(problem).calibrate(y[200:], x=x[200:][["rain"]]).certify(policy)
    with pytest.raises(ValueError, match="made with x"):
        tc.Credo(problem).calibrate(y[200:]).certify(policy)


@pytest.mark.filterwarnings("ignore::torchcredo.errors.HeuristicWarning")
def test_a_solver_that_cannot_see_infeasibility_gets_no_fixed_advice():
    def cheapest_few(costs, count):
        return np.isin(np.arange(6), costs.argsort()[: int(count[0])]).astype(float)

    rng = np.random.default_rng(0)
    y, count = rng.normal(5, 1, (120, 6)), rng.integers(1, 5, (120, 1))
    credo = tc.Credo(tc.OracleProblem(cheapest_few, 6, known_dim=1, exact=False), epsilon=2, num_samples=10)
    advice = credo.fit(y[:40], known=count[:40]).calibrate(y[40:], known=count[40:]).recommend(known=count[:20])
    assert advice.decisions.sum(1).tolist() == count[:20, 0].tolist()


@pytest.mark.filterwarnings("ignore::torchcredo.errors.ReusedRowsWarning")
def test_the_winner_of_a_selection_is_allowed_for_in_an_audit_and_a_paired_test():
    options = np.eye(60)
    y = np.random.default_rng(1).binomial(1, 0.3, (200, 60))
    credo = tc.Credo(tc.FiniteProblem(options)).calibrate(y)
    rules = {"winner": options[y.sum(0).argmin()], "other": options[y.sum(0).argsort()[35]]}
    assert credo.compare(rules, baseline="other").beats_baseline["winner"]
    assert credo.select().tolist() == rules["winner"].tolist()
    assert not credo.compare(rules, baseline="other").beats_baseline["winner"]
    assert credo.audit(rules["winner"]).columns["certificate"].item() == pytest.approx(credo.certify(options).min())


def test_advice_that_wins_more_often_but_loses_more_says_so():
    y = np.tile([[0, 1]] * 9 + [[100, 1]], (20, 1)) + 0.01 * np.random.default_rng(0).random((200, 2))
    y = np.random.default_rng(0).permutation(y)
    credo = tc.Credo(tc.FiniteProblem(np.eye(2))).fit(y[:100]).calibrate(y[100:])
    with pytest.warns(tc.CredoWarning, match='use by="cost"'):
        advice = credo.recommend(against={"safe": [0, 1]})
    assert advice.decisions.tolist() == [1, 0] and advice.beats["safe"]
    assert advice.savings["mean"]["safe"] == pytest.approx((y[100:, 1] - y[100:, 0]).mean())
