import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchcredo as tc
from tests.cli.test_audit import AUDIT, COUNT, costs_of, counted_by_hand, failures
from torchcredo.core import progress

SITES = """Minimize
 cost: 20 open_a + 45 open_b + 2 ship_a + ship_b + 9 short
Subject To
 demand: ship_a + ship_b + short >= 10
 room_a: ship_a - 15 open_a <= 0
 room_b: ship_b - 40 open_b <= 0
 limit: short <= 1000
Binary
 open_a open_b
End
"""


def site_cost(a, b, demand, limit=1000):
    from_b = min(demand, 40 * b)
    from_a = min(demand - from_b, 15 * a)
    short = demand - from_a - from_b
    return 20 * a + 45 * b + from_b + 2 * from_a + 9 * short if short <= limit else np.inf


def site_failures(a, b, rows, share=0.0):
    best = [min(site_cost(*sites, *row) for sites in product((0, 1), repeat=2)) for row in rows]
    return sum(site_cost(a, b, *row) > (1 + share) * least + 1e-9 for row, least in zip(rows, best, strict=True))


@pytest.fixture
def demands():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"Demand": random.uniform(0, 50, 24).round(2), "limit": random.integers(0, 30, 24)})
    Path("sites.lp").write_text(SITES)
    Path("plans.csv").write_text("name,open a,open b\nsmall,1,0\nlarge,0,1\n")
    return frame


def test_a_relative_epsilon(run, trips):
    costs = costs_of(trips)
    for option, epsilon in (("20%", 0.0), ("0.505+20%", 0.505)):
        expected = counted_by_hand(costs, epsilon + 0.2 * costs.min(axis=1).abs())
        assert failures(run(f"{AUDIT} {COUNT} --epsilon {option}")) == expected
    run(f"{AUDIT} {COUNT} --save s.credo --epsilon 3")
    assert failures(run("audit s.credo --format csv --epsilon 0.505+20%")) == expected


def test_recourse_and_an_uncertain_right_hand_side(run, demands):
    demands[["Demand"]].to_csv("past.csv", index=False)
    result = run(f"audit sites.lp past.csv --recourse 'SHIP*,short' --decisions plans.csv --epsilon 5% {COUNT}")
    rows = demands[["Demand"]].values
    assert failures(result) == {"small": site_failures(1, 0, rows, 0.05), "large": site_failures(0, 1, rows, 0.05)}
    assert "Right-hand sides: Demand." in result.err and "Warning" not in result.err
    assert "--recourse" in run("audit sites.lp past.csv").err


def test_known_inputs_are_read_for_each_case_and_saved(run, demands):
    demands = demands.head(8)
    demands.to_csv("past.csv", index=False)
    Path("new.csv").write_text("week,limit\nspring,3\nautumn,25\n")
    fit = f"audit sites.lp past.csv --recourse 'ship*' --recourse short --known limit --decisions plans.csv {COUNT}"
    direct = run(f"{fit} --new new.csv")
    assert failures(direct)["small"] == site_failures(1, 0, demands.values)
    assert direct.frame.set_index("name")["observed_infeasible"]["small"].iloc[0] == (demands @ [1, -1] > 15).sum()
    assert run(f"{fit} --save s.credo")[:2] == (0, "")
    assert run("audit s.credo --new new.csv --format csv").frame.equals(direct.frame)
    assert "--new" in run("audit s.credo").err


@pytest.mark.parametrize(
    ("options", "columns", "said"),
    [
        ("--recourse 'sip*'", {}, "'sip*' matches no variable"),
        ("--known room_a --new past.csv", {}, "no column for the known inputs room_a"),
        ("--known demand,limit --new past.csv", {}, "nothing is uncertain"),
        ("--covariates limit --new past.csv", {}, "give --known limit"),
        ("--known limit --new past.csv", {}, "name it in --known"),
        ("", {"Demand": "Demnd"}, "nearly matches the constraint 'demand'"),
    ],
)
def test_doubts_about_right_hand_sides_are_said(run, demands, options, columns, said):
    demands.rename(columns=columns).head(12).to_csv("past.csv", index=False)
    assert said in run(f"audit sites.lp past.csv --recourse 'sh*' {options} --advice").err


@pytest.mark.parametrize(("sense", "sign"), [("", 1), ("--maximize", -1)])
def test_a_fixed_cost_in_a_table_of_candidates(run, trips, sense, sign):
    Path("plans.csv").write_text(
        "name,Ferry,North Road,Fixed cost (EUR)\nboat,1,0,4.005\nroad,0,1,0\nstay,0,0,11.0025\n"
    )
    costs = pd.DataFrame({"boat": sign * trips["FERRY"] + 4.005, "road": sign * trips["North Road"], "stay": 11.0025})
    result = run(f"audit plans.csv trips.csv {sense} --format csv --save s.credo")
    assert failures(result) == counted_by_hand(costs) and result.frame["risk_p"].notna().all()
    assert run("audit s.credo --format csv").frame.equals(result.frame)


def test_with_new_cases_every_format_has_the_advice_under_their_dates(run, trips):
    Path("plans.csv").write_text("name,Ferry,South Road,North Road\nUsual,0,1,0\nBoat,1,0,0\n")
    line = f"{AUDIT} --new new.csv --decisions plans.csv --unit minutes"
    text = run(line).out
    assert re.match(r"What to do.*\n.*\n.*minutes\)\n2025-01-01 .*Boat .*%.*\n2025-01-02 .*North_Road ", text)
    assert all(f"It is shown to beat {rival}" in " ".join(text.split()) for rival in ("the best fixed", "“Usual”"))
    alone, beside = run(f"{line} --advice --format csv").frame, run(f"{line} --format csv").frame
    advice = json.loads(run(f"{line} --format json").out)["advice"]
    expected = alone[["case", "decision", "risk", "regret_bound"]].values.tolist()
    assert (
        beside[["case", "advice", "advice_risk", "advice_regret_bound"]].drop_duplicates().values.tolist() == expected
    )
    assert [row["risk"] for row in advice["rows"]] == pytest.approx(alone["risk"].tolist())
    assert beside["advice_certificate"].tolist() == pytest.approx([advice["certificate"]] * 4)


def test_without_covariates_every_row_certifies_listed_candidates(run, trips):
    frame, unfitted = run(f"{AUDIT} --seed 2 --format csv").frame, run(f"{AUDIT} {COUNT}").frame
    columns = ["name", "certificate", "risk_calibrated", "observed_failures", "calibration_rows"]
    assert frame[columns].equals(unfitted[columns]) and frame["risk_mc"].notna().all()


def test_max_risk_savings_and_bounds_are_the_librarys(run, trips):
    options = "--new new.csv --max-risk 0.2 --by cost --level 0.8"
    content = json.loads(run(f"{AUDIT} {options} --advice --format json --save s.credo").out)
    new = tc.read_table("new.csv", covariates=["load", "weather"])
    advice = tc.Credo.load("s.credo").recommend(x=new, max_risk=0.2, by="cost", level=0.8)
    expected = json.loads(advice.to_json())
    assert content["savings"] == expected["savings"] and advice.automatic.any()
    frame = run(f"audit s.credo {options} --format csv").frame.groupby("context").first()
    assert frame["advice_automatic"].tolist() == advice.automatic.tolist()
    assert frame["advice_objective_bound"].tolist() == pytest.approx(advice.objective_bound.tolist())


def test_a_service_level_is_certified(run):
    Path("m.lp").write_text("Minimize\n cost: order\nSubject To\n demand: order >= 1\nBounds\n order <= 500\nEnd\n")
    demand = np.random.default_rng(0).uniform(0, 100, 400).round(1)
    np.savetxt("past.csv", demand, "%g", header="demand", comments="")
    result = run("audit m.lp past.csv --by cost --service-level 0.8 --advice --format csv")
    assert 80 <= result.frame["order"][0] < 97 and "--recourse" not in result.err


def test_censored_rows_count_against_every_decision(run, trips):
    trips.assign(lost=trips.index < 7, FERRY=trips["FERRY"].mask(trips.index < 3)).to_csv("trips.csv", index=False)
    expected = {name: count + 7 for name, count in counted_by_hand(costs_of(trips)[7:]).items()}
    assert failures(run(f"{AUDIT} --censored lost --no-estimates --format csv")) == expected


def write_forecasts(trips, members=12):
    """Sharp forecasts for every past day and for two more, on which the ferry is slow and then fast."""
    outcomes = pd.concat([costs_of(trips), pd.DataFrame([[10, 14, 30], [14, 14, 5]], columns=list(costs_of(trips)))])
    samples = outcomes.values + np.random.default_rng(1).normal(0, 0.5, (members, *outcomes.shape)).round(2)
    table = pd.DataFrame(samples.reshape(-1, 3), columns=outcomes.columns)
    table.insert(0, "member", np.arange(members).repeat(len(outcomes)))
    table.insert(0, "Day", np.tile(pd.date_range("2024-01-01", periods=len(outcomes)).strftime("%d %b %Y"), members))
    table.to_csv("members.csv", index=False)
    return table, samples


def test_forecasts_stand_in_for_a_model(run, trips):
    table, samples = write_forecasts(trips)
    frame = run(f"{AUDIT} --forecasts members.csv --train-fraction 0 --advice --format csv --save s.credo").frame
    credo = tc.Credo(tc.LinearProgram.from_file("routes.lp")).calibrate(costs_of(trips), samples=samples[:, :200])
    assert frame[["case", "decision"]].values.tolist() == [["2024-07-19", "North_Road"], ["2024-07-20", "Ferry"]]
    assert frame["risk"].tolist() == pytest.approx(credo.recommend(samples=samples[:, 200:]).risk.tolist())
    table[table["Day"].isin(table["Day"][200:202])].to_csv("today.csv", index=False)
    assert run("audit s.credo --forecasts today.csv --advice --format csv").frame.equals(frame)
    table.melt(["Day", "member"], var_name="route").to_csv("long.csv", index=False)
    assert run(f"{AUDIT} --forecasts long.csv --train-fraction 0 --advice --format csv").frame.equals(frame)


def test_gaps_in_the_forecasts_are_said(run, trips):
    table, _ = write_forecasts(trips)
    table[table["Day"] != "05 Jan 2024"].to_csv("members.csv", index=False)
    assert "no forecast for 1 past case, which are left out: 2024-01-05" in run(f"{AUDIT} --forecasts members.csv").err
    table[1:].to_csv("members.csv", index=False)
    assert "11 members for the case '2024-01-01'" in run(f"{AUDIT} --forecasts members.csv").err


def test_a_warning_prints_once_and_the_table_points_to_it(run, trips):
    trips.assign(FERRY=np.arange(200.0)).to_csv("trips.csv")
    result = run(f"{AUDIT} --new new.csv")
    assert " ".join((result.out + result.err).split()).count("drift with row order") == 1
    assert "on standard error before relying" in result.out
    run(f"{AUDIT} --new new.csv --out a.txt")
    assert "drift with row order" in " ".join(Path("a.txt").read_text("utf-8").split())


def test_progress_is_reported_where_standard_error_is_no_terminal(run, trips, monkeypatch):
    assert "step" not in run("backtest routes.lp trips.csv").err
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    assert "Backtest: step 40 of 100.\n" in run("backtest routes.lp trips.csv").err


@pytest.mark.parametrize(
    ("header", "said"),
    [
        ("need_Mon,need_Tue,Wednesday", "none for need_Wed, so the model's right-hand side is taken as certain"),
        ("hire_Mon,hire_Tue,Wednesday", "none for hire_Wed, so the model's cost is taken as certain"),
        ("Mon,Tue,Wed", "right-hand side of the constraint 'need_Mon'"),
    ],
)
def test_one_of_a_family_of_names_that_lacks_a_column_is_named(run, header, said):
    days = ["Mon", "Tue", "Wed"]
    needs = "".join(f" need_{day}: hire_{day} >= 2\n" for day in days)
    Path("staff.lp").write_text(f"Minimize\n cost: hire_Mon + hire_Tue + hire_Wed\nSubject To\n{needs}End\n")
    np.savetxt("past.csv", np.random.default_rng(0).integers(1, 5, (30, 3)), "%d", ",", header=header, comments="")
    assert said in run("audit staff.lp past.csv --train-fraction 0").err
