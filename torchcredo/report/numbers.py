"""Numbers and names as a reader sees them. A limit is always rounded up, so it is never shown lower than it is."""

import math
import re
from collections.abc import Sequence
from decimal import ROUND_CEILING, Context

MISSING = "-"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]+")


def round_up(risk: float, digits: int = 3) -> str:
    """
    >>> round_up(0.1231), round_up(0.1), round_up(1e-12)
    ('0.124', '0.100', '0.001')
    """
    return MISSING if math.isnan(risk) else f"{_steps(risk, digits) / 10**digits:.{digits}f}"


def percent(risk: float) -> str:
    """
    >>> percent(0.1231), percent(1.0)
    ('12.4%', '100.0%')
    """
    return MISSING if math.isnan(risk) else f"{_steps(risk, 3) / 10:.1f}%"


def level(probability: float) -> str:
    """A confidence or a target, as the user gave it."""
    return f"{100 * probability:.12g}%"


def amount(value: float) -> str:
    """A regret, rounded up to four digits.

    >>> amount(0.12341), amount(1234567.0), amount(0.1), amount(math.inf)
    ('0.1235', '1,235,000', '0.1', 'infinite')
    """
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else "infinite"
    # Twelve digits first, so that 0.1 + 0.2 reads 0.3.
    rounded = float(Context(4, ROUND_CEILING).create_decimal(f"{value:.12g}"))
    return f"{rounded:,.12g}"


def plain(name: object, width: int = 10_000) -> str:
    """On one line and without control characters. A long name loses its middle, since its end may tell it apart."""
    text = _UNPRINTABLE.sub(" ", str(name))
    tail = width // 3
    return text if len(text) <= width else f"{text[: width - tail - 3]}...{text[-tail:]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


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


def capitalised(sentence: str) -> str:
    return sentence[:1].upper() + sentence[1:]


def _steps(risk: float, digits: int) -> int:
    # The slack is float32's rounding, without which 0.1 would read 0.101.
    return math.ceil(risk * (1 - 2**-23) * 10**digits)
