"""What a monitor has seen so far."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...decide.rules import FixedRule
from ...decide.stream import Stream
from ..names import ShortNames
from ..terms import Terms

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Timeline:
    settled: "pd.DataFrame"
    """As from `Monitor.to_frame`."""
    waiting: "pd.DataFrame"
    """As `Monitor.waiting`."""
    decisions: Tensor
    """`[W, d]`: those of the waiting cases."""
    fixed_decision: Tensor | None
    """`[d]`, if the same decision is taken in every case."""
    names: ShortNames
    terms: Terms
    certificate: float
    level: float
    rate: float
    warnings: list[str]

    @classmethod
    def of(
        cls, stream: Stream, settled: "pd.DataFrame", waiting: "pd.DataFrame", unit: str | None, warnings: list[str]
    ) -> "Timeline":
        problem = stream.setting.problem
        decisions = torch.tensor([case.decision for case in stream.waiting], dtype=torch.float64).reshape(
            -1, problem.dim
        )
        fixed = stream.policy.point if isinstance(stream.policy, FixedRule) else None
        named = [decisions] if fixed is None else [decisions, fixed[None]]
        return cls(
            settled=settled,
            waiting=waiting,
            decisions=decisions,
            fixed_decision=fixed,
            names=ShortNames(problem.labels_of, problem.names, named),
            terms=Terms.of(stream.setting, unit),
            certificate=stream.alarm.certificate,
            level=stream.level.target,
            rate=stream.surcharge.rate,
            warnings=warnings,
        )

    @property
    def alarm(self) -> bool:
        return self.alarm_row is not None

    @property
    def alarm_row(self) -> int | None:
        """The settled case at which the alarm sounded."""
        sounded = self.settled["alarm"].to_numpy(bool)
        return int(sounded.argmax()) if sounded.any() else None
