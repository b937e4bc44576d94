"""What each kind of result prints."""

from .findings.advice import advice_finding
from .findings.monitor import monitor_finding
from .names import ShortNames
from .results.advice import AdviceResult
from .results.audit import AuditResult
from .results.timeline import Timeline
from .standings import standings
from .tables.advice import advised_pairings, cases_table, rules_table
from .tables.audit import audited_pairings
from .tables.decisions import PRINTED_ENTRIES, contents_table
from .tables.excerpt import excerpts
from .tables.monitor import monitor_contents, monitor_tables
from .tables.table import PRINTED_ROWS
from .terminal import entries, grid, joined, paragraph, warning_lines

_MOST_EXPLAINED = 12


def advice_text(advice: AdviceResult) -> str:
    return joined([*_advice_blocks(advice, advice.short_names()), warning_lines(advice.warnings)])


def audit_text(audit: AuditResult) -> str:
    names = audit.short_names()
    groups = standings(audit)
    advice = audit.advice
    pairings = audited_pairings(audit, groups, PRINTED_ROWS)
    return joined(
        [
            *([] if advice is None else _advice_blocks(advice, names)),
            *map(grid, excerpts(audit, groups, names)),
            entries(contents_table(names, pairings, "Beaten most by", _MOST_EXPLAINED, PRINTED_ENTRIES)),
            warning_lines(audit.all_warnings),
        ]
    )


def monitor_text(timeline: Timeline) -> str:
    tables = map(grid, monitor_tables(timeline, PRINTED_ROWS))
    contents = monitor_contents(timeline, _MOST_EXPLAINED, PRINTED_ENTRIES)
    finding = paragraph(monitor_finding(timeline).text)
    return joined([finding, *tables, entries(contents), warning_lines(timeline.warnings)])


def _advice_blocks(advice: AdviceResult, names: ShortNames) -> list[str]:
    pairings = advised_pairings(advice, PRINTED_ROWS)
    return [
        grid(cases_table(advice, names, PRINTED_ROWS)),
        paragraph(advice_finding(advice, names).text),
        grid(rules_table(advice, names)),
        entries(contents_table(names, pairings, "Best fixed decision", _MOST_EXPLAINED, PRINTED_ENTRIES)),
    ]
