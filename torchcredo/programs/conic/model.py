"""A cvxpy model split into its roles, and evaluated with torch for many points and inputs at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ...data.cases import EPS
from ...solvers.convex.cones import ConeProgram
from .expressions import Values, evaluate, gaps, holds, spread, violation

Promise = Literal["nonneg", "nonpos", "PSD", "NSD", "symmetric"]
Substitutes = dict[int, Any]
"""For the Python id of a cvxpy object, what stands in its place."""

_SUMS = ("AddExpression", "NegExpression", "Sum")
_STEP = 1e-8


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise `objective` subject to `constraints`.

    A point holds the `variables`, `[z, others]`, and a row of inputs the `parameters`, `[y, known]`, each flattened row
    by row. Their only attribute is a sign: all else is a constraint, or is marked in `integer`.
    """

    objective: Any
    constraints: list[Any]
    variables: list[Any]
    parameters: list[Any]
    integer: np.ndarray
    """Which entries of a point are whole numbers."""
    decision_count: int
    """How many of the variables, from the first, make up a decision."""
    uncertain_count: int
    """How many of the parameters, from the first, make up a scenario."""
    numbers: list[int | None]
    """For each constraint, the user's that it comes from; None if a variable's attribute implies it."""
    promises: list[Promise | None]
    """For each parameter, the declared property on which convexity rests."""
    maximize: bool

    def __reduce__(self) -> tuple[Any, ...]:
        # cvxpy tells objects apart by numbers, which go stale in a deep copy and may be taken in another process.
        return _renumbered, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def dim(self) -> int:
        return sum(variable.size for variable in self.variables[: self.decision_count])

    @property
    def uncertain(self) -> list[Any]:
        return self.parameters[: self.uncertain_count]

    @cached_property
    def scenario_dim(self) -> int:
        return sum(parameter.size for parameter in self.uncertain)

    @property
    def known_dim(self) -> int:
        return sum(parameter.size for parameter in self.parameters) - self.scenario_dim

    @property
    def others(self) -> list[Any]:
        return self.variables[self.decision_count :]

    @cached_property
    def has_recourse(self) -> bool:
        """Whether the other variables' best values can depend on the inputs, and not only on the decision."""
        return bool(self.second_stage.parameters)

    @cached_property
    def constraints_vary(self) -> bool:
        return any(constraint.parameters() for constraint in self.constraints)

    @cached_property
    def is_affine(self) -> bool:
        in_constraints = any(holds(constraint, self.uncertain) for constraint in self.constraints)
        return not (self.has_recourse or in_constraints) and _is_affine_in(self.objective, self.uncertain)

    @cached_property
    def first_stage(self) -> "Model":
        """The terms and the constraints that hold no variable outside the decision."""
        return self._stage(second=False)

    @cached_property
    def second_stage(self) -> "Model":
        """The rest. It has no parameters unless it holds one."""
        stage = self._stage(second=True)
        varies = any(part.parameters() for part in [stage.objective, *stage.constraints])
        return stage if varies else replace(stage, parameters=[], promises=[])

    @cached_property
    def fixed_constraints(self) -> "Model":
        """The search for any point that meets the constraints that hold no input."""
        fixed = [not constraint.parameters() for constraint in self.constraints]
        return replace(self._part([], fixed), parameters=[], promises=[])

    @cached_property
    def elastic(self) -> "Model":
        """The search for the least amount by which to loosen the constraints that hold an input, to meet them all."""
        import cvxpy as cp

        amount = cp.Variable(nonneg=True)
        constraints = []
        for constraint in self.constraints:
            loosened = [gap <= amount for gap in gaps(constraint) if constraint.parameters()]
            constraints += loosened or [constraint]
        variables, integer = [*self.variables, amount], np.append(self.integer, False)
        numbers: list[int | None] = [None] * len(constraints)
        return replace(
            self, objective=amount, constraints=constraints, variables=variables, integer=integer, numbers=numbers
        )

    @cached_property
    def rules(self) -> list[tuple[Any, str]]:
        """The constraints that hold no variable outside the decision, with those that domains imply, by name."""
        sides = [side for constraint in self.constraints for side in constraint.args]
        domains = [constraint for variable in self.variables for constraint in variable.domain]
        domains += [constraint for side in sides if not side.is_affine() for constraint in side.domain]
        domains += [constraint for constraint in self.objective.domain if not constraint.parameters()]
        implied = [(constraint, None) for constraint in domains if constraint.variables()]
        return [
            (rule, "the implied constraint" if number is None else f"constraint {number}")
            for rule, number in [*zip(self.constraints, self.numbers, strict=True), *implied]
            if not holds(rule, self.others)
        ]

    def relaxation(self) -> Any:
        """The `cvxpy.Problem` without integrality. It holds every variable and parameter, used or not."""
        import cvxpy as cp

        problem = cp.Problem(cp.Minimize(self.objective), self.constraints)
        used = {leaf.id for leaf in [*problem.variables(), *problem.parameters()]}
        unused = [0 * cp.sum(leaf) for leaf in [*self.variables, *self.parameters] if leaf.id not in used]
        return cp.Problem(cp.Minimize(sum(unused, self.objective)), self.constraints)

    @cached_property
    def compiled(self) -> ConeProgram:
        for parameter in self.parameters:
            parameter.value = np.zeros(parameter.shape)
        return ConeProgram.of(self.relaxation(), self.variables, self.parameters, self.integer)

    def values(self, points: Tensor | None, inputs: Tensor | None = None) -> Values:
        """From `[N, ...]` each. `points` may be decisions alone, and `inputs` scenarios alone."""
        return _split(self.variables, points) | _split(self.parameters, inputs)

    def noise(self, points: Tensor, inputs: Tensor | None, rounding: Tensor | float, floor: float = 0.0) -> Values:
        """For `violation`: each entry may be off by `floor` and a share of itself, unless it is an integer variable."""
        continuous = torch.from_numpy(~self.integer[: points.shape[1]]).to(points.device)
        of_points = (rounding * continuous + 16 * EPS) * points.abs() + floor * continuous
        return self.values(of_points, None if inputs is None else rounding * inputs.abs())

    def cost(self, points: Tensor, inputs: Tensor) -> Tensor:
        """The terms of the objective that hold a variable, broadcast over both; infinite off their domain."""
        batch = torch.broadcast_shapes(points.shape[:-1], inputs.shape[:-1])
        count = math.prod(batch)
        own = self.values(points.reshape(-1, points.shape[-1]))
        certain = evaluate(self._certain, own).reshape(-1).expand(points.shape[:-1].numel()).view(points.shape[:-1])
        points, inputs = (part.expand(*batch, -1).reshape(count, part.shape[-1]) for part in (points, inputs))
        values = self.values(points, inputs)
        cost = evaluate(self._uncertain, values).reshape(-1).expand(count)
        for constraint in self._moving_domain:
            with torch.no_grad():
                outside = violation(constraint, values, self.noise(points, inputs, 1e-7, 1e-9)) > 0
            cost = cost.masked_fill(outside, math.inf)
        return cost.reshape(batch) + certain

    def cost_change(self, points: Tensor, inputs: Tensor, noise: Values) -> Tensor:
        """`[N]`: how far `cost` can move with this noise."""
        values = self.values(points, inputs)
        certain, uncertain = (spread(part, values, noise)[1].reshape(-1) for part in (self._certain, self._uncertain))
        return (certain + uncertain).expand(len(points))

    def cost_size(self, points: Tensor, inputs: Tensor) -> Tensor:
        """`[N]`: what `cost` would be if none of its terms cancelled."""
        return self.cost_change(points, inputs, self.values(_STEP * points.abs(), _STEP * inputs.abs())) / _STEP

    def shared_cost(self, inputs: Tensor) -> Tensor:
        """`[N]`: the terms of the objective that hold no variable."""
        values = self.values(inputs.new_zeros(1, self.dim), inputs)
        return evaluate(self._shared, values).reshape(-1).expand(len(inputs))

    def with_whole_numbers(self, z: Tensor) -> Tensor:
        return torch.where(torch.from_numpy(self.integer[: self.dim]).to(z.device), z.round() + 0.0, z)

    def with_declared_signs(self, z: Tensor) -> Tensor:
        """Decisions `[..., d]` without the dust that a solver leaves on the wrong side of zero."""
        variables = self.variables[: self.decision_count]
        parts = z.split([variable.size for variable in variables], -1)
        lows = [0.0 if variable.is_nonneg() else -math.inf for variable in variables]
        highs = [0.0 if variable.is_nonpos() else math.inf for variable in variables]
        return torch.cat([part.clamp(low, high) for part, low, high in zip(parts, lows, highs, strict=True)], -1)

    def keeps_promises(self, inputs: Tensor) -> Tensor:
        """`[N]`: in which rows the model is the convex one that was declared."""
        values = self.values(None, inputs)
        kept = inputs.new_ones(len(inputs), dtype=torch.bool)
        for parameter, promise in zip(self.parameters, self.promises, strict=True):
            if promise is not None:
                kept &= _keeps(promise, values[parameter.id])
        return kept

    def _stage(self, *, second: bool) -> "Model":
        terms = [term for term in _terms_of(self.objective) if holds(term, self.others) == second]
        return self._part(terms, [holds(constraint, self.others) == second for constraint in self.constraints])

    def _part(self, terms: list[Any], kept: list[bool]) -> "Model":
        import cvxpy as cp

        places = np.flatnonzero(kept)
        constraints, numbers = [self.constraints[k] for k in places], [self.numbers[k] for k in places]
        return replace(self, objective=sum(terms, cp.Constant(0.0)), constraints=constraints, numbers=numbers)

    @cached_property
    def _certain(self) -> Any:
        return _part_of(self.objective, lambda term: term.variables() and not term.parameters())

    @cached_property
    def _uncertain(self) -> Any:
        return _part_of(self.objective, lambda term: term.variables() and term.parameters())

    @cached_property
    def _shared(self) -> Any:
        """Kept apart, since a large one would drown a regret in its rounding."""
        return _part_of(self.objective, lambda term: not term.variables())

    @cached_property
    def _moving_domain(self) -> list[Any]:
        return [rule for rule in self.objective.domain if rule.parameters() and rule.variables()]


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
    objective: Any, constraints: list[Any], variables: list[Any], parameters: list[Any], *rest: Any
) -> Model:
    substitutes = {id(leaf): plain_leaf(leaf) for leaf in [*parameters, *variables]}
    constraints, variables, parameters = (
        [substituted(node, substitutes) for node in nodes] for nodes in (constraints, variables, parameters)
    )
    return Model(substituted(objective, substitutes), constraints, variables, parameters, *rest)


def _terms_of(expression: Any) -> Iterator[Any]:
    """The terms that add up to a scalar expression."""
    name = type(expression).__name__
    if name == "AddExpression":
        for argument in expression.args:
            yield from _terms_of(argument)
    elif name == "NegExpression":
        yield from (-term for term in _terms_of(expression.args[0]))
    else:
        yield expression


def _is_affine_in(expression: Any, parameters: list[Any]) -> bool:
    """Whether only affine atoms lie between these parameters and the top. DPP forbids their products."""
    from cvxpy.atoms.affine.affine_atom import AffAtom

    if not expression.args or not holds(expression, parameters):
        return True
    return isinstance(expression, AffAtom) and all(_is_affine_in(argument, parameters) for argument in expression.args)


def _part_of(expression: Any, is_kept: Callable[[Any], Any]) -> Any:
    """With zeros in place of the terms that are not kept."""
    import cvxpy as cp

    if not expression.variables() or type(expression).__name__ not in _SUMS:
        return expression if is_kept(expression) else cp.Constant(np.zeros(expression.shape))
    return expression.copy([_part_of(argument, is_kept) for argument in expression.args])


def _split(leaves: list[Any], rows: Tensor | None) -> Values:
    values: Values = {}
    start = 0
    for leaf in leaves:
        if rows is None or start == rows.shape[1]:
            break
        values[leaf.id] = rows[:, start : start + leaf.size].reshape(len(rows), *leaf.shape)
        start += leaf.size
    return values


def _keeps(promise: Promise, values: Tensor) -> Tensor:
    if promise in ("nonpos", "NSD"):
        values = -values
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    if promise in ("nonneg", "nonpos"):
        return (flat >= 0).all(1)
    allowance = 1e-6 * flat.abs().amax(1)
    symmetric = (values - values.mT).abs().amax((1, 2)) <= allowance
    return symmetric if promise == "symmetric" else symmetric & (torch.linalg.eigvalsh(values)[:, 0] >= -allowance)
