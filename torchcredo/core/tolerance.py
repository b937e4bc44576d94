"""How much regret still counts as optimal."""

import numbers
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .arguments import check_epsilon


@dataclass(frozen=True)
class Tolerance:
    """A decision stands when `regret <= epsilon + relative * |optimum|`."""

    epsilon: float = 0.0
    relative: float = 0.0

    @classmethod
    def of(cls, epsilon: Any, relative_epsilon: Any = 0.0) -> "Tolerance":
        """From a user's arguments, checked."""
        return cls(check_epsilon(epsilon), check_relative_epsilon(relative_epsilon))

    def allowed(self, optimum: Tensor) -> Tensor:
        """The largest regret that stands, for each optimal value. An optimum that is not finite adds nothing."""
        return self.epsilon + self.relative * optimum.abs().nan_to_num(0.0, 0.0)


def check_relative_epsilon(value: Any) -> float:
    if isinstance(value, numbers.Real) and 0 <= float(value) < 1:
        return float(value)
    raise ValueError(
        f"relative_epsilon is a share of the best objective, at least 0 and below 1, not {value!r}. For 5%, pass 0.05."
    )
