"""Where scenarios come from: a model, or the samples that the cases bring with them."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.cases import Cases, Scenarios
from ..data.conversion import distinct_rows, rounding_of, to_numpy
from ..models.fingerprint import Fingerprint
from ..models.use import frozen, keyed_draw, own_device, shares_noise

BLOCK_VALUES = 2**21
BLOCK_CASES = 256
_DEVICE_BLOCK_VALUES = 2**24
_ASSUMED_DIM = 16


@dataclass(frozen=True, eq=False)
class Sampler:
    """`count` draws for each case, which depend on neither the global random state nor earlier calls.

    A built-in model gives every case the same base noise, so a case's draws do not depend on its place in a batch.
    Another model's noise is seeded from the contexts that are drawn together.
    """

    model: Any
    seed: int
    count: int
    dim: int | None
    names: list[str] | None
    """The order in which the problem takes a scenario's entries."""
    device: torch.device
    purpose: str = "query"
    """Draws for different purposes are independent."""
    case_by_case: bool = False
    """Whether a case is drawn as it would be alone, whatever the model."""
    guard: Fingerprint | None = None
    """The state that a model must still be in, where a copy of it was wanted and could not be made."""

    def serves(self, cases: Cases) -> bool:
        return self.model is not None or cases.samples is not None

    def size(self, cases: Cases) -> int:
        """K, the draws for each of these cases."""
        return self.count if cases.samples is None else len(cases.samples)

    def independent_draws(self, cases: Cases) -> int:
        """How many independent draws there are among those of all the cases."""
        own_noise = cases.samples is not None or (cases.x is not None and not shares_noise(self.model))
        return self.size(cases) * (len(cases) if own_noise else 1)

    def frozen(self) -> "Sampler":
        """This sampler, out of the reach of any later fit."""
        if self.model is None or self.guard is not None:
            return self
        twin = frozen(self.model)
        return replace(self, guard=Fingerprint.of(self.model)) if twin is None else replace(self, model=twin)

    def for_choosing(self) -> "Sampler":
        """Draws for a policy. Each case's are its own, and are not those that later assess the choice."""
        return replace(self, purpose="choice", case_by_case=True)

    def blocks(self, cases: Cases, most: int | None = None) -> list[slice]:
        """The cases that are drawn together: as many as fit in memory, or `most`."""
        values = self.size(cases) * (self.dim or _ASSUMED_DIM)
        on_host = self.device.type == "cpu"
        size = min(BLOCK_CASES, BLOCK_VALUES // values) if on_host else _DEVICE_BLOCK_VALUES // values
        return _slices(len(cases), min(size, most or size))

    def draws(self, cases: Cases) -> Iterator[Tensor]:
        """The draws `[k, b, p]` of one block of cases, in their own dtype, in as few pieces as fit in memory."""
        if cases.samples is not None:
            yield cases.samples.to(self.device)
            return
        if self.guard is not None and not self.guard.matches(self.model):
            raise ValueError(
                "The model has changed since this policy or monitor was made, and could not be copied. Make it again."
            )
        for piece in self._pieces(self.count):
            count = len(range(self.count)[piece])
            yield self._for_cases(count, cases, f"{self.seed} {self.purpose} {piece.start}").to(self.device)

    def scenarios(self, cases: Cases) -> Scenarios:
        """All the draws of a block, or as many as fit in memory at once."""
        return as_scenarios(next(self.draws(cases)), cases)

    def one_each(self, cases: Cases) -> Tensor:
        """`[B, p]`: one draw for each case, independent of each other and of all other draws.

        Saved scores rest on these blocks and keys.
        """
        if cases.samples is not None:
            members = np.random.default_rng(self.seed).integers(len(cases.samples), size=len(cases))
            index = torch.from_numpy(np.stack([members, np.arange(len(cases))])).to(cases.samples.device)
            return cases.samples[index[0], index[1]]
        if cases.x is None:
            counts = {piece.start: len(range(len(cases))[piece]) for piece in self._pieces(len(cases))}
            return torch.cat(
                [self._draw(count, None, f"{self.seed} scores 0 {start}") for start, count in counts.items()]
            )
        blocks = _slices(len(cases), min(BLOCK_CASES, BLOCK_VALUES // (self.dim or _ASSUMED_DIM)))
        return torch.cat([self._draw(1, cases.x[block], f"{self.seed} scores {block.start} 0")[0] for block in blocks])

    def _pieces(self, count: int) -> list[slice]:
        return _slices(count, BLOCK_VALUES // (self.dim or _ASSUMED_DIM))

    def _for_cases(self, count: int, cases: Cases, key: str) -> Tensor:
        if cases.x is None:
            return self._draw(count, None, key, common=shares_noise(self.model))[:, None].expand(-1, len(cases), -1)
        if shares_noise(self.model):
            return self._draw(count, cases.x, key, common=True)
        if not self.case_by_case:
            return self._draw(count, cases.x, f"{key} {_digest(cases.x)}")
        contexts, place = distinct_rows(cases.x)
        alone = [self._draw(count, context, f"{key} {_digest(context)}") for context in contexts.split(1)]
        return torch.cat(alone, 1)[:, place.to(alone[0].device)]

    def _draw(self, count: int, x: Tensor | None, key: str, *, common: bool = False) -> Tensor:
        device = own_device(self.model) or self.device
        return keyed_draw(self.model, count, x, key, device, common=common, dim=self.dim, names=self.names)


def as_scenarios(draws: Tensor, cases: Cases) -> Scenarios:
    """Draws `[k, b, p]` of these cases, beside their known inputs."""
    rounding = rounding_of(draws) if cases.samples is None else cases.sample_rounding
    return Scenarios.of(draws, cases.known, rounding=rounding)


def _slices(count: int, size: int) -> list[slice]:
    size = max(1, size)
    return [slice(start, start + size) for start in range(0, count, size)]


def _digest(x: Tensor) -> str:
    return hashlib.blake2b((to_numpy(x) + 0.0).tobytes(), digest_size=12).hexdigest()
