"""Checking decisions against the varying constraints that hold no recourse variable, which takes no solve."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.chunks import slices
from ...data.cases import EPS, Scenarios
from ...data.conversion import distinct_rows, to_numpy
from ..base import Decisions
from ..ties import may_be_rounded
from .model import LinearModel
from .parametric import joined, kept, product
from .printed import SOLVER_ERROR, exact_point, last_digits, warn_of_moves


class Plans(NamedTuple):
    """The W decisions of each of N rows. A first axis of length 1 stands for all the rows."""

    z: Tensor
    """`[N, W, d]`."""
    rounding: Tensor
    """`[N, W, 1]`."""

    def of(self, rows: Tensor | slice) -> "Plans":
        return self if len(self.z) == 1 else Plans(self.z[rows], self.rounding[rows])

    def at(self, row: Tensor, column: Tensor) -> "Plans":
        """One decision for each of these places."""
        row = row * (len(self.z) > 1)
        return Plans(self.z[row, column, None], self.rounding[row, column, None])

    @property
    def errors(self) -> Tensor:
        """How far each entry may be off, when it comes to meeting a constraint."""
        size = self.z.detach().abs()
        floor = 1e-11 * size.amax(-1, keepdim=True).clamp_max(1.0)
        return torch.where(may_be_rounded(size), (SOLVER_ERROR + 4 * self.rounding) * size + floor, 1e-12 * size)


class VaryingRows:
    """Its calls take the inputs of N rows, `[N, p + r]`, and decisions as `Plans` holds them.

    Attributes:
        work: the entries of the working matrices for one decision in one row.
    """

    def __init__(self, model: LinearModel, device: torch.device) -> None:
        self._model = model
        self._rows = model.varying_rows & ~model.recourse_rows
        self._crossed = model.parametric.matrix_loading.part(self._rows, ~model.recourse)
        lp = model.parametric.held(~model.recourse, self._rows)
        width = model.scenario_dim + model.known_dim
        self._loading = lp.side_loading[:, :width]
        parts = self._loading, lp.side_loading[:, width : width + model.dim], lp.side_loading[:, width + model.dim :]
        self._shifts = [product(part, device) for part in parts]
        self._sizes = [product(abs(part), device) for part in parts]
        self._lower, self._upper = (kept(side, device) for side in lp.polyhedron.sides)
        self.work = len(self) + bool(len(self._crossed.row)) * len(lp.typical)

    def __len__(self) -> int:
        return len(self._lower)

    def in_cases(self, decisions: Decisions, scenarios: Scenarios) -> tuple[Plans, Tensor | None]:
        """Each case's decisions; and `[B, W]`, whether they meet these constraints, unless that is uncertain."""
        plans = Plans(decisions.by_case(decisions.points), decisions.by_case(decisions.rounding_of_each)[..., None])
        count, cases = scenarios.shape
        if not len(self) or not count * cases:
            return plans, plans.z.new_ones(1, 1, dtype=torch.bool).expand(cases, decisions.width)
        if self._model.uncertain_rows[self._rows].any():
            return plans, None
        inputs = scenarios.inputs[0].detach()
        blocks = slices(cases, decisions.width * self.work, inputs.device)
        meets = torch.cat([self.meets(plans.of(block), inputs[block]) for block in blocks])
        if self._model.uncertain_rows.any():
            return plans, meets
        units = torch.from_numpy(last_digits(to_numpy(decisions.points), decisions.rounding))
        if not units.any():
            return plans, meets
        printed = Plans(decisions.by_case(units.to(inputs.device)), plans.rounding)
        is_close = [self._is_close(plans.of(block).z, printed.of(block).z, inputs[block]) for block in blocks]
        return self._unprinted(plans, printed, meets, torch.cat(is_close), inputs)

    @torch.no_grad()
    def meets(self, plans: Plans, inputs: Tensor) -> Tensor:
        """`[N, W]`."""
        errors = plans._replace(rounding=plans.rounding.clamp_min(self._model.polyhedron.rounding)).errors
        allowed = self._reach(errors, inputs) + 1e-12 * self._sizes[0](inputs.abs())[:, None]
        return (self._excess(plans.z, inputs) <= allowed).all(2)

    def margins(self, z: Tensor, inputs: Tensor) -> Tensor:
        """`[N, W]`: the least of each constraint's slack over the length of its gradient in the inputs."""
        if not len(self):
            return inputs.new_full((len(inputs), z.shape[1]), torch.inf)
        gradients = kept(self._loading.toarray(), z.device)
        if len(self._crossed.row):
            row, column, place, factor = (kept(part, z.device) for part in self._crossed)
            flat = gradients.flatten().expand(*z.shape[:2], -1)
            flat = flat.index_add(2, row * inputs.shape[1] + place, -factor * z[..., column])
            gradients = flat.unflatten(2, gradients.shape)
        return (-self._excess(z, inputs) / gradients.norm(dim=-1).clamp_min(1e-12)).amin(2)

    def _excess(self, z: Tensor, inputs: Tensor) -> Tensor:
        """`[N, W, rows]`: by how much each constraint is broken; negative where it has slack."""
        shift = self._shifts[0](inputs)[:, None] + self._shifts[1](z)
        if len(self._crossed.row):
            shift = shift + self._shifts[2](self._products(z, inputs))
        return torch.maximum(self._lower + shift, -self._upper - shift)

    def _reach(self, errors: Tensor, inputs: Tensor) -> Tensor:
        """What `errors` in the decisions' entries can do to each constraint."""
        reach = self._sizes[1](errors)
        return reach + self._sizes[2](self._products(errors, inputs.abs())) if len(self._crossed.row) else reach

    def _products(self, z: Tensor, inputs: Tensor) -> Tensor:
        return joined(inputs[:, None], z, self._crossed)[..., inputs.shape[1] + z.shape[2] :]

    def _is_close(self, z: Tensor, units: Tensor, inputs: Tensor) -> Tensor:
        return (self._excess(z, inputs).abs() < self._reach(units, inputs)).any(2)

    def _unprinted(
        self, plans: Plans, printed: Plans, meets: Tensor, is_close: Tensor, inputs: Tensor
    ) -> tuple[Plans, Tensor]:
        """A plan that was printed to a few digits stands for the exact point nearby, which depends on the case."""
        model = self._model
        case, column = is_close.nonzero(as_tuple=True)
        if not len(case):
            return plans, meets
        z, rounding = (part.detach().expand(len(inputs), -1, -1).clone() for part in plans)
        known = inputs[case, model.scenario_dim :]
        given, units = to_numpy(z[case, column]), to_numpy(printed.at(case, column).z[:, 0])
        group = distinct_rows(torch.cat([known, z[case, column], rounding[case, column]], 1))[1]
        for members in group.argsort(stable=True).split(group.bincount().tolist()):
            first = int(members[0])
            places = case[members], column[members]
            its_rounding = float(rounding[places][0])
            region = model.polyhedron_in_case(to_numpy(known[first])).part(~model.recourse_rows, ~model.recourse)
            point = exact_point(region, given[first], units[first], its_rounding)
            if point is not None:
                warn_of_moves(given[first, None], point[None], its_rounding)
                z[places], rounding[places], meets[places] = torch.from_numpy(point).to(z.device), EPS, True
        return Plans(z + (plans.z - plans.z.detach()), rounding), meets
