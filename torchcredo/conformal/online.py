"""What can be promised of cases that arrive in order, with no assumption about how they come about."""

import math
from dataclasses import dataclass, field

_ODDS_RATIOS = (1.5, 3.0, 10.0)
_HORIZON = 300
_MOST_WEALTH = 1e100
FALSE_ALARM = 0.05


@dataclass
class Surcharge:
    """What is added to the calibrated risk, so that the readings keep up with the failures.

    If at most k cases ever wait, `value` stays below `1 + k rate`. Summing the updates gives, for any sequence and
    over any stretch of it, `failures <= sum of the readings + 1 / rate + k`.
    """

    rate: float
    value: float = 0.0

    def reading(self, calibrated: float) -> float:
        return min(1.0, calibrated + self.value)

    def update(self, reading: float, failed: bool) -> None:
        self.value = max(0.0, self.value + self.rate * (failed - reading))


@dataclass
class MovingLevel:
    """The level at which to ask for a regret bound, so that the share of misses stays near `1 - target`.

    This is the adaptive conformal inference of Gibbs and Candès. From a level of 1 on the bound is infinite, and the
    level never falls further below the target than 1 lies above it. So for any sequence and over any stretch of T
    cases, `misses <= (1 - target) (T + 2 / rate) + k`.
    """

    target: float
    rate: float
    shift: float = 0.0

    @property
    def value(self) -> float:
        return self.target + self.shift

    def update(self, missed: bool) -> None:
        allowed = 1 - self.target
        self.shift = max(-allowed, self.shift + self.rate * (missed - allowed))


@dataclass
class Alarm:
    """Bets against "each case fails with chance at most `certificate`", with a new stake at every case.

    The stakes sum to 1. While the claim is true the wealth is a supermartingale, so by Ville's inequality it ever
    reaches `1 / FALSE_ALARM` with chance at most `FALSE_ALARM`. Once the alarm has sounded it stays on.
    """

    certificate: float
    cases: int = 0
    staked: list[float] = field(default_factory=lambda: [0.0] * len(_ODDS_RATIOS))
    """What the stakes placed so far are worth, for each odds ratio."""
    sounded: bool = False

    @property
    def wealth(self) -> float:
        return sum(self.staked) / len(self.staked) + _unstaked(self.cases)

    def update(self, failed: bool) -> None:
        stake = _unstaked(self.cases) - _unstaked(self.cases + 1)
        self.staked = [
            min(_MOST_WEALTH, (worth + stake) * odds**failed / (1 + self.certificate * (odds - 1)))
            for worth, odds in zip(self.staked, _ODDS_RATIOS, strict=True)
        ]
        self.cases += 1
        self.sounded = self.sounded or self.wealth >= 1 / FALSE_ALARM


def _unstaked(cases: int) -> float:
    """It runs out slowly, so that a change after many cases is seen nearly as soon as an early one."""
    return math.sqrt(_HORIZON / (_HORIZON + cases))
