"""Random numbers that come from a generator and leave the global state alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

_BELOW_ONE = 1 - 2**-53
_HOST = torch.device("cpu")


class Noise(NamedTuple):
    """The base noise of one call. Its `shape` is `[K]` without contexts, `[K, 1]` if `common`, and else `[K, B]`."""

    shape: tuple[int, ...]
    device: torch.device
    generator: torch.Generator | None
    common: bool

    def normal(self, width: int, dtype: torch.dtype) -> Tensor:
        """Standard normal noise `[*shape, width]`."""
        return self._draw(torch.randn, (*self.shape, width), dtype)

    def uniform(self) -> Tensor:
        """Uniform noise on [0, 1), in float64 so that rare events keep their probability."""
        return self._draw(torch.rand, self.shape, torch.float64)

    def stratified(self) -> Tensor:
        """Like `uniform`, but the K draws fall one into each K-th of [0, 1), in random order."""
        strata = self.uniform().argsort(0)
        return ((strata + self.uniform()) / self.shape[0]).clamp(max=_BELOW_ONE)

    def choice(self, count: int) -> Tensor:
        """Whole numbers from 0 to `count - 1`, all equally likely."""
        return (self.uniform() * count).long()

    def _draw(self, draw: Callable[..., Tensor], shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        source = self.device if self.generator is None else self.generator.device
        return draw(shape, dtype=dtype, device=source, generator=self.generator).to(self.device)


def next_seed(generator: torch.Generator | None) -> int:
    """A seed drawn from `generator`, or from the global one."""
    device = _HOST if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


@contextmanager
def seeded(seed: int, device: torch.device = _HOST) -> Iterator[None]:
    """Seed torch's global generators for code that takes no generator, and put them back afterwards.

    They are the host's, those of `device`'s kind, and CUDA's if it is in use.
    """
    generators = _global_generators(device)
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def _global_generators(device: torch.device) -> list[torch.Generator]:
    generators = [torch.default_generator]
    if torch.cuda.is_initialized():
        generators += torch.cuda.default_generators
    if device.type not in ("cpu", "cuda", "meta"):
        generators += getattr(torch.get_device_module(device), "default_generators", ())
    return generators
