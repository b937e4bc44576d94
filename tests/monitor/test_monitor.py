import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.conformal.test_online import worst_stretch
from tests.credo.worlds import WORLDS, cheapest
from tests.references import Shifted

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
WORLD = WORLDS["listed"]
FIRST = [1, 0, 0]


def case(cases, row):
    return {name: values[row : row + 1] for name, values in cases.items()}


def against_an_adversary(rate, delay):
    """It sees each reading. It lets the decision stand for a while, and then fails it, dearly, whenever it can."""
    y = np.random.default_rng(0).normal([0, 3, 3], size=(400, 3))
    monitor = tc.Credo(WORLD.problem()).calibrate(y).monitor(FIRST, rate=rate)
    outcomes = []
    for step in range(300):
        reading = monitor.predict()
        fails = step > 100 and reading.risk < 0.98
        outcomes.append([fails * (1 + min(float(reading.regret_bound), step)), 0.5, 0.5])
        if step >= delay:
            monitor.observe(outcomes[step - delay])
    return monitor.to_frame()


@pytest.mark.parametrize("delay", [0, 7])
def test_every_stretch_keeps_its_bound_against_an_adversary(delay):
    frame = against_an_adversary(0.05, delay)
    assert worst_stretch(frame["failed"] - frame["risk"]) <= 1 / 0.05 + delay + 1
    assert worst_stretch((frame["regret"] > frame["regret_bound"]) - 0.1) <= 0.1 * 4 / 0.05 + delay + 1
    assert frame["alarm"].tolist() == sorted(frame["alarm"]) and 100 < frame["alarm"].argmax() < 120


def test_with_a_rate_of_zero_the_adversary_wins():
    frame = against_an_adversary(0.0, 0)
    assert worst_stretch(frame["failed"] - frame["risk"]) > 100
    assert worst_stretch((frame["regret"] > frame["regret_bound"]) - 0.1) > 100


def test_a_reading_is_the_calibrated_risk_of_all_settled_rows_plus_the_surcharge():
    credo = WORLD.credo(tc.ResidualModel(), held=30)
    (held, past), (y, cases) = WORLD.rows(30, [0, 1]), WORLD.rows(25, 7)
    frame = credo.backtest(cheapest, y, **cases, rate=0.1).to_frame()
    fixed_level = credo.backtest(cheapest, y, **cases, rate=0).to_frame()
    regret, failed = WORLD.outcome(cheapest(torch.tensor(cases["x"])), y, cases)
    assert frame["failed"].tolist() == failed.tolist() and frame["regret"].tolist() == pytest.approx(regret)
    surcharge = 0.0
    for row in range(25):
        credo.calibrate(np.vstack([held, y[:row]]), x=np.vstack([past["x"], cases["x"][:row]]))
        reading = min(1.0, credo.risk(cheapest, method="calibrated", **case(cases, row)).item() + surcharge)
        assert frame["risk"][row] == pytest.approx(reading)
        assert fixed_level["regret_bound"][row] == pytest.approx(
            credo.regret_bound(cheapest, **case(cases, row)).item()
        )
        surcharge = max(0.0, surcharge + 0.1 * (failed[row] - reading))


def test_on_exchangeable_rows_the_readings_are_a_little_high():
    y, cases = WORLD.rows(2000, 7)
    monitor = WORLD.credo(tc.ResidualModel(), held=300).backtest(cheapest, y, **cases)
    frame = monitor.to_frame()
    assert 0 <= frame["risk"].mean() - frame["failed"].mean() <= 0.05
    assert (frame["regret"] <= frame["regret_bound"]).mean() == pytest.approx(0.9, abs=0.015)
    assert not monitor.alarm


@pytest.mark.parametrize(
    ("name", "follows", "delay"),
    [
        ("listed", "decision", 0),
        ("listed", "policy", 2),
        ("oracle", "advice", 0),
        ("closures", "advice", 2),
        ("recourse", "advice", 0),
    ],
)
def test_a_backtest_is_a_loop_that_saves_and_loads_in_each_step(name, follows, delay, tmp_path):
    world = WORLDS[name]
    credo = world.credo(tc.ResidualModel(), train=15, held=20, num_samples=4)
    y, cases = world.rows(6, 7)
    z = {"decision": world.decision, "policy": cheapest}.get(follows) or credo.recommend(**cases)
    own_code = {"problem": world.problem() if name == "oracle" else None, "policy": z if follows == "policy" else None}
    monitor = credo.monitor(z, rate=0.2)
    for row in range(6 + delay):
        if row < 6:
            monitor.predict(**case(cases, row))
        monitor.save(tmp_path / "monitor")
        monitor = tc.Monitor.load(tmp_path / "monitor", **own_code)
        if row >= delay:
            monitor.observe(y[row - delay])
    pd.testing.assert_frame_equal(monitor.to_frame(), credo.backtest(z, y, **cases, delay=delay, rate=0.2).to_frame())


@pytest.mark.parametrize("follows", ["policy", "advice"])
def test_a_backtest_is_that_loop_also_for_a_model_whose_noise_depends_on_the_batch(follows):
    credo = WORLD.credo(Shifted(0.5))
    y, cases = WORLD.rows(40, 7)
    z = cheapest if follows == "policy" else credo.recommend(**cases)
    monitor = credo.monitor(z)
    for row in range(40):
        monitor.predict(**case(cases, row))
        monitor.observe(y[row])
    assert monitor.to_frame()["regret_bound"].nunique() > 30
    pd.testing.assert_frame_equal(monitor.to_frame(), credo.backtest(z, y, **cases).to_frame(), rtol=1e-12)


def test_changing_later_rows_changes_no_earlier_reading():
    credo = WORLD.credo(Shifted(0.5))
    y, cases = WORLD.rows(30, 7)

    def centred(x):
        return cheapest(x - x.mean(0) * (len(x) < 60))

    before = credo.backtest(centred, y, **cases, delay=3).to_frame()
    y[20:], cases["x"][24:] = y[20:, ::-1] * 3, cases["x"][24:, ::-1]
    after = credo.backtest(centred, y, **cases, delay=3).to_frame()
    readings = ["risk", "regret_bound"]
    pd.testing.assert_frame_equal(after[readings][:24], before[readings][:24])
    assert not after[readings][24:].equals(before[readings][24:])


def test_a_monitor_starts_from_the_advice_and_outlives_a_refit():
    credo = WORLD.credo(tc.ResidualModel())
    y, cases = WORLD.rows(20, 7)
    advice = credo.recommend(**cases)
    monitors = [credo.monitor(advice), credo.monitor(cheapest)]
    risk = credo.risk(cheapest, method="calibrated", **cases)
    credo.fit(-y, **cases)
    reading = monitors[0].predict(**cases)
    torch.testing.assert_close(reading[:3], (advice.decisions, advice.risk, advice.regret_bound))
    assert monitors[0].certificate == advice.certificate
    torch.testing.assert_close(monitors[1].predict(**cases).risk, risk)


@pytest.mark.parametrize("name", ["searched", "oracle"])
def test_a_new_case_costs_one_solve(name):
    world = WORLDS[name]
    credo = world.credo(tc.ResidualModel())
    monitor = credo.monitor(cheapest)
    y, cases = world.rows(10, 7)
    solves = credo.problem.solves
    for row in range(10):
        monitor.predict(**case(cases, row))
        monitor.observe(y[row])
    assert credo.problem.solves - solves == 10


def dated(values):
    return pd.DataFrame(values, index=pd.date_range("2026-01-01", periods=len(values)))


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        (np.ones((2, 4)), "must have shape"),
        ([[1, 2, 3], [1, np.nan, 3]], "NaN in row 1"),
        (np.ones((4, 3)), "3 cases are waiting"),
        (dated(np.ones((4, 3)))[1:], "2026-01-04, which were never decided"),
        (dated(np.eye(3)).iloc[[0, 0, 1]] + np.eye(3), "cannot be paired"),
    ],
)
def test_a_refused_outcome_changes_nothing(outcomes, message, tmp_path):
    monitor = WORLD.credo(tc.ResidualModel()).monitor(FIRST)
    monitor.predict(x=dated(WORLD.rows(3, 7)[1]["x"]))
    monitor.save(tmp_path / "before")
    with pytest.raises(ValueError, match=message):
        monitor.observe(outcomes)
    monitor.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()


def test_a_case_whose_outcome_never_comes_is_dropped():
    y, cases = WORLD.rows(4, 7)
    monitor = WORLD.credo(tc.ResidualModel()).monitor(FIRST)
    reading = monitor.predict(x=dated(cases["x"]))
    monitor.drop()
    monitor.drop(reading.cases[2])
    with pytest.raises(ValueError, match=r"\[0\] are not waiting"):
        monitor.drop([0, 1])
    monitor.observe(dated(y).iloc[[1, 3]])
    frame = monitor.to_frame()
    assert frame.index.day.tolist() == [2, 4] and monitor.waiting.empty
    assert frame["regret"].tolist() == pytest.approx((y[:, 0] - y.min(1))[[1, 3]])


def test_each_group_has_its_own_evidence_and_a_new_group_earns_some():
    y = np.random.default_rng(0).normal(size=(100, 3)) + np.tile([[0, 9, 9], [9, 0, 0]], (50, 1))
    monitor = tc.Credo(WORLD.problem()).calibrate(y, groups=["safe", "lost"] * 50).monitor(FIRST, rate=0)
    assert monitor.predict(groups=["safe", "lost", "new"]).risk.tolist() == [1 / 51, 1, 1]
    monitor.observe(y[[0, 1, 2]])
    assert monitor.predict(groups="new").risk == 0.5


def test_the_alarm_warns_when_it_sounds_and_when_it_is_loaded(tmp_path):
    monitor = (
        tc.Credo(WORLD.problem()).calibrate(np.random.default_rng(0).normal([0, 9, 9], size=(99, 3))).monitor(FIRST)
    )
    monitor.predict(labels=range(10))
    with pytest.warns(tc.errors.AlarmWarning):
        monitor.observe([[9, 0, 0]] * 10)
    monitor.save(tmp_path / "monitor")
    with pytest.warns(tc.errors.AlarmWarning):
        assert tc.Monitor.load(tmp_path / "monitor").predict().alarm


def test_a_backtest_on_the_calibration_rows_is_warned_of():
    y, cases = WORLD.rows(60, [0, 1])
    with pytest.warns(tc.errors.ReusedRowsWarning, match="backtest were also used for calibration"):
        WORLD.credo(None).backtest(FIRST, y, **cases)


@pytest.mark.parametrize(
    ("name", "aim"),
    [("recourse", {"by": "cvar", "level": 0.3}), ("demand", {"by": "cost", "service_level": 0.8}), ("searched", {})],
)
def test_the_rule_of_any_advice_is_saved_as_data(name, aim, tmp_path):
    credo = WORLDS[name].credo(tc.ResidualModel(), num_samples=8)
    cases = WORLDS[name].rows(10, 7)[1]
    advice = credo.recommend(**cases, **aim)
    credo.monitor(advice, level=advice.level).save(tmp_path / "monitor")
    reading = tc.Monitor.load(tmp_path / "monitor").predict(**cases)
    assert len(advice.decisions.unique(dim=0)) > 1
    torch.testing.assert_close(reading[:3], (advice.decisions, advice.risk, advice.regret_bound))


def test_a_file_needs_the_policy_that_it_followed_and_its_own_loader(tmp_path):
    credo = WORLD.credo(None)
    credo.monitor(cheapest).save(tmp_path / "monitor")
    credo.save(tmp_path / "credo")
    for load, message in (
        (lambda: tc.Monitor.load(tmp_path / "monitor"), "Pass policy="),
        (lambda: tc.Monitor.load(tmp_path / "monitor", policy=lambda x: cheapest(-x)), "takes other decisions"),
        (lambda: tc.Monitor.load(tmp_path / "credo"), r"Credo\.load"),
        (lambda: tc.Credo.load(tmp_path / "monitor"), r"Monitor\.load"),
    ):
        with pytest.raises(ValueError, match=message):
            load()


def test_advice_from_other_settings_is_never_followed_or_saved_as_something_else(tmp_path):
    credo = WORLDS["listed"].credo(tc.ResidualModel(), train=100, held=100)
    x = WORLDS["listed"].rows(200, 5)[1]["x"]
    advice = credo.recommend(x=x)
    credo.num_samples = 2
    with pytest.warns(tc.errors.ReusedRowsWarning):
        credo.monitor(advice.policy).save(tmp_path / "monitor")
    with pytest.raises(ValueError, match="Pass policy="):
        tc.Monitor.load(tmp_path / "monitor")
    loaded = tc.Monitor.load(tmp_path / "monitor", policy=advice.policy)
    assert torch.equal(loaded.predict(x=x).decisions, advice.decisions)
    credo.epsilon = 1.0
    with pytest.warns(tc.CredoWarning, match="another epsilon"):
        credo.monitor(advice)
