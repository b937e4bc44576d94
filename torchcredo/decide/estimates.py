"""The paper's estimates `p`, `e` and `mc`. This is the one client of the margins in this folder."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..conformal.checks import check_flat
from ..conformal.estimates import Scores
from ..core.diagnostics import OpenBracketWarning, issue
from ..data.cases import Cases
from ..margins.query import NO_WORK, Pairs, Query, RouteReport
from ..programs.base import Decisions
from .calibration import NO_CALIBRATION, Calibration
from .config import Columns, Config
from .sampler import as_scenarios
from .scenarios import mean_costs

Finish = Callable[[Decisions, Cases, Columns], Columns]


class Estimates(NamedTuple):
    columns: Columns
    route: RouteReport
    """How the margins were found."""
    dtype: torch.dtype
    """That of the draws."""


class Estimator:
    """Works out the `wanted` columns among "p", "e", "mc" and the mean "objective".

    If a bracket is open, the column "gap" says by how much its two ends differ in a risk.
    """

    def __init__(self, config: Config, calibration: Calibration | None, cases: Cases, wanted: Sequence[str]) -> None:
        self.config = config
        self._calibration = calibration
        self._wanted = wanted
        self._methods = [method for method in ("p", "e") if method in wanted]
        self._tables: list[Scores] = []
        if self._methods:
            config.problem.require_margins()
            if calibration is None:
                raise ValueError(NO_CALIBRATION)
            calibration.check_groups(cases)
            self._tables = calibration.tables(strict=not config.problem.continuous)
        if not config.sampler.serves(cases):
            raise ValueError(
                f"method={wanted[0]!r} needs a scenario model. Give Credo one, pass samples, or use 'calibrated'."
            )

    def __call__(self, decisions: Decisions, cases: Cases, finish: Finish | None = None) -> Estimates:
        """The columns of all the cases, or what `finish` makes of each block's, with the warnings on them."""
        blocks: list[tuple[RouteReport, torch.dtype]] = []

        def work(own: Decisions, some: Cases) -> Columns:
            columns, route, dtype = self.of_block(own, some)
            blocks.append((route, dtype))
            if finish is not None:
                return finish(own, some, columns)
            if some.differ and "mc" not in self._wanted:
                # Only the check for a flat estimate reads it, and the whole column is as large as the result.
                columns["mc"] = columns["mc"].mean(1, keepdim=True)
            return columns

        if self._calibration is not None:
            self._calibration.check_near(cases)
            self._calibration.check_shared(self.config, cases, list(self._wanted))
        columns = self.config.over_cases(work, decisions, cases)
        self._check(columns)
        route = sum((route for route, _ in blocks), NO_WORK)
        return Estimates(columns, route, blocks[0][1] if blocks else torch.float64)

    def of_block(self, decisions: Decisions, cases: Cases) -> Estimates:
        route = NO_WORK
        config = self.config
        count = config.sampler.size(cases)
        zeros = decisions.points.new_zeros
        totals = {method: zeros(len(cases) * decisions.width) for method in ("mc", *self._methods)}
        columns: Columns = {}
        for draws in config.sampler.draws(cases):
            scenarios = as_scenarios(draws, cases)
            query = Query.of(decisions, scenarios, config.tolerance, **self._needs(cases))
            for pairs, report in config.problem.pairs(query):
                self._add(totals, pairs, decisions, cases)
                route += report
            if "objective" in self._wanted:
                share = mean_costs(config.program, decisions, scenarios) * (len(draws) / count)
                columns["objective"] = columns.get("objective", 0.0) + share

        totals = {name: total.view(len(cases), -1) for name, total in totals.items()}
        columns["mc"] = (count - totals["mc"]) / count
        if self._methods:
            sizes = [table.whole for table in self._tables]
            whole = count * (sizes[0] if cases.codes is None else zeros(0).new_tensor(sizes)[cases.codes, None])
            columns |= {method: (whole - totals[method]) / whole for method in self._methods}
            if gaps := [total for name, total in totals.items() if name.startswith("gap")]:
                columns["gap"] = torch.stack(gaps).amax(0) / whole
        if cases.codes is not None:
            columns["mc"] = columns["mc"].masked_fill(cases.codes[:, None] < 0, 1.0)
        return Estimates(columns, route, draws.dtype)

    def _check(self, columns: Columns) -> None:
        """Warn where `p` and `e` tell less than they seem to."""
        gap = float(columns["gap"].max()) if "gap" in columns else 0.0
        if gap > 0:
            ends = {"lower": "the safe end, and may be too high", "upper": "the hopeful end, and may be too LOW"}
            warning = OpenBracketWarning(
                f"Some margins could only be bracketed, and the two ends give risks up to {gap:.3g} apart. The risk "
                f"uses {ends[self.config.bound]}.",
                "A larger budget on the problem, or a fact about its objective, may close the gap; mc and calibrated "
                "need no margins.",
            )
            warning.gap = gap
            issue(warning)
        elif self._methods:
            method = self._methods[0]
            check_flat(method, columns[method], columns["mc"], self.config.problem.scenario_dim or 0)

    def _needs(self, cases: Cases) -> dict[str, Any]:
        """What a query must find out."""
        if not self._methods:
            return {"need": "verdict"}

        def grade(margins: Tensor) -> Tensor:
            tables = [self._tables[code] for code in _known_groups(cases)]
            credits = (table.earned(margins, method) for table in tables for method in self._methods)
            return sum(credits, torch.zeros_like(margins))

        reach = math.inf if "e" in self._methods else 1.01 * max(table.largest for table in self._tables)
        return {"grade": grade, "reach": reach}

    def _add(self, totals: Columns, pairs: Pairs, decisions: Decisions, cases: Cases) -> None:
        """Add what each pair inside the region earns against its risk, at its place in a flattened matrix `[b, W]`."""
        if decisions.paired:
            cell = pairs.row % len(cases)
        elif len(cases) == 1:
            cell = pairs.decision
        else:
            cell = pairs.row % len(cases) * len(decisions) + pairs.decision
        # A failed solve has its own warning, and never counts as inside.
        inside = (pairs.lower >= 0).double()
        totals["mc"].index_add_(0, cell, inside)
        for method in self._methods:
            credit = self._earned(pairs.lower, pairs.row, method, cases)
            if pairs.open is not None:
                most = self._earned(pairs.upper, pairs.row, method, cases) * inside
                gap = totals.setdefault(f"gap of {method}", torch.zeros_like(totals["mc"]))
                gap.index_add_(0, cell, (most - credit) * pairs.open)
                if self.config.bound == "upper":
                    credit = most
            totals[method].index_add_(0, cell, credit)

    def _earned(self, margins: Tensor, row: Tensor, method: str, cases: Cases) -> Tensor:
        if cases.codes is None:
            return self._tables[0].earned(margins, method)
        credit = torch.zeros_like(margins)
        codes = cases.codes[row % len(cases)]
        for code in _known_groups(cases):
            credit[codes == code] = self._tables[code].earned(margins[codes == code], method)
        return credit


def _known_groups(cases: Cases) -> list[int]:
    return [0] if cases.codes is None else [code for code in cases.codes.unique().tolist() if code >= 0]
