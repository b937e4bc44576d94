"""The page of an audit."""

from functools import partial

from .. import plots
from ..findings.audit import audit_finding, record_finding
from ..names import ShortNames
from ..numbers import counted, level
from ..results.audit import AuditResult
from ..standings import standings
from ..tables.audit import audited_pairings, estimates_table, picks_table, record_table
from ..tables.decisions import MOST_ENTRIES, contents_table
from ..tables.excerpt import excerpts
from ..tables.table import MOST_ROWS, PRINTED_ROWS
from .advice import ASSUMPTION, advice_glossary, advice_sections, advice_tables
from .page import Page, Picture, Section, definitions, drawn, fragment, tolerance_settings

_MOST_BARS = 8
_ESTIMATES = (
    "These come from scenarios that the model simulates. mc is the share in which the decision falls short. p and e, "
    "from Zhou, Orfanoudaki and Zhu, \u201cConformalized Decision Risk Assessment\u201d, add an allowance for the "
    "model's errors; they are near 100% when many values are uncertain. All three can be too low if the model is wrong."
)


def audit_page(audit: AuditResult) -> Page:
    names = audit.short_names()
    glossary = definitions(audit.terms)
    if (advice := audit.advice) is not None:
        glossary |= advice_glossary(advice)
    sections = [
        *_results(audit, names),
        Section("Plots", pictures=_pictures(audit), folded=advice is not None),
        Section(
            "What each number promises", glossary=glossary | _glossary(audit), introduction=ASSUMPTION, folded=True
        ),
    ]
    return Page("Decision risk audit", audit_finding(audit, names), audit.all_warnings, sections, _settings(audit))


def audit_fragment(audit: AuditResult) -> str:
    names = audit.short_names()
    advice = audit.advice
    tables = [] if advice is None else advice_tables(advice, names, PRINTED_ROWS)
    return fragment(audit_finding(audit, names), audit.all_warnings, tables + excerpts(audit, standings(audit), names))


def _results(audit: AuditResult, names: ShortNames) -> list[Section]:
    groups = standings(audit)
    record = record_table(audit, groups, names)
    contents = contents_table(
        names, audited_pairings(audit, groups, MOST_ROWS), "Beaten most by", MOST_ROWS, MOST_ENTRIES
    )
    picks = picks_table(audit, names)
    estimates = estimates_table(audit, groups, names)
    folded_estimates = Section.of(estimates, introduction=_ESTIMATES, folded=True)
    if (advice := audit.advice) is None:
        return [*map(Section.of, (record, picks, contents)), folded_estimates]
    tables = [table for table in (record, contents) if table.total]
    always = Section(record.title, tables, introduction=record_finding(audit, names).text, folded=True)
    return [*advice_sections(advice, names), always, folded_estimates]


def _pictures(audit: AuditResult) -> list[Picture]:
    bars = min(_MOST_BARS, len(audit.order) if audit.paired else audit.order.shape[1])
    title = "The riskiest cases" if audit.paired else "Risk by decision"
    source = drawn(partial(plots.risk_by_decision, audit, top=bars), 1.2 + 0.4 * bars)
    pictures = [Picture(title, "Further left is safer.", source)]
    if audit.history is None:
        return pictures
    caption = "Accepting more regret lowers the risk. A thick line meets the target at the regret needed."
    source = drawn(partial(plots.risk_against_epsilon, audit), 4.0)
    pictures.append(Picture("Risk against the regret accepted", caption, source))
    if audit.columns["risk_mc"].isnan().all():
        return pictures
    caption = (
        "The model's estimates against what happened in the past cases, with 95% intervals. Where a whole interval is "
        "above the diagonal, the estimate is too hopeful. The certificate does not rest on the model."
    )
    source = drawn(lambda ax: plots.reliability(audit, ax=ax, bins=5), 4.0)
    return [*pictures, Picture("Is the model right?", caption, source)]


def _glossary(audit: AuditResult) -> dict[str, str]:
    if audit.columns["certificate"].isnan().all():
        return {}
    share = f"With {level(audit.confidence)} confidence, the long-run share of cases in which"
    if audit.paired:
        subject = "the policy" if audit.policy else "the process that made the logged decisions"
        certificate = f"{share} {subject} falls short is no higher, if it was fixed without looking at the past cases."
    else:
        certificate = (
            f"{share} always taking the decision falls short is no higher. It holds for all the decisions at once, so "
            "it still holds for the one you pick. They must have been listed without looking at the past cases."
        )
    return {
        "Certificate": certificate,
        "Calibrated risk": "For ranking. On average over cases it is at least the true risk, even if the model is "
        "wrong. It is no promise about one case, and the lowest of many tends to be too low.",
        "Fell short, mean regret": "What happened in the past cases: how often, and how much was lost on average. They "
        "promise nothing. The decision that is best most often need not be the one that loses least.",
        "Regret needed": f"The least regret you would have to accept for a certificate of {level(audit.target_risk)}.",
        "Beaten most by": "Of the decisions that were most often best in the past cases, the one that most often made "
        "this one fall short.",
    }


def _settings(audit: AuditResult) -> dict[str, str]:
    settings = {
        "Objective": "maximised" if audit.maximize else "minimised",
        **tolerance_settings(audit.terms),
        "Confidence": level(audit.confidence),
        "Target risk": level(audit.target_risk),
        "Scenario model": "none" if audit.model is None else f"{audit.model}, {counted(audit.num_samples, 'draw')}",
        "Seed": str(audit.seed),
    }
    if audit.model is not None and audit.route is not None:
        settings["Margins"] = f"{audit.route}; {audit.bound} end of any open bracket"
    return settings
