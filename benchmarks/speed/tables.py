"""Time and peak memory of reading a history of simulated costs, as its file grows tenfold to a million rows."""

import io
import multiprocessing
import tempfile
import time
import zipfile
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcredo.cli.history import Inputs, read_history
from torchcredo.data.tables import Reader
from torchcredo.data.tables.messages import Messages

from ..common import print_table
from .harness import main
from .scaling import peak_megabytes

ROUTES = ["North", "South", "Ferry", "Tunnel"]
FORMS = ("CSV", "CSV, German dates and euros", "long CSV", "sideways CSV", "Parquet", "Excel")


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


def measure(path: Path) -> tuple[Cost, np.ndarray]:
    cpu = torch.device("cpu")
    before = peak_megabytes(cpu)
    start = time.process_time()
    messages = Messages(quiet=True)
    history = read_history(Reader(messages).table(str(path), ROUTES), Inputs(ROUTES), None, None, messages)
    return Cost(time.process_time() - start, peak_megabytes(cpu) - before), history.y


def read_in_a_new_process(form: str, rows: int, seed: int) -> Cost:
    """A process's peak memory never falls, so each measurement needs its own."""
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        path = Path(folder, "history")
        costs = write(path, form, rows, seed)
        cost, found = pool.submit(measure, path).result()
    np.testing.assert_array_equal(found, costs)
    return cost


def run(options: Namespace) -> None:
    most = 20_000 if options.quick else 1_000_000
    table = []
    for form in ("long CSV",) if options.quick else FORMS:
        small, large = (read_in_a_new_process(form, rows, options.seed) for rows in (most // 10, most))
        times = [f"{small.seconds:.2f} s", f"{large.seconds:.1f} s", f"{large.seconds / small.seconds:.1f}"]
        growth = large.megabytes / max(small.megabytes, 1)
        table.append([form, *times, f"{small.megabytes:.0f} MB", f"{large.megabytes:.0f} MB", f"{growth:.1f}"])
    sizes = [f"{rows:,} rows" for rows in (most // 10, most)]
    header = ["file", f"time, {sizes[0]}", sizes[1], "ratio", f"memory, {sizes[0]}", sizes[1], "ratio"]
    print_table("Reading a history", header, table)


if __name__ == "__main__":
    main(__doc__, run)
