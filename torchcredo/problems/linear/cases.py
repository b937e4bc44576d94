"""Margins with known inputs or recourse, where no constraint is uncertain.

With its known inputs put in, a case is a plain problem. With recourse, a decision and its best recourse for one
scenario are a point of that problem. Wherever the point stands, so does the decision, which may choose its recourse
again: the point's margin is a lower bound.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ...core.memo import Memo
from ...core.progress import track
from ...core.tolerance import Tolerance
from ...data.conversion import distinct_rows
from ...margins.query import Pairs, Query
from ...margins.route import Route, verdicts
from ...programs.base import Decisions, Program
from ...programs.linear.program import TwoStageProgram
from ...solvers.batches import Solves

_MOST_CASES = 16


@dataclass(eq=False)
class CaseRoute(Route):
    """A witness of this route is the nearest scenario found at which the decision fails."""

    program: Program
    on_host: TwoStageProgram
    plain_case: Callable[[np.ndarray, int], tuple[Route, Solves]]
    """From known inputs and a budget: that case's route, and its solves, which push no others out of memory."""
    budget: int
    solves: Solves
    _cases: Memo[tuple[Route, Solves]] = field(default_factory=lambda: Memo(_MOST_CASES), init=False)

    def pairs(self, query: Query) -> Iterator[Pairs]:
        for inside in verdicts(self.program, query):
            if query.need == "verdict" or not len(inside.row):
                yield inside
                continue
            one_each = replace(query.rows(inside.row), assignment=inside.decision).on_host()
            for pairs in self._by_case(replace(one_each, decisions=query.decisions.to(one_each.y.device))):
                pairs = pairs.to(query.y.device)
                yield pairs._replace(row=inside.row[pairs.row], decision=inside.decision[pairs.row])

    def failure(self, z: Tensor, y: Tensor, tolerance: Tolerance, upper: Tensor, witness: Tensor) -> Tensor:
        return witness

    def _by_case(self, query: Query) -> Iterator[Pairs]:
        """For a query on the host, each of whose rows is assigned a decision that stands in it."""
        found, points, rounding = self.on_host.completed(*query.asked)
        solved = found.nonzero()[:, 0]
        if not len(solved):
            return
        points, rounding = points[solved], rounding[solved]
        known = query.y[solved, :0] if query.known is None else query.known[solved]
        case = distinct_rows(known)[1] if self.on_host.model.known_dim else torch.zeros_like(solved)
        budget = self._budget_for_each(query.decision_at(solved, torch.zeros_like(solved)), case, points)
        for members in track(case.argsort(stable=True).split(case.bincount().tolist()), "Margins by case"):
            distinct, assignment = distinct_rows(points[members])
            decisions = Decisions(distinct, float(rounding[members].max()))
            plain = replace(query.rows(solved[members]), decisions=decisions, assignment=assignment, known=None)
            pairs = self._in_case(*self._case(known[members[0]].numpy(), budget), plain)
            yield pairs._replace(row=solved[members])

    def _budget_for_each(self, decision: Tensor, case: Tensor, points: Tensor) -> int:
        """A decision's budget is shared among its cases, and among the recourses that are frozen in each."""
        searches = torch.stack([decision, case, distinct_rows(points)[1]], 1).unique(dim=0)
        return self.budget // int(searches[:, 0].bincount().max())

    def _case(self, known: np.ndarray, budget: int) -> tuple[Route, Solves]:
        return self._cases.get((known.tobytes(), budget), lambda: self.plain_case(known, budget))

    def _in_case(self, route: Route, solves: Solves, query: Query) -> Pairs:
        """One pair for each row. A row about which the plain problem has no word keeps the ends 0 and infinity."""
        lower = query.y.new_zeros(len(query.y))
        upper = torch.full_like(lower, math.inf)
        is_open = torch.ones_like(lower, dtype=torch.bool)
        failure = torch.full_like(query.y, math.inf) if query.need == "witness" else None
        routes: set[str] = set()
        before = solves.count
        for pairs in route.pairs(query):
            routes.update(pairs.routes)
            lower[pairs.row] = pairs.lower.clamp_min(0)
            if self.on_host.model.has_recourse:
                is_open[pairs.row] = pairs.lower < math.inf
                continue
            upper[pairs.row] = pairs.upper
            is_open[pairs.row] = False if pairs.open is None else pairs.open
            if failure is not None and pairs.witness is not None:
                z = query.decisions.points[pairs.decision]
                y = query.y[pairs.row]
                failure[pairs.row] = route.failure(z, y, query.tolerance, pairs.upper, pairs.witness)
        self.solves.count += solves.count - before
        rows = torch.arange(len(lower), device="cpu")
        return Pairs(rows, rows, lower, upper, failure, is_open, tuple(sorted(routes)))
