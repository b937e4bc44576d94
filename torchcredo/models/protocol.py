"""What the library asks of a scenario model."""

from typing import Protocol

import torch
from torch import Tensor

from ..data.conversion import ArrayLike


class ScenarioModel(Protocol):
    """Anything that draws scenarios. If it also has `fit(y, *, x=None)`, `Credo.fit` calls that."""

    def sample(
        self, num_samples: int, *, x: ArrayLike | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw scenarios, independently of each other.

        Args:
            num_samples: K, the number of draws.
            x: Contexts `[B, q]`, or `None`.
            generator: If it is given, all randomness comes from it.

        Returns:
            `[K, p]`, or `[K, B, p]` with `x`.
        """
        ...
