"""Choosing what to advise: form a few rules without the calibration rows, certify them together, take the best."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..data.cases import Cases
from .calibration import Calibration
from .certificates import Comparison, compare, entries_of
from .plans import Plans
from .policy import Choice, Rule
from .rules import FixedRule, ModelRule, best_fixed_decision, past_scenarios
from .selection import split_at_random
from .setting import Aim, Setting

FIXED = "best fixed decision"
LEAST_RISKY = "least risky"
BEST_ON_AVERAGE = "best on average"

_SHARE_SET_ASIDE = 4


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The rule that won, and everything that its numbers rest on."""

    setting: Setting
    """With a model that no later fit can change."""
    calibration: Calibration
    """The rows that vouch for the rule."""
    name: str
    rule: Rule
    fixed: FixedRule
    comparison: Comparison
    by: Aim
    tests: int
    """Among how many paired tests the confidence is shared: one for each rule that might have won, and each rival."""
    beats: dict[Hashable, bool]
    """Whether the rule is shown to beat the best fixed decision, and each of the user's own."""
    set_aside: int
    """How many calibration rows stood in for training rows."""

    @property
    def certificate(self) -> float:
        return self.comparison.certificates[self.name]


def recommend(
    setting: Setting,
    calibration: Calibration,
    candidates: Plans | None,
    by: Aim,
    confidence: float,
    against: Mapping[Any, Any],
) -> Recommendation:
    """`against` holds decisions and policies of the user's. They are compared, but cannot be advised."""
    if taken := {FIXED, LEAST_RISKY, BEST_ON_AVERAGE} & set(against):
        raise ValueError(f"against uses the name {taken.pop()!r}, which is that of a built-in rule. Choose another.")
    setting = calibration.frozen(setting)
    vouching = _with_training(calibration, setting.source.seed)
    # A mistake in one of the user's rules is to show before the long work.
    own = entries_of(setting, vouching, against)
    key = ("rules", setting.key, candidates and candidates.digest, by)
    rules = vouching.derived.get(key, lambda: _rules(setting, vouching, candidates, by))
    comparison = compare(entries_of(setting, vouching, rules) | own, confidence)

    def standing(name: str) -> tuple[float, float]:
        if by == "risk":
            return comparison.failures(name), comparison.mean_regret(name)
        return comparison.mean_regret(name), comparison.failures(name)

    # One case's optimum may be infeasible in another, so it is advised only if that would have been seen.
    fixed_is_checked = candidates is not None or setting.problem.sees_infeasibility
    # The fixed decision comes first, and so wins a tie.
    winner = min((name for name in rules if name != FIXED or fixed_is_checked), key=standing)
    rivals = sum(1 + entry.passed_over for entry in own.values())
    tests = max(1, len(rules) - 1 + len(rules) * rivals)
    level = (1 - confidence) / tests
    beats = {rival: comparison.contest(winner, rival, by).p_value <= level for rival in (FIXED, *against)}
    set_aside = len(calibration.rows) - len(vouching.rows)
    choice = Choice(calibration.digest, len(rules), built_on_rows=set_aside > 0)
    return Recommendation(
        setting=setting,
        calibration=vouching,
        name=winner,
        rule=replace(rules[winner], choice=choice),
        fixed=rules[FIXED],  # type: ignore[arg-type]
        comparison=comparison,
        by=by,
        tests=tests,
        beats=beats,
        set_aside=set_aside,
    )


def _with_training(calibration: Calibration, seed: int) -> Calibration:
    """Without training rows, a random quarter of the calibration rows takes their place."""
    count = len(calibration.rows)
    if calibration.training is not None:
        return calibration
    if count < 2:
        raise ValueError("Advice needs rows to form its rules and others to certify them. Call fit on more rows.")

    def split() -> Calibration:
        aside, rest = split_at_random(calibration, max(1, count // _SHARE_SET_ASIDE), seed)
        return replace(calibration.part(rest.sort().values, grouped=True), training=calibration.rows[aside])

    return calibration.derived.get(("set aside", seed), split)


def _rules(setting: Setting, calibration: Calibration, candidates: Plans | None, by: Aim) -> dict[str, Rule]:
    training = calibration.training
    assert training is not None
    choosing = setting.for_choosing()
    point = best_fixed_decision(setting, training, candidates, by)
    rules: dict[str, Rule] = {FIXED: FixedRule(choosing, point)}
    cases: Cases = calibration.rows.cases
    served = setting.source.serves(cases)
    if not served and cases.known is None:
        return rules
    past = None if served else past_scenarios(training, setting.source.count)
    scoring = replace(calibration.scoring(setting), setting=choosing)
    aims: dict[str, Aim] = {LEAST_RISKY: "risk", BEST_ON_AVERAGE: "regret"}
    return rules | {name: ModelRule(choosing, scoring, aim, candidates, point, past) for name, aim in aims.items()}
