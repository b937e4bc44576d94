"""Series that are folded into days and weeks, and sheets that are stacked."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from tests.cli.conftest import read, write

HOURS = pd.date_range("2024-01-01", periods=14 * 24, freq="h")
PRICES = np.random.default_rng(0).normal(40, 15, len(HOURS)).round(2)
SERIES = pd.DataFrame({"timestamp": HOURS, "price": PRICES})
SPANS = HOURS.strftime("%H:%M-") + HOURS.shift(1).strftime("%H:%M")
BY_DAY = PRICES.reshape(-1, 24).tolist()


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def battery(hours, size=2):
    """It sells `sold_h`, from -1 to 1, in each hour. It starts empty, and holds `size`."""
    sold = [f"sold_{hour}" for hour in range(hours)]
    rows = "".join(f" flow_{h}: level_{h} + sold_{h}{f' - level_{h - 1}' * (h > 0)} = 0\n" for h in range(hours))
    bounds = "".join(f" -1 <= sold_{hour} <= 1\n level_{hour} <= {size}\n" for hour in range(hours))
    return f"Maximize\n profit: {' + '.join(sold)}\nSubject To\n{rows}Bounds\n{bounds}End\n"


@pytest.mark.parametrize(
    "table",
    [
        SERIES,
        SERIES.sample(frac=1, random_state=0),
        pd.concat([SERIES[:100], SERIES[50:]]),
        SERIES.assign(timestamp=HOURS.strftime("%d.%m.%Y %H:%M - ") + HOURS.shift(1).strftime("%d.%m.%Y %H:%M")),
        SERIES.assign(timestamp=HOURS.strftime("%m/%d/%Y %I:%M %p")),
        SERIES.assign(timestamp=HOURS.tz_localize("Asia/Tokyo")),
        pd.DataFrame({"date": HOURS.date, "time": HOURS.strftime("%H:%M"), "price": PRICES}),
        pd.DataFrame({"date": HOURS.date, "time": SPANS, "price": PRICES}),
        pd.DataFrame({"date": HOURS.date, "hour": HOURS.hour + 1, "price": PRICES})[::-1],
        pd.DataFrame({"date": HOURS.date, "hour": HOURS.hour.map("{:02}".format), "price": PRICES}),
        pd.DataFrame({"date": HOURS.date, "period": (HOURS.hour + 1).map("H{}".format), "price": PRICES}),
        pd.DataFrame({"date": HOURS.date, "hour ending": (HOURS.hour + 1).map("{}:00".format), "price": PRICES}),
        pd.DataFrame({"date": HOURS.date, "from": SPANS.str[:5], "to": SPANS.str[6:], "price": PRICES}),
        SERIES.assign(load=1.5).melt("timestamp"),
    ],
)
def test_a_series_becomes_a_row_a_day(table):
    frame = read(csv(table), per="day").frame
    assert frame[[f"price_{hour}" for hour in range(24)]].to_numpy().tolist() == BY_DAY
    assert frame.index.date.tolist() == HOURS[::24].date.tolist()


def test_periods_reach_the_names_in_the_order_of_their_numbers():
    names = sorted(f"run[{hour}]" for hour in range(1, 25))
    frame = read(csv(SERIES), names, per="day").frame
    assert frame[[f"run[{hour}]" for hour in range(1, 25)]].to_numpy().tolist() == BY_DAY


def test_the_numbers_of_the_hours_need_not_be_those_of_the_names():
    table = pd.DataFrame({"date": HOURS.date, "hour": HOURS.hour + 1, "price": PRICES})
    assert read(csv(table), [f"sold_{hour}" for hour in range(24)], per="day").values == BY_DAY


def test_one_series_may_set_two_families_with_opposite_signs():
    names = [f"{side}_{hour}" for side in ("buy", "sell") for hour in range(24)]
    with pytest.raises(ValueError, match="Say which sets which"):
        read(csv(SERIES), names, per="day")
    frame = read(csv(SERIES), names, per="day", values="buy=-Price, sell=price").frame
    assert frame[names].to_numpy().tolist() == np.hstack([-np.array(BY_DAY), BY_DAY]).tolist()


def test_weeks_begin_on_monday_and_have_the_days_that_most_have():
    days = pd.bdate_range("2024-01-03", periods=18)
    found = read(csv(pd.DataFrame({"date": days, "sold": range(18)})), per="week")
    assert found.values == np.arange(3, 18).reshape(3, 5).tolist()
    assert list(found.frame.index.day) == [8, 15, 22] and "1 week without exactly the usual 5" in found.warnings[0]


@pytest.mark.parametrize("written", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M%z", "UTC"])
def test_days_on_which_the_clocks_change_are_left_out_and_counted(written):
    hours = pd.date_range("2024-03-30", "2024-10-29", freq="h", tz="Europe/Berlin", inclusive="left")
    times = hours.tz_convert("UTC") if written == "UTC" else hours.strftime(written)
    table = pd.DataFrame({"time": times, "price": hours.hour + np.arange(len(hours)) / 1e5})
    found = read(csv(table), per="day", zone="Europe/Berlin" if written == "UTC" else None)
    assert "left out 2 days of 23 or 25 hours: 2024-03-31, 2024-10-27." in found.said and not found.warnings
    assert found.frame.astype(int).to_numpy().tolist() == [list(range(24))] * 211


def test_an_hour_that_is_missing_in_winter_is_no_change_of_the_clocks():
    assert "1 day without exactly the usual 24 periods: 2024-01-02" in read(csv(SERIES.drop(30)), per="day").warnings[0]


def test_covariates_are_folded_unless_they_hold_all_day():
    table = SERIES.assign(load=range(len(HOURS)), sky=np.repeat(["sun", "rain"] * 7, 24))
    frame = read(csv(table), [f"price_{hour}" for hour in range(24)], covariates=["load", "sky"], per="day").frame
    assert frame["load_5"].tolist() == list(range(5, len(HOURS), 24)) and frame["sky"].tolist() == ["sun", "rain"] * 7


def test_periods_that_do_not_fit_or_have_no_order_are_refused():
    with pytest.raises(ValueError, match="has 24 periods in a day, but there are 12"):
        read(csv(SERIES), [f"price_{hour}" for hour in range(12)], per="day")
    with pytest.raises(ValueError, match="order of the periods"):
        read(csv(pd.DataFrame({"date": HOURS.date, "hour": HOURS.strftime("%I %p"), "price": PRICES})), per="day")
    with pytest.raises(ValueError, match="needs a column of times"):
        read(csv(SERIES[["price"]]), per="day")


def test_sheets_are_stacked_by_the_names_of_their_columns():
    with pd.ExcelWriter("b.xlsx") as book:
        pd.DataFrame({"about": ["price"]}).to_excel(book, sheet_name="Legend", index=False)
        total = pd.DataFrame({"timestamp": ["Total"], "price": [PRICES[:100].sum()]})
        pd.concat([SERIES[:100], total]).to_excel(book, sheet_name="A", index=False)
        SERIES[100:].iloc[:, ::-1].rename(columns=str.title).to_excel(book, sheet_name="B", index=False, startrow=2)
    assert read(None, name="b.xlsx", sheets="all", per="day").values == BY_DAY
    with pytest.raises(ValueError, match='sheets="all"'):
        read(None, ["price"], name="b.xlsx")


def test_a_slip_in_a_later_sheet_is_named_with_its_place():
    with pd.ExcelWriter("b.xlsx") as book:
        pd.DataFrame({"a": [1, 2, 3]}).to_excel(book, sheet_name="Jan", index=False)
        pd.DataFrame({"a": [4, "5o", 6]}).to_excel(book, sheet_name="Feb", index=False)
    with pytest.raises(ValueError, match=r"b\.xlsx#Feb, row 3, column 'a' holds '5o'"):
        read(None, ["a"], name="b.xlsx", sheets="all")


def test_forecasts_are_folded_whether_members_are_rows_or_columns(run):
    times = pd.date_range("2024-01-01", periods=41 * 3, freq="8h", name="time")
    random = np.random.default_rng(0)
    prices = random.normal(40, 15, len(times)).round(2)
    members = pd.DataFrame((prices + random.normal(0, 5, (3, len(times)))).round(2).T, times, ["m1", "m2", "m3"])
    write("battery.lp", battery(3, size=1))
    members.assign(price=np.r_[prices[:-3], [np.nan] * 3]).to_csv("all.csv")
    pd.Series(prices, times, name="price")[:-3].to_csv("past.csv")
    rows = members.reset_index().melt("time", var_name="member", value_name="price").sample(frac=1, random_state=0)
    rows.to_csv("rows.csv", index=False)
    members[-3:].to_csv("today.csv")
    options = "--advice --by cost --format csv"
    frame = run(f"audit battery.lp all.csv --per day --values price --forecasts all.csv {options} --save s.credo").frame
    assert frame["case"].tolist() == ["2024-02-10"]
    assert run(f"audit battery.lp past.csv --per day --forecasts rows.csv {options}").frame.equals(frame)
    assert run(f"audit s.credo --forecasts today.csv {options}").frame.equals(frame)
    assert "equals the outcome" in run(f"audit battery.lp past.csv --per day --forecasts ./past.csv {options}").err


def test_a_batterys_backtest_on_published_prices_and_forecasts(run, data):
    lines = (data / "german_prices/hourly.csv").read_text().splitlines(keepends=True)
    Path("hourly.csv").write_text("".join(lines[: 1 + 24 * 60]))
    write("battery.lp", battery(24))
    options = "--per day --values 'Real price' --forecasts hourly.csv --by cost --epsilon 20% --format json"
    result = run(f"backtest battery.lp hourly.csv {options}")
    assert "10 members for each of 60 cases" in result.err
    rows = pd.DataFrame(json.loads(result.out)["rows"])
    assert rows["label"].tolist() == pd.date_range("2016-02-03", periods=30).strftime("%Y-%m-%d").tolist()

    prices = pd.read_csv("hourly.csv")["Real price"].to_numpy().reshape(60, 24)[30:]
    sold = np.tril(np.ones((24, 24)))
    profits = [-linprog(-day, np.vstack([sold, -sold]), [0] * 24 + [2] * 24, bounds=(-1, 1)).fun for day in prices]
    assert rows["regret"].sum() < 0.2 * sum(profits)
    write("idle.csv", "name,sold_0\nidle,0\n")
    idle = json.loads(run(f"backtest battery.lp hourly.csv {options} --decisions idle.csv").out)["rows"]
    assert [row["regret"] for row in idle] == pytest.approx(profits)
