"""Margins for affine objectives whose rivals must be found with a solver: routes B, C and D, cheapest first."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..core.diagnostics import SolverWarning, warn
from ..core.memo import Memo
from ..core.progress import track
from . import floors
from .affine import AffineForm, AffineRoute
from .alternating import alternate, probe
from .bracket import Bracket
from .kernel import Terms, exact_slack, lift, screen
from .pool import Pool, Solve
from .query import CHUNK, Optima, Pairs, Query, Regrets
from .region import RegionMap, map_region

BUDGET = 4000
LARGEST_MAP = 6
"""The most scenario entries for which a region is mapped unless that is asked for."""
_MANY_ROWS = 32
_MOST_CONES = 1024


@dataclass
class SearchOptions:
    """What a problem can do for the search, beyond solving."""

    search: str = "auto"
    budget: int = BUDGET
    """The most solves spent on one decision's margins in one query, beyond one for each scenario."""
    curved: bool = False
    linear: bool = True
    """Whether the solver can ignore `h`."""
    checks_decisions: bool = True
    edges: Callable[[Tensor, float], Terms | None] | None = None
    """All the edges at a decision passed with the given rounding, as rays; None if they cannot be listed."""
    basis_cell: Callable[[Tensor], tuple[Terms, Tensor] | None] | None = None


class Searched(AffineRoute):
    """Solvers run on the host, so this route does too; its answers return to the scenarios' device."""

    def __init__(self, form: AffineForm, solve: Solve, dim: int, options: SearchOptions) -> None:
        super().__init__(form)
        self.pool = Pool(solve, dim)
        self.options = options
        self._solve = solve
        self._maps: dict[tuple[bytes, float, float], list[RegionMap]] = defaultdict(list)
        self._edges: Memo[Terms | None] = Memo(_MOST_CONES)

    def optima(self, y: Tensor, known: Tensor | None, rounding: float) -> Optima:
        return Optima.of(self._solve(lift(y.cpu()), repeatable=True).answers, y.device)

    def optimum(self, y: Tensor, rounding: float) -> Terms:
        return self.pool.best(y.cpu())[0].to(y.device)

    def regrets(self, query: Query) -> Regrets:
        regrets = super().regrets(query)
        row, column = (regrets.values == 0).nonzero(as_tuple=True)
        own = self.own(query.decisions)[query.decision_at(row, column)]
        wrong = self._beats_solver(query, row, own, self.optimum(query.y[row], query.rounding))
        regrets.values[row[wrong], column[wrong]] = math.inf
        return regrets

    def pairs(self, query: Query) -> Iterator[Pairs]:
        device = query.y.device
        own = self.own(query.decisions).to("cpu")
        query = replace(query, y=query.y.cpu(), assignment=None if query.assignment is None else query.assignment.cpu())
        # A few solves first let the pool rule out most pairs for free.
        self.pool.best(query.y[: 8 if len(self.pool.rivals) < 2 else 0])
        search = self._verdicts if query.need == "verdict" else self._margins
        size = max(1, 8 * CHUNK // query.width)
        for start in range(0, len(query.y), size):
            for pairs in search(query.rows(slice(start, start + size)), own):
                yield pairs._replace(row=pairs.row + start).to(device)
        yield Pairs.none(device, routes=("solver",))

    def _candidates(self, query: Query, own: Terms) -> tuple[Tensor, Tensor]:
        """The pairs that no known rival beats."""
        rivals, found = self.pool.rivals, []
        if not len(rivals):
            rivals = Terms.of(*[query.y.new_zeros(1, query.y.shape[1] + 1)] * 2, ray=True)
        for start, part in query.chunks(max(len(rivals), query.width)):
            row, decision, _ = screen(part, own, rivals)
            found.append(torch.stack([row + start, decision]))
        row, decision = torch.cat(found, 1)
        return row, decision

    def _verdicts(self, query: Query, own: Terms) -> Iterator[Pairs]:
        row, decision = self._candidates(query, own)
        verdict = self._verdicts_without_solves(query, own, row, decision)
        zeros = query.y.new_zeros(int((verdict > 0).sum()))
        yield Pairs(row[verdict > 0], decision[verdict > 0], zeros, zeros)
        row, decision = row[verdict == 0], decision[verdict == 0]
        rows, position = row.unique(return_inverse=True)
        best, failed = self.pool.best(query.y[rows])
        for part in torch.arange(len(row), device="cpu").split(max(1, CHUNK // query.y.shape[1])):
            at = position[part]
            inside, unknown = self._judge(query, row[part], own[decision[part]], best[at], failed[at])
            keep = inside | unknown
            lower = -unknown[keep].double()
            yield Pairs(row[part][keep], decision[part][keep], lower, torch.zeros_like(lower), open=unknown[keep])

    def _verdicts_without_solves(self, query: Query, own: Terms, row: Tensor, decision: Tensor) -> Tensor:
        """By a decision's edges, or by the maps already made: 1 inside, -1 outside and 0 where they cannot tell."""
        verdict = torch.zeros_like(row)
        for index in (decision.bincount() >= _MANY_ROWS).nonzero()[:, 0].tolist():
            pairs, z = (decision == index).nonzero()[:, 0], query.decisions.points[index].cpu()
            bracket, key = Bracket(query.rows(row[pairs]), own[index : index + 1], self.pool, 0), z.numpy().tobytes()
            self._by_edges(bracket, z, key)
            for region in self._maps.get((key, query.epsilon, query.rounding), ()):
                region.read(bracket)
            verdict[pairs] = (bracket.lower >= 0).long() - (bracket.upper < 0).long()
        return verdict

    def _judge(self, query: Query, row: Tensor, own: Terms, best: Terms, failed: Tensor) -> tuple[Tensor, Tensor]:
        """Which pairs their scenario's solve puts inside, and which it leaves unknown."""
        unknown = failed | self._beats_solver(query, row, own, best)
        slack = exact_slack(query.y[row], own, best, query.epsilon, query.rounding)
        return (slack >= 0) & (best.value[:, -1] == 1) & ~unknown, unknown

    def _beats_solver(self, query: Query, row: Tensor, own: Terms, best: Terms) -> Tensor:
        """A decision that does better than the optimum proves the solve wrong, or itself infeasible."""
        # A solver's error does not shrink with the solution, so near the origin the other solutions set the scale.
        typical = 0.01 * self.pool.rivals.extent[0].to(query.y.device) if len(self.pool.rivals) else 0.0
        size = (lift(query.y[row]).abs() * (own.affine.abs() + best.affine.abs() + typical)).sum(1)
        gain = exact_slack(query.y[row], own, best, 0.0, query.rounding)
        better = (gain > 1e-5 * size) & (best.value[:, -1] == 1) & (not query.for_training)
        if better.any():
            message = f"A decision does better than the solver's optimum, by {float(gain[better].max()):.3g}."
            if not self.options.checks_decisions:
                raise ValueError(f"{message} Either z is infeasible or solve is not exact; correct one of them.")
            warn(f"{message} Those scenarios count as not optimal. Rescaling the problem may help.", SolverWarning)
        return better

    def _margins(self, query: Query, own: Terms) -> Iterator[Pairs]:
        row, decision = self._candidates(query, own)
        order = decision.argsort(stable=True)
        asked, counts = decision[order].unique_consecutive(return_counts=True)
        groups = list(zip(asked.tolist(), row[order].split(counts.tolist()), strict=False))
        for index, rows in track(groups, "Margins"):
            bracket = Bracket(query.rows(rows), own[index : index + 1], self.pool, self.options.budget + len(rows))
            routes = self._narrow(bracket, query.decisions.points[index].cpu())
            keep = bracket.upper >= 0
            lower, upper = torch.minimum(bracket.lower, bracket.upper)[keep], bracket.upper[keep]
            tight = (lower >= 0) & (upper - lower <= 1e-9 * bracket.y[keep].norm(dim=1))
            closed = bracket.closed[keep] | tight | (lower == upper)
            decisions = torch.full_like(rows[keep], index)
            upper = torch.where(tight, lower, upper)
            yield Pairs(rows[keep], decisions, lower, upper, bracket.witness[keep], ~closed, routes)

    def _narrow(self, bracket: Bracket, z: Tensor) -> tuple[str, ...]:
        """Gives the names of the routes that it took."""
        routes = []
        options, (_, dim), epsilon = self.options, bracket.y.shape, bracket.query.epsilon
        key = z.numpy().tobytes()
        if not options.checks_decisions:
            # A map needs no solve at the scenarios, but only such solves can expose an infeasible decision.
            self._settle_verdicts(bracket, most=4)
        if epsilon == 0 and not bracket.query.for_training and self._by_edges(bracket, z, key):
            return ("edges",)
        if bracket.query.for_training:
            bracket.tighten()
            self._settle_verdicts(bracket)
            probe(bracket)
            alternate(bracket, rounds=3, width=8, budget=bracket.budget)
            return ()
        if options.search == "region" or (options.search == "auto" and dim <= LARGEST_MAP):
            routes.append("region")
            self._by_region(bracket, self._maps[key, epsilon, bracket.query.rounding])
        self._settle_verdicts(bracket)
        bracket.tighten()
        if not len(bracket.undecided()):
            return tuple(routes)
        if epsilon and self._by_edges(bracket, z, key):
            routes.append("edges")
        probe(bracket)
        alternate(bracket, rounds=40, width=128, budget=bracket.budget // 2)
        if options.linear and options.budget >= 2 * dim:
            floors.by_extent(bracket)
        if options.basis_cell is not None:
            floors.by_bases(bracket, options.basis_cell, bracket.budget // 2)
        floors.by_stars(bracket)
        return (*routes, "alternating")

    def _by_edges(self, bracket: Bracket, z: Tensor, key: bytes) -> bool:
        """Exact at epsilon 0, where it says so; a lower bound for any larger epsilon."""
        if self.options.edges is None or self.options.search not in ("auto", "edges"):
            return False
        rounding = bracket.query.decisions.rounding
        edges = self._edges.get((key, rounding), partial(self.options.edges, z, rounding))
        if edges is None:
            return False
        rows = bracket.unclosed()
        margin, witness = bracket.distances(rows, edges)
        if bracket.query.epsilon:
            bracket.floor(rows, margin)
        else:
            bracket.close(rows, margin, margin, witness)
        return True

    def _by_region(self, bracket: Bracket, maps: list[RegionMap]) -> None:
        for region in maps:
            region.read(bracket)
        if maps and len(bracket.unclosed()) <= 16:
            self._settle_verdicts(bracket)
            for region in maps:
                region.read(bracket)
        probe(bracket)
        alternate(bracket, rounds=2, width=8, budget=bracket.budget)
        if (new := map_region(bracket, curved=self.options.curved)) is not None:
            maps.append(new)
            new.read(bracket)
            self._settle_verdicts(bracket)
            new.read(bracket)

    def _settle_verdicts(self, bracket: Bracket, most: int | None = None) -> None:
        rows = bracket.without_verdict()[:most]
        inside, unknown = self._judge(bracket.query, rows, bracket.own, *self.pool.best(bracket.y[rows]))
        bracket.lower[rows[inside]] = 0.0
        bracket.upper[rows[~inside & ~unknown]] = -1.0
