"""Every bound for every decision, and what the past cases prove of the leading one."""

import math
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_count
from ..core.diagnostics import silenced
from ..core.files import FilePath
from ..data.conversion import to_numpy
from ..version import __version__
from . import charts
from .advice import (
    ASSUMPTION,
    Advice,
    Result,
    advice_content,
    advice_glossary,
    advice_headline,
    advice_sections,
    cause_figures,
    cause_plots,
    too_tight_figure,
)
from .export import as_csv, json_rows
from .names import ShortNames, case_column, given_columns, group_column, infeasible_column
from .render import MOST_ROWS, KeyFigure, Plot, Report, Section, TextColumn, TextTable
from .wording import (
    MISSING,
    NEAREST,
    amount,
    at_most,
    capitalised,
    counted,
    level,
    out_of,
    past_record,
    percent,
    plain,
    times,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

COUNTS = ("observed_failures", "observed_infeasible", "observed_censored", "calibration_rows", "rival_wins")
_ORDER = (
    *("risk_calibrated", "certificate", "observed_failures", "calibration_rows", "mean_regret"),
    *("risk_p", "risk_e", "risk_mc", "mean_objective", "rival", "rival_wins", "certifiable_epsilon"),
    *("observed_infeasible", "observed_censored"),
)
_RISKS = {"risk_calibrated": "Calibrated risk", "risk_p": "p", "risk_e": "e", "risk_mc": "mc"}
_SETTINGS = ("confidence", "target_risk", "num_samples", "seed", "bound", "model", "by")
_MOST_IN_ORDER = 10
_SHOWN_PER_CASE = 3
_MOST_BARS = 8


@dataclass(eq=False)
class History:
    """The leading decisions in the calibration rows of one group. Matrices are `[n, F]`."""

    group: Hashable | None
    decisions: list[int]
    regrets: Tensor
    failed: Tensor
    scores: Tensor | None
    """The model's `mc` risk, if it differs from row to row."""


class Standing(NamedTuple):
    """How the decisions rank over the contexts of one group, or over all of them if there are no groups."""

    group: Hashable | None
    contexts: list[int]
    order: Tensor
    """`[D]`: the decisions, best first."""


@dataclass(eq=False, repr=False, kw_only=True)
class Audit(Result):
    """Every bound for every decision. It prints as a table; `to_frame` has all the rows and columns.

    | column | meaning |
    | --- | --- |
    | `risk_calibrated` | on average over contexts, at least the true risk; the sort key, unless `by` says otherwise |
    | `certificate` | an upper limit on the risk of always taking the decision; it survives picking the best |
    | `observed_failures`, `calibration_rows` | in how many of how many rows the decision was not epsilon-optimal |
    | `observed_infeasible` | in how many of them it was infeasible; only where constraints vary |
    | `observed_censored` | how many of them are censored, and so count as failures; only if any are |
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

    decisions: Tensor
    """`[D, d]`; if paired, `[B, d]`."""
    rivals: Tensor
    """`[R, d]`: the decisions that the column `rival` numbers."""
    columns: dict[str, Tensor]
    """Each `[B, D]`, in the order of `decisions`. B is 1 without contexts and D is 1 if paired."""
    order: Tensor
    """`[B, D]`: each context's decisions, best first."""
    model: str | None
    """The scenario model's class, by name."""
    has_contexts: bool
    has_covariates: bool
    paired: bool
    policy: bool
    target_risk: float
    num_samples: int
    bound: str
    route: Any
    """The `RouteReport` of the margins."""
    history: History | None = None
    switching: float | None = None
    """For the page: the certificate from `Credo.certify_selection`, if you set it."""
    advise: Callable[[], Advice] | None = None
    """Works out `advice`."""

    def __len__(self) -> int:
        return self.order.numel()

    @property
    def advice(self) -> Advice | None:
        """What to do in each case, as from `Credo.recommend`; None unless draws tell the cases apart."""
        if self._advice is None:
            return None
        # Every copy takes its causes from the original, which works them out once.
        return replace(self._advice, unit=self.unit, explain=partial(getattr, self._advice, "causes"))

    @cached_property
    def _advice(self) -> Advice | None:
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
    def by_case(self) -> bool:
        """Whether the risk in a case differs from that of the long run."""
        return self.has_covariates or self.paired

    @property
    def finding(self) -> str:
        """The result in a sentence: that of the advice if there is any, or else the leader's certificate."""
        if (advice := self.advice) is not None:
            return advice.finding
        return _finding(self, self.short_names(), standings(self)[0])

    def short_names(self) -> ShortNames:
        advised = [] if self._advice is None else [self._advice.points, self._advice.fixed_decision[None]]
        return ShortNames(self.labels, self.variables, [self.decisions, self.rivals, *advised])

    def label(self, z: Tensor) -> str:
        """The name of a decision.

        Args:
            z: The decision, `[d]`.

        Returns:
            Its name in full, as in the frame.
        """
        return self.labels(z[None])[0]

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
        table: dict[str, Any] = {"context": context, "decision": decision}
        table["name"] = self._names(self.decisions, decision)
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
        """The frame as CSV. A name that reads as a formula gets a leading `'`.

        Args:
            path: Where to write it as well.

        Returns:
            The text. It holds no warnings.
        """
        return as_csv(self.to_frame(), path)

    def plot(self, ax: "Axes | None" = None, *, top: int = 10, context: int | None = None) -> "Axes":
        """Draw the risks of the leading decisions, as `plots.risk_by_decision` does.

        Args:
            ax: Where to draw. By default, on a new figure.
            top: How many decisions to show.
            context: Show this one case, and not the mean over all.

        Returns:
            The axes.
        """
        check_count(top, "top")
        if context is not None and check_count(context, "context", least=0) >= len(self.order):
            raise ValueError(f"context must be below the audit's {len(self.order)} contexts, not {context}.")
        if self.paired:
            rows = _riskiest(self)[:top] if context is None else [context]
            shown = self.short_names()(self.decisions[rows])
            names = [f"case {row}: {name}" for row, name in zip(rows, shown, strict=True)]
            risks = {kind: to_numpy(self.columns[name][rows, 0]) for name, kind in _RISKS.items()}
            return charts.risk_bars(ax, names, risks)
        standing = with_rows(self) or standings(self)[0]
        if context is not None:
            group = None if self.groups is None else self.groups[context]
            standing = Standing(group, [context], self.order[context])
        leaders = standing.order[:top]
        # Beside a single context, a limit on the average over all of them would read as a promise about that one.
        alone = self.has_covariates and (context is not None or len(self.order) == 1)
        kinds = _RISKS if alone else {"certificate": "Certificate"} | _RISKS
        risks = {kind: to_numpy(_means(self, name, standing.contexts)[leaders]) for name, kind in kinds.items()}
        ax = charts.risk_bars(ax, self.short_names()(self.decisions[leaders]), risks)
        return charts.name_group(ax, standing.group)

    def _names(self, points: Tensor, index: np.ndarray) -> np.ndarray:
        """None where the index is negative."""
        used, place = np.unique(index, return_inverse=True)
        names = self.labels(points[used[used >= 0]])
        return np.array([None] * (len(used) - len(names)) + names, dtype=object)[place]

    def _report(self) -> Report:
        """With advice, that comes first, and the numbers of always taking one decision are folded away."""
        names = self.short_names()
        groups = standings(self)
        advice = self.advice
        folded = advice is not None
        paragraphs = [_finding(self, names, groups[0]), _reasons(self, groups)]
        ranking = _ranking_table(self, names, groups)
        title = "If the same decision were taken in every case" if self.has_covariates else "The decisions, ranked"
        if self.paired:
            title = "The record in the past cases"
        glossary = self.terms.glossary
        if advice is None:
            headline = _headline(self, names, groups[0])
            opening = Section(headline, _action_table(self, names, groups), _figures(self, groups[0]), paragraphs)
            sections = [opening, Section(title, ranking)]
        else:
            headline = advice_headline(advice, names)
            sections = [*advice_sections(advice, names), Section(title, ranking, paragraphs=paragraphs, folded=True)]
            glossary |= advice_glossary(advice)
        estimates = "Case by case" if self.by_case else "Estimates from the scenario model"
        sections += [
            replace(names.explained(*_with_rivals(self, groups), "Beaten most by"), folded=folded),
            Section(estimates, _cases_table(self, names), folded=folded or not self.by_case),
            Section("Plots", plots=_plots(self), folded=folded),
            Section("What each number promises", glossary=glossary | _glossary(self), folded=True),
        ]
        return Report("Decision risk audit", headline, sections, self.all_warnings, _settings(self))

    def _content(self) -> dict[str, Any]:
        names = self.short_names()
        groups = standings(self)
        advice = None if self.advice is None else advice_content(self.advice, names)
        own_finding = f"{_finding(self, names, groups[0])} {_reasons(self, groups)}"
        settings = {name: getattr(self, name) for name in _SETTINGS}
        return {
            "finding": own_finding if advice is None else advice["finding"],
            "warnings": self.all_warnings,
            "settings": asdict(self.terms) | settings | {"version": __version__},
            "advice": advice,
            "suggested_epsilon": self.suggested_epsilon,
            "variables": self.variables,
            "decisions": self.decisions.tolist(),
            "rows": json_rows(self.to_frame()),
        }


def standings(audit: Audit) -> list[Standing]:
    """One for each group, the group whose leader has the highest certificate first.

    Over several cases the decisions rank by their record in the calibration rows, which no one case describes.
    """
    members: dict[Hashable | None, list[int]] = {}
    for context, group in enumerate(audit.groups or [None] * len(audit.order)):
        members.setdefault(group, []).append(context)
    found = []
    for group, contexts in members.items():
        order = audit.order[contexts[0]]
        if audit.has_covariates or len(contexts) > 1:
            record = audit.columns["certificate" if audit.ranks_by_risk else "mean_regret"][contexts[0]]
            for key in (_means(audit, "risk_calibrated", contexts), record):
                order = order[key[order].argsort(stable=True)]
        found.append(Standing(group, contexts, order))
    return sorted(found, key=lambda standing: -_of_leader(audit, standing)["certificate"])


def with_rows(audit: Audit) -> Standing | None:
    """The standing that the plots show: the first whose group has calibration rows."""
    return next((each for each in standings(audit) if _of_leader(audit, each)["calibration_rows"] > 0), None)


def draw_certificates(audit: Audit, ax: "Axes | None", top: int = 3) -> "Axes":
    """See `plots.risk_against_epsilon`."""
    history = _history(audit)
    names = [_subject(audit)] if audit.paired else audit.short_names()(audit.decisions[history.decisions[:top]])
    alpha = (1 - audit.confidence) / audit.order.shape[1]
    regrets = to_numpy(history.regrets[:, :top])
    ax = charts.certificate_curves(ax, names, regrets, alpha, audit.epsilon, audit.target_risk)
    ax.set_xlabel(f"Regret accepted ({plain(audit.unit or 'epsilon', 24)})", **charts.VERBATIM)
    return charts.name_group(ax, history.group)


def draw_reliability(audit: Audit, ax: "Axes | None", bins: int = 5) -> "Axes":
    """See `plots.reliability`."""
    history = _history(audit)
    standing = with_rows(audit)
    if audit.model is None or standing is None:
        raise ValueError("This audit has no scenario model to check. Pass risks and outcomes from held-out rows.")
    series: dict[str, charts.Binned] = {}
    if history.scores is None:
        place = standing.contexts[0], standing.order[:MOST_ROWS]
        failures = to_numpy(audit.columns["observed_failures"][place])
        for method in ("p", "e", "mc"):
            series[method] = to_numpy(audit.columns[f"risk_{method}"][place]), failures, len(history.failed)
    else:
        # The decisions share their rows, so pooling them would make the intervals too short.
        for column, decision in enumerate(history.decisions[:3]):
            name = "mc" if audit.paired else f"mc of #{decision}, {audit.short_names().of(audit.decisions[decision])}"
            series[name] = charts.binned(to_numpy(history.scores[:, column]), to_numpy(history.failed[:, column]), bins)
    return charts.name_group(charts.reliability_diagram(ax, series), history.group)


def _history(audit: Audit) -> History:
    if audit.history is None:
        raise ValueError(
            "No calibration row stands for these decisions, so there is nothing to plot. Calibrate with the logged "
            "decisions, or with rows from their groups."
        )
    return audit.history


def _superlative(audit: Audit) -> str:
    return "least risky" if audit.ranks_by_risk else audit.terms.words.best


def _subject(audit: Audit) -> str:
    """What paired decisions come from."""
    return "the policy" if audit.policy else "the logged process"


def _means(audit: Audit, name: str, contexts: list[int]) -> Tensor:
    """`[D]`: the mean of a column over some contexts."""
    return audit.columns[name][contexts].mean(0, dtype=torch.float64)


def _of_leader(audit: Audit, standing: Standing) -> dict[str, float]:
    """The leader's row in the group's first context."""
    return {name: float(column[standing.contexts[0], standing.order[0]]) for name, column in audit.columns.items()}


def _riskiest(audit: Audit) -> list[int]:
    """The contexts, by the risk of their leading decision."""
    name = next((name for name in _RISKS if not audit.columns[name][0].isnan().all()), "risk_calibrated")
    return audit.columns[name].gather(1, audit.order[:, :1])[:, 0].argsort(descending=True, stable=True).tolist()


def _leading(audit: Audit, groups: list[Standing]) -> tuple[list[int], list[int], list[int]]:
    """Ranks, contexts and decisions. Every group's leader comes before any runner-up, so that a cut hides no group."""
    depth = min(audit.order.shape[1], max(1, MOST_ROWS // len(groups)))
    places = [(rank, standing) for rank in range(depth) for standing in groups[:MOST_ROWS]]
    ranks = [rank + 1 for rank, _ in places]
    return ranks, [each.contexts[0] for _, each in places], [int(each.order[rank]) for rank, each in places]


def _numbered(audit: Audit, names: ShortNames, decisions: list[int]) -> list[TextColumn]:
    """The decisions, each with the number by which the warnings and the exported rows know it."""
    numbers = TextColumn("#", "number", list(map(str, decisions)))
    return [*names.columns(audit.decisions[decisions], "Decision", most=3), numbers]


def _with_rivals(audit: Audit, groups: list[Standing]) -> tuple[Tensor, Tensor]:
    """The leading decisions and then their rivals; and for each, the rival that beats it most often, or itself."""
    if audit.paired:
        return audit.decisions[:MOST_ROWS], audit.decisions[:MOST_ROWS]
    _, contexts, decisions = _leading(audit, groups)
    leaders = audit.decisions[decisions]
    numbers = audit.columns["rival"][contexts, decisions]
    beaten = ~numbers.isnan()
    rivals = audit.rivals[numbers[beaten].long()]
    return torch.cat([leaders, rivals]), torch.cat([leaders.index_put((beaten,), rivals), rivals])


def _action_table(audit: Audit, names: ShortNames, groups: list[Standing]) -> TextTable | None:
    """Each group's leader, where the headline cannot say it all."""
    if audit.paired or audit.order.shape[1] == 1:
        return None
    groups = groups[:MOST_ROWS]
    columns = [
        group_column(audit.groups, [standing.contexts[0] for standing in groups]),
        *names.columns(audit.decisions[[int(standing.order[0]) for standing in groups]]),
    ]
    table = TextTable(columns, len(groups))
    return table if len(groups) > 1 or table.has_entries else None


def _ranking_table(audit: Audit, names: ShortNames, groups: list[Standing]) -> TextTable | None:
    """What the past cases say of each decision. No number in it belongs to one case."""
    terms = audit.terms
    ranks, contexts, decisions = _leading(audit, groups)
    at = {name: column[contexts, decisions].tolist() for name, column in audit.columns.items()}
    if math.isnan(at["certificate"][0]):
        return None
    if audit.by_case:
        at["risk_calibrated"] = at["mean_objective"] = []
    rival_names = names(audit.rivals)
    rivals = [
        MISSING if math.isnan(rival) else f"{rival_names[int(rival)]}\nin {counted(wins, 'case')}"
        for rival, wins in zip(at["rival"], at["rival_wins"], strict=True)
    ]
    subject = [TextColumn("Decision", "name", [capitalised(_subject(audit))] * len(ranks))]
    order = ""
    if not audit.paired:
        subject = [TextColumn("Rank", "index", list(map(str, ranks))), *_numbered(audit, names, decisions)]
        order = f"The {_superlative(audit)} first. "
    objectives = [amount(value, NEAREST) for value in at["mean_objective"]]
    needed = ["none suffices" if math.isinf(value) else amount(value) for value in at["certifiable_epsilon"]]
    columns = [
        *subject,
        group_column(audit.groups, contexts),
        TextColumn("Certificate", "key", list(map(percent, at["certificate"]))),
        TextColumn("Calibrated risk", "number", list(map(percent, at["risk_calibrated"]))),
        TextColumn("Fell short", "number", list(map(out_of, at["observed_failures"], at["calibration_rows"]))),
        infeasible_column(at.get("observed_infeasible", [])),
        TextColumn(terms.heading(f"Expected {terms.objective}"), "number", objectives),
        TextColumn(terms.heading("Mean regret"), "number", list(map(amount, at["mean_regret"]))),
        TextColumn(terms.heading("Regret needed"), "number", needed),
        TextColumn("Beaten most by", "words", rivals),
    ]
    caption = (
        f"{order}A certificate is an upper limit on the long-run risk of not being {terms.goal}, and describes no "
        f"single case. Regret needed is what you would have to accept for a certificate of {level(audit.target_risk)}."
    )
    return TextTable(columns, len(groups) * audit.order.shape[1], caption)


def _cases_table(audit: Audit, names: ShortNames) -> TextTable | None:
    """The numbers that belong to one case, for its leading decisions."""
    if not audit.by_case and audit.columns["risk_mc"].isnan().all():
        return None
    count, width = audit.order.shape
    cases = list(range(count))
    caption = f"The risk of not being {audit.terms.goal}."
    if count > _MOST_IN_ORDER:
        cases = _riskiest(audit)
        caption += " The riskiest case comes first."
    top = min(width, _SHOWN_PER_CASE if count > 1 else MOST_ROWS)
    cases = cases[: MOST_ROWS // top]
    contexts = [case for case in cases for _ in range(top)]
    decisions = audit.order[cases, :top].flatten().tolist()
    columns = [case_column(audit.index, contexts)] if audit.has_contexts else []
    columns += [group_column(audit.groups, contexts), *given_columns(audit.given, contexts)]
    columns += _numbered(audit, names, contexts if audit.paired else decisions)
    for name, kind in _RISKS.items():
        risks = list(map(percent, audit.columns[name][contexts, decisions].tolist()))
        columns.append(TextColumn(kind, "number", risks))
    if width > 1:
        caption += " Being first flatters a decision, so its risk can be too low."
    if not audit.columns["risk_mc"].isnan().all():
        caption += " p, e and mc rest on the scenario model, and can be too low if it is wrong."
    return TextTable(columns, len(audit), caption)


def _headline(audit: Audit, names: ShortNames, weakest: Standing) -> str:
    leader = _of_leader(audit, weakest)
    if math.isnan(leader["certificate"]):
        return "There is no certificate for these decisions"
    if not leader["calibration_rows"]:
        return f"Nothing can be promised in the group {plain(weakest.group, 80)}"
    if audit.paired:
        return _in_group(weakest, f"if you follow {_subject(audit)}")
    instruction = names.instruction(audit.decisions[weakest.order[0]])
    if audit.order.shape[1] == 1:
        return _in_group(weakest, f"if you {instruction}")
    return _in_group(weakest, f"{instruction}, the {_superlative(audit)} of {audit.order.shape[1]:,} decisions")


def _in_group(standing: Standing, words: str) -> str:
    return capitalised(words if standing.group is None else f"in the group {plain(standing.group, 80)}, {words}")


def _figures(audit: Audit, weakest: Standing) -> list[KeyFigure]:
    leader = _of_leader(audit, weakest)
    if not leader["calibration_rows"] > 0:
        return []
    terms = audit.terms
    confidence = f"with {level(audit.confidence)} confidence"
    expected = float(_means(audit, "mean_objective", weakest.contexts)[weakest.order[0]])
    source = "the past cases" if audit.model is None else "the forecast's scenarios"
    certificate = at_most(leader["certificate"])
    risk = KeyFigure("Risk in the long run", certificate, f"The chance of not being {terms.goal}, {confidence}.")
    figures = [
        KeyFigure(f"Expected {terms.objective}", terms.amount(expected, NEAREST), f"The mean over {source}."),
        KeyFigure("Mean regret", terms.amount(leader["mean_regret"]), f"Lost in a case against {terms.benchmark}."),
        risk if audit.suggested_epsilon is None else too_tight_figure(terms, audit.suggested_epsilon),
    ]
    if math.isfinite(needed := leader["certifiable_epsilon"]):
        often = capitalised(times(round(1 - audit.target_risk, 12)))
        figures.append(
            KeyFigure("Regret needed", terms.extra_regret(needed), f"{often} no more is lost, {confidence}.")
        )
    return [figure for figure in figures if figure.value != MISSING] + cause_figures(audit.causes, terms)


def _finding(audit: Audit, names: ShortNames, weakest: Standing) -> str:
    """What the past cases prove of the leading decision, the policy or the log, in the group that fares worst."""
    leader = _of_leader(audit, weakest)
    headline = _headline(audit, names, weakest)
    if math.isnan(leader["certificate"]):
        return f"{headline}: they are made case by case, and the past cases do not say which were taken."
    if not leader["calibration_rows"]:
        return f"{headline}: no past case is in it, so the certificate there is {percent(1.0)}."
    if audit.suggested_epsilon is not None:
        return f"{headline}. {audit.terms.too_tight('decision', audit.suggested_epsilon)}"
    condition = f"with {level(audit.confidence)} confidence"
    if audit.has_covariates and not audit.paired:
        condition += ", if always taken"
    return f"{headline}: {condition}, the risk of not being {audit.terms.goal} is {at_most(leader['certificate'])}."


def _reasons(audit: Audit, groups: list[Standing]) -> str:
    """The leader's record, and what its certificate does not cover."""
    leader = _of_leader(audit, groups[0])
    if math.isnan(leader["certificate"]):
        remedy = "The risks below rest on the scenario model, and can be too low. Calibrate with the logged decisions."
        return " ".join([remedy, *audit.terms.caveats])
    sentences = []
    if leader["calibration_rows"]:
        sentences += [past_record(leader)]
        sentences += [_against_target(audit, leader)]
    here = float(_means(audit, "risk_calibrated", groups[0].contexts)[groups[0].order[0]])
    if audit.by_case and here > leader["certificate"]:
        sentences.append(f"In these cases the calibrated risk is higher than the certificate: {percent(here)}.")
    if audit.paired and not audit.policy:
        sentences.append("It covers the new decisions only if they are made in the same way as the logged ones.")
    if len(groups) > 1:
        sentences.append(
            f"Of the {len(groups):,} groups, this one has the weakest certificate. The confidence holds for each group "
            "alone, not for all at once."
        )
    if audit.has_covariates:
        sentences.append("The certificate is an average over cases like the past ones, not a promise about any one.")
    if audit.switching is not None:
        sentences.append(
            "Switching from case to case, to the decision with the lowest mc risk, has its own certificate: "
            f"{percent(audit.switching)}."
        )
    elif audit.has_covariates and len(audit.order[:, 0].unique()) > 1 and len(groups) < len(audit.order):
        sentences.append("The best decision differs from case to case, and its certificate does not cover switching.")
    return " ".join(sentences + audit.terms.caveats)


def _against_target(audit: Audit, leader: dict[str, float]) -> str:
    target = f"the target risk of {level(audit.target_risk)}"
    if leader["certificate"] <= audit.target_risk:
        return f"The certificate meets {target}."
    if math.isinf(leader["certifiable_epsilon"]):
        return f"The certificate misses {target}, which these past cases cannot prove however much regret is accepted."
    regret = audit.terms.extra_regret(leader["certifiable_epsilon"])
    return f"The certificate misses {target}, and would meet it if a regret of up to {regret} were accepted."


def _plots(audit: Audit) -> list[Plot]:
    bars = min(_MOST_BARS, len(audit.decisions))
    title = "The riskiest cases" if audit.paired else "Risk by decision"
    plots = [Plot(title, "Further left is safer.", partial(audit.plot, top=bars), 1.4 + 0.4 * bars)]
    if audit.history is not None:
        caption = "Accepting more regret lowers the risk. A thick line meets the target at the regret needed."
        plots.append(Plot("Risk against the regret accepted", caption, partial(draw_certificates, audit), 4.0))
    if audit.history is not None and not audit.columns["risk_mc"].isnan().all():
        caption = (
            "The model's estimates against what happened in the past cases, with 95% intervals. Where a whole interval "
            "is above the diagonal, the estimate is too hopeful. The certificate does not rest on the model."
        )
        plots.append(Plot("Is the model right?", caption, partial(draw_reliability, audit), 4.0))
    return cause_plots(audit.causes, audit.terms) + plots


def _glossary(audit: Audit) -> dict[str, str]:
    glossary = {}
    if not audit.columns["certificate"].isnan().all():
        share = f"With {level(audit.confidence)} confidence, the long-run share of cases in which"
        glossary["Certificate"] = (
            f"{share} always taking the decision falls short is no higher. It holds for all the decisions at once, so "
            "it still holds for the one you pick. They must have been listed without looking at the past cases."
        )
        if audit.paired:
            glossary["Certificate"] = (
                f"{share} {_subject(audit)} falls short is no higher, if it was fixed without seeing the past cases."
            )
        glossary |= {
            "Calibrated risk": "For ranking. On average over cases it is at least the true risk, even if the model is "
            "wrong. It is no promise about one case, and the lowest of many tends to be too low.",
            "Fell short, mean regret": "What happened in the past cases: how often, and how much was lost on average. "
            "They promise nothing. The decision that is best most often need not be the one that loses least.",
            "Beaten most by": "Of the decisions that were most often best in the past cases, the one that most often "
            "made this one fall short.",
        }
    if not audit.columns["risk_mc"].isnan().all():
        glossary["p, e, mc"] = (
            "mc is the share of the model's scenarios in which the decision falls short. p and e, from Zhou, "
            "Orfanoudaki and Zhu, \u201cConformalized Decision Risk Assessment\u201d, add an allowance for the model's "
            "errors; they are near 100% when many values are uncertain."
        )
    return glossary | {"Every promise assumes": ASSUMPTION}


def _settings(audit: Audit) -> dict[str, str]:
    settings = audit.terms.settings | {
        "Confidence": level(audit.confidence),
        "Target risk": level(audit.target_risk),
        "Scenario model": "none" if audit.model is None else f"{audit.model}, {counted(audit.num_samples, 'draw')}",
        "Seed": str(audit.seed),
    }
    if audit.model is not None and audit.route is not None:
        settings["Margins"] = f"{audit.route}; {audit.bound} end of any open bracket"
    return settings
