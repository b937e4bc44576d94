"""Reading a `gurobipy.Model`."""

import math
from typing import Any

from .model import USE_BINARIES, USE_CONVEX, USE_ONE_OBJECTIVE, Draft, ModelFile

_MAXIMIZE = -1


def read_gurobi(model: Any) -> ModelFile:
    """The model, with its pending changes applied as `optimize` would apply them."""
    model.update()
    draft = Draft("The gurobipy model")
    _refuse_extensions(model, draft)
    draft.maximize = model.ModelSense == _MAXIMIZE
    draft.offset = model.ObjCon
    variables = model.getVars()
    slacks = _range_slacks(model, variables)
    skipped = {slack.index for slack in slacks.values()}
    columns = {
        variable.index: _add_variable(draft, variable) for variable in variables if variable.index not in skipped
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


def _add_variable(draft: Draft, variable: Any) -> int:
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


def _refuse_extensions(model: Any, draft: Draft) -> None:
    if model.NumQNZs:
        raise draft.unsupported("a quadratic objective", USE_CONVEX)
    if model.NumQConstrs:
        raise draft.unsupported("quadratic constraints", USE_CONVEX)
    if model.NumSOS:
        raise draft.unsupported("special ordered sets (SOS)", USE_BINARIES)
    if model.NumGenConstrs:
        raise draft.unsupported("general constraints (indicator, max, abs, nonlinear or the like)", USE_BINARIES)
    if model.NumPWLObjVars:
        raise draft.unsupported("a piecewise-linear objective", USE_BINARIES)
    if model.IsMultiObj:
        raise draft.unsupported("several objectives (setObjectiveN)", USE_ONE_OBJECTIVE)
    if model.NumScenarios:
        raise draft.unsupported("Gurobi's own scenarios", "Set NumScenarios to 0, and pass the scenarios as data.")
    if model.Params.LazyConstraints:
        raise draft.unsupported(
            "constraints that a callback adds (LazyConstraints is set)",
            "Add them all to the model and unset the parameter, or use OracleProblem with your own solver.",
        )
