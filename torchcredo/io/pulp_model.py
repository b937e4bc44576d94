"""Reading a `pulp.LpProblem`."""

import math
import warnings
from typing import Any

from .model import USE_BINARIES, Draft, ModelFile

_MAXIMIZE = -1
_PLACEHOLDER = "__dummy"
"""The variable that PuLP puts in an objective or a constraint that has none."""


def read_pulp(problem: Any) -> ModelFile:
    """The model, with its variables in the order of `problem.variables()`, which sorts them by name."""
    draft = Draft("The PuLP model")
    if problem.sos1 or problem.sos2:
        raise draft.unsupported("special ordered sets (SOS)", USE_BINARIES)
    columns = {
        id(variable): draft.add_variable(
            variable.name,
            -math.inf if variable.lowBound is None else variable.lowBound,
            math.inf if variable.upBound is None else variable.upBound,
            integer=variable.cat != "Continuous",
        )
        for variable in problem.variables()
        if variable.name != _PLACEHOLDER
    }

    def terms(expression: Any) -> list[tuple[int, float]]:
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
        draft.add_row(name, terms(constraint), lower, upper, left_constant=left_constant)
    return draft.finish()


def _named_constraints(problem: Any) -> list[tuple[str, Any]]:
    # PuLP's list of constraints leaves out the names that it makes up, and the mapping that has them is deprecated.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return list(problem.constraints.items())


def _left_constant(constraint: Any) -> float:
    """PuLP keeps the two sides' constants apart only when the right one is a Python number other than 0."""
    constant = getattr(constraint, "expr", constraint).constant
    return 0.0 if constant == constraint.constant else float(constant)
