"""cvxpy expressions and constraints as batched, differentiable torch functions. cvxpy's own values are too slow."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

Values = dict[int, Tensor]
"""For the id of each variable and parameter, its values `[N, ...]`."""


def evaluate(expression: Any, values: Values) -> Tensor:
    """`[N, *expression.shape]`, or with 1 for N where the expression is constant."""
    if not _unknowns(expression):
        value = expression.value
        dense = np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=np.float64)
        return torch.from_numpy(dense).to(next(iter(values.values())).device).reshape(1, *expression.shape)
    if not expression.args:
        return values[expression.id]
    if _is_sparse_product(expression):
        return _sparse_product(expression.args[0].value, evaluate(expression.args[1], values))
    return _applied(expression, [evaluate(argument, values) for argument in expression.args])


def spread(expression: Any, values: Values, noise: Values) -> tuple[Tensor, Tensor]:
    """The value, and how far it can move when the entries of some leaves move by their `noise`.

    Each entry answers only for the terms that reach it: a penalty that is not in force adds nothing.
    """
    if not expression.args or not _unknowns(expression):
        value = evaluate(expression, values)
        return value, noise.get(getattr(expression, "id", -1), torch.zeros_like(value[:1]))
    if _is_sparse_product(expression):
        matrix = expression.args[0].value
        value, move = spread(expression.args[1], values, noise)
        return _sparse_product(matrix, value), _sparse_product(abs(matrix), move)
    arguments, moves = zip(*(spread(argument, values, noise) for argument in expression.args), strict=True)
    value = _applied(expression, arguments)
    name = type(expression).__name__
    if name == "NegExpression":
        return value, moves[0]
    if name in (*_REARRANGEMENTS, "AddExpression", "Sum", "cumsum"):
        return value, _applied(expression, moves)
    if name in ("multiply", "MulExpression"):
        factors = [moves[0], arguments[1].abs()], [arguments[0].abs(), moves[1]]
        moving = (_applied(expression, pair) for pair, a in zip(factors, expression.args, strict=True) if _unknowns(a))
        return value, reduce(torch.add, moving)
    steps = [move.copysign(argument) for argument, move in zip(arguments, moves, strict=True)]
    outward = _applied(expression, list(map(torch.add, arguments, steps)))
    inward = _applied(expression, list(map(torch.sub, arguments, steps)))
    return value, torch.maximum(*((moved - value).abs().nan_to_num(0.0, 0.0) for moved in (outward, inward)))


def violation(constraint: Any, values: Values, noise: Values, dust: float = 0.0) -> Tensor:
    """`[N]`: by how much each row of values breaks the constraint; zero if the leaves' `noise` can explain that.

    An entry of the constraint with no constant to give it a scale, such as `z >= 0`, also allows each variable `dust`.
    """
    count = len(next(iter(values.values())))
    if not count or not constraint.size:
        return next(iter(values.values())).new_zeros(count)
    excess = _excess(constraint, values).expand(count, -1).nan_to_num(math.inf, math.inf).clamp_min(0)
    if not excess.any():
        return excess[:, 0]
    allowed = _allowance(constraint, values, noise)
    if dust and (excess > allowed).any():
        origin = {leaf.id: torch.zeros_like(values[leaf.id]) for leaf in constraint.variables()}
        floor = _allowance(constraint, values, {leaf: zeros + dust for leaf, zeros in origin.items()}).clamp_max(dust)
        allowed = allowed + floor * (_excess(constraint, values | origin).abs() <= 1e-300)
    return excess.masked_fill(excess <= allowed, 0.0).amax(1)


def gaps(constraint: Any) -> list[Any]:
    """Expressions that are nowhere above zero if and only if the constraint holds; none if it is a curved cone."""
    return [sign * constraint.expr for sign in _SIGNS.get(type(constraint).__name__, ())]


def holds(node: Any, leaves: Collection[Any]) -> bool:
    """Whether an expression or a constraint holds one of these variables or parameters."""
    return not {leaf.id for leaf in leaves}.isdisjoint(leaf.id for leaf in [*node.variables(), *node.parameters()])


def _excess(constraint: Any, values: Values) -> Tensor:
    """`[N, cones]`: how far outside each of its cones, or each of its entries, the constraint is."""
    import cvxpy as cp

    name = type(constraint).__name__
    if name in _SIGNS:
        gap = _flat(evaluate(constraint.expr, values))
        return reduce(torch.maximum, (sign * gap for sign in _SIGNS[name]))
    count = _batch_size(list(values.values()))
    sides = [evaluate(side, values).expand(count, *side.shape) for side in constraint.args]
    if name == "PSD":
        symmetric = (sides[0] + sides[0].mT) / 2
        return -_flat(torch.linalg.eigvalsh(symmetric.nan_to_num(0.0, 0.0, 0.0))).amin(1, keepdim=True)
    if name == "SOC":
        return torch.linalg.vector_norm(_by_cone(constraint, sides[1]), dim=1) - _flat(sides[0])
    if name == "ExpCone":
        x, y, z = map(_flat, sides)
        # The cone is y exp(x / y) <= z. Near y = 0 only its other form is stable: x <= y log(z / y).
        tiny = torch.finfo(y.dtype).tiny
        positive = y.clamp_min(tiny)
        by_z = positive * (x / positive).exp() - z
        by_x = x - positive * (z.clamp_min(tiny).log() - positive.log())
        return torch.stack([torch.minimum(by_z, by_x), -y, -z]).amax(0)
    if name in ("PowCone3D", "PowConeND"):
        exponents = sides[0].new_tensor(constraint.alpha.value)[None]
        if name == "PowCone3D":
            bases = torch.stack([_flat(sides[0]), _flat(sides[1])], 1)
            exponents = torch.stack([_flat(exponents), 1 - _flat(exponents)], 1)
        else:
            bases, exponents = _by_cone(constraint, sides[0]), _by_cone(constraint, exponents)
        return torch.maximum(_flat(sides[-1]).abs() - (bases.clamp_min(0) ** exponents).prod(1), -bases.amin(1))
    rows = zip(*(side.cpu().numpy() for side in sides), strict=True)
    copies = (constraint.copy([cp.Constant(side) for side in row]) for row in rows)
    return sides[0].new_tensor([[float(abs(copy.violation()).max())] for copy in copies])


def _allowance(constraint: Any, values: Values, noise: Values) -> Tensor:
    """How much of `_excess` the noise can explain."""
    name = type(constraint).__name__
    if name in _SIGNS:
        return _flat(spread(constraint.expr, values, noise)[1])
    moves = [spread(side, values, noise)[1] for side in constraint.args]
    if name in ("SOC", "PowConeND"):
        radius, vectors = moves if name == "SOC" else moves[::-1]
        return _flat(radius) + _by_cone(constraint, vectors).sum(1)
    total = reduce(torch.add, map(_flat, moves))
    return total if name in ("ExpCone", "PowCone3D") else total.sum(1, keepdim=True)


def _by_cone(constraint: Any, vectors: Tensor) -> Tensor:
    """`[N, entries, cones]`."""
    if vectors.ndim < 3:
        return _flat(vectors)[..., None]
    return vectors.mT if constraint.axis else vectors


def _flat(values: Tensor) -> Tensor:
    return values.reshape(len(values), math.prod(values.shape[1:]))


def _applied(atom: Any, arguments: Sequence[Tensor]) -> Tensor:
    result = _apply(atom, arguments)
    return result.reshape(len(result), *atom.shape)


def _apply(atom: Any, arguments: Sequence[Tensor]) -> Tensor:
    name = type(atom).__name__
    if name in _ELEMENTWISE:
        rank = atom.ndim + 1
        aligned = [a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:]) for a in arguments]
        return _ELEMENTWISE[name](atom, *aligned)
    if name in _REDUCTIONS and getattr(atom, "axis", None) is None:
        return _REDUCTIONS[name](atom, *map(_flat, arguments))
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


def _is_sparse_product(atom: Any) -> bool:
    if type(atom).__name__ != "MulExpression" or atom.args[1].ndim not in (1, 2):
        return False
    return type(atom.args[0]).__name__ == "Constant" and atom.args[0].ndim == 2 and hasattr(atom.args[0].value, "tocoo")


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
_SIGNS = {"Inequality": (1,), "NonPos": (1,), "NonNeg": (-1,), "Equality": (1, -1), "Zero": (1, -1)}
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
