"""The page of some advice."""

from ..findings.advice import advice_finding
from ..names import ShortNames
from ..numbers import capitalised, counted, level, times
from ..results.advice import AdviceResult
from ..tables.advice import advised_pairings, cases_table, rules_table
from ..tables.decisions import MOST_ENTRIES, contents_table
from ..tables.table import MOST_ROWS, PRINTED_ROWS, Table
from .page import Page, Section, definitions, fragment, tolerance_settings

ASSUMPTION = (
    "Every promise assumes that future cases are like the past ones, that the past cases are independent of each "
    "other, and that the model was not fitted on them."
)


def advice_page(advice: AdviceResult) -> Page:
    names = advice.short_names()
    glossary = definitions(advice.terms) | advice_glossary(advice)
    sections = [
        *advice_sections(advice, names),
        Section("What each number promises", glossary=glossary, introduction=ASSUMPTION, folded=True),
    ]
    return Page("Decision advice", advice_finding(advice, names), advice.warnings, sections, _settings(advice))


def advice_fragment(advice: AdviceResult) -> str:
    names = advice.short_names()
    return fragment(advice_finding(advice, names), advice.warnings, advice_tables(advice, names, PRINTED_ROWS))


def advice_tables(advice: AdviceResult, names: ShortNames, most: int) -> list[Table]:
    """The cases, what their decisions hold, and the rules."""
    contents = contents_table(names, advised_pairings(advice, most), "Best fixed decision", most, MOST_ENTRIES)
    return [cases_table(advice, names, most), contents, rules_table(advice, names)]


def advice_sections(advice: AdviceResult, names: ShortNames) -> list[Section]:
    cases, *others = advice_tables(advice, names, MOST_ROWS)
    # The headline says all that there is to say of a lone case.
    return [Section.of(table) for table in (others if len(advice) == 1 else [cases, *others])]


def advice_glossary(advice: AdviceResult) -> dict[str, str]:
    found = advice.recommendation
    beating = "falls short less often" if found.by == "risk" else "loses less in more cases than it loses more"
    return {
        "Risk in a case": "A calibrated risk: on average over cases it is at least the true risk, even if the model is "
        "wrong. It is no promise about one case, and picking the best of the rules flatters it a little.",
        "Regret bound": f"{capitalised(times(advice.level))}, on average over cases, the regret is no higher. The "
        "other times it may be much higher.",
        "A rule's certificate": f"With {level(found.comparison.confidence)} confidence, the long-run share of cases in "
        "which following the rule falls short is no higher. It still holds for the rule that was picked.",
        "Shown to be better": f"An exact paired test on the past cases finds that the advice {beating}. Where it is "
        "not shown, the two may be equal, or the past cases too few to tell.",
    }


def _settings(advice: AdviceResult) -> dict[str, str]:
    found = advice.recommendation
    past = counted(len(found.calibration.rows), "case")
    if found.set_aside:
        past += f", after {found.set_aside:,} were set aside to form the rules"
    return {
        "Objective": "maximised" if found.setting.problem.maximize else "minimised",
        **tolerance_settings(advice.terms),
        "Rule chosen by": "fewest failures" if found.by == "risk" else "least mean regret",
        "Certified on": past,
        "Confidence": level(found.comparison.confidence),
        "Seed": str(found.setting.source.seed),
    }
