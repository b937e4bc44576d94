"""Plots of an audit's risks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...conformal.certificate import lower_limit, upper_limit
from ...core.arguments import check_count
from ...data.conversion import ArrayLike, as_tensor, to_numpy
from ..numbers import level, plain
from ..results.audit import AuditResult, History
from ..standings import Standing, standings, with_rows
from .style import COLORS, GREY, INK, VERBATIM, as_risk, axes, legend, name_group

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATES = {"p": ("o", COLORS[1]), "e": ("s", COLORS[3]), "mc": ("D", COLORS[2])}
_MOST_POINTS = 200
_Points = tuple[np.ndarray, np.ndarray, Any]
"""The stated risks, the failures, and the number of rows behind all of them or behind each."""


def risk_by_decision(
    audit: AuditResult, ax: "Axes | None" = None, *, top: int = 10, context: int | None = None
) -> "Axes":
    """The calibrated risk, the certificate and the paper's estimates of the `top` decisions, best first.

    With several contexts it shows their mean, within the group with the weakest certificate, or the one `context`.
    For a policy or paired decisions it shows the riskiest contexts. Single contexts are shown without a certificate.
    """
    names, values, group = _bars(_checked(audit), check_count(top, "top"), context)
    ax = axes(ax, (6.0, 1.5 + 0.45 * len(names)))
    place = np.arange(len(names))
    shown: dict[str, Any] = {}
    # Beside a single context, a limit on the average over all of them would read as a promise about that one.
    alone = audit.paired or (audit.has_covariates and (context is not None or len(audit.order) == 1))
    if not alone:
        shown["certificate"] = ax.barh(place, values["certificate"], 0.34, color="#b3d4e8")
    if not np.isnan(values["risk_calibrated"]).all():
        shown["calibrated risk"] = ax.barh(place, values["risk_calibrated"], 0.16, color=COLORS[0])
    for method, (marker, color) in _ESTIMATES.items():
        if not np.isnan(risks := values[f"risk_{method}"]).all():
            (shown[method],) = ax.plot(risks, place, marker, color=color, mec="white", mew=0.6, ms=5.5)
    for row, name in enumerate(names):
        ax.text(0, row - 0.22, plain(name, 52), va="bottom", color=INK, fontsize="small", clip_on=True, **VERBATIM)
    as_risk(ax, "x")
    ax.set(ylim=(len(names) - 0.6, -0.8), yticks=[], xlabel=f"Risk of not being {_goal(audit)}")
    ax.spines["left"].set_visible(False)
    name_group(ax, group)
    legend(ax, list(shown.values()), list(shown), columns=5)
    return ax


def risk_against_epsilon(audit: AuditResult, ax: "Axes | None" = None, *, top: int = 3) -> "Axes":
    """The certificate that each of the `top` decisions (at most five) would get at each epsilon.

    A thin line shows the failure rate in the calibration rows. The confidence holds at one epsilon chosen beforehand,
    or for the epsilon at which a curve meets the target risk; not along a whole curve at once.
    """
    history = _history(_checked(audit))
    regrets = np.sort(to_numpy(history.regrets[:, : check_count(top, "top")]), axis=0)
    ax = axes(ax)
    rows = len(regrets)
    finite = regrets[np.isfinite(regrets)]
    end = 1.05 * max(finite.max(initial=0.0), audit.epsilon) or 1.0
    handles = []
    labels = []
    for decision, column, color in zip(history.decisions, regrets.T, COLORS, strict=False):
        steps = column[np.isfinite(column)]
        # Leaving steps out only keeps the curve higher for longer.
        steps = np.unique([0.0, *steps[:: max(1, len(steps) // _MOST_POINTS)], *steps[-1:], audit.epsilon, end])
        failures = rows - np.searchsorted(column, steps, "right")
        limits = upper_limit(failures, rows, (1 - audit.confidence) / audit.order.shape[1])
        handles += ax.step(steps, limits, where="post", color=color, lw=2)
        ax.step(steps, failures / rows, where="post", color=color, lw=0.8, alpha=0.7)
        process = "the policy" if audit.policy else "the logged decisions"
        labels.append(process if audit.paired else audit.short_names().of(audit.decisions[decision]))
    handles.append(ax.axhline(audit.target_risk, color=GREY, ls="--", lw=1))
    labels.append(f"target risk, {level(audit.target_risk)}")
    if audit.epsilon:
        handles.append(ax.axvline(audit.epsilon, color=GREY, ls=":", lw=1.2))
        labels.append("this audit's epsilon")
    as_risk(ax, "y")
    ax.locator_params(axis="x", nbins=5)
    accepted = f"Regret accepted ({plain(audit.unit or 'epsilon', 24)})".replace("$", r"\$")
    ax.set(xlim=(0, end), xlabel=accepted, ylabel="Certificate (thin: observed)")
    name_group(ax, history.group)
    legend(ax, handles, labels)
    return ax


def reliability(
    risks: AuditResult | ArrayLike,
    failed: ArrayLike = None,
    ax: "Axes | None" = None,
    *,
    bins: int = 10,
    label: str = "estimate",
) -> "Axes":
    """Stated risk against observed failure rate. A point above the diagonal is a risk that was stated too low.

    Pass `risks` and whether each decision then `failed`, of one shape, from rows used neither to fit nor to calibrate;
    they are pooled in `bins` of equal width, with 95% Clopper-Pearson intervals. Call it again with the same axes and
    another `label` to compare methods. Or pass an `Audit`, to hold its model against the calibration rows.
    """
    if ax is None and hasattr(failed, "spines"):
        ax = failed
        failed = None
    check_count(bins, "bins")
    if not isinstance(risks, AuditResult):
        series = {label: _binned(*_outcomes(risks, failed), bins)}
        group = None
    elif failed is not None:
        raise ValueError("An Audit brings its own outcomes. Leave failed out, or pass the risks as an array.")
    else:
        series = _against_calibration(risks, bins)
        group = _history(risks).group
    ax = axes(ax, (5.0, 5.0))
    if not ax.containers:
        ax.fill_between([0, 1], [0, 1], 1, color=COLORS[1], alpha=0.06, lw=0)
        ax.plot([0, 1], [0, 1], color=GREY, ls="--", lw=1)
        ax.text(0.03, 0.97, "risk stated too low", va="top", color="#9a4400", fontsize="small")
    for name, (stated, failures, rows) in series.items():
        marker, color = _ESTIMATES.get(name, ("o", COLORS[len(ax.containers) % len(COLORS)]))
        rate = failures / rows
        low = lower_limit(failures, rows, 0.025)
        high = upper_limit(failures, rows, 0.025)
        bars = np.clip([rate - low, high - rate], 0, None)
        ax.errorbar(stated, rate, bars, fmt=marker, color=color, mec="white", mew=0.6, elinewidth=0.8).set_label(name)
    as_risk(ax, "x", "y")
    ax.set(xlabel="Stated risk", ylabel="Observed failure rate")
    name_group(ax, group)
    legend(ax, ax.containers, [str(drawn.get_label()) for drawn in ax.containers], 3 if series.keys() & {"p"} else 1)
    return ax


def _bars(audit: AuditResult, top: int, context: int | None) -> tuple[list[str], dict[str, np.ndarray], object]:
    columns = {name: audit.columns[name] for name in ("certificate", "risk_calibrated", "risk_p", "risk_e", "risk_mc")}
    if context is not None and check_count(context, "context", least=0) >= len(audit.order):
        raise ValueError(f"context must be below the audit's {len(audit.order)} contexts, not {context}.")
    if audit.paired:
        key = columns["risk_p" if columns["risk_calibrated"].isnan().all() else "risk_calibrated"][:, 0]
        rows = key.argsort(descending=True, stable=True)[:top].tolist() if context is None else [context]
        names = [
            f"case {row}: {name}" for row, name in zip(rows, audit.short_names()(audit.decisions[rows]), strict=True)
        ]
        return names, {name: to_numpy(column[rows, 0]) for name, column in columns.items()}, None
    if context is None:
        standing = with_rows(audit) or standings(audit)[0]
    else:
        standing = Standing(None if audit.groups is None else audit.groups[context], [context], audit.order[context])
    leaders = standing.order[:top]
    values = {name: to_numpy(standing.mean(column[:, leaders])) for name, column in columns.items()}
    return audit.short_names()(audit.decisions[leaders]), values, standing.group


def _against_calibration(audit: AuditResult, bins: int) -> dict[str, _Points]:
    history = _history(audit)
    standing = with_rows(audit)
    if audit.model is None or standing is None:
        raise ValueError("This audit has no scenario model to check. Pass risks and outcomes from held-out rows.")
    if history.scores is not None:
        # The decisions share their rows, so pooling them would make the intervals too short.
        names = ["mc"] if audit.paired else audit.short_names()(audit.decisions[history.decisions[:3]])
        return {
            name if audit.paired else f"mc of #{decision}, {name}": _binned(scores, failed, bins)
            for name, decision, scores, failed in zip(
                names, history.decisions, to_numpy(history.scores).T, to_numpy(history.failed).T, strict=False
            )
        }
    place = standing.contexts[0], standing.order[:_MOST_POINTS]
    failures = to_numpy(audit.columns["observed_failures"][place])
    rows = len(history.failed)
    return {method: (to_numpy(audit.columns[f"risk_{method}"][place]), failures, rows) for method in _ESTIMATES}


def _outcomes(risks: ArrayLike, failed: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    if failed is None:
        raise ValueError("failed is missing. Pass whether each decision then failed, or pass an Audit as risks.")
    stated = to_numpy(as_tensor(risks, "risks"))
    outcomes = to_numpy(as_tensor(failed, "failed"))
    if stated.shape != outcomes.shape or not stated.size:
        raise ValueError(f"risks and failed must have one shape, but have {[*stated.shape]} and {[*outcomes.shape]}.")
    if stated.min() < 0 or stated.max() > 1 or not np.isin(outcomes, (0, 1)).all():
        raise ValueError("risks must lie between 0 and 1, and failed must be true or false, such as regret > epsilon.")
    return stated.ravel(), outcomes.ravel()


def _binned(stated: np.ndarray, failed: np.ndarray, bins: int) -> _Points:
    place = np.unique(np.minimum((stated * bins).astype(int), bins - 1), return_inverse=True)[1]
    rows = np.bincount(place)
    return np.bincount(place, stated) / rows, np.bincount(place, failed), rows


def _checked(audit: AuditResult) -> AuditResult:
    if not isinstance(audit, AuditResult):
        raise ValueError(f"audit must be the result of credo.audit(), not a {type(audit).__name__}.")
    return audit


def _history(audit: AuditResult) -> History:
    if audit.history is None:
        raise ValueError(
            "No calibration row stands for these decisions, so there is nothing to plot. Calibrate with the logged "
            "decisions, or with rows from their groups."
        )
    return audit.history


def _goal(audit: AuditResult) -> str:
    best = "optimal" if audit.exact else "the heuristic"
    return f"close enough to {best}" if audit.terms.tolerance or not audit.exact else best
