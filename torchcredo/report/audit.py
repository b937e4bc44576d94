"""The result of an audit."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_count
from ..core.diagnostics import silenced
from ..core.files import FilePath, write_atomically
from .advice import Advice
from .export import as_csv, as_json
from .finding import find
from .standings import History
from .text import as_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

COUNTS = ("observed_failures", "observed_infeasible", "calibration_rows", "rival_wins")
_ORDER = (
    *("risk_calibrated", "certificate", "observed_failures", "calibration_rows", "mean_regret"),
    *("risk_p", "risk_e", "risk_mc", "mean_objective", "rival", "rival_wins", "certifiable_epsilon"),
    "observed_infeasible",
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
    labels: Callable[[Tensor], list[str]]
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
    advise: Callable[[], Advice] | None = None
    """Works out `advice`."""

    @cached_property
    def advice(self) -> Advice | None:
        """What to do in each case, as from `Credo.recommend`; None unless draws tell the cases apart."""
        if self.advise is None:
            return None
        # It keeps its warnings, and shows them wherever it is shown.
        with silenced():
            return self.advise()

    @property
    def best(self) -> Tensor:
        """The top decision: `[d]`, or `[B, d]` with contexts."""
        best = self.decisions if self.paired else self.decisions[self.order[:, 0]]
        return best if self.has_contexts else best[0]

    @property
    def finding(self) -> str:
        """The result in one sentence, which quotes the certificate."""
        return find(self).headline

    def label(self, z: Tensor) -> str:
        return self.labels(z[None])[0]

    def __len__(self) -> int:
        return self.order.numel()

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        from .page import as_fragment

        return as_fragment(self)

    def to_frame(self, *, contexts: int | None = None, top: int | None = None) -> "pd.DataFrame":
        """One row for each context and decision, best first; or only the first `contexts` and their `top` rows."""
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

    def to_csv(self, path: FilePath | None = None) -> str:
        """The frame as CSV, also written to `path` if given. A name that reads as a formula gets a leading `'`."""
        text = as_csv(self)
        if path is not None:
            # Without a byte-order mark Excel misreads all but ASCII.
            write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
        return text

    def to_json(self, path: FilePath | None = None) -> str:
        """The finding, warnings, settings, decisions and rows as JSON, also written to `path` if given."""
        text = as_json(self)
        if path is not None:
            write_atomically(path, text.encode())
        return text

    def to_html(
        self,
        path: FilePath,
        *,
        inputs: Mapping[str, str] | None = None,
        command: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained page for a reader who knows no Python.

        Args:
            inputs: the name of each input file, with its SHA-256 hash.
            command: the command that repeats the audit.
            notes: sentences on how the inputs were read.
        """
        from .page import as_page

        page = as_page(self, inputs or {}, command, [notes] if isinstance(notes, str) else notes)
        write_atomically(path, page.encode("utf-8", "replace"))

    def plot(self, ax: "Axes | None" = None, *, top: int = 10, context: int | None = None) -> "Axes":
        """The risks of the leading decisions, as `plots.risk_by_decision` draws them."""
        from .plots import risk_by_decision

        return risk_by_decision(self, ax, top=top, context=context)

    def _names(self, points: Tensor, index: np.ndarray) -> np.ndarray:
        """None where the index is negative."""
        used, place = np.unique(index, return_inverse=True)
        names = self.labels(points[used[used >= 0]])
        return np.array([None] * (len(used) - len(names)) + names, dtype=object)[place]
