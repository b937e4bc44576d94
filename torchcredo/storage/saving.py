"""The state of a `Credo` as data, and the checks on the user's own code when it comes back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import check_choice, check_count
from ..core.diagnostics import warn
from ..core.files import FilePath
from ..core.labels import label_from_state, label_state
from ..core.tolerance import Tolerance
from ..data.cases import Cases, Rows
from ..data.encoding import Encoder
from ..data.schema import Schema
from ..decide.calibration import Calibration, errors_of
from ..decide.config import BOUNDS, SCORES, Config
from ..decide.sampler import Sampler
from ..models import as_model
from ..models.use import model_device, model_name, move_model, own_device
from ..problems import ConvexProgram, FiniteProblem, LinearProgram, Problem
from ..problems.identity import describe_problem, problem_difference
from .archive import damaged, on_device
from .models import describe_model, model_from_state, repeats_probe, same_scores
from .rows import calibration_from_state, calibration_state, rows_from_state, rows_state

State = dict[str, Any]

_BY_CHANCE = 1e-6
"""How often the right model may be refused, where only the law of its scores can be compared."""
_ROUGH_CHECK = (
    "The model's draws cannot be repeated, because it ignores its generator or was saved on another kind of device. It "
    "could be checked only roughly against the saved one, and the calibration rows were scored again. If it has been "
    "fitted on them since, risks may be too low."
)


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
    model = describe_model(
        config.sampler.model,
        cases.x,
        config.problem.scenario_dim,
        _drawing_device(config),
        calibrated=calibration is not None and calibration.rows.cases.samples is None,
    )
    if calibration is not None and _own_model_changed(config, calibration, model):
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
        "training": snapshot.training and rows_state(snapshot.training),
        "calibration": calibration and calibration_state(calibration),
    }


def snapshot_from_state(
    path: FilePath, state: State, problem: Problem | None, model: Any, device: torch.device | str | None
) -> Snapshot:
    """`problem` and `model` are the parts that are the user's code, and are checked. The errors name `path`."""
    with reading(path):
        given = {"problem": problem, "model": model}
        missing = [_missing(name, state[name]) for name in given if given[name] is None and _is_own_code(state[name])]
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
        snapshot = replace(snapshot, calibration=_checked(path, snapshot, state["model"]))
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


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """What goes wrong here is the file's fault."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise damaged(path, error) from error


def _restored(state: State, problem: Problem, model: Any, device: torch.device) -> Snapshot:
    settings = state["settings"]
    training = state["training"] and rows_from_state(state["training"], problem)
    calibration = state["calibration"] and calibration_from_state(state["calibration"], problem, training)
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


def _is_own_code(saved: State | None) -> bool:
    return saved is not None and saved["own_code"]


def _missing(name: str, saved: State) -> str:
    whole = name == "problem" or saved["state"] is None
    return f"{name}= (the {saved['kind']}{'' if whole else ', or its fitted_predictor'})"


def _problem(path: FilePath, saved: State, given: Problem | None) -> Problem:
    if given is None:
        with reading(path):
            kinds: dict[str, Any] = {kind.__name__: kind for kind in (ConvexProgram, FiniteProblem, LinearProgram)}
            return kinds[saved["kind"]].from_state(saved)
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
        with reading(path):
            return model_from_state(saved)
    is_predictor = saved["own_code"] and saved["state"] is not None and not hasattr(given, "sample")
    return model_from_state(saved, given) if is_predictor else as_model(given)


def _checked(path: FilePath, snapshot: Snapshot, saved: State) -> Calibration | None:
    """The calibration, if the user's model is the one that was saved."""
    config = snapshot.config
    calibration = snapshot.calibration
    probe = saved["probe"]
    device = _drawing_device(config)
    exact = probe is not None and probe["draws"] is not None and probe["device"] == device.type
    remedy = f"Pass the {saved['kind']} as it was fitted then, or calibrate a new Credo with this one."
    try:
        if exact:
            same = repeats_probe(config.sampler.model, probe, config.problem.scenario_dim, device)
            same = same and (not saved["own_code"] or calibration is None or _repeats_scores(config, calibration))
        elif calibration is not None:
            same = _scores_are_alike(config, calibration)
        else:
            same = model_name(config.sampler.model) == saved["kind"]
    except Exception as error:
        raise ValueError(f"model cannot repeat the draws saved in {path} ({error}). {remedy}") from error
    if not same:
        raise ValueError(f"model is not the one saved in {path}: it makes other draws. {remedy}")
    if exact or calibration is None or calibration.rows.cases.samples is not None:
        return calibration
    cautions = list(dict.fromkeys([*calibration.cautions, _ROUGH_CHECK]))
    return replace(calibration, distances=_distances(config, calibration), cautions=cautions)


def _own_model_changed(config: Config, calibration: Calibration, model: State | None) -> bool:
    """A fingerprint cannot see all that the user's own code holds, but the scores show whether it has changed."""
    if model is None or not model["own_code"] or model["probe"] is None:
        return False
    if model["probe"]["draws"] is None:
        return not _scores_are_alike(config, calibration)
    return not _repeats_scores(config, calibration) and not (
        config.device.type != "cpu" and _scores_are_alike(config, calibration)
    )


def _repeats_scores(config: Config, calibration: Calibration) -> bool:
    distances = _distances(config, calibration)
    saved = calibration.distances
    return distances is not None and saved is not None and same_scores(distances, saved, calibration.rows.y)


def _scores_are_alike(config: Config, calibration: Calibration) -> bool:
    from scipy.stats import ks_2samp

    distances = _distances(config, calibration)
    if distances is None or calibration.distances is None:
        return False
    samples = (values.cpu().double().numpy() for values in (distances, calibration.distances))
    return len(distances) < 8 or bool(ks_2samp(*samples, method="asymp").pvalue >= _BY_CHANCE)


def _distances(config: Config, calibration: Calibration) -> Tensor | None:
    errors = errors_of(calibration.rows, config.sampler)
    return None if errors is None else errors.norm(dim=1).to(calibration.rows.y.dtype)


def _drawing_device(config: Config) -> torch.device:
    return own_device(config.sampler.model) or config.device
