"""Margins with known inputs or recourse, where no constraint is uncertain.

With its known inputs put in, a case is a plain problem. With recourse, a decision and its best recourse for one
scenario are a point of that problem. Wherever the point stands, so does the decision, which may choose its recourse
again: the point's margin is a lower bound.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...core.conversion import distinct_rows
from ...core.diagnostics import NoMarginsError
from ...core.tolerance import Tolerance
from ...margins.query import EPS, Decisions, Pairs, Query
from ...margins.training import Step, Trained
from ...solvers.batches import Solves
from ...solvers.highs import ACCURACY
from ..base import Problem
from .solved import SolvedRoute

_NO_GRADIENTS = (
    "Margins with known inputs or recourse have no gradients, which training needs. Call eval() on the layer to "
    "estimate the risk, or train on a problem in which only costs vary."
)


@dataclass(eq=False)
class CaseRoute(SolvedRoute):
    """A witness of this route is the nearest scenario found at which the decision fails."""

    plain_case: Callable[[np.ndarray, int], Problem]
    """For known inputs and a budget of solves, the plain problem over all the variables."""
    budget: int
    solves: Solves

    def pairs(self, query: Query) -> Iterator[Pairs]:
        for inside in super().pairs(query):
            if query.need == "verdict" or not len(inside.row):
                yield inside
                continue
            one_each = replace(query.rows(inside.row), assignment=inside.decision).on_host()
            for pairs in self._by_case(one_each):
                pairs = pairs.to(query.y.device)
                yield pairs._replace(row=inside.row[pairs.row], decision=inside.decision[pairs.row])

    def failure(self, z: Tensor, y: Tensor, tolerance: Tolerance, upper: Tensor, witness: Tensor) -> Tensor:
        return witness

    def compiles(self, tolerance: Tolerance) -> bool:
        return False

    def training_margins(self, z: Tensor, y: Tensor, step: Step) -> Trained:
        raise NoMarginsError(_NO_GRADIENTS)

    def _by_case(self, query: Query) -> Iterator[Pairs]:
        """For a query on the host, each of whose rows is assigned a decision that stands in it."""
        own = self.completed(query)
        points = torch.from_numpy(own.points)
        solved = torch.from_numpy(own.row)
        known = query.y[solved, :0] if query.known is None else query.known[solved]
        case = distinct_rows(known)[1] if self.model.known_dim else torch.zeros_like(solved)
        budget = self.budget
        least_rounding = EPS
        if self.model.has_recourse:
            # Each scenario may freeze another recourse, and they all serve the same few decisions.
            budget //= max(1, len(distinct_rows(points)[0]))
            least_rounding = ACCURACY
        for members in case.argsort(stable=True).split(case.bincount().tolist()):
            distinct, assignment = distinct_rows(points[members])
            decisions = Decisions(distinct, float(own.rounding[members.numpy()].max(initial=least_rounding)))
            plain = replace(query.rows(solved[members]), decisions=decisions, assignment=assignment, known=None)
            pairs = self._in_case(self.plain_case(known[members[0]].numpy(), budget), plain)
            yield pairs._replace(row=solved[members])

    def _in_case(self, problem: Problem, query: Query) -> Pairs:
        """One pair for each row. A row about which the plain problem has no word keeps the ends 0 and infinity."""
        lower = query.y.new_zeros(len(query.y))
        upper = torch.full_like(lower, math.inf)
        is_open = torch.ones_like(lower, dtype=torch.bool)
        failure = torch.full_like(query.y, math.inf) if query.need == "witness" else None
        routes: set[str] = set()
        for pairs, report in problem.pairs(query):
            self.solves.count += report.solves
            routes.update(report.names)
            lower[pairs.row] = pairs.lower.clamp_min(0)
            if self.model.has_recourse:
                is_open[pairs.row] = pairs.lower < math.inf
                continue
            upper[pairs.row] = pairs.upper
            is_open[pairs.row] = False if pairs.open is None else pairs.open
            if failure is not None and pairs.witness is not None:
                z = query.decisions.points[pairs.decision]
                route = problem.margin_route(z.device)
                failure[pairs.row] = route.failure(z, query.y[pairs.row], query.tolerance, pairs.upper, pairs.witness)
        rows = torch.arange(len(lower), device="cpu")
        return Pairs(rows, rows, lower, upper, failure, is_open, tuple(sorted(routes)))
