"""Random numbers that come from a generator and leave the global state alone."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normal noise in the dtype and on the device of `like`."""
    return _draw(torch.randn, shape, like.dtype, like.device, generator)


def uniform(shape: Sequence[int], device: torch.device, generator: torch.Generator | None) -> Tensor:
    """Uniform on [0, 1), in float64 so that rare events keep their probability."""
    return _draw(torch.rand, shape, torch.float64, device, generator)


def next_seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generators for code that takes no generator, and put them back afterwards."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=gpus, device_type="cuda"):
        # torch.manual_seed would also reach devices that were not forked.
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield


def _draw(
    draw: Callable[..., Tensor],
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
    generator: torch.Generator | None,
) -> Tensor:
    source = device if generator is None else generator.device
    return draw(shape, dtype=dtype, device=source, generator=generator).to(device)
