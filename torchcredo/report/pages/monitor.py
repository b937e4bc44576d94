"""The page of a monitor."""

from functools import partial

from ...conformal.online import FALSE_ALARM
from ..findings.monitor import monitor_finding
from ..numbers import level, percent
from ..plots.timeline import risk_over_time
from ..results.timeline import Timeline
from ..tables.decisions import MOST_ENTRIES
from ..tables.monitor import monitor_contents, monitor_tables
from ..tables.table import MOST_ROWS, PRINTED_ROWS, Table
from .page import Page, Picture, Section, definitions, drawn, fragment, tolerance_settings


def monitor_page(timeline: Timeline) -> Page:
    sections = [
        Section("Risk over time", pictures=[] if timeline.settled.empty else [_picture(timeline)]),
        *map(Section.of, _tables(timeline, MOST_ROWS)),
        Section("What each number promises", glossary=_glossary(timeline), folded=True),
    ]
    settings = tolerance_settings(timeline.terms) | {
        "Certificate": percent(timeline.certificate),
        "Level of the regret bound": level(timeline.level),
        "Rate": f"{timeline.rate:g}",
    }
    return Page("Decision monitor", monitor_finding(timeline), timeline.warnings, sections, settings)


def monitor_fragment(timeline: Timeline) -> str:
    return fragment(monitor_finding(timeline), timeline.warnings, _tables(timeline, PRINTED_ROWS))


def _tables(timeline: Timeline, most: int) -> list[Table]:
    return [*monitor_tables(timeline, most), monitor_contents(timeline, most, MOST_ENTRIES)]


def _picture(timeline: Timeline) -> Picture:
    draw = partial(risk_over_time, timeline)
    caption = (
        "The stated risk was given before each outcome was known. Where the observed failures run above it, it was "
        "too low for a while."
    )
    return Picture("", caption, drawn(draw, 3.8), drawn(draw, 3.8, width=10.0))


def _glossary(timeline: Timeline) -> dict[str, str]:
    promise = "With a rate of 0 it holds only if the cases do not drift."
    if timeline.rate:
        promise = (
            f"However the cases drift, over any stretch the failures exceed the sum of the stated risks by at most "
            f"{1 / timeline.rate:,.6g}, plus the most cases that ever wait at once. Just after a change it lags."
        )
    return definitions(timeline.terms) | {
        "Stated risk": f"The risk given for a case before its outcome was known. {promise}",
        "Regret bound": f"It is adjusted as outcomes come in, to hold in about {level(timeline.level)} of cases.",
        "Certificate": "The upper limit on the long-run risk, from the cases before the monitor was started.",
        "Alarm": "It sounds when the failures contradict the certificate, and then stays on. While the certificate is "
        f"true, the chance that it ever sounds is at most {level(FALSE_ALARM)}.",
    }
