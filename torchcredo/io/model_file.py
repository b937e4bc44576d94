"""Reading MPS and LP files.

The readers are our own, because HiGHS's pass over what they do not understand. These account for every word of a file,
and refuse it where two readings are possible.
"""

from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from .lp import read_lp
from .model import ModelFile
from .mps import read_mps
from .text import read_text

_READERS = {".lp": read_lp, ".mps": read_mps, ".cor": read_mps, ".core": read_mps}
_CARRIERS = {"ONE_VAR_CONSTANT": 1.0, "Constant": 1.0, "__dummy": 0.0}
"""The names given by Pyomo, by Gurobi and OR-Tools, and by PuLP, with the value at which each is fixed."""
_FIXING_ROWS = ("c_e_ONE_VAR_CONSTANT", "_dummy")


def read_model(path: Path) -> ModelFile:
    """Read a linear or mixed-integer linear model.

    Args:
        path: An MPS file, fixed or free, such as the core of an SMPS model; or an LP file in the format of CPLEX and
            Gurobi. Either may be gzipped.

    Returns:
        The model with the file's names and order, less any variable that its writer added to carry a constant.

    Raises:
        MissingFileError: If there is no such file.
        ValueError: If the file is too large, damaged or ambiguous, or the model is not linear.
    """
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _READERS:
        raise ValueError(f"{path} is not named like a model: its name must end in .mps, .lp, .mps.gz or .lp.gz.")
    draft = _READERS[suffix](read_text(path), str(path))
    return fold_constant_carriers(draft.finish())


def fold_constant_carriers(model: ModelFile) -> ModelFile:
    """`model` with each carrier's terms moved into the offset and the rows' sides. Other fixed variables stay."""
    for name, expected in _CARRIERS.items():
        if name not in model.names or len(model.names) == 1:
            continue
        column = model.names.index(name)
        rows = _fixing_rows(model, column)
        set_ = model.polyhedron
        value = max([set_.lower[column], *set_.row_lower[rows]])
        if value == min([set_.upper[column], *set_.row_upper[rows]]) == expected:
            model = _without(model, column, value, rows)
    return model


def _fixing_rows(model: ModelFile, column: int) -> list[int]:
    """The writer's own rows that hold nothing but this variable."""
    matrix = model.polyhedron.matrix
    named = [row for row, name in enumerate(model.constraint_names) if name in _FIXING_ROWS]
    return [row for row in named if matrix[[row]].nnz == 1 and matrix[row, column] == 1]


def _without(model: ModelFile, column: int, value: float, fixing_rows: list[int]) -> ModelFile:
    set_ = model.polyhedron
    columns = np.arange(set_.dim) != column
    rows = ~np.isin(np.arange(len(model.constraint_names)), fixing_rows)
    shift = value * set_.matrix[:, [column]].toarray().ravel()
    return replace(
        model,
        polyhedron=set_.changed(set_.sides.moved(-shift)).part(rows, columns),
        names=list(compress(model.names, columns)),
        cost=model.cost[columns],
        offset=float(model.offset + value * model.cost[column]),
        constraint_names=list(compress(model.constraint_names, rows)),
        left_constants=(model.left_constants + shift)[rows],
    )
