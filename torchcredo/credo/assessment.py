"""One call's decisions, contexts and groups, checked; and the risks that follow from them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..conformal.checks import check_contradiction, check_like_logged, check_span
from ..conformal.estimates import METHODS, Scores
from ..core.arguments import check_fits
from ..core.conversion import ArrayLike, column_names
from ..core.diagnostics import warn_once
from .calibration import Record, read_groups
from .estimator import Estimator, Findings
from .sharding import Shards
from .subject import Subject

if TYPE_CHECKING:
    from .core import Credo

Columns = dict[str, Tensor]


class Assessment:
    """Columns are `[B, D]`. B is 1 without contexts, and D is 1 for a policy and for paired decisions."""

    def __init__(self, credo: "Credo", z: ArrayLike, x: ArrayLike, paired: bool, groups: Any, name: str = "z") -> None:
        self.credo, self.calibration, problem = credo, credo._calibration, credo.problem
        self.x = credo._contexts(x)
        device = credo._device(self.x, z)
        self.policy = z if callable(z) else None
        rows = None if self.x is None else len(self.x)
        if self.policy is not None:
            self.subject = credo._decide(self.policy, self.x)
        elif paired:
            self.subject = Subject.paired(problem, z, rows, device, name)
        else:
            self.subject = Subject.shared(problem, z, device, name)
        self.paired = self.subject.assignment is not None
        self.names = column_names(z.T) if hasattr(z, "columns") and not self.paired else None
        rows = rows if self.subject.assignment is None else len(self.subject.assignment)
        self.labels: list[Hashable] | None = None if groups is None else read_groups(groups, rows)
        many_groups = self.labels is not None and (hasattr(groups, "__len__") and not isinstance(groups, str))
        self.has_contexts = rows is not None or (many_groups and getattr(groups, "ndim", 1) > 0)
        self.contexts = rows or len(self.labels or [0])
        self.findings, self.dtype = Findings(), None if self.calibration is None else self.calibration.y.dtype

    @cached_property
    def groups(self) -> Tensor | None:
        """Each context's group, for the methods that use the calibration."""
        calibration = self.credo._calibrated()
        if self.labels is None and calibration.groups is not None:
            raise ValueError("groups was given to calibrate but is missing here. Pass the group of each context.")
        if self.labels is not None and calibration.groups is None:
            raise ValueError("groups is given here but was missing in calibrate. Calibrate with each row's group.")
        return None if self.labels is None else calibration.codes(self.labels)

    @cached_property
    def record(self) -> Record | None:
        """How the subject fared in the calibration rows; None for paired decisions with no log to stand for them."""
        calibration = self.credo._calibrated()
        if self.policy is not None:
            return self.credo._record(self.credo._decide(self.policy, calibration.x, on_calibration=True))
        subject = calibration.logged if self.paired else self.subject
        return None if subject is None else self.credo._record(subject)

    def columns(self, wanted: Sequence[str], reduce: Callable[[Columns], Columns] | None = None) -> Columns:
        """The `wanted` of "p", "e", "mc", "calibrated" and "objective", or what `reduce` makes of each block."""
        credo, shards = self.credo, None
        if reduce is None:
            check_fits(self.contexts * self.subject.width * len(wanted), self.subject.points.device)
        if credo.shard and self.x is not None and credo.model is not None:
            settings = (credo.seed, credo.num_samples, credo.epsilon, credo.bound, list(wanted), self.labels)
            shards = Shards(self.subject.points, self.x, credo.scores, settings)
        result: Columns = {}
        logged = "calibrated" in wanted and self.paired and self.policy is None
        with warn_once() as warnings:
            for block, columns in self._blocks(wanted, slice(None) if shards is None else shards.mine):
                kept = [*wanted, "mc"] if logged and "mc" in columns else wanted
                columns = {name: columns[name] for name in kept} if reduce is None else reduce(columns)
                if len(next(iter(columns.values()))) == self.contexts and shards is None:
                    result = columns
                    continue
                for name, values in columns.items():
                    if name not in result:
                        result[name] = values.new_zeros(self.contexts, *values.shape[1:])
                    result[name][block] = values
            if shards is not None:
                self.findings = shards.join(result, self.findings, dict(warnings))
        if self.x is not None and self.calibration is not None and (span := self.calibration.span) is not None:
            check_span(self.x, *span, len(self.calibration.y))
        self.findings.report(credo.bound, credo.problem.scenario_dim or 0)
        if logged:
            self._check_like_logged(result.get("mc"))
        credo.problem.last_route = self.findings.route or credo.problem.last_route
        return result

    def check_contradictions(self, columns: Columns, level: float) -> None:
        """Hold each estimate among `columns` against the failures in the calibration rows."""
        methods = [method for method in METHODS if method in columns]
        record = self.record
        if record is None or not methods:
            return
        calibration, count = record.rows, self.credo.num_samples
        if calibration.x is None and not self.paired:
            groups = [None] if self.labels is None or self.groups is None else self.groups.tolist()
            for group in dict.fromkeys(groups):
                if group != -1:
                    context = groups.index(group)
                    for method in methods:
                        check_contradiction(method, columns[method][context], *record.failures(group), level, count)
            return
        failures, rows = record.failures()
        for method, mean in self._means_in_calibration(record, methods).items():
            check_contradiction(method, mean, failures, rows, level, count * (1 if calibration.x is None else rows))

    def _means_in_calibration(self, record: Record, methods: list[str]) -> Columns:
        means, (failures, rows) = {"mc": record.scores.mean(0)}, record.failures()
        # p and e are never below mc, so they cost margins only where mc is well short of the failure rate.
        short = (means["mc"] < (failures - failures.sqrt()) / rows).any()
        if short and methods != ["mc"] and record.rows.x is not None:
            key = ("means", self.credo.bound, id(self.credo.scores))
            if key not in record.facts:
                estimator = self.credo._estimator("calibration", self._scores())
                totals = dict.fromkeys(("p", "e"), torch.zeros_like(means["mc"]))
                for _, columns in estimator.sweep(record.subject, record.rows.x, record.rows.groups, ("p", "e")):
                    totals = {method: total + columns[method].sum(0) / rows for method, total in totals.items()}
                record.facts[key] = totals
            means |= record.facts[key]
        return {method: mean for method, mean in means.items() if method in methods}

    def _blocks(self, wanted: Sequence[str], share: slice) -> Iterator[tuple[slice, Columns]]:
        calibrated = any(name in wanted for name in ("p", "e", "calibrated"))
        groups = self.groups if calibrated or (self.labels is not None and self.calibration is not None) else None
        if "calibrated" in wanted and self.record is None:
            raise ValueError(
                "The calibrated risk of paired decisions needs the logged ones: calibrate(y, decisions=...). Or "
                "pass z as a policy, a function from contexts to decisions."
            )
        informed = self.credo.model is not None and (self.x is not None or self.paired)
        if self.credo.model is None or (tuple(wanted) == ("calibrated",) and not informed):
            blocks = self._without_draws(wanted)
        else:
            estimator = self.credo._estimator(
                "query", self._scores() if {"p", "e"} & {*wanted} else (), self.x, self.subject
            )
            estimator.findings = self.findings
            blocks = self._with_draws(estimator, groups, wanted, share)
        for block, columns in blocks:
            if "calibrated" in wanted and self.record is not None:
                contexts = len(range(self.contexts)[block])
                members = None if groups is None else groups[block]
                columns["calibrated"] = self.record.calibrated(columns["mc"] if informed else None, contexts, members)
            yield block, columns

    def _with_draws(
        self, estimator: Estimator, groups: Tensor | None, wanted: Sequence[str], share: slice
    ) -> Iterator[tuple[slice, Columns]]:
        if self.x is not None:
            blocks = estimator.draws.blocks(self.x)
            # A process with no block of its own repeats the first, only to learn the columns' shapes.
            idle = not blocks[share]
            for block, columns in estimator.sweep(self.subject, self.x, groups, wanted, slice(1) if idle else share):
                self.dtype = self.dtype or estimator.dtype
                yield (slice(0), {name: values[:0] for name, values in columns.items()}) if idle else (block, columns)
            return
        # Without covariates all contexts share their draws, so each group needs one pass over the distinct decisions.
        distinct, place = (None, None) if groups is None else groups.unique(return_inverse=True)
        shared = replace(self.subject, assignment=None)
        passes = [
            columns
            for group in ([None] if distinct is None else distinct.split(1))
            for _, columns in estimator.sweep(shared, None, group, wanted)
        ]
        self.dtype, columns = self.dtype or estimator.dtype, passes[0]
        if place is not None:
            columns = {name: torch.cat([part[name] for part in passes]) for name in columns}
        if self.subject.assignment is not None:
            columns = {
                name: values[0 if place is None else place, self.subject.assignment, None]
                for name, values in columns.items()
            }
        elif self.contexts > 1:
            columns = {name: v.repeat(self.contexts, 1) if place is None else v[place] for name, v in columns.items()}
        yield slice(None), columns

    def _without_draws(self, wanted: Sequence[str]) -> Iterator[tuple[slice, Columns]]:
        if missing := [name for name in ("p", "e", "mc") if name in wanted]:
            raise ValueError(f"method={missing[0]!r} needs a scenario model. Give Credo one, or use 'calibrated'.")
        columns = {}
        if "objective" in wanted:
            y = self.credo._calibrated().y.double()
            cost = self.credo.problem.costs(self.credo.problem.query(self.subject.decisions, y)).mean(0, keepdim=True)
            columns["objective"] = (
                cost.expand(self.contexts, -1) if not self.paired else cost.T[self.subject.assignment]
            )
        yield slice(None), columns

    def _scores(self) -> list[Scores]:
        calibration, scores = self.credo._calibrated(), self.credo.scores
        strict = not self.credo.problem.continuous
        if calibration.groups is None:
            return [Scores(scores, strict=strict)]  # type: ignore[arg-type]
        return [Scores(scores[calibration.rows_of(group)], strict=strict) for group in range(len(calibration.labels))]  # type: ignore[index]

    def _check_like_logged(self, new: Tensor | None) -> None:
        if self.record is None:
            return
        if new is not None:
            check_like_logged(self.record.scores[:, 0], new[:, 0])
            return
        # With no model, a decision's score is its failure rate over all the calibration rows.
        rates = [
            self.credo._record(Subject(subject.decisions)).failed.double().mean(0)[subject.assignment]
            for subject in (self.record.subject, self.subject)
        ]
        check_like_logged(*rates, each=True)
