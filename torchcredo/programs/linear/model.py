"""A linear program as data: what is fixed, what varies, and which variables are recourse."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ...data.cases import EPS
from ...data.conversion import to_numpy
from ...solvers.polyhedron import Polyhedron
from ..costs import LinearCosts
from .parametric import MatrixLoading, ParametricLP

_VECTORS = ("row_lower", "row_upper", "lower", "upper", "integer")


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
    def parametric(self) -> ParametricLP:
        """The same program, to be minimised, without its constant."""
        from scipy import sparse

        region, costs = self.polyhedron, self.costs
        width = self.scenario_dim + self.known_dim
        loading = sparse.eye_array(width) if costs.loading is None else to_numpy(costs.loading)
        sides = (len(region.row_lower), width) if self.side_loading is None else self.side_loading
        return ParametricLP(
            region,
            cost=costs.sign * to_numpy(costs.cost),
            cost_loading=costs.sign * sparse.csr_array(loading),
            side_loading=sparse.csr_array(sides),
            matrix_loading=self.matrix_loading or MatrixLoading.empty(),
            typical=np.ones(width) if self.own_inputs is None else self.own_inputs,
        )

    @cached_property
    def varying_rows(self) -> np.ndarray:
        return self._rows_moved_by(self.scenario_dim + self.known_dim)

    @cached_property
    def uncertain_rows(self) -> np.ndarray:
        return self._rows_moved_by(self.scenario_dim)

    @cached_property
    def recourse_rows(self) -> np.ndarray:
        rows = self.polyhedron.holds(self.recourse)
        if self.matrix_loading is not None:
            rows[self.matrix_loading.row[self.recourse[self.matrix_loading.column]]] = True
        return rows

    @cached_property
    def is_plain(self) -> bool:
        """Whether costs are all that varies, and a decision sets every variable."""
        return not (self.known_dim or self.has_recourse or self.varying_rows.any())

    @cached_property
    def fixed(self) -> Polyhedron:
        """The constraints that are the same in every case."""
        return self.polyhedron.part(~self.varying_rows, np.ones_like(self.recourse))

    @cached_property
    def first_stage(self) -> Polyhedron:
        """The fixed constraints that hold nothing but a decision's entries."""
        return self.polyhedron.part(~self.varying_rows & ~self.recourse_rows, ~self.recourse)

    def names_of(self, columns: np.ndarray) -> list[str] | None:
        return None if self.names is None else [self.names[column] for column in np.flatnonzero(columns)]

    def own_values(self, inputs: slice) -> torch.Tensor | None:
        """The values that a model file gave to these inputs, if it gave any."""
        if self.own_inputs is None or not len(self.own_inputs[inputs]):
            return None
        return torch.from_numpy(self.own_inputs[inputs].copy())

    def lifted_costs(self, lifted: np.ndarray) -> np.ndarray:
        """`[N, n]`: the costs to minimise, for rows `[inputs, weight of the fixed costs]`."""
        lp = self.parametric
        return np.ascontiguousarray((lp.cost_loading @ lifted[:, :-1].T).T + lifted[:, -1:] * lp.cost)

    def polyhedron_in_case(self, known: np.ndarray) -> Polyhedron:
        """The constraints with these known inputs, and no part that is uncertain."""
        if not self.varying_rows.any():
            return self.polyhedron
        one = self.parametric.instances(np.concatenate([np.zeros(self.scenario_dim), known])[None]).take(0)
        return self.parametric.pattern[0].changed(one.sides, one.entries)

    def plain_case(self, known: np.ndarray) -> "LinearModel":
        """The plain model, with no recourse, of a case with these known inputs. No constraint may be uncertain."""
        costs = self.costs
        count = self.scenario_dim
        values = torch.from_numpy(known)
        if self.known_dim:
            loading = (
                torch.eye(len(costs.cost), dtype=values.dtype, device="cpu") if costs.loading is None else costs.loading
            )
            costs = replace(costs, cost=costs.cost + loading[:, count:] @ values, loading=loading[:, :count])
        if (offsets := costs.offset_loading) is not None:
            costs = replace(
                costs, offset=costs.offset + float(offsets[count:] @ values), offset_loading=offsets[:count]
            )
        own_inputs = None if self.own_inputs is None else self.own_inputs[:count]
        no_recourse = np.zeros_like(self.recourse)
        return LinearModel(
            self.polyhedron_in_case(known), costs, no_recourse, own_inputs=own_inputs, rounding=self.rounding
        )

    def get_state(self) -> dict[str, Any]:
        """The keys of a problem's state that describe the model."""
        region = self.polyhedron
        vectors = {name: torch.from_numpy(np.array(getattr(region, name))) for name in _VECTORS}
        recourse = None
        if self.has_recourse:
            recourse = {"variables": torch.from_numpy(self.recourse.copy()), "all_names": self.names}
        matrix_loading = None
        if self.matrix_loading is not None:
            matrix_loading = {
                name: torch.tensor(part, device="cpu") for name, part in self.matrix_loading._asdict().items()
            }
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
            "matrix_loading": matrix_loading,
            "offset_loading": self.costs.offset_loading,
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
        matrix = state.get("matrix_loading")
        own = [part.numpy() for part in (costs["file_costs"], state.get("file_known")) if part is not None]
        return cls(
            polyhedron=Polyhedron(
                _sparse_from(constraints, (rows, columns)),
                **{name: constraints[name].numpy() for name in _VECTORS},
                row_names=constraints["row_names"],
                rounding=constraints["unit"],
            ),
            costs=LinearCosts(
                costs["cost"],
                costs["loading"],
                costs["offset"],
                state["maximize"],
                offset_loading=state.get("offset_loading"),
            ),
            recourse=np.zeros(columns, dtype=bool) if recourse is None else recourse["variables"].numpy(),
            side_loading=None if sides is None else _sparse_from(sides, (rows, state["scenario_dim"] + known_dim)),
            known_dim=known_dim,
            names=state["names"] if recourse is None else recourse["all_names"],
            scenario_names=state["scenario_names"],
            known_names=state.get("known_names"),
            own_inputs=np.concatenate(own) if own else None,
            rounding=costs["unit"],
            matrix_loading=matrix and MatrixLoading(**{name: part.numpy() for name, part in matrix.items()}),
        )

    def _rows_moved_by(self, count: int) -> np.ndarray:
        """The rows that hold any of the first `count` inputs."""
        rows = np.zeros(len(self.polyhedron.row_lower), dtype=bool)
        if self.side_loading is not None:
            rows |= abs(self.side_loading[:, :count]).sum(axis=1) > 0
        if self.matrix_loading is not None:
            rows[self.matrix_loading.row[self.matrix_loading.input < count]] = True
        return rows


def _sparse_state(matrix: Any) -> dict[str, torch.Tensor]:
    return {name: torch.from_numpy(np.array(getattr(matrix, name))) for name in ("data", "indices", "indptr")}


def _sparse_from(state: dict[str, Any], shape: tuple[int, int]) -> Any:
    from scipy import sparse

    matrix = sparse.csr_array(tuple(state[name].numpy() for name in ("data", "indices", "indptr")), shape=shape)
    matrix.check_format()
    return matrix
