"""Cases that arrive in order: a reading for each, and the updates when its outcome comes in."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..conformal.calibrators import ConformalQuantile, VennAbers
from ..conformal.online import Alarm, MovingLevel, Surcharge
from ..core.diagnostics import issue
from ..data.cases import Cases, Rows
from ..programs.base import Decisions
from .calibration import Calibration
from .config import Columns, Config, points_of
from .rules import FixedRule, Policy, decide, validate
from .scenarios import observed
from .simulation import Simulator
from .validation import Validation, outcomes, without_draws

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

    config: Config
    calibration: Calibration
    policy: Policy
    simulator: Simulator | None
    """None if no draws tell the cases apart."""
    calibrators: dict[Hashable, tuple[VennAbers, ConformalQuantile]]
    """Of the risk and of the regret, on the CPU, for each group; under None if there are no groups."""
    surcharge: Surcharge
    level: MovingLevel
    alarm: Alarm
    waiting: deque[Waiting] = field(default_factory=deque)
    settled: list[Settled] = field(default_factory=list)
    cases_seen: int = 0

    @classmethod
    def start(cls, validation: Validation, policy: Policy, certificate: float, level: float, rate: float) -> "Stream":
        """From the `validation` of the policy in the calibration rows."""
        calibration = validation.calibration
        validation.summaries(["failure", "regret"], level)
        groups: dict[int | None, Hashable] = dict(enumerate(calibration.labels))
        calibrators = {}
        for code, group in (groups or {None: None}).items():
            risk = validation.venn_abers(code)
            regret = validation.conformal_quantile("regret", level, code)
            on_host = VennAbers(risk.levels.cpu(), risk.rows.cpu(), risk.failures.cpu())
            calibrators[group] = on_host, ConformalQuantile(regret.excesses.cpu())
        return cls(
            config=validation.config,
            calibration=calibration,
            policy=policy,
            simulator=validation.simulator if validation.informed else None,
            calibrators=calibrators,
            surcharge=Surcharge(rate),
            level=MovingLevel(level, _LEVEL_RATE_SHARE * rate),
            alarm=Alarm(certificate),
        )

    def predict(self, cases: Cases, labels: Sequence[Hashable]) -> list[Waiting]:
        """Give these cases their readings, and let them wait."""
        self.calibration.check_groups(cases)
        decisions = decide(self.config, self.policy, cases)
        summaries = {name: values[:, 0].cpu() for name, values in self._summaries(decisions, cases).items()}
        scores, quantiles, scales = summaries["score"], summaries["regret quantile"], summaries["regret scale"]
        hopeless = summaries.get("infeasible", scores < 0)
        groups = cases.groups or [None] * len(cases)
        calibrators = [self.calibrators.get(group) or _no_rows() for group in groups]
        bounds = torch.cat([regret.correction(self.level.value) for _, regret in calibrators])
        if self.simulator is not None:
            bounds = ConformalQuantile.bound(quantiles, scales, bounds, least=0.0)
        calibrated = [risk.at(score) for (risk, _), score in zip(calibrators, scores.tolist(), strict=True)]
        risks = [
            self.surcharge.reading(1.0 if lost else risk)
            for risk, lost in zip(calibrated, hopeless.tolist(), strict=True)
        ]
        columns = (
            range(self.cases_seen, self.cases_seen + len(cases)),
            labels,
            groups,
            points_of(decisions).tolist(),
            [decisions.rounding] * len(cases),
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
        points = y.new_tensor([case.decision for case in oldest])
        own = torch.arange(len(y), device=y.device)
        decisions = Decisions(points, max(case.rounding for case in oldest), assignment=own)
        known = y.new_tensor([case.known for case in oldest]) if self.config.problem.known_dim else None
        rows = Rows(y, rounding, Cases(len(y), known=known))
        losses, warnings = outcomes(
            self.config, decisions, rows, self.config.program.solve(observed(rows), points=False)
        )
        for warning in warnings:
            issue(warning)
        regrets = losses["regret"][:, 0]
        quantiles, scales = y.new_tensor([(case.quantile, case.scale) for case in oldest]).T
        excesses = ConformalQuantile.excess(regrets, quantiles, scales)
        for outcome in zip(regrets.tolist(), losses["failure"][:, 0].tolist(), excesses.tolist(), strict=True):
            self._settle(self.waiting.popleft(), *outcome)

    def _settle(self, case: Waiting, regret: float, failed: bool, excess: float) -> None:
        if case.group not in self.calibrators:
            self.calibrators[case.group] = _no_rows()
        risk, bound = self.calibrators[case.group]
        risk.append(case.score, failed)
        bound.append(excess)
        self.surcharge.update(case.risk, failed)
        self.level.update(regret > case.regret_bound)
        self.alarm.update(failed)
        self.settled.append(
            Settled(case.case, case.label, case.group, case.risk, case.regret_bound, regret, failed, self.alarm.sounded)
        )

    def _summaries(self, decisions: Decisions, cases: Cases) -> Columns:
        def summarise(own: Decisions, some: Cases) -> Columns:
            if self.simulator is None:
                return without_draws(self.config, self.calibration.rows, own, some)
            return self.simulator(own, some, ["failure", "regret"], self.level.target)

        return self.config.over_cases(summarise, decisions, cases)


def follow(config: Config, calibration: Calibration, z: Any, level: float, rate: float) -> Stream:
    """Start a stream for one decision, or a policy."""
    if z is None:
        raise ValueError("z must be a decision, a policy or an Advice.")
    validation = validate(config, calibration, z if callable(z) else config.read_shared(z)[0])
    decisions = validation.decisions
    if decisions.width > 1:
        raise ValueError(f"z holds {decisions.width} decisions, but a monitor follows one. Pass one, or a policy.")
    policy = z if callable(z) else FixedRule(config, decisions.points[0], decisions.rounding)
    return Stream.start(validation, policy, float(validation.certify(_CONFIDENCE)), level, rate)


def _no_rows() -> tuple[VennAbers, ConformalQuantile]:
    none = torch.empty(0, 1, dtype=torch.float64, device="cpu")
    return VennAbers.fit(none, none), ConformalQuantile.fit(none)
