"""Reading the models of PuLP, Pyomo and gurobipy, none of which is imported unless the model comes from it."""

from collections.abc import Callable
from typing import Any

from .gurobi_model import read_gurobi
from .model import ModelFile
from .pulp_model import read_pulp
from .pyomo_model import read_pyomo

_READERS: dict[tuple[str, str], Callable[[Any], ModelFile]] = {
    ("pulp", "LpProblem"): read_pulp,
    ("pyomo", "BlockData"): read_pyomo,
    ("gurobipy", "Model"): read_gurobi,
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
    for kind in type(model).__mro__:
        reader = _READERS.get((kind.__module__.partition(".")[0], kind.__name__))
        if reader is not None:
            return reader(model)
    raise TypeError(
        f"The model must be a pulp.LpProblem, a Pyomo ConcreteModel or a gurobipy.Model, not {type(model).__module__}."
        f"{type(model).__name__}. Save any other model as an LP or MPS file, and use LinearProgram.from_file."
    )
