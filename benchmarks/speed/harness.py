"""A stopwatch, and scenario models that cost next to nothing."""

import itertools
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import torchcredo as tc

from ..common import machine, option_parser


def main(description: str | None, run: Callable[[Namespace], None]) -> None:
    options = option_parser(description).parse_args()
    print(machine(options.device))
    run(options)


def seconds(call: Callable[[], object]) -> float:
    with warnings.catch_warnings(action="ignore", category=tc.CredoWarning):
        start = time.perf_counter()
        call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - start


def fastest(*calls: Callable[[], object], rounds: int) -> list[float]:
    """Each call's least time. They take turns, so that a busy machine slows them alike."""
    times = [[seconds(call) for call in calls] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def normal(*shape: int, options: Namespace, stream: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(1000 * options.seed + stream)
    return torch.randn(shape, generator=generator, dtype=torch.float64).to(options.device)


def choices(count: int, of: int) -> Tensor:
    chosen = torch.tensor(list(itertools.combinations(range(of), count)))
    return torch.zeros(len(chosen), of, dtype=torch.float64).scatter_(1, chosen, 1.0)


@dataclass
class ReadyMade:
    draws: Tensor

    def sample(self, num_samples: int, *, x: None = None, generator: torch.Generator | None = None) -> Tensor:
        return self.draws[:num_samples]


@dataclass
class NoisyContext:
    """N(x, scale^2 I)."""

    scale: float = 1.0

    def sample(self, num_samples: int, *, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return x + self.scale * torch.randn(num_samples, *x.shape, generator=generator, dtype=x.dtype, device=x.device)
