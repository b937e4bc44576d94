"""What a cvxpy model must look like to be audited, and how far decisions are from meeting its constraints."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import warn
from .expressions import Values, evaluate


def check_model(problem: Any, variable: Any, parameter: Any) -> None:
    import cvxpy as cp

    if not (
        isinstance(problem, cp.Problem) and isinstance(variable, cp.Variable) and isinstance(parameter, cp.Parameter)
    ):
        raise ValueError("ConvexProgram takes a cvxpy Problem, then its decision Variable, then its Parameter.")
    for index, constraint in enumerate(problem.constraints):
        if constraint.parameters():
            raise ValueError(
                f"A parameter appears in constraint {index} ({constraint}), but only the objective may be uncertain. "
                "Move it into the objective as a penalty, or replace it by a constant."
            )
    if not _holds(problem.variables(), variable) or not _holds(problem.parameters(), parameter):
        raise ValueError(
            "variable must appear in the problem and parameter in its objective. Pass those it was built on."
        )
    if len(problem.parameters()) > 1:
        raise ValueError(
            "The objective has several parameters. Join the uncertain ones, and make the others constants."
        )
    if problem.is_mixed_integer():
        raise ValueError(
            "The problem has integer or boolean variables. Use LinearProgram with integrality, list the decisions "
            "in a FiniteProblem, or wrap your solver in an OracleProblem."
        )
    if not problem.is_dcp():
        raise ValueError("The problem is not convex by cvxpy's rules (DCP), so it is not DPP either. Rewrite it.")
    if not problem.is_dpp():
        raise ValueError(
            "The problem is not DPP: a parameter may multiply only what holds no parameter, and may not divide. "
            "Make the product or the quotient the parameter, or rewrite the term."
        )
    if any(leaf.is_complex() for leaf in [*problem.variables(), parameter]):
        raise ValueError("Complex variables and parameters are not supported. Split them into real parts.")
    if structure := [name for name, on in parameter.attributes.items() if on and name not in ("nonneg", "nonpos")]:
        raise ValueError(f"parameter is declared {structure[0]}, which scenarios need not be. Declare at most a sign.")
    for term in _terms(problem.objective.expr):
        if term.parameters() and any(other.id != variable.id for other in term.variables()):
            raise ValueError(
                f"The term {term} joins the parameter with a variable other than the decision. Make all such "
                "variables slices of the one decision variable."
            )


def without_needless_sign(problem: Any, parameter: Any) -> tuple[Any, Any]:
    """Scenarios are searched in every direction, so drop the parameter's sign unless convexity rests on it."""
    import cvxpy as cp

    free = cp.Parameter(parameter.shape)
    unsigned = cp.Problem(problem.objective.tree_copy({id(parameter): free}), problem.constraints)
    return (unsigned, free) if unsigned.is_dcp() and unsigned.is_dpp() else (problem, parameter)


def is_affine_in(expression: Any, parameter: Any) -> bool:
    """By structure: only affine atoms lie between the parameter and the top. DPP forbids its product with itself."""
    from cvxpy.atoms.affine.affine_atom import AffAtom

    if not expression.args or not _holds(expression.parameters(), parameter):
        return True
    holding = [argument for argument in expression.args if argument.parameters()]
    name = type(expression).__name__
    if (name in ("multiply", "MulExpression") and len(holding) > 1) or (
        name == "DivExpression" and expression.args[1].parameters()
    ):
        return False
    return isinstance(expression, AffAtom) and all(is_affine_in(argument, parameter) for argument in holding)


def deciding_part(expression: Any) -> Any:
    """Without the terms that are the same for every decision. A large one would drown a regret in its rounding."""
    import cvxpy as cp

    name = type(expression).__name__
    if not expression.variables():
        return cp.Constant(np.zeros(expression.shape))
    if name in ("AddExpression", "NegExpression", "Sum"):
        return expression.copy([deciding_part(argument) for argument in expression.args])
    return expression


def shared_part(expression: Any) -> Any:
    """What `deciding_part` leaves out."""
    import cvxpy as cp

    if not expression.variables():
        return expression
    if type(expression).__name__ in ("AddExpression", "NegExpression", "Sum"):
        return expression.copy([shared_part(argument) for argument in expression.args])
    return cp.Constant(np.zeros(expression.shape))


def constraints_of(problem: Any) -> Iterator[tuple[str, Any]]:
    """The written constraints, then those implied by the variables' attributes and by the atoms' domains."""
    for index, constraint in enumerate(problem.constraints):
        yield f"constraint {index} ({constraint!s:.80})", constraint
    implied = [c for variable in problem.variables() for c in variable.domain] + problem.objective.expr.domain
    for constraint in [*implied, *(c for written in problem.constraints for a in written.args for c in a.domain)]:
        if constraint.variables() and not constraint.parameters():
            yield f"the implied constraint {constraint!s:.80}", constraint


def violation(constraint: Any, values: Values, tolerance: float, floor: Tensor | float) -> Tensor:
    """By how much each row of values breaks the constraint; 0 within `tolerance` times its sides plus `floor`."""
    import cvxpy as cp

    count = len(next(iter(values.values())))
    sides = [evaluate(side, values).detach().expand(count, *side.shape) for side in constraint.args]
    sizes = [side.reshape(count, math.prod(side.shape[1:])).abs().nan_to_num(0.0, 0.0) for side in sides]
    name = type(constraint).__name__
    if name in ("Inequality", "Equality"):
        gap = (
            evaluate(constraint.expr, values).detach().expand(count, *constraint.shape).reshape(count, constraint.size)
        )
        excess = gap if name == "Inequality" else gap.abs()
        # The sides differ by the gap, so one of the constraint's own shape will do.
        size = next((size for size in sizes if size.shape == gap.shape), 0.0)
    else:
        rows = zip(*(side.cpu().numpy() for side in sides), strict=True)
        found = [float(abs(constraint.copy([cp.Constant(side) for side in row]).violation()).max()) for row in rows]
        excess, size = sizes[0].new_tensor(found)[:, None], torch.cat(sizes, 1).amax(1, keepdim=True)
    return excess.nan_to_num(math.inf, math.inf).masked_fill(excess <= tolerance * (size + floor), 0.0).amax(1)


def check_size(problem: Any) -> None:
    """A conic solver's tolerances are absolute, so it cannot see into a tiny set."""
    origin = {v.id: torch.zeros(1, *v.shape, dtype=torch.float64, device="cpu") for v in problem.variables()}
    sides = [evaluate(side, origin) for constraint in problem.constraints for side in constraint.args]
    largest = max((float(side.abs().nan_to_num(0.0, 0.0).max()) for side in sides), default=0.0)
    if 0 < largest < 1e-4:
        warn(
            f"The constraints' constants are at most {largest:.1g}, close to the solver's tolerance, so regrets and "
            "risks may be too low. Change the decision's units, so that they are nearer to 1."
        )


def _holds(leaves: list[Any], leaf: Any) -> bool:
    return any(other.id == leaf.id for other in leaves)


def _terms(expression: Any) -> Iterator[Any]:
    if type(expression).__name__ in ("AddExpression", "NegExpression"):
        for argument in expression.args:
            yield from _terms(argument)
    else:
        yield expression
