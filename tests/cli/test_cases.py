"""Which case a row is, and what a table may hold that counting its rows cannot honour."""

import json

import numpy as np
import pandas as pd
import pytest

import torchcredo as tc
from tests.cli.conftest import read, write
from tests.cli.test_table_layouts import COSTS, DATES, DAYS, LONG, ROUTES, WEATHER, csv
from torchcredo.data.tables import label_texts

COUNT = "--train-fraction 0 --format csv"


def one_of(*names):
    total = " + ".join(names)
    write("m.lp", f"Minimize\n {total}\nSubject To\n {total} = 1\nBinary\n {' '.join(names)}\nEnd\n")


@pytest.mark.parametrize(
    "table",
    [DAYS, LONG, DAYS.set_index("date").T.reset_index(), DAYS.assign(date=DATES.strftime("%d.%m.%Y"))],
    ids=["wide", "long", "sideways", "German"],
)
def test_without_names_the_layout_is_found_from_the_dates(table):
    frame = read("Trips\n\n" + csv(table)).frame
    assert (list(frame), frame.to_numpy().tolist(), list(frame.index)) == (ROUTES, COSTS, list(DATES))


def test_a_frame_goes_straight_into_credo():
    frame = read(csv(DAYS.assign(weather=WEATHER).iloc[:, ::-1]), ROUTES, covariates=["Weather"]).frame
    credo = tc.Credo(tc.FiniteProblem(np.eye(2), names=ROUTES)).calibrate(frame[ROUTES], x=frame[["Weather"]])
    assert credo.audit(x=frame[["Weather"]][:1]).to_frame()["observed_failures"].tolist() == [10, 30]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Pacific/Auckland", "America/Santiago"])
@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_date_keeps_its_zone_and_its_day(zone, name):
    days = pd.date_range("2024-03-01", periods=40, tz=zone)
    table = DAYS.assign(date=days)
    table.to_csv(name, index=False) if name == "t.csv" else table.to_parquet(name)
    index = read(None, ROUTES, name=name).frame.index
    assert label_texts(index) == [day.isoformat(timespec="minutes") for day in days]


def test_what_one_file_shows_serves_the_next():
    hours = pd.DataFrame({"date": DATES.repeat(2)[:40].strftime("%d/%m/%Y"), "hour": [7, 8] * 20})
    first = read(csv(hours.join(DAYS[ROUTES]), sep=";", decimal=","), ROUTES).frame
    later = read("date;hour;Road;Ferry\n02/04/2024;7;1.234;2\n", ROUTES, **first.attrs["options"]).frame
    assert (label_texts(later.index), later.to_numpy().tolist()) == (["2024-04-02 7"], [[1234, 2]])


def test_a_date_of_issue_and_a_covariate_never_say_which_case_a_row_is():
    frame = read("issued,date,Road,Ferry\n2024-03-01,2024-03-02,1,2\n", ROUTES).frame
    assert label_texts(frame.index) == ["2024-03-02"]
    assert label_texts(read("sky,Road,Ferry\nsun,1,2\n", ROUTES, covariates=["sky"]).frame.index) == []
    assert label_texts(read("sky,Road,Ferry\nsun,1,2\n", ROUTES, labels=[]).frame.index) == []


def test_a_first_column_of_whole_numbers_numbers_the_cases():
    assert label_texts(read("ward,Road,Ferry\n144,1,2\n", ROUTES).frame.index) == ["144"]
    assert label_texts(read("Road,Ferry\n144,1\n").frame.index) == []


def test_overlapping_exports_count_once():
    found = read(csv(pd.concat([DAYS, DAYS[10:], DAYS[25:]])), ROUTES)
    assert found.values == COSTS and "45 of the 85 rows repeat" in found.warnings[0]
    revised = read(csv(pd.concat([DAYS, DAYS[38:].assign(Road=99)])), ROUTES)
    assert "several rows for 2024-04-08, 2024-04-09" in revised.warnings[0]


def test_days_that_a_long_table_lacks_are_named_but_weekends_are_not():
    assert "no row for 1 day" in read(csv(LONG[LONG["date"] != "2024-03-05"]), ROUTES).warnings[0]
    assert not read(csv(LONG[pd.to_datetime(LONG["date"]).dt.day_of_week < 5]), ROUTES).warnings


def test_a_misspelt_row_of_a_long_table_is_not_zero_in_silence():
    found = read(csv(LONG).replace("03-02,Ferry", "03-02,Fery"), ROUTES, as_costs=True, blanks="zero")
    assert "'Ferry' is taken to be 0 wherever 'Fery' has a value" in found.said


@pytest.mark.parametrize(
    "table",
    [
        LONG.assign(currency=["EUR"] * 40 + ["USD"] * 40),
        LONG.assign(ccy=(["THB"] * 20 + ["MYR"] * 20) * 2),
        LONG.assign(currency=["THB"] * 40 + ["MYR"] * 40),
        DAYS.assign(paid=["€", "$"] * 20),
        DAYS.assign(unit=["min", "h"] * 20),
        DAYS.rename(columns={"Road": "Road (€)", "Ferry": "Ferry $"}),
    ],
)
def test_two_currencies_or_units_are_refused(table):
    with pytest.raises(ValueError, match="one unit"):
        read(csv(table), ROUTES, as_costs=True)


def test_sizes_are_no_units_and_two_currencies_are_noticed_without_a_model():
    assert read(csv(DAYS.assign(size=["S", "M", "L", "M"] * 10)), ROUTES, as_costs=True).values == COSTS
    assert "different units" in read(csv(DAYS).replace("Road,Ferry", "Road (EUR),Ferry (USD)")).warnings[0]


@pytest.mark.parametrize("above", [True, False])
def test_a_pivot_tables_subtotals_are_left_out(above):
    text = "Row Labels,Road,Ferry\n"
    for month, days in DAYS.assign(date=DATES.strftime("%d-%b")).groupby(DATES.strftime("%b"), sort=False):
        parts = [f"{month},{days['Road'].sum()},{days['Ferry'].sum()}\n", csv(days, header=False)]
        text += "".join(parts if above else parts[::-1])
    found = read(text, ROUTES)
    assert found.values == COSTS and "'Mar'" in found.warnings[0]


def test_weights_and_periods_beyond_the_models_are_warned_of():
    weights = np.linspace(0.01, 0.04, 40)
    assert "probabilities or weights" in read(csv(DAYS.assign(p=weights)), ROUTES, as_costs=True).warnings[0]
    assert "run_3" in read("run_1,run_2,run_3\n1,2,3\n4,5,\n", ["run_1", "run_2"], as_costs=True).warnings[0]


def test_gaps_in_covariates_stay_unless_their_cases_are_skipped():
    text = csv(DAYS.assign(weather=["", *WEATHER[1:]], wind=[*range(39), "n/a"]))
    assert read(text, ROUTES, covariates=["weather", "wind"]).frame.isna().sum().tolist() == [0, 0, 1, 1]
    found = read(text, ROUTES, covariates=["weather", "wind"], blanks="skip")
    assert found.frame[ROUTES].to_numpy().tolist() == COSTS[1:-1] and "left out 2 rows" in found.warnings[0]


@pytest.mark.parametrize("is_long", [False, True])
def test_a_censored_row_may_lack_its_values(is_long):
    table = DAYS.assign(out=["yes", "1"] + ["no"] * 38)
    table.loc[0, ROUTES] = np.nan
    frame = read(csv(table.melt(["date", "out"]) if is_long else table), ROUTES, censored="out").frame
    assert frame["out"].tolist() == [True] * 2 + [False] * 38 and frame[ROUTES][1:].to_numpy().tolist() == COSTS[1:]


def test_a_large_file_reads_as_a_small_one_does():
    """Many even rows take another parser."""
    values = np.random.default_rng(0).uniform(1, 900, (1500, 2)).round(3)
    table = pd.DataFrame(values, columns=ROUTES).assign(note='a "b", c')
    lines = csv(table).splitlines()
    for text in (csv(table), "Title\n" + csv(table), "\r\n".join([*lines[:9], "", *lines[9:]]), csv(table, quoting=1)):
        assert read(text, ROUTES).values == values.tolist()
    with pytest.raises(ValueError, match="row 1402, column 'Road' holds 'x"):
        read("\n".join([*lines[:9], "", *lines[9:1400], "x" + lines[1400]]), ROUTES)


@pytest.mark.parametrize("options", [{"per": "month"}, {"zone": "Berlin"}, {"decimal": ","}])
def test_a_wrong_option_is_named(options):
    with pytest.raises(ValueError, match=repr(*options.values())):
        read(csv(DAYS), **options)


def test_a_new_case_gets_the_forecast_for_its_date_and_not_for_its_date_of_issue(run):
    one_of(*ROUTES)
    write("past.csv", csv(DAYS[:36]))
    write("members.csv", csv(pd.concat([DAYS.assign(Road=DAYS["Road"] + shift) for shift in (-1, 1)])))
    write("new.csv", "issued,date\n05.04.2024,06.04.2024\n")
    frame = run("audit m.lp past.csv --forecasts members.csv --new new.csv --advice --format csv").frame
    assert frame[["case", "decision"]].to_numpy().tolist() == [["06.04.2024", "Road"]]


@pytest.mark.parametrize(("by", "best"), [("risk", "Ferry"), ("regret", "Road"), ("cost", "Road"), ("cvar", "Road")])
def test_by_holds_without_new_cases(run, by, best):
    """The ferry is best more often, but the road loses far less."""
    one_of(*ROUTES)
    write("past.csv", csv(DAYS.assign(Ferry=DAYS["Ferry"].where(DAYS["Ferry"] < 50, 200))))
    content = json.loads(run(f"audit m.lp past.csv --by {by} --no-estimates --format json").out)
    assert content["rows"][0]["name"] == best and best in content["finding"].split(":")[0]


def test_a_coefficient_may_be_uncertain(run):
    write("m.lp", "Minimize\n cost: 3 seed + 10 buy\nSubject To\n need: 2 seed + buy >= 10\nEnd\n")
    write("past.csv", "year,coef(need,seed)\n2001,2\n2002,1\n2003,2.5\n2004,2\n")
    write("plan.csv", "seed\n5\n")
    frame = run(f"audit m.lp past.csv --recourse buy --decisions plan.csv {COUNT}").frame
    assert frame["mean_regret"].tolist() == pytest.approx([(0 + (65 - 30) + (15 - 12) + 0) / 4])


def test_smps_files_are_a_model_with_or_without_a_history(run):
    rows = " order cost 1 demand 1\n rush cost 4 demand 1\nRHS\n RHS demand 5\n"
    write("shop.cor", f"NAME shop\nROWS\n N cost\n G demand\nCOLUMNS\n{rows}ENDATA\n")
    write("past.csv", "demand\n2\n4\n")
    write("plan.csv", "order\n4\n")
    assert "--recourse" in run(f"audit shop.cor past.csv {COUNT}").err
    write("shop.tim", "TIME shop\nPERIODS\n order cost ONE\n rush demand TWO\nENDATA\n")
    law = "".join(f" RHS demand {value} TWO {chance}\n" for value, chance in ((2, 0.5), (4, 0.4), (9, 0.1)))
    write("shop.sto", f"STOCH shop\nINDEP DISCRETE\n{law}ENDATA\n")
    assert run(f"audit shop.cor past.csv --decisions plan.csv {COUNT}").frame["mean_regret"].tolist() == [1]
    result = run("audit shop.sto --advice --by cost --format csv")
    assert result.frame["order"].tolist() == [4] and "Warning" not in result.err
