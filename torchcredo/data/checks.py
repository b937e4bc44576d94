"""Signs that a table of outcomes does not mean what the model takes it for. Each warns."""

from typing import Any

import numpy as np

from ..core.diagnostics import warn
from .columns import ArrayLike, Names, as_pandas, first_few, is_frame, is_numbering, match_labels, words

_WEIGHTS = {"probability", "probabilities", "prob", "likelihood", "weight", "weights"}


def check_signs(values: np.ndarray, own: np.ndarray, names: Names | None, argument: str) -> None:
    """Warn of columns of `values`, `[n, p]`, whose sign nearly always differs from the model's `own` value, `[p]`."""
    agreement = np.sign(values) * np.sign(own)
    opposed = (agreement < 0).sum(0)
    suspects = np.flatnonzero((opposed >= 3) & (opposed >= 0.9 * (agreement != 0).sum(0)))
    if not len(suspects):
        return
    first = suspects[0]
    others = f" So it is with {first_few([_name(names, column) for column in suspects[1:]])}." * (len(suspects) > 1)
    warn(
        f"The model's own value of {_name(names, first)!r} is {own[first]:g}, but nearly every row of {argument} has "
        f"the opposite sign.{others} A row replaces the value as the model stores it, sign and all, so the results may "
        "be for another problem.",
        remedy="If the model subtracts the value, or minimises a negated gain, negate the column. Or write the model "
        "so that the value stands with the rows' sign: a demand alone on the right, as in order - left == 10, and a "
        "gain under Maximize. If the model's value is only a placeholder, give it the rows' sign.",
    )


def check_caps(values: np.ndarray, names: Names | None, argument: str) -> None:
    """Warn of a column of `[n, p]` that is spread out, yet piles up on its largest value. NaN is passed over."""
    tops = np.fmax.reduce(values, axis=0)
    piles = (values == tops).sum(0)
    for column in np.flatnonzero((piles >= max(5, 0.03 * len(values))) & (tops > 0)):
        below = values[values[:, column] < tops[column], column]
        counts = np.unique(below, return_counts=True)[1]
        if len(counts) >= 6 and piles[column] >= 3 * counts[-3:].mean() + 3 * np.sqrt(counts[-3:].mean()):
            warn(
                f"{piles[column]:,} of the {len(values):,} rows of {argument} stop at {tops[column]:g} in "
                f"{_name(names, column)!r}, as sales stop at the stock. If the true values were higher, these rows are "
                "censored, and the risk is too low.",
                remedy="Mark them with censored=, or give the true values.",
                topic="censored",
            )
            return


def check_unused(table: ArrayLike, used: Names | None, argument: str) -> None:
    """Warn of columns beside `used` that would change what the rows mean: weights, or periods beyond the model's."""
    frame = as_pandas(table, used)
    if not used or not is_frame(frame) or len(frame.columns) <= len(used) or is_numbering(frame.columns):
        return
    order = match_labels(frame.columns, used, argument)
    if order is None:
        return
    families = {_family(frame.columns[place]) for place in order}
    rest = frame.iloc[:, sorted(set(range(frame.shape[1])) - set(order))].select_dtypes("number")
    further = []
    for label, column in rest.dropna(axis=1, how="all").items():
        if None in _family(label) and _family(label) in families:
            further.append(label)
        elif _holds_weights(label, column):
            warn(
                f"The column {label!r} of {argument} seems to hold probabilities or weights, but every row counts "
                "alike. If some stand for more than others, the risk may be too low.",
                remedy="Draw rows at random by those weights and number them afresh, or else drop the column.",
            )
    if further:
        warn(
            f"{argument} has the columns {first_few(further)}, which go beyond the model's {len(used)} and are left "
            "out. If its periods are shorter than the model's, the others are misread too.",
            remedy="Give it one column for each of the model's periods, and no more.",
        )


def _holds_weights(label: Any, column: Any) -> bool:
    if column.min() < 0 or column.nunique() < 2:
        return False
    title = set(words(label))
    named = bool(title) and title <= _WEIGHTS | {"scenario", "sample", "row"} and bool(title & _WEIGHTS)
    return named or (column.dtype.kind == "f" and abs(column.sum() - 1) < 1e-3)


def _family(label: Any) -> tuple[str | None, ...]:
    """Equal for labels that differ only in their numbers."""
    return tuple(word if isinstance(word, str) else None for word in words(label))


def _name(names: Names | None, column: Any) -> Any:
    return names[column] if names else f"column {column}"
