"""How far points are from meeting cvxpy constraints, for many points at once."""

import math
from typing import Any

import torch
from torch import Tensor

from .expressions import Values, evaluate, magnitude

_ENTRYWISE = {
    "Inequality": lambda gap: gap,
    "Equality": torch.abs,
    "NonPos": lambda gap: gap,
    "NonNeg": torch.neg,
    "Zero": torch.abs,
}


def violation(constraint: Any, values: Values, tolerance: float, floor: Tensor | float) -> Tensor:
    """`[N]`: by how much each row of values breaks the constraint.

    It is zero within `tolerance` times the sum of `floor` and the size of the terms that meet in the constraint.
    """
    count = len(next(iter(values.values())))
    if not count or not constraint.size:
        return next(iter(values.values())).new_zeros(count)
    measure = _ENTRYWISE.get(type(constraint).__name__)
    if measure is None:
        excess = _cone_excess(constraint, values, count)[:, None]
    else:
        excess = measure(_rows(evaluate(constraint.expr, values), count))
    excess = excess.nan_to_num(math.inf, math.inf)
    excess = excess.masked_fill(excess <= tolerance * floor, 0.0)
    if not excess.any():
        return excess[:, 0]
    sides = constraint.args if measure is None else [constraint.expr]
    size = torch.cat([_rows(magnitude(side, values), count) for side in sides], 1).nan_to_num(0.0, 0.0)
    if measure is None:
        size = size.amax(1, keepdim=True)
    return excess.masked_fill(excess <= tolerance * (size + floor), 0.0).amax(1)


def _rows(values: Tensor, count: int) -> Tensor:
    return values.detach().reshape(len(values), -1).expand(count, -1)


def _cone_excess(constraint: Any, values: Values, count: int) -> Tensor:
    import cvxpy as cp

    sides = [evaluate(side, values).detach().expand(count, *side.shape) for side in constraint.args]
    name = type(constraint).__name__
    if name == "PSD":
        symmetric = (sides[0] + sides[0].mT) / 2
        least = torch.linalg.eigvalsh(symmetric.nan_to_num(0.0, 0.0, 0.0)).reshape(count, -1).amin(1)
        return -least
    if name == "SOC":
        radius, vectors = sides
        axis = constraint.axis + 1 if vectors.ndim > 2 else 1
        lengths = torch.linalg.vector_norm(vectors.reshape(count, *vectors.shape[1:] or (1,)), dim=axis)
        return (lengths.reshape(count, -1) - radius.reshape(count, -1)).amax(1)
    if name in ("ExpCone", "PowCone3D", "PowConeND"):
        return _curved_excess(name, constraint, sides).reshape(count, -1).amax(1)
    rows = zip(*(side.cpu().numpy() for side in sides), strict=True)
    copies = (constraint.copy([cp.Constant(side) for side in row]) for row in rows)
    return sides[0].new_tensor([float(abs(copy.violation()).max()) for copy in copies])


def _curved_excess(name: str, constraint: Any, sides: list[Tensor]) -> Tensor:
    """cvxpy would solve a problem for each row to measure these."""
    if name == "ExpCone":
        x, y, z = sides
        # The cone is y exp(x / y) <= z. Near y = 0 only its other form is stable: x <= y log(z / y).
        tiny = torch.finfo(y.dtype).tiny
        positive = y.clamp_min(tiny)
        by_z = positive * (x / positive).exp() - z
        by_x = x - positive * (z.clamp_min(tiny).log() - positive.log())
        return torch.stack([torch.minimum(by_z, by_x), -y, -z]).amax(0)
    exponents = sides[0].new_tensor(constraint.alpha.value)
    if name == "PowCone3D":
        x, y, z = (side.reshape(len(side), -1) for side in sides)
        bases = torch.stack([x, y], 1)
        exponents = torch.stack([exponents.reshape(-1), 1 - exponents.reshape(-1)])
        axis = 1
    else:
        bases, z = sides
        axis = constraint.axis + 1
    mean = (bases.clamp_min(0) ** exponents).prod(axis).reshape(len(z), -1)
    return torch.maximum(z.reshape(len(z), -1).abs() - mean, -bases.amin(axis).reshape(len(z), -1))
