"""The one place where users' arrays, lists and tables become tensors."""

import math
import re
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import warn
from .columns import (
    ArrayLike,
    Names,
    as_pandas,
    as_text,
    column_labels,
    first_few,
    in_order,
    is_frame,
    is_numbering,
    is_pandas,
    row_labels,
)
from .labels import check_same_rows, values_by_case

_LEVEL = re.compile(r"(?i)(?:q|p|quantile)?[ _]?(\d*\.?\d+)%?")
_ENTRYWISE = {"to", "cpu", "cuda", "float", "double", "clone", "detach", "contiguous", "clamp", "clamp_min", "clip"}
_ENTRYWISE |= {"clamp_max", "relu", "round", "floor", "ceil", "abs", "neg", "exp", "expm1", "add", "sub", "mul", "div"}
_ENTRYWISE |= {"rsub", "rdiv", "pow", "sqrt", "square", "log", "maximum", "minimum", "where", "nan_to_num", "softplus"}


class LabelledTensor(Tensor):
    """Draws `[K, B, p]` that remember the labels of their cases and entries.

    Arithmetic and conversions keep both. Indexing and joining that leave the last axis alone keep those of the
    entries. Any other operation gives plain numbers, which are read by position; it warns if they keep the shape.
    """

    row_labels: Any = None
    column_labels: Any = None

    @classmethod
    def of(cls, values: Tensor, rows: Any, columns: Any) -> Tensor:
        if rows is None and columns is None:
            return values
        labelled = values.as_subclass(cls)
        labelled.row_labels = rows
        labelled.column_labels = columns
        return labelled

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
            result = function(*args, **(kwargs or {}))
            joins = function in (torch.cat, torch.stack) and args
            parts = [part for part in (args[0] if joins else args) if isinstance(part, cls)]
            if not parts or type(result) not in (Tensor, np.ndarray) or result.shape[-1:] != parts[0].shape[-1:]:
                return result
            first = parts[0]
            if joins and (args[1] if len(args) > 1 else (kwargs or {}).get("dim", 0)) not in (-1, result.ndim - 1):
                return cls.of(result, None, _same_columns(parts))
            if function.__name__ == "__getitem__" and first is args[0]:
                return cls.of(result, None, first.column_labels) if _spares_last_axis(args[1], first.ndim) else result
            if function.__name__.strip("_") in _ENTRYWISE and result.shape == first.shape:
                return cls.of(result, first.row_labels, _same_columns(parts))
            if result.shape == first.shape and "float" in str(result.dtype):
                first.warn_of_loss(function.__name__)
            return result

    def warn_of_loss(self, operation: str) -> None:
        if self.column_labels is not None and len(self.column_labels) > 1 and not is_numbering(self.column_labels):
            warn(
                f"The draws lose their labels, {first_few(self.column_labels)}, in {operation}. As samples= the result "
                "is read by position, which is wrong if the problem has another order.",
                remedy="Pass the draws themselves, or make them from arrays that are in the problem's order.",
            )

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __reduce_ex__(self, protocol: Any) -> Any:
        self.warn_of_loss("a file")
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()


def as_labelled(value: ArrayLike, name: str, columns: Names | None = None) -> ArrayLike:
    """Labelled data as a pandas object or, if it has three axes, a `LabelledTensor`. Anything else as it is.

    A list of tables is stacked. They must hold the same cases in one order, and are matched to `columns`, or else to
    the first of them.
    """
    value = as_pandas(value, columns)
    if hasattr(value, "indexes"):
        rows, entries = (value.indexes.get(axis) for axis in value.dims[-2:])
        return LabelledTensor.of(_converted(value.to_numpy(), name, None), rows, entries)
    if not isinstance(value, list | tuple) or not value or column_labels(value[0]) is None:
        return value
    tables = [values_by_case(table, columns) for table in value]
    for number, table in enumerate(tables[1:] if is_frame(tables[0]) else (), 1):
        check_same_rows(tables[0], table, f"member {number} of {name}", f"{name}[0]")
    import pandas as pd

    labels = column_labels(tables[0]) if columns is None else pd.Index(columns, tupleize_cols=False)
    stack = _stacked([_converted(table, name, list(labels)) for table in tables], name)
    rows = row_labels(tables[0]) if stack.ndim == 3 else None
    return LabelledTensor.of(stack, rows, labels if len(labels) == stack.shape[-1] else None)


def as_tensor(
    value: ArrayLike,
    name: str,
    *,
    columns: Names | None = None,
    device: torch.device | str | None = None,
    finite: bool = True,
) -> Tensor:
    """Convert the argument called `name`. Floating tensors keep their dtype; everything else becomes float64.

    Labelled columns are put in the order of `columns`. NaN is always refused; infinity unless `finite` is off.
    """
    tensor = _converted(value, name, columns)
    if device is not None:
        tensor = tensor.to(device)
    # One pass finds nearly every clean input: a sum is finite only if all its terms are.
    if not math.isfinite(tensor.detach().sum()):
        labels = as_text(column_labels(value))
        _refuse_bad_entries(tensor.detach(), name, finite, labels and (columns or labels))
    return tensor


def as_rows(
    value: ArrayLike,
    name: str,
    *,
    width: int | None = None,
    columns: Names | None = None,
    device: torch.device | str | None = None,
    gaps: bool = False,
) -> Tensor:
    """Convert to `[n, width]` with at least one row. A vector is one column, unless `width` says it is one row.

    With `gaps`, NaN and infinity are let through.
    """
    one_row = width is not None and width > 1
    if columns and not one_row and getattr(as_pandas(value), "ndim", 2) == 1:
        columns = None
    if gaps:
        tensor = _converted(value, name, columns).to(device)
    else:
        tensor = as_tensor(value, name, columns=columns, device=device)
    shape = list(tensor.shape)
    if tensor.ndim == 1:
        tensor = tensor[None] if one_row else tensor[:, None]
    if tensor.ndim != 2 or not tensor.numel() or width not in (None, tensor.shape[1]):
        raise ValueError(
            f"{name} must have shape [rows, {width or 'columns'}] with at least one row, but has shape {shape}."
        )
    return tensor


def read_quantiles(quantiles: ArrayLike, levels: list[float]) -> tuple[Tensor, Any, Any]:
    """`[Q, B, p]` or `[Q, p]`, with the labels of the cases and of the entries where they have any."""
    quantiles = as_pandas(quantiles)
    if is_frame(quantiles):
        quantiles = _by_level(quantiles, levels)
    quantiles = as_labelled(quantiles, "quantiles")
    values = as_tensor(quantiles, "quantiles").detach()
    if values.ndim not in (2, 3) or not values.numel():
        raise ValueError(
            f"quantiles must have shape [levels, cases, entries], or [levels, entries] for one case, but has shape "
            f"{list(values.shape)}."
        )
    if len(values) != len(levels):
        raise ValueError(
            f"levels has shape [{len(levels)}], but quantiles has {len(values)} along its first axis. Give one level "
            "for each quantile, and put the levels first: [levels, cases, entries]."
        )
    return values, row_labels(quantiles) if values.ndim == 3 else None, column_labels(quantiles)


def rounding_of(value: ArrayLike) -> float:
    """The unit of rounding of the dtype in which `value` was passed; that of float64 unless it is coarser."""
    if isinstance(value, Tensor):
        return torch.finfo(value.dtype if value.is_floating_point() else torch.float64).eps
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return sys.float_info.epsilon
    if isinstance(value, list | tuple) and value:
        return rounding_of(value[0])
    value = as_pandas(value)
    dtypes = set(value.dtypes) if is_frame(value) else {getattr(value, "dtype", None)}
    # The nullable, Arrow and sparse dtypes of pandas wrap one of NumPy.
    plain = [getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in dtypes]
    floating = [dtype for dtype in plain if isinstance(dtype, np.dtype) and dtype.kind == "f"]
    return max(float(np.finfo(dtype).eps) for dtype in [*floating, np.dtype(np.float64)])


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A float64 array on the host, for a solver or for scikit-learn."""
    return tensor.detach().to("cpu", torch.float64).numpy()


def distinct_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of a matrix, and each row's place among them. `Tensor.unique` is slow along an axis."""
    values = np.ascontiguousarray(to_numpy(rows) + 0.0)
    _, first, place = np.unique(values.view(f"V{8 * values.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return rows[torch.from_numpy(first).to(rows.device)], torch.from_numpy(place).to(rows.device)


def _converted(value: ArrayLike, name: str, columns: Names | None) -> Tensor:
    if type(value) not in (Tensor, np.ndarray):
        value = in_order(as_labelled(value, name, columns), name, columns)
        if isinstance(value, LabelledTensor):
            value = value.as_subclass(Tensor)
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} is complex; pass real numbers.")
        return value if value.is_floating_point() else value.double()
    if isinstance(value, list | tuple) and _holds_objects(value):
        return _stacked([_converted(item, name, columns) for item in value], name)
    return torch.from_numpy(_as_array(value, name))


def _holds_objects(value: Any) -> bool:
    """Whether nested lists end in tensors or tables, of which NumPy would keep only the numbers."""
    if isinstance(value, list | tuple):
        return bool(value) and _holds_objects(value[0])
    return isinstance(value, Tensor) or column_labels(value) is not None


def _by_level(table: Any, levels: list[float]) -> Any:
    """A table for each level, if the columns name the levels, as 0.1 or "q0.1" or "p10" do. Else the table itself."""
    cases = values_by_case(table)
    for axis in range(cases.columns.nlevels):
        labels = cases.columns.get_level_values(axis)
        numbers = np.array([float(found[1]) if (found := _LEVEL.fullmatch(str(label))) else -1 for label in labels])
        for scale in (1, 100):
            chosen = [np.isclose(numbers, scale * level) for level in levels]
            if not all(part.any() for part in chosen) or is_numbering(cases.columns):
                continue
            tables = [cases.loc[:, part] for part in chosen]
            if cases.columns.nlevels == 1:
                return [part.set_axis(range(part.shape[1]), axis=1) for part in tables]
            return [part.droplevel(axis, axis=1) for part in tables]
    return table


def _stacked(rows: list[Tensor], name: str) -> Tensor:
    if len({row.shape for row in rows}) > 1:
        raise ValueError(f"The rows of {name} differ in length; give every row the same number of entries.")
    return torch.stack(rows)


def _same_columns(parts: Any) -> Any:
    orders = {tuple(part.column_labels) for part in parts if part.column_labels is not None}
    if len(orders) > 1:
        raise ValueError("These draws have different columns, or another order of them. Make them from tables alike.")
    return parts[0].column_labels


def _spares_last_axis(index: Any, ndim: int) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    if isinstance(parts[-1], slice) and parts[-1] == slice(None):
        return True
    axes = sum(part is not None for part in parts)
    return axes < ndim and not any(part is Ellipsis or getattr(part, "ndim", 0) > 1 for part in parts)


def _as_array(value: ArrayLike, name: str) -> np.ndarray:
    try:
        if is_pandas(value):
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


def _refuse_bad_entries(tensor: Tensor, name: str, finite: bool, labels: Names | None) -> None:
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
