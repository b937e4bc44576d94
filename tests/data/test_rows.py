"""Which case a row is, and what a table of outcomes seems to mean."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from torchcredo.data.labels import case_columns, check_oldest_first, check_same_rows, first_copies
from torchcredo.data.schema import Arguments, Schema

DAYS = pd.date_range("2024-01-01", periods=6)


def read(problem, y, **arguments):
    given = Arguments(**arguments)
    return Schema().labelled(problem, y, given).read_rows(problem, y, given)


@pytest.mark.parametrize(
    ("columns", "covariates", "expected"),
    [
        ({"issued": DAYS - pd.Timedelta("1D"), "date": DAYS}, [], ["date"]),
        ({"issue date": DAYS}, [], []),
        ({"date": DAYS[:2].repeat(3), "hour": [0, 1, 2] * 2}, ["hour"], ["date", "hour"]),
        ({"date": DAYS[:2].repeat(3), "store": list("abcabc")}, [], ["date", "store"]),
        ({"date": DAYS.date, "hour": range(6)}, [], ["date"]),
        ({"date": DAYS.astype(str), "sky": list("abcdef")}, [], ["date"]),
        ({"last service": DAYS}, ["last service"], []),
        ({"sky": list("abcdef")}, ["sky"], []),
        ({"trip": range(3, 9)}, [], ["trip"]),
        ({"visitors": [7, 3, 1, 9, 0, 4]}, [], []),
        ({"sky": list("aabbab"), "trip id": range(6)}, [], ["trip id"]),
        ({"year": [2023] * 3 + [2024] * 3, "month": [1, 2, 3] * 2}, [], ["year", "month"]),
    ],
)
def test_the_columns_that_name_a_case(columns, covariates, expected):
    assert case_columns(pd.DataFrame(columns | {"cost": range(6)}), ["cost"], covariates) == expected


@pytest.mark.parametrize("argument", ["x", "samples", "groups", "decisions", "censored"])
def test_rows_in_another_order_are_refused_and_shifted_ones_are_said(routes, windy, argument):
    x, y = windy
    tables = {"x": x, "samples": y, "groups": x.wind > 0, "decisions": 0 * y + [1, 0], "censored": x.wind > 9}

    def calibrate(table):
        value = [table] * 2 if argument == "samples" else table
        if argument == "censored":
            return read(routes, y[1:], censored=value)
        return tc.Credo(routes).calibrate(y[1:], **{argument: value})

    calibrate(tables[argument][1:])
    for rows in (slice(None, 0, -1), slice(-2, None, -1)):
        with pytest.raises(ValueError, match="another order"):
            calibrate(tables[argument][rows])
    with pytest.warns(tc.CredoWarning, match=f"labelled 2023-01-01.* in {argument} and 2023-01-02"):
        calibrate(tables[argument][:-1])


def test_one_day_may_be_written_in_many_ways():
    local = DAYS.tz_localize("Europe/Berlin")
    for index in (DAYS, DAYS.date, DAYS.astype(str), DAYS.to_period(), local.tz_convert("UTC"), local.as_unit("s")):
        check_same_rows(pd.Series(0, local), pd.Series(0, index))
        with pytest.raises(ValueError, match="another order"):
            check_same_rows(pd.Series(0, local), pd.Series(0, index[::-1]))


def test_row_numbers_say_nothing_of_other_labels(routes):
    for index in (DAYS, pd.Index(range(2, 8)), pd.Index([7, 3, 1, 9, 0, 4])):
        assert read(routes, pd.DataFrame(np.eye(6, 2)), x=pd.Series(0, index)).cases.labels.equals(index)


def test_cases_keep_their_zone_and_their_covariates_when_sliced(routes, windy):
    x, y = (table.tz_localize("Europe/Berlin").reset_index() for table in windy)
    x["sky"] = np.where(x.wind > 0, "rain", "sun")
    given = Arguments(x[["wind", "sky"]])
    schema = Schema().labelled(routes, y, given)
    rows = schema.read_rows(routes, pytest.importorskip("pyarrow").table(y), given)
    shown = schema.shown(rows[torch.tensor([3, 1, 5])][:2].cases)
    assert list(map(str, shown.index)) == ["2023-01-04 00:00:00+01:00", "2023-01-02 00:00:00+01:00"]
    assert shown.to_numpy().tolist() == x.loc[[3, 1], ["wind", "sky"]].to_numpy().tolist()


def test_copies_are_found_but_not_cases_that_agree_by_chance(windy, rng):
    _, y = windy
    with pytest.warns(tc.CredoWarning, match="150 of the 350 rows repeat"):
        assert first_copies(pd.concat([y, y[50:]])).tolist() == [True] * 200 + [False] * 150
    assert first_copies(pd.DataFrame(rng.poisson(0.2, 400), y.index.repeat(2))).all()


def test_the_direction_of_time():
    check_oldest_first(DAYS.repeat(2))
    with pytest.raises(ValueError, match="run backwards"):
        check_oldest_first(DAYS[::-1].astype(str))
    with pytest.warns(tc.CredoWarning, match="out of order"):
        check_oldest_first(DAYS[[0, 2, 1]])


def test_columns_that_cannot_be_honoured(routes, windy, rng):
    _, y = windy
    for name, column in (("Probability", rng.random(200)), ("share", rng.dirichlet(np.ones(200)))):
        with pytest.warns(tc.CredoWarning, match="probabilities or weights"):
            read(routes, y.assign(**{name: column}))
    with pytest.warns(tc.CredoWarning, match="probabilities or weights"):
        routes.solve_stochastic(y.assign(weight=rng.random(200)))
    read(routes, y.assign(weight=1.0, rain=rng.random(200)))
    day = tc.FiniteProblem(np.eye(4), names=[f"run_{period}" for period in range(1, 5)])
    for labels in (range(1, 9), [f"run_{period}" for period in range(1, 9)]):
        with pytest.warns(tc.CredoWarning, match="beyond the model's 4"):
            read(day, pd.DataFrame(rng.normal(size=(9, 8)), columns=labels))


def test_values_that_pile_up_on_a_cap(routes, rng):
    for sales in (rng.normal(100, 20, (300, 2)).clip(max=100), rng.poisson(10, (300, 2)).clip(max=10)):
        with pytest.warns(tc.CredoWarning, match="censored"):
            read(routes, sales)
        with pytest.warns(tc.CredoWarning, match="stop at -10"):
            read(routes, -sales)
        read(routes, sales, censored=sales == sales.max())
    for plain in (rng.integers(0, 10, (300, 2)), rng.binomial(1, 0.9, (300, 2)), rng.binomial(20, 0.9, (300, 2))):
        read(routes, plain)


def test_censored_entries_are_labelled_like_y_and_may_be_gaps(routes):
    y = pd.DataFrame({"road": [1.0, np.nan, 3.0], "ferry": [4.0, 5.0, 6.0]})
    rows = read(routes, y, censored=y.isna()[["ferry", "road"]])
    assert rows.censored.tolist() == y.isna().to_numpy().tolist()
    assert rows.y[1].tolist() == [3, 5]
    assert read(routes, y, censored=[False, True, False])[1:].censored.tolist() == [[True, True], [False, False]]
    with pytest.raises(ValueError, match="NaN in row 1"):
        read(routes, y, censored=[True, False, False])
    with pytest.raises(ValueError, match="True or False"):
        read(routes, y, censored=[0, 2, 0])


def test_a_monitor_holds_outcomes_to_their_dates(routes, windy):
    x, y = windy
    credo = tc.Credo(routes, tc.ResidualModel()).fit(y[:50], x=x[:50]).calibrate(y[50:190], x=x[50:190])
    with pytest.raises(ValueError, match="run backwards"):
        credo.backtest([0, 1], y[:189:-1], x=x[:189:-1])
    monitor = credo.monitor([0, 1])
    monitor.predict(x=x[198:])
    for stranger in (y.iloc[195], y[195:196].reset_index().astype({"date": str})):
        with pytest.raises(ValueError, match="2023-07-15, which were never decided"):
            monitor.observe(stranger)
    monitor.observe(y.iloc[198])
    monitor.observe(pytest.importorskip("polars").from_pandas(y[199:].reset_index()))
    assert monitor.to_frame().index.tolist() == y.index[198:].tolist()


def test_paired_decisions_are_held_to_their_cases(routes, windy):
    x, y = windy
    credo = tc.Credo(routes, tc.ResidualModel()).fit(y, x=x)
    plans = (0 * y + [0, 1])[::-1]
    for z in (plans, plans.reset_index()):
        with pytest.raises(ValueError, match="another order"):
            credo.risk(z, x=x, paired=True, method="mc")


def test_overlapping_downloads_are_not_more_evidence(routes, windy):
    _, y = windy
    plans = 0 * y + np.eye(2)[np.arange(200) % 2]
    twice = np.r_[:200, 50:200]
    with pytest.warns(tc.CredoWarning, match="they are left out"):
        limit = tc.Credo(routes).calibrate(y.iloc[twice], decisions=plans.iloc[twice]).certify()
    assert limit == tc.Credo(routes).calibrate(y, decisions=plans).certify()
    with pytest.warns(tc.CredoWarning, match="they are left out"):
        assert (
            len(tc.Credo(routes).calibrate(y[:190]).backtest([1, 0], y.iloc[np.r_[190:200, 195:200]]).to_frame()) == 10
        )
    with pytest.warns(tc.CredoWarning, match="certificates may be too low"):
        assert "350 rows" in repr(tc.Credo(routes).calibrate(y.reset_index(drop=True).iloc[twice]))


def test_rows_that_are_labelled_in_different_ways_are_still_held_together(routes, rng):
    keys = {"date": DAYS.repeat(2), "store": ["north", "south"] * 6}
    table = pd.DataFrame(keys | {name: rng.normal(size=12) for name in ("road", "ferry", "wind")})
    dated = table.set_index("date")
    swapped = np.arange(12) ^ 1
    read(routes, table, x=dated[["wind"]], groups=table.store)
    for y, arguments in [
        (table, {"groups": table.store[::-1]}),
        (table, {"x": dated[["wind"]][::-1]}),
        (table, {"x": table[["date", "store", "wind"]].iloc[swapped].reset_index(drop=True)}),
        (dated, {"x": dated[["store", "wind"]].iloc[swapped]}),
    ]:
        with pytest.raises(ValueError, match="another order"):
            read(routes, y, **arguments)


def test_numbers_that_name_cases_are_not_confused_with_other_numbers(routes):
    y = pd.DataFrame({"trip": range(3, 11), "road": 1.0, "ferry": 2.0}, index=range(1, 9))
    assert read(routes, y, x=y.road).cases.labels.tolist() == y.trip.tolist()
    day = tc.FiniteProblem(np.eye(2), names=["run_1", "run_0"])
    counts = pd.DataFrame({0: range(8), 1: 5, "note": "fine"})
    assert read(day, counts).y[-1].tolist() == [5, 7]
