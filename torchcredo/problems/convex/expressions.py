"""cvxpy expressions as batched, differentiable torch functions. Evaluating them through cvxpy is too slow."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

Values = dict[int, Tensor]
"""For the id of each variable and parameter, its values `[N, ...]`."""


def evaluate(expression: Any, values: Values) -> Tensor:
    """`[N, *expression.shape]`, or with 1 for N where the expression is constant."""
    return _walk(expression, values, absolute=False)


def magnitude(expression: Any, values: Values) -> Tensor:
    """What the size of `evaluate` would be if no terms cancelled: the scale of its rounding."""
    return _walk(expression, values, absolute=True)


def _walk(expression: Any, values: Values, *, absolute: bool) -> Tensor:
    name = type(expression).__name__
    if absolute and name not in _LINEAR:
        return evaluate(expression, values).abs()
    if not expression.args and getattr(expression, "id", None) in values:
        return values[expression.id]
    if not _unknowns(expression):
        constant = _constant(expression, next(iter(values.values())).device)
        return constant.abs() if absolute else constant
    if absolute and name == "NegExpression":
        return magnitude(expression.args[0], values)
    if name == "MulExpression" and _is_sparse_matrix(expression.args[0]) and expression.args[1].ndim in (1, 2):
        matrix = expression.args[0].value
        right = _walk(expression.args[1], values, absolute=absolute)
        result = _sparse_product(abs(matrix) if absolute else matrix, right)
    else:
        result = _apply(expression, [_walk(argument, values, absolute=absolute) for argument in expression.args])
    return result.reshape(len(result), *expression.shape)


def _apply(atom: Any, arguments: list[Tensor]) -> Tensor:
    name = type(atom).__name__
    if name in _ELEMENTWISE:
        rank = atom.ndim + 1
        aligned = [a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:]) for a in arguments]
        return _ELEMENTWISE[name](atom, *aligned)
    if name in _REDUCTIONS and getattr(atom, "axis", None) is None:
        return _REDUCTIONS[name](atom, *(a.reshape(len(a), math.prod(a.shape[1:])) for a in arguments))
    if name == "MulExpression" and all(a.ndim in (2, 3) for a in arguments):
        return _product(*arguments)
    if name == "Sum":
        axes = np.atleast_1d(atom.axis) % (arguments[0].ndim - 1) + 1
        return arguments[0].sum(axes.tolist())
    if name == "cumsum" and atom.axis is not None and atom.ndim:
        return arguments[0].cumsum(atom.axis % atom.ndim + 1)
    if name in _REARRANGEMENTS:
        return _rearrange(atom, arguments)
    count = _batch_size(arguments)
    return _Numeric.apply(atom, *(a.expand(count, *a.shape[1:]) for a in arguments))


def _constant(expression: Any, device: torch.device) -> Tensor:
    value = expression.value
    dense = value.toarray() if hasattr(value, "toarray") else value
    return torch.from_numpy(np.array(dense, dtype=np.float64)).to(device).reshape(1, *expression.shape)


def _batch_size(arguments: Sequence[Tensor]) -> int:
    return max(len(a) for a in arguments) if all(len(a) for a in arguments) else 0


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Of batches of vectors or matrices. A factor that all rows share is not repeated for each."""
    left = left[:, None] if left.ndim == 2 else left
    right = right[..., None] if right.ndim == 2 else right
    if len(right) == 1:
        return left @ right[0]
    if len(left) == 1:
        return (right.mT @ left[0].T).mT
    return left @ right


def _is_sparse_matrix(expression: Any) -> bool:
    return type(expression).__name__ == "Constant" and expression.ndim == 2 and hasattr(expression.value, "tocoo")


def _sparse_product(matrix: Any, right: Tensor) -> Tensor:
    entries = matrix.tocoo()
    rows, columns = (torch.from_numpy(index.astype(np.int64)).to(right.device) for index in (entries.row, entries.col))
    weights = right.new_tensor(entries.data).view(-1, *[1] * (right.ndim - 2))
    return right.new_zeros(len(right), matrix.shape[0], *right.shape[2:]).index_add(
        1, rows, weights * right[:, columns]
    )


def slope_bound(expression: Any, parameter: Any, entry: int) -> np.ndarray | None:
    """A bound on the size of each element's derivative in one entry of the parameter, if its atoms give one."""
    if all(other.id != parameter.id for other in expression.parameters()):
        return np.zeros(expression.shape)
    if not expression.args:
        return (np.arange(parameter.size) == entry).astype(float).reshape(parameter.shape)
    name = type(expression).__name__
    slopes = [slope_bound(argument, parameter, entry) for argument in expression.args]
    known = [slope for slope in slopes if slope is not None]
    if len(known) < len(slopes):
        return None
    if name in ("multiply", "MulExpression", "DivExpression"):
        fixed = [not _unknowns(argument) for argument in expression.args]
        if not fixed[1] and (name == "DivExpression" or not fixed[0]):
            return None
        known = [abs(a.value) if is_fixed else s for a, s, is_fixed in zip(expression.args, known, fixed, strict=True)]
    elif name in ("NegExpression", "minimum"):
        return np.broadcast_to(reduce(np.maximum, known), expression.shape)
    elif name == "min":
        return np.broadcast_to(known[0].max(), expression.shape)
    elif name not in _PASS_SLOPES and not (name.startswith("Pnorm") and expression.p >= 1):
        return None
    return np.asarray(expression.numeric(known), dtype=float).reshape(expression.shape)


def _unknowns(expression: Any) -> bool:
    return bool(expression.variables() or expression.parameters())


def _rearrange(expression: Any, arguments: Sequence[Tensor]) -> Tensor:
    """An atom that only moves entries. Running it on their positions shows which go where."""
    sizes = [math.prod(a.shape[1:]) for a in arguments]
    starts = np.cumsum([0, *sizes])
    positions = [
        start + np.arange(size, dtype=float).reshape(a.shape[1:])
        for a, start, size in zip(arguments, starts, sizes, strict=False)
    ]
    source = torch.from_numpy(np.asarray(expression.numeric(positions)).astype(np.int64).reshape(-1))
    count = _batch_size(arguments)
    joined = torch.cat(
        [a.reshape(len(a), size).expand(count, size) for a, size in zip(arguments, sizes, strict=True)], 1
    )
    return joined[:, source.to(joined.device)]


class _Numeric(torch.autograd.Function):
    """Any other atom: cvxpy's own value row by row, and central differences for its gradient."""

    @staticmethod
    def forward(ctx: Any, atom: Any, *arguments: Tensor) -> Tensor:
        ctx.atom = atom
        ctx.save_for_backward(*arguments)
        return _Numeric.values(atom, arguments)

    @staticmethod
    def values(atom: Any, arguments: Sequence[Tensor]) -> Tensor:
        rows = zip(*(argument.detach().cpu().numpy() for argument in arguments), strict=True)
        with np.errstate(all="ignore"):
            values = np.array([atom.numeric([np.asarray(value) for value in row]) for row in rows], dtype=np.float64)
        return torch.from_numpy(values).reshape(len(arguments[0]), atom.size).to(arguments[0].device)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        arguments = ctx.saved_tensors
        gradients = []
        for index, argument in enumerate(arguments):
            flat = argument.reshape(len(argument), -1)
            gradient = torch.zeros_like(flat)
            step = 1e-6 * flat.abs().amax(1).clamp_min(1e-3)
            for entry in range(flat.shape[1] if ctx.needs_input_grad[index + 1] else 0):
                move = torch.zeros_like(flat)
                move[:, entry] = step
                ahead, behind = (
                    _Numeric.values(ctx.atom, [*arguments[:index], moved.view_as(argument), *arguments[index + 1 :]])
                    for moved in (flat + move, flat - move)
                )
                gradient[:, entry] = ((ahead - behind) * upstream).sum(1) / (2 * step)
            gradients.append(gradient.reshape(argument.shape))
        return None, *gradients


def _power(atom: Any, x: Tensor) -> Tensor:
    exponent = float(getattr(atom, "p_used", None) or atom.p.value)
    return (x if exponent.is_integer() and exponent > 0 else x.clamp_min(0)) ** exponent


def _norm(atom: Any, x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, float(atom.p), dim=1)


_REARRANGEMENTS = (
    *("index", "special_index", "Promote", "broadcast_to", "reshape", "transpose"),
    *("Hstack", "Vstack", "Concatenate", "psd_wrap", "nsd_wrap", "nonneg_wrap", "symmetric_wrap"),
)
_LINEAR = (
    *_REARRANGEMENTS,
    "AddExpression",
    "NegExpression",
    "multiply",
    "MulExpression",
    "DivExpression",
    "Sum",
    "cumsum",
)
_PASS_SLOPES = (*_REARRANGEMENTS, "AddExpression", "Sum", "abs", "maximum", "max", "norm1", "norm_inf")
"""Atoms whose value at their arguments' slopes bounds their own slope."""
_ELEMENTWISE: dict[str, Callable[..., Tensor]] = {
    "AddExpression": lambda _, *terms: reduce(torch.add, terms),
    "NegExpression": lambda _, x: -x,
    "multiply": lambda _, a, b: a * b,
    "DivExpression": lambda _, a, b: a / b,
    "abs": lambda _, x: x.abs(),
    "maximum": lambda _, *terms: reduce(torch.maximum, terms),
    "minimum": lambda _, *terms: reduce(torch.minimum, terms),
    "exp": lambda _, x: x.exp(),
    "log": lambda _, x: x.clamp_min(0).log(),
    "entr": lambda _, x: torch.special.entr(x.clamp_min(0)),
    "Power": _power,
    "PowerApprox": _power,
}
_REDUCTIONS: dict[str, Callable[..., Tensor]] = {
    "Sum": lambda _, x: x.sum(1),
    "max": lambda _, x: x.amax(1),
    "min": lambda _, x: x.amin(1),
    "norm1": lambda _, x: x.abs().sum(1),
    "norm_inf": lambda _, x: x.abs().amax(1),
    "Pnorm": _norm,
    "PnormApprox": _norm,
    "quad_over_lin": lambda _, x, y: x.square().sum(1) / y[:, 0],
    "QuadForm": lambda _, x, P: (_product(x, P.reshape(len(P), x.shape[1], x.shape[1]))[:, 0] * x).sum(1),
    "log_sum_exp": lambda _, x: x.logsumexp(1),
}
