"""Conversion and checks: the one place where users' arrays, lists and tables become tensors."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

ArrayLike = Any
"""A tensor, an array, a list or a pandas object."""


def column_names(value: ArrayLike) -> list[str] | None:
    """The text labels of a table's columns or of a Series' entries, if it has them."""
    if not hasattr(value, "iloc"):
        return None
    labels = list(value.columns if value.ndim == 2 else value.index)
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def table_columns(value: ArrayLike) -> list[str] | None:
    return column_names(value) if hasattr(value, "columns") else None


def check_same_rows(first: ArrayLike, other: ArrayLike, name: str = "x", first_name: str = "y") -> None:
    """Rows are paired by position, which is surely a slip if pandas labels them alike in another order."""
    if not (hasattr(first, "iloc") and hasattr(other, "iloc")) or len(first) != len(other):
        return
    if first.index.equals(other.index):
        return
    if first.index.isin(other.index).all() and other.index.isin(first.index).all():
        raise ValueError(
            f"{name} has the rows of {first_name} in another order. Pass {name}.loc[{first_name}.index], or "
            f"{name}.to_numpy() to pair them by position."
        )


def as_tensor(
    value: ArrayLike,
    name: str,
    *,
    columns: Sequence[str] | None = None,
    device: torch.device | str | None = None,
    finite: bool = True,
) -> Tensor:
    """Convert the argument called `name`. Floating tensors keep their dtype; everything else becomes float64.

    A table with named columns is put in the order of `columns`. NaN is always refused; infinity unless `finite`
    is off.
    """
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} is complex; pass real numbers.")
        tensor = value if value.is_floating_point() else value.double()
    elif isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        if len({item.shape for item in value}) > 1:
            raise ValueError(f"The rows of {name} differ in length; give every row the same number of entries.")
        return as_tensor(torch.stack(list(value)), name, device=device, finite=finite)
    else:
        if isinstance(value, list | tuple) and value and hasattr(value[0], "iloc"):
            value = [in_order(row, name, columns or column_names(value[0])) for row in value]
        value = in_order(value, name, columns)
        tensor = torch.from_numpy(_as_array(value, name))
    if device is not None:
        tensor = tensor.to(device)
    # One pass finds nearly every clean input: a sum is finite only if all its terms are.
    if not math.isfinite(tensor.detach().sum()):
        _refuse_bad_entries(tensor.detach(), name, finite, column_names(value))
    return tensor


def as_rows(
    value: ArrayLike,
    name: str,
    *,
    width: int | None = None,
    columns: Sequence[str] | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Convert to `[n, width]` with at least one row. A vector is one column, unless `width` says it is one row."""
    one_row = width is not None and width > 1
    is_column = getattr(value, "ndim", 2) == 1 and not one_row
    tensor = as_tensor(value, name, columns=None if is_column else columns, device=device)
    shape = list(tensor.shape)
    if tensor.ndim == 1:
        tensor = tensor[None] if one_row else tensor[:, None]
    if tensor.ndim != 2 or not tensor.numel() or width not in (None, tensor.shape[1]):
        raise ValueError(
            f"{name} must have shape [rows, {width or 'columns'}] with at least one row, but has shape {shape}."
        )
    return tensor


def rounding_of(value: ArrayLike) -> float:
    """The unit of rounding of the dtype in which `value` was passed; that of float64 unless it is coarser."""
    if isinstance(value, Tensor):
        return torch.finfo(value.dtype if value.is_floating_point() else torch.float64).eps
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return sys.float_info.epsilon
    if isinstance(value, list | tuple) and value:
        return rounding_of(value[0])
    dtypes = list(value.dtypes) if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    floating = [dtype for dtype in dtypes if isinstance(dtype, np.dtype) and dtype.kind == "f"]
    return max(float(np.finfo(dtype).eps) for dtype in [*floating, np.dtype(np.float64)])


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A float64 array on the host, for a solver or for scikit-learn."""
    return tensor.detach().to("cpu", torch.float64).numpy()


def distinct_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of a matrix, and each row's place among them. `Tensor.unique` is slow along an axis."""
    values = np.ascontiguousarray(to_numpy(rows) + 0.0)
    _, first, place = np.unique(values.view(f"V{8 * values.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return rows[torch.from_numpy(first).to(rows.device)], torch.from_numpy(place).to(rows.device)


def in_order(value: ArrayLike, name: str, columns: Sequence[str] | None) -> ArrayLike:
    """A table with its named columns in the order of `columns`; anything else as it is."""
    labels = column_names(value)
    if labels is None or columns is None or labels == list(columns):
        return value
    missing = [column for column in columns if column not in labels]
    if missing:
        raise ValueError(
            f"{name} lacks the columns {_first_few(missing)}; it has {_first_few(labels)}. Add or rename them, or use "
            "to_numpy() to match by position."
        )
    repeated = [column for column in columns if labels.count(column) > 1]
    if repeated:
        raise ValueError(f"{name} has more than one column called {repeated[0]!r}; keep one.")
    return value[list(columns)]


def _as_array(value: ArrayLike, name: str) -> np.ndarray:
    try:
        if hasattr(value, "iloc"):
            _refuse_text_columns(value)
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
        elif hasattr(value, "toarray"):
            value = value.toarray()
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        if value is None or np.iscomplexobj(value):
            raise TypeError("it is None or complex")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}.") from None


def _refuse_text_columns(table: ArrayLike) -> None:
    for label, column in table.items() if table.ndim == 2 else ():
        if column.dtype.kind not in "biuf":
            try:
                column.astype(object).where(column.notna(), np.nan).astype(np.float64)
            except (TypeError, ValueError):
                raise TypeError(f"column {label!r} is not numeric; encode it or drop it") from None


def _refuse_bad_entries(tensor: Tensor, name: str, finite: bool, labels: list[str] | None) -> None:
    bad = ~tensor.isfinite() if finite else tensor.isnan()
    if not bad.any():
        return
    index = bad.nonzero()[0].tolist()
    kind = "NaN" if tensor[tuple(index)].isnan() else "an infinite value"
    if len(index) == 2:
        place = f" in row {index[0]}, column {repr(labels[index[1]]) if labels else index[1]}"
    elif len(index) == 1:
        place = f" in row {index[0]}"
    else:
        place = f" at index {index}" if index else ""
    raise ValueError(f"{name} has {kind}{place} (counting from 0). Correct or remove it.")


def _first_few(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - 8} more" if len(labels) > 8 else ""
    return f"{labels[:8]}{more}"
