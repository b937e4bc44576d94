"""Reading the models of PuLP, Pyomo and gurobipy, none of which is imported unless the model comes from it."""

import math
import warnings
from typing import Any

import numpy as np

from ..core.diagnostics import warn, warn_once
from .model import USE_BINARIES, USE_CONVEX, USE_ONE_OBJECTIVE, Draft, ModelFile, Terms
from .pyomo_model import read_pyomo

_MAXIMIZE = -1
_PLACEHOLDER = "__dummy"
"""The variable that PuLP puts in an objective or a constraint that has none."""
_GUROBI_EXTENSIONS = {
    "NumQNZs": ("a quadratic objective", USE_CONVEX),
    "NumQConstrs": ("quadratic constraints", USE_CONVEX),
    "NumSOS": ("special ordered sets (SOS)", USE_BINARIES),
    "NumGenConstrs": ("general constraints (indicator, max, abs, nonlinear or the like)", USE_BINARIES),
    "NumPWLObjVars": ("a piecewise-linear objective", USE_BINARIES),
    "IsMultiObj": ("several objectives (setObjectiveN)", USE_ONE_OBJECTIVE),
    "NumScenarios": ("Gurobi's own scenarios", "Set NumScenarios to 0, and pass the scenarios as data."),
}


def read_modeller(model: Any) -> ModelFile:
    """Copy a linear or mixed-integer linear model, with its own names, order, sense, constant, bounds and integrality.

    Args:
        model: A `pulp.LpProblem`, a Pyomo `ConcreteModel` or a `gurobipy.Model`. Later changes to it do not reach
            the copy.

    Returns:
        The model as arrays, with one row for each active constraint. A fixed variable has equal bounds.

    Raises:
        TypeError: If `model` is none of the three.
        ValueError: If it has a part that is not linear, several objectives, or a parameter with no value.
    """
    readers = {
        ("pulp", "LpProblem"): _read_pulp,
        ("pyomo", "BlockData"): read_pyomo,
        ("gurobipy", "Model"): _read_gurobi,
    }
    for kind in type(model).__mro__:
        reader = readers.get((kind.__module__.partition(".")[0], kind.__name__))
        if reader is not None:
            return reader(model)
    raise TypeError(
        f"The model must be a pulp.LpProblem, a Pyomo ConcreteModel or a gurobipy.Model, not {type(model).__module__}."
        f"{type(model).__name__}. Save any other model as an LP or MPS file, and use LinearProgram.from_file."
    )


@warn_once()
def _read_pulp(problem: Any) -> ModelFile:
    """The model, with its variables in the order of `problem.variables()`, which sorts them by name."""
    draft = Draft("The PuLP model")
    draft.rearranged = True
    if problem.sos1 or problem.sos2:
        raise draft.unsupported("special ordered sets (SOS)", USE_BINARIES)
    columns = {
        id(variable): draft.add_variable(
            variable.name,
            -math.inf if variable.lowBound is None else variable.lowBound,
            math.inf if variable.upBound is None else variable.upBound,
            integer=_is_whole(variable),
        )
        for variable in problem.variables()
        if variable.name != _PLACEHOLDER
    }

    def terms(expression: Any) -> Terms:
        return [(columns[id(variable)], value) for variable, value in expression.items() if id(variable) in columns]

    draft.maximize = problem.sense == _MAXIMIZE
    if problem.objective is not None:
        draft.offset = problem.objective.constant
        for column, value in terms(problem.objective):
            draft.cost[column] = value
    for name, constraint in _named_constraints(problem):
        left_constant = _left_constant(constraint)
        side = left_constant - constraint.constant
        lower = side if constraint.sense >= 0 else -math.inf
        upper = side if constraint.sense <= 0 else math.inf
        row = draft.add_row(name, terms(constraint), lower, upper, left_constant=left_constant)
        if left_constant:
            draft.doubtful_rows[row] = (
                f"it is taken for {side:g}, with {left_constant:g} on the left, while PuLP solves with "
                f"{-constraint.constant:g}, which is the one to replace if changeRHS set it"
            )
    return draft.finish()


def _is_whole(variable: Any) -> bool:
    """PuLP accepts any text as a category, and its solvers take all but one for continuous."""
    if variable.cat != "Integer" and str(variable.cat).lower() != "continuous":
        warn(
            f"The PuLP model gives {variable.name} the category {variable.cat!r}, which PuLP solves as continuous. It "
            "is continuous here too.",
            remedy="If it should be whole, make it with cat='Integer' or cat='Binary'.",
            topic="PuLP category",
        )
    return bool(variable.cat == "Integer")


def _named_constraints(problem: Any) -> list[tuple[str, Any]]:
    # PuLP's list of constraints leaves out the names that it makes up, and the mapping that has them is deprecated.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return list(problem.constraints.items())


def _left_constant(constraint: Any) -> float:
    """PuLP keeps the two sides' constants apart only when the right one is a Python number other than 0."""
    constant = getattr(constraint, "expr", constraint).constant
    # The constraint's constant is worked out from the expression's, so only changeRHS can give it a plainer type.
    is_stale = isinstance(constant, np.generic) and not isinstance(constraint.constant, np.generic)
    return 0.0 if is_stale or constant == constraint.constant else float(constant)


def _read_gurobi(model: Any) -> ModelFile:
    """The model, with its pending changes applied as `optimize` would apply them."""
    model.update()
    draft = Draft("The gurobipy model")
    draft.rearranged = True
    for count, refusal in _GUROBI_EXTENSIONS.items():
        if model.getAttr(count):
            raise draft.unsupported(*refusal)
    if model.Params.LazyConstraints:
        raise draft.unsupported(
            "constraints that a callback adds (LazyConstraints is set)",
            "Add them all to the model and unset the parameter, or use OracleProblem with your own solver.",
        )
    draft.maximize = model.ModelSense == _MAXIMIZE
    draft.offset = model.ObjCon
    variables = model.getVars()
    slacks = _range_slacks(model, variables)
    skipped = {slack.index for slack in slacks.values()}
    columns = {
        variable.index: _add_gurobi_variable(draft, variable) for variable in variables if variable.index not in skipped
    }
    for constraint in model.getConstrs():
        lower = -math.inf if constraint.Sense == "<" else constraint.RHS
        upper = math.inf if constraint.Sense == ">" else constraint.RHS
        if constraint.index in slacks:
            lower -= slacks[constraint.index].UB
        draft.add_row(constraint.ConstrName, (), lower, upper)
    if draft.row_names and variables:
        matrix = model.getA().tocoo()
        for row, index, value in zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True):
            if index in columns:
                draft.add_entry(row, columns[index], value)
    return draft.finish()


def _add_gurobi_variable(draft: Draft, variable: Any) -> int:
    if variable.VType in "SN":
        raise draft.unsupported(f"a semi-continuous variable, {variable.VarName}", USE_BINARIES)
    lower = variable.LB
    upper = variable.UB
    if variable.VType == "B":
        lower = max(lower, 0.0)
        upper = min(upper, 1.0)
    column = draft.add_variable(variable.VarName, lower, upper, integer=variable.VType != "C")
    draft.cost[column] = variable.Obj
    return column


def _range_slacks(model: Any, variables: list[Any]) -> dict[int, Any]:
    """By row, the variable that `addRange` adds to make an equation of a range. It is no part of a decision."""
    slacks = {}
    for variable in variables:
        if not variable.VarName.startswith("Rg") or variable.Obj or variable.LB or variable.VType != "C":
            continue
        entries = model.getCol(variable)
        if entries.size() != 1 or entries.getCoeff(0) != 1:
            continue
        constraint = entries.getConstr(0)
        if constraint.Sense == "=" and variable.VarName == f"Rg{constraint.ConstrName}":
            slacks[constraint.index] = variable
    return slacks
