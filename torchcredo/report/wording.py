"""Numbers and names as a reader sees them.

Each kind of number has one form. A limit is rounded outward, so it never promises more than was proved.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any, NamedTuple

MISSING = "-"
UP, DOWN, NEAREST = ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]+")
_LEADING_UNITS = ("$", "€", "£", "¥")
_FLOAT32_ROUNDING = 2**-23


def percent(risk: float) -> str:
    """A risk, rounded up.

    >>> percent(0.1231), percent(0.1), percent(1e-12)
    ('12.4%', '10.0%', '0.1%')
    """
    if math.isnan(risk):
        return MISSING
    return f"{math.ceil(1000 * risk * (1 - _FLOAT32_ROUNDING)) / 10:.1f}%"


def at_most(certificate: float) -> str:
    """
    >>> at_most(0.1231), at_most(0.9999)
    ('at most 12.4%', 'possibly 100.0%')
    """
    shown = percent(certificate)
    return f"possibly {shown}" if shown == percent(1.0) else f"at most {shown}"


def percent_down(chance: float) -> str:
    """A lower limit on a chance, such as a service level."""
    return f"{math.floor(1000 * chance * (1 + _FLOAT32_ROUNDING)) / 10:.1f}%"


def level(probability: float) -> str:
    """A confidence or a target, as the user gave it."""
    return f"{100 * probability:.12g}%"


def amount(value: float, rounding: str = UP, digits: int = 4) -> str:
    """A cost or a regret, to `digits` significant digits or to the unit, whichever is finer.

    >>> amount(0.12341), amount(0.12349, DOWN), amount(1234567.2), amount(0.1 + 0.2), amount(math.inf)
    ('0.1235', '0.1234', '1,234,568', '0.3', 'infinite')
    """
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    exact = Decimal(f"{value + 0.0:.12g}")
    rounded = Context(max(digits, exact.adjusted() + 1), rounding).create_decimal(exact)
    return f"{rounded:,f}" if -7 < exact.adjusted() < 15 else f"{rounded:g}"


def quantity(value: float) -> str:
    """An entry of a decision, or a covariate.

    >>> quantity(235.0000001), quantity(1250000.0), quantity(1 / 3)
    ('235', '1,250,000', '0.333333')
    """
    shown = amount(value, NEAREST, digits=6)
    return re.sub(r"\.0*$|(\.\d*[1-9])0+$", r"\1", shown)


def plain(name: object, width: int = 10_000) -> str:
    """On one line and without control characters. A long name loses its middle, since its end may tell it apart."""
    text = _UNPRINTABLE.sub(" ", str(name))
    tail = width // 3
    return text if len(text) <= width else f"{text[: width - tail - 3]}...{text[-tail:]}"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def out_of(count: float, total: float) -> str:
    return f"{count:,.0f} of {total:,.0f}"


def times(share: float) -> str:
    """
    >>> times(0.9), times(0.975)
    ('9 times in 10', '97.5% of the time')
    """
    tenths = round(10 * share, 9)
    return f"{tenths:.0f} times in 10" if tenths > 1 and tenths.is_integer() else f"{level(share)} of the time"


def quoted(name: object) -> str:
    return f"\u201c{plain(name, 160)}\u201d"


def listed(items: Sequence[str]) -> str:
    """
    >>> listed(["a"]), listed(["a", "b", "c"])
    ('a', 'a, b and c')
    """
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def some(items: Sequence[str], most: int) -> str:
    """
    >>> some(["a", "b", "c"], 2), some([], 2)
    ('a, b and 1 more', 'nothing')
    """
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return (", ".join(items[:most]) or "nothing") + rest


def capitalised(sentence: str) -> str:
    return sentence[:1].upper() + sentence[1:]


def past_record(counts: Mapping[str, Any]) -> str:
    """How a decision or a rule fared in the calibration rows, from its row in a result's table."""
    rows = counts["calibration_rows"]
    infeasible = counts.get("observed_infeasible")
    record = f"It fell short in {counts['observed_failures']:,.0f} of {counted(rows, 'past case')}."
    if infeasible:
        record += f" It was infeasible in {out_of(infeasible, rows)}, which count as falling short."
    if censored := counts.get("observed_censored"):
        return (
            f"{record} In {out_of(censored, rows)} the outcome was censored. Those count as falling short without "
            "limit, so no mean is known. Rules are chosen by the values seen, which favours ordering too little."
        )
    return f"{record[:-1]}, and was never infeasible." if infeasible == 0 else record


class Sense(NamedTuple):
    """What is said of a cost, or of a gain in its place."""

    at_worst: str
    saving: str
    loss: str
    best: str
    better_side: str
    safe_rounding: str


_COST = Sense("at most", "saving", "extra cost", "cheapest", "left", UP)
_GAIN = Sense("at least", "extra gain", "gain given up", "best on average", "right", DOWN)


@dataclass(frozen=True)
class Wording:
    """The words for one problem's tolerance, objective and unit.

    A decision falls short when its regret is above `epsilon + relative_epsilon * |optimum|`.
    """

    epsilon: float
    relative_epsilon: float
    exact: bool
    """False if a heuristic's answer stands in for the optimum."""
    maximize: bool
    unit: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str | None):
            raise ValueError(f"unit must be text, such as 'EUR' or 'minutes', not {self.unit!r:.80}.")

    @property
    def words(self) -> Sense:
        return _GAIN if self.maximize else _COST

    @property
    def objective(self) -> str:
        return "gain" if self.maximize else "cost"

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
        if not self.tolerance:
            return "optimal" if self.exact else "as good as the heuristic solution"
        return f"within {self.tolerance} of {'optimal' if self.exact else 'the heuristic solution'}"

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

    @property
    def glossary(self) -> dict[str, str]:
        unit = plain(self.unit or "the units of the objective", 30)
        return {
            "Regret": f"How much worse a decision does than {self.benchmark}, in {unit}. An infeasible decision has "
            "infinite regret.",
            "Falling short": f"Not being {self.goal}. A risk is the chance of that. Risks and regrets are rounded up.",
        }

    @property
    def settings(self) -> dict[str, str]:
        share = " of the best objective" if self.relative_epsilon else ""
        return {
            "Objective": f"a {self.objective}",
            "Regret accepted": (self.tolerance or "none") + share,
            "Regret is measured against": self.benchmark,
        }

    def amount(self, value: float, rounding: str = UP) -> str:
        """With its unit."""
        return self.with_unit(amount(value, rounding))

    def bound(self, objective: float) -> str:
        """A ceiling on a cost or a floor on a gain, without its unit."""
        return limit(objective, self.words.safe_rounding)

    def extra_regret(self, epsilon: float) -> str:
        """An `epsilon` that would come on top of the relative tolerance."""
        beyond = f" beyond the {level(self.relative_epsilon)}" if self.relative_epsilon else ""
        return self.amount(epsilon) + beyond

    def too_tight(self, noun: str, epsilon: float) -> str:
        """Why rules or decisions are ranked by their objective, and the `epsilon` that would mend it."""
        sentence = f"No {noun} is often {self.goal}, so that tolerance says nothing."
        sentence += f" The {noun}s are ranked by {self.objective}."
        if not math.isfinite(epsilon):
            return sentence
        return f"{sentence} Accepting a regret of {self.extra_regret(epsilon)} would tell them apart."

    def with_unit(self, number: str) -> str:
        if not self.unit or not number[-1].isdigit():
            return number
        if self.unit in _LEADING_UNITS:
            return re.sub("^-?", rf"\g<0>{self.unit}", number)
        return f"{number} {plain(self.unit, 24)}"

    def heading(self, words: str) -> str:
        """For a column or an axis of bare amounts."""
        return f"{words}\n({plain(self.unit, 24)})" if self.unit else words


def limit(value: float, rounding: str = UP) -> str:
    """A bound, which may be infinite."""
    return "no limit" if math.isinf(value) else amount(value, rounding)
