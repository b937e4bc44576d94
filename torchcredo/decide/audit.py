"""An audit: every bound for every decision."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..conformal.certificate import certifiable_epsilon
from ..conformal.checks import check_confidence
from ..core.arguments import check_fits
from ..core.chunks import slices
from ..core.diagnostics import silenced
from ..data.cases import Cases
from ..margins.query import NO_WORK, RouteReport
from ..models.use import model_name
from ..programs.base import Decisions
from ..report import Audit
from ..report.audit import COUNTS, History, with_rows
from .advice import advise, labeller
from .calibration import Calibration
from .causes import affordable_causes
from .config import Aim, Columns, Config, groups_of, points_of
from .estimates import Estimator
from .scenarios import losses_against, most_frequent, observed, optima, ranking
from .simulation import Simulator
from .validation import NEARLY_ALWAYS, Validation, confidence_shares

_MOST_RIVALS = 64
_MOST_SLOW_RIVALS = 8
_MOST_RIVAL_ROWS = 2000
_MOST_PLOTTED = 5
_WITHOUT_ROWS = {
    "certificate": 1.0,
    "observed_failures": 0.0,
    "observed_infeasible": 0.0,
    "observed_censored": 0.0,
    "calibration_rows": 0.0,
    "mean_regret": math.nan,
    "certifiable_epsilon": math.inf,
    "rival_wins": 0.0,
    "rival": math.nan,
}
"""The columns that come from the calibration rows alone, with their values for a group that has none."""


def audit(
    config: Config,
    calibration: Calibration,
    cases: Cases,
    decisions: Decisions,
    validation: Validation | None,
    names: list[str] | None,
    *,
    confidence: float,
    target_risk: float,
    estimates: bool,
    by: Aim,
    own: bool,
) -> Audit:
    """The work of `Credo.audit`. There is no `validation` for paired decisions with no log to stand for them.

    `names` are those that the user gave the decisions, and `own` says whether they are the user's choice.
    """
    problem = config.problem
    dtype = calibration.rows.y.dtype
    check_fits(8 * len(cases) * decisions.width, config.device)
    check_confidence(confidence)
    rivals = calibration.derived.get(("rivals", config.program), lambda: _rivals(config, calibration))
    risks, route = _risks(config, calibration, cases, decisions, validation, estimates)
    unknown = risks["objective"].new_full((1, 1), math.nan)
    columns = {f"risk_{name}": risks.get(name, unknown) for name in ("calibrated", "p", "e", "mc")}
    columns["mean_objective"] = -risks["objective"] if problem.maximize else risks["objective"]
    columns |= dict.fromkeys(_WITHOUT_ROWS, unknown)
    if validation is not None:
        validation.check_estimates(risks, cases, 1 - confidence)
        level = (1 - confidence) / confidence_shares(decisions.width, validation.passed_over)
        tables = [(rows, _observed(validation, rivals, code, level, target_risk)) for code, rows in groups_of(cases)]
        columns |= tables[0][1] if len(tables) == 1 else config.joined(tables, cases)
    if not problem.constraints_vary:
        del columns["observed_infeasible"]
    if calibration.rows.censored is None:
        del columns["observed_censored"]

    shape = len(cases), decisions.width
    keys = ["calibrated" if "calibrated" in risks else "p", "score", "model risk", "mc", "objective"]
    suggested_epsilon = None
    too_tight = validation is not None and decisions.width > 1 and validation.nearly_always_fails
    if validation is not None and too_tight and risks["calibrated"].amin(1).mean() >= NEARLY_ALWAYS:
        suggested_epsilon = validation.suggested_epsilon()
    if by != "risk" or suggested_epsilon is not None:
        # Where draws tell the cases apart they rank; otherwise what really happened does.
        informed = validation is None or validation.informed
        risks["cost"] = risks["objective"] if informed else columns["mean_regret"].expand(shape)
        keys.insert(0, "cost")
    # A short dtype would round a count, or turn one rival into another.
    dtypes = dict.fromkeys((*COUNTS, "rival"), torch.float64)
    model = None if config.sampler.model is None else model_name(config.sampler.model)
    result = Audit(
        decisions=points_of(decisions).to(dtype, copy=True),
        rivals=rivals.to(dtype, copy=True),
        columns={name: values.to(dtypes.get(name, dtype)).expand(shape) for name, values in columns.items()},
        order=ranking(risks, *keys),
        by=by,
        suggested_epsilon=suggested_epsilon,
        labels=labeller(problem, decisions, names, dtype),
        variables=problem.names,
        maximize=problem.maximize,
        model=model if cases.samples is None else "samples",
        has_contexts=cases.count is not None,
        has_covariates=cases.differ,
        paired=decisions.paired,
        policy=decisions.paired and validation is not None and validation.decisions is not calibration.logged,
        groups=cases.groups,
        epsilon=config.tolerance.epsilon,
        confidence=confidence,
        target_risk=target_risk,
        num_samples=config.sampler.size(cases),
        seed=config.sampler.seed,
        bound=config.bound,
        route=None if route == NO_WORK else route,
        relative_epsilon=config.tolerance.relative,
        exact=problem.exact,
        index=cases.labels,
        given=config.schema.shown(cases),
    )
    can_form_rules = calibration.training is not None or len(calibration.rows) > 1
    if decisions.width > 1 and cases.differ and config.sampler.serves(cases) and can_form_rules:
        # Advice is worked out only if it is looked at, so it rests on a model that no later fit can change.
        frozen = replace(calibration.frozen(config), shard=False)
        candidates = decisions if own else None
        result.advise = partial(advise, frozen, calibration, cases, candidates, names, by=by, confidence=confidence)
    if validation is not None:
        with silenced():
            result.history = _history(result, validation, cases)
    if validation is not None and result.history is not None:
        # Like the advice, the causes are worked out only if they are looked at.
        frozen_rows = Validation(calibration.frozen(config), calibration, validation.decisions)
        result.explain = partial(affordable_causes, frozen_rows, result.history.decisions[0])
    return result


def _risks(
    config: Config,
    calibration: Calibration,
    cases: Cases,
    decisions: Decisions,
    validation: Validation | None,
    estimates: bool,
) -> tuple[Columns, RouteReport]:
    """The mean cost "objective" and those of the risks that can be had, each `[B, W]`."""

    def with_calibrated_risk(own: Decisions, some: Cases, columns: Columns) -> Columns:
        if validation is None:
            return columns
        if validation.scored_by_mc and "mc" in columns and config.schema.thinned(some) is some:
            columns["score"] = columns["mc"]
        elif "score" not in columns:
            columns |= validation.summarise(own, some, ["failure"])
        columns |= validation.calibrate(columns, some, ["failure"])
        return {name: values for name, values in columns.items() if not name.endswith(("quantile", "scale"))}

    def without_estimates(own: Decisions, some: Cases) -> Columns:
        if validation is not None:
            return with_calibrated_risk(own, some, validation.describe(own, some))
        if config.sampler.serves(some):
            return Simulator.like(config, calibration)(own, some, ["objective"])
        return {"objective": Validation(config, calibration, own.shared()).mean_costs(own, some)}

    if validation is not None:
        validation.prepare(cases, ["failure"])
    if estimates and config.sampler.serves(cases):
        methods = ["p", "e", "mc"] if config.problem.has_margins else ["mc"]
        estimator = Estimator(config, calibration, cases, [*methods, "objective"])
        risks, route, _ = estimator(decisions, cases, with_calibrated_risk)
    else:
        calibration.check_near(cases)
        risks, route = config.over_cases(without_estimates, decisions, cases), NO_WORK
    if validation is not None and validation.decisions is calibration.logged:
        validation.check_like_logged(decisions, risks["score"])
    return risks, route


def _rivals(config: Config, calibration: Calibration) -> Tensor:
    """`[R, d]`: the most frequent optima of the calibration rows."""
    best = calibration.hindsight(config.program, slice(_MOST_RIVAL_ROWS), points=True)
    points = most_frequent(optima(best))
    return points[: _MOST_RIVALS if config.evaluates_fast else _MOST_SLOW_RIVALS]


def _observed(validation: Validation, rivals: Tensor, code: int | None, level: float, target: float) -> Columns:
    """Each `[1, W]`. A certificate may be wrong with the chance `level`, and "rival" is a place among the `rivals`."""
    if code == -1:
        return {name: rivals.new_full((1, validation.decisions.width), value) for name, value in _WITHOUT_ROWS.items()}

    def tabulate() -> Columns:
        regrets = validation.loss("regret", code)
        most, rival = _rival_wins(validation, rivals, regrets, code).max(1)
        return validation.record(code) | {
            "mean_regret": regrets.mean(0),
            "certifiable_epsilon": certifiable_epsilon(validation.beyond_share(regrets, code), level, target),
            "rival_wins": most,
            "rival": (rival - 1).double().masked_fill(most == 0, math.nan),
        }

    columns = validation.remembered(("observed", code, level, target), tabulate)
    columns = columns | {"certificate": validation.certificate(level, code=code)}
    return {name: values.to(torch.float64, copy=True)[None] for name, values in columns.items()}


def _rival_wins(validation: Validation, rivals: Tensor, regrets: Tensor, code: int | None) -> Tensor:
    """`[W, 1 + R]`: in how many rows each rival, with its own best recourse, makes each decision fail.

    The first column is zero.
    """
    config = validation.config
    wins = regrets.new_zeros(regrets.shape[1], 1 + len(rivals))
    if not len(rivals):
        return wins
    scenarios = observed(validation.calibration.rows)[validation.calibration.members(code)]
    optimum = validation.loss("optimum", code)
    failed = validation.loss("failure", code)
    for block in slices(len(regrets), wins.numel(), config.device):
        costs = config.program.evaluate(Decisions(rivals), scenarios[block]).value
        theirs = losses_against(costs, optimum[block].T, config.tolerance, scenarios.rounding).regret[0, :, None]
        # Where feasibility cannot be seen, a rival counts only in the rows whose optimum it matches.
        beats = (theirs == 0) & (config.problem.sees_infeasibility | torch.isclose(costs[0], optimum[block])[:, None])
        if config.problem.sees_infeasibility:
            lead = (1 - 1e-9) * regrets[block, :, None] - theirs
            beats = beats | (lead > config.tolerance.allowed(optimum[block])[..., None])
        wins[:, 1:] += (beats & failed[block, :, None]).sum(0)
    return wins


def _history(result: Audit, validation: Validation, cases: Cases) -> History | None:
    """The leaders in the calibration rows, for the plots."""
    standing = with_rows(result)
    if standing is None:
        return None
    code = None if cases.codes is None else int(cases.codes[standing.contexts[0]])
    leaders = standing.order[:_MOST_PLOTTED]
    scores = None
    if validation.informed and validation.simulator.exact:
        scores = validation.summaries(["failure"])["score"][validation.calibration.members(code)][:, leaders]
    return History(
        group=standing.group,
        decisions=leaders.tolist(),
        regrets=validation.beyond_share(validation.loss("regret", code)[:, leaders], code),
        failed=validation.loss("failure", code)[:, leaders],
        scores=scores,
    )
