"""Saving a `Credo` and loading it again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..core.conversion import as_rows, as_tensor
from ..core.diagnostics import warn, warn_once
from ..core.files import FilePath
from ..credo import Credo
from ..credo.calibration import Calibration
from ..credo.fingerprint import Fingerprint, model_device
from ..credo.subject import Subject
from ..models import as_model
from ..problems import Problem
from .archive import damaged, on_device, read_archive, write_archive
from .labels import label_from_state, label_state
from .models import describe_model, model_from_state, repeats_probe, same_scores
from .problems import problem_difference, problem_from_state, problem_state

State = dict[str, Any]

_BY_CHANCE = 1e-6
"""How often the right model may be refused, where only the law of its scores can be compared."""


def save(credo: Credo, path: FilePath) -> None:
    """Write `credo` to one file. A void calibration is left out, with a warning."""
    with warn_once():
        rows, training, fingerprint = credo._calibration, credo._training, credo._fingerprint
        void = rows is not None and fingerprint is not None and not fingerprint.matches(credo.model)
        calibrated = rows is not None and not void
        x = rows.x if rows is not None and calibrated else training and training[1]
        model = describe_model(credo.model, x, credo.problem.scenario_dim, credo._device(), calibrated=calibrated)
        void = void or (rows is not None and _own_model_changed(credo, model))
        scenarios = rows.y if rows is not None else None if training is None else training[0]
        settings = {"epsilon": float(credo.epsilon), "num_samples": int(credo.num_samples), "seed": int(credo.seed)}
        state = {
            "settings": settings | {"bound": credo.bound},
            "columns": credo._columns,
            "problem": problem_state(credo.problem, scenarios),
            "model": model,
            "training": None if training is None else {"y": training[0], "x": training[1]},
            "candidates": credo._candidates,
            "calibration": None if rows is None or void else _calibration_state(credo, rows),
        }
        write_archive(path, state, credo.metadata)
        if void:
            warn(
                f"The model, or the seed of its draws, has changed since calibration, which voids it. {path} was "
                "saved without a calibration. Call calibrate(y), and save again."
            )


def load(path: FilePath, *, problem: Problem | None = None, model: Any = None) -> Credo:
    """Read what `save` wrote. `problem` and `model` are the parts that are the user's code, and are checked."""
    state, metadata = read_archive(path)
    with warn_once():
        with _reading(path):
            missing = [
                _missing(name, state[name])
                for name, given in (("problem", problem), ("model", model))
                if given is None and state[name] is not None and state[name]["own_code"]
            ]
        if missing:
            raise ValueError(f"{path} does not hold your own code. Pass {' and '.join(missing)} to load.")
        device = model_device(model) or torch.device("cpu")
        saved_problem, state = state["problem"], on_device(state, device)
        parts = _problem(path, saved_problem, problem), _model(path, state["model"], model)
        with _reading(path):
            credo = Credo(*parts, **state["settings"])
            _restore(credo, state)
        if model is not None:
            _check_model(path, credo, state["model"])
        credo.metadata = metadata
        for caution in credo._cautions:
            warn(caution)
    return credo


def _own_model_changed(credo: Credo, model: State | None) -> bool:
    """The fingerprint cannot see inside the user's own code, but the scores show whether that has changed."""
    if model is None or not model["own_code"]:
        return False
    return not (_scores_are_alike(credo) if model["probe"]["draws"] is None else repeats_scores(credo))


def _calibration_state(credo: Credo, rows: Calibration) -> State:
    logged = rows.logged
    return {
        "y": rows.y,
        "x": rows.x,
        "unit": rows.rounding,
        "scores": credo.scores,
        "groups": rows.groups,
        "labels": [label_state(label) for label in rows.labels],
        "logged": logged
        and {"points": logged.decisions.points, "unit": logged.decisions.rounding, "owner": logged.assignment},
        "warnings": credo._cautions,
    }


def _restore(credo: Credo, state: State) -> None:
    training, saved = state["training"], state["calibration"]
    credo._columns, credo._candidates = state["columns"], state["candidates"]
    credo._training = training and (training["y"], training["x"])
    if saved is None:
        return
    y, log = as_rows(saved["y"], "y", width=credo.problem.scenario_dim), saved["logged"]
    by_row = [saved["x"], saved["scores"], saved["groups"], log and log["owner"]]
    if any(values is not None and len(as_tensor(values, "A column")) != len(y) for values in by_row):
        raise ValueError("the calibration's arrays differ in length")
    logged = log and Subject(credo.problem.checked(log["points"], log["unit"]), log["owner"])
    labels = [label_from_state(label) for label in saved["labels"]]
    credo._calibration = Calibration(y, saved["unit"], saved["x"], logged, saved["groups"], labels)
    credo.scores, credo._cautions = saved["scores"], list(saved["warnings"])
    credo._fingerprint = Fingerprint(credo.model)


def _missing(name: str, saved: State) -> str:
    whole = name == "problem" or saved["state"] is None
    return f"{name}= (the {saved['kind']}{'' if whole else ', or its fitted_predictor'})"


def _problem(path: FilePath, saved: State, given: Problem | None) -> Problem:
    if given is None:
        with _reading(path):
            return problem_from_state(saved)
    if not isinstance(given, Problem):
        raise ValueError(f"problem must be the {saved['kind']} that was saved, not a {type(given).__name__}.")
    if difference := problem_difference(given, saved):
        raise ValueError(f"problem is not the one saved in {path}: {difference}. Pass the same problem.")
    return given


def _model(path: FilePath, saved: State | None, given: Any) -> Any:
    if saved is None:
        if given is not None:
            raise ValueError(f"{path} was saved without a model. Leave model out, or calibrate a new Credo with it.")
        return None
    if given is None:
        with _reading(path):
            return model_from_state(saved)
    is_predictor = saved["own_code"] and saved["state"] is not None and not hasattr(given, "sample")
    return model_from_state(saved, given) if is_predictor else as_model(given)


def _check_model(path: FilePath, credo: Credo, saved: State) -> None:
    probe, rows = saved["probe"], credo._calibration
    exact = probe is not None and probe["draws"] is not None and probe["device"] == credo._device().type
    remedy = f"Pass the {saved['kind']} as it was fitted then, or calibrate a new Credo with this one."
    try:
        if exact:
            same = repeats_probe(credo.model, probe, credo.problem.scenario_dim, credo._device())
            same = same and (not saved["own_code"] or repeats_scores(credo))
        elif rows is not None:
            same = _scores_are_alike(credo)
        else:
            same = type(getattr(credo.model, "source", credo.model)).__name__ == saved["kind"]
    except Exception as error:
        raise ValueError(f"model cannot repeat the draws saved in {path} ({error}). {remedy}") from error
    if not same:
        raise ValueError(f"model is not the one saved in {path}: it makes other draws. {remedy}")
    if not exact and rows is not None:
        credo.scores = credo._score(rows.y, rows.x)
        caution = (
            "The model's draws cannot be repeated, because it ignores its generator or was saved on another kind of "
            "device. It could be checked only roughly against the saved one, and the calibration rows were scored "
            "again. If it has been fitted on them since, risks may be too low."
        )
        credo._cautions = list(dict.fromkeys([*credo._cautions, caution]))


def repeats_scores(credo: Credo) -> bool:
    rows, saved = credo._calibration, credo.scores
    if rows is None or saved is None:
        return rows is None
    scores = credo._score(rows.y, rows.x)
    return scores is not None and same_scores(scores, saved, rows.y)


def _scores_are_alike(credo: Credo) -> bool:
    from scipy.stats import ks_2samp

    rows = credo._calibration
    scores = None if rows is None else credo._score(rows.y, rows.x)
    if scores is None or credo.scores is None:
        return False
    samples = (values.cpu().double().numpy() for values in (scores, credo.scores))
    return len(scores) < 8 or bool(ks_2samp(*samples, method="asymp").pvalue >= _BY_CHANCE)


@contextmanager
def _reading(path: FilePath) -> Iterator[None]:
    """What goes wrong here is the file's fault."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise damaged(path, error) from error
