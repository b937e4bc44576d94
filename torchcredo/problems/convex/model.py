"""A cvxpy model split into its roles, and evaluated with torch for many points and inputs at once."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ...solvers.convex.program import Program
from .expressions import Values, evaluate, magnitude
from .feasibility import violation
from .structure import deciding_part, holds, is_affine_in, shared_part, terms_of

Promise = Literal["nonneg", "nonpos", "PSD", "NSD", "symmetric"]
_DOMAIN_TOLERANCE = 1e-7


class Rule(NamedTuple):
    """A constraint, and its number among the user's; None if an attribute or an atom's domain implies it."""

    constraint: Any
    number: int | None

    def __str__(self) -> str:
        if self.number is None:
            return f"the implied constraint {self.constraint!s:.80}"
        return f"constraint {self.number} ({self.constraint!s:.80})"


@dataclass(frozen=True, eq=False)
class Model:
    """The `program` minimises. A point is `[z, other variables]`, and a row of inputs `[y, known]`."""

    program: Program
    decision_count: int
    """How many of the program's variables, from the first, make up a decision."""
    uncertain_count: int
    """How many of its parameters, from the first, make up a scenario."""
    numbers: list[int | None]
    """For each of its constraints, the user's constraint that it comes from."""
    promises: dict[int, Promise]
    """For the places of some parameters, the declared property on which convexity rests."""
    maximize: bool

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the program has new cvxpy objects, which the cached expressions would not know.
        return Model, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def dim(self) -> int:
        return sum(variable.size for variable in self.program.variables[: self.decision_count])

    @property
    def uncertain(self) -> list[Any]:
        return self.program.parameters[: self.uncertain_count]

    @property
    def scenario_dim(self) -> int:
        return sum(parameter.size for parameter in self.uncertain)

    @property
    def has_others(self) -> bool:
        return self.program.dim > self.dim

    @cached_property
    def has_recourse(self) -> bool:
        """Whether the other variables' best values can depend on the inputs, and not only on the decision."""
        rest = self.rest
        return any(part.parameters() for part in [rest.objective, *rest.constraints])

    @cached_property
    def constraints_vary(self) -> bool:
        return any(constraint.parameters() for constraint in self.program.constraints)

    @cached_property
    def is_affine(self) -> bool:
        uncertain = {parameter.id for parameter in self.uncertain}
        in_constraints = any(holds(constraint, uncertain) for constraint in self.program.constraints)
        return not (self.has_recourse or in_constraints) and is_affine_in(self.program.objective, uncertain)

    @cached_property
    def rest(self) -> Program:
        """The terms and the constraints that hold a variable outside the decision."""
        import cvxpy as cp

        terms = [term for term in terms_of(self.program.objective) if self._holds_others(term)]
        constraints = [constraint for constraint in self.program.constraints if self._holds_others(constraint)]
        return replace(self.program, objective=sum(terms, cp.Constant(0.0)), constraints=constraints)

    @cached_property
    def decision_rules(self) -> list[Rule]:
        """The constraints on the decision alone."""
        return [rule for rule in self._rules if not rule.constraint.parameters()]

    @cached_property
    def varying_rules(self) -> list[Rule]:
        """The constraints that hold an input, and no variable outside the decision."""
        return [rule for rule in self._rules if rule.constraint.parameters()]

    def values(self, points: Tensor | None, inputs: Tensor | None = None) -> Values:
        """From `[N, ...]` each. `points` may be decisions alone, and `inputs` scenarios alone."""
        return _split(self.program.variables, points) | _split(self.program.parameters, inputs)

    def cost(self, points: Tensor, inputs: Tensor) -> Tensor:
        """The terms of the objective that hold a variable, broadcast over both; infinite off their domain."""
        batch = torch.broadcast_shapes(points.shape[:-1], inputs.shape[:-1])
        count = math.prod(batch)
        flat = (part.expand(*batch, -1).reshape(count, part.shape[-1]) for part in (points, inputs))
        values = self.values(*flat)
        cost = evaluate(self._deciding, values).reshape(-1).expand(count)
        for constraint in self._moving_domain:
            cost = cost.masked_fill(violation(constraint, values, _DOMAIN_TOLERANCE, 1.0) > 0, math.inf)
        return cost.reshape(batch)

    def cost_size(self, points: Tensor, inputs: Tensor) -> Tensor:
        """`[N]`: what `cost` would be if none of its terms cancelled."""
        size = magnitude(self._deciding, self.values(points, inputs))
        return size.reshape(-1).expand(len(points)).nan_to_num(0.0, 0.0)

    def shared_cost(self, inputs: Tensor) -> Tensor:
        """`[N]`: the terms of the objective that hold no variable."""
        return evaluate(self._shared, self.values(None, inputs)).reshape(-1).expand(len(inputs))

    def with_declared_signs(self, z: Tensor) -> Tensor:
        """Decisions `[D, d]` without the dust that a solver leaves on the wrong side of zero."""
        variables = self.program.variables[: self.decision_count]
        parts = z.split([variable.size for variable in variables], 1)
        lows = [0.0 if variable.is_nonneg() else -math.inf for variable in variables]
        highs = [0.0 if variable.is_nonpos() else math.inf for variable in variables]
        return torch.cat([part.clamp(low, high) for part, low, high in zip(parts, lows, highs, strict=True)], 1)

    def keeps_promises(self, inputs: Tensor) -> Tensor:
        """`[N]`: in which rows the model is the convex one that was declared."""
        values = self.values(None, inputs)
        kept = inputs.new_ones(len(inputs), dtype=torch.bool)
        for place, promise in self.promises.items():
            kept &= _keeps(promise, values[self.program.parameters[place].id])
        return kept

    def _holds_others(self, node: Any) -> bool:
        return holds(node, {variable.id for variable in self.program.variables[self.decision_count :]})

    @cached_property
    def _rules(self) -> list[Rule]:
        program = self.program
        written = [Rule(*pair) for pair in zip(program.constraints, self.numbers, strict=True)]
        sides = [side for constraint in program.constraints for side in constraint.args]
        domains = [constraint for variable in program.variables for constraint in variable.domain]
        domains += [constraint for side in sides if not side.is_affine() for constraint in side.domain]
        domains += [constraint for constraint in program.objective.domain if not constraint.parameters()]
        implied = [Rule(constraint, None) for constraint in domains if constraint.variables()]
        return [rule for rule in [*written, *implied] if not self._holds_others(rule.constraint)]

    @cached_property
    def _deciding(self) -> Any:
        return deciding_part(self.program.objective)

    @cached_property
    def _shared(self) -> Any:
        return shared_part(self.program.objective)

    @cached_property
    def _moving_domain(self) -> list[Any]:
        return [rule for rule in self.program.objective.domain if rule.parameters() and rule.variables()]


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
