"""`torchcredo audit`: the advice for new cases, and every bound for every decision."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch

from ..core.diagnostics import NotListableError, silenced
from ..credo import Credo
from ..decide.advice import BEST_ON_AVERAGE, FIXED, LEAST_RISKY
from ..report import Advice, Audit
from ..report.export import as_csv
from ..report.names import Labeller
from .cases import Cases
from .decisions import Decisions
from .run import Run
from .study import Study, build_study, load_study

_MOST_COMPARED = 10
_FROM_THE_MODEL = ("risk_p", "risk_e", "risk_mc", "mean_objective")


def run_audit(run: Run) -> None:
    arguments = run.arguments
    study = load_study(run) if arguments.history is None else build_study(run)
    if arguments.save is not None:
        study.credo.save(arguments.save)
        run.messages.note(f"Saved the calibrated audit as {arguments.save}.")
    if study.cases is None and study.credo.problem.known_dim:
        if arguments.save is None:
            raise ValueError("The problem has known inputs. Give the cases to audit, with their values, in --new.")
    elif arguments.advice:
        advice = advice_of(run, study)
        run.deliver(advice, partial(advice.to_csv, entries=True))
    else:
        audit = _audit_of(run, study)
        run.deliver(audit, lambda: as_csv(_with_advice(audit), None))


def advice_of(run: Run, study: Study) -> Advice:
    """Among all the model's decisions, and tested against the user's own plans."""
    arguments = run.arguments
    cases = study.cases or Cases()
    advice = _for_the_cases(run, study).recommend(
        **cases.given,
        by=arguments.by,
        confidence=arguments.confidence,
        level=arguments.level,
        against=_own_plans(run, study),
    )
    # The command has said each warning already, and adds them all when it delivers.
    return replace(advice, labels=_labeller(advice.labels, study.plans), index=_index(cases), warnings=[])


def _audit_of(run: Run, study: Study) -> Audit:
    listed = _explain_candidates(run, study)
    candidates = study.credo.candidates if study.plans is None else np.array(study.plans.points)
    credo = _for_the_cases(run, study)
    cases = study.cases or Cases()
    confidence = run.arguments.confidence
    estimates = _wants_estimates(run, credo)
    if study.cases is None and listed and study.may_pool and study.credo.calibration.training is not None:
        audit = _from_every_row(run, study.credo).audit(candidates, confidence=confidence)
        if credo.model is not None and estimates:
            audit = _with_estimates(audit, credo.audit(candidates, confidence=confidence))
    else:
        audit = credo.audit(candidates, **cases.given, confidence=confidence, estimates=estimates)
    audit = replace(audit, labels=_labeller(audit.labels, study.plans), index=_index(cases), advise=None)
    calibration = credo.calibration
    if study.cases is None or (calibration.training is None and len(calibration.rows) < 2):
        return audit
    advice = advice_of(run, study)
    return replace(audit, advise=lambda: advice)


def _for_the_cases(run: Run, study: Study) -> Credo:
    """A model needs a case to draw for, but the rows alone can speak for all cases together."""
    credo = study.credo
    calibration = credo.calibration
    if study.cases is not None or not calibration.rows.cases.differ:
        return credo
    run.messages.note("With no new cases, the results are for all cases together and use no scenario model.")
    overall = _without_model(credo)
    if calibration.training is not None:
        overall.fit(calibration.training.y)
    return overall.calibrate(calibration.rows.y)


def _from_every_row(run: Run, credo: Credo) -> Credo:
    """No row had a say in the list of candidates, so the fitting rows may certify them too."""
    calibration = credo.calibration
    assert calibration.training is not None
    rows = torch.cat([calibration.training.y, calibration.rows.y])
    run.messages.note(
        f"The calibrated risks and the certificates need no model here, so they use all {len(rows):,} rows."
    )
    # These rows were checked in the file's order, which they have lost.
    with silenced():
        return _without_model(credo).calibrate(rows)


def _without_model(credo: Credo) -> Credo:
    return Credo(credo.problem, epsilon=credo.epsilon, relative_epsilon=credo.relative_epsilon, seed=credo.seed)


def _with_estimates(audit: Audit, modelled: Audit) -> Audit:
    columns = audit.columns | {name: modelled.columns[name] for name in _FROM_THE_MODEL}
    return replace(audit, columns=columns, model=modelled.model, num_samples=modelled.num_samples, route=modelled.route)


def _wants_estimates(run: Run, credo: Credo) -> bool:
    if run.arguments.estimates is not None:
        return bool(run.arguments.estimates)
    if credo.problem.has_recourse or credo.problem.constraints_vary:
        run.messages.note("The paper's estimates would take a solve for every draw. Ask for them with --estimates.")
        return False
    return True


def _explain_candidates(run: Run, study: Study) -> bool:
    """Say which decisions are audited. Returns whether they were listed without looking at any row."""
    if study.plans is not None:
        return True
    try:
        run.messages.note(f"Decisions: all {len(study.credo.problem.vertices):,} candidates of the model.")
    except NotListableError:
        run.messages.note(
            f"Decisions: the model's cannot be listed, so the {len(study.credo.candidates)} that were most often "
            "optimal in the fitting rows stand in. Name others with --decisions."
        )
        return False
    return True


def _own_plans(run: Run, study: Study) -> dict[str, list[float]]:
    if study.plans is None:
        return {}
    points = study.plans.points
    if len(points) > _MOST_COMPARED:
        run.messages.note(f"The advice is tested against the first {_MOST_COMPARED} of your {len(points):,} decisions.")
    named: dict[str, list[float]] = {}
    for number, point in enumerate(points[:_MOST_COMPARED]):
        label = study.plans.labels[number] if study.plans.labels else ""
        is_taken = label in (*named, FIXED, LEAST_RISKY, BEST_ON_AVERAGE)
        named[f"your plan {number + 1} {label}".rstrip() if is_taken or not label else label] = point
    return named


def _labeller(default: Labeller, plans: Decisions | None) -> Labeller:
    if plans is None or plans.labels is None:
        return default
    points = np.array(plans.points)
    given = np.array(plans.labels, dtype=object)

    def name(decision: np.ndarray) -> str:
        return " = ".join(filter(None, given[np.isclose(points, decision, rtol=1e-12, atol=1e-12).all(1)]))

    def labels(decisions: torch.Tensor) -> list[str]:
        distinct, place = decisions.unique(dim=0, return_inverse=True)
        names = [name(own) or label for own, label in zip(distinct.numpy(), default(distinct), strict=True)]
        return [names[row] for row in place.tolist()]

    return lambda decisions: labels(decisions) if len(decisions) else []


def _index(cases: Cases) -> "pd.Index | None":
    return None if cases.labels is None else pd.Index(cases.labels)


def _with_advice(audit: Audit) -> pd.DataFrame:
    """The audit's rows, each followed by its case's label and advice."""
    frame = audit.to_frame()
    advice = audit.advice
    if advice is None:
        return frame
    cases = advice.to_frame().iloc[frame["context"]]
    return frame.assign(
        case=cases.index,
        advice=cases["decision"].to_numpy(),
        advice_risk=cases["risk"].to_numpy(),
        advice_regret_bound=cases["regret_bound"].to_numpy(),
        advice_certificate=float(advice.certificate),
    )
