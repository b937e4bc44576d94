"""Advice: form a few rules without the calibration rows, certify them together in those rows, and take the best."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..conformal.automation import highest_safe_score, rows_to_automate
from ..conformal.calibrators import rounded_up
from ..conformal.certificate import rows_to_certify, upper_limit
from ..conformal.checks import check_confidence
from ..core.diagnostics import FewRowsWarning, warn, warn_once
from ..data.cases import Cases
from ..data.conversion import distinct_rows, to_numpy
from ..problems import Problem
from ..programs.base import Decisions
from ..report import Advice
from .calibration import Calibration
from .causes import affordable_causes
from .comparison import HINDSIGHT, Comparison, validate_rules
from .config import AFFINE_OWN_SOLVES, Aim, Columns, Config, points_of, shaped
from .planning import (
    AT_SERVICE_LEVEL,
    BEST_ON_AVERAGE,
    CHEAPEST_FIXED,
    FIXED,
    FIXED_AT_SERVICE_LEVEL,
    FOR_THE_MEAN,
    LEAST_RISKY,
    STRETCHES,
    Planner,
    feasible_share,
)
from .rules import Choice, FixedRule, Rule, UserRule, validate
from .scenarios import feasible_mean
from .validation import Validation, confidence_shares, past_costs

_SHARE_SET_ASIDE = 4


def advise(
    config: Config,
    calibration: Calibration,
    cases: Cases,
    candidates: Decisions | None = None,
    names: list[str] | None = None,
    *,
    by: Aim = "risk",
    confidence: float = 0.95,
    level: float = 0.9,
    service_level: float | None = None,
    against: Mapping[Any, Any] | None = None,
    max_risk: float | None = None,
) -> Advice:
    """The work of `Credo.recommend`. `names` are those that the user gave the candidates."""
    against = against or {}
    problem = config.problem
    calibration.check_groups(cases)
    check_confidence(confidence)
    config = calibration.frozen(config.matched(cases))
    held_out = _with_training(calibration, config.sampler.seed)
    if config.program.is_affine and not config.shares_rivals:
        config = replace(config, own_solves=AFFINE_OWN_SOLVES)
    cvar = level if by == "cvar" else None
    serving = service_level is not None and not problem.always_feasible

    with warn_once() as warnings:
        # A mistake in one of the user's rules is to show before the long work.
        _check_request(problem, against, service_level)
        own = validate_rules(config, held_out, against)
        assert held_out.training is not None
        planner = Planner(config, held_out, held_out.training, candidates, cvar)
        rules = planner.rules(by_risk=by == "risk", baselines_only=serving)
        rules = {name: rule for name, rule in rules.items() if name not in against}
        fixed = rules[FIXED]
        assert isinstance(fixed, FixedRule)
        # One case's optimum may be infeasible in another, so it is advised only if that would have been seen.
        checked = candidates is not None or problem.sees_infeasibility
        eligible: list[Hashable] = [name for name, rule in rules.items() if checked or not isinstance(rule, FixedRule)]
        challengers = list(own) if checked else []
        if problem.known_dim and (adaptive := [name for name in eligible if not isinstance(rules[name], FixedRule)]):
            # A fixed decision is blind to the known inputs, such as the stock, so it too must be shown to be better.
            challengers += [name for name in eligible if name not in adaptive]
            eligible = adaptive
        # So must the rules that do not aim at the mean cost.
        for outsider in (FOR_THE_MEAN, LEAST_RISKY):
            if len(eligible) > 1 and outsider in eligible:
                eligible.remove(outsider)
                challengers.append(outsider)

        notes = []
        certified = None if service_level is None else 1.0
        formed_count = len(rules)
        passed_over = sum(validation.passed_over for validation in own.values())
        if service_level is not None and serving:
            ladders = planner.ladders(fixed.point)
            error = (1 - confidence) / (len(ladders) + len(own) + passed_over)
            reached = {}
            for name, ladder in ladders.items():
                rules[name], reached[name] = planner.at_service_level(name, ladder, service_level, error)
            reached |= {name: feasible_share(validation, error) for name, validation in own.items()}
            formed_count += len(ladders) * len(STRETCHES)
            certified = min(service_level, max(reached.values()))
            eligible = [name for name, share in reached.items() if share >= certified]
            challengers = []

        validations = {name: validate(config, held_out, rule) for name, rule in rules.items()} | own
        shares = confidence_shares(formed_count + len(own), passed_over)
        comparison = Comparison(validations, confidence, shares)
        too_tight = all(validations[name].nearly_always_fails for name in eligible + challengers)
        judged_by: Aim = "cost" if too_tight and by == "risk" else by
        winner, cheapest = _choose(comparison, eligible, challengers, judged_by, cvar, serving)
        validation = validations[winner]
        if winner != cheapest:
            _warn_of_price(comparison, winner, cheapest)
        if service_level is not None and certified is not None and certified < service_level:
            notes.append(_service_not_reached(validation, service_level, certified, error))

        set_aside = len(calibration.rows) - len(held_out.rows)
        rule = _as_rule(config, against[winner], validation) if winner in own else rules[winner]
        rule = rule.chosen(Choice(calibration.digest, shares, set_aside > 0, validation))
        cases = held_out.placed(replace(cases, codes=None))
        with warn_once() as planned:
            decisions = rule.decide(cases)
        if (set_aside or serving) and winner not in own and len(decisions) == 1:
            calibration.fitted_plans.append(decisions.points[0])
        notes += [warning.cause for warning in planned.values()]
        columns = validation.predict(decisions, cases, ["failure", "regret", "cost"], level)
        expected = columns["cost mean"] if validation.informed else _past_mean(validation, decisions, cases)

        automatic = None
        rows_needed = None
        if max_risk is not None:
            automatic, rows_needed = _automate(validation, columns, cases, max_risk, (1 - confidence) / shares)

        own_count = shares - formed_count
        tests = max(1, formed_count - 1 + own_count * shares)
        contests = {name: comparison.contest(winner, name, judged_by) for name in validations}
        dtype = calibration.rows.y.dtype
        sign = -1 if problem.maximize else 1
        return Advice(
            decisions=points_of(decisions).to(dtype)[slice(None) if cases.count else 0],
            risk=rounded_up(shaped(columns["calibrated"], cases), dtype),
            regret_bound=rounded_up(shaped(columns["regret bound"], cases), dtype),
            objective=sign * shaped(expected, cases).to(dtype, copy=True),
            objective_bound=sign * rounded_up(shaped(columns["cost bound"], cases), dtype),
            level=level,
            labels=labeller(problem, candidates, names, dtype),
            index=cases.labels,
            given=config.schema.shown(cases),
            groups=cases.groups,
            rule=winner,
            policy=rule,
            certificate=columns["calibrated"].new_tensor(comparison.certificate(winner)),
            fixed_decision=fixed.point.to(dtype, copy=True),
            by=by,
            confidence=confidence,
            seed=config.sampler.seed,
            set_aside=set_aside,
            epsilon=config.tolerance.epsilon,
            relative_epsilon=config.tolerance.relative,
            exact=problem.exact,
            maximize=problem.maximize,
            variables=problem.names,
            sees_infeasibility=problem.sees_infeasibility,
            rules=comparison.to_frame(FIXED, judged_by, tests),
            contests=contests,
            beats={name: contests[name].p_value <= (1 - confidence) / tests for name in (FIXED, *own)},
            own_rules=list(own),
            inputs_used=_inputs_used(held_out.rows.cases),
            past_objectives=comparison.objectives(),
            cheapest=None if winner == cheapest else cheapest,
            service_level=certified,
            service_target=service_level,
            notes=notes,
            savings=comparison.savings(winner, _baselines(rules, own), config.sampler.seed),
            automatic=automatic,
            max_risk=max_risk,
            rows_to_automate=rows_needed,
            explain=partial(affordable_causes, validation),
            group_certificates=_group_certificates(validation, (1 - confidence) / shares),
            suggested_epsilon=validation.suggested_epsilon() if too_tight else None,
            warnings=list(dict.fromkeys([*calibration.cautions, *map(str, warnings.values())])),
        )


def labeller(
    problem: Problem, decisions: Decisions | None, names: list[str] | None, dtype: torch.dtype
) -> Callable[[Tensor], list[str]]:
    """A function from points `[N, d]` to the `names` that the user gave the decisions, or else the problem's."""
    if decisions is None or names is None:
        return partial(_labels, problem, {})
    return partial(_labels, problem, dict(zip(map(tuple, decisions.points.to(dtype).tolist()), names, strict=True)))


def _labels(problem: Problem, given: dict[tuple[float, ...], str], points: Tensor) -> list[str]:
    if not len(points):
        return []
    distinct, place = distinct_rows(points)
    defaults = zip(distinct.tolist(), problem.labels_of(distinct), strict=True)
    names = [given.get(tuple(point), default) for point, default in defaults]
    return [names[row] for row in place.tolist()]


def _check_request(problem: Problem, against: Mapping[Any, Any], service_level: float | None) -> None:
    reserved = {FIXED, LEAST_RISKY, BEST_ON_AVERAGE}
    if service_level is not None:
        reserved |= {AT_SERVICE_LEVEL, FIXED_AT_SERVICE_LEVEL}
    if taken := reserved & set(against):
        raise ValueError(f"against uses the name {taken.pop()!r}, which is that of a built-in rule. Choose another.")
    if service_level is not None and not problem.sees_infeasibility:
        raise ValueError(
            "A service level cannot be shown, because the solver cannot tell whether a decision is feasible in a case. "
            "State the problem's constraints in a model."
        )


def _with_training(calibration: Calibration, seed: int) -> Calibration:
    """Without training rows, a random quarter of the calibration rows takes their place."""
    count = len(calibration.rows)
    if calibration.training is not None:
        return calibration
    if count < 2:
        raise ValueError("Advice needs rows to form its rules and others to certify them. Call fit on more rows.")

    def split() -> Calibration:
        aside, rest = calibration.split(max(1, count // _SHARE_SET_ASIDE), seed)
        return replace(calibration.part(rest.sort().values, grouped=True), training=calibration.rows[aside])

    return calibration.derived.get(("set aside", seed), split)


def _service_not_reached(validation: Validation, target: float, reached: float, error: float) -> str:
    infeasible, rows = validation.count("infeasible")
    needed = rows_to_certify(1 - target, error, int(infeasible) / rows)
    cause = (
        f"No rule is shown to reach a service level of {100 * target:g}%. The advice is shown to be feasible in "
        f"{math.floor(1000 * reached) / 10:g}% of cases."
    )
    if needed is None:
        remedy = f"It was infeasible in {int(infeasible):,} of {rows:,} rows, so more rows are not likely to help."
    else:
        remedy = f"It would take about {max(needed, rows + 1):,} calibration rows, and there are {rows:,}."
    warn(cause, FewRowsWarning, remedy=remedy, topic="service level")
    return f"{cause} {remedy}"


def _choose(
    comparison: Comparison,
    eligible: list[Hashable],
    challengers: list[Hashable],
    by: Aim,
    cvar: float | None,
    serving: bool,
) -> tuple[Hashable, Hashable]:
    """The rule to advise, and the cheapest one. The `challengers` must be shown to be better.

    By risk, the cheapest rule is left only for one that is shown to fail less often.
    """
    level = (1 - comparison.confidence) / max(1, len(eligible) + len(challengers) - 1)
    cheapest = comparison.cheapest(eligible, cvar, feasibility_first=not serving)
    if cheaper := [name for name in challengers if comparison.costs_less(name, cheapest, level, cvar)]:
        cheapest = comparison.cheapest(cheaper, cvar)
    if by != "risk":
        return cheapest, cheapest
    safer = [name for name in eligible + challengers if comparison.contest(name, cheapest, by).p_value <= level]
    if not safer:
        return cheapest, cheapest
    # Among these too, a lead that may be luck buys nothing.
    winner, _ = _choose(comparison, safer, [], by, cvar, serving)
    return winner, comparison.cheapest([winner, cheapest], feasibility_first=not serving)


def _warn_of_price(comparison: Comparison, winner: Hashable, cheapest: Hashable) -> None:
    objectives = comparison.objectives()[[winner, cheapest]]
    finite = np.isfinite(objectives.to_numpy())
    own, other = (~finite).sum(0)
    price = f"is infeasible more often: in {own:,} calibration rows, against {other:,}"
    if own <= other:
        own, other = objectives[finite.all(1)].mean()
        price = f"does worse on average: its mean objective in the calibration rows is {own:.6g}, against {other:.6g}"
    warn(
        f"The advised rule {winner!r} fails less often than {cheapest!r}, but {price}.",
        remedy='For the best mean objective, use by="cost".',
    )


def _baselines(rules: Mapping[Hashable, Rule], own: Iterable[Hashable]) -> dict[Hashable, Hashable]:
    """What the savings are measured against. If the cost is affine, the plan for the mean is the best on average."""
    stand_ins = FOR_THE_MEAN, BEST_ON_AVERAGE, AT_SERVICE_LEVEL, CHEAPEST_FIXED, FIXED
    for_the_mean = next(name for name in stand_ins if name in rules)
    baselines: dict[Hashable, Hashable] = {name: name for name in (*own, FIXED) if name != HINDSIGHT}
    baselines.setdefault(FOR_THE_MEAN, for_the_mean)
    return baselines


def _automate(
    validation: Validation, columns: Columns, cases: Cases, max_risk: float, error: float
) -> tuple[Tensor, int | None]:
    """Which cases need no one to look; and if no case could, how many calibration rows that would take."""
    scores = to_numpy(validation.summaries(["failure"])["score"][:, 0])
    failed = validation.loss("failure")[:, 0].numpy(force=True)
    threshold = highest_safe_score(scores, failed, max_risk, error, validation.config.sampler.seed)
    automatic = columns["score"] <= threshold
    if "infeasible" in columns:
        automatic &= ~columns["infeasible"]
    if cases.codes is not None:
        automatic &= cases.codes[:, None] >= 0
    if threshold > -math.inf:
        return shaped(automatic, cases), None
    needed = rows_to_automate(scores, failed, max_risk, error)
    remedy = "Even the safest cases failed more often than that, so more rows are not likely to help."
    if needed is not None:
        remedy = f"It would take about {needed:,} calibration rows, and there are {len(scores):,}."
    cause = f"No case can be decided automatically: none is shown to have a risk of at most {100 * max_risk:g}%."
    warn(cause, FewRowsWarning, remedy=remedy, topic="max_risk")
    return shaped(automatic, cases), needed


def _group_certificates(validation: Validation, error: float) -> dict[Hashable, float] | None:
    labels = validation.calibration.labels
    codes = validation.calibration.rows.cases.codes
    if codes is None:
        return None
    failures = codes[validation.loss("failure")[:, 0]].bincount(minlength=len(labels))
    return dict(zip(labels, upper_limit(to_numpy(failures), to_numpy(codes.bincount()), error).tolist(), strict=True))


def _as_rule(config: Config, z: Any, validation: Validation) -> Rule:
    """A decision or a policy of the user's."""
    if callable(z):
        return UserRule(config, z)
    return FixedRule(config, validation.decisions.points[0], validation.decisions.rounding)


def _past_mean(validation: Validation, decisions: Decisions, cases: Cases) -> Tensor:
    """`[B, 1]`: with nothing to draw from, the mean cost in the scenarios of the calibration rows."""
    if cases.known is not None:
        return feasible_mean(past_costs(validation.config, validation.calibration.rows, decisions, cases))
    return feasible_mean(validation.seen_costs()).expand(len(cases), 1)


def _inputs_used(cases: Cases) -> list[str]:
    given = {"covariates": cases.x, "forecasts": cases.samples, "known inputs": cases.known}
    return [kind for kind, values in given.items() if values is not None]
