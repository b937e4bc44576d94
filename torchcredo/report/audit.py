"""The result of an audit."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .text import as_text

if TYPE_CHECKING:
    import pandas as pd

_COUNTS = ("observed_failures", "calibration_rows", "rival_wins")
_ORDER = (
    *("risk_calibrated", "certificate", "observed_failures", "calibration_rows", "mean_regret"),
    *("risk_p", "risk_e", "risk_mc", "mean_objective", "rival", "rival_wins", "certifiable_epsilon"),
)


@dataclass(eq=False, repr=False)
class Audit:
    """Every bound for every decision. It prints as a table; `to_frame` has all the rows and columns.

    | column | meaning |
    | --- | --- |
    | `risk_calibrated` | the sort key: on average over contexts, at least the true risk |
    | `certificate` | an upper limit on the risk of always taking the decision; it survives picking the best |
    | `observed_failures`, `calibration_rows` | in how many of how many rows the decision was not epsilon-optimal |
    | `mean_regret` | over the calibration rows |
    | `risk_p`, `risk_e`, `risk_mc` | the paper's estimates |
    | `mean_objective` | over the draws; with no model, over the calibration rows |
    | `rival`, `rival_wins` | of the calibration rows' optima, the one that beats the decision most often; how often |
    | `certifiable_epsilon` | the smallest epsilon at which the certificate is at most `target_risk` |

    For a policy or paired decisions, the columns over the calibration rows describe the policy or the log. A number
    that cannot be had, such as `risk_p` with no model, is NaN.
    """

    decisions: Tensor
    """`[D, d]`; if paired, `[B, d]`."""
    rivals: Tensor
    columns: dict[str, Tensor]
    """Each `[B, D]`, in the order of `decisions`. B is 1 without contexts and D is 1 if paired."""
    order: Tensor
    """`[B, D]`: each context's decisions, best first."""
    label: Callable[[Tensor], str]
    has_contexts: bool
    paired: bool
    groups: list[Hashable] | None
    epsilon: float
    confidence: float
    target_risk: float
    num_samples: int
    seed: int
    route: Any
    """The `RouteReport` of the margins."""
    warnings: list[str] = field(default_factory=list)

    @property
    def best(self) -> Tensor:
        """The top decision: `[d]`, or `[B, d]` with contexts."""
        best = self.decisions if self.paired else self.decisions[self.order[:, 0]]
        return best if self.has_contexts else best[0]

    def __len__(self) -> int:
        return self.order.numel()

    def __repr__(self) -> str:
        return as_text(self)

    def to_frame(self, *, contexts: int | None = None, top: int | None = None) -> "pd.DataFrame":
        """One row for each context and decision, best first; or only the first `contexts` and their `top` rows."""
        import pandas as pd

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
        for name in _ORDER:
            values = self.columns[name][:contexts].gather(1, order).flatten().cpu().numpy()
            if name == "rival":
                values = self._names(self.rivals, np.nan_to_num(values, nan=-1).astype(int))
            table[name] = values.astype(np.int64) if name in _COUNTS and not np.isnan(values).any() else values
        return pd.DataFrame(table)

    def _names(self, points: Tensor, index: np.ndarray) -> np.ndarray:
        used, place = np.unique(index, return_inverse=True)
        return np.array([self.label(points[i]) if i >= 0 else None for i in used.tolist()], dtype=object)[place]
