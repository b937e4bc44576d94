"""Margins for affine objectives whose rivals must be found with a solver: by edges, a map or a search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..core.chunks import CHUNK, slices
from ..core.diagnostics import issue, warn_once
from ..core.memo import Memo
from ..core.progress import track
from ..core.tolerance import Tolerance
from ..programs.affine import Best, SolvedProgram
from ..programs.losses import doubts_about
from ..programs.terms import Terms, excess_over, lift
from ..solvers.answers import FAILED, failed_solve
from .affine import AffineRoute
from .bracket import Bracket
from .kernel import screen
from .query import Pairs, Query
from .region import RegionMap, map_region
from .relative import factors, nearest_wedge, stand_in
from .rivals import RivalSearch
from .route import verdicts
from .search import alternate, bound_by_bases, bound_by_extent, bound_by_stars, on_spheres, probe
from .training import Memory, Step

BUDGET = 4000
LARGEST_MAP = 6
"""The most scenario entries for which a region is mapped unless that is asked for."""
_MANY_ROWS = 32
_SOLVES_PER_CONE = 256
"""Listing a degenerate vertex's edges can take as long as this many solves."""
_MOST_DECISIONS = 1024


@dataclass
class SearchOptions:
    """What a problem can do for the search, beyond solving."""

    search: str = "auto"
    budget: int = BUDGET
    """The most solves spent on one decision's margins in one query, beyond one for each scenario."""
    curved: bool = False
    linear: bool = True
    """Whether the solver can ignore `h`."""
    edges: Callable[[Tensor, float], Terms | None] | None = None
    """All the edges at a decision passed with the given rounding, as rays; None if they cannot be listed."""
    basis_cell: Callable[[Tensor], tuple[Terms, Tensor] | None] | None = None


class Searched(AffineRoute):
    """Solvers run on the host, so this route does too; its answers return to the scenarios' device."""

    program: SolvedProgram

    def __init__(self, program: SolvedProgram, options: SearchOptions) -> None:
        super().__init__(program)
        self.options = options
        self._maps: Memo[list[RegionMap]] = Memo(_MOST_DECISIONS)
        self._edges: Memo[Terms | None] = Memo(_MOST_DECISIONS)

    def pairs(self, query: Query) -> Iterator[Pairs]:
        device = query.y.device
        own = self.own(query.decisions).to("cpu")
        if query.tolerance.relative:
            for inside in verdicts(self.program, query):
                yield from self._widened(query, own, inside)
            yield Pairs.none(device, routes=("solver",))
            return
        query = query.on_host()
        # A few solves first let the pool rule out most pairs for free.
        if len(self.program.rivals) < 2:
            self.program.explore(query.y[:8])
        search = self._verdicts if query.need == "verdict" else self._margins
        size = max(1, 8 * CHUNK // query.width)
        for start in range(0, len(query.y), size):
            for pairs in search(query.rows(slice(start, start + size)), own):
                yield pairs._replace(row=pairs.row + start).to(device)
        yield Pairs.none(device, routes=("solver",))

    def training_margins(self, z: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Memory | None]:
        """The rivals come from the step's memory and not from the pool, so other uses of the problem change nothing."""
        own = self.form.terms(z)
        fixed = Terms.of(own.detach(), self.form.noise(z.detach(), step.rounding)).to("cpu")
        with warn_once():
            found, memory = RivalSearch(self, fixed, y.detach().flatten(0, 1).cpu(), step).through(self._solve_afresh)
        return self.margins_to_train(own, y, found.shaped(y), step.tolerance, memory.scale), memory

    def _solve_afresh(self, y: Tensor) -> Terms:
        solved = self.program.solver(lift(y))
        if (solved.answers.status == FAILED).any():
            issue(failed_solve(solved.answers.reason))
        return solved.terms

    def _candidates(self, query: Query, own: Terms) -> tuple[Tensor, Tensor]:
        """The pairs that no known rival beats."""
        # A ray of zeros beats nothing.
        rivals = self.program.rivals or Terms.exact(query.y.new_zeros(1, query.y.shape[1] + 2))
        found = []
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
        row = row[verdict == 0]
        decision = decision[verdict == 0]
        rows, position = row.unique(return_inverse=True)
        best = self.program.explore(query.y[rows])
        for part in slices(len(row), query.y.shape[1], row.device):
            at = position[part]
            inside, unknown = self._judge(query, row[part], own[decision[part]], Best(best.terms[at], best.status[at]))
            keep = inside | unknown
            lower = -unknown[keep].double()
            yield Pairs(row[part][keep], decision[part][keep], lower, torch.zeros_like(lower), open=unknown[keep])

    def _verdicts_without_solves(self, query: Query, own: Terms, row: Tensor, decision: Tensor) -> Tensor:
        """By a decision's edges, or by the maps already made: 1 inside, -1 outside and 0 where they cannot tell."""
        verdict = torch.zeros_like(row)
        for index in (decision.bincount() >= _MANY_ROWS).nonzero()[:, 0].tolist():
            pairs = (decision == index).nonzero()[:, 0]
            bracket = Bracket(query.rows(row[pairs]), own[index : index + 1], self.program, 0)
            if self._edges_repay(len(pairs)):
                self._by_edges(bracket, query.decisions.points[index].cpu())
            for region in self._maps_of(bracket):
                region.read(bracket)
            verdict[pairs] = (bracket.lower >= 0).long() - (bracket.upper < 0).long()
        return verdict

    def _judge(self, query: Query, row: Tensor, own: Terms, best: Best) -> tuple[Tensor, Tensor]:
        """Which pairs their scenario's solve puts inside, and which it leaves unknown."""
        solved = ~best.terms.is_ray
        excess = excess_over(query.y[row] * solved[:, None], own, best.terms, query.rounding)
        unresolved, wrong, warnings = doubts_about(self.program, excess, query.epsilon)
        for warning in warnings:
            issue(warning)
        unknown = (best.status == FAILED) | unresolved | wrong
        return (excess.slack(query.epsilon) >= 0) & solved & ~unknown, unknown

    def _margins(self, query: Query, own: Terms) -> Iterator[Pairs]:
        for index, rows in _by_decision(*self._candidates(query, own)):
            bracket = Bracket(query.rows(rows), own[index : index + 1], self.program, self.options.budget + len(rows))
            routes = self._narrow(bracket, query.decisions.points[index].cpu())
            yield _as_pairs(bracket, rows, index, routes)

    def _widened(self, query: Query, own: Terms, inside: Pairs) -> Iterator[Pairs]:
        """The margins, at a relative epsilon, of the pairs that the regrets put `inside`."""
        if query.need == "verdict":
            yield inside
            return
        host = query.on_host()
        for index, rows in _by_decision(inside.row.cpu(), inside.decision.cpu()):
            bracket = Bracket(host.rows(rows), own[index : index + 1], self.program, self.options.budget)
            routes = self._narrow_by_sides(bracket, query.decisions.points[index].cpu())
            yield _as_pairs(bracket, rows, index, routes).to(query.y.device)

    def _narrow_by_sides(self, bracket: Bracket, z: Tensor) -> tuple[str, ...]:
        """The region is the union of the convex sets `f(z; y) <= epsilon + (1 ± rho) f*(y)`.

        A scenario's margin within the set that holds it is a lower bound on its margin within the union.
        """
        query = bracket.query
        shared = self.shared_terms(bracket.y)
        if shared is None:
            # Nothing is known of how the allowance moves, except that it is at least epsilon.
            plain = Bracket(
                replace(query, tolerance=Tolerance(query.epsilon)), bracket.own, self.program, bracket.budget
            )
            names = self._narrow(plain, z)
            bracket.lower = plain.lower.clamp_min(0)
            return names

        routes: tuple[str, ...] = ()
        side_upper = torch.empty_like(bracket.upper)
        factor_of_row = factors(bracket.y, bracket.own, shared, query.tolerance)
        for factor in factor_of_row.unique().tolist():
            rows = (factor_of_row == factor).nonzero()[:, 0]
            convex = replace(query.rows(rows), tolerance=Tolerance(query.epsilon / factor))
            side = Bracket(convex, stand_in(bracket.own, shared, factor), self.program, bracket.budget, tolerant=True)
            side.lower.zero_()
            routes += self._narrow(side, z)
            bracket.lower[rows] = side.lower
            bracket.closed[rows] = side.closed
            side_upper[rows] = side.upper

        self._cap_by_wedges(bracket, torch.arange(len(bracket.y), device="cpu"))
        crosses = bracket.upper > side_upper + 1e-9 * bracket.y.norm(dim=1)
        bracket.closed &= ~crosses
        self._search_beyond(bracket, crosses)
        return tuple(sorted(set(routes)))

    def _search_beyond(self, bracket: Bracket, crosses: Tensor) -> None:
        """Where the optimum changes sign within the margin, neither convex set has shown the nearest rival."""
        random = np.random.default_rng(0)
        for _ in range(4):
            rows = bracket.undecided()
            rows = rows[crosses[rows] & bracket.upper[rows].isfinite()]
            count = min(32, bracket.budget)
            if not len(rows) or not count:
                return
            self.program.explore(on_spheres(bracket, rows, count, random))
            self._cap_by_wedges(bracket, rows)

    def _cap_by_wedges(self, bracket: Bracket, rows: Tensor) -> None:
        rivals = bracket.pooled()
        if len(rivals):
            y = bracket.y[rows]
            own = bracket.own[torch.zeros_like(rows)]
            upper, index = nearest_wedge(y, own, rivals, self.shared_near(y), bracket.query.tolerance)
            bracket.cap(rows, upper, rivals.value[index])

    def _narrow(self, bracket: Bracket, z: Tensor) -> tuple[str, ...]:
        """Gives the names of the routes that it took."""
        routes = []
        options = self.options
        dim = bracket.y.shape[1]
        if self.program.refuses_gains:
            # A map needs no solve at the scenarios, but only such solves can expose an infeasible decision.
            self._settle_verdicts(bracket, most=4)
        if not bracket.tolerant and options.edges is not None:
            if self._settled_by_solves(bracket):
                return ()
            if self._by_edges(bracket, z):
                return ("edges",)
        if options.search == "region" or (options.search == "auto" and dim <= LARGEST_MAP):
            routes.append("region")
            self._by_region(bracket, self._maps_of(bracket))
        self._settle_verdicts(bracket)
        bracket.tighten()
        if not len(bracket.undecided()):
            return tuple(routes)
        if bracket.tolerant and self._by_edges(bracket, z):
            routes.append("edges")
        probe(bracket)
        alternate(bracket, rounds=40, width=128, budget=bracket.budget // 2)
        if options.linear and options.budget >= 2 * dim:
            bound_by_extent(bracket)
        if options.basis_cell is not None:
            bound_by_bases(bracket, options.basis_cell, bracket.budget // 2)
        bound_by_stars(bracket)
        return (*routes, "alternating")

    def _edges_repay(self, rows: int) -> bool:
        """Whether to list a decision's edges merely to spare this many solves."""
        return self.options.search == "edges" or rows >= _SOLVES_PER_CONE

    def _settled_by_solves(self, bracket: Bracket) -> bool:
        """With many uncertain values, the rivals at hand often show that every margin is too small to earn anything."""
        if bracket.query.grade is None or self.options.search != "auto":
            return False
        bracket.tighten()
        if self._edges_repay(len(bracket.without_verdict())):
            return False
        self._settle_verdicts(bracket)
        bracket.tighten()
        return not len(bracket.undecided())

    def _by_edges(self, bracket: Bracket, z: Tensor) -> bool:
        """Exact with no tolerance, and a lower bound with any. False if the edges cannot be listed."""
        if self.options.edges is None or self.options.search not in ("auto", "edges"):
            return False
        rounding = bracket.query.decisions.rounding
        edges = self._edges.get((z.numpy().tobytes(), rounding), partial(self.options.edges, z, rounding))
        if edges is None:
            return False
        rows = bracket.unclosed()
        margin, witness = bracket.distances(rows, edges)
        if bracket.tolerant:
            bracket.floor(rows, margin)
        else:
            bracket.close(rows, margin, margin, witness)
        return True

    def _maps_of(self, bracket: Bracket) -> list[RegionMap]:
        """The maps made so far of this bracket's region."""
        own = bracket.own
        key = own.value.numpy().tobytes(), own.noise.numpy().tobytes(), bracket.query.epsilon, bracket.query.rounding
        return self._maps.get(key, list)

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
        inside, unknown = self._judge(bracket.query, rows, bracket.own, self.program.explore(bracket.y[rows]))
        bracket.lower[rows[inside]] = 0.0
        bracket.upper[rows[~inside & ~unknown]] = -1.0


def _by_decision(row: Tensor, decision: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each decision that has pairs, and their rows."""
    order = decision.argsort(stable=True)
    asked, counts = decision[order].unique_consecutive(return_counts=True)
    yield from track(list(zip(asked.tolist(), row[order].split(counts.tolist()), strict=False)), "Margins")


def _as_pairs(bracket: Bracket, rows: Tensor, decision: int, routes: tuple[str, ...]) -> Pairs:
    keep = bracket.upper >= 0
    lower = torch.minimum(bracket.lower, bracket.upper)[keep]
    upper = bracket.upper[keep]
    tight = (lower >= 0) & (upper - lower <= 1e-9 * bracket.y[keep].norm(dim=1))
    closed = bracket.closed[keep] | tight | (lower == upper)
    return Pairs(
        row=rows[keep],
        decision=torch.full_like(rows[keep], decision),
        lower=lower,
        upper=torch.where(tight, lower, upper),
        witness=bracket.witness[keep],
        open=~closed,
        routes=routes,
    )
