"""A month of the daily job, with all that goes wrong in one."""

import json
import os
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from torchcredo.cli import main

CASES = ["day", "load", "weather"]
OUTCOME = ["regret", "failed", "objective"]


def job(name, **tables):
    words = ["monitor", "m.monitor", "--format", "csv"]
    for option, table in tables.items():
        table.to_csv(f"{name}-{option}.csv", index=False)
        words += [f"--{option}", f"{name}-{option}.csv"]
    return words


def spawn(words, calls=None, within=None):
    """A process of its own, which is killed at the given count of calls after the function `within` has begun."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child:
        return child
    counting = False

    def count(frame, event, _):
        nonlocal calls, counting
        counting = counting or frame.f_code.co_name == within
        calls -= counting
        if calls <= 0:
            os.kill(os.getpid(), signal.SIGKILL)

    code = 70
    try:
        torch.set_num_threads(1)
        sys.setprofile(count if within else None)
        code = main(words)
    finally:
        os._exit(code)


def ending(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@pytest.mark.skipif(sys.platform != "linux", reason="forks, to kill a job at a chosen call")
@pytest.mark.parametrize("seed", range(int(os.environ.get("TORCHCREDO_MONTHS", "1"))))
def test_a_month_of_mishaps_ends_as_a_clean_run_does(run, trips, seed):
    trips[:170].to_csv("past.csv", index=False)
    assert (
        run("backtest routes.lp past.csv --covariates load,weather --warmup 0.9 --samples 20 --save m.monitor").code
        == 0
    )
    Path("clean.monitor").write_bytes(Path("m.monitor").read_bytes())
    random = np.random.default_rng(seed)
    mishaps = random.permutation(["repeat", "typo", "forecast", "gap", "overlap", "kill"] * 5)
    moments = {"run_monitor": 20_000, "observe": 3000, "predict": 3000, "write_archive": 3000, "_replace": 60}
    kills = iter(random.permutation(list(moments)))
    for day, mishap in enumerate(mishaps, 170):
        past, today = trips[random.choice([0, day - 7]) : day], trips[day : day + 1][CASES]
        usual = job("usual", outcomes=past, new=today)
        if mishap == "typo":
            wrong = past.copy()
            wrong.loc[day - random.integers(1, 4), ["North Road", "FERRY"]] *= 100
            assert main(job("typo", outcomes=wrong, new=today)) in (0, 3)
        elif mishap == "forecast":
            assert main(job("forecast", outcomes=past, new=today.assign(weather="storm", load=0.999))) == 0
            assert main(usual) == 0
        elif mishap == "overlap":
            children = [spawn(job("settle", outcomes=past)), spawn(job("advise", new=today))]
            assert list(map(ending, children)) == [0, 0]
            monitor = tc.Monitor.load("m.monitor")
            assert len(monitor.to_frame()) == day - 153 and len(monitor.waiting) == 1
        elif mishap == "kill":
            within = next(kills)
            assert ending(spawn(usual, random.integers(1, moments[within]), within)) in (0, -signal.SIGKILL)
        elif mishap == "repeat":
            assert main(usual) == main(usual) == 0
    assert main(job("last", outcomes=trips)) == 0
    assert run("monitor clean.monitor --outcomes trips.csv").code == 0

    frame, clean = (tc.Monitor.load(name).to_frame() for name in ("m.monitor", "clean.monitor"))
    assert frame.index.tolist() == trips["day"][153:].astype(str).tolist()
    pd.testing.assert_frame_equal(frame[OUTCOME], clean[OUTCOME])
    assert not frame["advised"][17:][mishaps == "gap"].any()
    assert frame["advised"][17:][~np.isin(mishaps, ["gap", "kill"])].all()
    assert {"inputs", "outcome"} <= set(tc.Monitor.load("m.monitor").corrections["corrected"])
    assert not list(Path().glob("*.old*"))


@pytest.fixture
def days(trips):
    return trips[:70].assign(day=trips["day"][:70].astype(str))


@pytest.fixture
def start(run):
    """Saves a monitor that has run through 30 of these 60 days, and gives its job."""

    def start(days, options="--covariates load,weather"):
        days[:60].to_csv("past.csv", index=False)
        assert run(f"backtest routes.lp past.csv {options} --save m.monitor").code == 0
        return lambda options="", **tables: run(f"{' '.join(job('t', **tables))} {options}")

    return start


def settled():
    return tc.Monitor.load("m.monitor").to_frame()


def test_without_dates_a_text_covariate_is_no_label(start, days):
    days = days.drop(columns="day").assign(weather=["sun", "rain"] * 30 + ["sun"] * 10)
    daily = start(days)
    for day in (60, 61):
        assert len(daily(new=days[day : day + 1][CASES[1:]]).frame) == 1
        assert daily(outcomes=days[day : day + 1]).code == 0
    assert len(settled()) == 32


def test_a_corrected_covariate_gets_new_advice_and_a_word(start, days):
    daily, today = start(days), days[60:61][CASES]
    assert daily(new=today.assign(weather="sun")).frame["decision"].tolist() == ["Ferry"]
    result = daily(new=today.assign(weather="storm"))
    assert result.frame["decision"].tolist() != ["Ferry"] and "Corrected the inputs of 2024-03-01" in result.err


@pytest.mark.parametrize(
    ("written", "options", "label"),
    [
        (lambda times: times.strftime("%d/%m/%Y"), "--dates day-first", "2024-03-01"),
        (lambda times: times.strftime("%Y-%m-%dT00:00:00+01:00"), "", "2024-03-01T00:00+01:00"),
    ],
)
def test_the_file_remembers_how_its_dates_are_written(start, days, written, options, label):
    days = days.assign(day=written(pd.DatetimeIndex(days["day"])))
    daily = start(days, f"--covariates load,weather {options}")
    assert daily(new=days[60:61][CASES]).frame["label"].tolist() == [label]
    assert daily(outcomes=days[60:61]).code == daily(outcomes=days[:61]).code == 0
    assert len(settled()) == 31


@pytest.mark.parametrize("first", ["2024-10-26", "2024-10-25"])
def test_an_hour_that_comes_twice_as_the_clocks_go_back_is_two_cases(start, days, first):
    days = days.assign(day=pd.date_range(first, periods=70, freq="h", tz="Europe/Berlin").strftime("%Y-%m-%d %H:%M"))
    result = start(days, "")(outcomes=days[:61])
    assert result.code == 0 and "Corrected" not in result.err and len(settled()) == 31


def test_a_day_that_is_listed_twice_with_other_values_is_left_out_until_that_is_mended(start, days):
    daily = start(days, "")
    result = daily(outcomes=pd.concat([days[:62], days[60:61].assign(FERRY=99)]))
    assert result.code == 0 and "cannot be paired" in result.err and settled().index[30:].tolist() == ["2024-03-02"]
    assert daily(outcomes=days[:62]).code == 0 and len(settled()) == 32


def test_a_later_hour_of_a_day_is_a_new_case(start, days):
    hours = pd.date_range("2024-05-01", periods=70, freq="h")
    days = days.assign(day=hours.date, hour=hours.hour)
    assert start(days, "")(outcomes=days[60:61]).code == 0 and len(settled()) == 31


def test_a_missed_day_without_its_covariates_blocks_nothing(start, days):
    daily = start(days)
    result = daily(outcomes=days[60:61].drop(columns=CASES[1:]), new=days[61:62][CASES])
    assert result.frame["label"].tolist() == ["2024-03-02"] and "No advice was given for 2024-03-01" in result.err
    assert daily(outcomes=days[60:62].drop(columns=CASES[1:]), new=days[60:63][CASES]).code == 0
    assert settled()["advised"][30:].tolist() == [False, True]


def test_a_backtest_does_not_replace_a_monitor_in_use_without_a_word(start, run, days):
    start(days)(outcomes=days[60:62])
    result = run("backtest routes.lp past.csv --covariates load,weather --save m.monitor")
    assert "kept as m.monitor.old" in result.err and len(tc.Monitor.load("m.monitor.old").to_frame()) == 32


def test_censored_days_count_as_failures_and_are_reported_apart(start, days):
    days = days.assign(closed=np.where(np.isin(days.index, [40, 60]), "yes", "no"))
    days.loc[[40, 60], "FERRY"] = np.nan
    content = json.loads(start(days, "--censored closed")("--format json", outcomes=days[:62]).out)
    rows = pd.DataFrame(content["rows"])
    assert rows.index[rows["censored"]].tolist() == [10, 30] and rows["failed"][[10, 30]].all()
    assert "In 2 cases the outcome was censored" in content["finding"]


def test_ones_own_plan_keeps_its_name(start, days):
    Path("plan.csv").write_text("plan,Ferry,South Road,North Road\nBy sea,1,0,0\n")
    daily = start(days, "--covariates load,weather --decisions plan.csv")
    assert daily(new=days[60:61][CASES]).frame["decision"].tolist() == ["By sea"]
