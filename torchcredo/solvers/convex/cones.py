"""A program compiled once into arrays, so that a batch of inputs becomes a batch of cone programs by products.

    minimise x' P x / 2 + q . x + offset   subject to   A x + s = b,   s in the cones

Only `ConeProgram.of` reads cvxpy's compiled form.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .program import Program

_WORKING_ENTRIES = 2**22
_LARGEST_BATCH = 256


class Cones(NamedTuple):
    """The cones of the slack `s`, in order."""

    zero: int
    nonneg: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]
    general_power: list[list[float]]

    @property
    def polyhedral(self) -> bool:
        return not (self.second_order or self.semidefinite or self.exponential or self.power or self.general_power)


@dataclass(eq=False)
class Pattern:
    """A sparse matrix whose entries, column by column, are `weights @ [inputs, 1]`."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    weights: Any

    @classmethod
    def of(cls, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, terms: Any) -> "Pattern":
        """Row k of the sparse `terms` adds to the entry at `rows[k], columns[k]`."""
        height = max(shape[0], 1)
        places, entry = np.unique(columns * height + rows, return_inverse=True)
        gather = sparse.csr_array((np.ones(len(rows)), (entry, np.arange(len(rows)))), (len(places), len(rows)))
        return cls(shape, places % height, places // height, gather @ terms)

    @cached_property
    def varies(self) -> bool:
        return bool(self.weights[:, :-1].count_nonzero())

    def entries(self, lifted: np.ndarray) -> np.ndarray:
        """`[N, entries]`, with 1 for N if the matrix does not vary."""
        return _mapped(self.weights, lifted if self.varies else lifted[:1])

    def matrix(self, entries: np.ndarray) -> Any:
        return sparse.csc_array((entries, self.rows, self._column_starts), self.shape)

    def dense(self, entries: np.ndarray) -> np.ndarray:
        matrices = np.zeros((len(entries), *self.shape))
        matrices[:, self.rows, self.columns] = entries
        return matrices

    def times(self, entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Each matrix times its vector."""
        if len(entries) == 1:
            return _mapped(self.matrix(entries[0]), vectors)
        return _mapped(_adder(self.rows, self.shape[0]), entries * vectors[:, self.columns])

    def transpose_times(self, entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if len(entries) == 1:
            return _mapped(self.matrix(entries[0]).T, vectors)
        return _mapped(_adder(self.columns, self.shape[1]), entries * vectors[:, self.rows])

    @cached_property
    def _column_starts(self) -> np.ndarray:
        return np.searchsorted(self.columns, np.arange(self.shape[1] + 1))


class Instances(NamedTuple):
    """The data of N cone programs. `P` and `A` hold their patterns' entries, in one row if all N share them."""

    P: np.ndarray
    q: np.ndarray
    offset: np.ndarray
    A: np.ndarray
    b: np.ndarray

    def at(self, rows: np.ndarray) -> "Instances":
        return Instances._make(part[rows] if len(part) == len(self.q) else part for part in self)


@dataclass(eq=False)
class ConeProgram:
    """`q`, `offset` and `b` are sparse maps from `[inputs, 1]`. It holds nothing of cvxpy's."""

    P: Pattern
    q: Any
    offset: Any
    A: Pattern
    b: Any
    cones: Cones
    point: np.ndarray
    """Where in `x` the entries of the program's point are."""
    integer: np.ndarray
    """Which entries of `x` are whole numbers."""

    @classmethod
    def of(cls, program: Program) -> "ConeProgram":
        program = program.copy()
        program.assign(np.zeros(program.input_dim))
        data, chain, _ = program.relaxation().get_problem_data("CLARABEL", enforce_dpp=True)
        compiled = data["param_prob"]
        height, width = data["A"].shape
        inputs = np.append(_positions(program.parameters, compiled.param_id_to_col), compiled.param_id_to_col[-1])
        renamed = chain.compose_var_id_map()
        starts = {leaf.id: compiled.var_id_to_col[renamed.get(leaf.id, [leaf.id])[0]] for leaf in program.variables}
        point = _positions(program.variables, starts)
        integer = np.zeros(width, dtype=bool)
        integer[point] = program.integer

        costs = sparse.csr_array(compiled.q)[:, inputs]
        rows, columns, terms = _terms(compiled.A, height, inputs)
        on_right = columns == width
        b = _adder(rows[on_right], height) @ terms[on_right]
        # An infinite bound is no constraint, and would spoil every residual.
        kept = ~np.isposinf(b[:, [-1]].toarray()[:, 0])
        on_left = ~on_right & kept[rows]
        kept_rows = (np.cumsum(kept) - 1)[rows[on_left]]
        A = Pattern.of((int(kept.sum()), width), kept_rows, columns[on_left], -terms[on_left])
        dims = data["dims"]
        cones = Cones(dims.zero, dims.nonneg - int((~kept).sum()), dims.soc, dims.psd, dims.exp, dims.p3d, dims.pnd)
        return cls(_symmetric(compiled.P, width, inputs), costs[:-1], costs[-1:], A, b[kept], cones, point, integer)

    @property
    def linear(self) -> bool:
        return self.cones.polyhedral and not len(self.P.rows)

    @property
    def batch_size(self) -> int:
        """How many instances to hold at once."""
        entries = len(self.P.rows) + len(self.A.rows) + sum(self.A.shape)
        return int(np.clip(_WORKING_ENTRIES // entries, 1, _LARGEST_BATCH))

    def instances(self, inputs: np.ndarray) -> Instances:
        lifted = np.column_stack([inputs, np.ones(len(inputs))])
        return Instances(
            P=self.P.entries(lifted),
            q=_mapped(self.q, lifted),
            offset=_mapped(self.offset, lifted)[:, 0],
            A=self.A.entries(lifted),
            b=_mapped(self.b, lifted),
        )


def rounding_floor(q: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`[N]`: the error in an objective when every entry of `x` is off by the rounding of the largest."""
    return 8 * np.finfo(np.float64).eps * np.abs(q).sum(1) * np.abs(x).max(1)


def _mapped(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    # A sparse product adds in a fixed order, so a row's result does not depend on its batch.
    return np.ascontiguousarray((matrix @ vectors.T).T)


def _adder(targets: np.ndarray, count: int) -> Any:
    """The matrix that adds entry k of a vector to entry `targets[k]` of one with `count` entries."""
    return sparse.csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))), (count, len(targets)))


def _positions(leaves: list[Any], starts: dict[int, int]) -> np.ndarray:
    """cvxpy lays a matrix out column by column, and we row by row."""
    parts = [starts[leaf.id] + np.arange(leaf.size).reshape(leaf.shape, order="F").ravel() for leaf in leaves]
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])


def _terms(tensor: Any, height: int, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """cvxpy's map from parameters to a flattened matrix, as the arguments of `Pattern.of`."""
    tensor = sparse.coo_array((0, len(inputs)) if tensor is None else tensor)
    used = tensor.data != 0
    places = tensor.row[used].astype(np.int64)
    shape = (len(places), tensor.shape[1])
    terms = sparse.csr_array((tensor.data[used], (np.arange(len(places)), tensor.col[used])), shape)
    return places % max(height, 1), places // max(height, 1), terms[:, inputs]


def _symmetric(tensor: Any, width: int, inputs: np.ndarray) -> Pattern:
    rows, columns, terms = _terms(tensor, width, inputs)
    halves = sparse.vstack([terms, terms], format="csr") / 2
    return Pattern.of((width, width), np.concatenate([rows, columns]), np.concatenate([columns, rows]), halves)
