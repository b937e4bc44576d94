"""What the library asks of a scenario model."""

from typing import Protocol

import torch
from torch import Tensor

from ..core.conversion import ArrayLike


class ScenarioModel(Protocol):
    """Anything that draws scenarios. If it also has `fit(y, *, x=None)`, `Credo.fit` calls that."""

    def sample(
        self, num_samples: int, *, x: ArrayLike | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Independent draws: `[K, p]`, or `[K, B, p]` for contexts `x` of shape `[B, q]`.

        Given a `generator`, all randomness comes from it.
        """
        ...
