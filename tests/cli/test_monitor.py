import json
import re
from pathlib import Path

import pandas as pd
import pytest

import torchcredo as tc
from tests.cli.test_advice import write_forecasts
from tests.cli.test_audit import costs_of

BACKTEST = "backtest routes.lp trips.csv --covariates load,weather --format csv"
READINGS = ["label", "risk", "regret_bound", "regret", "failed"]


def test_a_backtest_goes_by_date_whichever_way_the_file_is_sorted(run, trips):
    expected = run(BACKTEST).frame
    assert expected["label"].tolist() == trips["day"][100:].astype(str).tolist()
    for rows in (trips[::-1], trips.sample(frac=1, random_state=0)):
        rows.assign(day=rows["day"].dt.strftime("%d.%m.%Y")).to_csv("trips.csv", index=False)
        assert run(BACKTEST).frame.equals(expected)


def test_a_backtest_of_ones_own_plan_is_the_librarys(run, trips):
    Path("plan.csv").write_text("Ferry,South Road,North Road\n1,0,0\n")
    frame = run("backtest routes.lp trips.csv --decisions plan.csv --train-fraction 0 --delay 2 --format csv").frame
    y = costs_of(trips)
    expected = (
        tc.Credo(tc.LinearProgram.from_file("routes.lp")).calibrate(y[:100]).backtest([0, 0, 1], y[100:], delay=2)
    )
    assert frame["risk"].tolist() == pytest.approx(expected.to_frame()["risk"].tolist())
    assert frame["regret"].tolist() == pytest.approx((y["Ferry"] - y.min(axis=1))[100:].tolist())


def test_rows_without_dates_are_warned_of(run, trips):
    trips.drop(columns="day").to_csv("trips.csv", index=False)
    assert "taken to be oldest first" in run(BACKTEST).err


@pytest.fixture
def started(run, trips):
    """A monitor that has seen all but the last four days."""
    trips[:196].to_csv("past.csv", index=False)
    assert run(BACKTEST.replace("trips.csv", "past.csv") + " --warmup 0.51 --save m.monitor").code == 0


def test_a_daily_job_gives_the_readings_of_a_backtest_even_if_it_is_run_twice(run, trips, started):
    for day in range(196, 200):
        trips[day - 3 : day].to_csv("outcomes.csv", index=False)
        trips[day : day + 1][["day", "load", "weather"]].to_csv("new.csv", index=False)
        first, again = (run("monitor m.monitor --outcomes outcomes.csv --new new.csv --format csv") for _ in range(2))
        assert first.out == again.out and first.frame["label"].tolist() == [str(trips["day"][day].date())]
        assert first.frame[first.frame["decision"][0]].tolist() == [1]
    rows = pd.DataFrame(json.loads(run("monitor m.monitor --outcomes trips.csv --format json").out)["rows"])
    pd.testing.assert_frame_equal(rows[READINGS], run(BACKTEST).frame[READINGS])


def test_an_outcome_that_does_not_come_blocks_nothing_and_can_be_dropped(run, trips, started):
    trips[196:199].to_csv("new.csv", index=False)
    run("monitor m.monitor --new new.csv")
    trips[198:196:-1].to_csv("outcomes.csv", index=False)
    assert "no outcome yet for 2024-07-15" in run("monitor m.monitor --outcomes outcomes.csv").err
    for _ in range(2):
        result = run("monitor m.monitor --outcomes outcomes.csv --new new.csv --drop 2024-07-15 --format json")
        content = json.loads(result.out)
        assert [row["label"] for row in content["rows"][-3:]] == ["2024-07-14", "2024-07-16", "2024-07-17"]
        assert content["waiting"] == []


def test_a_run_that_fails_half_way_changes_nothing(run, trips, started):
    before = Path("m.monitor").read_bytes()
    Path("new.csv").write_text("day,load,weather\n2025-01-01,0.5,hail\n")
    assert run("monitor m.monitor --outcomes trips.csv --new new.csv").code == 1
    assert Path("m.monitor").read_bytes() == before


def test_the_alarm_has_its_own_exit_code(run, trips):
    run("backtest routes.lp trips.csv --save m.monitor --unit minutes")
    assert run("monitor m.monitor").code == 0
    trips[:60].assign(day=pd.date_range("2025-01-01", periods=60), FERRY=99).to_csv("outcomes.csv", index=False)
    result = run("monitor m.monitor --outcomes outcomes.csv --out page.html")
    assert result.code == run("monitor m.monitor").code == 3 and result.err.count("The alarm has sounded") == 1
    assert "Recalibrate" in (page := Path("page.html").read_text("utf-8")) and "minutes" in page


def test_a_monitor_of_forecasts_takes_its_new_cases_from_them(run, trips):
    write_forecasts(trips)
    assert run("backtest routes.lp trips.csv --forecasts members.csv --save m.monitor").code == 0
    frame = run("monitor m.monitor --forecasts members.csv --format csv").frame
    assert frame[["label", "decision"]].values.tolist() == [["2024-07-19", "North_Road"], ["2024-07-20", "Ferry"]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("backtest routes.lp trips.csv --warmup 0.001", "Give more rows"),
        ("monitor m.monitor --drop never", "no such case is waiting"),
        ("monitor m.monitor --out m.monitor --format csv", "would overwrite the monitor"),
        ("audit m.monitor", "monitor"),
    ],
)
def test_bad_input_exits_with_1(run, started, line, message):
    result = run(line)
    assert result.code == 1 and message in result.err.splitlines()[-1]
    assert not re.search(r"Monitor|Credo\.\w|\w\(|Python", result.err)
