"""A cvxpy model in the plain form that every solver here takes."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Substitutes = dict[int, Any]
"""For the Python id of a cvxpy object, what stands in its place."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `objective` subject to `constraints`.

    A row of inputs holds the `parameters`, and a point the `variables`, each flattened row by row and joined. Their
    only attribute is a sign: all else is a constraint, or is marked in `integer`.
    """

    objective: Any
    constraints: list[Any]
    parameters: list[Any]
    variables: list[Any]
    integer: np.ndarray
    """Which entries of a point are whole numbers."""

    def __reduce__(self) -> tuple[Any, ...]:
        # cvxpy tells objects apart by numbers, which go stale in a deep copy and may be taken in another process.
        return _renumbered, (self.objective, self.constraints, self.parameters, self.variables, self.integer)

    @property
    def dim(self) -> int:
        return len(self.integer)

    @property
    def input_dim(self) -> int:
        return sum(parameter.size for parameter in self.parameters)

    def copy(self) -> "Program":
        """The same program in new cvxpy objects, whose values may be set."""
        return _renumbered(self.objective, self.constraints, self.parameters, self.variables, self.integer)

    def relaxation(self) -> Any:
        """The `cvxpy.Problem` without integrality. It holds every variable and parameter, used or not."""
        import cvxpy as cp

        problem = cp.Problem(cp.Minimize(self.objective), self.constraints)
        used = {leaf.id for leaf in [*problem.variables(), *problem.parameters()]}
        unused = [0 * cp.sum(leaf) for leaf in [*self.variables, *self.parameters] if leaf.id not in used]
        return cp.Problem(cp.Minimize(sum(unused, self.objective)), self.constraints)

    def assign(self, inputs: np.ndarray) -> None:
        """Give the parameters the values in one row of inputs."""
        start = 0
        for parameter in self.parameters:
            parameter.value = inputs[start : start + parameter.size].reshape(parameter.shape)
            start += parameter.size

    def entries(self, mask: np.ndarray) -> Any:
        """These entries of a point, as a cvxpy vector."""
        import cvxpy as cp

        return cp.hstack([cp.vec(variable, order="C") for variable in self.variables])[np.flatnonzero(mask)]

    def pinned(self, mask: np.ndarray, *, loosely: bool = False) -> "Program":
        """With these entries fixed. Inputs begin with their values and then, if `loosely`, how far each may move."""
        import cvxpy as cp

        values = cp.Parameter(int(mask.sum()))
        slack = cp.Parameter(values.size)
        entries = self.entries(mask)
        pins = [entries >= values - slack, entries <= values + slack] if loosely else [entries == values]
        added = [values, slack] if loosely else [values]
        return replace(
            self,
            constraints=[*self.constraints, *pins],
            parameters=[*added, *self.parameters],
            integer=self.integer & ~mask,
        )


def plain_leaf(leaf: Any, *, signed: bool = True) -> Any:
    """A new variable or parameter with the shape and the name of `leaf`, and at most its sign."""
    import cvxpy as cp

    kind = cp.Variable if isinstance(leaf, cp.Variable) else cp.Parameter
    nonneg = signed and bool(leaf.is_nonneg())
    nonpos = signed and bool(leaf.is_nonpos())
    return kind(leaf.shape, name=leaf.name(), nonneg=nonneg, nonpos=nonpos)


def substituted(node: Any, substitutes: Substitutes) -> Any:
    """A copy of an expression or a constraint that shares nothing with it. `substitutes` gains the copied parts."""
    if id(node) not in substitutes:
        substitutes[id(node)] = _copied(node, substitutes)
    return substitutes[id(node)]


def leaves_of(nodes: Iterable[Any]) -> set[int]:
    """cvxpy's ids of the variables and parameters in these expressions and constraints."""
    return {leaf.id for node in nodes for leaf in [*node.variables(), *node.parameters()]}


def _copied(node: Any, substitutes: Substitutes) -> Any:
    import cvxpy as cp
    from cvxpy.lin_ops.lin_utils import get_id

    if isinstance(node, cp.Constant):
        return cp.Constant(deepcopy(node.value))
    arguments = [substituted(argument, substitutes) for argument in node.args]
    settings = node.get_data() or []
    if any(_holds_parameter(setting) for setting in settings):
        copy = type(node)(*arguments, *_with_values(settings, substitutes))
    else:
        copy = node.copy(arguments)
    if isinstance(copy, cp.Constraint):
        copy.id = get_id()
    return copy


def _holds_parameter(setting: Any) -> bool:
    import cvxpy as cp

    return isinstance(setting, cp.Expression) and bool(setting.parameters())


def _with_values(settings: Sequence[Any], substitutes: Substitutes) -> list[Any]:
    """An atom's settings, such as an exponent, may be parameters too."""
    copies = []
    for setting in settings:
        copy = substituted(setting, substitutes) if _holds_parameter(setting) else setting
        became_constant = copy is not setting and not copy.parameters()
        copies.append(np.asarray(copy.value).tolist() if became_constant else copy)
    return copies


def _renumbered(
    objective: Any, constraints: list[Any], parameters: list[Any], variables: list[Any], integer: np.ndarray
) -> Program:
    substitutes = {id(leaf): plain_leaf(leaf) for leaf in [*parameters, *variables]}
    return Program(
        objective=substituted(objective, substitutes),
        constraints=[substituted(constraint, substitutes) for constraint in constraints],
        parameters=[substitutes[id(leaf)] for leaf in parameters],
        variables=[substitutes[id(leaf)] for leaf in variables],
        integer=integer,
    )
