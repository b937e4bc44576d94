import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcredo as tc
from tests.storage.cases import between, fixture, stock_rows
from torchcredo.cli import main

FORMAT_1 = Path(__file__).with_name("format1.credo")
FORMAT_2 = FORMAT_1.with_name("format2.credo")
FORMAT_3 = FORMAT_1.with_name("format3.credo")


def members():
    with zipfile.ZipFile(FORMAT_1) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(path, edit):
    files = members()
    manifest = json.loads(files["manifest.json"])
    edit(manifest, files)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (files | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)
    return path


def test_format_1_loads_and_means_what_the_documentation_says():
    files = members()
    state = json.loads(files["manifest.json"])["state"]
    y, x = (np.load(io.BytesIO(files[state["calibration"][name]["$array"]])) for name in "yx")
    costs = y[:20] + np.array([0.25, 0, 0])
    failures = (costs - costs.min(1, keepdims=True) > 0.125).sum(0)
    credo = tc.Credo.load(FORMAT_1)
    assert (credo.epsilon, credo.num_samples, credo.seed, credo.metadata) == (0.125, 7, 3, {"purpose": "a fixture"})
    limits = stats.beta.isf(0.05 / 3, failures + 1, 20 - failures)
    np.testing.assert_allclose(credo.certify(np.eye(3), group="north"), limits)
    np.testing.assert_allclose(credo.scores, np.linalg.norm(y - credo.model.sample(1, x=x)[0].numpy(), axis=1))
    fresh = fixture()
    assert credo.certify(group="south") == fresh.certify(group="south")
    asked = {"x": x, "groups": "south", "method": "calibrated"}
    assert torch.equal(credo.risk(np.eye(3), **asked), fresh.risk(np.eye(3), **asked))


def stock_regret(order, y, cases):
    """Regrets and optimal values."""
    need = (y - cases["known"])[:, 0]
    return order + 3 * np.maximum(need - order, 0) - need, need


def test_format_2_keeps_recourse_known_inputs_a_relative_tolerance_and_a_forest():
    credo = tc.Credo.load(FORMAT_2)
    y, cases = stock_rows(40, 1)
    regret, optimum = stock_regret(9.5, y, cases)
    failures = (regret > 0.25 * optimum).sum()
    assert (credo.relative_epsilon, credo.score) == (0.25, "rivals") and 0 < failures < 40
    np.testing.assert_allclose(credo.certify([9.5]), stats.beta.isf(0.05, failures + 1, 40 - failures))
    # As the version that wrote the file gave them.
    draws = credo.model.sample_common(4, x=[[0.5]], generator=torch.Generator().manual_seed(1))
    np.testing.assert_allclose(draws.flatten(), [11.248055, 11.078563, 10.110573, 9.241842], atol=1e-6)
    bounds = credo.regret_bound([9.5], **cases)
    np.testing.assert_allclose(bounds[:4], [5.304381, 4.759834, 5.44078, 4.796904], atol=1e-6)


def test_a_monitor_of_format_2_with_recourse_goes_on_under_the_new_rule(path):
    with pytest.warns(tc.CredoWarning, match="rule has changed"):
        tc.Monitor.load(FORMAT_2.with_suffix(".monitor")).save(path)
    with pytest.warns(tc.CredoWarning, match="rule has changed"):
        monitor = tc.Monitor.load(path)
    assert (monitor.rate, list(monitor.waiting.index)) == (0.125, ["f", "g"])
    y, cases = stock_rows(7, 2)
    taken = pd.read_csv(io.StringIO(monitor.to_csv(waiting=True))).iloc[:, -1].to_numpy()
    monitor.observe(y[5:])
    again = monitor.predict(**cases)
    assert len(monitor.to_frame()) == 7 and again.cases == list(range(7, 14))
    np.testing.assert_allclose(
        monitor.to_frame().regret[5:], stock_regret(taken, y[5:], {"known": cases["known"][5:]})[0]
    )


def test_a_monitor_of_format_2_without_recourse_keeps_its_rule(path):
    tc.Monitor.load(FORMAT_2.with_name("format2-no-recourse.monitor")).save(path)
    monitor = tc.Monitor.load(path)
    y, cases = stock_rows(7, 2)
    assert monitor.predict(**{name: part[5:] for name, part in cases.items()}, labels=["f", "g"]).cases == [5, 6]
    monitor.observe(y, labels=list("abcdefg"))
    reading = monitor.predict(**stock_rows(12, 3)[1])
    assert len(monitor.to_frame()) == 7 and monitor.corrections.empty
    # As the version that wrote the file gave them.
    np.testing.assert_allclose(reading.decisions[:4, 0], [13.516225, 6.702907, 11.735138, 9.538397], atol=1e-6)
    np.testing.assert_allclose(reading.risk[:4], 0.593496, atol=1e-6)


@pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
def test_the_commands_monitor_of_format_2_knows_its_days_in_utc(path, tmp_path):
    """It began with 20 days, ran through 20, and has advised the road for a stormy day."""
    path.write_bytes(FORMAT_2.with_name("format2-command.monitor").read_bytes())
    dates = pd.date_range("2024-01-02", periods=42).strftime("%Y-%m-%dT00:00:00+01:00")
    pd.DataFrame({"date": dates, "weather": "calm", "Road": 43, "Ferry": 32}).to_csv(tmp_path / "days.csv", index=False)
    for _ in range(2):
        assert main(["monitor", str(path), "--outcomes", str(tmp_path / "days.csv")]) == 0
    frame = tc.Monitor.load(path).to_frame()
    assert len(frame) == 22 and frame["regret"][20:].to_dict() == {"2024-02-10T23:00": 11, "2024-02-11T23:00": 0}


@pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
def test_format_3_keeps_censored_rows_their_dates_and_the_encoding_of_text():
    credo = tc.Credo.load(FORMAT_3)
    held = between(30, 75)
    regret, optimum = stock_regret(9.5, held["y"].to_numpy(), {"known": held["known"].to_numpy()})
    row = credo.compare({"today": [9.5]}).iloc[0]
    assert row["observed_censored"] == 5 and row["observed_failures"] == 5 + (regret > 0.25 * optimum).sum()
    assert credo.calibration.rows.cases.labels.equals(held["y"].index)
    assert credo.layout.table(credo.calibration.rows.cases.x)["kind"].tolist() == held["x"]["kind"].tolist()


@pytest.mark.filterwarnings("ignore::torchcredo.CredoWarning")
def test_a_monitor_of_format_3_keeps_its_corrections_its_gaps_and_its_rule():
    monitor = tc.Monitor.load(FORMAT_3.with_suffix(".monitor"))
    days = between(75, 85)["y"]
    frame = monitor.to_frame()
    assert frame.index.equals(days.index[:7]) and monitor.waiting.index.equals(days.index[8:])
    assert frame["advised"].tolist() == [True] * 6 + [False] and frame["censored"].tolist() == [
        *[False] * 5,
        True,
        False,
    ]
    assert monitor.corrections["y"].tolist() == [[10 * days["demand"].iloc[1]]]
    assert "not counted: 2025-03-24" in monitor.to_json()
    monitor.observe(**between(0, 82))
    assert monitor.to_frame().equals(frame)
    reading = monitor.predict(**between(85, 88, "x", "known"))
    # As the version that wrote the file gave them.
    np.testing.assert_allclose(reading.decisions[:, 0], [10.757905, 8.73243, 7.881261], atol=1e-6)
    np.testing.assert_allclose(reading.risk, [0.291604, 0.390963, 0.390963], atol=1e-6)


def test_a_file_cut_anywhere_is_called_truncated(path):
    data = FORMAT_1.read_bytes()
    for length in [*range(0, 60, 7), *range(60, len(data), 211), len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            tc.Credo.load(path)


def test_a_changed_byte_is_noticed_or_changes_nothing(path, tmp_path):
    data, refused = FORMAT_1.read_bytes(), 0
    tc.Credo.load(FORMAT_1).save(tmp_path / "whole")
    for place in range(0, len(data), 193):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x14]) + data[place + 1 :])
        try:
            tc.Credo.load(path).save(path)
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert path.read_bytes() == (tmp_path / "whole").read_bytes()
    assert refused > len(data) / 193 / 2


def test_a_newer_format_asks_for_an_upgrade(path):
    rewritten(path, lambda manifest, _: manifest.update(format=99, version="9.0", state=None))
    with pytest.raises(ValueError, match=r"format 99, written by torchcredo 9\.0.*Upgrade"):
        tc.Credo.load(path)


def test_other_files_are_told_apart(path):
    for write in (lambda: path.write_text("bus,train\n1,2\n"), lambda: torch.save({"a": torch.ones(1)}, path)):
        write()
        with pytest.raises(ValueError, match="not a saved Credo"):
            tc.Credo.load(path)
    with pytest.raises(FileNotFoundError):
        tc.Credo.load(path.with_name("missing"))


@pytest.mark.parametrize(
    "edit",
    [
        lambda manifest, _: manifest["state"].pop("problem"),
        lambda manifest, _: manifest["state"]["model"].update(kind="as_model"),
        lambda manifest, _: manifest["state"]["settings"].update(epsilon=-1),
        lambda manifest, _: manifest["state"]["calibration"].update(y=manifest["state"]["training"]["y"]),
        lambda _, files: files.pop("arrays/0.npy"),
    ],
)
def test_a_file_that_makes_no_sense_is_called_damaged(path, edit):
    with pytest.raises(ValueError, match="truncated or damaged"):
        tc.Credo.load(rewritten(path, edit))


def test_an_array_of_objects_is_never_unpickled(path, monkeypatch):
    objects = io.BytesIO()
    np.save(objects, np.array([{}], dtype=object))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match="damaged"):
        tc.Credo.load(rewritten(path, lambda _, files: files.update({"arrays/0.npy": objects.getvalue()})))
