"""Gathering every number about a set of decisions into an `Audit`."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..conformal.certificate import certifiable_epsilon, clopper_pearson
from ..conformal.checks import check_confidence, check_enough_rows
from ..core.arguments import check_fits
from ..core.conversion import rounding_of
from ..core.diagnostics import SolverError, warn_once
from ..margins.query import CHUNK, Decisions
from ..problems import FiniteProblem, Problem
from ..problems.matching import match
from ..report.audit import COUNTS, Audit
from ..report.standings import History, with_rows
from .assessment import Assessment, Columns
from .calibration import Record
from .selection import ranking

_MOST_RIVALS, _MOST_PLOTTED, _MOST_KEPT_REGRETS = 64, 5, 2**22
_OBSERVED = ("certificate", "observed_failures", "calibration_rows", "mean_regret", "certifiable_epsilon", "rival_wins")


def build_audit(assessment: Assessment, confidence: float, target_risk: float) -> Audit:
    credo, subject, calibration = assessment.credo, assessment.subject, assessment.credo._calibrated()
    check_fits(8 * assessment.contexts * subject.width, subject.points.device)
    with warn_once() as warnings:
        check_confidence(confidence)
        record, groups = assessment.record, assessment.groups
        wanted = [*(("p", "e", "mc") if credo.model is not None else ()), "objective"]
        risks = assessment.columns(wanted if record is None else [*wanted, "calibrated"])
        route = credo.problem.last_route
        assessment.check_contradictions(risks, 1 - confidence)
        unknown = risks["objective"].new_full((1, 1), math.nan)
        columns = {f"risk_{name}": risks.get(name, unknown) for name in ("calibrated", "p", "e", "mc")}
        columns |= dict.fromkeys((*_OBSERVED, "rival"), unknown)
        rivals = subject.points[:0]
        if record is not None:
            columns_by_group, rivals = _observed(record, groups, confidence, target_risk)
            columns |= columns_by_group
        columns["mean_objective"] = risks["objective"] * (-1 if credo.problem.maximize else 1)
    given = (
        {}
        if assessment.names is None
        else dict(zip(map(tuple, subject.points.to(calibration.y.dtype).tolist()), assessment.names, strict=True))
    )
    shape, dtype = (assessment.contexts, subject.width), calibration.y.dtype
    # A short dtype would round a count, or turn one rival into another.
    dtypes = dict.fromkeys((*COUNTS, "rival"), torch.float64)
    audit = Audit(
        decisions=subject.points.to(dtype),
        rivals=rivals.to(dtype),
        columns={name: values.to(dtypes.get(name, dtype)).expand(shape) for name, values in columns.items()},
        order=ranking(risks, "calibrated" if "calibrated" in risks else "p"),
        labels=partial(_labels, credo.problem, given),
        variables=credo.problem.names,
        maximize=credo.problem.maximize,
        model=None if credo.model is None else type(getattr(credo.model, "source", credo.model)).__name__,
        has_contexts=assessment.has_contexts,
        has_covariates=assessment.x is not None,
        paired=assessment.paired,
        policy=assessment.policy is not None,
        groups=assessment.labels,
        epsilon=credo.epsilon,
        confidence=confidence,
        target_risk=target_risk,
        num_samples=credo.num_samples,
        seed=credo.seed,
        bound=credo.bound,
        route=route,
        warnings=list(dict.fromkeys([*credo._cautions, *map(str, warnings.values())])),
    )
    if record is not None:
        audit.history = _history(audit, record, groups)
    credo.problem.last_route = route
    return audit


def _labels(problem: Problem, given: dict[tuple[float, ...], str], points: Tensor) -> list[str]:
    """The names that the user gave the decisions, or else the problem's."""
    if not len(points):
        return []
    distinct, place = points.unique(dim=0, return_inverse=True)
    if isinstance(problem, FiniteProblem) and problem.labels is not None:
        # One search of the list for all the decisions, where `label` would make one for each.
        index, _ = match(distinct.double(), problem.vertices.to(points.device).double(), rounding_of(points), 0.0)
        names = [problem.labels[row] for row in index.tolist()]
    else:
        names = [problem.label(point) for point in distinct]
    names = [given.get(tuple(point), name) for point, name in zip(distinct.tolist(), names, strict=True)]
    return [names[row] for row in place.tolist()]


def _history(audit: Audit, record: Record, groups: Tensor | None) -> History | None:
    if (standing := with_rows(audit)) is None:
        return None
    rows = record.rows.rows_of(None if groups is None else int(groups[standing.contexts[0]]))
    leaders = standing.order[:_MOST_PLOTTED]
    varies = record.estimator is not None and (audit.has_covariates or audit.paired)
    return History(
        group=standing.group,
        decisions=leaders.tolist(),
        regrets=_regrets(record, leaders)[rows],
        failed=record.failed[:, leaders][rows],
        scores=record.scores[:, leaders][rows] if varies else None,
    )


def _regrets(record: Record, columns: Tensor | None = None) -> Tensor:
    """`[n, D]`, or some of its columns. It may have taken a solve for each row, so it is kept unless it is large."""
    if "regrets" not in record.facts:
        if len(record.query.y) * record.subject.width <= _MOST_KEPT_REGRETS:
            record.facts["regrets"] = record.regrets()
        elif columns is None or record.subject.assignment is not None:
            return record.regrets()
        else:
            some = Decisions(record.query.decisions.points[columns], record.query.decisions.rounding)
            return record.problem.route(columns.device).regrets(replace(record.query, decisions=some))[0]
    return record.facts["regrets"] if columns is None else record.facts["regrets"][:, columns]


def _observed(record: Record, groups: Tensor | None, confidence: float, target: float) -> tuple[Columns, Tensor]:
    """The columns that come from the calibration rows alone, and the rivals that the column "rival" points into."""
    level, width = (1 - confidence) / record.subject.width, record.subject.width
    present, place = (
        ([None], None) if groups is None else (groups.unique().tolist(), groups.unique(return_inverse=True)[1])
    )
    if "rivals" not in record.facts:
        record.facts["rivals"] = _frequent_optima(record)
    rivals, parts = record.facts["rivals"], []
    for group in present:
        key = ("observed", group, confidence, target)
        if group == -1:
            unseen = record.query.y.new_tensor([1, 0, 0, math.nan, math.inf, 0, math.nan])
            parts.append(unseen[:, None].expand(-1, width))
            continue
        failures, count = record.failures(group)
        check_enough_rows(count, level)
        if key not in record.facts:
            regrets = _regrets(record)[record.rows.rows_of(group)]
            rival, wins = _strongest_rival(record, rivals, group)
            limits = clopper_pearson(failures, count, confidence)
            epsilon = certifiable_epsilon(regrets, level, target)
            values = [limits, failures, torch.full_like(limits, count), regrets.mean(0), epsilon, wins, rival]
            record.facts[key] = torch.stack([value.double() for value in values])
        parts.append(record.facts[key])
    table = torch.stack(parts, 1)
    return dict(zip((*_OBSERVED, "rival"), table if place is None else table[:, place], strict=True)), rivals


def _frequent_optima(record: Record) -> Tensor:
    """The calibration rows' optima, most frequent first."""
    problem, y = record.problem, record.query.y[:2000]
    solved = replace(record.query, y=y, assignment=y.new_zeros(len(y), dtype=torch.long))
    y = y[problem.route(y.device).regrets(solved)[0][:, 0].isfinite()]
    try:
        optima = problem.solve(y)
    except SolverError:
        return y.new_zeros(0, problem.dim)
    if not len(optima):
        return optima
    rounded = (optima / optima.abs().max().clamp_min(1e-300)).round(decimals=6)
    _, place, counts = rounded.unique(dim=0, return_inverse=True, return_counts=True)
    first = torch.zeros_like(counts).scatter_(0, place, torch.arange(len(place), device=y.device))
    return optima[first[counts.argsort(descending=True, stable=True)[:_MOST_RIVALS]]]


def _strongest_rival(record: Record, rivals: Tensor, group: int | None) -> tuple[Tensor, Tensor]:
    """For each decision, the rival that beats it by more than epsilon in the most rows, and in how many."""
    query, problem, members = record.query, record.problem, record.rows.rows_of(group)
    wins = query.y.new_zeros(record.subject.width, len(rivals) + 1)
    if len(rivals):
        route, failed = problem.route(query.y.device), record.failed[members]
        own = _regrets(record)[members]
        theirs = route.regrets(replace(query, decisions=Decisions(rivals, query.rounding), assignment=None))[0][members]
        size = max(1, 4 * CHUNK // wins.numel())
        for start in range(0, len(own), size):
            mine, other = own[start : start + size, :, None], theirs[start : start + size, None]
            beats = (mine - other - query.epsilon > 1e-9 * mine) | (other == 0)
            wins[:, 1:] += (beats & failed[start : start + size, :, None]).sum(0)
    count, index = wins.max(1)
    return (index - 1).double().masked_fill(count == 0, math.nan), count
