"""Verdicts from regrets alone, which serves every route and every tolerance."""

from collections.abc import Iterator

from torch import Tensor

from .query import EPS, Pairs, Query, Regrets, Route


def stands(regrets: Regrets, query: Query) -> Tensor:
    """`[N, W]`: where the regret is within the query's tolerance."""
    allowed = query.tolerance.allowed(regrets.optimum)[:, None]
    return regrets.values <= allowed * (1 + 4 * (query.rounding + EPS)) + regrets.error


def verdicts_by_regrets(route: Route, query: Query, name: str) -> Iterator[Pairs]:
    for start, part in query.chunks(max(query.width, query.y.shape[1])):
        row, column = stands(route.regrets(part), part).nonzero(as_tuple=True)
        zeros = part.y.new_zeros(len(row))
        yield Pairs(row + start, part.decision_at(row, column), zeros, zeros, routes=(name,))
