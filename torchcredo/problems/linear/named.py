"""Saying by name what is uncertain, known and recourse in a model from a file or a modelling library."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import torch

from ...core.diagnostics import warn
from ...io.model import ModelFile
from ...solvers.polyhedron import Sides
from ..costs import LinearCosts
from .model import LinearModel

Patterns = str | Iterable[str]
"""Names, in which `*` stands for any text."""

_QUALIFIED = re.compile(r"(cost|rhs)\((.*)\)", re.DOTALL)


class ModelNames(NamedTuple):
    """The names in a model, in its own order."""

    variables: list[str]
    constraints: list[str]


class _Input(NamedTuple):
    """A variable's cost, or a constraint's right-hand side."""

    is_cost: bool
    number: int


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
    finder = _Finder.of(source, title)
    known_patterns = _as_list(known, "known")
    uncertain_patterns = _as_list(uncertain, "uncertain")
    known_inputs = finder.find(known_patterns, "known")
    if uncertain is None:
        taken = set(known_inputs)
        costs = (_Input(True, column) for column in range(len(source.names)))
        uncertain_inputs = [cost for cost in costs if cost not in taken]
    else:
        uncertain_inputs = finder.find(uncertain_patterns, "uncertain")
    if not uncertain_inputs:
        raise ValueError(f"Nothing in {title} is uncertain. Name at least one variable or constraint in uncertain.")
    if both := sorted(set(uncertain_inputs) & set(known_inputs)):
        raise ValueError(f"{finder.names_of(both)[:8]} are named in both uncertain and known. Keep each in one.")
    is_recourse = np.zeros(len(source.names), dtype=bool)
    for found in finder.find(_as_list(recourse, "recourse"), "recourse", constraints=False):
        is_recourse[found.number] = True
    if is_recourse.all():
        raise ValueError(f"recourse names every variable of {title}. Leave out those that are decided now.")
    inputs = uncertain_inputs + known_inputs
    # Where only costs are spoken of, as is usual with numbered MPS files, a name leaves no doubt.
    if known_inputs or is_recourse.any() or not all(found.is_cost for found in inputs):
        finder.warn_of_shared_names(uncertain_patterns + known_patterns)
    own = [source.cost[number] if is_cost else source.right_hand_side(number) for is_cost, number in inputs]
    sides, side_loading = _sides(source, inputs)
    return LinearModel(
        polyhedron=source.polyhedron.with_sides(sides),
        costs=_costs(source, inputs, source.maximize if maximize is None else bool(maximize)),
        recourse=is_recourse,
        side_loading=side_loading,
        known_dim=len(known_inputs),
        names=list(source.names),
        scenario_names=finder.names_of(uncertain_inputs),
        known_names=finder.names_of(known_inputs) or None,
        own_inputs=np.array(own, dtype=np.float64),
    )


def _costs(source: ModelFile, inputs: list[_Input], maximize: bool) -> LinearCosts:
    places = [place for place, found in enumerate(inputs) if found.is_cost]
    columns = [inputs[place].number for place in places]
    cost = source.cost.copy()
    cost[columns] = 0.0
    costs = LinearCosts(torch.from_numpy(cost), None, source.offset, maximize)
    if len(inputs) != len(cost) or columns != list(range(len(cost))):
        costs.loading = costs.cost.new_zeros(len(cost), len(inputs))
        costs.loading[columns, places] = 1.0
    return costs


def _sides(source: ModelFile, inputs: list[_Input]) -> tuple[Sides, Any]:
    """The sides where every input is zero, and their loading."""
    from scipy import sparse

    sides = source.polyhedron.sides
    places = [place for place, found in enumerate(inputs) if not found.is_cost]
    if not places:
        return sides, None
    rows = [inputs[place].number for place in places]
    varies = np.isin(np.arange(len(sides.lower)), rows)
    lower, upper = (np.where(varies & np.isfinite(side), 0.0 - source.left_constants, side) for side in sides)
    return Sides(lower, upper), sparse.csr_array((np.ones(len(rows)), (rows, places)), (len(varies), len(inputs)))


@dataclass
class _Finder:
    title: str
    names: ModelNames
    variables: dict[str, int]
    constraints: dict[str, int]

    @classmethod
    def of(cls, source: ModelFile, title: str) -> "_Finder":
        names = ModelNames(source.names, source.constraint_names)
        variables, constraints = ({name: number for number, name in enumerate(kind)} for kind in names)
        return cls(title, names, variables, constraints)

    def names_of(self, inputs: Sequence[_Input]) -> list[str]:
        """A constraint that shares its name with a variable is called `rhs(name)`."""
        return [self.names.variables[number] if is_cost else self._side_name(number) for is_cost, number in inputs]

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

    def _side_name(self, row: int) -> str:
        name = self.names.constraints[row]
        return f"rhs({name})" if name in self.variables else name

    def _match(self, pattern: str, constraints: bool) -> list[_Input]:
        if pattern in self.variables:
            return [_Input(True, self.variables[pattern])]
        if constraints and pattern in self.constraints:
            return [_Input(False, self.constraints[pattern])]
        found = [_Input(True, column) for column in matching(pattern, self.variables)]
        if not constraints:
            return found
        found += [_Input(False, row) for row in matching(pattern, self.constraints)]
        qualified = _QUALIFIED.fullmatch(pattern)
        if found or qualified is None:
            return found
        is_cost = qualified[1] == "cost"
        numbers = matching(qualified[2], self.variables if is_cost else self.constraints)
        return [_Input(is_cost, number) for number in numbers]

    def _nothing_called(self, missing: list[str], argument: str, constraints: bool) -> str:
        kinds = "variables or constraints" if constraints else "variables"
        message = f"{argument} must name {kinds} of {self.title}, but nothing there matches {missing[:8]}."
        choices = self.names.variables + (self.names.constraints if constraints else [])
        if close := get_close_matches(missing[0].replace("*", ""), choices[:20_000], n=1):
            message += f" The closest name is {close[0]!r}."
        message += f" The variables begin {self.names.variables[:8]}"
        return message + (f", and the constraints {self.names.constraints[:8]}." if constraints else ".")


def matching(pattern: str, numbers: dict[str, int]) -> list[int]:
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
