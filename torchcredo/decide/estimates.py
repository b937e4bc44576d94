"""From a block's draws to the estimates `p`, `e` and `mc`, and to the mean objective."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..conformal.checks import check_flat
from ..conformal.estimates import Scores
from ..core.diagnostics import OpenBracketWarning, issue
from ..data.cases import Cases
from ..margins.query import NO_WORK, Pairs, RouteReport
from .blocks import Findings, Result
from .plans import Plans
from .setting import Setting
from .source import Draws


def estimate(
    setting: Setting, plans: Plans, cases: Cases, wanted: Sequence[str], tables: Sequence[Scores] = ()
) -> Result:
    """The columns `[b, W]` of `mc`, and of those `wanted` among `p`, `e` and `objective`.

    `tables` holds the conformal scores of each group, in the order of the cases' codes.
    """
    credits = _Credits(plans, cases, [method for method in ("p", "e") if method in wanted], tables)
    count = setting.source.size(cases)
    route = NO_WORK
    costs = []
    for draws in setting.source.draws(cases):
        query = setting.ask_of_draws(plans, draws, cases, **credits.needs())
        for pairs, report in setting.problem.pairs(query):
            credits.add(pairs, hopeful=setting.bound == "upper")
            route += report
        if "objective" in wanted:
            costs.append(mean_cost(setting, plans, draws, cases) * (len(draws.values) / count))
    result = credits.risks(count, route, draws.values.dtype)
    if costs:
        result.columns["objective"] = sum(costs[1:], costs[0])
    return result


def mean_cost(setting: Setting, plans: Plans, draws: Draws, cases: Cases) -> Tensor:
    """`[b, W]`: the mean over the draws of the objective to minimise."""
    problem = setting.problem
    if problem.is_affine and not problem.constraints_vary:
        draws = Draws(draws.values.double().mean(0, keepdim=True), draws.rounding)
    query = setting.ask_of_draws(plans, draws, cases)
    if len(draws.values) == 1:
        return problem.costs(query)
    total = query.y.new_zeros(len(cases), plans.width)
    for start, part in query.chunks(plans.width):
        rows = torch.arange(start, start + len(part.y), device=total.device)
        total.index_add_(0, rows % len(cases), problem.costs(part))
    return total / len(draws.values)


def warn_of(findings: Findings, setting: Setting) -> None:
    """Say where `p` and `e` tell less than they seem to."""
    if findings.gap > 0:
        used = (
            "the safe end, and may be too high" if setting.bound == "lower" else "the hopeful end, and may be too LOW"
        )
        warning = OpenBracketWarning(
            f"Some margins could only be bracketed, and the two ends give risks up to {findings.gap:.3g} apart. The "
            f"risk uses {used}.",
            "A larger budget on the problem, or a fact about its objective, may close the gap; mc and calibrated need "
            "no margins.",
        )
        warning.gap = findings.gap
        issue(warning)
    elif findings.credit:
        method = "p" if "p" in findings.credit else "e"
        check_flat(method, findings.credit[method], findings.inside, setting.problem.scenario_dim or 0)


class _Credits:
    """The credit against risk that the draws inside the region have earned, for each case and decision."""

    def __init__(self, plans: Plans, cases: Cases, methods: list[str], tables: Sequence[Scores]) -> None:
        self._paired = plans.paired
        self._methods = methods
        self._tables = tables
        self._codes = cases.codes
        self._groups = [0]
        if methods and cases.codes is not None:
            self._groups = [group for group in cases.codes.unique().tolist() if group >= 0]
        zeros = plans.decisions.points.new_zeros
        self._totals = {method: zeros(len(cases), plans.width) for method in ("mc", *methods)}
        self._gaps: dict[str, Tensor] = {}

    def needs(self) -> dict[str, object]:
        """What a query must find out for these methods."""
        if not self._methods:
            return {"need": "verdict"}
        reach = math.inf if "e" in self._methods else 1.01 * max(table.largest for table in self._tables)
        return {"grade": self._grade, "reach": reach}

    def add(self, pairs: Pairs, *, hopeful: bool) -> None:
        cell = self._cell(pairs)
        for method, total in self._totals.items():
            credit = self._earned(pairs.lower, pairs.row, method)
            if pairs.open is not None and method != "mc":
                # A failed solve has its own warning, and never counts as inside.
                most = self._earned(pairs.upper, pairs.row, method) * (pairs.lower >= 0)
                gaps = self._gaps.setdefault(method, torch.zeros_like(total))
                gaps.view(-1).index_add_(0, cell, (most - credit) * pairs.open)
                credit = most if hopeful else credit
            total.view(-1).index_add_(0, cell, credit)

    def risks(self, count: int, route: RouteReport, dtype: torch.dtype) -> Result:
        """After `count` draws for each case."""
        inside = self._totals["mc"]
        risks = {"mc": (count - inside) / count}
        if not self._methods:
            return Result(risks, Findings(route, dtype=dtype))
        sizes = [table.whole for table in self._tables]
        whole = count * (sizes[0] if self._codes is None else inside.new_tensor(sizes)[self._codes, None])
        risks |= {method: (whole - self._totals[method]) / whole for method in self._methods}
        findings = Findings(
            route=route,
            gap=max((float((gaps / whole).max()) for gaps in self._gaps.values()), default=0.0),
            inside=float((inside if self._codes is None else inside[self._codes >= 0]).sum()) / count,
            credit={method: float((self._totals[method] / whole).sum()) for method in self._methods},
            dtype=dtype,
        )
        return Result(risks, findings)

    def _cell(self, pairs: Pairs) -> Tensor:
        """Each pair's place in a flattened matrix `[b, W]`."""
        cases, width = self._totals["mc"].shape
        if self._paired:
            return pairs.row % cases
        if cases == 1:
            return pairs.decision
        return pairs.row % cases * width + pairs.decision

    def _grade(self, margins: Tensor) -> Tensor:
        credits = (self._tables[group].earned(margins, method) for group in self._groups for method in self._methods)
        return sum(credits, torch.zeros_like(margins))

    def _earned(self, margins: Tensor, row: Tensor, method: str) -> Tensor:
        if method == "mc":
            return (margins >= 0).double()
        if self._codes is None:
            return self._tables[0].earned(margins, method)
        credit = torch.zeros_like(margins)
        codes = self._codes[row % len(self._codes)]
        for group in self._groups:
            credit[codes == group] = self._tables[group].earned(margins[codes == group], method)
        return credit
