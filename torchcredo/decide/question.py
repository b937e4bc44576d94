"""One call's decisions and cases, checked, and the columns that answer it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..conformal.checks import check_like_logged
from ..conformal.estimates import METHODS
from ..core.arguments import check_fits
from ..core.diagnostics import silenced
from ..data.cases import Cases, Rows
from ..data.conversion import ArrayLike
from ..data.schema import Given
from .blocks import Columns, Result, over_cases
from .calibration import Calibration
from .estimates import estimate, mean_cost, warn_of
from .plans import Plans
from .policy import Policy, decide, decide_in_rows, passed_over
from .record import Record, record_of
from .scoring import OWN_SOLVES, ExactScoring
from .setting import Setting
from .sharding import check_same
from .source import Draws

NO_CALIBRATION = "There is no calibration. Call calibrate(y) first, and again after each fit."
_NEEDS_RECORD = {"calibrated", "regret_bound"}


@dataclass(frozen=True, eq=False)
class Question:
    setting: Setting
    calibration: Calibration | None
    cases: Cases
    plans: Plans
    policy: Policy | None = None
    given_record: Record | None = None
    """The policy's record, if it is at hand."""

    @classmethod
    def read(
        cls,
        setting: Setting,
        calibration: Calibration | None,
        z: ArrayLike,
        given: Given,
        paired: bool,
        name: str = "z",
    ) -> "Question":
        """From a user's arguments. `z` holds decisions, or is a policy."""
        policy = z if callable(z) else None
        count = None
        if paired and policy is None:
            given.check_same_rows(z=z)
            alike = given.x is None and given.known is None and given.samples is None
            count = len(setting.read_points(z, name)[0]) if alike else None
        cases = setting.layout.read_cases(setting.problem, given, count)
        setting = setting.matched(cases)
        if calibration is not None:
            cases = calibration.placed(cases)
        if policy is not None:
            plans = decide(setting, policy, cases)
        elif paired:
            plans = setting.read_paired(z, cases.count, name)
        else:
            plans = setting.read_shared(z, name)
        return cls(setting, calibration, cases, plans, policy)

    @property
    def calibrated(self) -> Calibration:
        if self.calibration is None:
            raise ValueError(NO_CALIBRATION)
        return self.calibration

    @cached_property
    def record(self) -> Record | None:
        """How the plans fared in the calibration rows; None for paired decisions with no log to stand for them."""
        if self.given_record is not None:
            return self.given_record
        calibration = self.calibrated
        if self.policy is not None:
            return record_of(self.setting, calibration, decide_in_rows(self.setting, self.policy, calibration))
        plans = calibration.logged if self.plans.paired else self.plans
        return None if plans is None else record_of(self.setting, calibration, plans)

    @property
    def passed_over(self) -> int:
        """How many other ways of deciding lost to these in a choice that was made with the calibration rows."""
        if self.policy is not None:
            return passed_over(self.policy, self.calibrated)
        return 0 if self.plans.paired else self.calibrated.passed_over(self.plans.points)

    def answer(
        self, wanted: Sequence[str], level: float = 0.9, reduce: Callable[[Columns], Columns] | None = None
    ) -> Result:
        """The `wanted` columns `[B, W]`, or what `reduce` makes of each block's.

        They are "p", "e", "mc", "calibrated", "regret_bound" at `level`, and "objective" and "score", which break ties.
        """
        self._check_answerable(wanted)
        if reduce is None:
            check_fits(len(self.cases) * self.plans.width * len(wanted), self.setting.device)
        like_logged = self.plans.paired and self.policy is None and bool(_NEEDS_RECORD & {*wanted})
        kept = [*wanted, "score"] if like_logged else wanted

        def from_draws(plans: Plans, cases: Cases) -> Result:
            return self._from_draws(plans, cases, kept, level)

        def completed(plans: Plans, cases: Cases, drawn: Result) -> Result:
            columns = self._with_calibration(plans, cases, drawn.columns, kept, level)
            columns = {name: columns[name] for name in kept if name in columns}
            return Result(columns if reduce is None else reduce(columns), drawn.findings)

        def both(plans: Plans, cases: Cases) -> Result:
            return completed(plans, cases, from_draws(plans, cases))

        if self.cases.differ:
            self._check_shards(wanted, level)
            result = over_cases(both, self.setting, self.plans, self.cases)
        else:
            result = completed(self.plans, self.cases, over_cases(from_draws, self.setting, self.plans, self.cases))
        if self.calibration is not None:
            self.calibration.check_near(self.cases)
        warn_of(result.findings, self.setting)
        if like_logged:
            self._check_like_logged(result.columns.get("score"))
        return result

    def shaped(self, column: Tensor) -> Tensor:
        """A column `[B, W]`, without the axes that the user's arguments lacked."""
        values = column[:, 0] if self.plans.paired or self.plans.single else column
        return values if self.cases.count else values[0]

    def _check_answerable(self, wanted: Sequence[str]) -> None:
        methods = [method for method in METHODS if method in wanted]
        if {"p", "e"} & {*methods}:
            self.setting.problem.require_margins()
        if {"p", "e", *_NEEDS_RECORD} & {*wanted}:
            self.calibrated.check_groups(self.cases)
        if methods and not self.setting.source.serves(self.cases):
            raise ValueError(
                f"method={methods[0]!r} needs a scenario model. Give Credo one, pass samples, or use 'calibrated'."
            )
        if _NEEDS_RECORD & {*wanted} and self.record is None:
            raise ValueError(
                "The calibrated risk of paired decisions needs the logged ones: calibrate(y, decisions=...). Or "
                "pass z as a policy, a function from contexts to decisions."
            )

    def _check_shards(self, wanted: Sequence[str], level: float) -> None:
        if not self.setting.shard:
            return
        held: list[object] = [list(wanted), level]
        if self.calibration is not None:
            rows = self.calibration.rows
            held += [rows.y, rows.cases.x, rows.cases.known, rows.cases.samples, rows.cases.groups]
            training = self.calibration.training
            held.append(None if training is None else training.y)
        if _NEEDS_RECORD & {*wanted} and self.record is not None:
            held.append(self.record.plans.digest)
        check_same(*held)

    def _with_calibration(
        self, plans: Plans, cases: Cases, drawn: Columns, wanted: Sequence[str], level: float
    ) -> Columns:
        columns = dict(drawn)
        if "objective" in wanted and "objective" not in columns:
            columns["objective"] = self._past_mean_cost(plans, cases)
        if "mc" in columns and cases.codes is not None:
            columns["mc"] = columns["mc"].masked_fill(cases.codes[:, None] < 0, 1.0)
        record = self.record if _NEEDS_RECORD & {*wanted} else None
        if record is None:
            return columns
        if record.informed:
            hopeless = columns.get("hopeless")
        else:
            hopeless = ruled_out(self.setting, plans, cases, self.calibrated.rows)
        if "calibrated" in wanted:
            columns["calibrated"] = _raised(record.calibrated_risk(columns, cases), hopeless, 1.0)
        if "regret_bound" in wanted:
            columns["regret_bound"] = _raised(record.regret_bound(columns, cases, level), hopeless, math.inf)
        return columns

    def _from_draws(self, plans: Plans, cases: Cases, wanted: Sequence[str], level: float) -> Result:
        setting = self.setting
        if not setting.source.serves(cases):
            return Result({})
        scored = self._scored_columns(wanted)
        scoring = self.calibrated.scoring(setting) if scored else ExactScoring(setting)
        if not any(method in wanted for method in METHODS):
            scored += ["objective"] * ("objective" in wanted)
            return scoring.columns(plans, cases, scored, level) if scored else Result({})
        tables = self.calibration.tables(strict=not setting.problem.continuous) if self.calibration else []
        result = estimate(setting, plans, cases, wanted, tables)
        is_mc = isinstance(scoring, ExactScoring) and not setting.problem.constraints_vary
        if scored == ["score"] and is_mc and setting.layout.thinned(cases) is cases:
            result.columns["score"] = result.columns["mc"]
        elif scored:
            result.columns.update(scoring.columns(plans, cases, scored, level).columns)
        return result

    def _scored_columns(self, wanted: Sequence[str]) -> list[str]:
        informed = bool(_NEEDS_RECORD & {*wanted}) and self.record is not None and self.record.informed
        scored = []
        if "score" in wanted or (informed and "calibrated" in wanted):
            scored.append("score")
        if informed and "regret_bound" in wanted:
            scored.append("quantile")
        return scored

    def _past_mean_cost(self, plans: Plans, cases: Cases) -> Tensor:
        """With nothing to draw from, the mean over the calibration rows."""
        record = record_of(self.setting, self.calibrated, plans.shared())
        problem = self.setting.problem
        if problem.has_recourse or problem.known_dim:
            regrets = record.regrets()
            mean = (regrets.values + regrets.optimum.nan_to_num(0.0, 0.0, 0.0)[:, None]).mean(0, keepdim=True)
        else:
            rows = self.calibrated.rows
            mean = mean_cost(self.setting, plans.shared(), Draws(rows.y[:, None], rows.rounding), Cases())
        return mean.expand(len(cases), -1) if plans.assignment is None else mean.T[plans.assignment]

    def _check_like_logged(self, scores: Tensor | None) -> None:
        record = self.record
        if record is None:
            return
        if scores is not None:
            check_like_logged(record.scores()[:, 0], scores[:, 0])
            return
        # With no model, a decision's score is its failure rate over all the calibration rows.
        rates = [
            record_of(self.setting, self.calibrated, plans.shared()).failed().double().mean(0)[plans.assignment]
            for plans in (record.plans, self.plans)
        ]
        check_like_logged(*rates, each=True)


def ruled_out(setting: Setting, plans: Plans, cases: Cases, past: Rows) -> Tensor | None:
    """`[b, W]`: where a case's known inputs make a decision infeasible, whichever of a few past scenarios comes."""
    if cases.known is None or not setting.problem.constraints_vary:
        return None
    infeasible = cases.known.new_ones(len(cases), plans.width, dtype=torch.bool)
    for scenario in past.thinned(OWN_SOLVES).y:
        draws = Draws(scenario.expand(1, len(cases), -1), past.rounding)
        with silenced():
            infeasible &= setting.problem.costs(setting.ask_of_draws(plans, draws, cases)).isinf()
        if not infeasible.any():
            break
    return infeasible


def _raised(values: Tensor, where: Tensor | None, to: float) -> Tensor:
    return values if where is None else values.masked_fill(where, to)
