"""What a decision is held to, and the unit that regrets are in."""

import math
from dataclasses import dataclass

from ..decide.setting import Setting
from .numbers import amount, level, plain

_LEADING_UNITS = ("$", "€", "£", "¥")


@dataclass(frozen=True)
class Terms:
    """A decision falls short when its regret is above `epsilon + relative_epsilon * |optimum|`."""

    epsilon: float
    relative_epsilon: float
    exact: bool
    """False if a heuristic's answer stands in for the optimum."""
    unit: str | None = None

    def __post_init__(self) -> None:
        check_unit(self.unit)

    @classmethod
    def of(cls, setting: Setting, unit: str | None) -> "Terms":
        return cls(setting.tolerance.epsilon, setting.tolerance.relative, setting.problem.exact, unit)

    @property
    def tolerance(self) -> str:
        """Such as "2 EUR plus 5%". Empty if no regret is accepted."""
        parts = []
        if self.epsilon:
            parts.append(self.with_unit(f"{self.epsilon:,.12g}"))
        if self.relative_epsilon:
            parts.append(level(self.relative_epsilon))
        return " plus ".join(parts)

    @property
    def goal(self) -> str:
        """What completes "the risk of not being"."""
        if self.tolerance:
            return f"within {self.tolerance} of {'optimal' if self.exact else 'the heuristic solution'}"
        return "optimal" if self.exact else "as good as the heuristic solution"

    @property
    def benchmark(self) -> str:
        """What regrets are measured against."""
        return "the best decision in hindsight" if self.exact else "what the heuristic solver finds in hindsight"

    @property
    def caveats(self) -> list[str]:
        if self.exact:
            return []
        return [
            f"Regrets are measured against {self.benchmark}. Against the true optimum, risks and regrets may be higher."
        ]

    def amount(self, regret: float) -> str:
        """Rounded up, with its unit."""
        return self.with_unit(amount(regret)) if math.isfinite(regret) else amount(regret)

    def limit(self, regret: float) -> str:
        """An upper limit on the regret."""
        return "no limit" if math.isinf(regret) else self.amount(regret)

    def with_unit(self, number: str) -> str:
        if not self.unit:
            return number
        return f"{self.unit}{number}" if self.unit in _LEADING_UNITS else f"{number} {plain(self.unit, 24)}"

    def heading(self, words: str) -> str:
        """For a column or an axis of bare amounts."""
        return f"{words} ({plain(self.unit, 24)})" if self.unit else words


def check_unit(unit: object) -> str | None:
    if unit is None or isinstance(unit, str):
        return unit
    raise ValueError(f"unit must be text, such as 'EUR' or 'minutes', not {unit!r:.80}.")
