"""The route for problems whose every vertex and ray is listed, so that margins are exact."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..core.chunks import CHUNK
from ..core.memo import Memo
from ..core.tolerance import Tolerance
from ..data.cases import EPS
from ..data.conversion import distinct_rows
from ..programs.affine import ListedProgram
from ..programs.base import Decisions
from ..programs.terms import Terms, error_bound
from .affine import AffineRoute, typical_length
from .kernel import Lengths, Screened, measure, nearest, screen
from .query import Pairs, Query
from .relative import nearest_wedge
from .rivals import RivalSearch, among_listed, as_listed
from .route import verdicts
from .shortcuts import MOST_HALF_SPACES, HalfSpaces, NearOptima, Neighbours, two_valued_neighbours
from .training import Memory, Step

_LARGEST_TABLE = 2**22


class Listed(AffineRoute):
    """`edges`, `[2, E]`, lists the program's adjacent points, if they are known."""

    def __init__(self, program: ListedProgram, edges: Tensor | None = None) -> None:
        super().__init__(program)
        self.points = program.points
        self.rivals = program.rivals
        self._edges = edges
        self.scale = typical_length(self.rivals)
        self._half_spaces: Memo[HalfSpaces] = Memo(4)
        self._measured: Memo[Lengths] = Memo(4)
        self._matched: Memo[Tensor | None] = Memo(4)

    def pairs(self, query: Query) -> Iterator[Pairs]:
        for pairs in self._by_quickest_path(query):
            yield pairs._replace(routes=("vertices",))

    def compiles(self, tolerance: Tolerance) -> bool:
        return not tolerance.relative

    def training_margins(self, z: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Memory | None]:
        z = as_listed(self.points, z, step.rounding)
        own = self.form.terms(z)
        if step.tolerance.relative:
            draws = y.detach().flatten(0, 1)
            search = RivalSearch(self, self.form(z.detach(), EPS), draws, step)
            found = search.against(self.program.best(draws, step.rounding).terms, self.rivals).shaped(y)
        else:
            fixed = own.detach()
            found = among_listed(
                self.rivals, Terms.of(fixed, torch.zeros_like(fixed)), y.detach(), step.tolerance.epsilon
            )
        return self.margins_to_train(own, y, found, step.tolerance, self.scale), None

    def _by_quickest_path(self, query: Query) -> Iterator[Pairs]:
        if query.tolerance.relative:
            return self._by_wedges(query)
        if query.assignment is not None or query.need == "witness":
            return self._by_all_rivals(query)
        if len(query.decisions) * len(self.rivals) <= MOST_HALF_SPACES:
            return self._by_half_spaces(query)
        wanted = self._wanted(query)
        if wanted is None:
            return self._by_all_rivals(query)
        if query.epsilon == 0 and self._neighbours is not None:
            return self._by_neighbours(query, wanted, self._neighbours)
        return self._by_near_optima(query, wanted)

    def _wanted(self, query: Query) -> Tensor | None:
        """For each point, the decision that is it, or -1. None where the paths that need this would not serve."""
        is_large = len(self.points) >= 32 and len(query.y) * len(self.points) >= 4 * CHUNK
        if not is_large or len(self.rivals) > len(self.points):
            return None
        return self._matched.get(query.decisions, lambda: self._decision_at_each_point(query.decisions))

    def _by_all_rivals(self, query: Query) -> Iterator[Pairs]:
        own = self.own(query.decisions)
        for start, part in query.chunks(max(len(self.rivals), query.width)):
            yield self._measured_pairs(part, screen(part, own, self.rivals), start)

    def _by_near_optima(self, query: Query, wanted: Tensor) -> Iterator[Pairs]:
        """The decisions are listed points, so one product gives their objectives and the optimum alike."""
        bound = error_bound(self.own(query.decisions), self.rivals, query.rounding)
        for start, part in query.chunks(max(len(self.points) // 8, query.y.shape[1])):
            row, point, clear = self._near_optima(part.y, query.epsilon, bound)
            decision = wanted[point]
            if len(query.decisions) < len(self.points):
                asked = (decision >= 0).nonzero()[:, 0]
                screened = Screened(row[asked], decision[asked], clear[asked])
            else:
                screened = Screened(row, decision, clear)
            yield self._measured_pairs(part, screened, start)

    def _measured_pairs(self, part: Query, screened: Screened, start: int) -> Pairs:
        row, decision, clear = screened
        own = self.own(part.decisions)
        witness = None
        if part.need == "verdict":
            margin = part.y.new_zeros(len(row))
            unclear = (~clear).nonzero()[:, 0]
            if not len(unclear):
                return Pairs(row + start, decision, margin, margin)
            found = nearest(part, row[unclear], decision[unclear], own, self.rivals, self._lengths(part))[0]
            margin[unclear] = found.clamp_max(0)
        else:
            margin, rival = nearest(part, row, decision, own, self.rivals, self._lengths(part))
            if part.need == "witness":
                witness = self.rivals.value[rival]
        if len(margin) and margin.min() < 0:
            inside = (margin >= 0).nonzero()[:, 0]
            margin = margin[inside]
            witness = None if witness is None else witness[inside]
            return Pairs(row[inside] + start, decision[inside], margin, margin, witness)
        return Pairs(row + start, decision, margin, margin, witness)

    def _by_wedges(self, query: Query) -> Iterator[Pairs]:
        """With a relative epsilon the regrets give the verdicts, so that a margin's sign cannot disagree."""
        own = self.own(query.decisions)
        for inside in verdicts(self.program, query):
            if query.need == "verdict":
                yield inside
                continue
            y = query.y[inside.row]
            if self.shared_terms(y) is None:
                yield inside._replace(upper=inside.upper + math.inf, open=torch.ones_like(inside.row, dtype=torch.bool))
                continue
            margin, rival = nearest_wedge(y, own[inside.decision], self.rivals, self.shared_near(y), query.tolerance)
            witness = self.rivals.value[rival] if query.need == "witness" else None
            yield Pairs(inside.row, inside.decision, margin, margin, witness)

    def _by_neighbours(self, query: Query, wanted: Tensor, neighbours: Neighbours) -> Iterator[Pairs]:
        """At epsilon 0 only a scenario's winner is inside, and only the points next to it bound its margin."""
        band = error_bound(self.own(query.decisions), self.rivals, query.rounding) / neighbours.shortest
        for start, part in query.chunks(2 * query.y.shape[1]):
            winner, margin = neighbours.winners(part.y)
            unsure = ~(margin > torch.addmv(band[-1], part.y.abs(), band[:-1]))
            decision = wanted[winner]
            row = ((decision >= 0) & ~unsure).nonzero()[:, 0]
            margin = margin[row] if query.need == "margin" else margin.new_zeros(len(row))
            yield Pairs(row + start, decision[row], margin, margin)
            yield from self._with_care(part, unsure, start)

    def _by_half_spaces(self, query: Query) -> Iterator[Pairs]:
        settings = query.epsilon, query.rounding
        own = self.own(query.decisions)
        half_spaces = self._half_spaces.get(
            (query.decisions, *settings), lambda: HalfSpaces.of(own, self.rivals, *settings)
        )
        for start, part in query.chunks(max(len(half_spaces.offsets), query.y.shape[1])):
            margin, sure = half_spaces.margins(part.y)
            inside = margin >= 0
            if not sure.all():
                unsure = ~sure.all(1)
                inside[unsure] = False
                yield from self._with_care(part, unsure, start)
            row, decision = inside.nonzero(as_tuple=True)
            margin = margin[row, decision] if query.need == "margin" else margin.new_zeros(row.shape)
            yield Pairs(row + start, decision, margin, margin)

    def _with_care(self, part: Query, unsure: Tensor, start: int) -> Iterator[Pairs]:
        """The scenarios that a fast path left in doubt."""
        rows = unsure.nonzero()[:, 0]
        for pairs in self._by_all_rivals(part.rows(rows)) if len(rows) else ():
            yield pairs._replace(row=rows[pairs.row] + start)

    @cached_property
    def _near_optima(self) -> NearOptima:
        return NearOptima(self.rivals)

    @cached_property
    def _neighbours(self) -> Neighbours | None:
        edges = two_valued_neighbours(self.rivals.affine) if self._edges is None else self._edges
        return None if edges is None else Neighbours.along(edges, self.rivals)

    def _decision_at_each_point(self, decisions: Decisions) -> Tensor | None:
        """None unless the decisions are distinct listed points."""
        code = distinct_rows(torch.cat([self.points, decisions.points]))[1]
        listed, asked = code.split([len(self.points), len(decisions)])
        table = torch.full_like(code, -1).index_put_((asked,), torch.arange(len(asked), device=code.device))
        wanted = table[listed]
        distinct = len(asked.unique()) == len(asked) == int((wanted >= 0).sum())
        return wanted if distinct and torch.isin(asked, listed).all() else None

    def _lengths(self, query: Query) -> Lengths | None:
        own = self.own(query.decisions)
        if len(own) * len(self.rivals) > _LARGEST_TABLE:
            return None
        settings = query.epsilon, query.rounding
        return self._measured.get((query.decisions, *settings), lambda: measure(own, self.rivals, *settings))
