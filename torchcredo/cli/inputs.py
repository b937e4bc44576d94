"""From the analyst's files to a problem, its cases and a calibrated `Credo`.

Cases are a dict of DataFrames under the keywords of the library's calls: `y`, `x`, `known`, `censored`, and `samples`,
which is a list of them. A `form` is a dict of JSON values that says how later tables are read; saved files keep it.
"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import models
from ..core.diagnostics import InfeasibleDecisionError
from ..credo import Credo
from ..data import tables
from ..data.conversion import as_tensor, rounding_of
from ..data.encoding import Encoder
from ..data.tables import counted, label_texts, listed
from ..io.model_file import read_model
from ..io.smps import find_files
from ..problems import FiniteProblem, LinearProgram, Problem
from ..problems.linear.named import matching
from ..smps import read_smps
from .arguments import SCENARIO_MODELS, is_model_file, is_smps
from .run import Run

METADATA_KEY = "command"
"""Where in the metadata of a saved file the command keeps its form."""
_DRAWN_ROWS = 1000

Frames = dict[str, Any]


def index_of(cases: Frames) -> pd.Index:
    first = next(iter(cases.values()))
    return (first[0] if isinstance(first, list) else first).index


def take(cases: Frames, rows: np.ndarray | slice) -> Frames:
    return _each(cases, lambda frame: frame.iloc[rows])


def relabelled(cases: Frames, labels: Sequence[object] | None) -> Frames:
    return _each(cases, lambda frame: frame.set_axis(pd.Index(labels))) if labels else cases


def before_deciding(cases: Frames) -> Frames:
    return {name: part for name, part in cases.items() if name not in ("y", "censored")}


def _each(cases: Frames, change: Any) -> Frames:
    return {name: list(map(change, part)) if isinstance(part, list) else change(part) for name, part in cases.items()}


def drawn_past(run: Run) -> tuple[Problem, Frames, Any]:
    """The problem in SMPS files, draws from their law in place of past cases, and that law."""
    arguments = run.arguments
    problem, law = _read_smps(run)
    draws = law.sample(_DRAWN_ROWS, generator=torch.Generator().manual_seed(arguments.seed))
    run.note(f"Model: {arguments.model}. Sense: {sense(problem.maximize)}. Uncertain: {listed(law.names, 6)}.")
    run.note(
        f"With no HISTORY, {_DRAWN_ROWS:,} draws from the model's own law stand in: the risks hold if it is right."
    )
    return problem, {"y": pd.DataFrame(draws.numpy(), columns=problem.scenario_names)}, law


def _read_smps(run: Run) -> tuple[LinearProgram, Any]:
    for path in find_files(Path(run.arguments.model)):
        run.opened(str(path))
    return read_smps(run.arguments.model, maximize=run.arguments.maximize)


def read_problem(run: Run) -> tuple[Problem, Frames]:
    """The problem that MODEL states, and the past cases that HISTORY holds for it, in the file's order."""
    return _from_model_file(run) if is_model_file(run.arguments.model) else _from_candidates(run)


def _from_candidates(run: Run) -> tuple[Problem, Frames]:
    source = run.arguments.model
    maximize = bool(run.arguments.maximize)
    variables, fixed = tables.read_variables(run.reader, source, run.arguments.history)
    plans = tables.read_plans(run.reader, source, variables)
    size = f"{counted(len(plans), 'candidate')} with {counted(len(variables), 'variable')}"
    run.note(f"Model: {source}, {size}. Sense: {sense(maximize)}.")
    past = _history(run, {name: 1.0 for name in variables if name not in fixed})
    if fixed:
        run.note(f"Fixed cost: {listed(fixed)}, {'taken from the gain' if maximize else 'added to the cost'}.")
    certain = dict.fromkeys(fixed, -1.0 if maximize else 1.0)
    problem = FiniteProblem(plans.to_numpy(), maximize=maximize, names=variables, certain=certain)
    if any(plans.index):
        problem.labels = [label or problem.label(z) for label, z in zip(plans.index, plans.to_numpy(), strict=True)]
    return problem, past


def _from_model_file(run: Run) -> tuple[Problem, Frames]:
    arguments = run.arguments
    source = arguments.model
    patterns = arguments.recourse
    if is_smps(source):
        patterns = patterns or _read_smps(run)[0].recourse_names
        source = str(find_files(Path(source))[0])
    model = read_model(run.opened(source))
    recourse = _named(patterns, model.names, "--recourse", f"variable of {source}")
    known = _named(
        arguments.known, model.names + model.constraint_names, "--known", f"variable or constraint of {source}"
    )
    maximize = model.maximize if arguments.maximize is None else arguments.maximize
    run.note(f"Model: {source}, {counted(len(model.names), 'variable')}. Sense: {sense(maximize)}.")
    if recourse:
        run.note(f"Recourse: {listed(recourse, 6)}.")
    past = _history(run, dict(zip(model.names, model.cost, strict=True)), model.constraint_names, known)
    uncertain = list(past["y"])
    problem = LinearProgram.from_file(
        source, uncertain=uncertain, known=known, recourse=recourse, maximize=arguments.maximize
    )
    past["y"].columns = problem.scenario_names
    if not recourse and not arguments.service_level and not set(uncertain) <= set(model.names):
        run.warn(
            "A constraint is uncertain but every variable is decided beforehand, so a plan fails whenever it breaks "
            "one. Name the variables that can still be chosen afterwards in --recourse."
        )
    return problem, past


def _history(run: Run, costs: dict[str, float], sides: Sequence[str] = (), known: Sequence[str] = ()) -> Frames:
    arguments = run.arguments
    return tables.read_history(
        run.reader,
        arguments.history,
        costs,
        sides,
        known=known,
        covariates=arguments.covariates or (),
        new=None if arguments.covariates or arguments.forecasts else arguments.new,
        keep_costs=arguments.keep_costs,
    )


def _named(patterns: Sequence[str], names: Sequence[str], option: str, kind: str) -> list[str]:
    """In the model's order. Case matters only where it tells names apart."""
    exact = {name: number for number, name in enumerate(names)}
    folded = {name.casefold(): number for name, number in exact.items()}
    numbers: set[int] = set()
    for pattern in patterns:
        found = matching(pattern, exact) or matching(pattern.casefold(), folded)
        if not found:
            raise ValueError(f"{option} {pattern!r} matches no {kind}. Choose among {listed(names, 8)}.")
        numbers.update(found)
    return [names[number] for number in sorted(numbers)]


def sense(maximize: bool) -> str:
    return "maximize" if maximize else "minimize"


def read_plans(run: Run, problem: Problem) -> pd.DataFrame | None:
    """The decisions of `--decisions`, by name."""
    source = run.arguments.decisions
    if source is None:
        return None
    if problem.names is None:
        raise ValueError("The saved problem's variables have no names, so --decisions cannot be matched to them.")
    plans = tables.read_plans(run.reader, source, problem.names)
    points = as_tensor(plans.to_numpy(), "decisions")
    try:
        problem.checked(points, rounding_of(points))
    except InfeasibleDecisionError as error:
        raise ValueError(f"{plans.attrs['places'][error.row]} is infeasible: {error.reason}") from None
    run.note(f"Decisions: {counted(len(plans), 'row')} of {source}.")
    return plans


def with_forecasts(run: Run, past: Frames) -> tuple[Frames, Frames | None]:
    """The past cases with their members from `--forecasts`, and that file's other cases."""
    arguments = run.arguments
    if not arguments.forecasts:
        return past, None
    members = tables.read_forecasts(
        run.reader, arguments.forecasts, list(past["y"]), arguments.members or (), past["y"]
    )
    places = members[0].index.get_indexer(past["y"].index)
    return take(past, places >= 0) | take({"samples": members}, places[places >= 0]), {"samples": members}


def form_of(run: Run, past: Frames) -> dict[str, Any]:
    kinds = kinds_of(Encoder.of(past["x"])) if "x" in past else {}
    # What a blank means and which sheets count is said afresh for each file.
    options = asdict(run.reader.options) | {"blanks": None, "sheets": None}
    label = past["y"].index.names[0] if "samples" in past else None
    return {"kinds": kinds, "options": options, "forecast_label": label, "members": run.arguments.members}


def recall(run: Run, form: dict[str, Any]) -> None:
    """Read this run's tables as those of the saved file were, unless a flag says otherwise, and repeat its warnings."""
    options = run.reader.options
    label = form.get("forecast_label")
    for option, value in form.get("options", {"labels": label and [label]}).items():
        if getattr(options, option) is None:
            setattr(options, option, value)
    if options.labels is None and form.get("warmup", []) is None:
        # A monitor of format 2 whose history had no labels.
        options.labels = []
    for warning in form.get("warnings", []):
        run.warn(warning)


def tells_cases_apart(problem: Problem, form: dict[str, Any]) -> bool:
    return bool(form.get("kinds") or form.get("covariates") or form.get("forecast_label") or problem.known_names)


def new_cases(
    run: Run,
    problem: Problem,
    form: dict[str, Any],
    forecasts: Frames | None = None,
    past: pd.Index | None = None,
    source: str | None = None,
) -> Frames | None:
    """Those of `source` or `--new`; or else those of `--forecasts` that are not `past`. None if there are none."""
    arguments = run.arguments
    source = source or arguments.new
    known = problem.known_names or []
    # Files of formats 1 and 2 hold covariates as numbers, and list how the command encoded them.
    encoder = Encoder.from_state(form["covariates"]) if form.get("covariates") else None
    kinds = form.get("kinds", {}) if encoder is None else kinds_of(encoder)
    if arguments.forecasts and not form.get("forecast_label"):
        raise ValueError("This was calibrated without forecasts, so it cannot vouch for any. Leave out --forecasts.")
    if arguments.forecasts and forecasts is None:
        members = arguments.members or form.get("members") or ()
        forecasts = {
            "samples": tables.read_forecasts(run.reader, arguments.forecasts, problem.scenario_names or [], members)
        }
    if not source:
        if forecasts is None or kinds or known:
            return None
        is_new = ~index_of(forecasts).isin([] if past is None else past)
        return take(forecasts, is_new) if is_new.any() else None
    if not tells_cases_apart(problem, form):
        raise ValueError("This was saved without covariates, so all cases are alike to it. Leave out --new.")
    frame = run.reader.read(source, known, kinds, "cases")
    if source == arguments.new:
        run.note(f"Cases: {len(frame):,} in {source}, numbered from 0 in their order.")
    cases: Frames = {name: frame[list(columns)] for name, columns in (("x", kinds), ("known", known)) if columns}
    if encoder is not None:
        cases["x"] = pd.DataFrame(encoder.encode(cases["x"]), frame.index)
    if form.get("forecast_label"):
        if forecasts is None or not label_texts(frame.index):
            raise ValueError(f"New cases need their members in --forecasts, tied by {form['forecast_label']!r}.")
        places = index_of(forecasts).get_indexer(frame.index)
        if missing := label_texts(frame.index[places < 0]):
            raise ValueError(f"{arguments.forecasts} has no forecast for {listed(missing, 5)}. Add it.")
        cases |= take(forecasts, places)
    return relabelled(cases, frame.attrs.get("written")) if arguments.command == "audit" else cases


def kinds_of(encoder: Encoder) -> dict[str, str]:
    kinds = {"date": "date", "bool": "flag", "boolean": "flag"}
    return {part.name: "text" if part.levels else kinds.get(part.dtype, "number") for part in encoder.covariates}


def aims(run: Run) -> dict[str, Any]:
    """What the advice is asked to achieve, as keywords of `Credo.recommend`."""
    return {name: getattr(run.arguments, name) for name in ("by", "level", "service_level", "max_risk", "confidence")}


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
    arguments = run.arguments
    return (
        "form the rules"
        if arguments.forecasts or not arguments.history
        else f"fit the {arguments.scenario_model} model"
    )


def calibrated(
    run: Run, problem: Problem, past: Frames, training: np.ndarray, held: np.ndarray, model: Any = None
) -> Credo:
    """Fitted on the rows `training` of the past, if there are any, and calibrated on the rows `held`."""
    arguments = run.arguments
    epsilon, share = arguments.epsilon or (0.0, 0.0)
    if model is None and len(training) and not arguments.forecasts:
        model = getattr(models, SCENARIO_MODELS[arguments.scenario_model])(seed=arguments.seed)
    credo = Credo(
        problem, model, epsilon=epsilon, relative_epsilon=share, num_samples=arguments.samples, seed=arguments.seed
    )
    if len(training):
        credo.fit(**take(past, training))
    elif "x" in past:
        run.warn("With --train-fraction 0 the covariates are not used, so every case gets the same numbers.")
    return credo.calibrate(**take(past, held))
