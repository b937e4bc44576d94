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
    like = next(iter(values.values()))
    if getattr(expression, "id", None) in values:
        return values[expression.id]
    if not _unknowns(expression):
        constant = expression.value
        constant = constant.toarray() if hasattr(constant, "toarray") else constant
        return torch.from_numpy(np.array(constant, dtype=np.float64)).to(like.device).reshape(1, *expression.shape)
    name, arguments = type(expression).__name__, [evaluate(argument, values) for argument in expression.args]
    if name in _ELEMENTWISE:
        rank = expression.ndim + 1
        aligned = [a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:]) for a in arguments]
        result = _ELEMENTWISE[name](expression, *aligned)
    elif name in _REDUCTIONS and getattr(expression, "axis", None) is None:
        result = _REDUCTIONS[name](expression, *(a.reshape(len(a), math.prod(a.shape[1:])) for a in arguments))
    elif name == "MulExpression" and all(a.ndim in (2, 3) for a in arguments):
        left, right = arguments
        result = (left[:, None] if left.ndim == 2 else left) @ (right[..., None] if right.ndim == 2 else right)
    elif name in _REARRANGEMENTS or (name == "Sum" and len(arguments) == 1):
        result = _rearrange(expression, arguments)
    else:
        count = max(len(a) for a in arguments) if all(len(a) for a in arguments) else 0
        result = _Numeric.apply(expression, *(a.expand(count, *a.shape[1:]) for a in arguments))
    return result.reshape(len(result), *expression.shape)


def slope_bound(expression: Any, parameter: Any, entry: int) -> np.ndarray | None:
    """A bound on the size of each element's derivative in one entry of the parameter, if its atoms give one."""
    if all(other.id != parameter.id for other in expression.parameters()):
        return np.zeros(expression.shape)
    if not expression.args:
        return (np.arange(parameter.size) == entry).astype(float).reshape(parameter.shape)
    name, slopes = type(expression).__name__, [slope_bound(argument, parameter, entry) for argument in expression.args]
    known = [slope for slope in slopes if slope is not None]
    if len(known) < len(slopes):
        return None
    if name in ("multiply", "MulExpression", "DivExpression"):
        fixed = [not _unknowns(argument) for argument in expression.args]
        if not fixed[1] and (name == "DivExpression" or not fixed[0]):
            return None
        known = [abs(a.value) if is_fixed else s for a, s, is_fixed in zip(expression.args, known, fixed, strict=True)]
    elif name in ("NegExpression", "minimum", "min"):
        return np.broadcast_to(
            reduce(np.maximum, known).max() if name == "min" else reduce(np.maximum, known), expression.shape
        )
    elif name not in (*_REARRANGEMENTS, "AddExpression", "Sum", "abs", "maximum", "max", "norm1", "norm_inf") and not (
        name.startswith("Pnorm") and expression.p >= 1
    ):
        return None
    return np.asarray(expression.numeric(known), dtype=float).reshape(expression.shape)


def _unknowns(expression: Any) -> bool:
    return bool(expression.variables() or expression.parameters())


def _rearrange(expression: Any, arguments: Sequence[Tensor]) -> Tensor:
    """An atom that only moves or adds up entries. Running it on their positions shows which go where."""
    if type(expression).__name__ == "Sum":
        axes = np.atleast_1d(expression.axis) % (arguments[0].ndim - 1) + 1
        return arguments[0].sum(axes.tolist())
    sizes = [math.prod(a.shape[1:]) for a in arguments]
    starts = np.cumsum([0, *sizes])
    positions = [
        start + np.arange(size, dtype=float).reshape(a.shape[1:])
        for a, start, size in zip(arguments, starts, sizes, strict=False)
    ]
    source = torch.from_numpy(np.asarray(expression.numeric(positions)).astype(np.int64).reshape(-1))
    count = max(len(a) for a in arguments) if all(len(a) for a in arguments) else 0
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
        arguments, gradients = ctx.saved_tensors, []
        for index, argument in enumerate(arguments):
            flat = argument.reshape(len(argument), -1)
            gradient, step = torch.zeros_like(flat), 1e-6 * flat.abs().amax(1).clamp_min(1e-3)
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
    *("Hstack", "Vstack", "Concatenate", "psd_wrap", "nonneg_wrap", "symmetric_wrap"),
)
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
    "QuadForm": lambda _, x, P: ((x[:, None] @ P.reshape(len(P), x.shape[1], x.shape[1]))[:, 0] * x).sum(1),
    "log_sum_exp": lambda _, x: x.logsumexp(1),
}
