"""A linear or mixed-integer model with its own names, and the draft in which a reader collects one."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.diagnostics import warn, warn_once
from ..solvers.polyhedron import Polyhedron

INFINITE = 1e20
"""Solvers take a bound or right-hand side of this size or more for none."""
_ONE_NUMBER = "Write the constraint with only variables on the left and one number, not 0, on the right."

Terms = list[tuple[int, float]]
"""Pairs of a column and its coefficient."""
Place = tuple[str, Any]
"""Where a value stands: "cost" or "bound" with a column, "rhs" or "left" with a row, "coef" with both, and any other
kind with the name of the objective or the constraint."""


@dataclass(frozen=True)
class Effect:
    """A quantity in a model, such as a price or a yield: its own `value`, and what one more unit of it adds."""

    value: float
    costs: Mapping[int, float] = field(default_factory=dict)
    """By column."""
    sides: Mapping[int, float] = field(default_factory=dict)
    """By row, to each of its finite sides."""
    coefficients: Mapping[tuple[int, int], float] = field(default_factory=dict)
    """By row and column."""
    offset: float = 0.0


@dataclass(eq=False)
class ModelFile:
    """Optimise `cost @ z + offset` over `polyhedron`, as a file or a modelling library states it.

    Row `i` of the polyhedron is constraint `constraint_names[i]`. It is never negated, scaled, split or dropped: a `<=`
    has only an upper side, a `>=` only a lower one. Its sides hold all of its constants, so that to give it the
    right-hand side `b`, set its finite sides to `b - left_constants[i]`.
    """

    polyhedron: Polyhedron
    names: list[str]
    cost: np.ndarray
    offset: float
    maximize: bool
    hints_at_maximising: bool
    """Whether only a comment, which solvers do not read, speaks of maximising."""
    rearranged: bool
    """Whether a modelling library has moved terms across the constraints, so that their signs may be a surprise."""
    constraint_names: list[str]
    left_constants: np.ndarray
    """For each row, the constant written beside its variables: the 5 of `stock + 5 >= 20`."""
    unclear_rows: Mapping[str, str]
    """By name, the rows whose right-hand side could be understood in two ways, each with the reason."""
    doubtful_rows: Mapping[str, str]
    """The same, where one of the ways is far more likely."""
    parameters: Mapping[str, Collection[Place]] = field(default_factory=dict)
    """The quantities that have names of their own, and the places where each stands."""
    vary: Callable[[list[str]], tuple["ModelFile", dict[str, Effect]]] | None = None
    """Gives the effects of some `parameters`, and the model with a further row for each bound that holds one."""

    def right_hand_side(self, row: int) -> float:
        """The right-hand side of constraint number `row` as it was written: the 20 of `stock + 5 >= 20`.

        Raises:
            ValueError: If the constraint has no one right-hand side that a scenario could replace.
        """
        name = self.constraint_names[row]
        sides = {self.polyhedron.row_lower[row], self.polyhedron.row_upper[row]} - {-math.inf, math.inf}
        if name in self.unclear_rows:
            remedy = f"{_ONE_NUMBER} Or name the Param in it, as 'param(name)'." if self.parameters else _ONE_NUMBER
            raise ValueError(f"The right-hand side of {name} is unclear, because {self.unclear_rows[name]}. {remedy}")
        if not sides:
            raise ValueError(f"The right-hand side of {name} is infinite. Give it a finite placeholder.")
        if len(sides) > 1:
            raise ValueError(f"{name} is a range, with two right-hand sides. Write it as two constraints.")
        return float(sides.pop() + self.left_constants[row])

    def check_replaced(self, places: Collection[Place], parameters: Collection[str]) -> None:
        """Warn if to replace the values at these places, and these parameters, may not do what is meant.

        Raises:
            ValueError: If one of the `parameters` stands at one of the `places`.
        """
        with warn_once():
            for row in sorted(row for kind, row in places if kind == "rhs"):
                if doubt := self._doubt(row):
                    warn(
                        f"The right-hand side of {self.constraint_names[row]} is in doubt: {doubt}.",
                        remedy=_ONE_NUMBER,
                        topic="doubt",
                    )
            for name, own in self.parameters.items():
                replaced = [place for place in own if place in places]
                others = [place for place in own if place not in places]
                if replaced and name in parameters:
                    raise ValueError(f"{self._place(*replaced[0])} is named, and so is {name} within it. Name one.")
                if replaced and others:
                    warn(
                        f"A value from the data replaces {self._place(*replaced[0])}, which holds {name}. But {name} "
                        f"also stands in {self._place(*others[0])}, where it keeps its present value.",
                        remedy=f"To vary it wherever it stands, name 'param({name})' instead.",
                        topic="shared",
                    )
                if name in parameters and not own:
                    warn(
                        f"{name} stands nowhere in the active model, so its values change nothing.",
                        remedy="Write the Param itself into the model, and not its value().",
                        topic="unused",
                    )

    def _doubt(self, row: int) -> str | None:
        region = self.polyhedron
        if self.right_hand_side(row) == 0:
            entries = slice(*region.matrix.indptr[row : row + 2])
            for column, value in zip(region.matrix.indices[entries], region.matrix.data[entries], strict=True):
                if region.lower[column] == region.upper[column] != 0:
                    return f"it is 0, and the fixed variable {self.names[column]} stays on the left"
                if value < 0 and self.rearranged:
                    return f"it is 0, which hides its sign, and {value:g} * {self.names[column]} is stored on the left"
        return self.doubtful_rows.get(self.constraint_names[row])

    def _place(self, kind: str, place: Any) -> str:
        if kind == "coef":
            return f"the coefficient of {self.names[place[1]]} in {self.constraint_names[place[0]]}"
        if kind in ("cost", "bound"):
            return f"the {kind} of {self.names[place]}"
        if kind in ("rhs", "left"):
            return f"the {'right' if kind == 'rhs' else 'left'}-hand side of {self.constraint_names[place]}"
        return f"the constant of the objective, {place}" if kind == "offset" else str(place)


class Draft:
    """A model under construction. Readers append to its lists; `finish` checks them and makes the arrays.

    Args:
        source: What the model is called in messages, such as a path or "The PuLP model".
    """

    def __init__(self, source: str) -> None:
        self.source = source
        self.maximize = False
        self.hints_at_maximising = False
        self.rearranged = False
        self.offset = 0.0
        self.names: list[str] = []
        self.cost: list[float] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integer: list[bool] = []
        self.row_names: list[str] = []
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self.left_constants: list[float] = []
        self.unclear_rows: dict[int, str] = {}
        self.doubtful_rows: dict[int, str] = {}
        self._rows = array("q")
        self._columns = array("q")
        self._values = array("d")

    def add_variable(self, name: str, lower: float = 0.0, upper: float = math.inf, *, integer: bool = False) -> int:
        """Append a variable that costs nothing, and return its column."""
        self.names.append(name)
        self.cost.append(0.0)
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        return len(self.names) - 1

    def add_row(
        self,
        name: str,
        terms: Iterable[tuple[int, float]] = (),
        lower: float = -math.inf,
        upper: float = math.inf,
        *,
        left_constant: float = 0.0,
    ) -> int:
        """Append `lower <= terms + left_constant <= upper`, for terms `(column, coefficient)`, and return its row."""
        row = len(self.row_names)
        self.row_names.append(name)
        self.row_lower.append(lower - left_constant)
        self.row_upper.append(upper - left_constant)
        self.left_constants.append(left_constant)
        if left_constant and 0 in (lower, upper):
            self.unclear_rows[row] = "it has 0 on the right and another constant on the left"
        for column, value in terms:
            self.add_entry(row, column, value)
        return row

    def add_entry(self, row: int, column: int, value: float) -> None:
        """Add to one coefficient of the matrix."""
        self._rows.append(row)
        self._columns.append(column)
        self._values.append(value)

    def unsupported(self, feature: str, remedy: str) -> ValueError:
        """The error for a `feature` that is not part of a linear or mixed-integer linear model."""
        return ValueError(f"{self.source} has {feature}, which LinearProgram cannot hold. {remedy}")

    def finish(self) -> ModelFile:
        """The model, with repeated names numbered and huge bounds made infinite.

        Raises:
            ValueError: If it has no variables, a coefficient that is not finite, or bounds that no value meets.
        """
        from scipy import sparse

        if not self.names:
            raise ValueError(f"{self.source} has no variables. Check that it is the finished model.")
        entries = (np.asarray(self._values), (np.asarray(self._rows), np.asarray(self._columns)))
        matrix = sparse.csr_array(entries, shape=(len(self.row_names), len(self.names)), dtype=np.float64)
        matrix.eliminate_zeros()
        constraint_names = _distinct(self.row_names)
        polyhedron = Polyhedron(
            matrix,
            row_lower=_sides(self.row_lower),
            row_upper=_sides(self.row_upper),
            lower=_sides(self.lower),
            upper=_sides(self.upper),
            integer=np.array(self.integer, dtype=bool),
            row_names=[f"row {name}" for name in constraint_names],
            rounding=float(np.finfo(np.float64).eps),
        )
        model = ModelFile(
            polyhedron,
            names=_distinct(self.names),
            cost=np.array(self.cost, dtype=np.float64),
            offset=float(self.offset),
            maximize=self.maximize,
            hints_at_maximising=self.hints_at_maximising,
            rearranged=self.rearranged,
            constraint_names=constraint_names,
            left_constants=np.array(self.left_constants, dtype=np.float64),
            unclear_rows={constraint_names[row]: reason for row, reason in self.unclear_rows.items()},
            doubtful_rows={constraint_names[row]: reason for row, reason in self.doubtful_rows.items()},
        )
        self._check_coefficients(model)
        self._check_sides(model.names, polyhedron.lower, polyhedron.upper)
        self._check_sides(polyhedron.row_names, polyhedron.row_lower, polyhedron.row_upper)
        return model

    def _check_coefficients(self, model: ModelFile) -> None:
        matrix = model.polyhedron.matrix
        bad_costs = np.flatnonzero(~(np.abs(model.cost) < INFINITE))
        bad_entries = np.flatnonzero(~(np.abs(matrix.data) < INFINITE))
        if len(bad_costs):
            what = f"the cost of {model.names[bad_costs[0]]}"
        elif len(bad_entries):
            row = np.searchsorted(matrix.indptr, bad_entries[0], side="right") - 1
            what = f"the coefficient of {model.names[matrix.indices[bad_entries[0]]]} in {model.constraint_names[row]}"
        elif not math.isfinite(model.offset):
            what = "the objective's constant"
        else:
            return
        raise ValueError(f"{self.source}: {what} is missing or infinite. Give it a value below 1e20 in size.")

    def _check_sides(self, names: list[str], lower: np.ndarray, upper: np.ndarray) -> None:
        crossed = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if len(crossed):
            first = crossed[0]
            raise ValueError(
                f"{self.source} is infeasible: {names[first]} must lie between {lower[first]:g} and {upper[first]:g}. "
                "Correct its bounds."
            )


def _sides(values: list[float]) -> np.ndarray:
    sides = np.array(values, dtype=np.float64)
    return np.where(np.abs(sides) >= INFINITE, np.copysign(np.inf, sides), sides)


def _distinct(names: list[str]) -> list[str]:
    """`names`, with those that share one numbered in order: `cap[0]`, `cap[1]`."""
    counts = Counter(names)
    next_number = Counter[str]()
    distinct = []
    for name in names:
        candidate = name
        while counts[name] > 1 and candidate in counts:
            candidate = f"{name}[{next_number[name]}]"
            next_number[name] += 1
        distinct.append(candidate)
    return distinct


USE_CONVEX = "Use ConvexProgram if the model is convex, or else OracleProblem with your own solver."
USE_BINARIES = "Model that with binary variables and linear constraints, or use OracleProblem with your own solver."
USE_ONE_OBJECTIVE = "Keep the one whose regret matters, or state their weighted sum as the only objective."
