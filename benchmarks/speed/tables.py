"""Reading up to a million simulated past cases, beside pandas; and how soon the command reports a slip."""

import io
import multiprocessing
import subprocess
import sys
import tempfile
import time
import zipfile
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcredo import read_table

from ..common import print_table
from .harness import main
from .scaling import peak_megabytes

ROUTES = ["North", "South", "Ferry", "Tunnel"]
ROWS = {
    "CSV": 1_000_000,
    "long CSV": 1_000_000,
    "Parquet": 1_000_000,
    "CSV, German dates and euros": 100_000,
    "sideways CSV": 100_000,
    "Excel": 100_000,
}


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def write(path: Path, form: str, rows: int, seed: int) -> np.ndarray:
    """Write a file with this many rows (columns, if sideways), and return the costs in it."""
    cases = rows // len(ROUTES) if form == "long CSV" else rows
    costs = np.random.default_rng(seed).uniform(10, 2000, (cases, len(ROUTES))).round(2)
    frame = pd.DataFrame(costs, pd.date_range("2000-01-01", periods=cases, freq="min", name="date"), ROUTES)
    if form == "CSV":
        frame.to_csv(path)
    elif form == "long CSV":
        frame.reset_index().melt("date", var_name="route").to_csv(path, index=False)
    elif form == "sideways CSV":
        columns = [frame.index.astype(str), *costs.T.astype(str)]
        path.write_text("\n".join(",".join([name, *cells]) for name, cells in zip(["", *ROUTES], columns, strict=True)))
    elif form == "Parquet":
        frame.to_parquet(path)
    elif form == "Excel":
        write_workbook(path, frame)
    else:
        euros = frame.map(lambda cost: f"{cost:_.2f} €".replace(".", ",").replace("_", "."))
        euros.to_csv(path, sep=";", date_format="%d.%m.%Y %H:%M", encoding="cp1252")
    return costs


def write_workbook(path: Path, frame: pd.DataFrame) -> None:
    """openpyxl would take minutes, so it writes only the first case, and the others are added to its XML."""
    start = io.BytesIO()
    frame[:1].to_excel(start)
    days = (frame.index - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    row = '<row r="{0}"><c r="A{0}" s="1"><v>{1}</v></c>' + "".join(
        f'<c r="{letter}{{0}}"><v>{{{place}}}</v></c>' for place, letter in enumerate("BCDE", 2)
    )
    cases = enumerate(zip(days.tolist(), frame.to_numpy().tolist(), strict=True), 2)
    rows = "".join(row.format(number, day, *costs) + "</row>" for number, (day, costs) in cases if number > 2)
    with zipfile.ZipFile(start) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for part in source.namelist():
            book.writestr(part, source.read(part).replace(b"</sheetData>", f"{rows}</sheetData>".encode()))


def with_torchcredo(path: Path) -> pd.DataFrame:
    return read_table(path, ROUTES)


def with_pandas(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col="date", parse_dates=["date"])


def measure(read: Callable[[Path], pd.DataFrame], path: Path) -> tuple[Cost, np.ndarray]:
    cpu = torch.device("cpu")
    before = peak_megabytes(cpu)
    start = time.process_time()
    frame = read(path)
    return Cost(time.process_time() - start, peak_megabytes(cpu) - before), frame.to_numpy()


def in_a_new_process(read: Callable[[Path], pd.DataFrame], path: Path, costs: np.ndarray) -> Cost:
    """A process's peak memory never falls, so each measurement needs its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cost, found = pool.submit(measure, read, path).result()
    np.testing.assert_allclose(found, costs, rtol=1e-15)
    return cost


def refusal(*words: str) -> list[str]:
    """The time from starting the command to its exit, and whether it imported torch."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchcredo", *words], capture_output=True, text=True
    )
    seconds = time.perf_counter() - start
    if "error:" not in done.stderr:
        raise SystemExit(f"torchcredo {' '.join(words)} was not refused.")
    return [f"{seconds:.2f} s", "yes" if "| torch\n" in done.stderr else "no"]


def run(options: Namespace) -> None:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "history")
        for form, rows in ({"CSV": 20_000} if options.quick else ROWS).items():
            costs = write(path, form, rows, options.seed)
            readers = {"read_table": with_torchcredo} | ({"pandas.read_csv": with_pandas} if form == "CSV" else {})
            for name, read in readers.items():
                cost = in_a_new_process(read, path, costs)
                table.append([form, f"{rows:,}", name, f"{cost.seconds:.2f} s", f"{cost.megabytes:.0f} MB"])
    print_table("Reading a history, with its dates", ["file", "rows", "reader", "CPU time", "peak memory"], table)
    slips = {
        "a missing file": ("audit", "absent.lp", "absent.csv"),
        "a wrong flag": ("audit", "a.lp", "b.csv", "--epsilom"),
    }
    table = [[slip, *refusal(*words)] for slip, words in slips.items()]
    print_table("Reporting a slip", ["slip", "time", "imports torch"], table)


if __name__ == "__main__":
    main(__doc__, run)
