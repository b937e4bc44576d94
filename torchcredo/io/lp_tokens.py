"""Splitting an LP file into names, numbers and operators."""

import re
from collections import deque
from collections.abc import Iterator
from typing import Literal, NamedTuple

from .text import numbered_lines

Kind = Literal["name", "number", "sign", "relation", "colon", "arrow", "other", "end"]

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_RELATION = r"<=|>=|=<|=>|==|[<>=≤≥]"
_LETTER = r"[^-+*^<>=:\[\]\s≤≥\u2212]"
_INDICES = r"\[[^\[\]*^]*\]|\((?:[^\s()]|\([^\s()]*\))*\)"
NAME = rf"(?![0-9]|\.[0-9]){_LETTER}(?:{_INDICES}|{_LETTER})*"
"""A name ends at an operator, unless that stands within its brackets, as in `ship(New-York)`."""

_COMPACT = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<arrow><?->|<-(?=\s+[^\s0-9.]))|(?P<sign>[-+\u2212])"
    rf"|(?P<relation>{_RELATION})|(?P<colon>:)|(?P<other>\S)"
)
_SPACED = re.compile(
    rf"(?P<arrow>->)(?!\S)|(?P<sign>[-+])(?=\s|$|(?:{_NUMBER}|(?i:inf|infinity))(?!\S))|(?P<number>{_NUMBER})(?![^\s:])"
    rf"|(?P<relation>{_RELATION})(?!\S)|(?P<other>[\[\]*^])(?!\S)|(?P<colon>:)|(?P<name>(?:[^\s:]|:(?=[^\s:]))+)"
)


class Token(NamedTuple):
    kind: Kind
    text: str
    line: int
    column: int
    starts_line: bool


class Tokens:
    """The tokens of a text, read a line at a time. After the last come tokens of the kind "end".

    Args:
        text: An LP file, or part of one.
        spaced: Whether only spaces end a name, as in Gurobi, where `New-York` and `2b` are names.
    """

    def __init__(self, text: str, *, spaced: bool) -> None:
        self._lines = _tokens_by_line(text, _SPACED if spaced else _COMPACT)
        self._ahead: deque[Token] = deque()

    def peek(self, offset: int = 0) -> Token:
        while len(self._ahead) <= offset:
            self._ahead.extend(next(self._lines))
        return self._ahead[offset]

    def take(self) -> Token:
        self.peek()
        return self._ahead.popleft()

    def __iter__(self) -> Iterator[Token]:
        while self.peek().kind != "end":
            yield self.take()


def _tokens_by_line(text: str, pattern: re.Pattern[str]) -> Iterator[list[Token]]:
    number = 0
    for number, line in numbered_lines(text):
        matches = pattern.finditer(line.partition("\\")[0])
        yield [
            Token(match.lastgroup, match[0], number, match.start(), not index)  # type: ignore[arg-type]
            for index, match in enumerate(matches)
        ]
    while True:
        yield [Token("end", "", number, 0, True)]
