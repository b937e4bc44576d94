"""A file holds no code. It keeps what the user's code answered to a few questions, and asks them again on loading."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.files import FilePath
from ..data.cases import Cases
from ..decide.calibration import Calibration, errors_of
from ..decide.config import Config, points_of
from ..decide.rules import Policy, decide
from ..models.use import keyed_draw, model_name, own_device
from ..problems.identity import same_answers
from .archive import State

_PROBE_DRAWS = 256
_PROBE_CONTEXTS = 8
_PROBE_CASES = 32
_BLOCK_VALUES = 2**21
_TOLERANCE = 1e-4
"""A float32 network rounds differently on another machine."""
_BY_CHANCE = 1e-6
"""How often the right model may be refused, where only the law of its scores can be compared."""
_ROUGH_CHECK = (
    "The model's draws cannot be repeated, because it ignores its generator or was saved on another kind of device. It "
    "could be checked only roughly against the saved one, and the calibration rows were scored again. If it has been "
    "fitted on them since, risks may be too low."
)


def refusal(path: FilePath, name: str, difference: str, remedy: str = "") -> ValueError:
    return ValueError(f"{name} is not the one saved in {path}: {difference}. {remedy or f'Pass the same {name}.'}")


def probe_policy(policy: Policy, config: Config, past: Cases) -> Tensor:
    """Its decisions in a few of the calibration rows."""
    return points_of(decide(config, policy, past[:: math.ceil(len(past) / _PROBE_CASES)]))


def check_policy(path: FilePath, policy: Policy, saved: Tensor, config: Config, past: Cases) -> None:
    tolerance = _TOLERANCE * (saved.abs() + 0.01 * saved.abs().max())
    if not same_answers(probe_policy(policy, config, past), saved, tolerance):
        raise refusal(path, "policy", "it takes other decisions")


def probe_model(config: Config, x: Tensor | None) -> State:
    """The model's draws at a few of the contexts `x`, if it repeats them."""
    if x is not None:
        x = x[:: math.ceil(len(x) / _PROBE_CONTEXTS)]
    draws = _draws(config, x)
    repeatable = torch.equal(draws, _draws(config, x))
    return {"x": x, "draws": draws if repeatable else None, "device": _drawing_device(config).type}


def check_model(path: FilePath, saved: State, config: Config, calibration: Calibration | None) -> Calibration | None:
    """The calibration, if the user's model is the `saved` one."""
    probe = saved["probe"]
    exact = probe is not None and probe["draws"] is not None and probe["device"] == _drawing_device(config).type
    remedy = f"Pass the {saved['kind']} as it was fitted then, or calibrate a new Credo with this one."
    try:
        same = exact or calibration is not None or model_name(config.sampler.model) == saved["kind"]
        if exact:
            draws = probe["draws"]
            spread = (draws.double() - draws.double().mean((0, 1))).abs().amax((0, 1))
            same = same_answers(_draws(config, probe["x"]), draws, _tolerance(spread, draws))
        if same and calibration is not None and (saved["own_code"] or not exact):
            same = repeats_scores(config, calibration, exactly=exact)
    except Exception as error:
        raise ValueError(f"model cannot repeat the draws saved in {path} ({error}). {remedy}") from error
    if not same:
        raise refusal(path, "model", "it makes other draws", remedy)
    if exact or calibration is None or calibration.rows.cases.samples is not None:
        return calibration
    cautions = list(dict.fromkeys([*calibration.cautions, _ROUGH_CHECK]))
    return replace(calibration, distances=_scores(config, calibration), cautions=cautions)


def repeats_scores(config: Config, calibration: Calibration, *, exactly: bool) -> bool:
    """Whether the model gives the rows their conformal scores again: `exactly`, or in distribution."""
    scores = _scores(config, calibration)
    saved = calibration.distances
    if scores is None or saved is None:
        return False
    if exactly:
        return same_answers(scores, saved, _tolerance(saved.double().mean(), calibration.rows.y.abs().sum(1)))
    from scipy.stats import ks_2samp

    samples = (values.cpu().double().numpy() for values in (scores, saved))
    return len(scores) < 8 or bool(ks_2samp(*samples, method="asymp").pvalue >= _BY_CHANCE)


def _scores(config: Config, calibration: Calibration) -> Tensor | None:
    errors = errors_of(calibration.rows, config.sampler)
    return None if errors is None else errors.norm(dim=1).to(calibration.rows.y.dtype)


def _draws(config: Config, x: Tensor | None) -> Tensor:
    """`[K, B, p]`, with B = 1 without contexts. The keys and the sizes of the pieces are part of the file format."""
    model = config.sampler.model
    dim = config.problem.scenario_dim
    device = _drawing_device(config)
    count = _PROBE_DRAWS if x is None else _PROBE_DRAWS // _PROBE_CONTEXTS
    size = max(1, _BLOCK_VALUES // (dim or 16))
    pieces = [
        keyed_draw(model, min(size, count - start), x, f"0 saved 0 {start}", device, common=False, dim=dim)
        for start in range(0, count, size)
    ]
    draws = torch.cat(pieces)
    return draws[:, None] if x is None else draws


def _tolerance(spread: Tensor, values: Tensor) -> Tensor:
    rounding = min(torch.finfo(values.dtype).eps, torch.finfo(torch.float32).eps)
    return _TOLERANCE * spread + 4 * rounding * values.double().abs()


def _drawing_device(config: Config) -> torch.device:
    return own_device(config.sampler.model) or config.device
