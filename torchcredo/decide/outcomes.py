"""How decisions fare in given scenarios, exactly: regrets, failures and optima."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import NoCandidatesError, NotListableError, silenced
from ..data.cases import Rows
from ..data.conversion import distinct_rows
from ..margins.query import Query
from ..problems import Problem
from ..problems.legacy import Optima, Regrets, stands

MOST_SOLVED_ROWS = 500
MOST_CANDIDATES = 20


class Frequent(NamedTuple):
    points: Tensor
    """`[R, d]`: distinct decisions, the most frequent first."""
    place: Tensor
    """`[N]`: each scenario's optimum among `points`; -1 if it has none."""


def judged_by_regrets(problem: Problem, query: Query) -> bool:
    """Whether verdicts come from regrets. Otherwise the route may have a quicker way to them."""
    wider = problem.known_dim or problem.has_recourse or problem.constraints_vary
    return bool(wider or query.tolerance.relative or not problem.has_margins)


def failures(problem: Problem, query: Query, regrets: Regrets | None = None) -> Tensor:
    """`[N, W]`: where a decision misses the tolerance, or its solve failed. Pass the query's `regrets` if at hand."""
    if regrets is not None and judged_by_regrets(problem, query):
        return ~stands(regrets, query)
    failed = query.y.new_ones(len(query.y), query.width, dtype=torch.bool)
    for pairs, _ in problem.pairs(query):
        failed[pairs.row, query.column(pairs.decision)] = pairs.lower < 0
    return failed


def optima_of(problem: Problem, rows: Rows) -> Optima:
    known = rows.cases.known
    with silenced():
        return problem.optima(rows.y, None if known is None else known.double(), rows.rounding)


def most_frequent(optima: Optima) -> Frequent:
    """Optima that agree to six digits are one decision. Among equally frequent ones, the earlier comes first."""
    found = optima.points[optima.found]
    place = torch.full_like(optima.status, -1)
    if not len(found):
        return Frequent(found, place)
    _, code = distinct_rows((found / found.abs().max().clamp_min(1e-300)).round(decimals=6))
    counts = code.bincount()
    rows = torch.arange(len(code), device=code.device)
    first = torch.zeros_like(counts).scatter_reduce_(0, code, rows, "amin", include_self=False)
    order = (first - counts * len(code)).argsort()
    place[optima.found] = order.argsort()[code]
    return Frequent(found[first[order]], place)


def default_candidates(problem: Problem, training: Rows | None, most: int = MOST_CANDIDATES) -> Tensor:
    """The vertices; where they cannot be listed, the `most` decisions that were most often optimal in training."""
    try:
        return problem.vertices
    except NotListableError as error:
        if training is None:
            remedy = f"{error.remedy} Or call fit first, so that the training rows' optima can serve."
            raise NoCandidatesError(error.cause, remedy) from None
    points = most_frequent(optima_of(problem, training.thinned(MOST_SOLVED_ROWS))).points
    if not len(points):
        raise ValueError("No training row has an optimal decision, so there are no candidates. Pass some.")
    return points[:most]
