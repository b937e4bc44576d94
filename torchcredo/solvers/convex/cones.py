"""A family of cone programs as arrays, so that a batch of inputs becomes a batch of programs by products.

    minimise x' P x / 2 + q . x + offset   subject to   A x + s = b,   s in the cones

The slack `s` is zero in the first rows, nonnegative in the next, and in the curved cones in the rest.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

_WORKING_ENTRIES = 2**22
_LARGEST_BATCH = 256


class Cone(NamedTuple):
    """A curved cone over `size` rows, laid out as Clarabel takes it."""

    kind: Literal["second order", "semidefinite", "exponential", "power"]
    size: int
    exponents: tuple[float, ...] = ()

    @property
    def side(self) -> int:
        """Of the matrix whose upper triangle a semidefinite cone holds."""
        return int(np.sqrt(2 * self.size))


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
        places, entry = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
        return cls(shape, places % height, places // height, adder(entry, len(places)) @ terms)

    @classmethod
    def constant(cls, matrix: Any) -> "Pattern":
        entries = sparse.coo_array(matrix)
        entries.eliminate_zeros()
        return cls.of(entries.shape, entries.row, entries.col, sparse.csr_array(entries.data[:, None]))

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
        return _mapped(adder(self.rows, self.shape[0]), entries * vectors[:, self.columns])

    def transpose_times(self, entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if len(entries) == 1:
            return _mapped(self.matrix(entries[0]).T, vectors)
        return _mapped(adder(self.columns, self.shape[1]), entries * vectors[:, self.rows])

    @cached_property
    def _column_starts(self) -> np.ndarray:
        return np.searchsorted(self.columns, np.arange(self.shape[1] + 1))


class ConeData(NamedTuple):
    """The data of N cone programs. `P` and `A` hold their patterns' entries, in one row if all N share them."""

    P: np.ndarray
    q: np.ndarray
    offset: np.ndarray
    A: np.ndarray
    b: np.ndarray

    def at(self, rows: np.ndarray) -> "ConeData":
        return ConeData._make(part[rows] if len(part) == len(self.q) else part for part in self)


@dataclass(eq=False)
class ConeProgram:
    """`q`, `offset` and `b` are sparse maps from `[inputs, 1]`. It holds nothing of cvxpy's."""

    P: Pattern
    q: Any
    offset: Any
    A: Pattern
    b: Any
    equalities: int
    inequalities: int
    cones: list[Cone]
    point: np.ndarray
    """Where in `x` the entries of the model's own variables are."""
    integer: np.ndarray
    """Which entries of `x` are whole numbers."""

    @classmethod
    def of(cls, problem: Any, variables: list[Any], parameters: list[Any], integer: np.ndarray) -> "ConeProgram":
        """From a continuous cvxpy problem. The leaves are flattened row by row, and `integer` marks the variables'."""
        data, chain, _ = problem.get_problem_data("CLARABEL", enforce_dpp=True)
        compiled = data["param_prob"]
        height, width = data["A"].shape
        inputs = np.append(_positions(parameters, compiled.param_id_to_col), compiled.param_id_to_col[-1])
        renamed = chain.compose_var_id_map()
        starts = {leaf.id: compiled.var_id_to_col[renamed.get(leaf.id, [leaf.id])[0]] for leaf in variables}
        point = _positions(variables, starts)

        rows, columns, terms = _terms(compiled.P, width, inputs)
        halves = sparse.vstack([terms, terms], format="csr") / 2
        P = Pattern.of((width, width), np.concatenate([rows, columns]), np.concatenate([columns, rows]), halves)
        costs = sparse.csr_array(compiled.q)[:, inputs]
        rows, columns, terms = _terms(compiled.A, height, inputs)
        on_right = columns == width
        A = Pattern.of((height, width), rows[~on_right], columns[~on_right], -terms[~on_right])
        b = adder(rows[on_right], height) @ terms[on_right]
        dims = data["dims"]
        cones = [
            *(Cone("second order", size) for size in dims.soc),
            *(Cone("semidefinite", side * (side + 1) // 2) for side in dims.psd),
            *(Cone("exponential", 3) for _ in range(dims.exp)),
            *(Cone("power", 3, (exponent, 1 - exponent)) for exponent in dims.p3d),
            *(Cone("power", len(exponents) + 1, tuple(exponents)) for exponents in dims.pnd),
        ]
        whole = np.isin(np.arange(width), point[integer])
        program = cls(P, costs[:-1], costs[-1:], A, b, dims.zero, dims.nonneg, cones, point, whole)
        # An infinite bound is no constraint, and would spoil every residual.
        return program.without(np.isposinf(b[:, [-1]].toarray()[:, 0]))

    @property
    def is_linear(self) -> bool:
        return not self.cones and not len(self.P.rows)

    @property
    def input_dim(self) -> int:
        return int(self.b.shape[1] - 1)

    @property
    def batch_size(self) -> int:
        """How many instances to hold at once."""
        entries = len(self.P.rows) + len(self.A.rows) + sum(self.A.shape)
        return int(np.clip(_WORKING_ENTRIES // entries, 1, _LARGEST_BATCH))

    @cached_property
    def constraint_of_row(self) -> np.ndarray:
        """`[m]`: a linear row is a constraint by itself, and the rows of a curved cone make up one."""
        sizes = [1] * (self.equalities + self.inequalities) + [cone.size for cone in self.cones]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def is_bound(self) -> np.ndarray:
        """Which entries of `A` are alone in a linear row."""
        alone = np.bincount(self.A.rows, minlength=self.A.shape[0])[self.A.rows] == 1
        return np.asarray(alone & (self.A.rows < self.equalities + self.inequalities))

    def bounds(self, instances: ConeData, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[N, n]` each: the lower and upper bounds that the rows of these entries set."""
        rows, columns, factors = self.A.rows[entries], self.A.columns[entries], instances.A[:, entries]
        limits = instances.b[:, rows] / np.where(factors == 0, 1.0, factors) + 0.0
        fixes = (rows < self.equalities) & (factors != 0)
        lower, upper = np.full(instances.q.shape, -np.inf), np.full(instances.q.shape, np.inf)
        np.maximum.at(lower.T, columns, np.where(fixes | (factors < 0), limits, -np.inf).T)
        np.minimum.at(upper.T, columns, np.where(fixes | (factors > 0), limits, np.inf).T)
        return lower, upper

    def instances(self, inputs: np.ndarray) -> ConeData:
        lifted = np.column_stack([inputs, np.ones(len(inputs))])
        return ConeData(
            P=self.P.entries(lifted),
            q=_mapped(self.q, lifted),
            offset=_mapped(self.offset, lifted)[:, 0],
            A=self.A.entries(lifted),
            b=_mapped(self.b, lifted),
        )

    def row_scales(self, instances: ConeData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[N, m]` each: the summed sizes of each constraint's terms at `x`, and at one unit of each of its variables.

        The second serves where all the terms vanish. A variable's unit is 1, or less if a constraint on it says so.
        """
        A, b = np.abs(instances.A), np.abs(instances.b)
        sides = b if self.A.varies or self.b[:, :-1].count_nonzero() else b[:1]
        with np.errstate(divide="ignore"):
            lengths = np.where(sides > 0, sides, np.inf)[:, self.A.rows] / A
        columns, starts = np.unique(self.A.columns, return_index=True)
        units = np.ones((len(lengths), x.shape[1]))
        units[:, columns] = np.minimum.reduceat(lengths, starts, axis=1).clip(max=1.0)
        scales = self.A.times(A, np.abs(x)) + b, self.A.times(A, units).clip(max=1.0)
        if not self.cones:
            return scales
        together = adder(self.constraint_of_row, self.constraint_of_row[-1] + 1)
        terms, unit = (_mapped(together, part)[:, self.constraint_of_row] for part in scales)
        return terms, unit

    def value_gradient(self, x: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """`[N, inputs]`: by the envelope theorem, the optimal value's gradient is the Lagrangian's."""
        gradient = (
            _mapped(self.P.weights.T, x[:, self.P.rows] * x[:, self.P.columns] / 2)
            + _mapped(self.q.T, x)
            + self.offset.toarray()
            + _mapped(self.A.weights.T, dual[:, self.A.rows] * x[:, self.A.columns])
            - _mapped(self.b.T, dual)
        )
        return np.asarray(gradient[:, :-1])

    def without(self, rows: np.ndarray) -> "ConeProgram":
        """With the linear rows in this mask left out."""
        kept = ~rows | (np.arange(len(rows)) >= self.equalities + self.inequalities)
        entries = kept[self.A.rows]
        shape = int(kept.sum()), self.A.shape[1]
        A = Pattern(
            shape, (np.cumsum(kept) - 1)[self.A.rows[entries]], self.A.columns[entries], self.A.weights[entries]
        )
        equalities = int(kept[: self.equalities].sum())
        inequalities = int(kept[self.equalities : self.equalities + self.inequalities].sum())
        return replace(self, A=A, b=self.b[kept], equalities=equalities, inequalities=inequalities)

    def fixing(self, columns: np.ndarray, *, loosely: bool = False) -> "ConeProgram":
        """With these entries of `x` fixed. Inputs begin with their values; if `loosely`, with lower and upper ends."""
        signs = np.repeat([-1.0, 1.0] if loosely else [1.0], len(columns))
        count = len(signs)
        start = self.equalities

        def widened(weights: Any) -> Any:
            return sparse.hstack([sparse.csr_array((weights.shape[0], count)), weights], format="csr")

        b = widened(self.b)
        constants = sparse.csr_array((signs, (np.arange(count), np.full(count, b.shape[1] - 1))), (count, b.shape[1]))
        A = Pattern.of(
            (self.A.shape[0] + count, self.A.shape[1]),
            rows=np.concatenate([self.A.rows + count * (self.A.rows >= start), start + np.arange(count)]),
            columns=np.concatenate([self.A.columns, np.resize(columns, count)]),
            terms=sparse.vstack([widened(self.A.weights), constants], format="csr"),
        )
        return replace(
            self,
            P=replace(self.P, weights=widened(self.P.weights)),
            q=widened(self.q),
            offset=widened(self.offset),
            A=A,
            b=sparse.vstack([b[:start], sparse.diags_array(signs, shape=constants.shape), b[start:]], format="csr"),
            equalities=start + count * (not loosely),
            inequalities=self.inequalities + count * loosely,
            integer=self.integer & ~np.isin(np.arange(len(self.integer)), columns),
        )

    def holding(self, columns: np.ndarray) -> "ConeProgram":
        """`fixing`, for values that are known to be feasible. Rows on them alone would only blur the duals."""
        free = ~np.isin(self.A.columns, columns)
        return self.without(np.bincount(self.A.rows[free], minlength=self.A.shape[0]) == 0).fixing(columns)

    def in_cvxpy(self, lifted: Any) -> tuple[Any, Any]:
        """A cvxpy problem and its variable `x`, for `[inputs, 1]` as an array or, unless P varies, an expression."""
        import cvxpy as cp

        x = cp.Variable(len(self.integer), integer=self.integer.any() and (np.flatnonzero(self.integer),))
        objective = (self.q @ lifted) @ x + cp.sum(self.offset @ lifted)
        numbers = lifted if isinstance(lifted, np.ndarray) else np.ones(self.input_dim + 1)
        if len(curved := np.unique(self.P.rows)):
            P = self.P.matrix(self.P.weights @ numbers)[curved][:, curved]
            objective += cp.quad_form(x[curved], P / 2, assume_PSD=True)
        if self.A.varies:
            products = adder(self.A.rows, self.A.shape[0]) @ cp.multiply(self.A.weights @ lifted, x[self.A.columns])
        else:
            products = self.A.matrix(self.A.weights @ numbers) @ x
        constraints = self._constraints_on(self.b @ lifted - products) if self.A.shape[0] else []
        return cp.Problem(cp.Minimize(objective), constraints), x

    def _constraints_on(self, slack: Any) -> list[Any]:
        import cvxpy as cp

        start = self.equalities + self.inequalities
        constraints = [slack[: self.equalities] == 0] if self.equalities else []
        constraints += [slack[self.equalities : start] >= 0] if self.inequalities else []
        alike: dict[Cone, list[np.ndarray]] = {}
        for cone in self.cones:
            alike.setdefault(cone, []).append(start + np.arange(cone.size))
            start += cone.size
        for cone, rows in alike.items():
            each = slack[np.transpose(rows)]
            if cone.kind == "second order":
                constraints.append(cp.SOC(each[0], each[1:]))
            elif cone.kind == "exponential":
                constraints.append(cp.ExpCone(each[0], each[1], each[2]))
            elif cone.kind == "power":
                constraints.append(cp.PowConeND(each[:-1], each[-1], np.outer(cone.exponents, np.ones(len(rows)))))
            else:
                low, high = np.sort(np.indices((cone.side, cone.side)), 0)
                unpack = np.where(low == high, 1.0, np.sqrt(0.5))
                constraints += [cp.multiply(unpack, slack[own[high * (high + 1) // 2 + low]]) >> 0 for own in rows]
        return constraints


def adder(targets: np.ndarray, count: int) -> Any:
    """The matrix that adds entry k of a vector to entry `targets[k]` of one with `count` entries."""
    return sparse.csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))), (count, len(targets)))


def _mapped(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    # A sparse product adds in a fixed order, so a row's result does not depend on its batch.
    return np.ascontiguousarray((matrix @ vectors.T).T)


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
