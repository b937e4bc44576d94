"""What the tree of a cvxpy expression says of it, with nothing evaluated."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...solvers.convex.program import leaves_of

_SUMS = ("AddExpression", "NegExpression", "Sum")


def holds(node: Any, leaves: Collection[int]) -> bool:
    """Whether an expression or a constraint holds a variable or a parameter with one of these ids."""
    return not leaves_of([node]).isdisjoint(leaves)


def terms_of(expression: Any) -> Iterator[Any]:
    """The terms that add up to a scalar expression."""
    name = type(expression).__name__
    if name == "AddExpression":
        for argument in expression.args:
            yield from terms_of(argument)
    elif name == "NegExpression":
        yield from (-term for term in terms_of(expression.args[0]))
    else:
        yield expression


def is_affine_in(expression: Any, leaves: Collection[int]) -> bool:
    """Whether only affine atoms lie between these parameters and the top. DPP forbids their products."""
    from cvxpy.atoms.affine.affine_atom import AffAtom

    if not expression.args or not holds(expression, leaves):
        return True
    return isinstance(expression, AffAtom) and all(is_affine_in(argument, leaves) for argument in expression.args)


def deciding_part(expression: Any) -> Any:
    """Without the terms that are the same for every decision. A large one would drown a regret in its rounding."""
    if not expression.variables():
        return _zero_like(expression)
    if type(expression).__name__ in _SUMS:
        return expression.copy([deciding_part(argument) for argument in expression.args])
    return expression


def shared_part(expression: Any) -> Any:
    """What `deciding_part` leaves out."""
    if not expression.variables():
        return expression
    if type(expression).__name__ in _SUMS:
        return expression.copy([shared_part(argument) for argument in expression.args])
    return _zero_like(expression)


def _zero_like(expression: Any) -> Any:
    import cvxpy as cp

    return cp.Constant(np.zeros(expression.shape))
