"""The numbers of an `Advice`."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...core.diagnostics import silenced
from ...data.conversion import to_numpy
from ...decide.advice import FIXED, Recommendation
from ...decide.certificates import Contest
from ...decide.policy import Rule
from ..names import Labeller, ShortNames, entry_columns
from ..terms import Terms

if TYPE_CHECKING:
    import pandas as pd


@dataclass(eq=False, repr=False)
class AdviceResult:
    """What an `Advice` holds."""

    decisions: Tensor
    """`[B, d]`; `[d]` if nothing tells cases apart, and then the next two are single numbers."""
    risk: Tensor
    """`[B]`: each decision's calibrated risk."""
    regret_bound: Tensor
    """`[B]`: in a share `level` of cases, the regret is at most this."""
    level: float
    labels: Labeller
    """The names of decisions `[N, d]`."""
    recommendation: Recommendation
    """What the numbers rest on."""
    index: Any = None
    """The cases' labels, if they came in a pandas object."""
    groups: list[Hashable] | None = None
    warnings: list[str] = field(default_factory=list)
    unit: str | None = None
    """The objective's unit, such as "EUR" or "minutes", which is shown beside amounts."""

    def __len__(self) -> int:
        return self.risk.numel()

    @property
    def terms(self) -> Terms:
        """The tolerance, what regrets are measured against, and their unit."""
        return Terms.of(self.recommendation.setting, self.unit)

    @property
    def points(self) -> Tensor:
        """`decisions` as `[B, d]`, even for a lone case."""
        return torch.atleast_2d(self.decisions)

    @property
    def fixed_decision(self) -> Tensor:
        """`[d]`: the best fixed decision of the training rows."""
        return self.recommendation.fixed.point.to(self.decisions)

    def short_names(self) -> ShortNames:
        """The names under which the decisions are shown."""
        return ShortNames(
            self.labels, self.recommendation.setting.problem.names, [self.points, self.fixed_decision[None]]
        )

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
        # Their warnings were issued when the advice was made, and are kept in `warnings`.
        with silenced():
            return found.comparison.to_frame(FIXED, found.by, found.tests)

    def contest(self, rival: Hashable) -> Contest:
        """In how many past cases the rule did better and worse than the rule called `rival`."""
        found = self.recommendation
        with silenced():
            return found.comparison.contest(found.name, rival, found.by)

    def to_frame(self, *, entries: bool = False) -> "pd.DataFrame":
        """One row for each case, under its label.

        Args:
            entries: Whether to add the decisions themselves, with a column for each entry.

        Returns:
            The `decision` by name, its `risk` and its `regret_bound`; after the `group`, if there are groups.
        """
        import pandas as pd

        table: dict[str, Any] = {} if self.groups is None else {"group": self.groups}
        table["decision"] = self.labels(self.points)
        table["risk"] = to_numpy(self.risk).reshape(-1)
        table["regret_bound"] = to_numpy(self.regret_bound).reshape(-1)
        if entries:
            table |= entry_columns(self.points, self.recommendation.setting.problem.names, ["case", *table])
        return pd.DataFrame(table, index=self.index)
