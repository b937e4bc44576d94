"""Saying by name what is uncertain, known and recourse in a model from a file or a modelling library."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from ...core.diagnostics import warn
from ...io.model import Effect, ModelFile
from ...programs.costs import LinearCosts
from ...programs.linear.model import LinearModel
from ...programs.linear.parametric import MatrixLoading
from ...solvers.polyhedron import Sides

Patterns = str | Iterable[str]
"""Names, in which `*` stands for any text."""

_QUALIFIED = re.compile(r"(cost|rhs|coef|param)\((.*)\)", re.DOTALL)
_CANCELLED = 4 * np.finfo(np.float64).eps


class ModelNames(NamedTuple):
    """The names in a model, in its own order."""

    variables: list[str]
    constraints: list[str]


class _Input(NamedTuple):
    """A variable's cost, a constraint's right-hand side, a coefficient, or a parameter of the model."""

    kind: Literal["cost", "rhs", "coef", "param"]
    place: Any
    """A column, a row, both, or a name."""


def named_model(
    source: ModelFile,
    title: str,
    *,
    uncertain: Patterns | None,
    known: Patterns | None,
    recourse: Patterns | None,
    maximize: bool | None,
) -> LinearModel:
    """`title` is what the `source` is called in messages. The rest is as for `LinearProgram.from_file`."""
    finder = _Finder(source, title)
    known_patterns = _as_list(known, "known")
    uncertain_patterns = _as_list(uncertain, "uncertain")
    known_inputs = finder.find(known_patterns, "known")
    if uncertain is None:
        taken = set(known_inputs)
        costs = (_Input("cost", column) for column in range(len(source.names)))
        uncertain_inputs = [cost for cost in costs if cost not in taken]
    else:
        uncertain_inputs = finder.find(uncertain_patterns, "uncertain")
    if not uncertain_inputs:
        raise ValueError(f"Nothing in {title} is uncertain. Name at least one variable or constraint in uncertain.")
    if both := sorted(set(uncertain_inputs) & set(known_inputs)):
        raise ValueError(f"{finder.names_of(both)[:8]} are named in both uncertain and known. Keep each in one.")
    is_recourse = np.zeros(len(source.names), dtype=bool)
    for found in finder.find(_as_list(recourse, "recourse"), "recourse", constraints=False):
        is_recourse[found.place] = True
    if is_recourse.all():
        raise ValueError(f"recourse names every variable of {title}. Leave out those that are decided now.")
    inputs = uncertain_inputs + known_inputs
    # Where only costs are spoken of, as is usual with numbered MPS files, a name leaves no doubt.
    if known_inputs or is_recourse.any() or not all(found.kind == "cost" for found in inputs):
        finder.warn_of_shared_names(uncertain_patterns + known_patterns)
    if source.parameters:
        finder.warn_of_passed_parameters(uncertain_patterns + known_patterns)
    parameters = [found.place for found in inputs if found.kind == "param"]
    source.check_replaced(set(inputs), set(parameters))
    of_parameters: dict[str, Effect] = {}
    if source.vary and parameters:
        source, of_parameters = source.vary(parameters)
    effects = [of_parameters[found.place] if found.kind == "param" else _effect(source, found) for found in inputs]
    own = np.array([effect.value for effect in effects], dtype=np.float64)
    sides, side_loading = _sides(source, inputs, effects)
    matrix, matrix_loading = _matrix(source, effects)
    return LinearModel(
        polyhedron=replace(source.polyhedron.changed(sides), matrix=matrix),
        costs=_costs(source, effects, source.maximize if maximize is None else bool(maximize)),
        recourse=is_recourse,
        side_loading=side_loading,
        known_dim=len(known_inputs),
        names=list(source.names),
        scenario_names=finder.names_of(uncertain_inputs),
        known_names=finder.names_of(known_inputs) or None,
        own_inputs=own,
        matrix_loading=matrix_loading,
    )


def _effect(source: ModelFile, found: _Input) -> Effect:
    if found.kind == "cost":
        return Effect(source.cost[found.place], costs={found.place: 1.0})
    if found.kind == "rhs":
        return Effect(source.right_hand_side(found.place), sides={found.place: 1.0})
    return Effect(source.polyhedron.matrix[found.place], coefficients={found.place: 1.0})


def _costs(source: ModelFile, effects: list[Effect], maximize: bool) -> LinearCosts:
    count = len(source.cost)
    loading = _loading([effect.costs for effect in effects], count)
    values = np.array([effect.value for effect in effects])
    cost = _without(source.cost, loading @ values)
    offsets = np.array([effect.offset for effect in effects], dtype=np.float64)
    offset = float(_without(source.offset, offsets @ values))
    costs = LinearCosts(torch.from_numpy(cost), None, offset, maximize)
    if [effect.costs for effect in effects] != [{column: 1.0} for column in range(count)]:
        costs.loading = torch.from_numpy(loading.toarray())
    if offsets.any():
        costs.offset_loading = torch.from_numpy(offsets)
    return costs


def _sides(source: ModelFile, inputs: list[_Input], effects: list[Effect]) -> tuple[Sides, Any]:
    """The sides where every input is zero, and their loading."""
    sides = source.polyhedron.sides
    loading = _loading([effect.sides for effect in effects], len(sides.lower))
    if not loading.nnz:
        return sides, None
    replaced = np.isin(np.arange(len(sides.lower)), [found.place for found in inputs if found.kind == "rhs"])
    of_parameters = np.where([found.kind == "param" for found in inputs], [effect.value for effect in effects], 0.0)
    sides = Sides(*(np.where(replaced & np.isfinite(side), 0.0 - source.left_constants, side) for side in sides))
    return Sides(*(_without(side, loading @ of_parameters) for side in sides)), loading


def _matrix(source: ModelFile, effects: list[Effect]) -> tuple[Any, MatrixLoading | None]:
    """The matrix where every input is zero, and its loading."""
    from scipy import sparse

    matrix = source.polyhedron.matrix
    entries = [
        (row, column, number, float(factor))
        for number, effect in enumerate(effects)
        for (row, column), factor in effect.coefficients.items()
    ]
    if not entries:
        return matrix, None
    loading = MatrixLoading(*map(np.array, zip(*entries, strict=True)))
    values = np.array([effect.value for effect in effects])[loading.input]
    own = sparse.csr_array((loading.factor * values, (loading.row, loading.column)), matrix.shape)
    rest = matrix - own
    return rest.multiply(abs(rest) > _CANCELLED * abs(own)), loading


def _loading(columns: list[Mapping[int, float]], rows: int) -> Any:
    from scipy import sparse

    places = [place for place, column in enumerate(columns) for _ in column]
    indices = [row for column in columns for row in column]
    factors = [factor for column in columns for factor in column.values()]
    return sparse.csr_array((factors, (indices, places)), (rows, len(columns)), dtype=np.float64)


def _without(total: Any, part: Any) -> np.ndarray:
    rest = total - part
    return np.where(np.abs(rest) > _CANCELLED * np.abs(part), rest, 0.0)


class _Finder:
    def __init__(self, source: ModelFile, title: str) -> None:
        self.title = title
        self.source = source
        self.names = ModelNames(source.names, source.constraint_names)
        self.variables, self.constraints = ({name: number for number, name in enumerate(kind)} for kind in self.names)
        self.parameters = {name: name for name in source.parameters}

    def names_of(self, inputs: Sequence[_Input]) -> list[str]:
        return [self._name(*found) for found in inputs]

    def find(self, patterns: list[str], argument: str, *, constraints: bool = True) -> list[_Input]:
        matches = [self._match(pattern, constraints) for pattern in patterns]
        if missing := [pattern for pattern, found in zip(patterns, matches, strict=True) if not found]:
            raise ValueError(self._nothing_called(missing, argument, constraints))
        inputs = [one for found in matches for one in found]
        if repeated := [found for found, count in Counter(inputs).items() if count > 1]:
            raise ValueError(f"{argument} names {self.names_of(repeated)[:8]} more than once. Name each once.")
        return inputs

    def warn_of_shared_names(self, patterns: list[str]) -> None:
        if shared := [pattern for pattern in patterns if pattern in self.variables and pattern in self.constraints]:
            warn(
                f"Both a variable and a constraint of {self.title} are called {shared[0]!r}. The name is taken for "
                "the variable's cost.",
                remedy=f"Say which with 'cost({shared[0]})' or 'rhs({shared[0]})'.",
            )

    def warn_of_passed_parameters(self, patterns: list[str]) -> None:
        """A pattern that matches variables or constraints does not reach the parameters that it matches too."""
        for pattern in patterns:
            found = set(self._match(pattern, constraints=True))
            passed = [name for name in matching(pattern, self.parameters) if name not in self.variables]
            if passed and not any(found & {("param", name), *self.source.parameters[name]} for name in passed):
                warn(
                    f"{pattern!r} is taken for {self.names_of(sorted(found))[0]}, and not for the Param {passed[0]}.",
                    remedy=f"Say which with 'param({pattern})', 'rhs({pattern})' or 'cost({pattern})'.",
                )

    def _name(self, kind: str, place: Any) -> str:
        """The bare name, unless that would be taken for something else."""
        if kind == "cost":
            return self.names.variables[place]
        if kind == "coef":
            return f"coef({self.names.constraints[place[0]]}, {self.names.variables[place[1]]})"
        name = self.names.constraints[place] if kind == "rhs" else place
        is_taken = name in self.variables or (kind == "param" and name in self.constraints)
        return f"{kind}({name})" if is_taken else name

    def _match(self, pattern: str, constraints: bool) -> list[_Input]:
        if not constraints:
            return self._of_kind("cost", pattern)
        for kind, names in self._kinds.items():
            if pattern in names:
                return self._of_kind(kind, pattern)
        if found := self._of_kind("cost", pattern) + self._of_kind("rhs", pattern) or self._of_kind("param", pattern):
            return found
        qualified = _QUALIFIED.fullmatch(pattern)
        if qualified is None:
            return []
        if qualified[1] == "coef":
            return self._coefficients(qualified[2])
        return self._of_kind(qualified[1], qualified[2])

    @property
    def _kinds(self) -> dict[str, Mapping[str, Any]]:
        return {"cost": self.variables, "rhs": self.constraints, "param": self.parameters}

    def _of_kind(self, kind: Any, pattern: str) -> list[_Input]:
        places = matching(pattern, self._kinds[kind])
        if kind == "param" and not places:  # An indexed Param's name stands for all its entries.
            places = matching(f"{pattern}[*]", self.parameters)
        return [_Input(kind, place) for place in places]

    def _coefficients(self, pair: str) -> list[_Input]:
        """For "constraint, variable". Either name may hold commas itself. A `*` matches no coefficient of zero."""
        for comma in re.finditer(",", pair):
            constraint, variable = pair[: comma.start()].strip(), pair[comma.end() :].strip()
            if constraint in self.constraints and variable in self.variables:
                return [_Input("coef", (self.constraints[constraint], self.variables[variable]))]
            rows, columns = matching(constraint, self.constraints), matching(variable, self.variables)
            if rows and columns:
                places = sorted(zip(*self.source.polyhedron.matrix[rows][:, columns].nonzero(), strict=True))
                return [_Input("coef", (rows[row], columns[column])) for row, column in places]
        return []

    def _nothing_called(self, missing: list[str], argument: str, constraints: bool) -> str:
        kinds = "variables or constraints" if constraints else "variables"
        message = f"{argument} must name {kinds} of {self.title}, but nothing there matches {missing[:8]}."
        choices = self.names.variables + ([*self.constraints, *self.parameters] if constraints else [])
        if close := get_close_matches(missing[0].replace("*", ""), choices[:20_000], n=1):
            message += f" The closest name is {close[0]!r}."
        if constraints and self.source.vary:
            message += " A Param can be named only if it has mutable=True."
        message += f" The variables begin {self.names.variables[:8]}"
        return message + (f", and the constraints {self.names.constraints[:8]}." if constraints else ".")


def matching(pattern: str, numbers: Mapping[str, Any]) -> list[Any]:
    if pattern in numbers:
        return [numbers[pattern]]
    if "*" not in pattern:
        return []
    expression = re.compile(".*".join(re.escape(part) for part in re.split(r"\*+", pattern)), re.DOTALL)
    return [number for name, number in numbers.items() if expression.fullmatch(name)]


def _as_list(patterns: Any, argument: str) -> list[str]:
    if patterns is None:
        return []
    if isinstance(patterns, set | frozenset):
        # A set's order changes from run to run.
        patterns = sorted(patterns, key=str)
    listed = list(patterns) if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns]
    for pattern in listed:
        if not isinstance(pattern, str):
            raise ValueError(f"{argument} must hold names as text, such as 'demand*', but has {pattern!r:.60}.")
    return [str(pattern) for pattern in listed]
