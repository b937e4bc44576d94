"""The extensive form of a two-stage program: one copy of the first stage, and one of the recourse for each scenario.

For the mean of the worst share `1 - cvar`, it minimises `t + mean(max(cost - t, 0)) / (1 - cvar)` (Rockafellar and
Uryasev), with one more row and variable for each scenario.
"""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
import torch

from ...core.memo import Memo
from ...solvers.answers import OPTIMAL, Answers
from ...solvers.highs import Highs, Instances, Limits, own_scheduler
from ...solvers.polyhedron import Polyhedron, Sides
from .model import LinearModel

_MOST_ROWS_FOR_DEVEX = 16


@dataclass(eq=False)
class ExtensiveSolver:
    """A `Solver` with a row for each case: the weight and the inputs of each of its scenarios, one after another."""

    model: LinearModel
    limits: Limits
    cvar: float | None
    _forms: Memo["_Form"] = field(default_factory=lambda: Memo(16), init=False)

    @property
    def batch_size(self) -> int:
        return 2 if self.model.polyhedron.integer.any() else 16

    def __call__(self, cases: np.ndarray) -> Answers:
        width = 1 + self.model.scenario_dim + self.model.known_dim
        with own_scheduler():
            return Answers.join([self._solve(case.reshape(-1, width)) for case in cases])

    def _solve(self, scenarios: np.ndarray) -> Answers:
        scenarios = scenarios[scenarios[:, 0] > 0]
        inputs, merged = np.unique(scenarios[:, 1:], axis=0, return_inverse=True)
        weights = np.bincount(merged.ravel(), scenarios[:, 0])
        form = self._forms.get(len(weights), lambda: _Form(self.model, len(weights), self.cvar, self.limits))
        return form.solve(inputs, weights)


class _Form:
    """The layout for K scenarios. The variables are the decision, each recourse in turn, then `t` and the excesses."""

    def __init__(self, model: LinearModel, count: int, cvar: float | None, limits: Limits) -> None:
        from scipy import sparse

        self._model = model
        self._cvar = cvar
        lp = model.parametric
        region = lp.pattern[0]
        self._copied = model.recourse_rows | model.uncertain_rows
        self._costed = np.flatnonzero((lp.cost != 0) | (abs(lp.cost_loading).sum(axis=1) > 0))
        self._in_copy = self._copied[region.entry_rows]
        row_of, column_of = places_of_copies(self._copied, count), places_of_copies(model.recourse, count)

        # Each entry's row and column, in the order in which `_entries` lists their values.
        rows = [_spread(row_of[:, region.entry_rows], self._in_copy)]
        columns = [_spread(column_of[:, region.matrix.indices], self._in_copy)]
        lower, upper, integer = (
            _spread(np.tile(part, (count, 1)), model.recourse) for part in (region.lower, region.upper, region.integer)
        )
        height = len(self._copied) + (count - 1) * self._copied.sum()
        if cvar:
            each = np.arange(count)
            rows += [height + each.repeat(len(self._costed)), height + each, height + each]
            columns += [column_of[:, self._costed].ravel(), np.full(count, len(lower)), len(lower) + 1 + each]
            lower = np.r_[lower, -np.inf, np.zeros(count)]
            upper = np.r_[upper, np.full(count + 1, np.inf)]
            integer = np.r_[integer, np.zeros(count + 1, dtype=bool)]
            height += count
        row, column = np.concatenate(rows), np.concatenate(columns)
        self._order = np.lexsort([column, row])
        starts = np.r_[0, np.bincount(row, minlength=height).cumsum()]
        typical = lp.instances(np.tile(lp.typical, (count, 1)))
        matrix = sparse.csr_array((self._entries(typical), column[self._order], starts), (height, len(lower)))
        free = np.full(height, np.inf)
        whole = Polyhedron(matrix, -free, free, lower, upper, integer, [], region.rounding)
        # Each case starts from nothing, so that its plan owes nothing to the others. Presolve finds little to remove
        # from a linear program, and where the recourse is small, cheap pricing beats the steepest edge.
        options: dict[str, str | int] = {} if integer.any() else {"presolve": "off"}
        if not integer.any() and self._copied.sum() <= _MOST_ROWS_FOR_DEVEX:
            options["simplex_dual_edge_weight_strategy"] = 1
        # A plan's cost is measured afresh later, so only its feasibility needs a proof.
        self._highs = Highs(whole, limits, accepts_incumbent=True, checks_duals=False, options=options)

    def solve(self, inputs: np.ndarray, weights: np.ndarray) -> Answers:
        model = self._model
        batch = model.parametric.instances(inputs)
        offsets = model.costs.sign * model.costs.offsets(torch.from_numpy(inputs)).numpy()
        lower, upper = (_spread(side, self._copied) for side in batch.sides or ())
        allowance = _spread(cast(np.ndarray, batch.allowance), self._copied)
        if self._cvar:
            constant = offsets.mean()
            costs = np.r_[np.zeros(self._highs.polyhedron.dim - len(weights) - 1), 1.0, weights / (1 - self._cvar)]
            lower = np.r_[lower, np.full(len(weights), -np.inf)]
            upper = np.r_[upper, constant - offsets]
            allowance = np.r_[allowance, np.zeros(len(weights))]
        else:
            constant = weights @ offsets
            weighted = weights[:, None] * batch.costs
            costs = np.r_[weighted[:, ~model.recourse].sum(0), weighted[:, model.recourse].ravel()]
        entries = self._entries(batch)[None] if self._cvar or batch.entries is not None else None
        found = self._highs.solve(Instances(costs[None], Sides(lower[None], upper[None]), entries, allowance[None]))
        points = found.points[:, : model.dim] * (found.status == OPTIMAL)
        return Answers(
            points, found.status, found.reason, values=found.values + constant, bounds=found.bounds + constant
        )

    def _entries(self, batch: Instances) -> np.ndarray:
        count = len(batch.costs)
        entries = batch.entries
        if entries is None:
            entries = np.tile(self._model.polyhedron.matrix.data, (count, 1))
        parts = [_spread(entries, self._in_copy)]
        if self._cvar:
            parts += [batch.costs[:, self._costed].ravel(), np.full(2 * count, -1.0)]
        return np.concatenate(parts)[self._order]


def _spread(values: np.ndarray, is_copied: np.ndarray) -> np.ndarray:
    """From `[K, n]` to one vector: the entries that all scenarios share, and then each scenario's own."""
    return np.concatenate([values[0, ~is_copied], values[:, is_copied].ravel()])


def places_of_copies(is_copied: np.ndarray, count: int) -> np.ndarray:
    """`[K, n]`: where `_spread` puts each entry."""
    own = (~is_copied).sum() + np.arange(count)[:, None] * is_copied.sum() + is_copied.cumsum() - 1
    return np.where(is_copied, own, (~is_copied).cumsum() - 1)
