"""The result of an audit."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING

from ..core.files import FilePath
from .exports import audit_content
from .findings.audit import audit_finding
from .formats import as_csv, as_json
from .pages.audit import audit_fragment, audit_page
from .pages.page import Provenance
from .plots import risk_by_decision
from .printing import audit_text
from .results.audit import AuditResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Audit(AuditResult):
    """Every bound for every decision. It prints as a table; `to_frame` has all the rows and columns.

    | column | meaning |
    | --- | --- |
    | `risk_calibrated` | the sort key: on average over contexts, at least the true risk |
    | `certificate` | an upper limit on the risk of always taking the decision; it survives picking the best |
    | `observed_failures`, `calibration_rows` | in how many of how many rows the decision was not epsilon-optimal |
    | `observed_infeasible` | in how many of them it was infeasible; only where constraints vary |
    | `mean_regret` | over the calibration rows |
    | `risk_p`, `risk_e`, `risk_mc` | the paper's estimates |
    | `mean_objective` | over the draws; with no model, over the calibration rows |
    | `rival`, `rival_wins` | of the calibration rows' optima, the one that beats the decision most often; how often |
    | `certifiable_epsilon` | the smallest epsilon at which the certificate is at most `target_risk` |

    With covariates, only the risks and `mean_objective` describe a row's own case. The certificate and the other
    columns describe taking that decision in every case; `advice` says what to do in each.

    For a policy or paired decisions, the columns over the calibration rows describe the policy or the log. A number
    that cannot be had, such as `risk_p` with no model, is NaN.
    """

    @property
    def finding(self) -> str:
        """The result in one sentence: that of the advice if there is any, or else the leader's certificate."""
        return audit_finding(self, self.short_names()).sentence

    def __repr__(self) -> str:
        return audit_text(self)

    def _repr_html_(self) -> str:
        return audit_fragment(self)

    def to_csv(self, path: FilePath | None = None) -> str:
        """The frame as CSV. A name that reads as a formula gets a leading `'`.

        Args:
            path: Where to write it as well.

        Returns:
            The text. It holds no warnings.
        """
        return as_csv(self.to_frame(), path)

    def to_json(self, path: FilePath | None = None) -> str:
        """The finding, warnings, settings, advice, decisions and rows as one JSON object.

        Args:
            path: Where to write it as well.

        Returns:
            The text.
        """
        return as_json(audit_content(self), path)

    def to_html(
        self,
        path: FilePath,
        *,
        unit: str | None = None,
        inputs: Mapping[str, str] | None = None,
        command: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained page for a reader who knows no Python.

        Args:
            path: Where to write it. A failure leaves the old file whole.
            unit: The objective's unit, such as "EUR" or "minutes". By default, this audit's `unit`.
            inputs: The name of each input file, with its SHA-256 hash.
            command: The command that repeats the audit.
            notes: Sentences on how the inputs were read.
        """
        shown = copy(self)
        shown.unit = self.unit if unit is None else unit
        audit_page(shown).write(path, Provenance(inputs, command, notes))

    def plot(self, ax: "Axes | None" = None, *, top: int = 10, context: int | None = None) -> "Axes":
        """Draw the risks of the leading decisions, as `plots.risk_by_decision` does.

        Args:
            ax: Where to draw. By default, on a new figure.
            top: How many decisions to show.
            context: Show this one case, and not the mean over all.

        Returns:
            The axes.
        """
        return risk_by_decision(self, ax, top=top, context=context)
