"""Units in a header. Only known ones count, since "Road (forecast)" is not the cost of Road."""

import re
import unicodedata

_SIGNS = "".join(sign for sign in map(chr, range(0x2100)) if unicodedata.category(sign) == "Sc")
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|KRW|SGD|HKD|TRY|RUB"
CELL_UNIT = re.compile(rf"(?:US|[ACRS]|AU|CA|HK|NZ)\$|[{_SIGNS}%円元]|{_CODES}|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?")
"""What may stand beside a number."""

_SPELLINGS = {
    "$": "usd us$ dollar dollars",
    "€": "eur euro euros",
    "£": "gbp",
    "¥": "jpy yen",
    "₹": "inr",
    "%": "percent pct",
    "s": "sec secs second seconds",
    "min": "mins minute minutes minuten",
    "h": "hr hrs hour hours stunden",
    "d": "day days",
    "week": "weeks",
    "month": "months",
    "year": "years yr",
    "m": "metre metres meter meters",
    "km": "kilometres kilometers",
    "mi": "mile miles",
    "t": "tonne tonnes ton tons",
    "lb": "lbs",
    "l": "litre litres liter liters",
    "ct": "cent cents",
    "pcs": "pieces unit units",
    "°c": "degc celsius",
    "°f": "degf fahrenheit",
}
_USUAL = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_OTHERS = "ms|mm|cm|m2|m3|ha|g|kg|oz|ml|gal|bbl|[kmgt]wh?|wh|[kmg]j|mmbtu|mph|kph|knots|hpa|bps?|pts|points"
_MEASURE = "|".join([*map(re.escape, [*_SPELLINGS, *_USUAL]), _OTHERS, CELL_UNIT.pattern])
_SCALE = r"k|m|mn|mio\.?|bn|'?000s?|1[,. ]?000s?|thousands?|millions?|billions?"
_UNIT = re.compile(
    rf"(?:in )?(?P<before>(?:{_SCALE})(?: of)? ?)??(?P<measure>{_MEASURE})(?P<after> ?(?:{_SCALE}))?\.?"
    r"(?: ?(?:/|per ) ?[\w ]+)?",
    re.IGNORECASE,
)
_ENDINGS = (
    re.compile(r"(.*\S)\s*[(\[]([^()\[\]]+)[)\]][\s*:]*"),
    re.compile(r"([^()\[\]]*\S)(?:, | in | / )([^()\[\]]+)"),
    re.compile(rf"(.*\S)[ _]((?:[kM]?[{_SIGNS}]|{_CODES})(?:/\w+)?)"),
)


def measure_of(text: str) -> str | None:
    """What a unit measures in, in one spelling, or None if `text` is no unit. "EUR per kg" and "€/t" both give "€"."""
    found = _UNIT.fullmatch(unicodedata.normalize("NFKC", text).strip("()[] ")) if len(text) < 40 else None
    if found is None:
        return None
    measure = found["measure"].casefold()
    scale = (found["before"] or found["after"] or "").strip().casefold()
    return f"{scale} {_USUAL.get(measure, measure)}".strip()


def split_unit(title: str) -> tuple[str, str]:
    """A title without the unit at its end, and that unit, which is empty if there is none."""
    for ending in _ENDINGS if len(title) < 300 else ():
        if (found := ending.fullmatch(title)) and measure_of(found[2]):
            return found[1], found[2]
    return title, ""


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit.strip('()[] ')})" if title and unit and not split_unit(title)[1] else title
