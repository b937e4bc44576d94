"""How some plans fared in the calibration rows, and what that says of new cases."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ..conformal import VennAbers
from ..conformal.regret_bound import excess_of, excess_quantile, regret_bound
from ..core.memo import WarningMemo
from ..data.cases import Cases
from ..problems.legacy import Regrets
from .blocks import Columns, over_cases
from .calibration import Calibration
from .outcomes import failures, judged_by_regrets
from .plans import Plans
from .scoring import wants_exact_scores
from .setting import Setting

Value = TypeVar("Value")

_MOST_KEPT_REGRETS = 2**22
_MOST_KEPT_RESULTS = 4096


def record_of(setting: Setting, calibration: Calibration, plans: Plans) -> "Record":
    """`plans` are shared by the rows, or paired with them."""
    key = setting.key, plans.digest
    record = calibration.records.get(key, lambda: Record(setting, calibration, replace(plans, single=False)))
    return record if record.setting.source.model is setting.source.model else record.within(setting)


class Record:
    """Matrices are `[n, W]`. A `code` limits the rows to one group's. Each result is worked out once."""

    def __init__(
        self, setting: Setting, calibration: Calibration, plans: Plans, memo: WarningMemo | None = None
    ) -> None:
        self.setting = replace(setting, shard=False)
        self.calibration = calibration
        self.plans = plans
        self.query = setting.ask_of_rows(plans, calibration.rows)
        self._memo = memo or WarningMemo(_MOST_KEPT_RESULTS)

    def within(self, setting: Setting) -> "Record":
        """The same record, for a setting that holds another copy of the same model."""
        return Record(setting, self.calibration, self.plans, self._memo)

    def remembered(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """For results that depend on nothing but this record and the `key`."""
        return self._memo.get(key, compute)

    @property
    def informed(self) -> bool:
        """Whether draws tell the rows apart."""
        cases = self.calibration.rows.cases
        return self.setting.source.serves(cases) and (cases.differ or self.plans.paired)

    @property
    def scored_by_mc(self) -> bool:
        """Whether the scores are the estimate `mc`."""
        return self.informed and wants_exact_scores(self.setting, self.calibration.rows.cases)

    def regrets(self) -> Regrets:
        if len(self.query.y) * self.plans.width > _MOST_KEPT_REGRETS:
            return self.setting.problem.regrets(self.query)
        return self.remembered("regrets", lambda: self.setting.problem.regrets(self.query))

    def regrets_of(self, columns: Tensor) -> Regrets:
        """Of some of the decisions, without working out all the others again."""
        if self.plans.paired or len(self.query.y) * self.plans.width <= _MOST_KEPT_REGRETS:
            regrets = self.regrets()
            return Regrets(regrets.values[:, columns], regrets.optimum)
        some = replace(self.plans.decisions, points=self.plans.points[columns])
        return self.setting.problem.regrets(replace(self.query, decisions=some))

    def beyond_share(self, regrets: Regrets) -> Tensor:
        """The least `epsilon` at which each decision would have stood in each row, given the relative tolerance."""
        tolerance = replace(self.query.tolerance, epsilon=0.0)
        return (regrets.values - tolerance.allowed(regrets.optimum)[:, None]).clamp_min(0)

    def failed(self) -> Tensor:
        def judge() -> Tensor:
            problem = self.setting.problem
            return failures(problem, self.query, self.regrets() if judged_by_regrets(problem, self.query) else None)

        return self.remembered("failed", judge)

    def failures(self, code: int | None = None) -> tuple[Tensor, int]:
        """Each decision's number of failures, and the number of rows."""

        def count() -> tuple[Tensor, int]:
            failed = self.failed()[self.calibration.members(code)]
            return failed.sum(0), len(failed)

        return self.remembered(("failures", code), count)

    def infeasible(self, code: int | None = None) -> Tensor:
        """`[W]`: in how many rows each decision broke a constraint that varies."""
        infeasible = self.regrets().infeasible if self.setting.problem.constraints_vary else None
        if infeasible is None:
            return self.query.y.new_zeros(self.plans.width, dtype=torch.long)
        return infeasible[self.calibration.members(code)].sum(0)

    def scores(self) -> Tensor:
        """A constant, unless the record is informed."""
        if not self.informed:
            return self.query.y.new_ones(1, 1).expand(len(self.query.y), self.plans.width)
        return self.remembered("scores", lambda: self._outlook(["score"])["score"])

    def excesses(self, level: float) -> Tensor:
        """By how much each regret exceeded the `level` quantile of its draws, in units of its scale."""
        regrets = self.regrets().values
        if not self.informed:
            return regrets
        outlook = self.remembered(("quantiles", level), lambda: self._outlook(["quantile"], level))
        return excess_of(regrets, outlook["quantile"], outlook["scale"])

    def calibrated_risk(self, outlook: Columns, cases: Cases) -> Tensor:
        """`[b, W]`, for new cases. If the record is not informed it is `(failures + 1) / (n + 1)`."""
        risk = self.query.y.new_ones(len(cases), self.plans.width)
        for code, members in _by_group(cases):
            if self.informed:
                risk[members] = self._venn_abers(code)(outlook["score"][members])
            else:
                count, rows = self.failures(code)
                risk[members] = (count + 1).double() / (rows + 1)
        return risk

    def regret_bound(self, outlook: Columns, cases: Cases, level: float) -> Tensor:
        """`[b, W]`, for new cases."""
        bound = self.query.y.new_full((len(cases), self.plans.width), math.inf)
        for code, members in _by_group(cases):
            excess = self._excess_quantile(code, level)
            if self.informed:
                bound[members] = regret_bound(outlook["quantile"][members], outlook["scale"][members], excess)
            else:
                bound[members] = excess
        return bound

    def _venn_abers(self, code: int | None) -> VennAbers:
        def fit() -> VennAbers:
            rows = self.calibration.members(code)
            return VennAbers(self.scores()[rows], self.failed()[rows])

        return self.remembered(("Venn-Abers", code), fit)

    def _excess_quantile(self, code: int | None, level: float) -> Tensor:
        return self.remembered(
            ("excess", code, level),
            lambda: excess_quantile(self.excesses(level)[self.calibration.members(code)], level),
        )

    def _outlook(self, wanted: Sequence[str], level: float = 0.9) -> Columns:
        scoring = self.calibration.scoring(self.setting)
        cases = replace(self.calibration.rows.cases, codes=None)
        result = over_cases(
            lambda plans, some: scoring.columns(plans, some, wanted, level), self.setting, self.plans, cases
        )
        return result.columns


def _by_group(cases: Cases) -> list[tuple[int | None, Tensor | slice]]:
    """The code and the members of each group that has calibration rows."""
    if cases.codes is None:
        return [(None, slice(None))]
    return [(code, cases.codes == code) for code in cases.codes.unique().tolist() if code >= 0]
