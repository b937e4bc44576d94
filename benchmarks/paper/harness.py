"""How an experiment runs: its seeds, its progress bar, its claims, and the lines that say what it cost."""

import argparse
import time
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from tqdm import tqdm

import torchcredo as tc
from benchmarks.common import machine, option_parser, print_table
from torchcredo import errors

T = TypeVar("T")

_TOPICS = {
    errors.FlatEstimateWarning: "flat",
    errors.DriftWarning: "drift",
    errors.ContradictionWarning: "contradicted",
    errors.ReusedRowsWarning: "overlap",
    errors.FewRowsWarning: "few rows",
}


@dataclass(frozen=True)
class Options:
    quick: bool = False
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    seed: int = 0
    figures: Path | None = None

    def seed_for(self, *purpose: Any) -> int:
        """A seed of its own for each purpose, so that no experiment's draws depend on what ran before it."""
        return zlib.crc32(repr((self.seed, *purpose)).encode())


class Claim(NamedTuple):
    statement: str
    measured: str
    holds: bool
    is_promise: bool = False
    """Whether the library guarantees it. Any other claim only compares."""


Experiment = Callable[[Options], list[Claim]]


def main(description: str | None, *experiments: Experiment, arguments: Sequence[str] | None = None) -> int:
    """The exit status: 1 if a promise is broken. A quick run has too few trials to judge any."""
    options, failed = _read_options(option_parser(description), arguments), False
    for experiment in experiments:
        wall, cpu = time.perf_counter(), time.process_time()
        with library_warnings() as topics:
            claims = experiment(options)
        if claims and not options.quick:
            rows = [(claim.statement, claim.measured, "yes" if claim.holds else "NO") for claim in claims]
            print_table("Claims", ["claim", "measured", "holds"], rows)
            failed |= not all(claim.holds for claim in claims if claim.is_promise)
        if topics:
            print("\nLibrary warnings:", ", ".join(f"{topic} ({count})" for topic, count in topics.items()))
        print(f"\n{time.process_time() - cpu:.0f} s of CPU time, {time.perf_counter() - wall:.0f} s of wall time.")
    print(f"{machine(options.device)}, seed {options.seed}{', quick run' if options.quick else ''}.")
    return int(failed)


def progress(steps: Iterable[T], description: str) -> Iterable[T]:
    """A bar, on a terminal only."""
    return tqdm(steps, desc=description, leave=False, disable=None)


def mean_and_spread(values: Any, digits: int = 2) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values):.{digits}f}"


@contextmanager
def library_warnings() -> Iterator[Counter[str]]:
    """Count `CredoWarning`s by topic, in place of printing one for each trial. Other warnings pass."""
    topics: Counter[str] = Counter()
    with warnings.catch_warnings():
        show = warnings.showwarning

        def count(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, tc.CredoWarning):
                return show(message, category, *place, **more)
            topics[_TOPICS.get(category, str(message))] += 1

        warnings.simplefilter("always", tc.CredoWarning)
        warnings.showwarning = count
        yield topics


def _read_options(parser: argparse.ArgumentParser, arguments: Sequence[str] | None) -> Options:
    parser.add_argument("--figures", type=Path, help="the folder for the ablation's figures; by default none are kept")
    return Options(**vars(parser.parse_args(arguments)))
