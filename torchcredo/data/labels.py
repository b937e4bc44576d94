"""Lining up a constructor's pandas arguments by their labels."""

from collections.abc import Mapping, Sequence
from typing import Any

from .conversion import ArrayLike


def row_labels(value: ArrayLike) -> list[Any] | None:
    """The index of a table or a Series."""
    return list(value.index) if hasattr(value, "iloc") else None


def column_labels(value: ArrayLike) -> list[Any] | None:
    return list(value.columns) if hasattr(value, "columns") else None


def as_text(labels: list[Any] | None) -> list[str] | None:
    """The labels, if they are all text, and so can serve as names."""
    return labels if labels and all(isinstance(label, str) for label in labels) else None


class Axis:
    """What several arguments count along: the variables, the rows of a matrix, or the entries of a scenario.

    Args:
        labelled: each argument's labels along this axis, or None. The first with text labels sets the order.
        names: sets the order instead. An argument may then have further labels, which are left out.
    """

    def __init__(self, labelled: Mapping[str, list[Any] | None], names: Sequence[str] | None = None) -> None:
        given = {argument: labels for argument, labels in labelled.items() if labels is not None}
        texts = [argument for argument, labels in given.items() if as_text(labels)]
        self.names = None if names is None else list(names)
        if self.names is None and texts:
            self.names = given[texts[0]]
            for argument in texts:
                _refuse_strangers(argument, given[argument], texts[0], self.names)
        _refuse_other_orders({argument: labels for argument, labels in given.items() if argument not in texts})

    def rows_of(self, value: ArrayLike, argument: str) -> ArrayLike:
        """`value` with its rows, or a Series with its entries, in this axis's order."""
        order = self._order(row_labels(value), argument)
        return value if order is None else value.iloc[order]

    def columns_of(self, value: ArrayLike, argument: str) -> ArrayLike:
        order = self._order(column_labels(value), argument)
        return value if order is None else value.iloc[:, order]

    def _order(self, labels: list[Any] | None, argument: str) -> list[int] | None:
        if labels is None or self.names is None or labels == self.names:
            return None
        if not as_text(labels):
            # Numbered labels follow names that spell the same numbers.
            labels = [str(label) for label in labels]
            if sorted(labels) != sorted(self.names):
                return None
        places = {label: place for place, label in enumerate(labels)}
        if missing := [name for name in self.names if name not in places]:
            raise ValueError(
                f"{argument} lacks the labels {missing[:8]}; it has {labels[:8]}. Rename them, or pass "
                f"{argument}.to_numpy() to match by position."
            )
        if len(places) < len(labels) and (repeated := [name for name in self.names if labels.count(name) > 1]):
            raise ValueError(f"{argument} has the label {repeated[0]!r} more than once; keep one.")
        return [places[name] for name in self.names]


def _refuse_strangers(argument: str, labels: list[Any], first: str, names: list[str]) -> None:
    known = set(names)
    if strangers := [label for label in labels if label not in known]:
        raise ValueError(
            f"{argument} has the labels {strangers[:8]}, which {first} lacks. Label them alike, or pass "
            f"{argument}.to_numpy() to match by position."
        )


def _refuse_other_orders(labelled: dict[str, list[Any]]) -> None:
    """Labels that are not text may be mere row numbers, so neither they nor the position can be trusted to win."""
    first_with: dict[frozenset[Any], str] = {}
    for argument, labels in labelled.items():
        first = first_with.setdefault(frozenset(labels), argument)
        if labels != labelled[first] and len(labels) == len(labelled[first]):
            raise ValueError(
                f"{argument} has the labels of {first} in another order. Put them in the same order, or pass "
                f"{argument}.to_numpy() to match by position."
            )
