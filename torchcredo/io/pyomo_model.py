"""Reading a Pyomo `ConcreteModel`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .model import USE_BINARIES, USE_CONVEX, USE_ONE_OBJECTIVE, Draft, ModelFile

_LINEAR_COMPONENTS = {
    *("Block", "Var", "Constraint", "Objective", "Expression", "Param", "Set", "SetOf", "RangeSet"),
    *("Suffix", "BuildAction", "BuildCheck", "Port", "BooleanVar", "ExternalFunction", "ContinuousSet"),
}


@dataclass
class _Affine:
    terms: list[tuple[int, float]]
    constant: float

    def minus(self, other: "_Affine") -> list[tuple[int, float]]:
        return self.terms + [(column, -value) for column, value in other.terms]


def read_pyomo(model: Any) -> ModelFile:
    """The active part of the model, with its parameters at their present values."""
    return _Reader(model).read()


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model = model
        self._draft = Draft("The Pyomo model")
        self._columns: dict[int, int] = {}

    def read(self) -> ModelFile:
        from pyomo.core import Constraint, maximize

        if not self._model.is_constructed():
            raise ValueError("The Pyomo model is abstract. Pass model.create_instance(data) in its place.")
        self._refuse_other_components()
        objective = self._objective()
        constraints = list(self._model.component_data_objects(Constraint, active=True))
        for variable in self._variables([objective, *constraints]):
            self._add_variable(variable)
        costs = self._affine(objective.expr, objective.name)
        for column, value in costs.terms:
            self._draft.cost[column] += value
        self._draft.offset = costs.constant
        self._draft.maximize = objective.sense == maximize
        for constraint in constraints:
            self._add_constraint(constraint)
        return self._draft.finish()

    def _refuse_other_components(self) -> None:
        for kind in sorted(self._model.collect_ctypes(active=True), key=lambda kind: kind.__name__):
            if kind.__name__ in _LINEAR_COMPONENTS:
                continue
            for component in self._model.component_data_objects(kind, active=True):
                remedy = "Apply the Pyomo transformation that makes it linear, such as gdp.bigm, or deactivate it."
                if kind.__name__ == "SOSConstraint":
                    remedy = USE_BINARIES
                raise self._draft.unsupported(f"an active {kind.__name__}, {component.name}", remedy)

    def _objective(self) -> Any:
        from pyomo.core import Objective

        objectives = list(self._model.component_data_objects(Objective, active=True))
        if not objectives:
            raise ValueError("The Pyomo model has no active objective. Add one, with placeholders for uncertain costs.")
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives[:4])
            raise self._draft.unsupported(f"several objectives ({names})", USE_ONE_OBJECTIVE)
        return objectives[0]

    def _variables(self, components: list[Any]) -> list[Any]:
        """The variables that `components` use, in the order of their declaration."""
        from pyomo.core import Var
        from pyomo.core.expr import identify_variables

        used = {id(variable): variable for component in components for variable in identify_variables(component.expr)}
        declared = [used.pop(id(each)) for each in self._model.component_data_objects(Var) if id(each) in used]
        return declared + list(used.values())

    def _add_variable(self, variable: Any) -> None:
        if variable.fixed:
            if variable.value is None:
                raise ValueError(f"The Pyomo model: {variable.name} is fixed but has no value. Give it one.")
            column = self._draft.add_variable(variable.name, variable.value, variable.value)
        elif variable.is_continuous() or variable.is_integer():
            lower, upper = variable.bounds
            column = self._draft.add_variable(
                variable.name,
                -math.inf if lower is None else lower,
                math.inf if upper is None else upper,
                integer=variable.is_integer(),
            )
        else:
            raise self._draft.unsupported(f"a variable whose domain has gaps, {variable.name}", USE_BINARIES)
        self._columns[id(variable)] = column

    def _add_constraint(self, constraint: Any) -> None:
        from pyomo.core.expr import EqualityExpression

        name = constraint.name
        relation = constraint.expr
        sides = [None if side is None else self._affine(side, name) for side in relation.args]
        if len(sides) == 3:
            self._add_range(name, *sides)
            return
        left, right = sides
        if left is None or right is None:
            self._draft.add_row(name)
            return
        # Pyomo stores a >= b as b <= a. The right-hand side is the one with no variables, or else with a number.
        both_vary = bool(left.terms and right.terms)
        equation = isinstance(relation, EqualityExpression)
        turned = bool(left.constant and not right.constant) if both_vary else bool(right.terms)
        body, bound = (right, left) if turned else (left, right)
        lower = bound.constant if equation or turned else -math.inf
        upper = bound.constant if equation or not turned else math.inf
        row = self._draft.add_row(name, body.minus(bound), lower, upper, left_constant=body.constant)
        if both_vary and not equation and bool(left.constant) == bool(right.constant):
            self._draft.unclear_rows[row] = (
                "both sides have variables, and Pyomo does not record which was on the right"
            )

    def _add_range(self, name: str, low: _Affine | None, body: Any, high: _Affine | None) -> None:
        lower = -math.inf if low is None else self._value(low, name)
        upper = math.inf if high is None else self._value(high, name)
        self._draft.add_row(name, body.terms, lower, upper, left_constant=body.constant)

    def _value(self, end: _Affine, name: str) -> float:
        """The value of one end of a range, in which only fixed variables may stand."""
        draft = self._draft
        if any(draft.lower[column] != draft.upper[column] for column, _ in end.terms):
            raise ValueError(
                f"The Pyomo model: the range {name} has a variable at one end. Write it as two constraints."
            )
        return end.constant + sum(value * draft.lower[column] for column, value in end.terms)

    def _affine(self, expression: Any, name: str) -> _Affine:
        """A fixed variable stays a variable, except in a term that is linear only because it is fixed."""
        from pyomo.repn import generate_standard_repn

        try:
            with _unfixed(expression):
                parts = [generate_standard_repn(expression, quadratic=False)]
            if parts[0].nonlinear_expr is not None:
                parts.append(generate_standard_repn(parts[0].nonlinear_expr, quadratic=False))
        except ValueError as error:
            raise ValueError(
                f"The Pyomo model: {name} cannot be evaluated. Give each parameter a value. {error}"
            ) from None
        if parts[-1].nonlinear_expr is not None:
            raise self._draft.unsupported(f"a quadratic or other nonlinear term in {name}", USE_CONVEX)
        terms = [
            (self._columns[id(variable)], float(value))
            for part in parts
            for variable, value in zip(part.linear_vars, part.linear_coefs, strict=True)
        ]
        return _Affine(terms, float(sum(part.constant for part in parts)))


@contextmanager
def _unfixed(expression: Any) -> Iterator[None]:
    from pyomo.core.expr import identify_variables

    fixed = [variable for variable in identify_variables(expression) if variable.fixed]
    try:
        for variable in fixed:
            variable.unfix()
        yield
    finally:
        for variable in fixed:
            variable.fix()
