import csv
import datetime
import io
import json

import numpy as np
import pandas as pd
import pytest

import torchcredo as tc
from tests.report.audits import AWKWARD, SHAPES, audit, awkward, options, quietly, rows

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(1)", "\t=1", "\r=1", "  =1", "a;=1+1", "a\t=1", 'a;"=1', "a\r=1", "\uff1d1"]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("shape", SHAPES)
def test_csv_and_json_hold_the_frame_exactly(shape, tmp_path):
    result, frame = audit(shape), audit(shape).to_frame()
    assert result.to_csv(tmp_path / "a.csv") == (tmp_path / "a.csv").read_text()
    assert result.to_json(tmp_path / "a.json") == (tmp_path / "a.json").read_text()
    saved = strict(result.to_json())
    for table in (pd.read_csv(tmp_path / "a.csv", dtype=str), pd.DataFrame(saved["rows"])):
        assert list(table) == list(frame) and table.name.tolist() == frame.name.tolist()
        numbers = frame.select_dtypes("number")
        np.testing.assert_array_equal(table[list(numbers)].astype(float), numbers)
    assert saved["finding"].startswith(result.finding) and saved["warnings"] == result.warnings
    first = saved["rows"][0]
    assert saved["variables"][saved["decisions"][first["decision"]].index(1)] == first["name"]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_cell_is_a_formula_however_a_spreadsheet_splits_the_file(delimiter):
    count = len(FORMULAS)
    y, groups = np.random.default_rng(0).random((50 * count, count)), FORMULAS * 50
    credo = quietly(tc.Credo(tc.FiniteProblem(np.eye(count), labels=FORMULAS)).calibrate, y, groups=groups)
    result = quietly(credo.audit, groups=FORMULAS)
    table = list(csv.reader(io.StringIO(result.to_csv(), newline=""), delimiter=delimiter))
    assert not [cell for row in table for cell in row if cell.lstrip().startswith(tuple("=+-@\uff1d"))]
    assert delimiter != "," or len(table) == 1 + count * count
    assert set(result.to_frame().name) == set(FORMULAS)


def test_negative_numbers_stay_numbers():
    y = rows(100, 1)[0] - 10
    text = tc.Credo(options()).calibrate(y, groups=[-1, -2] * 50).audit(groups=[-1, -2]).to_csv()
    table = pd.read_csv(io.StringIO(text))
    assert "'" not in text and set(table.group) == {-1, -2} and (table.mean_objective < 0).all()


def test_a_csv_beyond_ascii_is_marked_for_excel(tmp_path):
    text = awkward().to_csv(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes() == b"\xef\xbb\xbf" + text.encode() and "Zürich" in text


def test_json_keeps_names_as_they_are_and_is_strict_about_infinity():
    saved = strict(awkward().to_json())
    assert {row["name"] for row in saved["rows"]} == set(AWKWARD)
    assert (saved["rows"][-1]["certifiable_epsilon"], saved["rows"][-1]["mean_regret"]) == ("Infinity", None)


def test_dates_serve_as_groups():
    day = datetime.date(2024, 5, 1)
    result = tc.Credo(options()).calibrate(rows(60, 1)[0], groups=[day] * 60).audit(groups=[day])
    assert strict(result.to_json())["rows"][0]["group"] == "2024-05-01" and ",2024-05-01," in result.to_csv()
