"""Holding the model's estimates against the failures in the calibration rows."""

from ..conformal.checks import check_contradiction
from ..conformal.estimates import METHODS
from ..data.cases import Cases
from .blocks import Columns, Result, over_cases
from .estimates import estimate
from .plans import Plans
from .question import Question
from .record import Record


def check_estimates(question: Question, columns: Columns, level: float) -> None:
    """Warn of each estimate among `columns` that the rows contradict. A sound one has a chance of `level`."""
    methods = [method for method in METHODS if method in columns]
    record = question.record if methods else None
    if record is None:
        return
    source = question.setting.source
    past = record.calibration.rows.cases
    if record.informed:
        for method, mean in _means_in_rows(record, methods).items():
            check_contradiction(method, mean, *record.failures(), level, source.independent_draws(past))
        return
    codes = [None] if question.cases.codes is None else question.cases.codes.tolist()
    for code in dict.fromkeys(codes):
        for method in methods if code != -1 else ():
            check_contradiction(method, columns[method][codes.index(code)], *record.failures(code), level, source.count)


def _means_in_rows(record: Record, methods: list[str]) -> Columns:
    """Each estimate's mean over the calibration rows, unless a cheaper look shows that none can be contradicted."""
    failures, rows = record.failures()
    mean_score = record.scores().mean(0)
    # p and e are never below mc, so they cost margins only where the score is well short of the failure rate.
    if not (mean_score < (failures - failures.sqrt()) / rows).any():
        return {}
    setting = record.setting
    if methods == ["mc"] and record.scored_by_mc:
        return {"mc": mean_score}
    tables = record.calibration.tables(strict=not setting.problem.continuous)

    def work(plans: Plans, cases: Cases) -> Result:
        return estimate(setting, plans, cases, methods, tables)

    def means() -> Columns:
        columns = over_cases(work, setting, record.plans, record.calibration.rows.cases).columns
        return {method: columns[method].mean(0) for method in methods}

    return record.remembered(("means", *methods), means)
