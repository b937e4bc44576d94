"""Draws from a scenario model, in blocks that do not depend on who consumes them or on global random state."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.conversion import as_tensor, rounding_of
from ..models import ScenarioModel
from ..models.inference import as_input_of
from ..models.schema import columns_of

BLOCK_VALUES = 2**21
BLOCK_CONTEXTS = 256


@dataclass(frozen=True)
class Draws:
    """`num_samples` scenarios for each context. Draws for different purposes are independent."""

    model: ScenarioModel
    seed: int
    purpose: str
    num_samples: int
    dim: int | None
    device: torch.device
    names: list[str] | None = None
    """The order in which the problem takes a scenario's entries."""

    def blocks(self, x: Tensor | None) -> list[slice]:
        """The contexts that are drawn together."""
        size = max(1, min(BLOCK_CONTEXTS, BLOCK_VALUES // (self.num_samples * (self.dim or 16))))
        return [slice(start, start + size) for start in range(0, 1 if x is None else len(x), size)]

    def of(self, x: Tensor | None, block: slice) -> Iterator[tuple[Tensor, float]]:
        """The block's draws in pieces `[k, b, p]`, each with its machine epsilon. Without contexts b is 1."""
        size = max(1, BLOCK_VALUES // (self.dim or 16))
        contexts = None if x is None else x[block]
        for start in range(0, self.num_samples, size):
            count = min(size, self.num_samples - start)
            raw = self._sample(count, contexts, f"{self.seed} {self.purpose} {block.start} {start}")
            draws = as_tensor(raw, "The model's sample").detach()
            batch = [count] if contexts is None else [count, len(contexts)]
            if list(draws.shape[:-1]) != batch or self.dim not in (None, draws.shape[-1]):
                raise ValueError(
                    f"The model's sample has shape {list(draws.shape)}, but must have shape "
                    f"{[*batch, self.dim or 'p']}: draws first, then contexts if there are any, then the scenario."
                )
            theirs = columns_of(self.model)["y"]
            if self.names and theirs and theirs != self.names and sorted(theirs) == sorted(self.names):
                draws = draws[..., [theirs.index(name) for name in self.names]]
            yield (draws[:, None] if contexts is None else draws), rounding_of(raw)

    def _sample(self, count: int, x: Tensor | None, key: str) -> Tensor:
        if x is not None and not hasattr(self.model, "fitted_schema"):
            x = as_input_of(self.model, x)
        digest = hashlib.blake2b(key.encode(), digest_size=14).digest()
        generator = torch.Generator(self.device).manual_seed(int.from_bytes(digest[:7]))
        # A model that ignores its generator is still repeatable, and still leaves the global state alone.
        shared = torch.default_generator
        if self.device.type != "cpu":
            defaults = getattr(torch.get_device_module(self.device), "default_generators", None)
            shared = defaults[self.device.index or 0] if defaults else shared
        state = shared.get_state()
        shared.manual_seed(int.from_bytes(digest[7:]))
        try:
            with torch.no_grad():
                return self.model.sample(count, x=x, generator=generator)
        finally:
            shared.set_state(state)
