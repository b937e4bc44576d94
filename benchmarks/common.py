"""What every benchmark shares: its options, its table and the line that names the machine."""

import argparse
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch


def option_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that the script works")
    parser.add_argument("--device", type=torch.device, default=torch.device("cpu"), help="such as cpu or cuda")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def data_folder() -> Path | None:
    """The public data sets, which cannot be shipped with the project."""
    if folder := os.environ.get("TORCHCREDO_DATA"):
        return Path(folder)
    print("Skipped: set TORCHCREDO_DATA to the folder of public data sets.")
    return None


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, as the docs quote it."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    print(f"\n{title}\n", *lines, sep="\n", flush=True)


def machine(device: torch.device) -> str:
    name, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    elif details.exists():
        models = (line.partition(":")[2].strip() for line in details.read_text().splitlines() if "model name" in line)
        name = next(models, name)
    return f"{name}, {os.cpu_count()} cores, torch {torch.__version__} with {torch.get_num_threads()} threads"
