"""The numbers of an `Audit`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ...core.arguments import check_count
from ...core.diagnostics import silenced
from ..names import Labeller, ShortNames
from ..terms import Terms

if TYPE_CHECKING:
    import pandas as pd

    from ..advice import Advice

COUNTS = ("observed_failures", "observed_infeasible", "calibration_rows", "rival_wins")
_ORDER = (
    *("risk_calibrated", "certificate", "observed_failures", "calibration_rows", "mean_regret"),
    *("risk_p", "risk_e", "risk_mc", "mean_objective", "rival", "rival_wins", "certifiable_epsilon"),
    "observed_infeasible",
)


@dataclass(eq=False)
class History:
    """The leading decisions in the calibration rows of one group. Matrices are `[n, F]`."""

    group: Hashable | None
    decisions: list[int]
    regrets: Tensor
    failed: Tensor
    scores: Tensor | None
    """The model's `mc` risk, if it differs from row to row."""


@dataclass(eq=False, repr=False)
class AuditResult:
    """What an `Audit` holds."""

    decisions: Tensor
    """`[D, d]`; if paired, `[B, d]`."""
    rivals: Tensor
    columns: dict[str, Tensor]
    """Each `[B, D]`, in the order of `decisions`. B is 1 without contexts and D is 1 if paired."""
    order: Tensor
    """`[B, D]`: each context's decisions, best first."""
    labels: Labeller
    """The names of decisions `[N, d]`."""
    variables: list[str] | None
    maximize: bool
    model: str | None
    """The scenario model's class, by name."""
    has_contexts: bool
    has_covariates: bool
    paired: bool
    policy: bool
    groups: list[Hashable] | None
    epsilon: float
    confidence: float
    target_risk: float
    num_samples: int
    seed: int
    bound: str
    route: Any
    """The `RouteReport` of the margins."""
    warnings: list[str] = field(default_factory=list)
    history: History | None = None
    switching: float | None = None
    """For the page: the certificate from `Credo.certify_selection`, if you set it."""
    relative_epsilon: float = 0.0
    exact: bool = True
    """False if regrets are measured against a heuristic."""
    index: Any = None
    """The cases' labels, if they came in a pandas object."""
    advise: Callable[[], "Advice"] | None = None
    """Works out `advice`."""
    unit: str | None = None
    """The objective's unit, such as "EUR" or "minutes", which is shown beside amounts."""

    def __len__(self) -> int:
        return self.order.numel()

    @property
    def advice(self) -> "Advice | None":
        """What to do in each case, as from `Credo.recommend`; None unless draws tell the cases apart."""
        return None if self._advice is None else replace(self._advice, unit=self.unit)

    @cached_property
    def _advice(self) -> "Advice | None":
        if self.advise is None:
            return None
        # It keeps its warnings, and shows them wherever it is shown.
        with silenced():
            return self.advise()

    @property
    def all_warnings(self) -> list[str]:
        """Those of the audit, and then those of its advice."""
        return list(dict.fromkeys([*self.warnings, *([] if self._advice is None else self._advice.warnings)]))

    @property
    def best(self) -> Tensor:
        """The top decision: `[d]`, or `[B, d]` with contexts."""
        best = self.decisions if self.paired else self.decisions[self.order[:, 0]]
        return best if self.has_contexts else best[0]

    @property
    def terms(self) -> Terms:
        """The tolerance, what regrets are measured against, and their unit."""
        return Terms(self.epsilon, self.relative_epsilon, self.exact, self.unit)

    @property
    def by_case(self) -> bool:
        """Whether the risk in a case differs from that of the long run."""
        return self.has_covariates or self.paired

    def label(self, z: Tensor) -> str:
        """The name of the decision `z`, `[d]`."""
        return self.labels(z[None])[0]

    def short_names(self) -> ShortNames:
        """The names under which the decisions, their rivals and those of the advice are shown."""
        advised = [] if self._advice is None else [self._advice.points, self._advice.fixed_decision[None]]
        return ShortNames(self.labels, self.variables, [self.decisions, self.rivals, *advised])

    def to_frame(self, *, contexts: int | None = None, top: int | None = None) -> "pd.DataFrame":
        """One row for each context and decision, best first.

        Args:
            contexts: Keep only this many of the first contexts.
            top: Keep only this many rows of each context.

        Returns:
            `context`, `decision`, `name`, the `group` if there are groups, and the audit's columns.
        """
        import pandas as pd

        for name, limit in (("contexts", contexts), ("top", top)):
            if limit is not None:
                check_count(limit, name)
        order = self.order[:contexts, :top]
        context = np.arange(len(order)).repeat(order.shape[1])
        decision = context if self.paired else order.flatten().cpu().numpy()
        table: dict[str, Any] = {
            "context": context,
            "decision": decision,
            "name": self._names(self.decisions, decision),
        }
        if self.groups is not None:
            table["group"] = [self.groups[row] for row in context]
        for name in (name for name in _ORDER if name in self.columns):
            column = self.columns[name][:contexts].gather(1, order).flatten().cpu()
            values = column.to(torch.promote_types(column.dtype, torch.float32)).numpy()
            if name == "rival":
                values = self._names(self.rivals, np.nan_to_num(values, nan=-1).astype(int))
            table[name] = values.astype(np.int64) if name in COUNTS and not np.isnan(values).any() else values
        return pd.DataFrame(table)

    def _names(self, points: Tensor, index: np.ndarray) -> np.ndarray:
        """None where the index is negative."""
        used, place = np.unique(index, return_inverse=True)
        names = self.labels(points[used[used >= 0]])
        return np.array([None] * (len(used) - len(names)) + names, dtype=object)[place]
