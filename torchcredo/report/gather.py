"""Gathering the numbers of an `Audit` and of an `Advice`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..conformal.checks import check_confidence
from ..conformal.regret_bound import rounded_up
from ..core.arguments import check_fits
from ..core.diagnostics import Held, silenced, warn_once
from ..data.cases import Cases
from ..data.conversion import distinct_rows
from ..decide.advice import FIXED, recommend
from ..decide.blocks import Columns
from ..decide.calibration import Calibration
from ..decide.certificates import confidence_shares
from ..decide.contradiction import check_estimates
from ..decide.observed import OBSERVED, observed_columns, past_optima
from ..decide.plans import Plans
from ..decide.policy import decide
from ..decide.question import Question
from ..decide.record import Record
from ..decide.selection import ranking
from ..decide.setting import Aim, Setting
from ..margins.query import NO_WORK
from ..models.use import model_name
from ..problems import Problem
from .advice import Advice
from .audit import COUNTS, Audit, History, with_rows

_MOST_PLOTTED = 5


def gather_advice(
    setting: Setting,
    calibration: Calibration,
    cases: Cases,
    candidates: Plans | None,
    names: list[str] | None,
    *,
    by: Aim = "risk",
    confidence: float = 0.95,
    level: float = 0.9,
    against: Mapping[Any, Any] | None = None,
) -> Advice:
    calibration.check_groups(cases)
    with warn_once() as warnings:
        found = recommend(setting.matched(cases), calibration, candidates, by, confidence, against or {})
        cases = found.calibration.placed(replace(cases, codes=None))
        # The record of the rule as it was compared, which the choice of it has not marked.
        record = found.comparison.records[found.name]
        plans = decide(found.setting, found.rule, cases)
        question = Question(found.setting, found.calibration, cases, plans, found.rule, given_record=record)
        columns, _ = question.answer(["calibrated", "regret_bound"], level)
        dtype = calibration.rows.y.dtype
        with silenced():
            rules = found.comparison.to_frame(FIXED, by, found.tests)
            contests = {name: found.comparison.contest(found.name, name, by) for name in found.comparison.records}
        rows = found.calibration.rows.cases
        inputs = {"covariates": rows.x, "forecasts": rows.samples, "known inputs": rows.known}
        return Advice(
            decisions=(plans.points if cases.count else plans.points[0]).to(dtype),
            risk=rounded_up(question.shaped(columns["calibrated"]), dtype),
            regret_bound=rounded_up(question.shaped(columns["regret_bound"]), dtype),
            level=level,
            labels=_labeller(setting.problem, candidates, names, dtype),
            recommendation=found,
            rule=found.name,
            policy=found.rule,
            certificate=torch.tensor(found.certificate, dtype=torch.float64, device=setting.device),
            rules=rules,
            own_rules=list(against or {}),
            beats=found.beats,
            contests=contests,
            fixed_decision=found.fixed.point.to(dtype),
            variables=setting.problem.names,
            inputs_used=[kind for kind, values in inputs.items() if values is not None],
            by=by,
            confidence=confidence,
            epsilon=setting.tolerance.epsilon,
            relative_epsilon=setting.tolerance.relative,
            exact=setting.problem.exact,
            maximize=setting.problem.maximize,
            sees_infeasibility=setting.problem.sees_infeasibility,
            seed=setting.source.seed,
            set_aside=found.set_aside,
            index=cases.labels,
            groups=cases.groups,
            warnings=_all_warnings(calibration, warnings),
        )


def gather_audit(
    question: Question,
    names: list[str] | None,
    warnings: Held,
    *,
    confidence: float,
    target_risk: float,
    estimates: bool,
    own: bool,
) -> Audit:
    """`names` are those that the user gave the decisions, and `own` says whether they are the user's choice.

    `warnings` are those that the running call holds.
    """
    setting = question.setting
    problem = setting.problem
    calibration = question.calibrated
    cases = question.cases
    plans = question.plans
    check_fits(8 * len(cases) * plans.width, setting.device)
    check_confidence(confidence)
    rivals = past_optima(setting, calibration).points
    record = question.record
    risks, findings = question.answer(_wanted(question, estimates))
    check_estimates(question, risks, 1 - confidence)
    observed = {}
    if record is not None:
        shares = confidence_shares(plans.width, question.passed_over)
        observed = observed_columns(record, cases.codes, (1 - confidence) / shares, target_risk)
    dtype = calibration.rows.y.dtype
    audit = Audit(
        decisions=plans.points.to(dtype),
        rivals=rivals.to(dtype),
        columns=_columns(question, risks, observed),
        order=ranking(risks, next(name for name in ("calibrated", "p", "mc", "objective") if name in risks)),
        labels=_labeller(problem, plans, names, dtype),
        variables=problem.names,
        maximize=problem.maximize,
        model=_source_name(question),
        has_contexts=cases.count is not None,
        has_covariates=cases.differ,
        paired=plans.paired,
        policy=question.policy is not None,
        groups=cases.groups,
        epsilon=setting.tolerance.epsilon,
        confidence=confidence,
        target_risk=target_risk,
        num_samples=setting.source.size(cases),
        seed=setting.source.seed,
        bound=setting.bound,
        route=None if findings.route == NO_WORK else findings.route,
        warnings=_all_warnings(calibration, warnings),
        relative_epsilon=setting.tolerance.relative,
        exact=problem.exact,
        index=cases.labels,
        advise=_adviser(question, names, confidence, own),
    )
    if record is not None:
        with silenced():
            audit.history = _history(audit, record, cases.codes)
    return audit


def _wanted(question: Question, estimates: bool) -> list[str]:
    setting = question.setting
    wanted = ["objective"]
    if estimates and setting.source.serves(question.cases):
        wanted += ["p", "e", "mc"] if setting.problem.has_margins else ["mc"]
    return wanted if question.record is None else [*wanted, "calibrated", "score"]


def _columns(question: Question, risks: Columns, observed: Columns) -> Columns:
    problem = question.setting.problem
    unknown = risks["objective"].new_full((1, 1), math.nan)
    columns = {f"risk_{name}": risks.get(name, unknown) for name in ("calibrated", "p", "e", "mc")}
    columns |= dict.fromkeys(OBSERVED, unknown) | observed
    columns["mean_objective"] = -risks["objective"] if problem.maximize else risks["objective"]
    if not problem.constraints_vary:
        del columns["observed_infeasible"]
    # A short dtype would round a count, or turn one rival into another.
    dtypes = dict.fromkeys((*COUNTS, "rival"), torch.float64)
    dtype = question.calibrated.rows.y.dtype
    shape = (len(question.cases), question.plans.width)
    return {name: values.to(dtypes.get(name, dtype)).expand(shape) for name, values in columns.items()}


def _source_name(question: Question) -> str | None:
    if question.cases.samples is not None:
        return "samples"
    model = question.setting.source.model
    return None if model is None else model_name(model)


def _adviser(question: Question, names: list[str] | None, confidence: float, own: bool) -> "partial[Advice] | None":
    """Advice is worked out only if it is looked at, so it rests on a model that no later fit can change."""
    calibration = question.calibrated
    cases = question.cases
    informative = cases.differ and question.setting.source.serves(cases)
    enough_rows = calibration.training is not None or len(calibration.rows) > 1
    if question.plans.paired or question.plans.width == 1 or not informative or not enough_rows:
        return None
    setting = replace(calibration.frozen(question.setting), shard=False)
    candidates = question.plans if own else None
    return partial(gather_advice, setting, calibration, cases, candidates, names, confidence=confidence)


def _all_warnings(calibration: Calibration, warnings: Held) -> list[str]:
    return list(dict.fromkeys([*calibration.cautions, *map(str, warnings.values())]))


def _labeller(
    problem: Problem, plans: Plans | None, names: list[str] | None, dtype: torch.dtype
) -> "partial[list[str]]":
    if plans is None or names is None:
        return partial(_labels, problem, {})
    return partial(_labels, problem, dict(zip(map(tuple, plans.points.to(dtype).tolist()), names, strict=True)))


def _labels(problem: Problem, given: dict[tuple[float, ...], str], points: Tensor) -> list[str]:
    """The names that the user gave the decisions, or else the problem's."""
    if not len(points):
        return []
    distinct, place = distinct_rows(points)
    defaults = zip(distinct.tolist(), problem.labels_of(distinct), strict=True)
    names = [given.get(tuple(point), default) for point, default in defaults]
    return [names[row] for row in place.tolist()]


def _history(audit: Audit, record: Record, codes: Tensor | None) -> History | None:
    standing = with_rows(audit)
    if standing is None:
        return None
    rows = record.calibration.members(None if codes is None else int(codes[standing.contexts[0]]))
    leaders = standing.order[:_MOST_PLOTTED]
    regrets = record.regrets_of(leaders)
    return History(
        group=standing.group,
        decisions=leaders.tolist(),
        regrets=record.beyond_share(regrets)[rows],
        failed=record.failed()[:, leaders][rows],
        scores=record.scores()[:, leaders][rows] if record.scored_by_mc else None,
    )
