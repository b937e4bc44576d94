"""Choosing the least risky of some candidates, and certifying that way of choosing."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..data.cases import Cases
from ..programs.base import Decisions
from .calibration import Calibration
from .config import Columns, Config, Method
from .estimates import Estimates, Estimator
from .rules import Choice, Rule, validate
from .scenarios import first_best
from .validation import Validation


def least_calibrated_risk(validation: Validation, cases: Cases) -> Tensor:
    """`[B]`: each case's choice among the validated decisions. Ties go to the score, then to the mean cost."""
    validation.prepare(cases, ["failure"])

    def choose(candidates: Decisions, some: Cases) -> Columns:
        columns = validation.describe(candidates, some)
        columns["calibrated"] = validation.calibrate(columns, some, ["failure"])["calibrated"]
        return {"best": first_best(columns, "calibrated", "model risk", "score", "objective")}

    return validation.config.over_cases(choose, validation.decisions, cases)["best"][:, 0]


def least_estimate(
    config: Config, calibration: Calibration | None, candidates: Decisions, cases: Cases, method: Method
) -> Estimates:
    """Each case's choice by one of the paper's estimates, as the column "best". Ties go to `mc`, then to the cost."""

    def choose(_: Decisions, some: Cases, columns: Columns) -> Columns:
        best = first_best(columns, method, "mc", "objective")
        winners = {name: values.gather(1, best) for name, values in columns.items()} | {"best": best}
        if "gap" in columns:
            winners["gap"] = columns["gap"].amax(1, keepdim=True)
        return winners

    return Estimator(config, calibration, cases, [method, "objective"])(candidates, cases, choose)


@dataclass(frozen=True, eq=False, repr=False)
class SelectionRule(Rule):
    """The policy "take the least risky candidate", with its own copy of the model and its own calibration rows."""

    calibration: Calibration | None
    options: Decisions
    method: Method

    def __repr__(self) -> str:
        return f"SelectionRule({len(self.options)} candidates, method={self.method!r})"

    @property
    def candidates(self) -> Tensor:
        return self.options.points

    def _decide(self, cases: Cases) -> Decisions:
        config = self.config.for_choosing()
        cases = replace(config.schema.thinned(cases), groups=None, codes=None)
        if self.calibration is not None and self.method == "calibrated":
            best = least_calibrated_risk(Validation(config, self.calibration, self.options), cases)
        else:
            best = least_estimate(config, self.calibration, self.options, cases, self.method).columns["best"][:, 0]
        return replace(self.options, assignment=best)


class Selection(NamedTuple):
    """A way of choosing, and an upper limit on the risk of following it."""

    policy: SelectionRule
    """Call it with contexts `[B, q]` for decisions `[B, d]`; with nothing, if there are no covariates."""
    certificate: Tensor


def certified_selection(
    config: Config, calibration: Calibration, candidates: Decisions, method: Method, confidence: float
) -> Selection:
    """With "mc" the policy needs no rows, and all certify it. Otherwise a random half choose and the rest certify."""
    policy = SelectionRule(calibration.frozen(config), None, candidates, method)
    held_out = calibration
    if method != "mc":
        if len(calibration.rows) < 2:
            raise ValueError(f"method={method!r} needs two calibration rows, one to choose and one to certify.")
        own_rows, other_rows = calibration.split(len(calibration.rows) // 2, config.sampler.seed)
        choice = Choice(calibration.digest, among=1, built_on_rows=True)
        policy = replace(policy, calibration=calibration.part(own_rows, grouped=False), choice=choice)
        held_out = calibration.part(other_rows, grouped=False)
    certificate = validate(config, held_out, policy).certify(confidence)[0]
    return Selection(policy, certificate.to(calibration.rows.y.dtype))
