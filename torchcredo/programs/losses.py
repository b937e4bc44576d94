"""How decisions fare in scenarios: their costs, regrets, failures and infeasibility. Every program shares this."""

from typing import NamedTuple

from torch import Tensor

from ..core.diagnostics import CredoWarning
from ..core.tolerance import Tolerance
from ..data.cases import Scenarios
from .base import Decisions, Program


class Losses(NamedTuple):
    """Of W decisions in the K scenarios of B cases. Each is `[K, B, W]` but `optimum`."""

    cost: Tensor
    """The objective to minimise: infinite where the decision is infeasible, or its solve failed."""
    regret: Tensor
    """Zero at a tie. Infinite where the cost is, and where the scenario has no known optimum."""
    failed: Tensor
    """Where the decision is not shown to be epsilon-optimal."""
    infeasible: Tensor
    optimum: Tensor
    """`[K, B]`: the optimal value, or the proven bound that the regrets are taken against; -inf if there is none."""
    warnings: tuple[CredoWarning, ...]
    """For the caller to issue."""


def losses(program: Program, decisions: Decisions, scenarios: Scenarios, tolerance: Tolerance) -> Losses:
    """Solve each scenario once, evaluate each decision in it once, and compare."""
    raise NotImplementedError


def expected_cost(costs: Tensor, weights: Tensor | None = None, cvar: float | None = None) -> Tensor:
    """The mean of `costs`, `[K, B, W]`, over the scenarios; with `cvar`, over the worst share `1 - cvar` of them."""
    raise NotImplementedError
