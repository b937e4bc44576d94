"""Reading a Pyomo `ConcreteModel`."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from .model import INFINITE, USE_BINARIES, USE_CONVEX, USE_ONE_OBJECTIVE, Draft, Effect, ModelFile, Place, Terms

_LINEAR_COMPONENTS = {
    *("Block", "Var", "Constraint", "Objective", "Expression", "Param", "Set", "SetOf", "RangeSet"),
    *("Suffix", "BuildAction", "BuildCheck", "Port", "BooleanVar", "ExternalFunction", "ContinuousSet"),
}


def read_pyomo(model: Any) -> ModelFile:
    """The active part of the model, with its parameters at their present values."""
    return _PyomoReader(model, ()).read()


def _vary(model: Any, names: list[str]) -> tuple[ModelFile, dict[str, Effect]]:
    reader = _PyomoReader(model, names)
    return reader.read(), reader.effects()


class _PyomoReader:
    """One pass over a model. Its parameters are the mutable Params and the fixed variables; some are `varying`."""

    def __init__(self, model: Any, varying: Collection[str]) -> None:
        from pyomo.core import Param, Var

        if not model.is_constructed():
            raise ValueError("The Pyomo model is abstract. Pass model.create_instance(data) in its place.")
        self._model = model
        self._draft = Draft("The Pyomo model")
        self._columns: dict[int, int] = {}
        self._fixed: dict[int, float] = {}
        parameters = [each for param in model.component_objects(Param) if param.mutable for each in _entries(param)]
        parameters += [variable for variable in model.component_data_objects(Var) if variable.fixed]
        self._names = {id(parameter): parameter.name for parameter in parameters}
        wanted = set(varying)
        self._varying = {id(each): each for each in parameters if self._names[id(each)] in wanted}
        self._formulas: list[tuple[Place, int, Any]] = []
        """The expressions in the parameters, each with the place to which it adds and its sign there."""
        self._further_rows: list[tuple[str, Any, Any, Any]] = []
        """Bounds and ends of ranges that vary, as (name, lower, body, upper). They follow the model's own rows."""

    def read(self) -> ModelFile:
        from pyomo.core import Constraint, maximize

        self._refuse_other_components()
        objective = self._objective()
        constraints = list(self._model.component_data_objects(Constraint, active=True))
        for variable in self._variables([objective, *constraints]):
            self._add_variable(variable)
        terms, self._draft.offset = self._affine(objective.expr, objective.name)
        for column, value in terms:
            self._draft.cost[column] += value
        self._note_formulas(objective.expr, objective.name, None, ("offset", objective.name), 1)
        self._draft.maximize = objective.sense == maximize
        for constraint in constraints:
            self._add_constraint(constraint)
        for further in self._further_rows:
            self._add_range(*further)
        places: dict[str, dict[Place, None]] = {name: {} for name in self._names.values()}
        for place, _, formula in self._formulas:
            for parameter in self._parameters_in(formula):
                places[self._names[parameter]][place] = None
        return replace(self._draft.finish(), parameters=places, vary=partial(_vary, self._model))

    def effects(self) -> dict[str, Effect]:
        """What one more unit of each varying parameter adds. With variables in their stead, Pyomo collects that."""
        from pyomo.core import Var
        from pyomo.core.expr.visitor import ExpressionReplacementVisitor
        from pyomo.repn import generate_standard_repn

        stand_ins = Var(list(self._varying))
        stand_ins.construct()
        substitution = ExpressionReplacementVisitor({key: stand_ins[key] for key in self._varying})
        added: dict[tuple[int, str], dict[Any, float]] = defaultdict(lambda: defaultdict(float))
        for (kind, place), sign, formula in self._formulas:
            names = [self._names[key] for key in self._parameters_in(formula) if key in self._varying]
            if not names:
                continue
            linear = generate_standard_repn(substitution.walk_expression(formula), quadratic=False)
            if kind == "nonlinear" or linear.nonlinear_expr is not None:
                raise ValueError(
                    f"The Pyomo model is not linear in {' and '.join(names[:4])}, because of {str(formula)[:80]}. Make "
                    "that term a mutable Param of its own, name that, and give its values in the data."
                )
            for stand_in, factor in zip(linear.linear_vars, linear.linear_coefs, strict=True):
                added[stand_in.index(), kind.replace("left", "rhs")][place] += sign * factor
        effects = {}
        for key, parameter in self._varying.items():
            own = parameter(exception=False)
            if own is None or not abs(own) < INFINITE:
                raise ValueError(f"The Pyomo model: {parameter.name} has the value {own}. Give it a finite one.")
            costs, sides, coefficients, offset = (dict(added[key, kind]) for kind in ("cost", "rhs", "coef", "offset"))
            effects[self._names[key]] = Effect(float(own), costs, sides, coefficients, sum(offset.values()))
        return effects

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
        column = self._columns[id(variable)] = len(self._columns)
        if variable.fixed:
            if variable.value is None:
                raise ValueError(f"The Pyomo model: {variable.name} is fixed but has no value. Give it one.")
            self._draft.add_variable(variable.name, variable.value, variable.value)
            self._fixed[column] = variable.value
            return
        if not (variable.is_continuous() or variable.is_integer()):
            raise self._draft.unsupported(f"a variable whose domain has gaps, {variable.name}", USE_BINARIES)
        lower, upper = variable.bounds
        if not self._varying:
            ends = (variable.lower, variable.upper)
            self._formulas += [(("bound", column), 1, end) for end in ends if self._holds(end)]
        if self._holds(variable.lower, self._varying):
            lower = variable.domain.bounds()[0]
            self._further_rows.append((f"{variable.name}.lb", _own_bound(variable.lower, lower), variable, None))
        if self._holds(variable.upper, self._varying):
            upper = variable.domain.bounds()[1]
            self._further_rows.append((f"{variable.name}.ub", None, variable, _own_bound(variable.upper, upper)))
        self._draft.add_variable(
            variable.name,
            -math.inf if lower is None else lower,
            math.inf if upper is None else upper,
            integer=variable.is_integer(),
        )

    def _add_constraint(self, constraint: Any) -> None:
        from pyomo.core.expr import EqualityExpression

        name = constraint.name
        relation = constraint.expr
        if len(relation.args) == 3:
            self._add_range(name, *relation.args)
            return
        if any(side is None for side in relation.args):
            self._draft.add_row(name)
            return
        left, right = (self._affine(side, name) for side in relation.args)
        (left_free, left_value), (right_free, right_value) = (self._without_fixed(*side) for side in (left, right))
        # Pyomo stores a >= b as b <= a. The right-hand side is the one with no variables, or else with a number.
        both_vary = bool(left_free and right_free)
        turned = bool(left_value and not right_value) if both_vary else bool(right_free)
        if not left_free and not right_free:
            turned = not left[0]
        terms, constant = right if turned else left
        moved, side = (left_free, left_value) if turned else (right_free, right_value)
        equation = isinstance(relation, EqualityExpression)
        lower = side if equation or turned else -math.inf
        upper = side if equation or not turned else math.inf
        terms += [(column, -value) for column, value in moved]
        row = self._draft.add_row(name, terms, lower, upper, left_constant=constant)
        if both_vary and not equation and bool(left_value) == bool(right_value):
            self._draft.unclear_rows[row] = "both sides have variables, and Pyomo does not record which was which"
        if both_vary and side == 0:
            self._draft.doubtful_rows[row] = "it is 0, which hides its sign, and both sides have variables"
        body, bound = reversed(relation.args) if turned else relation.args
        self._note_formulas(body, name, row, ("left", row), 1)
        self._note_formulas(bound, name, row, ("rhs", row), -1)

    def _add_range(self, name: str, low: Any, body: Any, high: Any) -> None:
        if low is not None and high is not None and any(self._holds(end, self._varying) for end in (low, high)):
            self._further_rows.append((f"{name}.ub", None, body, high))
            high = None
        terms, constant = self._affine(body, name)
        lower = -math.inf if low is None else self._end(low, name)
        upper = math.inf if high is None else self._end(high, name)
        row = self._draft.add_row(name, terms, lower, upper, left_constant=constant)
        self._note_formulas(body, name, row, ("left", row), 1)
        for end in (low, high):
            self._note_formulas(end, name, row, ("rhs", row), -1)

    def _end(self, expression: Any, name: str) -> float:
        free, value = self._without_fixed(*self._affine(expression, name))
        if free:
            raise ValueError(f"The Pyomo model: the range {name} ends in a variable. Write it as two constraints.")
        return value

    def _without_fixed(self, terms: Terms, constant: float) -> tuple[Terms, float]:
        """The same sum, with its fixed variables as part of the constant."""
        fixed = self._fixed
        free = [(column, value) for column, value in terms if column not in fixed]
        return free, constant + sum(value * fixed[column] for column, value in terms if column in fixed)

    def _note_formulas(self, expression: Any, name: str, row: int | None, of_constant: Place, sign: int) -> None:
        """Keep the formulas in the objective, or in a side of `row`: the left if `sign` is 1, and the right if -1."""
        from pyomo.repn import generate_standard_repn

        if not self._holds(expression):
            return
        parts = generate_standard_repn(expression, compute_values=False, quadratic=False)
        for variable, formula in zip(parts.linear_vars, parts.linear_coefs, strict=True):
            column = self._columns[id(variable)]
            self._formulas.append((("cost", column) if row is None else ("coef", (row, column)), sign, formula))
        self._formulas.append((of_constant, sign if row is None else -sign, parts.constant))
        self._formulas.append((("nonlinear", name), sign, parts.nonlinear_expr))

    def _holds(self, expression: Any, parameters: Collection[int] | None = None) -> bool:
        wanted = self._names if parameters is None else parameters
        return bool(wanted) and any(key in wanted for key in self._parameters_in(expression))

    def _parameters_in(self, expression: Any) -> list[int]:
        from pyomo.core.expr import identify_mutable_parameters, identify_variables

        if not hasattr(expression, "is_expression_type"):
            return []
        leaves = [expression]
        if expression.is_expression_type():
            leaves = [*identify_mutable_parameters(expression), *identify_variables(expression)]
        return [id(leaf) for leaf in leaves if id(leaf) in self._names]

    def _affine(self, expression: Any, name: str) -> tuple[Terms, float]:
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
        return terms, float(sum(part.constant for part in parts))


def _entries(param: Any) -> list[Any]:
    """In the order of the index. To look up one that has only a default would add it to the user's model."""
    stored = set(param.sparse_keys())
    return [param[index] for index in param if index in stored]


def _own_bound(bound: Any, of_domain: float | None) -> Any:
    """A variable's bound without its domain's, which Pyomo joins to it by max or min."""
    return bound if of_domain is None else bound.args[0]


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
