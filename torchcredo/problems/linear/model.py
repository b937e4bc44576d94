"""A linear program as data: what is fixed, what varies, and which variables are recourse."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from ...data.cases import EPS
from ...data.conversion import to_numpy
from ...programs.costs import LinearCosts
from ...solvers.highs import Start
from ...solvers.polyhedron import Polyhedron, Sides

_VECTORS = ("row_lower", "row_upper", "lower", "upper", "integer")


class MatrixLoading(NamedTuple):
    """How the inputs add to the coefficients: `matrix[row, column] += factor * inputs[input]`. Each is `[E]`."""

    row: np.ndarray
    column: np.ndarray
    input: np.ndarray
    factor: np.ndarray


@dataclass(eq=False)
class LinearModel:
    """Over n variables and m rows. Its *inputs* are a scenario and then the known inputs, `[p + r]`."""

    polyhedron: Polyhedron
    """The feasible set when all inputs are zero."""
    costs: LinearCosts
    """Its loading has a column for each input."""
    recourse: np.ndarray
    """`[n]`: which variables are chosen again in each scenario."""
    side_loading: Any = None
    """A SciPy CSR array `[m, p + r]`: how the inputs add to each row's sides. None if no side varies."""
    known_dim: int = 0
    names: list[str] | None = None
    scenario_names: list[str] | None = None
    known_names: list[str] | None = None
    own_inputs: np.ndarray | None = None
    """The values that a model file gave to the inputs."""
    rounding: float = EPS
    """The relative rounding in the costs as they were passed."""
    matrix_loading: MatrixLoading | None = None
    offset_loading: np.ndarray | None = None
    """`[p + r]`: how the inputs add to the objective's constant, in the user's sense."""

    def __post_init__(self) -> None:
        origin = np.clip(0.0, self.polyhedron.lower, self.polyhedron.upper)
        self.costs = replace(self.costs, origin=torch.from_numpy(origin) if origin.any() else None)

    @property
    def dim(self) -> int:
        return int((~self.recourse).sum())

    @property
    def scenario_dim(self) -> int:
        loading = self.costs.loading
        return (self.polyhedron.dim if loading is None else loading.shape[1]) - self.known_dim

    @cached_property
    def has_recourse(self) -> bool:
        return bool(self.recourse.any())

    @cached_property
    def varying_rows(self) -> np.ndarray:
        if self.side_loading is None:
            return np.zeros(len(self.polyhedron.row_lower), dtype=bool)
        return np.asarray(abs(self.side_loading).sum(axis=1) > 0)

    @cached_property
    def recourse_rows(self) -> np.ndarray:
        return self.polyhedron.holds(self.recourse)

    @cached_property
    def sides_are_uncertain(self) -> bool:
        return self.side_loading is not None and bool(self.side_loading[:, : self.scenario_dim].count_nonzero())

    @cached_property
    def is_plain(self) -> bool:
        """Whether costs are all that varies, and a decision sets every variable."""
        if self.matrix_loading is not None or self.offset_loading is not None:
            raise NotImplementedError("Coefficients and constants cannot vary yet.")
        return not (self.known_dim or self.has_recourse or self.varying_rows.any())

    @cached_property
    def fixed(self) -> Polyhedron:
        """The constraints that are the same in every case."""
        return self.polyhedron.part(~self.varying_rows, np.ones_like(self.recourse))

    @cached_property
    def first_stage(self) -> Polyhedron:
        """The fixed constraints that hold nothing but a decision's entries."""
        return self.polyhedron.part(~self.varying_rows & ~self.recourse_rows, ~self.recourse)

    @cached_property
    def start(self) -> Start:
        inputs = np.ones(self.scenario_dim + self.known_dim) if self.own_inputs is None else self.own_inputs
        return Start(self.costs_at(inputs[None])[0], self.polyhedron.sides.moved(self.shifts_at(inputs[None])[0]))

    def names_of(self, columns: np.ndarray) -> list[str] | None:
        return None if self.names is None else [self.names[column] for column in np.flatnonzero(columns)]

    def own_values(self, inputs: slice) -> torch.Tensor | None:
        """The values that a model file gave to these inputs, if it gave any."""
        if self.own_inputs is None or not len(self.own_inputs[inputs]):
            return None
        return torch.from_numpy(self.own_inputs[inputs].copy())

    def costs_at(self, inputs: np.ndarray) -> np.ndarray:
        """`[N, n]`: the costs to minimise."""
        return self.lifted_costs(np.column_stack([inputs, np.ones(len(inputs))]))

    def lifted_costs(self, lifted: np.ndarray) -> np.ndarray:
        """The same for rows `[inputs, weight of the fixed costs]`.

        A sparse product gives a row the same last digits in any batch, and so the same one of several tied optima.
        """
        inputs = lifted[:, :-1]
        varying = inputs if self._cost_loading is None else (self._cost_loading @ inputs.T).T
        return np.ascontiguousarray(self.costs.sign * (varying + lifted[:, -1:] * to_numpy(self.costs.cost)))

    def cost_sizes_at(self, inputs: np.ndarray) -> np.ndarray:
        """`[N, n]`: the summed sizes of the terms of each cost."""
        sizes = np.abs(inputs)
        varying = sizes if self._cost_loading is None else (abs(self._cost_loading) @ sizes.T).T
        return np.asarray(varying + np.abs(to_numpy(self.costs.cost)))

    def shifts_at(self, inputs: np.ndarray) -> np.ndarray:
        """`[N, m]`: what the inputs add to the sides."""
        if self.side_loading is None:
            return np.broadcast_to(0.0, (len(inputs), len(self.polyhedron.row_lower)))
        return np.asarray(self.side_loading @ inputs.T).T

    def sides_in_case(self, known: np.ndarray) -> Sides:
        """The sides with these known inputs, and no part that is uncertain."""
        inputs = np.concatenate([np.zeros(self.scenario_dim), known])
        return self.polyhedron.sides.moved(self.shifts_at(inputs[None])[0])

    def plain_case(self, known: np.ndarray) -> "LinearModel":
        """The plain model, with no recourse, of a case with these known inputs. Its sides must not be uncertain."""
        costs = self.costs
        if costs.loading is not None:
            uncertain, of_known = costs.loading.split([self.scenario_dim, self.known_dim], dim=1)
            costs = replace(costs, cost=costs.cost + of_known @ torch.from_numpy(known), loading=uncertain)
        polyhedron = self.polyhedron
        if self.varying_rows.any():
            polyhedron = polyhedron.with_sides(self.sides_in_case(known))
        own_inputs = None if self.own_inputs is None else self.own_inputs[: self.scenario_dim]
        return LinearModel(
            polyhedron, costs, np.zeros_like(self.recourse), own_inputs=own_inputs, rounding=self.rounding
        )

    def get_state(self) -> dict[str, Any]:
        """The keys of a problem's state that describe the model."""
        region = self.polyhedron
        vectors = {name: torch.from_numpy(np.array(getattr(region, name))) for name in _VECTORS}
        recourse = None
        if self.has_recourse:
            recourse = {"variables": torch.from_numpy(self.recourse.copy()), "all_names": self.names}
        return {
            "constraints": {
                **_sparse_state(region.matrix),
                **vectors,
                "row_names": list(region.row_names),
                "unit": float(region.rounding),
            },
            "costs": {
                "cost": self.costs.cost,
                "loading": self.costs.loading,
                "offset": float(self.costs.offset),
                "unit": self.rounding,
                "file_costs": self.own_values(slice(self.scenario_dim)),
            },
            "file_known": self.own_values(slice(self.scenario_dim, None)),
            "side_loading": None if self.side_loading is None else _sparse_state(self.side_loading),
            "recourse": recourse,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "LinearModel":
        """From a problem's whole state."""
        constraints = state["constraints"]
        costs = state["costs"]
        rows = len(constraints["row_lower"])
        columns = len(constraints["lower"])
        known_dim = state.get("known_dim") or 0
        sides = state.get("side_loading")
        recourse = state.get("recourse")
        own = [part.numpy() for part in (costs["file_costs"], state.get("file_known")) if part is not None]
        return cls(
            polyhedron=Polyhedron(
                _sparse_from(constraints, (rows, columns)),
                **{name: constraints[name].numpy() for name in _VECTORS},
                row_names=constraints["row_names"],
                rounding=constraints["unit"],
            ),
            costs=LinearCosts(costs["cost"], costs["loading"], costs["offset"], state["maximize"]),
            recourse=np.zeros(columns, dtype=bool) if recourse is None else recourse["variables"].numpy(),
            side_loading=None if sides is None else _sparse_from(sides, (rows, state["scenario_dim"] + known_dim)),
            known_dim=known_dim,
            names=state["names"] if recourse is None else recourse["all_names"],
            scenario_names=state["scenario_names"],
            known_names=state.get("known_names"),
            own_inputs=np.concatenate(own) if own else None,
            rounding=costs["unit"],
        )

    @cached_property
    def _cost_loading(self) -> Any:
        from scipy import sparse

        return None if self.costs.loading is None else sparse.csr_array(to_numpy(self.costs.loading))


def _sparse_state(matrix: Any) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(np.array(getattr(matrix, name))) for name in ("data", "indices", "indptr")}


def _sparse_from(state: dict[str, Any], shape: tuple[int, int]) -> Any:
    from scipy import sparse

    matrix = sparse.csr_array(tuple(state[name].numpy() for name in ("data", "indices", "indptr")), shape=shape)
    matrix.check_format()
    return matrix
