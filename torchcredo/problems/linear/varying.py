"""Checking decisions against the varying constraints that hold no recourse, which takes no solve."""

from typing import NamedTuple

import numpy as np
import torch

from ...data.conversion import distinct_rows, to_numpy
from ...margins.query import Query
from .feasibility import entry_errors
from .model import LinearModel
from .printed import exact_point, last_digits, warn_of_moves


class Met(NamedTuple):
    meets: np.ndarray
    """`[N, W]`: whether each decision meets the constraints in each scenario."""
    moved: dict[tuple[int, int], np.ndarray]
    """By place in `meets`, the exact point for which a printed plan stands in that case."""


class VaryingRows:
    def __init__(self, model: LinearModel) -> None:
        self._model = model
        self._rows = model.varying_rows & ~model.recourse_rows
        self._region = model.polyhedron.part(self._rows, ~model.recourse)
        self._sizes = abs(self._region.matrix)

    def __len__(self) -> int:
        return len(self._region.row_lower)

    def check(self, query: Query, inputs: np.ndarray) -> Met:
        """`inputs` are the query's rows `[y, known]`."""
        if not len(self) or not len(inputs):
            return Met(np.ones((len(inputs), query.width), dtype=bool), {})
        z = to_numpy(query.decisions.points)
        rounding = to_numpy(query.decisions.rounding_of_each)
        shifts = self._model.shifts_at(inputs)[:, self._rows]
        if query.assignment is None:
            # The draws of one case often share their sides.
            shifts, case = (part.numpy() for part in distinct_rows(torch.from_numpy(shifts)))
            decision = np.arange(len(z))[None]
        else:
            used, decision = np.unique(query.assignment.cpu().numpy()[:, None], return_inverse=True)
            case = np.arange(len(inputs))
            decision = decision.reshape(-1, 1)
            z = z[used]
            rounding = rounding[used]
        excess = self._region.sides.excess((self._region.matrix @ z.T).T[decision] - shifts[:, None])
        errors = entry_errors(z, np.maximum(rounding, self._region.rounding)[:, None])
        allowed = self._spread(errors)[decision] + 1e-12 * np.abs(shifts[:, None])
        met = Met((excess <= allowed).all(2)[case], {})
        units = last_digits(z, query.decisions.rounding)
        if self._model.sides_are_uncertain or not units.any():
            return met
        close = (np.abs(excess) < self._spread(units)[decision]).any(2)
        plans = np.broadcast_to(decision, close.shape)
        for one_case, column in np.argwhere(close):
            plan = plans[one_case, column]
            members = np.flatnonzero(case == one_case)
            known = inputs[members[0], self._model.scenario_dim :]
            point = self._exact_in_case(z[plan], units[plan], rounding[plan], known)
            if point is not None:
                met.meets[members, column] = True
                met.moved.update({(member, column): point for member in members.tolist()})
        return met

    def _spread(self, errors: np.ndarray) -> np.ndarray:
        """What errors `[D, d]` in the entries can do to each row."""
        return np.asarray(self._sizes @ errors.T).T

    def _exact_in_case(self, z: np.ndarray, units: np.ndarray, rounding: float, known: np.ndarray) -> np.ndarray | None:
        model = self._model
        region = model.polyhedron.with_sides(model.sides_in_case(known))
        point = exact_point(region.part(~model.recourse_rows, ~model.recourse), z, units, rounding)
        if point is not None:
            warn_of_moves(z[None], point[None], rounding)
        return point
