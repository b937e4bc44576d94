"""The tables of some advice."""

from ...data.conversion import distinct_rows
from ...decide.advice import FIXED
from ..names import ShortNames, case_heading, case_names
from ..numbers import MISSING, amount, capitalised, level, out_of, plain, times
from ..results.advice import AdviceResult
from .decisions import Pairing
from .table import Column, Table, group_column, risk_column


def cases_table(advice: AdviceResult, names: ShortNames, most: int) -> Table:
    """The first `most` cases."""
    terms = advice.terms
    rows = range(min(most, len(advice)))
    bounds = advice.regret_bound.reshape(-1)[:most].tolist()
    labels = case_names(advice.index, rows) if advice.decisions.ndim == 2 else [MISSING]
    columns = [
        Column(case_heading(advice.index), "index", [plain(label, 48) for label in labels]),
        group_column(advice.groups, rows),
        Column("What to do", "name", names(advice.points[:most])),
        risk_column("Risk", advice.risk.reshape(-1)[:most].tolist(), "key"),
        Column("Regret bound", "key", [terms.limit(bound) for bound in bounds]),
    ]
    caption = (
        f"Risk is the calibrated chance of not being {terms.goal}. {capitalised(times(advice.level))}, the loss "
        f"against {terms.benchmark} is within the regret bound. Both hold on average over cases."
    )
    return Table("What to do in each case", caption, columns, len(advice))


def rules_table(advice: AdviceResult, names: ShortNames) -> Table:
    """The advised rule, and then the others that were certified with it."""
    found = advice.recommendation
    rules = dict(zip(found.comparison.records, advice.rules.to_dict("records"), strict=True))
    order = sorted(rules, key=lambda name: name != advice.rule)
    rows = [rules[name] for name in order]
    remarks = {FIXED: f"\n({names.of(advice.fixed_decision)})"}
    verdicts = {
        name: "shown to be better" if beaten else "not shown to be better" for name, beaten in found.beats.items()
    }
    verdicts[advice.rule] = "this rule"
    infeasible = [f"{row['observed_infeasible']:,}" if "observed_infeasible" in row else MISSING for row in rows]
    columns = [
        Column("Rule", "name", [plain(name, 48) + remarks.get(str(name), "") for name in order]),
        risk_column("Certificate", [row["certificate"] for row in rows], "key"),
        Column("Fell short", "number", [out_of(row["observed_failures"], row["calibration_rows"]) for row in rows]),
        Column("Infeasible", "number", infeasible),
        Column(advice.terms.heading("Mean regret"), "number", [amount(row["mean_regret"]) for row in rows]),
        Column("The advice is", "group", [verdicts.get(name, MISSING) for name in order]),
    ]
    caption = (
        f"A certificate is an upper limit on the long-run risk of always following that rule. With "
        f"{level(found.comparison.confidence)} confidence they all hold. They describe no single case."
    )
    return Table("The rules in the past cases", caption, columns, len(rows))


def advised_pairings(advice: AdviceResult, most: int) -> list[Pairing]:
    """The decisions of the first `most` cases, the most frequent first, each against the best fixed decision."""
    fixed = advice.fixed_decision
    distinct, place = distinct_rows(advice.points[:most])
    points = distinct[place.bincount().argsort(descending=True, stable=True)]
    return [*(Pairing(point, None if point.allclose(fixed) else fixed) for point in points), Pairing(fixed)]
