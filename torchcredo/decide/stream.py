"""Cases that arrive in order: a reading for each, and the updates when its outcome comes in."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..conformal.evidence import Evidence
from ..conformal.online import Alarm, MovingLevel, Surcharge
from ..conformal.regret_bound import excess_of, regret_bound
from ..data.cases import Cases, Rows
from ..programs.base import Decisions
from .blocks import over_cases
from .calibration import Calibration
from .certificates import certify, entry_of
from .outcomes import failures
from .plans import Plans
from .policy import Policy, decide
from .question import ruled_out
from .record import Record
from .rules import FixedRule
from .scoring import Scoring
from .setting import Setting

_LEVEL_RATE_SHARE = 0.5
"""The level moves more slowly than the surcharge, since a level of 1 gives an infinite bound."""
_CONFIDENCE = 0.95


class Waiting(NamedTuple):
    """A case that has its reading but no outcome yet."""

    case: int
    label: Hashable
    group: Hashable
    decision: list[float]
    rounding: float
    known: list[float]
    score: float
    quantile: float
    scale: float
    risk: float
    regret_bound: float


class Settled(NamedTuple):
    case: int
    label: Hashable
    group: Hashable
    risk: float
    regret_bound: float
    regret: float
    failed: bool
    alarm: bool


@dataclass(eq=False)
class Stream:
    """One way of deciding, followed through time. A call that raises changes nothing."""

    setting: Setting
    calibration: Calibration
    policy: Policy
    scoring: Scoring | None
    """None if no draws tell the cases apart."""
    evidence: dict[Hashable, Evidence]
    """For each group; under None if there are no groups."""
    surcharge: Surcharge
    level: MovingLevel
    alarm: Alarm
    waiting: deque[Waiting] = field(default_factory=deque)
    settled: list[Settled] = field(default_factory=list)
    cases_seen: int = 0

    @classmethod
    def start(cls, record: Record, policy: Policy, certificate: float, level: float, rate: float) -> "Stream":
        """From the `record` of the policy in the calibration rows."""
        calibration = record.calibration
        columns = record.scores()[:, 0], record.failed()[:, 0], record.excesses(level)[:, 0]
        groups: dict[int | None, Hashable] = dict(enumerate(calibration.labels))
        return cls(
            setting=record.setting,
            calibration=calibration,
            policy=policy,
            scoring=calibration.scoring(record.setting) if record.informed else None,
            evidence={
                group: Evidence.of(*(column[calibration.members(code)] for column in columns))
                for code, group in (groups or {None: None}).items()
            },
            surcharge=Surcharge(rate),
            level=MovingLevel(level, _LEVEL_RATE_SHARE * rate),
            alarm=Alarm(certificate),
        )

    def predict(self, cases: Cases, labels: Sequence[Hashable]) -> list[Waiting]:
        """Give these cases their readings, and let them wait."""
        self.calibration.check_groups(cases)
        plans = decide(self.setting, self.policy, cases)
        scores, quantiles, scales, hopeless = self._outlook(plans, cases)
        groups = cases.groups or [None] * len(cases)
        evidence = [self.evidence.get(group) or Evidence() for group in groups]
        excesses = quantiles.new_tensor([own.excess_quantile(self.level.value) for own in evidence])
        bounds = excesses if self.scoring is None else regret_bound(quantiles, scales, excesses)
        calibrated = [own.calibrated_risk(score) for own, score in zip(evidence, scores.tolist(), strict=True)]
        risks = [
            self.surcharge.reading(1.0 if lost else risk)
            for risk, lost in zip(calibrated, hopeless.tolist(), strict=True)
        ]
        columns = (
            range(self.cases_seen, self.cases_seen + len(cases)),
            labels,
            groups,
            plans.points.tolist(),
            [plans.decisions.rounding] * len(cases),
            [[]] * len(cases) if cases.known is None else cases.known.tolist(),
            scores.tolist(),
            quantiles.tolist(),
            scales.tolist(),
            risks,
            bounds.masked_fill(hopeless, math.inf).tolist(),
        )
        fresh = [Waiting(*values) for values in zip(*columns, strict=True)]
        self.waiting.extend(fresh)
        self.cases_seen += len(fresh)
        return fresh

    def observe(self, y: Tensor, rounding: float) -> None:
        """Settle the oldest waiting cases with their scenarios, `[m, p]`."""
        oldest = [self.waiting[place] for place in range(len(y))]
        y = y.double()
        decisions = Decisions(y.new_tensor([case.decision for case in oldest]), max(case.rounding for case in oldest))
        plans = Plans(decisions, torch.arange(len(y), device=y.device))
        known = y.new_tensor([case.known for case in oldest]) if self.setting.problem.known_dim else None
        query = self.setting.ask_of_rows(plans, Rows(y, rounding, Cases(len(y), known=known)))
        regrets = self.setting.problem.regrets(query)
        failed = failures(self.setting.problem, query, regrets)[:, 0]
        quantiles, scales = y.new_tensor([(case.quantile, case.scale) for case in oldest]).T
        excesses = excess_of(regrets.values[:, 0], quantiles, scales)
        for outcome in zip(regrets.values[:, 0].tolist(), failed.tolist(), excesses.tolist(), strict=True):
            self._settle(self.waiting.popleft(), *outcome)

    def _settle(self, case: Waiting, regret: float, failed: bool, excess: float) -> None:
        self.evidence.setdefault(case.group, Evidence()).append(case.score, failed, excess)
        self.surcharge.update(case.risk, failed)
        self.level.update(regret > case.regret_bound)
        self.alarm.update(failed)
        self.settled.append(
            Settled(case.case, case.label, case.group, case.risk, case.regret_bound, regret, failed, self.alarm.sounded)
        )

    def _outlook(self, plans: Plans, cases: Cases) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each case's score, quantile and scale, and whether its decision is sure to be infeasible."""
        scoring = self.scoring
        ones = plans.decisions.points.new_ones(len(cases), 1)
        if scoring is None:
            columns = {"score": ones, "quantile": 0 * ones, "scale": ones}
            hopeless = ruled_out(self.setting, plans, cases, self.calibration.rows)
        else:
            level = self.level.target
            wanted = ("score", "quantile")
            columns, _ = over_cases(
                lambda own, some: scoring.columns(own, some, wanted, level), self.setting, plans, cases
            )
            hopeless = columns.get("hopeless")
        hopeless = ones < 0 if hopeless is None else hopeless
        return columns["score"][:, 0], columns["quantile"][:, 0], columns["scale"][:, 0], hopeless[:, 0]


def follow(setting: Setting, calibration: Calibration, z: Any, level: float, rate: float) -> Stream:
    """Start a stream for one decision, or a policy."""
    if z is None:
        raise ValueError("z must be a decision, a policy or an Advice.")
    entry = entry_of(setting, calibration, z)
    plans = entry.record.plans
    if plans.width > 1:
        raise ValueError(f"z holds {plans.width} decisions, but a monitor follows one. Pass one, or a policy.")
    policy = z if callable(z) else FixedRule(setting, plans.points[0], plans.decisions.rounding)
    return Stream.start(entry.record, policy, float(certify(entry, _CONFIDENCE)), level, rate)
