"""`torchcredo audit`: the advice for new cases, and every bound for every decision."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..conformal.checks import check_repeats
from ..core.diagnostics import NotListableError, silenced
from ..credo import Credo
from ..data.tables import counted, label_texts
from ..report import Advice, Audit
from ..report.export import as_csv
from ..report.names import Labeller
from .arguments import is_saved
from .inputs import (
    METADATA_KEY,
    Frames,
    aims,
    calibrated,
    drawn_past,
    fitted_part,
    form_of,
    index_of,
    kinds_of,
    new_cases,
    read_plans,
    read_problem,
    recall,
    relabelled,
    sense,
    training_count,
    with_forecasts,
)
from .run import Run

_MOST_COMPARED = 10
_FROM_THE_MODEL = ("risk_p", "risk_e", "risk_mc", "mean_objective")
_RULES = ("best ", "least risky", "cheapest fixed decision", "hindsight")


def run_audit(run: Run) -> None:
    arguments = run.arguments
    credo, cases, plans = _load(run) if is_saved(arguments) else _fit(run)
    if arguments.save is not None:
        credo.save(arguments.save)
        run.note(f"Saved the calibrated audit as {arguments.save}.")
    if cases is None and credo.problem.known_dim:
        if arguments.save is None:
            raise ValueError("The problem has known inputs. Give the cases to audit, with their values, in --new.")
        return
    cases = {} if cases is None else relabelled(cases, label_texts(index_of(cases)))
    if arguments.advice:
        advice = _advice(run, credo, cases, plans)
        run.deliver(advice, partial(advice.to_csv, entries=True))
    else:
        audit = _audit(run, credo, cases, plans)
        run.deliver(audit, lambda: as_csv(_with_advice(audit), None))


def _fit(run: Run) -> tuple[Credo, Frames | None, pd.DataFrame | None]:
    """The calibrated `Credo`, the new cases and the user's own plans."""
    problem, past, law = (*read_problem(run), None) if run.arguments.history else drawn_past(run)
    past, forecasts = with_forecasts(run, past)
    form = form_of(run, past)
    notes, warnings = list(run.notes), list(run.warnings)
    plans = read_plans(run, problem)
    cases = new_cases(run, problem, form, forecasts, past["y"].index)
    said = len(run.notes), len(run.warnings)
    rows = len(past["y"])
    count = training_count(run, rows)
    seed = run.arguments.seed
    # Each part keeps the file's order, in which calibration looks for drift.
    training, held = map(np.sort, np.split(np.random.default_rng(seed).permutation(rows), [count]))
    if count:
        check_repeats(past["y"].to_numpy())
        parts = f"{count:,} {fitted_part(run)} and {len(held):,} calibrate"
        run.note(f"Rows: {rows:,}, split at random with seed {seed}: {parts}.")
    else:
        run.note(f"Rows: all {rows:,} calibrate; no scenario model is fitted.")
    credo = calibrated(run, problem, past, training, held, law)
    credo.metadata[METADATA_KEY] = form | {
        "decisions": None if plans is None else {"points": plans.to_numpy().tolist(), "labels": list(plans.index)},
        "notes": notes + run.notes[said[0] :],
        "warnings": warnings + run.warnings[said[1] :],
        "may_pool": True,
    }
    return credo, cases, plans


def _load(run: Run) -> tuple[Credo, Frames | None, pd.DataFrame | None]:
    arguments = run.arguments
    path = run.opened(arguments.model)
    credo = Credo.load(path)
    form: dict[str, Any] = credo.metadata.get(METADATA_KEY) or {}
    calibration = credo.calibration
    if calibration.labels:
        raise ValueError(f"{path} was calibrated by groups, which the command cannot give. Audit it from Python.")
    if arguments.epsilon is not None:
        credo.epsilon, credo.relative_epsilon = arguments.epsilon
    epsilon = f"{credo.epsilon:g}+{100 * credo.relative_epsilon:g}%".removesuffix("+0%").removeprefix("0+")
    run.note(f"Saved audit: {path}, calibrated on {counted(len(calibration.rows), 'row')}, epsilon {epsilon}.")
    for note in form.get("notes", [f"Sense: {sense(credo.problem.maximize)}."]):
        run.note(note)
    recall(run, form)
    plans = read_plans(run, credo.problem)
    if plans is None and (saved := form.get("decisions")):
        plans = pd.DataFrame(saved["points"], saved["labels"] or [""] * len(saved["points"]))
    if arguments.new and not form and calibration.rows.cases.x is not None:
        layout = credo.layout
        if layout.names("x") is None:
            raise ValueError(f"The covariates in {path} have no names. Fit and calibrate with a table of them.")
        form = {
            "kinds": kinds_of(layout.encoder) if layout.encoder else dict.fromkeys(layout.names("x") or (), "number")
        }
    return credo, new_cases(run, credo.problem, form), plans


def _advice(run: Run, credo: Credo, cases: Frames, plans: pd.DataFrame | None) -> Advice:
    """Among all the model's decisions, and tested against the user's own plans."""
    advice = _for_the_cases(run, credo, cases).recommend(**cases, **aims(run), against=_own_plans(run, plans))
    if credo.metadata.get(METADATA_KEY, {}).get("covariates"):
        # A file of format 1 or 2 knows its covariates only as nameless numbers.
        advice = replace(advice, given=None)
    # The command has said each warning already, and adds them all when it delivers.
    return replace(advice, labels=_labeller(advice.labels, plans), warnings=[])


def _audit(run: Run, whole: Credo, cases: Frames, plans: pd.DataFrame | None) -> Audit:
    is_listed = plans is not None or _explain_candidates(run, whole)
    candidates = whole.candidates if plans is None else plans.to_numpy()
    credo = _for_the_cases(run, whole, cases)
    arguments = run.arguments
    asked = {"confidence": arguments.confidence, "by": "cost" if arguments.by == "cvar" else arguments.by}
    estimates = _wants_estimates(run, credo)
    calibration = whole.calibration
    # Files of format 1 keep their own counts.
    may_pool = whole.metadata.get(METADATA_KEY, {}).get("may_pool") and calibration.training is not None
    if is_listed and may_pool and not cases:
        audit = _from_every_row(run, whole).audit(candidates, **asked)
        if credo.model is not None and estimates:
            audit = _with_estimates(audit, credo.audit(candidates, **asked))
    else:
        audit = credo.audit(candidates, **cases, **asked, estimates=estimates)
    audit = replace(audit, labels=_labeller(audit.labels, plans), advise=None)
    # A ranking says what to do only if it lists the model's decisions, for all cases alike and by the aim in hand.
    asks_more = arguments.by == "cvar" or arguments.service_level or arguments.max_risk
    suffices = is_listed and not cases and not asks_more
    if suffices or (calibration.training is None and len(calibration.rows) < 2):
        return audit
    advice = _advice(run, whole, cases, plans)
    return replace(audit, advise=lambda: advice)


def _for_the_cases(run: Run, credo: Credo, cases: Frames) -> Credo:
    """A model needs a case to draw for, but the rows alone can speak for all cases together."""
    calibration = credo.calibration
    if cases or not calibration.rows.cases.differ:
        return credo
    run.note("With no new cases, the results are for all cases together and use no scenario model.")
    overall = _without_model(credo)
    if calibration.training is not None:
        overall.fit(**_outcomes(calibration.training))
    return overall.calibrate(**_outcomes(calibration.rows))


def _from_every_row(run: Run, credo: Credo) -> Credo:
    """No row had a say in the list of candidates, so the fitting rows may certify them too."""
    rows = _outcomes(credo.calibration.training, credo.calibration.rows)
    run.note(f"The calibrated risks and the certificates need no model here, so they use all {len(rows['y']):,} rows.")
    # These rows were checked in the file's order, which they have lost.
    with silenced():
        return _without_model(credo).calibrate(**rows)


def _outcomes(*parts: Any) -> Frames:
    outcomes = {"y": torch.cat([rows.y for rows in parts])}
    if any(rows.censored is not None for rows in parts):
        masks = [
            torch.zeros_like(rows.y, dtype=torch.bool) if rows.censored is None else rows.censored for rows in parts
        ]
        outcomes["censored"] = torch.cat(masks)
    return outcomes


def _without_model(credo: Credo) -> Credo:
    return Credo(credo.problem, epsilon=credo.epsilon, relative_epsilon=credo.relative_epsilon, seed=credo.seed)


def _with_estimates(audit: Audit, modelled: Audit) -> Audit:
    columns = audit.columns | {name: modelled.columns[name] for name in _FROM_THE_MODEL}
    return replace(audit, columns=columns, model=modelled.model, num_samples=modelled.num_samples, route=modelled.route)


def _wants_estimates(run: Run, credo: Credo) -> bool:
    if run.arguments.estimates is not None:
        return bool(run.arguments.estimates)
    if credo.problem.has_recourse or credo.problem.constraints_vary:
        run.note("The paper's estimates would take a solve for every draw. Ask for them with --estimates.")
        return False
    return True


def _explain_candidates(run: Run, credo: Credo) -> bool:
    """Say which of the model's decisions are audited. Returns whether they were listed without looking at any row."""
    try:
        run.note(f"Decisions: all {len(credo.problem.vertices):,} candidates of the model.")
    except NotListableError:
        run.note(
            f"Decisions: the model's cannot be listed, so the {len(credo.candidates)} that were most often optimal in "
            "the fitting rows stand in. Name others with --decisions."
        )
        return False
    return True


def _own_plans(run: Run, plans: pd.DataFrame | None) -> dict[str, np.ndarray]:
    if plans is None:
        return {}
    if len(plans) > _MOST_COMPARED:
        run.note(f"The advice is tested against the first {_MOST_COMPARED} of your {len(plans):,} decisions.")
    named: dict[str, np.ndarray] = {}
    for number, (label, point) in enumerate(plans[:_MOST_COMPARED].iterrows(), 1):
        is_free = label and label not in named and not label.startswith(_RULES)
        named[label if is_free else f"your plan {number} {label}".rstrip()] = point.to_numpy()
    return named


def _labeller(default: Labeller, plans: pd.DataFrame | None) -> Labeller:
    """Calls a decision by the user's name for it, wherever it turns up."""
    if plans is None:
        return default
    points = plans.to_numpy()

    def name(decision: np.ndarray) -> str:
        return " = ".join(filter(None, plans.index[np.isclose(points, decision, rtol=1e-12, atol=1e-12).all(1)]))

    def labels(decisions: torch.Tensor) -> list[str]:
        distinct, place = decisions.unique(dim=0, return_inverse=True)
        names = [name(own) or label for own, label in zip(distinct.numpy(), default(distinct), strict=True)]
        return [names[row] for row in place.tolist()]

    return lambda decisions: labels(decisions) if len(decisions) else []


def _with_advice(audit: Audit) -> pd.DataFrame:
    """The audit's rows, each followed by its case's label and advice."""
    frame = audit.to_frame()
    advice = audit.advice
    if advice is None:
        return frame
    cases = advice.to_frame().iloc[frame["context"]]
    frame = frame.assign(
        case=cases.index,
        advice=cases["decision"].to_numpy(),
        advice_risk=cases["risk"].to_numpy(),
        advice_regret_bound=cases["regret_bound"].to_numpy(),
        advice_certificate=float(advice.certificate),
    )
    others = cases.drop(columns=["decision", "risk", "regret_bound"]).add_prefix("advice_")
    return frame.join(others.reset_index(drop=True))
