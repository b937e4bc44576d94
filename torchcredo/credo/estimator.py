"""From draws to the estimates `p`, `e` and `mc`, one block of contexts at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..conformal.checks import check_flat
from ..conformal.estimates import Scores
from ..core.diagnostics import warn
from ..core.progress import track
from ..core.tolerance import Tolerance
from ..margins.query import Pairs
from ..problems import Problem, RouteReport
from .draws import Draws
from .subject import Subject


@dataclass
class Findings:
    """What the blocks of one call showed, beyond their risks."""

    gap: float = 0.0
    """The most by which the two ends of the open brackets differ in a risk."""
    inside: float = 0.0
    credit: dict[str, float] = field(default_factory=dict)
    route: RouteReport | None = None

    def merge(self, other: "Findings") -> None:
        self.gap, self.inside = max(self.gap, other.gap), self.inside + other.inside
        for method, credit in other.credit.items():
            self.credit[method] = self.credit.get(method, 0.0) + credit
        self.add_route(other.route)

    def add_route(self, route: RouteReport | None) -> None:
        self.route = self.route if route is None else route if self.route is None else self.route + route

    def report(self, bound: str, dim: int) -> None:
        if self.gap > 0:
            used = "the safe end, and may be too high" if bound == "lower" else "the hopeful end, and may be too LOW"
            warn(
                f"Some margins could only be bracketed, and the two ends give risks up to {self.gap:.3g} apart. The "
                f"risk uses {used}. A larger budget on the problem, or a fact about its objective, may close the "
                "gap; mc and calibrated need no margins."
            )
        elif self.credit:
            method = "p" if "p" in self.credit else "e"
            check_flat(method, self.credit[method], self.inside, dim)


@dataclass
class Estimator:
    problem: Problem
    draws: Draws
    epsilon: float
    bound: str
    scores: Sequence[Scores] = ()
    """One set for each group."""
    findings: Findings = field(default_factory=Findings)

    def __post_init__(self) -> None:
        self.dtype, self.dim = torch.float64, 0

    def sweep(
        self,
        subject: Subject,
        x: Tensor | None,
        groups: Tensor | None,
        wanted: Sequence[str],
        share: slice = slice(None),
    ) -> Iterator[tuple[slice, dict[str, Tensor]]]:
        """For each block in `share`, its contexts and their columns `[b, D]`: `mc`, and those `wanted` of `p`, `e`
        and `objective`, the mean objective to minimise. `groups` gives each context's group; -1 is an unseen one.
        """
        for block in track(self.draws.blocks(x)[share], "Contexts"):
            assignment = None if subject.assignment is None else subject.assignment[block]
            yield block, self._block(subject, assignment, x, block, None if groups is None else groups[block], wanted)

    def _block(
        self,
        subject: Subject,
        assignment: Tensor | None,
        x: Tensor | None,
        block: slice,
        groups: Tensor | None,
        wanted: Sequence[str],
    ) -> dict[str, Tensor]:
        methods = [method for method in ("p", "e") if method in wanted]
        decisions, count = subject.decisions, self.draws.num_samples
        contexts = 1 if x is None else len(x[block])
        sums = _Sums(
            decisions.points.new_zeros(contexts, subject.width), methods, self, groups, paired=assignment is not None
        )
        objective: Tensor | float = 0.0
        for draws, rounding in self.draws.of(x, block):
            self.dtype, self.dim = draws.dtype, draws.shape[2]
            draws = draws.to(decisions.points.device, torch.float64)
            query = self.problem.query(decisions, draws.flatten(0, 1), rounding, tolerance=Tolerance(self.epsilon))
            query = replace(query, assignment=None if assignment is None else assignment.repeat(len(draws)))
            if methods:
                reach = math.inf if "e" in methods else 1.01 * max(float(s.sorted[-1]) for s in self.scores)
                query = replace(query, grade=sums.grade, reach=reach)
            else:
                query = replace(query, need="verdict")
            for pairs, report in self.problem.pairs(query):
                sums.add(pairs)
                self.findings.add_route(report)
            if "objective" in wanted:
                objective = objective + self.problem.costs(query).view(len(draws), contexts, -1).sum(0) / count
        columns = sums.risks(count)
        return columns | {"objective": objective} if isinstance(objective, Tensor) else columns


class _Sums:
    """The credit that the draws inside have earned so far, for each context and decision."""

    def __init__(
        self, zeros: Tensor, methods: list[str], estimator: Estimator, groups: Tensor | None, *, paired: bool
    ) -> None:
        self.methods, self.estimator, self.groups, self.paired = methods, estimator, groups, paired
        self.present = [0] if groups is None else [group for group in groups.unique().tolist() if group >= 0]
        self.credit = {"mc": zeros} | {method: torch.zeros_like(zeros) for method in methods}
        self.gaps: dict[str, Tensor] = {}

    def grade(self, margins: Tensor) -> Tensor:
        scores = self.estimator.scores
        credits = (scores[group].earned(margins, method) for group in self.present for method in self.methods)
        return sum(credits, torch.zeros_like(margins))

    def add(self, pairs: Pairs) -> None:
        contexts, width = self.credit["mc"].shape
        context = pairs.row % contexts if contexts > 1 or self.paired or self.groups is not None else None
        cell = pairs.decision if context is None else context if self.paired else context * width + pairs.decision
        hopeful = self.estimator.bound == "upper"
        for method, total in self.credit.items():
            credit = self._earned(pairs.lower, context, method)
            if pairs.open is not None and method != "mc":
                # A failed solve has its own warning, and never counts as inside.
                most = self._earned(pairs.upper, context, method) * (pairs.lower >= 0)
                gaps = self.gaps.setdefault(method, torch.zeros_like(total))
                gaps.view(-1).index_add_(0, cell, (most - credit) * pairs.open)
                credit = most if hopeful else credit
            total.view(-1).index_add_(0, cell, credit)

    def risks(self, count: int) -> dict[str, Tensor]:
        findings, risks = self.estimator.findings, {"mc": (count - self.credit["mc"]) / count}
        for method in self.methods:
            sizes = [scores.whole for scores in self.estimator.scores]
            whole = count * (sizes[0] if self.groups is None else risks["mc"].new_tensor(sizes)[self.groups, None])
            risks[method] = (whole - self.credit[method]) / whole
            findings.credit[method] = findings.credit.get(method, 0.0) + float((1 - risks[method]).sum())
            if method in self.gaps:
                findings.gap = max(findings.gap, float((self.gaps[method] / whole).max()))
        if self.methods:
            seen = self.credit["mc"] if self.groups is None else self.credit["mc"][self.groups >= 0]
            findings.inside += float(seen.sum()) / count
        if self.groups is not None:
            risks["mc"][self.groups < 0] = 1.0
        return risks

    def _earned(self, margins: Tensor, context: Tensor | None, method: str) -> Tensor:
        if method == "mc":
            return (margins >= 0).double()
        scores = self.estimator.scores
        if self.groups is None or context is None:
            return scores[0].earned(margins, method)
        credit, groups = torch.zeros_like(margins), self.groups[context]
        for group in self.present:
            credit[groups == group] = scores[group].earned(margins[groups == group], method)
        return credit
