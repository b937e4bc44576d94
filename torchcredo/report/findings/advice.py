"""What some advice says."""

import math
from collections.abc import Callable, Hashable

from torch import Tensor

from ...data.conversion import distinct_rows
from ...decide.advice import BEST_ON_AVERAGE, FIXED, LEAST_RISKY, Recommendation
from ..names import ShortNames, case_names
from ..numbers import amount, capitalised, counted, level, listed, percent, plain, quoted, times
from ..results.advice import AdviceResult
from .finding import Finding, KeyFigure, past_record

_MOST_NAMED = 3
_RULES = {
    LEAST_RISKY: "takes the decision that the forecast makes least likely to fall short",
    BEST_ON_AVERAGE: "takes the decision that does best on average over the forecast's scenarios",
    FIXED: "always takes the same decision",
}


def advice_finding(advice: AdviceResult, names: ShortNames) -> Finding:
    action = _action(advice, names)
    found = advice.recommendation
    rule = f"The rule {quoted(advice.rule)}, which {_RULES[advice.rule]}"
    chosen = "did best in the past cases" if len(found.comparison.records.keys() & _RULES) > 1 else "is the only one"
    rule_sentences = [f"{rule}, {chosen}.", _certificate(advice), _record(advice)]
    if len(advice) == 1:
        sentence = f"{action}: {_lone_case(advice)}."
    else:
        confidence = f"with {level(found.comparison.confidence)} confidence"
        risk = f"the long-run risk of not being {advice.terms.goal} is at most {percent(found.certificate)}"
        sentence = f"{action}: {confidence}, if this advice is always followed {risk}."
        del rule_sentences[1]
    details = [
        *_riskier_than_usual(advice),
        *rule_sentences,
        *_against_fixed(advice, names),
        *(sentence for name in found.beats if name != FIXED for sentence in _against_own(advice, name)),
        *_limits(advice),
        *advice.terms.caveats,
    ]
    return Finding(action, _figures(advice), sentence, details)


def _action(advice: AdviceResult, names: ShortNames) -> str:
    distinct, place = distinct_rows(advice.points)
    counts, order = place.bincount().sort(descending=True, stable=True)
    leaders = [quoted(name) for name in names(distinct[order[:_MOST_NAMED]])]
    if len(advice) == 1:
        where = "" if advice.index is None else f"for {plain(case_names(advice.index, [0])[0], 48)}, "
        return capitalised(f"{where}take {leaders[0]}")
    if len(distinct) == 1:
        return f"Take {leaders[0]} in {'both' if len(advice) == 2 else f'all {len(advice):,}'} cases"
    if 2 * counts[:_MOST_NAMED].sum() < len(advice) or (len(distinct) > _MOST_NAMED and counts[0] == 1):
        return f"Take the decision listed for each of the {len(advice):,} cases"
    named = len(distinct) if len(distinct) <= _MOST_NAMED else _MOST_NAMED - 1
    shares = [f"{leaders[0]} in {counted(int(counts[0]), 'case')}"]
    shares += [f"{leaders[rank]} in {int(counts[rank]):,}" for rank in range(1, named)]
    if named < len(distinct):
        shares.append(f"{len(distinct) - named:,} other decisions in {int(counts[named:].sum()):,}")
    return f"Take {listed(shares)}"


def _lone_case(advice: AdviceResult) -> str:
    terms = advice.terms
    bound = float(advice.regret_bound)
    risk = f"its calibrated risk of not being {terms.goal} is {percent(float(advice.risk))}"
    if math.isinf(bound):
        return f"{risk}, and no limit can be put on its regret"
    return f"{risk}, and {times(advice.level)} its regret is at most {terms.amount(bound)}"


def _figures(advice: AdviceResult) -> list[KeyFigure]:
    terms = advice.terms
    found = advice.recommendation
    here = "in this case" if len(advice) == 1 else "case by case"
    confidence = level(found.comparison.confidence)
    return [
        KeyFigure(f"Risk {here}", _span(advice.risk, percent), f"The chance of not being {terms.goal}."),
        KeyFigure(
            f"Regret bound {here}",
            _bound_span(advice),
            f"{capitalised(times(advice.level))}, no more is lost against {terms.benchmark}.",
        ),
        KeyFigure(
            "Risk in the long run",
            f"at most {percent(found.certificate)}",
            f"Over all cases, if the advice is always followed; with {confidence} confidence.",
        ),
    ]


def _span(values: Tensor, show: Callable[[float], str]) -> str:
    ends = dict.fromkeys(show(float(end)) for end in (values.min(), values.max()))
    return " to ".join(ends)


def _bound_span(advice: AdviceResult) -> str:
    terms = advice.terms
    if advice.regret_bound.isinf().any():
        return _span(advice.regret_bound, terms.limit)
    return terms.with_unit(_span(advice.regret_bound, amount))


def _certificate(advice: AdviceResult) -> str:
    found = advice.recommendation
    return (
        f"With {level(found.comparison.confidence)} confidence, its long-run risk over all cases is at most "
        f"{percent(found.certificate)}."
    )


def _record(advice: AdviceResult) -> str:
    row = advice.rules.loc[advice.rule]
    return past_record(row["observed_failures"], row.get("observed_infeasible"), row["calibration_rows"])


def _riskier_than_usual(advice: AdviceResult) -> list[str]:
    risks = advice.risk.reshape(-1).double()
    certificate = advice.recommendation.certificate
    if risks.max() <= certificate:
        return []
    if len(advice) == 1:
        return ["This case is riskier than the rule's long-run limit."]
    riskiest = plain(case_names(advice.index, [int(risks.argmax())])[0], 48)
    sentence = f"Single cases can be riskier: the riskiest here is case {riskiest}, at {percent(float(risks.max()))}"
    if risks.mean() > certificate:
        return [f"{sentence}, and the mean of these cases, {percent(float(risks.mean()))}, is above that limit too."]
    return [f"{sentence}."]


def _against_fixed(advice: AdviceResult, names: ShortNames) -> list[str]:
    found = advice.recommendation
    fixed = f"always taking {quoted(names.of(advice.fixed_decision))}"
    information = _information(found)
    if LEAST_RISKY not in found.comparison.records:
        return [f"There is no scenario model, so {information} were not used."] if information else []
    if advice.rule == FIXED:
        if information is None:
            return [f"No rule that uses the scenario model did better than {fixed}."]
        return [f"{capitalised(information)} did not help: no rule that uses them did better than {fixed}."]
    evidence = _evidence(advice, FIXED)
    if advice.beats_fixed:
        return [f"It is shown to beat the best fixed decision, {fixed}: {evidence}.", *_loses_more(advice, FIXED)]
    sentences = [f"It is not shown to beat the best fixed decision, {fixed}: {evidence}, which could be chance."]
    return sentences if information is None else [*sentences, f"So {information} are not shown to help."]


def _against_own(advice: AdviceResult, name: Hashable) -> list[str]:
    evidence = _evidence(advice, name)
    contest = advice.contest(name)
    if contest.worse > contest.better:
        return [f"It did worse than {quoted(name)}, which you may do well to keep: {evidence}."]
    shown = "shown" if advice.recommendation.beats[name] else "not shown"
    return [f"It is {shown} to beat {quoted(name)}: {evidence}.", *_loses_more(advice, name)]


def _loses_more(advice: AdviceResult, rival: Hashable) -> list[str]:
    """A rule can be better in most cases, and still cost more in the end."""
    own, other = advice.rules.loc[[advice.rule, rival], "mean_regret"]
    if own <= other:
        return []
    if math.isinf(own):
        return [f"But unlike {quoted(rival)}, it was sometimes infeasible or had no limit to its loss."]
    terms = advice.terms
    return [f"But on average it lost more than {quoted(rival)}: {terms.amount(own)} against {terms.amount(other)}."]


def _evidence(advice: AdviceResult, baseline: Hashable) -> str:
    contest = advice.contest(baseline)
    if advice.recommendation.by == "regret":
        return f"it lost less in {counted(contest.better, 'past case')} and more in {contest.worse:,}"
    return f"it did better in {counted(contest.better, 'past case')} and worse in {contest.worse:,}"


def _information(found: Recommendation) -> str | None:
    """What tells the cases apart."""
    cases = found.calibration.rows.cases
    given = {"covariates": cases.x, "forecasts": cases.samples, "known inputs": cases.known}
    kinds = [kind for kind, values in given.items() if values is not None]
    return f"the {listed(kinds)}" if kinds else None


def _limits(advice: AdviceResult) -> list[str]:
    sentences = []
    if advice.groups is not None:
        sentences.append("The long-run risk is that of all the groups together.")
    if not advice.recommendation.setting.problem.sees_infeasibility:
        sentences.append(
            "The solver cannot tell whether a decision is feasible in a case, so the numbers of a fixed decision "
            "may be too low."
        )
    if unlimited := int(advice.regret_bound.isinf().sum()):
        where = "" if len(advice) == 1 else f" in {counted(unlimited, 'case')}"
        sentences.append(
            f"The regret has no limit{where}: the past cases are too few, or the decision may well be infeasible or "
            "the objective unbounded."
        )
    return sentences
