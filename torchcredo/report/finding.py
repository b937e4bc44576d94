"""What an audit found, in sentences that claim no more than the certificate proves."""

import math
from typing import TYPE_CHECKING, NamedTuple

from .numbers import amount, counted, level, percent, plain
from .standings import Standing, standings

if TYPE_CHECKING:
    from .audit import Audit


class Finding(NamedTuple):
    headline: str
    details: list[str]
    meets_target: bool


def goal(audit: "Audit") -> str:
    return f"within {audit.epsilon:,.12g} of optimal" if audit.epsilon else "optimal"


def find(audit: "Audit") -> Finding:
    groups = standings(audit)
    first = groups[0]
    certificate = first.value(audit, "certificate")
    if math.isnan(certificate):
        return Finding(
            f"There is no certificate for {counted(len(audit), 'decision')} made case by case, because the past "
            "cases do not say which decisions were taken.",
            ["The risks below rest on the scenario model, and can be too low. Calibrate with the logged decisions."],
            False,
        )
    details = []
    if first.value(audit, "calibration_rows"):
        headline = _headline(audit, first)
        details += _record(audit, first)
    else:
        headline = (
            f"No past case is in the group {plain(first.group, 80)}, so the certificate there is {percent(1)}: "
            "nothing can be promised."
        )
    if len(groups) > 1:
        details.append(
            f"Of the {len(groups):,} groups, this one has the weakest certificate. The confidence holds for each "
            "group alone, not for all at once."
        )
    if audit.has_covariates:
        details.append("The certificate is an average over cases like the past ones, not a promise about any one case.")
    if audit.switching is not None:
        details.append(
            "Switching from case to case, to the decision with the lowest mc risk, has its own certificate: "
            f"{percent(audit.switching)}."
        )
    elif audit.has_covariates and len(audit.order[:, 0].unique()) > 1 and len(groups) < len(audit.order):
        details.append(
            "The least risky decision differs from case to case, and its certificate does not cover switching."
        )
    return Finding(headline, details, certificate <= audit.target_risk)


def _headline(audit: "Audit", standing: Standing) -> str:
    limit, count = percent(standing.value(audit, "certificate")), audit.order.shape[1]
    confidence, risk = f"with {level(audit.confidence)} confidence", f"risk of not being {goal(audit)}"
    if audit.paired:
        subject = "the policy's" if audit.policy else "the logged process's"
        sentence = f"{confidence}, {subject} {risk} is at most {limit}."
    else:
        name = f"\u201c{plain(audit.label(audit.decisions[standing.leader]), 160)}\u201d"
        always = "if always taken, " * audit.has_covariates
        claim = f"{confidence}, {always}its {risk} is at most {limit}."
        if count == 1:
            sentence = f"the decision is {name}: {claim}"
        elif audit.has_covariates and len(standing.contexts) > 1:
            sentence = f"{name} has the lowest certificate of the {count:,} decisions: {claim}"
        else:
            sentence = f"{name} ranks first of the {count:,} decisions{' in this case' * audit.has_covariates}: {claim}"
    sentence = sentence if audit.groups is None else f"in the group {plain(standing.group, 80)}, {sentence}"
    return sentence[0].upper() + sentence[1:]


def _record(audit: "Audit", standing: Standing) -> list[str]:
    failures, rows, needed = (
        standing.value(audit, name) for name in ("observed_failures", "calibration_rows", "certifiable_epsilon")
    )
    sentences, target = [f"It fell short in {failures:,.0f} of {counted(int(rows), 'past case')}."], audit.target_risk
    if standing.value(audit, "certificate") <= target:
        sentences.append(f"The certificate meets the target risk of {level(target)}.")
    elif math.isfinite(needed):
        sentences.append(
            f"The certificate misses the target risk of {level(target)}, and would meet it if a regret of up to "
            f"{amount(needed)} were accepted."
        )
    else:
        sentences.append(
            f"The certificate misses the target risk of {level(target)}, and these past cases cannot prove that "
            "target however much regret is accepted."
        )
    here = float(standing.mean(audit.columns["risk_calibrated"][:, [standing.leader]]))
    if here > standing.value(audit, "certificate") and (audit.has_covariates or audit.paired):
        sentences.append(
            f"In the cases audited here the calibrated risk is higher than the certificate: {percent(here)}."
        )
    if audit.paired and not audit.policy:
        sentences.append("It covers the new decisions only if they are made in the same way as the logged ones.")
    return sentences
