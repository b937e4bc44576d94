"""A law with finitely many scenarios, as stochastic programs state it."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..core.arguments import check_count
from ..data.conversion import ArrayLike
from ..data.schema import Schema
from .base import BuiltInModel
from .randomness import Noise


class DiscreteLaw(BuiltInModel):
    """Independent blocks of entries, each with finitely many outcomes. `read_smps` makes it; it needs no `fit`.

    Only the number of contexts matters to its draws. `sample` draws independently, and `sample_common` gives a Latin
    hypercube.

    Args:
        outcomes: For each block, `[k, w]`: the k values that its w entries may take. A scenario joins the blocks.
        probabilities: For each block, `[k]`: positive, with sum 1.
        names: The names of a scenario's `p` entries.
    """

    def __init__(self, outcomes: Sequence[Tensor], probabilities: Sequence[Tensor], names: list[str]) -> None:
        self._outcomes = list(outcomes)
        self._probabilities = list(probabilities)
        self.names = names
        self.fitted_schema = Schema({"y": list(names)}, p=len(names))

    def __repr__(self) -> str:
        return f"DiscreteLaw({len(self.names)} entries in {len(self._outcomes)} independent blocks)"

    @property
    def num_scenarios(self) -> int:
        """How many scenarios there are."""
        return math.prod(map(len, self._outcomes))

    @property
    def device(self) -> torch.device:
        """Where the law keeps its tensors and makes its draws."""
        return self._outcomes[0].device

    def to(self, device: torch.device | str) -> Self:
        """Move the law to `device`, in place, and return it."""
        self._outcomes = [part.to(device) for part in self._outcomes]
        self._probabilities = [part.to(device) for part in self._probabilities]
        return self

    def support(self, max_scenarios: int = 1_000_000) -> tuple[Tensor, Tensor]:
        """Every scenario `[K, p]`, and its probability `[K]`.

        Args:
            max_scenarios: The largest K to list.

        Raises:
            ValueError: If there are more.
        """
        if self.num_scenarios > check_count(max_scenarios, "max_scenarios"):
            raise ValueError(
                f"The law has about 10^{math.log10(self.num_scenarios):.1f} scenarios, which is too many to list. "
                "Draw some with law.sample(1000), or raise max_scenarios."
            )
        number = torch.arange(self.num_scenarios, device=self.device)
        picks = torch.unravel_index(number, [len(outcomes) for outcomes in self._outcomes])
        blocks = [outcomes[pick] for outcomes, pick in zip(self._outcomes, picks, strict=True)]
        factors = [probabilities[pick] for probabilities, pick in zip(self._probabilities, picks, strict=True)]
        return torch.cat(blocks, dim=1), torch.stack(factors).prod(0)

    def get_state(self) -> dict[str, Any]:
        """The law as JSON values and tensors."""
        return {"outcomes": self._outcomes, "probabilities": self._probabilities, "names": self.names}

    @classmethod
    def from_state(cls, state: dict[str, Any], predictor: None = None) -> Self:
        """The law that `get_state` described. It has no predictor."""
        return cls(**state)

    def _sample(self, count: int, x: ArrayLike, generator: torch.Generator | None, *, common: bool) -> Tensor:
        shape = (count,) if x is None else (count, 1 if common else len(x))
        noise = Noise(shape, self.device, generator, common)
        blocks = []
        for outcomes, probabilities in zip(self._outcomes, self._probabilities, strict=True):
            uniform = noise.stratified() if common else noise.uniform()
            blocks.append(outcomes[torch.bucketize(uniform, probabilities.cumsum(0)[:-1], right=True)])
        draws = torch.cat(blocks, dim=-1)
        return draws if x is None else draws.expand(-1, len(x), -1)
