"""The state of a `Credo` as JSON values and tensors. A key that an earlier format lacks takes its default."""

from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch

from .. import models
from ..core.arguments import check_choice, check_count
from ..core.diagnostics import warn
from ..core.files import FilePath
from ..core.tolerance import Tolerance
from ..data.cases import Cases, Rows
from ..data.conversion import as_rows, rounding_of
from ..data.encoding import Encoder
from ..data.labels import label_from_state, label_state, names_cases
from ..data.schema import Schema
from ..decide.calibration import Calibration, Pick
from ..decide.config import BOUNDS, SCORES, Config
from ..decide.sampler import Sampler
from ..models.use import BUILT_IN, is_built_in, model_device, model_name, move_model
from ..problems import ConvexProgram, FiniteProblem, LinearProgram, Problem
from ..problems.identity import describe_problem, problem_difference
from ..programs.base import Decisions
from .archive import State, on_device, reading
from .own_code import check_model, probe_model, refusal, repeats_scores


@dataclass(frozen=True)
class Snapshot:
    config: Config
    training: Rows | None
    calibration: Calibration | None


def snapshot_state(snapshot: Snapshot) -> State:
    """Its "calibration" is None if the user's own model no longer makes the draws that the rows were scored with."""
    config = snapshot.config
    calibration = snapshot.calibration
    rows = snapshot.training if calibration is None else calibration.rows
    cases = Cases() if rows is None else rows.cases
    model = None
    if config.sampler.model is not None:
        model = _model_state(config, cases, must_draw=calibration is not None and cases.samples is None)
    if calibration is not None and model is not None and model["own_code"] and model["probe"] is not None:
        # A fingerprint cannot see all that the user's own code holds, but the scores show whether it has changed.
        exactly = model["probe"]["draws"] is not None and config.device.type == "cpu"
        if not repeats_scores(config, calibration, exactly=exactly):
            calibration = None
    return {
        "settings": {
            "epsilon": config.tolerance.epsilon,
            "relative_epsilon": config.tolerance.relative,
            "num_samples": config.sampler.count,
            "seed": config.sampler.seed,
            "bound": config.bound,
            "score": config.score,
            "members": config.schema.members,
        },
        "columns": {name: labels and list(map(label_state, labels)) for name, labels in config.schema.columns.items()},
        "encoder": config.schema.encoder and config.schema.encoder.get_state(),
        "problem": describe_problem(config.problem, None if rows is None else rows.y, cases.known),
        "model": model,
        "training": snapshot.training and _rows_state(snapshot.training),
        "calibration": calibration and _calibration_state(calibration),
    }


def snapshot_from_state(
    path: FilePath, state: State, problem: Problem | None, model: Any, device: torch.device | str | None
) -> Snapshot:
    """`problem` and `model` are the parts that are the user's code, and are checked. The errors name `path`."""
    with reading(path):
        missing = [
            f"{name}= (the {saved['kind']}{', or its fitted_predictor' * (saved.get('state') is not None)})"
            for name, given in (("problem", problem), ("model", model))
            if given is None and (saved := state[name]) is not None and saved["own_code"]
        ]
    if missing:
        raise ValueError(f"{path} does not hold your own code. Pass {' and '.join(missing)} to load.")
    problem = _problem(path, state["problem"], problem)
    home = model_device(model)
    state = on_device(state, home)
    own_model = model is not None
    model = _model(path, state["model"], model)
    with reading(path):
        snapshot = _restored(state, problem, model, home)
    if own_model:
        snapshot = replace(
            snapshot, calibration=check_model(path, state["model"], snapshot.config, snapshot.calibration)
        )
    for caution in snapshot.calibration.cautions if snapshot.calibration else ():
        warn(caution)
    return snapshot if device is None else moved(snapshot, torch.device(device))


def moved(snapshot: Snapshot, device: torch.device) -> Snapshot:
    """The same on another device. The model moves in place."""
    config = snapshot.config
    device = torch.empty(0, device=device).device
    move_model(config.sampler.model, device)
    sampler = replace(config.sampler, device=device)
    return Snapshot(
        replace(config, sampler=sampler, schema=replace(config.schema, device=device)),
        snapshot.training and snapshot.training.to(device),
        snapshot.calibration and snapshot.calibration.to(device),
    )


def decisions_state(decisions: Decisions) -> State:
    return {"points": decisions.points, "unit": decisions.rounding, "owner": decisions.assignment}


def decisions_from_state(state: State, problem: Problem) -> Decisions:
    return replace(problem.checked(state["points"], state["unit"]), assignment=state["owner"])


def case_label_state(label: Hashable) -> Any:
    """Text will do for a case's label that cannot be saved."""
    try:
        return label_state(label)
    except ValueError:
        return str(label)


def _restored(state: State, problem: Problem, model: Any, device: torch.device) -> Snapshot:
    settings = state["settings"]
    training = state["training"] and _rows(state["training"], problem)
    calibration = state["calibration"] and _calibration(state["calibration"], problem, training)
    columns = {name: labels and list(map(label_from_state, labels)) for name, labels in state["columns"].items()}
    schema = Schema(columns, encoder=Encoder.from_state(state["encoder"]) if state.get("encoder") else None)
    if calibration is not None:
        schema = schema.after("calibrate", calibration.rows)
        schema = replace(schema, members=check_count(settings.get("members", 0), "members", least=0))
    elif training is not None:
        schema = schema.after("fit" if hasattr(model, "fit") else None, training)
    seed = check_count(settings["seed"], "seed", least=0)
    count = check_count(settings["num_samples"], "num_samples")
    config = Config(
        problem=problem,
        sampler=Sampler(model, seed, count, problem.scenario_dim, problem.scenario_names or schema.names("y"), device),
        tolerance=Tolerance.of(settings["epsilon"], settings.get("relative_epsilon", 0.0)),
        schema=schema,
        bound=check_choice(settings["bound"], "bound", BOUNDS),
        score=check_choice(settings.get("score", "auto"), "score", SCORES),
    )
    return Snapshot(config, training, calibration)


def _problem(path: FilePath, saved: State, given: Problem | None) -> Problem:
    if given is None:
        with reading(path):
            kinds: dict[str, Any] = {kind.__name__: kind for kind in (ConvexProgram, FiniteProblem, LinearProgram)}
            return kinds[saved["kind"]].from_state(saved)
    if not isinstance(given, Problem):
        raise ValueError(f"problem must be the {saved['kind']} that was saved, not a {type(given).__name__}.")
    if difference := problem_difference(given, saved):
        raise refusal(path, "problem", difference)
    return given


def _model_state(config: Config, cases: Cases, *, must_draw: bool) -> State:
    """A built-in model's own state, and for any model a probe of its draws."""
    model = config.sampler.model
    state = model.get_state() if is_built_in(model) else None
    try:
        probe = probe_model(config, cases.x)
    except Exception:
        if must_draw:
            raise
        # The model is not fitted yet, or needs contexts and there are none.
        probe = None
    own_code = state is None or state.get("needs_predictor", False)
    return {"kind": model_name(model), "own_code": own_code, "state": state, "probe": probe}


def _model(path: FilePath, saved: State | None, given: Any) -> Any:
    if saved is None:
        if given is not None:
            raise ValueError(f"{path} was saved without a model. Leave model out, or calibrate a new Credo with it.")
        return None
    needs_predictor = saved["own_code"] and saved["state"] is not None
    if given is not None and (hasattr(given, "sample") or not needs_predictor):
        return models.as_model(given)
    with reading(path) if given is None else nullcontext():
        if saved["kind"] not in BUILT_IN:
            raise KeyError(saved["kind"])
        return getattr(models, saved["kind"]).from_state(saved["state"], given)


def _rows_state(rows: Rows) -> State:
    cases = rows.cases
    return {
        "y": rows.y,
        "x": cases.x,
        "known": cases.known,
        "samples": cases.samples,
        "unit": rows.rounding,
        "samples_unit": cases.sample_rounding,
        "censored": rows.censored,
        "cases": list(map(case_label_state, cases.labels)) if names_cases(cases.labels) else None,
    }


def _rows(state: State, problem: Problem) -> Rows:
    y = as_rows(state["y"], "y", width=problem.scenario_dim)
    samples = state.get("samples")
    _check_lengths(y, state["x"], state.get("known"), state.get("censored"), None if samples is None else samples[0])
    cases = Cases(len(y), state["x"], state.get("known"), samples, state.get("samples_unit", 0.0))
    if labels := state.get("cases"):
        import pandas as pd

        _check_lengths(y, labels)
        cases = replace(cases, labels=pd.Index(list(map(label_from_state, labels))))
    return Rows(y, state.get("unit", rounding_of(y)), cases, state.get("censored"))


def _calibration_state(calibration: Calibration) -> State:
    logged = calibration.logged
    return _rows_state(calibration.rows) | {
        "scores": calibration.distances,
        "groups": calibration.rows.cases.codes,
        "labels": [label_state(label) for label in calibration.labels],
        "logged": logged and decisions_state(logged),
        "warnings": calibration.cautions,
        "picks": [pick._asdict() for pick in calibration.picks],
        "fitted_plans": calibration.fitted_plans,
    }


def _calibration(state: State, problem: Problem, training: Rows | None) -> Calibration:
    rows = _rows(state, problem)
    logged = state["logged"]
    codes = state["groups"]
    _check_lengths(rows.y, state["scores"], codes, logged and logged["owner"])
    labels = [label_from_state(label) for label in state["labels"]]
    if codes is not None:
        rows = replace(rows, cases=replace(rows.cases, codes=codes, groups=[labels[code] for code in codes.tolist()]))
    return Calibration(
        rows=rows,
        labels=labels,
        distances=state["scores"],
        logged=logged and decisions_from_state(logged, problem),
        training=training,
        cautions=list(state["warnings"]),
        picks=[Pick(pick["point"], pick["others"]) for pick in state.get("picks", [])],
        fitted_plans=list(state.get("fitted_plans", [])),
    )


def _check_lengths(y: Any, *columns: Any) -> None:
    if any(column is not None and len(column) != len(y) for column in columns):
        raise ValueError("the arrays of the rows differ in length")
