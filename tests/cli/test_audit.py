import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

import torchcredo as tc

AUDIT = "audit routes.lp trips.csv"
COUNT = "--train-fraction 0 --format csv"
COSTS = {"North_Road": "North Road", "South_Road": "south_road", "Ferry": "FERRY"}


def failures(result):
    return dict(result.frame[["name", "observed_failures"]].values)


def counted_by_hand(costs, epsilon=0.0):
    return {name: int((costs[name] > costs.min(axis=1) + epsilon).sum()) for name in costs}


def costs_of(trips):
    return pd.DataFrame({name: trips[column] for name, column in COSTS.items()})


@pytest.mark.parametrize(
    ("options", "sign", "epsilon"), [("", 1, 0), ("--maximize", -1, 0), ("--epsilon 1.505", 1, 1.505)]
)
def test_model_free_columns(run, trips, options, sign, epsilon):
    result = run(f"audit routes.lp {options} trips.csv {COUNT} --confidence 0.9")
    assert failures(result) == counted_by_hand(sign * costs_of(trips), epsilon)
    counts = result.frame["observed_failures"]
    assert np.allclose(result.frame["certificate"], np.nan_to_num(beta.isf(0.1 / 3, counts + 1, 200 - counts), nan=1))
    assert result.frame["risk_p"].isna().all()


def test_solar_records(run, data):
    stations = [f"Substation_{letter}" for letter in "ABCD"]
    total = " + ".join(stations)
    Path("m.lp").write_text(f"Maximize\n {total}\nSubject To\n {total} <= 2\nBinary\n {' '.join(stations)}\nEnd\n")
    found = failures(run(f"audit m.lp '{data / 'solar/real_records.csv'}' {COUNT}"))
    for (one, other), count in {"AB": 30, "AC": 65, "AD": 47, "BC": 49, "BD": 26, "CD": 59}.items():
        assert found[f"Substation_{one} + Substation_{other}"] == count


def test_it_says_what_it_understood(run, trips):
    result = run(f"{AUDIT} --new new.csv --train-fraction 0.25 --seed 3")
    assert result.out.startswith("What to do in each case")
    for said in (
        "Sense: minimize",
        "Costs: North Road, south_road, FERRY.",
        "Covariates: load, weather (text: rain, storm, sun).",
        "Dates: day, from 2024-01-01 to 2024-07-18.",
        "seed 3: 50 fit the residual model and 150 calibrate",
    ):
        assert said in result.err
    assert "Warning" not in result.err


@pytest.mark.parametrize("model", ["residual", "forest", "gaussian-mixture", "point"])
def test_covariates_change_the_choice(run, trips, model):
    frame = run(f"{AUDIT} --covariates Weather,load --new new.csv --scenario-model {model} --format csv").frame
    best = frame.groupby("context").first()
    assert best["name"].tolist() == ["Ferry", "North_Road"]
    assert best["risk_calibrated"][0] < 0.15


def test_the_result_depends_on_the_seed_but_not_on_the_file_format(run, trips):
    trips[trips.columns[::-1]].to_excel("trips.xlsx", index=False)
    trips.to_parquet("trips.parquet")
    trips.to_csv("german.csv", sep=";", decimal=",", encoding="utf-16")
    outputs = [
        run(f"audit routes.lp {history} --covariates load,weather --new new.csv --format csv").out
        for history in ("trips.csv", "trips.xlsx", "trips.parquet", "german.csv", "trips.csv --seed 1")
    ]
    assert outputs[0] == outputs[1] == outputs[2] == outputs[3] != outputs[4]


def test_a_near_match_is_refused_unless_the_file_cost_is_to_be_kept(run, trips):
    trips.rename(columns={"FERRY": "Fery"}).to_csv("trips.csv")
    refused = run(f"{AUDIT} {COUNT}")
    assert (refused.code, refused.out) == (1, "")
    assert "--keep-costs" in refused.err
    result = run(f"{AUDIT} {COUNT} --keep-costs")
    assert failures(result) == counted_by_hand(costs_of(trips).assign(Ferry=10))
    assert "'Fery' nearly matches the variable 'Ferry'" in result.err
    warnings = json.loads(run(f"{AUDIT} --keep-costs --format json --save s.credo").out)["warnings"]
    assert "nearly matches" in warnings[0]
    assert "no column for Ferry" in warnings[1]
    assert json.loads(run("audit s.credo --format json").out)["warnings"] == warnings


def test_the_librarys_warnings_reach_standard_error_once(run, trips):
    trips.assign(FERRY=np.arange(200.0)).to_csv("trips.csv")
    result = run(f"{AUDIT} {COUNT}")
    assert result.code == 0
    assert result.err.count("drift with row order") == 1


def test_a_comment_about_maximising_points_to_the_options(run):
    Path("m.mps").write_text("* maximize\nNAME\nROWS\n N obj\nCOLUMNS\n a obj 1\nBOUNDS\n UP B a 1\nENDATA\n")
    Path("h.csv").write_text("a\n1\n-2\n3\n")
    assert "--maximize or --minimize" in run(f"audit m.mps h.csv {COUNT}").err
    assert "speaks of maximising" not in run(f"audit m.mps h.csv {COUNT} --minimize").err


def test_a_table_as_the_model(run, trips):
    Path("plans.csv").write_text("Our plans\n\nplan;ferry;north road;note\n=Boat;1;0;\nMix;0,5;0,5;new\n;0;1;\n")
    ferry, road = trips["FERRY"], trips["North Road"]
    expected = counted_by_hand(pd.DataFrame({"'=Boat": ferry, "Mix": (ferry + road) / 2, "north road": road}))
    assert failures(run(f"audit plans.csv trips.csv {COUNT}")) == expected


def test_given_decisions_keep_their_names_and_face_all_rivals(run, trips):
    Path("plans.csv").write_text("Ferry,South Road,name\n0,1,Usual\n1,0,Boat\n")
    result, expected = run(f"{AUDIT} --decisions plans.csv {COUNT}"), counted_by_hand(costs_of(trips))
    assert failures(result) == {"Usual": expected["South_Road"], "Boat": expected["Ferry"]}
    assert result.frame.set_index("name")["rival"]["Usual"] == "Boat"
    assert "no column for North_Road, taken to be 0" in result.err


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        (f"{AUDIT} --decisions f.csv", "Ferry,North_Road\n1,0\n\n1,1\n", "f.csv, row 4 is infeasible"),
        (f"{AUDIT} --decisions f.csv", "Fery,North_Road\n0,1\n", "column 'Fery' matches no variable"),
        ("audit f.csv trips.csv", "Ferry,Tunnel\n1,0\n0,1\n", "no column for f.csv's variables Tunnel"),
        ("audit f.csv trips.csv", "Ferry,North Road\nx,0\ny,1\n", "row 2, column 'Ferry' holds 'x'"),
        ("audit f.csv trips.csv", "Bus,Tunnel\n1,0\n", "trips.csv has no column for any of f.csv's columns Bus"),
        (f"{AUDIT} --new f.csv", "weather\nsun\nsnow\n", "'weather' holds 'snow', which the history never has"),
        (f"{AUDIT} --new f.csv", "weather,load\nsun,high\n", "row 2, column 'load' holds 'high'"),
        (f"{AUDIT} --new f.csv", "wind\n3\n", "shares no covariate"),
        (f"{AUDIT} --new f.csv --covariates load,weather", "load\n1\n", "no column for the covariates weather"),
        (f"{AUDIT} --new new.csv --covariates wether", "", "Is 'weather' meant to be 'wether'?"),
        (f"{AUDIT} --new new.csv --covariates ferry", "", "both a cost and a covariate"),
        ("audit routes.lp f.csv --new new.csv", "ferry,load\n1,2\n1,?\n1,3\n", "row 3, column 'load' holds '?'"),
        ("audit routes.lp f.csv", "ferry\n1\n2\n", "--train-fraction 0 to fit no model"),
        ("audit routes.lp absent.csv", "", "no file absent.csv"),
        ("audit absent.lp trips.csv", "", "no file absent.lp"),
        ("audit absent.credo", "", "no file absent.credo"),
        ("audit routes.lp .", "", "error: .: "),
        (f"{AUDIT} --out ./trips.csv", "", "would overwrite an input"),
        (f"{AUDIT} --out a.csv --save a.csv", "", "would overwrite the results of --out"),
        (f"{AUDIT} --out absent/a.csv", "", "no folder absent"),
    ],
)
def test_bad_input_exits_with_1(run, trips, line, content, message):
    Path("f.csv").write_text(content)
    result = run(line)
    assert (result.code, result.out) == (1, "")
    assert message in result.err.splitlines()[-1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("audit routes.lp", "HISTORY"),
        ("audit trips.csv routes.lp", "model file comes first"),
        *[(f"{AUDIT} {option}", "must be") for option in ("--epsilon -1", "--epsilon nan", "--train-fraction 1")],
        *[(f"{AUDIT} {option}", "must be") for option in ("--samples 0", "--seed 1.5", "--confidence 95")],
        (f"{AUDIT} --encoding klingon", "not a known encoding"),
        (f"{AUDIT} --covariates load", "needs --new"),
        (f"{AUDIT} --out a.xlsx", "cannot write .xlsx"),
        (f"{AUDIT} --train-fraction 0 --scenario-model vae", "fits no model"),
        ("audit s.credo --seed 1", "--seed needs MODEL and HISTORY"),
        ("audit s.credo trips.csv", "--new"),
    ],
)
def test_wrong_usage_exits_with_2(run, line, message):
    result = run(line)
    assert (result.code, result.out) == (2, "")
    assert message in result.err.splitlines()[-1]


def test_a_case_unlike_the_history_is_warned_of(run, trips):
    Path("new.csv").write_text("load\n1.1\n50\n")
    assert "far outside" in run(f"{AUDIT} --new new.csv").err


@pytest.mark.parametrize(("name", "form"), [("a.csv", "csv"), ("a.JSON", "json"), ("a.txt", "table")])
def test_out_takes_its_format_from_its_name(run, trips, name, form):
    assert run(f"{AUDIT} --out {name}")[:2] == (0, "")
    assert Path(name).read_bytes().decode() == run(f"{AUDIT} --format {form}").out


def test_the_report_holds_what_repeats_it(run, trips):
    line = f"{AUDIT} --new new.csv --out report.html"
    assert run(line).out.startswith("What to do")
    page = Path("report.html").read_text(encoding="utf-8")
    assert f"torchcredo {line}" in page
    assert "Unused: none." in page
    for name in ("routes.lp", "trips.csv", "new.csv"):
        assert hashlib.sha256(Path(name).read_bytes()).hexdigest() in page


@pytest.mark.parametrize("options", ["", "--decisions plans.csv --epsilon 0.5", "--train-fraction 0"])
def test_a_saved_audit_gives_the_same_answers(run, trips, options):
    Path("plans.csv").write_text("name,Ferry,South Road,North Road\nUsual,0,1,0\nBoat,1,0,0\n")
    fit = f"{AUDIT} --covariates load,weather {options} --format csv"
    direct, overall = run(f"{fit} --new new.csv"), run(f"{fit} --save s.credo")
    Path("trips.csv").unlink()
    assert run("audit s.credo --new new.csv --format csv").frame.equals(direct.frame)
    assert run("audit s.credo --format csv").frame.equals(overall.frame)
    assert run("audit s.credo --new new.csv --epsilon 100 --format csv").frame["observed_failures"].max() == 0


def test_a_credo_saved_from_python(run, trips):
    y, x = costs_of(trips), trips[["load"]]
    credo = tc.Credo(tc.LinearProgram.from_file("routes.lp"), tc.GaussianMixture(2))
    credo.fit(y[:100], x=x[:100]).calibrate(y[100:], x=x[100:]).save("s.credo")
    expected = credo.audit(x=[[0.5], [0.05]]).to_frame()
    found = run("audit s.credo --new new.csv --format csv").frame
    assert found["risk_calibrated"].tolist() == pytest.approx(expected["risk_calibrated"].tolist(), rel=1e-12)


def test_an_audit_of_format_2_keeps_its_text_covariates_and_its_plans(run):
    """The numbers are those that the command gave when it wrote the file."""
    Path("new.csv").write_text("date,load,weather\n01.03.2024,0.5,STORM\n02.03.2024,0.2,sun\n")
    saved = Path(__file__).with_name("format2.credo")
    best = run(f"audit '{saved}' --new new.csv --format csv").frame.groupby("case").first()
    assert best["name"].to_dict() == {"01.03.2024": "Drive", "02.03.2024": "Sail"}
    assert best["risk_calibrated"].tolist() == pytest.approx([1 / 13, 1 / 19])


def test_saved_audits_that_cannot_serve(run, trips):
    run(f"{AUDIT} --save s.credo")
    assert "saved without covariates" in run("audit s.credo --new new.csv").err
    Path("s.credo").write_bytes(Path("s.credo").read_bytes()[:300])
    result = run("audit s.credo")
    assert result.code == 1
    assert "s.credo" in result.err


def test_a_real_process_writes_utf8_in_an_ascii_locale(trips):
    Path("plans.csv").write_text("name,Ferry,North Road\nFähre,1,0\n道路,0,1\n", encoding="utf-8")
    ascii_ = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    environment = os.environ | ascii_ | {"PYTHONPATH": str(Path(tc.__file__).parents[1])}
    words = f"-m torchcredo audit plans.csv trips.csv {COUNT}".split()
    done = subprocess.run([sys.executable, *words], capture_output=True, env=environment, check=True)
    assert [line.split(",")[2] for line in done.stdout.decode().splitlines()] == ["name", "Fähre", "道路"]


def test_an_interrupt_exits_with_130(run, trips, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(tc.Credo, "audit", interrupt)
    assert run(f"{AUDIT} --out a.csv").code == 130
    assert not Path("a.csv").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{AUDIT} --labels dya", "no column for the labels dya"),
        (f"{AUDIT} --zone Berlin", "no time zone 'Berlin'"),
        (f"{AUDIT} --censored weather", "neither yes nor no"),
        ("audit routes.lp german.csv", "--decimal point or --decimal comma"),
    ],
)
def test_errors_name_flags_and_never_python(run, trips, line, message):
    Path("german.csv").write_text("Ferry;North Road\n1.234;2\n")
    error = run(line).err.splitlines()[-1]
    assert message in error and "=" not in error


def test_a_running_number_is_no_covariate_unless_named(run, trips):
    trips.rename_axis("case").to_csv("trips.csv")
    Path("new.csv").write_text("case,load\n200,0.5\n")
    assert "Covariates: load." in run(f"{AUDIT} --new new.csv").err
    assert "Covariates: case, load." in run(f"{AUDIT} --new new.csv --covariates load,case").err


def test_variables_named_by_numbers(run):
    Path("plans.csv").write_text("Hours\n;1;2;3\nearly;1;0;0\nspread;0;0,5;0,5\n")
    Path("prices.csv").write_text("day,1,2,3\nmon,1,2,3\ntue,3,2,1\nwed,1,3,3\n")
    assert failures(run(f"audit plans.csv prices.csv {COUNT}")) == {"early": 1, "spread": 2}


def test_a_model_that_cannot_be_listed(run, trips):
    Path("routes.lp").write_text("Minimize\n Ferry + x + y\nSubject To\n x + y = 0\nBounds\n x free\n y free\nEnd\n")
    assert "Give --decisions" in run(f"{AUDIT} {COUNT}").err
    direct = run(f"{AUDIT} --format csv --save s.credo")
    assert "most often optimal in the fitting rows" in direct.err
    assert run("audit s.credo --format csv").frame.equals(direct.frame)
