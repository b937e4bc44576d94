"""Linear constraints: reading SciPy's argument forms, and checking decisions against them."""

from typing import Any

import numpy as np
import torch

from ..core.conversion import ArrayLike, as_tensor, column_names, in_order, rounding_of, to_numpy
from ..core.diagnostics import InfeasibleDecisionError
from ..margins.query import EPS
from ..solvers.polyhedron import Polyhedron
from .costs import is_exact


def read_constraints(
    rows: dict[str, tuple[ArrayLike, ArrayLike]],
    bounds: Any,
    integrality: ArrayLike,
    widths: dict[str, int],
    names: list[str] | None,
) -> Polyhedron:
    """`rows` maps "ub" and "eq" to `(A, b)`. `widths` holds the number of variables that other arguments imply."""
    from scipy import sparse

    blocks = {kind: _block(kind, *pair, names) for kind, pair in rows.items() if any(part is not None for part in pair)}
    if hasattr(bounds, "columns"):
        bounds = in_order(bounds.T, "bounds", names).T
    low, high = _bounds(bounds)
    integer = _integrality(in_order(integrality, "integrality", names))
    widths = {f"A_{kind}": matrix.shape[1] for kind, (matrix, _) in blocks.items()} | widths
    widths |= {name: len(value) for name, value in (("bounds", low), ("integrality", integer)) if value.ndim}
    if len(set(widths.values())) > 1:
        widths = {name: n for name, n in widths.items() if n > 1 or name not in ("bounds", "integrality")}
    if len(set(widths.values())) != 1 or 0 in widths.values():
        raise ValueError(
            f"The arguments must agree on the number of variables, but give {widths or 'none'}. Each matrix has a "
            "column for each variable; loading has a row for each."
        )
    dim = next(iter(widths.values()))
    matrix = sparse.vstack([sparse.csr_array((0, dim)), *(block for block, _ in blocks.values())], format="csr")
    upper = np.concatenate([np.zeros(0), *(side for _, side in blocks.values())])
    lower = np.concatenate([np.zeros(0), *(b if kind == "eq" else b - np.inf for kind, (_, b) in blocks.items())])
    rounded = not is_exact(torch.from_numpy(np.concatenate([matrix.data, upper]))).all()
    return Polyhedron(
        sparse.csr_array(matrix),
        lower,
        upper,
        np.broadcast_to(low, dim).copy(),
        np.broadcast_to(high, dim).copy(),
        np.broadcast_to(integer, dim).copy(),
        [f"row {row} of A_{kind}" for kind, (_, side) in blocks.items() for row in range(len(side))],
        max(rounding_of(part) for pair in rows.values() for part in pair) if rounded else EPS,
    )


def check_feasible(set_: Polyhedron, z: np.ndarray, rounding: float, names: list[str] | None) -> np.ndarray:
    """`z` with its integers rounded and within its bounds, if it is feasible to a solver's accuracy."""
    relative = 1e-7 + 4 * max(rounding, set_.rounding)

    def refuse(excess: np.ndarray, allowed: np.ndarray | float, what: str, first: int = 0) -> None:
        if (excess > allowed).any():
            row, column = np.argwhere(excess > allowed)[0]
            name = what.format(variable=names[column] if names else f"variable {column}") or set_.row_names[column]
            reason = f"it breaks {name} by {excess[row, column]:.3g}. Correct the decision or the constraint."
            raise InfeasibleDecisionError(first + int(row), reason)

    floor = 1e-8 * set_.scale
    refuse(set_.lower - z, relative * np.abs(z) + floor, "the lower bound of {variable}")
    refuse(z - set_.upper, relative * np.abs(z) + floor, "the upper bound of {variable}")
    refuse(np.abs(z - z.round()) * set_.integer, 1e-6, "the integrality of {variable}")
    z = np.clip(np.where(set_.integer, z.round(), z), set_.lower, set_.upper) + 0.0
    # Another solver's 1e-16 for a zero would otherwise count as a real regret.
    dust = 8 * EPS * np.abs(z).max(1, keepdims=True)
    for bound in (set_.lower, set_.upper):
        z = np.where(np.abs(z - bound) <= dust, bound, z)
    if set_.integer.all():
        relative, floor = 1e-9 + 4 * set_.rounding, 0.0
    size = max(1, 2**20 // max(1, set_.matrix.shape[0]))
    for start in range(0, len(z), size):
        part = z[start : start + size].T
        activity, allowed = (set_.matrix @ part).T, relative * (abs(set_.matrix) @ np.abs(part)).T
        excess = np.maximum(activity - set_.row_upper, set_.row_lower - activity)
        refuse(excess, allowed + floor * set_.row_norms, "", start)
    return z


def _block(kind: str, A: ArrayLike, b: ArrayLike, names: list[str] | None) -> tuple[Any, np.ndarray]:
    from scipy import sparse

    if A is None or b is None:
        raise ValueError(f"A_{kind} and b_{kind} go together; give both or neither.")
    if hasattr(A, "columns"):
        b = in_order(b, f"b_{kind}", column_names(A.T))
    if not sparse.issparse(A):
        A = to_numpy(as_tensor(A.to_dense() if isinstance(A, torch.Tensor) else A, f"A_{kind}", columns=names))
    side = to_numpy(as_tensor(b, f"b_{kind}")).reshape(-1).copy()
    if A.ndim != 2 or A.shape[0] != len(side):
        raise ValueError(
            f"A_{kind} must be a matrix with a row for each of the {len(side)} entries of b_{kind}, but has shape "
            f"{list(A.shape)}."
        )
    matrix = sparse.coo_array(A, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        row = matrix.row[~np.isfinite(matrix.data)][0]
        raise ValueError(f"A_{kind} has NaN or an infinite value in row {row} (counting from 0). Correct it.")
    return matrix.tocsr(), side


def _bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if isinstance(bounds, torch.Tensor):
        bounds = to_numpy(bounds)
    pairs = np.array((None, None) if bounds is None else bounds, dtype=object)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError("bounds must be one (lower, upper) pair, or a pair for each variable, with None for no bound.")
    pairs = np.where(np.equal(pairs, np.array(None)), [-np.inf, np.inf], pairs)
    low, high = np.moveaxis(to_numpy(as_tensor(pairs, "bounds", finite=False)), -1, 0)
    empty = np.atleast_1d((low > high) | (low == np.inf) | (high == -np.inf))
    if empty.any():
        raise ValueError(f"The feasible set is empty: the bounds of variable {empty.argmax()} leave it no value.")
    return np.asarray(low), np.asarray(high)


def _integrality(integrality: ArrayLike) -> np.ndarray:
    flags = to_numpy(as_tensor(0 if integrality is None else integrality, "integrality"))
    if flags.ndim > 1 or not np.isin(flags, (0, 1)).all():
        raise ValueError("integrality must be 0 (continuous) or 1 (integer), once or for each variable.")
    return np.asarray(flags == 1)
