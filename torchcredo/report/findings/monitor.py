"""What a monitor says."""

from typing import TYPE_CHECKING

import numpy as np

from ...conformal.online import FALSE_ALARM
from ..names import case_names
from ..numbers import counted, level, out_of, percent, plain, quoted
from ..results.timeline import Timeline
from .finding import Finding, KeyFigure, Tone

if TYPE_CHECKING:
    import pandas as pd


def monitor_finding(timeline: Timeline) -> Finding:
    settled = timeline.settled
    terms = timeline.terms
    followed = "the rule" if timeline.fixed_decision is None else quoted(timeline.names.of(timeline.fixed_decision))
    certificate = f"the certificate of {percent(timeline.certificate)}"
    if settled.empty:
        sentence = f"No outcome has come in yet to test {certificate}, the limit on the risk of {followed} not being"
        return Finding("No outcomes yet", [], f"{sentence} {terms.goal}.", [*_waiting(timeline), *terms.caveats])
    record = f"{followed} was not {terms.goal} in {settled['failed'].sum():,} of {counted(len(settled), 'case')}"
    details = [*_readings(timeline), *_waiting(timeline), *terms.caveats]
    if timeline.alarm_row is None:
        caution = "A quiet alarm does not prove the certificate, and lags behind a change."
        sentence = f"The alarm has not sounded: {record} ({percent(settled['failed'].mean())}), against {certificate}."
        tone: Tone = "met" if settled["failed"].mean() <= timeline.certificate else "open"
        return Finding("No alarm so far", _figures(timeline), sentence, [*details, caution], tone)
    when = plain(case_names(settled.index, [timeline.alarm_row])[0], 48)
    sentence = f"The alarm sounded at case {when}, so {certificate} should no longer be quoted; in all, {record}."
    remedy = [
        *_since_alarm(settled.iloc[timeline.alarm_row + 1 :]),
        "Fit and calibrate on recent rows, and start a new monitor.",
        f"While a certificate is true, the chance that the alarm ever sounds is at most {level(FALSE_ALARM)}.",
    ]
    action = "Recalibrate: the certificate has stopped holding"
    return Finding(action, _figures(timeline), sentence, [*remedy, *details], "alarm")


def beyond_bound(cases: "pd.DataFrame") -> int:
    """In how many settled cases the regret was above its bound."""
    return int((cases["regret"] > cases["regret_bound"]).sum())


def _figures(timeline: Timeline) -> list[KeyFigure]:
    settled = timeline.settled
    terms = timeline.terms
    return [
        KeyFigure(
            "Fell short",
            percent(settled["failed"].mean()),
            f"{out_of(settled['failed'].sum(), len(settled))} cases were not {terms.goal}.",
        ),
        KeyFigure("Stated risk", percent(settled["risk"].mean()), "The mean of the risks given beforehand."),
        KeyFigure("Mean regret", terms.amount(settled["regret"].mean()), f"Lost in a case against {terms.benchmark}."),
    ]


def _since_alarm(later: "pd.DataFrame") -> list[str]:
    if later.empty:
        return []
    return [f"Since the alarm it has fallen short in {later['failed'].sum():,} of {counted(len(later), 'case')}."]


def _readings(timeline: Timeline) -> list[str]:
    settled = timeline.settled
    misses = beyond_bound(settled)
    sentences = [
        f"The risk stated beforehand was {percent(settled['risk'].mean())} on average.",
        f"The regret was above its bound in {percent(misses / len(settled))} of cases; the aim is "
        f"{level(round(1 - timeline.level, 12))}.",
    ]
    if unlimited := int(np.isinf(settled["regret_bound"]).sum()):
        sentences.append(f"In {counted(unlimited, 'case')} no limit could be put on the regret.")
    if infinite := int(np.isinf(settled["regret"]).sum()):
        sentences.append(f"In {counted(infinite, 'case')} the decision was infeasible, or the objective unbounded.")
    return sentences


def _waiting(timeline: Timeline) -> list[str]:
    count = len(timeline.waiting)
    if not count:
        return []
    return [f"{counted(count, 'case')} {'waits' if count == 1 else 'wait'} for an outcome."]
