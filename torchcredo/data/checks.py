"""Signs that a table of outcomes does not mean what the model takes it for. Each warns."""

from typing import Any

import numpy as np
from torch import Tensor

from ..core.diagnostics import warn
from .columns import ArrayLike, Names, as_pandas, family, first_few, is_frame, is_numbering, match_labels, words
from .conversion import to_numpy

_WEIGHTS = {"probability", "probabilities", "prob", "likelihood", "weight", "weights"}


def check_signs(values: Tensor | None, own: Tensor | None, names: Names | None, argument: str) -> None:
    """Warn of columns of `[..., p]` whose sign nearly always differs from the model's `own` value, `[p]`."""
    if values is None or own is None:
        return
    agreement = np.sign(to_numpy(values.flatten(0, -2))) * np.sign(to_numpy(own))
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


def check_signs_as_before(values: Tensor, past: Tensor, names: Names | None, argument: str) -> None:
    """Warn of a column of `[m, p]` whose sign no `past` row has, though it would lie among those if it were negated."""
    low, high = past.to(values.device).aminmax(dim=0)
    negated = ((low >= 0) & (values < 0)) | ((high <= 0) & (values > 0))
    negated &= (low <= -values) & (-values <= high)
    suspects = (2 * negated.sum(0) > (values != 0).sum(0)).nonzero().flatten().tolist()
    if suspects:
        warn(
            f"{argument} has the opposite sign to every calibration row in {_name(names, suspects[0])!r}. If it is "
            "written otherwise than they were, its regrets are those of another problem.",
            remedy="If so, give these outcomes again with the sign of the calibration rows.",
        )


def check_caps(values: np.ndarray, names: Names | None, argument: str) -> None:
    """Warn of a column of `[n, p]` that is spread out, yet piles up on its largest size. NaN is passed over."""
    signs = np.where(np.fmax.reduce(values, axis=0) > 0, 1, -1)
    values = signs * values
    tops = np.fmax.reduce(values, axis=0)
    piles = (values == tops).sum(0)
    for column in np.flatnonzero((piles >= max(5, 0.03 * len(values))) & (tops > 0)):
        below = values[values[:, column] < tops[column], column]
        counts = np.unique(below, return_counts=True)[1]
        if len(counts) >= 6 and piles[column] >= 3 * counts[-3:].mean() + 3 * np.sqrt(counts[-3:].mean()):
            warn(
                f"{piles[column]:,} of the {len(values):,} rows of {argument} stop at {signs[column] * tops[column]:g} "
                f"in {_name(names, column)!r}, as sales stop at the stock. If the true values went further, these rows "
                "are censored, and the risk is too low.",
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
    families = {family(frame.columns[place]) for place in order}
    rest = frame.iloc[:, sorted(set(range(frame.shape[1])) - set(order))].select_dtypes("number")
    further = []
    for label, column in rest.dropna(axis=1, how="all").items():
        if None in family(label) and family(label) in families:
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


def _name(names: Names | None, column: Any) -> Any:
    return names[column] if names else f"column {column}"
