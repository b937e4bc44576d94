"""Covariate columns as numbers, in the same way for the history and for new cases."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.tables import Table, as_label, looks_numeric, read_numbers, require_names
from ..data.tables.messages import Messages, listed

MOST_LEVELS = 100
_MISSING = re.compile(r"|n/a|nan|null|#.*[!?]|#n/a")


@dataclass
class Covariate:
    """Its fields are JSON values, which a saved audit keeps."""

    name: str
    levels: list[str] | None = None
    """For text: each but the first becomes a column of 0 and 1."""
    span: list[float] | None = None
    """For numbers: the least and the greatest in the history."""

    def __str__(self) -> str:
        return self.name if self.levels is None else f"{self.name} (text: {listed(self.levels, 5)})"


def is_identifier(table: Table, column: int) -> bool:
    """Whether a column has so many different texts, like dates or names, that no model could learn from them."""
    cells = table.column(column)
    return not looks_numeric(cells) and len(set(map(_level, set(cells)))) > min(MOST_LEVELS, max(len(cells) / 2, 5))


def describe(table: Table, columns: Sequence[int], numbers: dict[int, np.ndarray]) -> list[Covariate]:
    """The covariates in the history's `columns`. `numbers` holds the values of those that are not text."""
    covariates = []
    for column in columns:
        if column in numbers:
            span = [float(numbers[column].min()), float(numbers[column].max())]
            covariates.append(Covariate(table.header[column], span=span))
            continue
        levels = sorted(set(_levels(table, column)))
        if is_identifier(table, column):
            raise ValueError(
                f"{table.place(None, column)} has {len(levels):,} different texts, such as {levels[0][:40]!r}, in "
                f"{len(table.rows):,} rows: too many to learn from. Leave it out of --covariates, or turn it into "
                "numbers or a few categories."
            )
        covariates.append(Covariate(table.header[column], levels))
    return covariates


def encode(
    table: Table, covariates: Sequence[Covariate], columns: Sequence[int], numbers: dict[int, np.ndarray]
) -> np.ndarray:
    parts = []
    for covariate, column in zip(covariates, columns, strict=True):
        if covariate.levels is None:
            parts.append(numbers[column][:, None])
            continue
        known = {level: code for code, level in enumerate(covariate.levels)}
        codes = np.array([known.get(level, -1) for level in _levels(table, column)])
        if codes[row := int(codes.argmin())] < 0:
            raise ValueError(
                f"{table.place(row, column)} holds {as_label(table.rows[row][column])[:60]!r}, which the history "
                f"never has, so nothing vouches for its risk. Use one of {listed(covariate.levels)}."
            )
        parts.append(codes[:, None] == np.arange(1, max(2, len(known))))
    return np.hstack(parts, dtype=np.float64)


def read_contexts(table: Table, covariates: Sequence[Covariate], messages: Messages) -> np.ndarray:
    """The contexts `[B, q]` of the cases to audit."""
    columns = list(require_names(table, [covariate.name for covariate in covariates], "the covariates").values())
    numeric = {column: item for item, column in zip(covariates, columns, strict=True) if item.levels is None}
    numbers = dict(zip(numeric, read_numbers(table, list(numeric), messages).T, strict=True))
    for column, covariate in numeric.items():
        if covariate.span is not None:
            _check_span(table, column, numbers[column], *covariate.span, messages=messages)
    return encode(table, covariates, columns, numbers)


def _check_span(table: Table, column: int, values: np.ndarray, low: float, high: float, *, messages: Messages) -> None:
    far = np.abs(values - (low + high) / 2) > high - low
    if far.any():
        row = int(far.argmax())
        others = f" So are {far.sum() - 1:,} more rows." if far.sum() > 1 else ""
        messages.warn(
            f"{table.place(row, column)} is {values[row]:g}, far outside the history's {low:g} to {high:g}.{others} "
            "The guarantees hold for cases like the past ones, so the risk there may be too low."
        )


def _level(cell: str | float) -> str:
    return unicodedata.normalize("NFKC", as_label(cell)).casefold().removesuffix(".")


def _levels(table: Table, column: int) -> list[str]:
    cells = table.column(column)
    levels = {cell: _level(cell) for cell in dict.fromkeys(cells)}
    for cell, level in levels.items():
        if _MISSING.fullmatch(level):
            problem = "is empty" if cell == "" else f"holds {cell!r}, which marks a missing value"
            raise ValueError(
                f"{table.place(cells.index(cell), column)} {problem}. Fill it in (a word such as 'unknown' will do), "
                "or remove the row."
            )
    return [levels[cell] for cell in cells]
