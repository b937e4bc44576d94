"""Reading a linear program from SciPy's argument forms, with any pandas labels honoured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from ...data.cases import EPS
from ...data.columns import as_pandas, as_text, column_labels, common_names, in_order, is_frame, row_labels
from ...data.conversion import ArrayLike, as_tensor, rounding_of, to_numpy
from ...programs.costs import LinearCosts
from ...programs.linear.model import LinearModel
from ...programs.linear.parametric import MatrixLoading
from ...programs.ties import may_be_rounded
from ...solvers.polyhedron import Polyhedron
from .named import matching

Loadings = Mapping[Literal["cost", "b_ub", "b_eq", "A_ub", "A_eq"], ArrayLike]
"""For each part of a program that varies, how the inputs add to it: its own shape, and a last axis of inputs."""

_PARTS = ("cost", "b_ub", "b_eq", "A_ub", "A_eq")
_LOWER_FIRST = [("lower", "upper"), ("lb", "ub"), ("low", "high"), ("min", "max"), ("lo", "hi"), ("lo", "up")]


@dataclass
class Arrays:
    """The arguments of `LinearProgram` that state the model, as the user passed them."""

    A_ub: ArrayLike
    b_ub: ArrayLike
    A_eq: ArrayLike
    b_eq: ArrayLike
    bounds: Any
    integrality: ArrayLike
    cost: ArrayLike
    loading: ArrayLike
    uncertain: Loadings | None
    known: Loadings | None
    recourse: Any
    maximize: bool
    names: Sequence[str] | None


class _Given(NamedTuple):
    """An argument, with what it is called in messages."""

    name: str
    value: ArrayLike


class _Block(NamedTuple):
    """The rows of `A_ub` or of `A_eq`."""

    matrix: Any
    side: np.ndarray
    names: list[str] | None


class _Inputs(NamedTuple):
    """The uncertain or the known values: a dense array for each part that they move."""

    matrices: dict[str, np.ndarray]
    names: list[str] | None
    width: int

    def on(self, part: str, rows: int) -> np.ndarray:
        return self.matrices.get(part, np.zeros((rows, self.width)))


def array_model(arrays: Arrays) -> LinearModel:
    uncertain = _uncertain_parts(arrays)
    known = _parts(arrays.known, "known")
    loadings = {part: [given[part] for given in (uncertain, known) if part in given] for part in _PARTS}
    bounds = _bounds_as_table(as_pandas(arrays.bounds))
    variables = _variables(arrays, bounds, loadings["cost"])
    blocks = {
        kind: _block(kind, A, b, variables, loadings[f"b_{kind}"])
        for kind, A, b in [("ub", arrays.A_ub, arrays.b_ub), ("eq", arrays.A_eq, arrays.b_eq)]
        if A is not None or b is not None or loadings[f"b_{kind}"]
    }
    axes = {"cost": variables} | {f"b_{kind}": block.names for kind, block in blocks.items()}
    for part in {"A_ub", "A_eq"} - {f"A_{kind}" for kind in blocks}:
        if loadings[part]:
            raise ValueError(f"{loadings[part][0].name} moves {part}, but there is no {part}. Give it and its sides.")
    scenario = _inputs(uncertain, axes, "uncertain")
    case = _inputs(known, axes, "known")
    cost = None if arrays.cost is None else _dense(in_order(arrays.cost, "cost", variables, axis=0), "cost")
    if cost is not None and cost.ndim != 1:
        raise ValueError(f"cost must have shape [d], for d variables, but has shape {list(cost.shape)}.")
    lower, upper = _bounds(in_order(bounds, "bounds", variables, axis=0))
    integer = _integrality(in_order(arrays.integrality, "integrality", variables, axis=0))

    widths = {f"A_{kind}": block.matrix.shape[1] for kind, block in blocks.items()}
    sized = {"cost": cost, "names": variables}
    sized |= {uncertain["cost"].name: scenario.matrices["cost"]} if "cost" in uncertain else {}
    sized |= {known["cost"].name: case.matrices["cost"]} if "cost" in known else {}
    widths |= {name: len(value) for name, value in sized.items() if value is not None}
    dim = _common_width(widths, {"bounds": lower, "integrality": integer})

    if not uncertain:
        scenario = _Inputs({"cost": np.eye(dim)} if known else {}, variables, dim)
    loading = None
    if uncertain or known:
        loading = torch.from_numpy(np.hstack([scenario.on("cost", dim), case.on("cost", dim)]))
    fixed_cost = torch.from_numpy(np.zeros(dim) if cost is None else cost)
    lower, upper, integer = (np.broadcast_to(part, dim).copy() for part in (lower, upper, integer))
    return LinearModel(
        polyhedron=_polyhedron(arrays, blocks, lower, upper, integer),
        costs=LinearCosts(fixed_cost, loading, maximize=bool(arrays.maximize)),
        recourse=_recourse(in_order(arrays.recourse, "recourse", variables, axis=0), variables, dim),
        side_loading=_side_loading(blocks, scenario, case),
        known_dim=case.width,
        names=variables,
        scenario_names=scenario.names,
        known_names=case.names,
        rounding=max(_rounding(value) for value in [arrays.cost, *(given.value for given in loadings["cost"])]),
        matrix_loading=_matrix_loading(blocks, scenario, case),
    )


def _uncertain_parts(arrays: Arrays) -> dict[str, _Given]:
    parts = _parts(arrays.uncertain, "uncertain")
    if arrays.uncertain is not None and not parts:
        raise ValueError("uncertain is empty. Say what a scenario moves, or leave it out to make every cost uncertain.")
    if arrays.loading is None:
        return parts
    if "cost" in parts:
        raise ValueError("loading and uncertain['cost'] are the same thing. Give one of them.")
    return {"cost": _Given("loading", arrays.loading)} | parts


def _parts(loadings: Any, argument: str) -> dict[str, _Given]:
    if loadings is None:
        return {}
    if not isinstance(loadings, Mapping) or not set(loadings) <= set(_PARTS):
        shown = list(loadings) if isinstance(loadings, Mapping) else loadings
        raise ValueError(
            f"{argument} must map any of 'cost', 'b_ub', 'b_eq', 'A_ub' and 'A_eq' to an array, as in "
            f"{argument}={{'b_ub': M}}, but has {shown!r:.60}. Only from_file and from_model take names."
        )
    return {part: _Given(f"{argument}[{part!r}]", loadings[part]) for part in _PARTS if part in loadings}


def _variables(arrays: Arrays, bounds: Any, loadings: list[_Given]) -> list[str] | None:
    labelled = {
        "A_ub": column_labels(arrays.A_ub),
        "A_eq": column_labels(arrays.A_eq),
        "cost": row_labels(arrays.cost),
        **{given.name: row_labels(given.value) for given in loadings},
        "bounds": row_labels(bounds),
        "integrality": row_labels(arrays.integrality),
        "recourse": row_labels(arrays.recourse) if getattr(arrays.recourse, "dtype", None) == np.bool_ else None,
    }
    return common_names(labelled, None if arrays.names is None else [str(name) for name in arrays.names])


def _block(kind: str, A: ArrayLike, b: ArrayLike, variables: list[str] | None, loadings: list[_Given]) -> _Block:
    from scipy import sparse

    if A is None and b is None:
        raise ValueError(f"{loadings[0].name} moves b_{kind}, but there is no A_{kind}. Give A_{kind} and b_{kind}.")
    if A is None or b is None:
        raise ValueError(f"A_{kind} and b_{kind} go together; give both or neither.")
    if isinstance(A, list | tuple) and A and hasattr(A[0], "iloc"):
        A = _dense(A, f"A_{kind}", variables)
    labelled = {f"A_{kind}": row_labels(A), f"b_{kind}": row_labels(b)}
    rows = common_names(labelled | {given.name: row_labels(given.value) for given in loadings})
    A = in_order(A, f"A_{kind}", variables)
    if not sparse.issparse(A):
        A = _dense(A, f"A_{kind}")
    side = _dense(in_order(b, f"b_{kind}", rows, axis=0), f"b_{kind}").reshape(-1)
    if A.ndim != 2 or A.shape[0] != len(side):
        raise ValueError(
            f"A_{kind} must be a matrix with a row for each of the {len(side)} entries of b_{kind}, but has shape "
            f"{list(A.shape)}."
        )
    for given in loadings:
        if np.shape(given.value)[:1] != side.shape:
            raise ValueError(
                f"{given.name} must have a row for each of the {len(side)} entries of b_{kind}, but has shape "
                f"{list(np.shape(given.value))}."
            )
    matrix = sparse.coo_array(A, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        row = matrix.row[~np.isfinite(matrix.data)][0]
        raise ValueError(f"A_{kind} has NaN or an infinite value in row {row} (counting from 0). Correct it.")
    return _Block(matrix.tocsr(), side, rows)


def _inputs(parts: dict[str, _Given], axes: dict[str, list[str] | None], argument: str) -> _Inputs:
    entries = common_names({given.name: column_labels(given.value) for given in parts.values()})
    matrices = {}
    for part, (name, value) in parts.items():
        if part not in axes:
            matrices[part] = _dense(value.toarray() if hasattr(value, "toarray") else value, name)
            if matrices[part].ndim != 3:
                raise ValueError(
                    f"{name} must have the shape of {part} and a last axis for the {argument} values, but has shape "
                    f"{list(matrices[part].shape)}."
                )
            continue
        matrices[part] = _dense(in_order(in_order(value, name, axes[part], axis=0), name, entries), name)
        if matrices[part].ndim != 2 or not matrices[part].shape[1]:
            raise ValueError(
                f"{name} must be a matrix, with a row for each entry of {part} and a column for each {argument} "
                f"value (cost [d] goes with loading [d, p]), but has shape {list(matrices[part].shape)}."
            )
    widths = {parts[part].name: matrix.shape[-1] for part, matrix in matrices.items()}
    if len(set(widths.values())) > 1:
        raise ValueError(f"Each matrix needs a column for each {argument} value, but their widths are {widths}.")
    return _Inputs(matrices, entries, max(widths.values(), default=0))


def _common_width(widths: dict[str, int], broadcast: dict[str, np.ndarray]) -> int:
    """An argument in `broadcast` may have one entry for all the variables."""
    sized = {name: len(value) for name, value in broadcast.items() if value.ndim}
    widths = widths | {name: width for name, width in sized.items() if width != 1} or sized
    if len(set(widths.values())) != 1 or 0 in widths.values():
        raise ValueError(
            f"The arguments must agree on the number of variables, but give {widths or 'none'}. Each matrix has a "
            "column for each variable; loading has a row for each."
        )
    return next(iter(widths.values()))


def _polyhedron(
    arrays: Arrays, blocks: dict[str, _Block], lower: np.ndarray, upper: np.ndarray, integer: np.ndarray
) -> Polyhedron:
    from scipy import sparse

    matrices = [sparse.csr_array((0, len(lower))), *(block.matrix for block in blocks.values())]
    matrix = sparse.csr_array(sparse.vstack(matrices, format="csr"))
    row_upper = np.concatenate([np.zeros(0), *(block.side for block in blocks.values())])
    is_equality = np.array([kind == "eq" for kind, block in blocks.items() for _ in block.side], dtype=bool)
    rounding = EPS
    if may_be_rounded(torch.from_numpy(np.concatenate([matrix.data, row_upper]))).any():
        rounding = max(rounding_of(part) for part in (arrays.A_ub, arrays.b_ub, arrays.A_eq, arrays.b_eq))
    return Polyhedron(
        matrix,
        row_lower=np.where(is_equality, row_upper, -np.inf),
        row_upper=row_upper,
        lower=lower,
        upper=upper,
        integer=integer,
        row_names=[f"row {row} of A_{kind}" for kind, block in blocks.items() for row in range(len(block.side))],
        rounding=rounding,
    )


def _side_loading(blocks: dict[str, _Block], scenario: _Inputs, case: _Inputs) -> Any:
    from scipy import sparse

    if {*scenario.matrices, *case.matrices}.isdisjoint({"b_ub", "b_eq"}):
        return None
    parts = [[inputs.on(f"b_{kind}", len(block.side)) for inputs in (scenario, case)] for kind, block in blocks.items()]
    return sparse.csr_array(np.block(parts))


def _matrix_loading(blocks: dict[str, _Block], scenario: _Inputs, case: _Inputs) -> MatrixLoading | None:
    entries = []
    first_row = 0
    for kind, block in blocks.items():
        for argument, inputs, first_input in [("uncertain", scenario, 0), ("known", case, scenario.width)]:
            factors = inputs.matrices.get(f"A_{kind}")
            if factors is None:
                continue
            if factors.shape[:2] != block.matrix.shape:
                raise ValueError(
                    f"{argument}['A_{kind}'] must have shape {[*block.matrix.shape, inputs.width]}: that of A_{kind}, "
                    f"and then the {argument} values. It has shape {list(factors.shape)}."
                )
            row, column, place = factors.nonzero()
            entries.append((first_row + row, column, first_input + place, factors[row, column, place]))
        first_row += len(block.side)
    return MatrixLoading(*map(np.concatenate, zip(*entries, strict=True))) if entries else None


def _recourse(recourse: Any, names: list[str] | None, dim: int) -> np.ndarray:
    """A mask, from a mask, positions or names."""
    mask = np.zeros(dim, dtype=bool)
    if recourse is None:
        return mask
    entries = np.atleast_1d(recourse.cpu() if isinstance(recourse, torch.Tensor) else recourse)
    if entries.dtype == np.bool_ and entries.shape == (dim,):
        mask |= entries
    elif entries.dtype.kind in "iu" and entries.ndim == 1 and ((entries >= -dim) & (entries < dim)).all():
        if len(np.unique(entries % dim)) < len(entries):
            raise ValueError("recourse repeats a position. Give each once, or a mask of True and False.")
        mask[entries] = True
    elif as_text(entries.tolist()):
        numbers = {name: number for number, name in enumerate(names or ())}
        for pattern in entries.tolist():
            if not (found := matching(pattern, numbers)):
                raise ValueError(f"recourse has {pattern!r}, which matches no variable; names is {names!r:.120}.")
            mask[found] = True
    elif entries.size:
        raise ValueError(
            f"recourse must hold names, positions below {dim}, or True or False for each variable, but is "
            f"{recourse!r:.80}."
        )
    if mask.all():
        raise ValueError("recourse names every variable. Leave out those that are decided now.")
    return mask


def _bounds_as_table(bounds: Any) -> Any:
    """Labelled bounds as a table with a row for each variable, and the lower bounds first."""
    two_series = isinstance(bounds, list | tuple) and [hasattr(side, "iloc") for side in bounds] == [True, True]
    if two_series and not _names_the_sides(bounds[0].index):
        lower, upper = bounds
        rows = common_names({"bounds[0]": row_labels(lower), "bounds[1]": row_labels(upper)})
        return lower.to_frame("lower").assign(upper=in_order(upper, "bounds[1]", rows, axis=0).to_numpy())
    if hasattr(bounds, "columns"):
        bounds = bounds.T if _names_the_sides(bounds.index) else bounds
        return bounds.iloc[:, ::-1] if _names_the_sides(bounds.columns) == "upper first" else bounds
    if hasattr(bounds, "iloc") and len(bounds) and np.ndim(bounds.iloc[0]) == 0:
        return bounds.tolist()[::-1] if _names_the_sides(bounds.index) == "upper first" else bounds.tolist()
    return bounds


def _names_the_sides(labels: Any) -> Literal["lower first", "upper first"] | None:
    words = tuple(str(label).lower() for label in labels)
    if words in _LOWER_FIRST:
        return "lower first"
    return "upper first" if words[::-1] in _LOWER_FIRST else None


def _bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "iloc"):
        bounds = bounds.to_numpy().tolist()
    if hasattr(bounds, "lb"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if isinstance(bounds, torch.Tensor):
        bounds = to_numpy(bounds)
    pairs = np.array((None, None) if bounds is None else bounds, dtype=object)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError("bounds must be one (lower, upper) pair, or a pair for each variable, with None for no bound.")
    pairs = np.where(np.equal(pairs, np.array(None)), [-np.inf, np.inf], pairs)
    low, high = np.moveaxis(to_numpy(as_tensor(pairs, "bounds", finite=False)), -1, 0)
    empty = np.atleast_1d((low > high) | (low == np.inf) | (high == -np.inf))
    if empty.any():
        raise ValueError(f"The feasible set is empty: the bounds of variable {empty.argmax()} leave it no value.")
    return np.asarray(low), np.asarray(high)


def _integrality(integrality: ArrayLike) -> np.ndarray:
    flags = _dense(0 if integrality is None else integrality, "integrality")
    if flags.ndim > 1 or not np.isin(flags, (0, 1)).all():
        raise ValueError("integrality must be 0 (continuous) or 1 (integer), once or for each variable.")
    return np.asarray(flags == 1)


def _dense(value: ArrayLike, name: str, columns: list[str] | None = None) -> np.ndarray:
    value = value.to_dense() if isinstance(value, torch.Tensor) else value
    return to_numpy(as_tensor(value, name, columns=columns)).copy()


def _rounding(value: ArrayLike) -> float:
    """Whole numbers lose nothing in a short dtype."""
    rounding = EPS if value is None else rounding_of(value)
    if rounding == EPS:
        return EPS
    value = as_pandas(value)
    numbers = value.select_dtypes("number") if is_frame(value) else value
    return rounding if may_be_rounded(torch.from_numpy(_dense(numbers, "cost"))).any() else EPS
