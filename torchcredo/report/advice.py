"""What to do in each case, what it will cost, what it saves, why, and whether someone must look at it."""

import math
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..core.files import FilePath
from ..data.conversion import to_numpy
from ..version import __version__
from . import charts
from .export import as_csv, json_rows
from .names import (
    Labeller,
    ShortNames,
    case_column,
    case_names,
    entry_columns,
    given_columns,
    group_column,
    infeasible_column,
    with_labels,
)
from .render import MOST_ROWS, KeyFigure, Plot, Report, Reportable, Section, TextColumn, TextTable
from .wording import (
    DOWN,
    MISSING,
    NEAREST,
    UP,
    Wording,
    amount,
    at_most,
    capitalised,
    counted,
    level,
    limit,
    listed,
    out_of,
    past_record,
    percent,
    percent_down,
    plain,
    quoted,
    times,
)

if TYPE_CHECKING:
    import pandas as pd

ASSUMPTION = (
    "That future cases are like the past ones, that the past cases are independent of each other, and that the model "
    "was not fitted on them."
)
_FIXED = "best fixed decision"
_MEAN_FORECAST = "best for the mean forecast"
_HINDSIGHT = "hindsight"
_RULES = {
    "least risky": "takes the decision that the forecast makes least likely to fall short",
    "best on average": "takes the decision that does best on average over the forecast's scenarios",
    _MEAN_FORECAST: "takes the decision that would be best if the mean forecast came true",
    "best in the worst cases": "takes the decision that does best in the forecast's worst scenarios",
    "best at the service level": "takes the best decision that is cautious enough for the service level",
}
"""The built-in rules that look at a case. The others are fixed decisions."""
_BASELINES = {
    _MEAN_FORECAST: "what it is worth to plan for uncertainty",
    _HINDSIGHT: "what is still lost for want of a perfect forecast",
}
_MOST_CAUSES = 6


@dataclass(eq=False, repr=False, kw_only=True)
class Result(Reportable):
    """What an advice and an audit both hold: the cases, the names of decisions, and the settings."""

    labels: Labeller
    """The names of decisions `[N, d]`."""
    variables: list[str] | None
    """The names of a decision's entries."""
    index: Any = None
    """The cases' labels, if they came in a pandas object."""
    groups: list[Hashable] | None = None
    given: "pd.DataFrame | None" = None
    """Each case's covariates and known inputs."""
    by: str = "risk"
    """What the rules or decisions were to be ranked by."""
    suggested_epsilon: float | None = None
    """If all of them fail nearly always, an epsilon that would tell them apart. They are then ranked by cost."""
    confidence: float
    epsilon: float
    relative_epsilon: float = 0.0
    exact: bool = True
    """False if regrets are measured against a heuristic."""
    maximize: bool
    seed: int
    explain: Callable[[], "pd.DataFrame | None"] | None = None
    """Works out `causes`."""
    warnings: list[str] = field(default_factory=list)
    unit: str | None = None
    """The objective's unit, such as "EUR" or "minutes", which is shown beside amounts."""

    @cached_property
    def causes(self) -> "pd.DataFrame | None":
        """What `Credo.explain` gives for the advised rule or the leading decision, worked out on first use."""
        return None if self.explain is None else self.explain()

    @property
    def ranks_by_risk(self) -> bool:
        return self.by == "risk" and self.suggested_epsilon is None

    @property
    def terms(self) -> Wording:
        return Wording(self.epsilon, self.relative_epsilon, self.exact, self.maximize, self.unit)


@dataclass(eq=False, repr=False, kw_only=True)
class Advice(Result):
    """A decision for each case, from the rule that did best in the calibration rows. Get one from `Credo.recommend`.

    The certificate is that of the rule, and survives its having been picked. The risks and the bounds hold on average
    over cases, and are flattered a little by that choice among a few rules. It prints, and shows in notebooks.
    """

    decisions: Tensor
    """`[B, d]`; `[d]` if nothing tells cases apart, and then each `[B]` below is a single number."""
    risk: Tensor
    """`[B]`: each decision's calibrated risk."""
    regret_bound: Tensor
    """`[B]`: in a share `level` of cases, the regret is at most this."""
    objective: Tensor
    """`[B]`: the cost or gain to expect, in the model's opinion."""
    objective_bound: Tensor
    """`[B]`: in a share `level` of cases, the cost is at most this, or the gain at least this."""
    level: float
    """The share of cases in which the two bounds hold."""
    automatic: Tensor | None = None
    """`[B]` booleans: the cases that may be decided with no one looking. None without `max_risk`."""
    max_risk: float | None = None
    """With the given confidence, at most this share of the automatic cases fail."""
    rows_to_automate: int | None = None
    """If the calibration rows are too few for any case to be automatic, how many it would take."""

    rule: Hashable
    """The name of the advised rule: a built-in one such as "best on average", or one from `against`."""
    policy: Any
    """The rule itself, for later cases: `policy(x)`, `policy(x, known)` or `policy(samples=...)`."""
    certificate: Tensor
    """An upper limit on the risk of following the rule, at the confidence that was asked for."""
    group_certificates: dict[Hashable, float] | None = None
    """With groups, the rule's certificate in each. The confidence holds for each group alone."""
    service_level: float | None = None
    """A lower limit on the share of cases in which the rule is feasible, if `service_level` was given."""
    service_target: float | None = None
    """The service level that was asked for."""
    savings: "pd.DataFrame"
    """For each baseline, the `mean` by which the rule did better in the calibration rows. The interval from `lower` to
    `upper` is approximate."""

    rules: "pd.DataFrame"
    """All the rules side by side, as from `Credo.compare`, with the best fixed decision as the baseline."""
    own_rules: list[Hashable] = field(default_factory=list)
    """The names in `against`. The first is shown as today's plan."""
    beats: dict[Hashable, bool]
    """Whether the rule is shown to beat the best fixed decision, and each of your own."""
    contests: dict[Hashable, Any]
    """What `contest` gives, for each rule."""
    past_objectives: "pd.DataFrame"
    """Each rule's objective in each calibration row."""
    fixed_decision: Tensor
    """`[d]`: the best fixed decision of the training rows."""
    cheapest: Hashable | None = None
    """The rule with the best mean objective, if it was passed over for one that is shown to fail less often."""

    inputs_used: list[str] = field(default_factory=list)
    """What tells the cases apart: "covariates", "forecasts" or "known inputs"."""

    sees_infeasibility: bool = True
    """False if the solver cannot tell whether a decision is feasible in a case."""
    set_aside: int = 0
    """How many calibration rows stood in for training rows."""
    notes: list[str] = field(default_factory=list)
    """Sentences on how the rule was found, which are part of the `finding`."""

    def __len__(self) -> int:
        return self.risk.numel()

    @property
    def points(self) -> Tensor:
        """`decisions` as `[B, d]`, even for a lone case."""
        return torch.atleast_2d(self.decisions)

    @property
    def beats_fixed(self) -> bool:
        """Whether an exact paired test shows the rule to beat the best fixed decision."""
        return self.beats[_FIXED]

    @property
    def finding(self) -> str:
        """The action with its cost and its risk in one sentence, and then whatever must not be missed."""
        return _finding(self, self.short_names())

    def short_names(self) -> ShortNames:
        return ShortNames(self.labels, self.variables, [self.points, self.fixed_decision[None]])

    def contest(self, rival: Hashable) -> Any:
        """The paired test of the advised rule against another.

        Args:
            rival: The name of a row of `rules`.

        Returns:
            In how many past cases the advice did `better` and `worse`, and the `p_value` of that lead.
        """
        return self.contests[rival]

    def to_frame(self, *, entries: bool = False) -> "pd.DataFrame":
        """One row for each case, under its label.

        Args:
            entries: Whether to add the decisions themselves, with a column for each entry.

        Returns:
            The `group` if there are groups; the `decision` by name, its `risk`, `regret_bound`, `objective` and
            `objective_bound`; and `automatic`, if `max_risk` was given.
        """
        import pandas as pd

        table: dict[str, Any] = {} if self.groups is None else {"group": self.groups}
        table["decision"] = self.labels(self.points)
        for name in ("risk", "regret_bound", "objective", "objective_bound"):
            table[name] = to_numpy(getattr(self, name)).reshape(-1)
        if self.automatic is not None:
            table["automatic"] = self.automatic.reshape(-1).tolist()
        if entries:
            table |= entry_columns(self.points, self.variables, ["case", *table])
        return pd.DataFrame(table, index=self.index)

    def to_csv(self, path: FilePath | None = None, *, entries: bool = False) -> str:
        """The frame as CSV, after a column `case` of labels. A name that reads as a formula gets a leading `'`.

        Args:
            path: Where to write it as well.
            entries: Whether to add the decisions themselves, with a column for each entry.

        Returns:
            The text. It holds neither the certificate nor the warnings.
        """
        return as_csv(with_labels(self.to_frame(entries=entries), "case"), path)

    def _report(self) -> Report:
        names = self.short_names()
        glossary = self.terms.glossary | advice_glossary(self) | {"Every promise assumes": ASSUMPTION}
        fine_print = Section("What each number promises", glossary=glossary, folded=True)
        sections = [*advice_sections(self, names), fine_print]
        return Report("Decision advice", advice_headline(self, names), sections, self.warnings, _settings(self))

    def _content(self) -> dict[str, Any]:
        return advice_content(self, self.short_names())


def advice_headline(advice: Advice, names: ShortNames) -> str:
    action = names.action(advice.points, advice.index)
    return f"{action}, as in {quoted(advice.rule)}" if advice.rule in advice.own_rules else action


def advice_sections(advice: Advice, names: ShortNames) -> list[Section]:
    """The action and its figures first, then the reasons, and the ranking last."""
    cases = _cases_table(advice, names)
    fixed = advice.fixed_decision[None]
    held = fixed if cases.has_entries else torch.cat([advice.points[:MOST_ROWS], fixed])
    title = "What to do in each case" if len(advice) > 1 else f"What to do: {names.instruction(advice.points[0])}"
    return [
        Section(title, cases, _figures(advice)),
        names.explained(held, fixed.expand_as(held), "Best fixed decision"),
        Section("Why", paragraphs=[_finding(advice, names), _reasons(advice, names)], plots=_plots(advice)),
        Section(f"The {advice.terms.words.saving} in the past cases", _savings_table(advice)),
        Section("The rules in the past cases", _rules_table(advice, names)),
    ]


def advice_content(advice: Advice, names: ShortNames) -> dict[str, Any]:
    settings = {name: getattr(advice, name) for name in ("confidence", "level", "by", "max_risk")}
    content = {
        "finding": f"{_finding(advice, names)} {_reasons(advice, names)}",
        "warnings": advice.warnings,
        "settings": asdict(advice.terms) | settings | {"version": __version__},
        "rule": str(advice.rule),
        "certificate": float(advice.certificate),
        "service_level": advice.service_level,
        "suggested_epsilon": advice.suggested_epsilon,
        "beats": {str(name): bool(beaten) for name, beaten in advice.beats.items()},
        "rules": json_rows(advice.rules.reset_index()),
        "savings": json_rows(with_labels(advice.savings, "baseline").assign(interval="approximate")),
        "variables": advice.variables,
        "decisions": advice.points.tolist(),
        "rows": json_rows(with_labels(advice.to_frame(), "case").assign(short_name=names(advice.points))),
    }
    if advice.group_certificates:
        content["group_certificates"] = {str(group): value for group, value in advice.group_certificates.items()}
    if advice.causes is not None:
        content["causes"] = json_rows(with_labels(advice.causes, "uncertain_value"))
    return content


def advice_glossary(advice: Advice) -> dict[str, str]:
    terms = advice.terms
    beating = "falls short less often" if advice.ranks_by_risk else "loses less in more cases than it loses more"
    return {
        f"Expected {terms.objective}": "The mean over the forecast's scenarios, or with no model over the past cases, "
        "among those in which the decision is feasible. It promises nothing.",
        "Bounds": f"{capitalised(times(advice.level))}, on average over cases, the {terms.objective} stays within its "
        "bound, even if the model is wrong. So does the regret. The other times they may be much worse.",
        capitalised(terms.words.saving): "The mean difference from another rule in the past cases. Its interval is "
        "approximate: rare large losses can make it too narrow.",
        "Risk in a case": "A calibrated risk: on average over cases it is at least the true risk, even if the model is "
        "wrong. It is no promise about one case, and picking the best of the rules flatters it a little.",
        "A rule's certificate": f"With {level(advice.confidence)} confidence, the long-run share of cases in which "
        "following the rule falls short is no higher. It still holds for the rule that was picked.",
        "Shown to be better": f"An exact paired test on the past cases finds that the advice {beating}. Where it is "
        "not shown, the two may be equal, or the past cases too few to tell.",
    }


def too_tight_figure(terms: Wording, epsilon: float) -> KeyFigure:
    """It stands in for a risk near 100% that every alternative shares."""
    meaning = f"No decision is often {terms.goal}, so that tolerance says nothing."
    if math.isfinite(epsilon):
        meaning += f" Try a tolerance of {terms.extra_regret(epsilon)}."
    return KeyFigure("Falls short", "nearly always", meaning)


def cause_figures(causes: "pd.DataFrame | None", terms: Wording) -> list[KeyFigure]:
    """The uncertain value that causes the most regret, if any causes some."""
    if causes is None or not (causes["regret_removed"] > 0).any():
        return []
    removed = causes["regret_removed"].max()
    meaning = f"Had it been as forecast, the mean regret would have been {terms.amount(removed, NEAREST)} lower."
    if math.isinf(removed):
        meaning = "Had it been as forecast, the decision would not have been infeasible."
    return [KeyFigure("Main cause of regret", plain(causes["regret_removed"].idxmax(), 48), meaning)]


def cause_plots(causes: "pd.DataFrame | None", terms: Wording) -> list[Plot]:
    if causes is None:
        return []
    removed = causes["regret_removed"]
    removed = removed[removed.abs() < math.inf].nlargest(_MOST_CAUSES)
    if len(removed) < 2 or removed.max() <= 0:
        return []
    label = terms.heading("Mean regret removed")
    draw = partial(charts.bars, names=list(removed.index), values=removed.to_numpy(), label=label)
    caption = (
        "How much regret would have gone in the past cases, had this one value been as forecast. It describes them, "
        "and promises nothing."
    )
    return [Plot("What causes the regret", caption, draw, 2.9)]


def actions_table(
    cases: "pd.DataFrame", points: Tensor, given: "pd.DataFrame | None", names: ShortNames, terms: Wording, caption: str
) -> TextTable:
    """Each case with what was given, its decision from `points`, and whichever of an advice's numbers `cases` holds."""
    rows = range(min(MOST_ROWS, len(cases)))

    def cells(name: str, show: Callable[[Any], str]) -> list[str]:
        return list(map(show, cases[name].iloc[rows])) if name in cases else []

    expected = cells("objective", partial(amount, rounding=NEAREST))
    columns = [
        case_column(cases.index, rows),
        TextColumn("Group", "label", cells("group", partial(plain, width=48))),
        *given_columns(given, rows),
        *names.columns(points[:MOST_ROWS]),
        TextColumn(terms.heading(f"Expected {terms.objective}"), "key", expected),
        TextColumn(terms.heading(capitalised(terms.words.at_worst)), "number", cells("objective_bound", terms.bound)),
        TextColumn("Risk", "key", cells("risk", percent)),
        TextColumn(terms.heading("Regret bound"), "number", cells("regret_bound", limit)),
        TextColumn("Needs a look", "label", cells("automatic", lambda automatic: "no" if automatic else "yes")),
    ]
    return TextTable(columns, len(cases), caption)


def _cases_table(advice: Advice, names: ShortNames) -> TextTable:
    terms = advice.terms
    if len(advice) > 1:
        caption = (
            f"Risk is the chance of not being {terms.goal}. {capitalised(times(advice.level))}, the {terms.objective} "
            f"stays within its bound. So does the regret, which is the loss against {terms.benchmark}."
        )
        return actions_table(advice.to_frame(), advice.points, advice.given, names, terms, caption)
    # A lone case has its numbers in the figures, and a lone name would only repeat the headline.
    label = [] if advice.index is None else [case_column(advice.index, [0])]
    columns = [*label, group_column(advice.groups, [0]), *given_columns(advice.given, [0])]
    table = TextTable([*columns, *names.columns(advice.points)], 1)
    return table if len(table.columns) > 1 or table.has_entries else TextTable([], 0)


def _figures(advice: Advice) -> list[KeyFigure]:
    terms = advice.terms
    figures = [
        _objective_figure(advice),
        *_saving_figures(advice),
        _risk_figure(advice),
        *cause_figures(advice.causes, terms),
        *_review_figures(advice),
    ]
    if advice.service_level is not None:
        meaning = f"The share of cases in which the advice is feasible, with {level(advice.confidence)} confidence."
        if advice.service_target is not None and advice.service_level < advice.service_target:
            meaning += f" That is short of the {level(advice.service_target)} that was asked for."
        figures.append(KeyFigure("Service level", f"at least {percent_down(advice.service_level)}", meaning))
    return figures


def _objective_figure(advice: Advice) -> KeyFigure:
    terms = advice.terms
    if len(advice) > 1:
        meaning = f"The mean of these {len(advice):,} cases."
    elif math.isfinite(bound := float(advice.objective_bound)):
        meaning = (
            f"{capitalised(times(advice.level))} it is {terms.words.at_worst} {terms.with_unit(terms.bound(bound))}."
        )
    else:
        meaning = "No limit can be put on it."
    record = _record(advice)
    if infeasible := record.get("observed_infeasible"):
        meaning += f" It leaves out being infeasible, as in {counted(infeasible, 'past case')}."
    elif math.isfinite(record["mean_objective"]):
        meaning += f" In the past cases the mean was {terms.amount(record['mean_objective'], NEAREST)}."
    return KeyFigure(f"Expected {terms.objective}", _expected(advice), meaning)


def _expected(advice: Advice) -> str:
    return advice.terms.amount(float(advice.objective.double().mean()), NEAREST)


def _record(advice: Advice) -> "pd.Series":
    """The advised rule's row."""
    return advice.rules.loc[[advice.rule]].iloc[0]


def _todays_plan(advice: Advice) -> Hashable | None:
    """The user's first other rule, or else what most people would do without this advice."""
    usual = [*advice.own_rules, _MEAN_FORECAST, _FIXED]
    return next((name for name in usual if name != advice.rule and name in advice.rules.index), None)


def _saving_figures(advice: Advice) -> list[KeyFigure]:
    today = _todays_plan(advice)
    if today not in advice.savings.index:
        return []
    terms = advice.terms
    mean, lower, upper = advice.savings.loc[[today], ["mean", "lower", "upper"]].iloc[0]
    title = capitalised(terms.words.saving)
    if not math.isfinite(mean):
        meaning = f"The advice or {quoted(today)} was infeasible, or its outcome unknown, in some past case."
        return [KeyFigure(title, "unknown", meaning)]
    rounding = DOWN
    if mean < 0:
        title = capitalised(terms.words.loss)
        rounding = UP
        mean, lower, upper = -mean, -upper, -lower
    meaning = (
        f"In a case, against {quoted(today)}. The approximate {level(advice.confidence)} interval is "
        f"{amount(lower, DOWN)} to {amount(upper)}."
    )
    if lower <= 0:
        meaning += " So this could be chance."
    return [KeyFigure(title, terms.amount(mean, rounding), meaning)]


def _risk_figure(advice: Advice) -> KeyFigure:
    terms = advice.terms
    if advice.suggested_epsilon is not None:
        return too_tight_figure(terms, advice.suggested_epsilon)
    meaning = f"The chance of not being {terms.goal}"
    if len(advice) == 1:
        title, value = "Risk in this case", percent(float(advice.risk))
    else:
        title, value = "Risk in the long run", at_most(float(advice.certificate))
        meaning += f", with {level(advice.confidence)} confidence"
    if advice.group_certificates:
        group, certificate = max(advice.group_certificates.items(), key=lambda item: item[1])
        meaning += f". In the worst group, {plain(group, 48)}, {at_most(certificate)}"
    return KeyFigure(title, value, f"{meaning}.")


def _review_figures(advice: Advice) -> list[KeyFigure]:
    if advice.automatic is None or advice.max_risk is None:
        return []
    reviewed = len(advice) - int(advice.automatic.sum())
    value = f"{out_of(reviewed, len(advice))} cases"
    if len(advice) == 1:
        value = "yes" if reviewed else "no"
    meaning = (
        f"With {level(advice.confidence)} confidence, at most {level(advice.max_risk)} of the cases that need no look "
        "fall short."
    )
    if (advice.risk[advice.automatic] > advice.max_risk).any():
        meaning += " Single ones, as here, can be riskier."
    if advice.rows_to_automate is not None:
        meaning = (
            f"To show a risk of at most {level(advice.max_risk)} for any case would take about "
            f"{advice.rows_to_automate:,} past cases."
        )
    return [KeyFigure("Needs a look", value, meaning)]


def _plots(advice: Advice) -> list[Plot]:
    terms = advice.terms
    objectives = {"The advice": advice.past_objectives[advice.rule].to_numpy(float)}
    if (today := _todays_plan(advice)) is not None:
        objectives[quoted(today)] = advice.past_objectives[today].to_numpy(float)
    draw = partial(charts.spread, objectives=objectives, label=terms.heading(f"{terms.objective.title()} in a case"))
    caption = (
        f"How often each {terms.objective} came about in {counted(len(advice.past_objectives), 'past case')}. Further "
        f"{terms.words.better_side} is better, and a line marks the mean."
    )
    if not all(np.isfinite(values).all() for values in objectives.values()):
        caption += " Cases that were infeasible or censored are not drawn."
    return [Plot(f"The spread of the {terms.objective}", caption, draw, 2.9), *cause_plots(advice.causes, terms)]


def _savings_table(advice: Advice) -> TextTable:
    terms = advice.terms
    savings = advice.savings[np.isfinite(advice.savings["mean"]) & advice.savings.ne(0).any(axis=1)]
    meanings = _BASELINES | ({_FIXED: "what it is worth to tell the cases apart"} if advice.inputs_used else {})
    intervals = [
        f"{amount(lower, DOWN)} to {amount(upper)}" if math.isfinite(upper - lower) else MISSING
        for lower, upper in zip(savings["lower"], savings["upper"], strict=True)
    ]
    columns = [
        TextColumn("Against", "name", [plain(name, 48) for name in savings.index]),
        TextColumn(
            terms.heading(f"Mean {terms.words.saving}"), "key", [amount(mean, DOWN) for mean in savings["mean"]]
        ),
        TextColumn(f"Approximate {level(advice.confidence)} interval", "number", intervals),
        TextColumn("That is", "words", [meanings.get(name, "what it is worth to switch") for name in savings.index]),
    ]
    return TextTable(columns, len(savings), "In a case, on average. Below zero, the advice is worse.")


def _rules_table(advice: Advice, names: ShortNames) -> TextTable:
    """The advised rule, and then the others by what it was chosen for."""
    terms = advice.terms
    rules = dict(zip(advice.rules.index, advice.rules.to_dict("records"), strict=True))
    key = "observed_failures" if advice.ranks_by_risk else "mean_regret"
    order = sorted(rules, key=lambda name: (name != advice.rule, rules[name][key]))
    rows = [rules[name] for name in order]
    verdicts = {name: f"{'' if beaten else 'not '}shown to be worse" for name, beaten in advice.beats.items()}
    verdicts[advice.rule] = "advised; shown to be better" if any(advice.beats.values()) else "advised"
    objectives = []
    for name in order:
        past = advice.past_objectives[name].to_numpy(float)
        finite = past[np.isfinite(past)]
        if 0 < len(finite) < len(past):
            objectives.append(f"{amount(finite.mean(), NEAREST)}\nin {counted(len(finite), 'case')}")
        else:
            objectives.append(amount(rules[name]["mean_objective"], NEAREST))
    columns = [
        TextColumn("Rule", "name", [plain(name, 48) for name in order]),
        TextColumn(terms.heading(f"Mean {terms.objective}"), "key", objectives),
        TextColumn(terms.heading("Mean regret"), "number", [amount(row["mean_regret"]) for row in rows]),
        TextColumn("Fell short", "number", [out_of(row["observed_failures"], row["calibration_rows"]) for row in rows]),
        infeasible_column([row.get("observed_infeasible", 0) for row in rows]),
        TextColumn("Certificate", "key", [percent(row["certificate"]) for row in rows]),
        TextColumn("Verdict", "words", [verdicts.get(name, MISSING) for name in order]),
    ]
    caption = (
        "A certificate is an upper limit on the long-run risk of always following that rule. With "
        f"{level(advice.confidence)} confidence they all hold. They describe no single case. The best fixed decision "
        f"is to {names.instruction(advice.fixed_decision)}."
    )
    return TextTable(columns, len(rows), caption)


def _finding(advice: Advice, names: ShortNames) -> str:
    terms = advice.terms
    claims = [f"the expected {terms.objective} is {_expected(advice)}"]
    if len(advice) > 1:
        claims[0] += " a case"
    if _record(advice).get("observed_infeasible"):
        claims[0] += " where it is feasible"
    if advice.suggested_epsilon is None and len(advice) > 1:
        risk = f"the long-run risk of not being {terms.goal} is {at_most(float(advice.certificate))}"
        claims.append(f"with {level(advice.confidence)} confidence, if this advice is always followed {risk}")
    elif advice.suggested_epsilon is None:
        claims.append(f"its calibrated risk of not being {terms.goal} is {percent(float(advice.risk))}")
    if len(advice) == 1 and math.isfinite(bound := float(advice.regret_bound)):
        claims.append(f"{times(advice.level)} its regret is at most {terms.amount(bound)}")
    sentences = [f"{advice_headline(advice, names)}: {'; '.join(claims)}."]
    if advice.group_certificates:
        group, certificate = max(advice.group_certificates.items(), key=lambda item: item[1])
        sentences.append(f"The worst group is {plain(group, 80)}, where the certificate is {percent(certificate)}.")
    if advice.suggested_epsilon is not None:
        sentences.append(terms.too_tight("rule", advice.suggested_epsilon))
    if advice.cheapest is not None:
        own, other = advice.rules.loc[[advice.rule, advice.cheapest], "mean_regret"]
        sentences.append(
            f"The lower risk has a price. Against {quoted(advice.cheapest)}, which falls short more often, the "
            f"{terms.words.loss} is {terms.amount(own - other if math.isfinite(own) else own)} a case on average."
        )
    return " ".join(sentences + advice.notes)


def _reasons(advice: Advice, names: ShortNames) -> str:
    """The rule, its record, how it compares with the others, and what its numbers leave out."""
    row = _record(advice)
    description = _RULES.get(str(advice.rule), "always takes the same decision")
    if advice.rule in advice.own_rules:
        description = "is your own"
    sentences = [
        f"The advice follows the rule {quoted(advice.rule)}, which {description}.",
        past_record(row),
    ]
    if len(advice) == 1 and advice.suggested_epsilon is None:
        certificate = at_most(float(advice.certificate))
        sentences.append(f"With {level(advice.confidence)} confidence, its long-run risk is {certificate}.")
    sentences += _riskier_than_usual(advice) + _against_fixed(advice, names)
    for name in advice.own_rules:
        if name != advice.rule:
            sentences += _against(advice, name, quoted(name))
    if advice.groups is not None:
        sentences.append("The long-run risk is that of all the groups together.")
    if not advice.sees_infeasibility:
        sentences.append(
            "The solver cannot tell whether a decision is feasible in a case, so the numbers of a fixed decision may "
            "be too low."
        )
    if unlimited := int(advice.regret_bound.isinf().sum()):
        sentences.append(
            f"No limit can be put on the regret in {counted(unlimited, 'case')}: the past cases are too few, or the "
            "decision may well be infeasible or the objective unbounded."
        )
    return " ".join(sentences + advice.terms.caveats)


def _riskier_than_usual(advice: Advice) -> list[str]:
    risks = advice.risk.reshape(-1).double()
    if risks.max() <= advice.certificate:
        return []
    if len(advice) == 1:
        return ["This case is riskier than the rule's long-run limit."]
    riskiest = plain(case_names(advice.index, [int(risks.argmax())])[0], 48)
    sentence = f"Single cases can be riskier: the riskiest here is case {riskiest}, at {percent(float(risks.max()))}"
    if risks.mean() > advice.certificate:
        sentence += f", and the mean of these cases, {percent(float(risks.mean()))}, is above the long-run limit too"
    return [f"{sentence}."]


def _against_fixed(advice: Advice, names: ShortNames) -> list[str]:
    """Whether it helped to tell the cases apart."""
    sentences = []
    if advice.rule != _FIXED:
        fixed = f"the best fixed decision, which is always to {names.instruction(advice.fixed_decision)}"
        sentences = _against(advice, _FIXED, fixed)
    if not advice.inputs_used or advice.beats_fixed:
        return sentences
    inputs = f"the {listed(advice.inputs_used)}"
    if advice.rule in _RULES or advice.rule in advice.own_rules:
        return [*sentences, f"So {inputs} are not shown to help."]
    if (_RULES.keys() - {_MEAN_FORECAST}).isdisjoint(advice.rules.index):
        return [*sentences, f"There is no scenario model, so {inputs} were not used."]
    return [*sentences, f"{capitalised(inputs)} did not help: no rule that uses them was shown to do better."]


def _against(advice: Advice, rival: Hashable, described: str) -> list[str]:
    better, worse = advice.contest(rival)[:2]
    evidence = f"it lost less in {counted(better, 'past case')} and more in {worse:,}"
    if advice.ranks_by_risk:
        evidence = f"it did better in {counted(better, 'past case')} and worse in {worse:,}"
    sentences = [f"It is {'shown' if advice.beats.get(rival) else 'not shown'} to beat {described}: {evidence}."]
    # A rule can be better in most cases and still cost more in the end, and the other way round.
    own, other = advice.rules.loc[[advice.rule, rival], "mean_regret"]
    if math.isinf(own) and own > other:
        sentences.append(f"Unlike {quoted(rival)}, it was sometimes infeasible or had no limit to its loss.")
    elif own > other or (own < other and not advice.beats.get(rival)):
        regrets = f"{advice.terms.amount(own)} against {advice.terms.amount(other)}"
        sentences.append(f"But its mean regret was {'higher' if own > other else 'lower'}: {regrets}.")
    return sentences


def _settings(advice: Advice) -> dict[str, str]:
    past = counted(advice.rules["calibration_rows"].iloc[0], "case")
    if advice.set_aside:
        past += f", after {advice.set_aside:,} were set aside to form the rules"
    aims = {"risk": "the risk", "cvar": f"the mean {advice.terms.objective} in the worst cases"}
    return advice.terms.settings | {
        "Rule chosen by": aims.get(advice.by, f"the mean {advice.terms.objective}"),
        "Certified on": past,
        "Confidence": level(advice.confidence),
        "Seed": str(advice.seed),
    }
