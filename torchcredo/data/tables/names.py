"""Matching the titles of columns to a model's names, by their words and indices. A title may end in a known unit."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise

from .table import Table, as_label, listed

_MOST_COMPARISONS = 1_000_000
_LONGEST_NAME = 300
# A sign belongs to an index, as in x[-1], or ends a name, as in slack+. Elsewhere a dash is punctuation.
_WORD = re.compile(r"\d+|[^\W\d_]+|%|(?<![^(\[,_ ])-(?=\d)|\++$|-$")
SPELT_OUT = re.compile(r"(?:coef|rhs)\(.+\)")
"""A title that says what it sets in a model, and so is wanted whatever the names."""
# linopy numbers its variables: ship(A,B)#7.
_SERIAL = re.compile(r"(?<=\S)#\d+$")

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


@lru_cache(maxsize=1024)
def measure_of(text: str) -> str | None:
    """What a unit measures in, in one spelling, or None if `text` is no unit. "EUR per kg" and "€/t" both give "€"."""
    found = _UNIT.fullmatch(unicodedata.normalize("NFKC", text).strip("()[] ")) if len(text) < 40 else None
    if found is None:
        return None
    measure = found["measure"].casefold()
    scale = (found["before"] or found["after"] or "").strip().casefold()
    return f"{scale} {_USUAL.get(measure, measure)}".strip()


def is_currency(measure: str | None) -> bool:
    return bool(measure and measure != "%" and re.fullmatch(CELL_UNIT.pattern, measure.split()[-1], re.IGNORECASE))


def split_unit(title: str) -> tuple[str, str]:
    """A title without the unit at its end, and that unit, which is empty if there is none."""
    for ending in _ENDINGS if len(title) < 300 else ():
        if (found := ending.fullmatch(title)) and measure_of(found[2]):
            return found[1], found[2]
    return title, ""


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit.strip('()[] ')})" if title and unit and not split_unit(title)[1] else title


def words_of(name: str) -> list[str]:
    """The words and numbers in a name, without case or punctuation."""
    text = unicodedata.normalize("NFKC", name).casefold()
    if text.isascii():
        return _WORD.findall(text)
    # Vowel signs are not letters to `re`, but they tell words apart.
    masked = "".join("a" if unicodedata.category(letter)[0] == "M" else letter for letter in text)
    return [text[word.start() : word.end()] for word in _WORD.finditer(masked)]


def name_key(name: str) -> str:
    """Equal for names that may be the same. Words are joined, but two numbers stay apart."""
    return _joined(words_of(name)) or name.strip()


def sort_key(name: str) -> str:
    """Orders names whatever their case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)).casefold()


def without_serial(name: str) -> str:
    return _SERIAL.sub("", name)


class Wanted:
    """The names that a table should hold. It finds them loosely, to locate the header; `match_names` decides."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name for name in dict.fromkeys(names) if name]
        forms = {form for name in self.names for form in (name, without_serial(name), split_unit(name)[0])}
        self.keys = set(map(name_key, forms)) - {""}
        self._has_numbers = any(not any(map(str.isalpha, key)) for key in self.keys)

    def find(self, cell: str) -> str | None:
        """The key of the name that a cell holds, if it holds one."""
        if not self._has_numbers and not cell.strip("0123456789.,-:/ "):
            return None
        title = as_label(cell)
        if len(title) > _LONGEST_NAME:
            return None
        if (key := name_key(title)) in self.keys or SPELT_OUT.fullmatch(title):
            return key
        bare = without_serial(split_unit(title)[0])
        return key if bare != title and (key := name_key(bare)) in self.keys else None

    def count(self, cells: Iterable[str]) -> int:
        """How many different names the cells hold."""
        return len({self.find(cell) for cell in set(cells)} - {None})


def match_names(table: Table, names: Sequence[str], taken: Collection[int] = ()) -> dict[str, int]:
    """The column of each name that has one, in the order of `names`. The columns in `taken` are not tried.

    A column that spells the whole name goes before one that fits only once a unit or a serial number is dropped.

    Raises:
        ValueError: If a column fits two names, or two columns fit one name equally well.
    """
    titles = {column: title for column, title in enumerate(table.header) if title and column not in taken}
    found: dict[str, int] = {}

    def match(spellings: dict[str, str], *, drop_units: bool = False) -> None:
        used = set(found.values())
        spellings = {name: spelling for name, spelling in spellings.items() if name not in found}
        rest = {column: title for column, title in titles.items() if spellings and column not in used}
        bare = {column: split_unit(title)[0] for column, title in rest.items()} if drop_units else rest
        matches = _match(table, bare, spellings)
        if drop_units:
            _check_units_are_units(table, matches, rest)
        found.update(matches)

    # A serial number is no index: x#1 is not x1, and x(1)#2 is not x[1,2].
    written = set(titles.values())
    match({name: name if name in written else without_serial(name) for name in names})
    match({name: without_serial(name) for name in names}, drop_units=True)
    # Only a title has a unit of its own. In a model's x(t), which has no space, t is an index.
    match({name: split_unit(name)[0] for name in names if " " in name and split_unit(name)[1]})
    return {name: found[name] for name in names if name in found}


def column_named(table: Table, title: str | None) -> int | None:
    """None also where this table has no such column, since an option serves all tables."""
    return match_names(table, [title]).get(title) if title else None


def added_unit(title: str, name: str) -> str:
    """The unit that a title adds to the name it matches, or "". In x(t) for x_t, the t is an index."""
    unit = split_unit(title)[1]
    is_index = bool(words_of(unit)) and name_key(title) in map(name_key, (name, without_serial(name)))
    return "" if is_index else unit


def require_names(table: Table, names: Sequence[str], role: str, *, every: bool = True) -> dict[str, int]:
    """`match_names`, but an error unless `every` name has a column, or else at least one."""
    found = match_names(table, names)
    missing = [name for name in names if name not in found]
    if missing and (every or not found):
        taken = set(found.values())
        others = [title for column, title in enumerate(table.header) if title and column not in taken]
        hints = [f" Is {title!r} meant to be {name!r}?" for title, name in near_matches(others, missing).items()]
        raise ValueError(
            f"{table.name} has no column for {role} {listed(missing, 6)}. Its header has "
            f"{listed([repr(title[:40]) for title in table.header if title], 8)}.{''.join(hints[:1])} Name the "
            "columns to match; case and punctuation do not matter."
        )
    return found


def near_matches(titles: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """For each title that is almost one of `names`, that name: a slip, or words added, lost or in another order."""
    if not titles or not names:
        return {}
    spelt = {name: _plain_words(without_serial(name)) for name in names}
    whole = {"".join(words): name for name, words in spelt.items()}
    parts = {part: name for name, words in spelt.items() for part in _phrases(words)}
    shuffled = {tuple(sorted(words)): name for name, words in spelt.items()}
    shortened = {short: name for letters, name in whole.items() for short in _one_letter_less(letters)}
    comparisons = 0
    found = {}
    for title in titles:
        words = _plain_words(split_unit(title)[0])
        letters = "".join(words)
        options = [whole.get(part) for part in _phrases(words)] + [shuffled.get(tuple(sorted(words)))]
        if not any(options) and (comparisons := comparisons + len(whole)) <= _MOST_COMPARISONS:
            options += [whole[close] for close in difflib.get_close_matches(letters, whole, 1, 0.75)]
        # These look-ups find a single slip however many names there are.
        options += [parts.get(letters), shortened.get(letters)]
        options += [whole.get(short) or shortened.get(short) for short in _one_letter_less(letters)]
        if words and (name := next(filter(None, options), None)):
            found[title] = name
    return found


def _match(table: Table, titles: dict[int, str], spellings: dict[str, str]) -> dict[str, int]:
    """`titles` holds the text to go by for each column, and `spellings` that for each name."""
    alike: dict[str, list[str]] = defaultdict(list)
    for name, spelling in spellings.items():
        alike[name_key(spelling)].append(name)
    found: dict[str, list[int]] = defaultdict(list)
    for column, title in titles.items():
        options = alike.get(name_key(title), [])
        options = (
            [name for name in options if spellings[name] == title]
            or [name for name in options if words_of(spellings[name]) == words_of(title)]
            or [name for name in options if _differ_in_spacing(spellings[name], title)]
        )
        if len(options) > 1:
            raise ValueError(f"{table.name}: {title!r} could be {options[0]!r} or {options[1]!r}. Spell it like one.")
        if options:
            found[options[0]].append(column)
    return {name: _closest(table, columns, name) for name, columns in found.items()}


def _closest(table: Table, columns: list[int], name: str) -> int:
    """Of "Road" and "Road?", the one without more punctuation."""
    plain = [column for column in columns if sort_key(table.header[column]) == sort_key(name)]
    best = plain or columns
    if len(best) > 1:
        raise _two_columns(table, best[0], best[1], name)
    return best[0]


def _differ_in_spacing(one: str, other: str) -> bool:
    """Whether names with one key only join words, as NewYork does, and never indices, as x[AB] does to x[A,B]."""
    fewer, more = sorted((one, other), key=lambda name: len(words_of(name)))
    words = words_of(more)
    gaps = list(accumulate(map(len, words)))
    kept = set(accumulate(map(len, words_of(fewer))))
    commas = set(accumulate(len("".join(words_of(part))) for part in more.split(",")))
    between_letters = {
        gap for gap, pair in zip(gaps[1:], pairwise(words[1:]), strict=False) if max(map(len, pair)) <= 2
    }
    return kept <= set(gaps) and commas | between_letters <= kept


def _check_units_are_units(table: Table, matches: dict[str, int], titles: dict[int, str]) -> None:
    """Beside "Road (max)", the "min" of "Road (min)" is no unit."""
    taken = set(matches.values())
    qualified = {
        name_key(re.sub(r"[(\[][^(\[]*$", "", title)): column
        for column, title in titles.items()
        if column not in taken and title.endswith((")", "]"))
    }
    for name, column in matches.items():
        if (rival := qualified.get(name_key(without_serial(name)))) is not None:
            raise _two_columns(table, min(column, rival), max(column, rival), name)


def _two_columns(table: Table, first: int, second: int, name: str) -> ValueError:
    return ValueError(
        f"{table.name}: {table.header[first]!r} and {table.header[second]!r} both match {name!r}. Rename or remove one."
    )


def _joined(words: Sequence[str]) -> str:
    gaps = ("," if before.isdecimal() and after.isdecimal() else "" for before, after in pairwise(["", *words]))
    return "".join(gap + word for gap, word in zip(gaps, words, strict=True))


def _plain_words(name: str) -> list[str]:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain)
    return re.findall(r"[^\W_]+", spaced.casefold())[:12]


def _phrases(words: list[str]) -> list[str]:
    """Every run of the words, joined, longest first."""
    sizes = range(len(words), 0, -1)
    return ["".join(words[start : start + size]) for size in sizes for start in range(len(words) - size + 1)]


def _one_letter_less(letters: str) -> Iterator[str]:
    """Nothing for a short name, since any two of those are alike."""
    for place in range(len(letters) if 4 < len(letters) < 60 else 0):
        yield letters[:place] + letters[place + 1 :]
