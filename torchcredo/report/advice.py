"""What to do in each case, and how far to trust it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core.conversion import to_numpy
from ..risk.advice import FIXED, Recommendation
from ..risk.policy import Rule

if TYPE_CHECKING:
    import pandas as pd


@dataclass(eq=False, repr=False)
class Advice:
    """A decision for each case, from the rule that did best in the calibration rows.

    The certificate is that of the rule, and survives its having been picked. The risk and the regret bound hold on
    average over cases, and are flattered a little by that choice among three.
    """

    decisions: Tensor
    """`[B, d]`; `[d]` if nothing tells cases apart, and then the next two are single numbers."""
    risk: Tensor
    """`[B]`: each decision's calibrated risk."""
    regret_bound: Tensor
    """`[B]`: in a share `level` of cases, the regret is at most this."""
    level: float
    labels: Callable[[Tensor], list[str]]
    """The names of decisions `[N, d]`."""
    recommendation: Recommendation
    """What the numbers rest on."""
    index: Any = None
    """The cases' labels, if they came in a pandas object."""
    groups: list[Hashable] | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def rule(self) -> str:
        """The name of the rule: "least risky", "best on average" or "best fixed decision"."""
        return self.recommendation.name

    @property
    def policy(self) -> Rule:
        """The rule itself, for later cases: `policy(x)`, `policy(x, known)` or `policy(samples=...)`."""
        return self.recommendation.rule

    @property
    def certificate(self) -> Tensor:
        """An upper limit on the risk of following the rule, at the confidence that was asked for."""
        return self.risk.new_tensor(self.recommendation.certificate, dtype=torch.float64)

    @property
    def beats_fixed(self) -> bool:
        """Whether an exact paired test shows the rule to beat the best fixed decision."""
        return self.recommendation.beats[FIXED]

    @cached_property
    def rules(self) -> "pd.DataFrame":
        """All the rules side by side, as from `Credo.compare`, with the best fixed decision as the baseline."""
        found = self.recommendation
        return found.comparison.to_frame(FIXED, found.by, found.tests)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each case, with the `decision` by name, its `risk` and its `regret_bound`."""
        import pandas as pd

        table: dict[str, Any] = {} if self.groups is None else {"group": self.groups}
        table["decision"] = self.labels(torch.atleast_2d(self.decisions))
        table["risk"] = to_numpy(self.risk).reshape(-1)
        table["regret_bound"] = to_numpy(self.regret_bound).reshape(-1)
        return pd.DataFrame(table, index=self.index)
