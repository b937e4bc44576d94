import json
from pathlib import Path

import pandas as pd
from sklearn.datasets import load_diabetes


def test_the_demo_says_what_is_made_up_and_writes_nothing(run):
    result = run("demo")
    assert (result.code, result.err) == (0, "")
    assert "What to do in each case" in result.out and "made up" in result.out and "Warning" not in result.out
    assert max(map(len, result.out.splitlines())) <= 118
    assert not list(Path().iterdir())


def test_the_template_repeats_the_demo_whose_cases_differ_and_whose_advice_beats_todays_rule(run, monkeypatch):
    shown = run("demo --out 'my audit/one'").out
    monkeypatch.chdir("my audit/one")
    command = Path("command.txt").read_text().removeprefix("torchcredo")
    repeated = run(command)
    assert repeated.out.count("\n") > 20 and repeated.out in shown and "Warning" not in repeated.err
    assert Path("triage.lp").exists() and Path("advice.html").exists()

    advice = json.loads(run(command.replace("--out advice.html", "--format json")).out)
    cases = pd.DataFrame(advice["rows"])
    assert cases["decision"].nunique() == 3 and cases["risk"].max() > 2 * cases["risk"].min()
    assert advice["beats"] == {"best fixed decision": True, "specialist": True}
    assert cases["automatic"].nunique() == 2 and advice["causes"][0]["regret_removed"] > 0
    assert next(row["lower"] for row in advice["savings"] if row["baseline"] == "specialist") > 0

    past, new = pd.read_csv("history.csv"), pd.read_csv("new.csv")
    real = load_diabetes(as_frame=True, scaled=False).frame.set_index(["bmi", "bp", "s5"])["target"]
    assert len(past) + len(new) == len(real) and not set(past["patient"]) & set(new["patient"])
    assert (past["self_care"] / 8).tolist() == real[past.set_index(["bmi", "pressure", "log_lipids"]).index].tolist()


def test_an_edited_template_is_not_overwritten(run):
    Path("history.csv").write_text("mine")
    result = run("demo --out .")
    assert result.code == 1
    assert "history.csv exists" in result.err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("history.csv", "mine")]
