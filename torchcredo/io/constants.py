"""Removing the variables that writers add to a file only to carry a constant."""

from dataclasses import replace

import numpy as np

from .model import ModelFile

_CARRIERS = {"ONE_VAR_CONSTANT": 1.0, "Constant": 1.0, "__dummy": 0.0}
"""The names given by Pyomo, by Gurobi and OR-Tools, and by PuLP, with the value at which each is fixed."""
_FIXING_ROWS = ("c_e_ONE_VAR_CONSTANT", "_dummy")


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
    columns = np.delete(np.arange(set_.dim), column)
    rows = np.delete(np.arange(len(model.constraint_names)), fixing_rows)
    shift = value * set_.matrix[:, [column]].toarray().ravel()
    polyhedron = replace(
        set_,
        matrix=set_.matrix[rows][:, columns],
        row_lower=(set_.row_lower - shift)[rows],
        row_upper=(set_.row_upper - shift)[rows],
        lower=set_.lower[columns],
        upper=set_.upper[columns],
        integer=set_.integer[columns],
        row_names=[set_.row_names[row] for row in rows],
    )
    return replace(
        model,
        polyhedron=polyhedron,
        names=[model.names[kept] for kept in columns],
        cost=model.cost[columns],
        offset=float(model.offset + value * model.cost[column]),
        constraint_names=[model.constraint_names[row] for row in rows],
        left_constants=(model.left_constants + shift)[rows],
        unclear_rows={
            new: model.unclear_rows[old] for new, old in enumerate(rows.tolist()) if old in model.unclear_rows
        },
    )
