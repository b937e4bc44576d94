"""What an audit found, in sentences that claim no more than the certificate proves."""

import math

from ..names import ShortNames
from ..numbers import capitalised, counted, level, percent, plain, quoted, times
from ..results.audit import AuditResult
from ..standings import Standing, standings
from .advice import advice_finding
from .finding import Finding, KeyFigure, past_record


def audit_finding(audit: AuditResult, names: ShortNames) -> Finding:
    """That of the advice, if there is any."""
    advice = audit.advice
    return record_finding(audit, names) if advice is None else advice_finding(advice, names)


def record_finding(audit: AuditResult, names: ShortNames) -> Finding:
    """What the past cases prove of the leading decision, the policy or the log."""
    groups = standings(audit)
    weakest = groups[0]
    certificate = weakest.value(audit, "certificate")
    if math.isnan(certificate):
        return _without_log(audit)
    details = [*_on_groups(groups), *_on_cases(audit, groups), *audit.terms.caveats]
    if not weakest.value(audit, "calibration_rows"):
        group = plain(weakest.group, 80)
        sentence = f"No past case is in the group {group}, so the certificate there is 100.0%: nothing can be promised."
        return Finding(f"Nothing can be promised in the group {group}", [], sentence, details)
    return Finding(
        action=_in_group(audit, weakest, _action(audit, weakest, names)),
        figures=_figures(audit, weakest),
        sentence=_in_group(audit, weakest, _claim(audit, weakest, names)),
        details=[*_record(audit, weakest), *details],
        tone="met" if certificate <= audit.target_risk else "open",
    )


def _without_log(audit: AuditResult) -> Finding:
    sentence = (
        f"There is no certificate for {counted(len(audit), 'decision')} made case by case, because the past cases do "
        "not say which decisions were taken."
    )
    remedy = "The risks below rest on the scenario model, and can be too low. Calibrate with the logged decisions."
    return Finding("These decisions cannot be certified", [], sentence, [remedy, *audit.terms.caveats])


def _in_group(audit: AuditResult, standing: Standing, words: str) -> str:
    return capitalised(words if audit.groups is None else f"in the group {plain(standing.group, 80)}, {words}")


def _action(audit: AuditResult, standing: Standing, names: ShortNames) -> str:
    if audit.paired:
        return "following the policy" if audit.policy else "deciding as in the log"
    name = quoted(names.of(audit.decisions[standing.leader]))
    if audit.order.shape[1] == 1:
        return f"always taking {name}" if audit.has_covariates else f"taking {name}"
    return f"take {name}, the least risky of {audit.order.shape[1]:,}"


def _claim(audit: AuditResult, standing: Standing, names: ShortNames) -> str:
    confidence = f"with {level(audit.confidence)} confidence"
    risk = f"risk of not being {audit.terms.goal} is at most {percent(standing.value(audit, 'certificate'))}."
    if audit.paired:
        subject = "the policy's" if audit.policy else "the logged process's"
        return f"{confidence}, {subject} {risk}"
    name = quoted(names.of(audit.decisions[standing.leader]))
    count = audit.order.shape[1]
    claim = f"{confidence}, if always taken, its {risk}" if audit.has_covariates else f"{confidence}, its {risk}"
    if count == 1:
        return f"the decision is {name}: {claim}"
    if audit.has_covariates:
        return f"{name} has the lowest certificate of the {count:,} decisions: {claim}"
    return f"{name} ranks first of the {count:,} decisions: {claim}"


def _figures(audit: AuditResult, standing: Standing) -> list[KeyFigure]:
    terms = audit.terms
    confidence = f"with {level(audit.confidence)} confidence"
    certificate = f"at most {percent(standing.value(audit, 'certificate'))}"
    mean_regret = terms.amount(standing.value(audit, "mean_regret"))
    figures = [
        KeyFigure("Risk in the long run", certificate, f"The chance of not being {terms.goal}; {confidence}."),
        KeyFigure("Mean regret", mean_regret, f"Lost in a past case against {terms.benchmark}."),
    ]
    if math.isfinite(needed := standing.value(audit, "certifiable_epsilon")):
        often = capitalised(times(round(1 - audit.target_risk, 12)))
        meaning = f"{often}, no more is lost{_beyond_share(audit)}; {confidence}."
        figures.append(KeyFigure("Regret needed", terms.amount(needed), meaning))
    return figures


def _beyond_share(audit: AuditResult) -> str:
    return f" beyond the {level(audit.relative_epsilon)}" if audit.relative_epsilon else ""


def _record(audit: AuditResult, standing: Standing) -> list[str]:
    infeasible = standing.value(audit, "observed_infeasible") if "observed_infeasible" in audit.columns else None
    failures = standing.value(audit, "observed_failures")
    sentences = [past_record(failures, infeasible, standing.value(audit, "calibration_rows")), _target(audit, standing)]
    here = float(standing.mean(audit.columns["risk_calibrated"][:, [standing.leader]]))
    if audit.by_case and here > standing.value(audit, "certificate"):
        sentences.append(
            f"In the cases audited here the calibrated risk is higher than the certificate: {percent(here)}."
        )
    if audit.paired and not audit.policy:
        sentences.append("It covers the new decisions only if they are made in the same way as the logged ones.")
    return sentences


def _target(audit: AuditResult, standing: Standing) -> str:
    target = f"the target risk of {level(audit.target_risk)}"
    if standing.value(audit, "certificate") <= audit.target_risk:
        return f"The certificate meets {target}."
    needed = standing.value(audit, "certifiable_epsilon")
    if math.isfinite(needed):
        regret = audit.terms.amount(needed) + _beyond_share(audit)
        return f"The certificate misses {target}, and would meet it if a regret of up to {regret} were accepted."
    return (
        f"The certificate misses {target}, and these past cases cannot prove that target however much regret is "
        "accepted."
    )


def _on_groups(groups: list[Standing]) -> list[str]:
    if len(groups) == 1:
        return []
    return [
        f"Of the {len(groups):,} groups, this one has the weakest certificate. The confidence holds for each group "
        "alone, not for all at once."
    ]


def _on_cases(audit: AuditResult, groups: list[Standing]) -> list[str]:
    sentences = []
    if audit.has_covariates:
        sentences.append(
            "The certificate is an average over cases like the past ones, not a promise about any one case."
        )
    if audit.switching is not None:
        sentences.append(
            "Switching from case to case, to the decision with the lowest mc risk, has its own certificate: "
            f"{percent(audit.switching)}."
        )
    elif audit.has_covariates and len(audit.order[:, 0].unique()) > 1 and len(groups) < len(audit.order):
        sentences.append(
            "The least risky decision differs from case to case, and its certificate does not cover switching."
        )
    return sentences
