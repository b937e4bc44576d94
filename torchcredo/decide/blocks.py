"""Running a piece of work over all the cases, a block at a time, so that memory stays flat."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.progress import track
from ..data.cases import Cases
from ..margins.query import NO_WORK, RouteReport
from .plans import Plans
from .setting import Setting
from .sharding import share_out

Columns = dict[str, Tensor]
"""Named matrices with a row for each case."""


@dataclass(frozen=True)
class Findings:
    """What some draws showed, beyond their risks. Findings add up."""

    route: RouteReport = NO_WORK
    gap: float = 0.0
    """The most by which the two ends of the open brackets differ in a risk."""
    inside: float = 0.0
    """The sum of one less `mc`."""
    credit: dict[str, float] = field(default_factory=dict)
    """For `p` and `e`, the sum of one less the estimate."""
    dtype: torch.dtype | None = None
    """Of the draws."""

    def __add__(self, other: "Findings") -> "Findings":
        methods = self.credit | other.credit
        return Findings(
            route=self.route + other.route,
            gap=max(self.gap, other.gap),
            inside=self.inside + other.inside,
            credit={method: self.credit.get(method, 0.0) + other.credit.get(method, 0.0) for method in methods},
            dtype=self.dtype or other.dtype,
        )


class Result(NamedTuple):
    columns: Columns
    findings: Findings = Findings()


Work = Callable[[Plans, Cases], Result]


def over_cases(work: Work, setting: Setting, plans: Plans, cases: Cases) -> Result:
    """The result of `work` for all the cases."""
    if not cases.differ:
        return _over_groups(work, plans, cases)
    blocks = setting.source.blocks(cases)

    def on_block(block: slice) -> Result:
        return work(plans[block], cases[block])

    if setting.shard:
        shared = share_out(on_block, blocks, setting, plans, cases)
        return _joined(zip(blocks, shared, strict=True), len(cases), setting.device)
    results = ((block, on_block(block)) for block in track(blocks, "Contexts"))
    return next(results)[1] if len(blocks) == 1 else _joined(results, len(cases), setting.device)


def _over_groups(work: Work, plans: Plans, cases: Cases) -> Result:
    """Cases that are alike share their draws, so one pass over the distinct decisions serves each group."""
    if len(cases) == 1 and not plans.paired:
        return work(plans, cases)
    device = plans.decisions.points.device
    if cases.codes is None:
        place = torch.zeros(len(cases), dtype=torch.long, device=device)
        results = [work(plans.shared(), Cases())]
    else:
        codes, place = cases.codes.unique(return_inverse=True)
        results = [work(plans.shared(), replace(Cases(), codes=code)) for code in codes.split(1)]
    columns, findings = _joined(enumerate(results), len(results), device)
    index = (place,) if plans.assignment is None else (place, plans.assignment, None)
    return Result({name: values[index] for name, values in columns.items()}, findings)


def _joined(results: Iterable[tuple[slice | int, Result]], count: int, device: torch.device) -> Result:
    columns: Columns = {}
    findings = Findings()
    for rows, result in results:
        findings += result.findings
        for name, values in result.columns.items():
            if name not in columns:
                columns[name] = values.new_empty(count, *values.shape[1:], device=device)
            columns[name][rows] = values.to(device)
    return Result(columns, findings)
