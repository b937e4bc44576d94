"""From the analyst's files to a calibrated `Credo`, or from a saved file back to one."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import models
from ..conformal.checks import check_repeats
from ..credo import Credo
from ..data.tables.messages import counted
from ..problems import Problem
from .cases import CaseFormat, Cases, new_cases, past_cases
from .covariates import Covariate
from .decisions import Decisions, read_own_plans
from .model import read_problem, sense
from .options import SCENARIO_MODELS
from .run import Run
from .values import Epsilon

METADATA_KEY = "command"
"""Where in the metadata of a saved file the command keeps what it needs to read later tables."""


@dataclass
class Study:
    credo: Credo
    cases: Cases | None
    """The new cases."""
    plans: Decisions | None
    """The user's own."""
    may_pool: bool
    """Whether the fitting rows may certify listed candidates too. Files of format 1 keep their own counts."""


def build_study(run: Run) -> Study:
    arguments = run.arguments
    messages = run.messages
    model = read_problem(run)
    past, form, forecasts = past_cases(run, model.history)
    on_history = {"notes": list(messages.notes), "warnings": list(messages.warnings)}
    plans = read_own_plans(arguments.decisions, model.problem, run.reader, messages)
    past_keys = frozenset(past.keys or ()) if forecasts else frozenset()
    cases = new_cases(run, model.problem, form, model.new, forecasts, past_keys)
    notes_before_fit = len(messages.notes)
    warnings_before_fit = len(messages.warnings)
    training, held = _split_at_random(run, past)
    credo = calibrated(run, model.problem, training, held)
    credo.metadata[METADATA_KEY] = form.to_saved() | {
        "decisions": None if plans is None else asdict(plans),
        "notes": on_history["notes"] + messages.notes[notes_before_fit:],
        "warnings": on_history["warnings"] + messages.warnings[warnings_before_fit:],
        "may_pool": True,
    }
    return Study(credo, cases, plans, may_pool=True)


def load_study(run: Run) -> Study:
    arguments = run.arguments
    path = existing(arguments.model)
    credo = Credo.load(path)
    run.reader.fingerprint(path)
    saved: dict[str, Any] = credo.metadata.get(METADATA_KEY) or {}
    calibration = credo.calibration
    if calibration.labels:
        raise ValueError(f"{path} was calibrated by groups, which the command cannot give. Audit it from Python.")
    if arguments.epsilon is not None:
        credo.epsilon, credo.relative_epsilon = arguments.epsilon
    epsilon = Epsilon(credo.epsilon, credo.relative_epsilon)
    run.messages.note(f"Saved audit: {path}, calibrated on {counted(len(calibration.rows), 'row')}, epsilon {epsilon}.")
    for note in saved.get("notes", [f"Sense: {sense(credo.problem.maximize)}."]):
        run.messages.note(note)
    for warning in saved.get("warnings", []):
        run.messages.warn(warning)
    plans = read_own_plans(arguments.decisions, credo.problem, run.reader, run.messages)
    if plans is None and saved.get("decisions"):
        plans = Decisions(**saved["decisions"])
    form = CaseFormat.from_saved(saved)
    if arguments.new and not form.covariates and calibration.rows.cases.x is not None:
        form.covariates = _numeric_covariates(credo, path)
    return Study(credo, new_cases(run, credo.problem, form), plans, saved.get("may_pool", False))


def calibrated(run: Run, problem: Problem, training: Cases | None, held: Cases) -> Credo:
    """Without `training` rows, no model is fitted."""
    arguments = run.arguments
    epsilon = arguments.epsilon or Epsilon()
    model = None
    if training is not None and not arguments.forecasts:
        model = getattr(models, SCENARIO_MODELS[arguments.scenario_model])(seed=arguments.seed)
    credo = Credo(
        problem,
        model,
        epsilon=epsilon.absolute,
        relative_epsilon=epsilon.relative,
        num_samples=arguments.samples,
        seed=arguments.seed,
    )
    if training is not None:
        credo.fit(training.y, **training.given)
    elif held.x is not None:
        run.messages.warn("With --train-fraction 0 the covariates are not used, so every case gets the same numbers.")
    return credo.calibrate(held.y, **held.given)


def training_count(run: Run, rows: int) -> int:
    """How many of `rows` rows are to fit."""
    fraction = run.arguments.train_fraction
    count = min(round(fraction * rows), rows - 1)
    if fraction and count < 2:
        raise ValueError(
            f"--train-fraction {fraction:g} of {counted(rows, 'row')} leaves {count} to fit on, and it takes 2. Give "
            "more rows or a larger fraction, or --train-fraction 0 to fit no model."
        )
    return count


def fitted_part(run: Run) -> str:
    """What the training rows do, in words."""
    return "form the rules" if run.arguments.forecasts else f"fit the {run.arguments.scenario_model} model"


def existing(source: str) -> Path:
    if not Path(source).exists():
        raise ValueError(f"There is no file {source}. Check the path.")
    return Path(source)


def _split_at_random(run: Run, past: Cases) -> tuple[Cases | None, Cases]:
    count = training_count(run, len(past))
    if not count:
        run.messages.note(f"Rows: all {len(past):,} calibrate; no scenario model is fitted.")
        return None, past
    check_repeats(np.column_stack([part for part in (past.y, past.x, past.known) if part is not None]))
    seed = run.arguments.seed
    # Each part keeps the file's order, in which calibration looks for drift.
    training, held = map(np.sort, np.split(np.random.default_rng(seed).permutation(len(past)), [count]))
    run.messages.note(
        f"Rows: {len(past):,}, split at random with seed {seed}: {count:,} {fitted_part(run)} and {len(held):,} "
        "calibrate."
    )
    return past[training], past[held]


def _numeric_covariates(credo: Credo, path: Path) -> list[Covariate]:
    """Those of a `Credo` that was saved from Python."""
    names = credo.layout.names("x")
    x = credo.calibration.rows.cases.x
    if names is None or x is None:
        raise ValueError(f"The covariates in {path} have no names. Fit and calibrate with x as a DataFrame.")
    spans = torch.stack(x.aminmax(dim=0), 1).tolist()
    return [Covariate(name, span=span) for name, span in zip(names, spans, strict=True)]
