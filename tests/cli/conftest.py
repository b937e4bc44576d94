import io
import shlex
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import torchcredo as tc
from torchcredo.cli import main
from torchcredo.data.tables import Reader, read_history

MODEL = """Minimize
 cost: 10 North_Road + 10 South_Road + 10 Ferry
Subject To
 one: North_Road + South_Road + Ferry = 1
Binary
 North_Road South_Road Ferry
End
"""


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def frame(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


class Read(NamedTuple):
    frame: pd.DataFrame
    notes: list
    warnings: list

    @property
    def values(self):
        return self.frame.to_numpy().tolist()

    @property
    def said(self):
        return "\n".join(self.notes + self.warnings)


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def read(content, names=(), *, name="t.csv", as_costs=False, **options):
    """`read_table` of this content; or `as_costs`, the history of a model whose variables have these names."""
    if content is not None:
        write(name, content)
    with warnings.catch_warnings(record=True, action="always") as caught:
        if as_costs:
            notes = []
            frame = read_history(Reader(notes.append, **options), name, dict.fromkeys(names, 0.0))["y"]
        else:
            frame = tc.read_table(name, names, **options)
            notes = frame.attrs["notes"]
    return Read(frame, notes, [str(warning.message) for warning in caught])


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return Result(code, *capsys.readouterr())

    return run


@pytest.fixture
def trips():
    """Writes routes.lp, trips.csv and new.csv. The ferry is best unless there is a storm."""
    random, rows = np.random.default_rng(0), 200
    weather, load = random.choice(["sun", "rain", "storm"], rows), random.uniform(0, 1, rows).round(2)
    means = {"North Road": 10 + 4 * load, "south_road": 12, "FERRY": 7 + 20 * (weather == "storm")}
    costs = {name: (mean + random.normal(size=rows)).round(2) for name, mean in means.items()}
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=rows), **costs, "weather": weather, "load": load})
    frame.to_csv("trips.csv", index=False)
    Path("routes.lp").write_text(MODEL)
    Path("new.csv").write_text("day,load,weather\n2025-01-01,0.5,Sun\n2025-01-02,0.05,storm\n")
    return frame
