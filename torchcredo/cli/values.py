"""Reading the value of one option."""

import argparse
import codecs
import csv
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple


class Epsilon(NamedTuple):
    absolute: float = 0.0
    relative: float = 0.0

    def __str__(self) -> str:
        parts = [f"{self.absolute:g}"] if self.absolute or not self.relative else []
        return "+".join([*parts, f"{100 * self.relative:g}%"] if self.relative else parts)


def epsilon(text: str) -> Epsilon:
    """
    >>> epsilon("5%"), str(epsilon("1e+2 + 2.5 %"))
    (Epsilon(absolute=0.0, relative=0.05), '100+2.5%')
    """
    parts = re.fullmatch(r"(?:(.+)(?<![eE])\+)?([^%]+)%\s*", text)
    absolute, percent = (text, "0") if parts is None else (parts[1] or "0", parts[2])
    try:
        if all(0 <= float(part) < math.inf for part in (absolute, percent)):
            return Epsilon(float(absolute), float(percent) / 100)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number of at least 0, a share such as 5%, or 2+5%, not {text!r}")


def number(kind: type, accepts: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if accepts(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


def names(text: str) -> list[str]:
    if found := [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]:
        return found
    raise argparse.ArgumentTypeError("must name at least one column")


def patterns(text: str) -> list[str]:
    """A comma within brackets is part of a name.

    >>> patterns("ship[1,2], open*")
    ['ship[1,2]', 'open*']
    """
    if found := [name.strip() for name in re.findall(r"(?:\[[^]]*]|\([^)]*\)|[^,])+", text) if name.strip()]:
        return found
    raise argparse.ArgumentTypeError("must hold at least one name or pattern")


def encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known encoding; try cp1252, cp1251 or shift_jis") from None
    return codecs.lookup(name).name
