import re
from pathlib import Path

import pandas as pd
from sklearn.datasets import load_diabetes


def test_the_demo_is_short_and_writes_nothing(run):
    result = run("demo")
    assert (result.code, result.err) == (0, "")
    assert re.search(r"treat +risk +regret bound", result.out.splitlines()[2])
    assert "illustration" in result.out
    assert len(result.out.splitlines()) <= 32
    assert max(map(len, result.out.splitlines())) <= 88
    assert not list(Path().iterdir())


def test_the_template_repeats_the_demo(run, monkeypatch):
    shown = re.findall(r"(\d+) +patient ([ABC]) +([\d.]+%) +([\d.]+)", run("demo --out 'my audit/one'").out)
    monkeypatch.chdir("my audit/one")
    repeated = run(Path("command.txt").read_text().removeprefix("torchcredo"))
    assert len(shown) == 4
    assert re.findall(r"(\d+) +patient_([ABC]) +([\d.]+%) +([\d.]+)", repeated.out) == shown
    assert "Warning" not in repeated.err

    past, new = pd.read_csv("history.csv"), pd.read_csv("new.csv")
    real = load_diabetes(as_frame=True, scaled=False).frame.set_index(["bmi", "bp", "s5"])["target"]
    beds = {bed: pd.concat([past, new]).set_index([f"{name}_{bed}" for name in real.index.names]) for bed in "ABC"}
    assert len({patient for wards in beds.values() for patient in wards.index}) == 441
    for bed, wards in beds.items():
        outcomes = wards[f"patient_{bed}"].dropna()
        assert len(outcomes) == len(past)
        assert outcomes.tolist() == real[outcomes.index].tolist()


def test_an_edited_template_is_not_overwritten(run):
    Path("history.csv").write_text("mine")
    result = run("demo --out .")
    assert result.code == 1
    assert "history.csv exists" in result.err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("history.csv", "mine")]
