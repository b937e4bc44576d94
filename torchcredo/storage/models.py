"""A scenario model as data, and the evidence by which the user's own model is recognised."""

from typing import Any

import torch
from torch import Tensor

from .. import models
from ..credo import Credo
from ..credo.calibration import Calibration
from ..credo.draws import Draws

State = dict[str, Any]

_BUILT_IN = ("GaussianMixture", "ResidualModel", "PointModel", "MixtureDensityNetwork", "VAE")
_PROBE_DRAWS, _PROBE_CONTEXTS = 256, 8
_TOLERANCE = 1e-4
"""Relative to the spread. A float32 network rounds differently on another machine."""


def model_state(credo: Credo, rows: Calibration | None) -> State | None:
    model: Any = credo.model
    if model is None:
        return None
    kind = type(model).__name__
    built_in = kind in _BUILT_IN and type(model) is getattr(models, kind)
    state = model.get_state() if built_in else None
    own_code = state is None or state.get("needs_predictor", False)
    return {
        "kind": type(getattr(model, "source", model)).__name__,
        "own_code": own_code,
        "state": state,
        "probe": _probe(credo, rows),
    }


def model_from_state(state: State, predictor: Any = None) -> Any:
    if state["kind"] not in _BUILT_IN:
        raise KeyError(state["kind"])
    return getattr(models, state["kind"]).from_state(state["state"], predictor)


def repeats_draws(credo: Credo, probe: State) -> bool:
    draws, saved = _draw(credo, probe["x"]), probe["draws"]
    if draws.shape != saved.shape:
        return False
    spread = (saved.double() - saved.double().mean((0, 1))).abs().amax((0, 1))
    return _close(draws, saved, spread, saved)


def repeats_scores(credo: Credo) -> bool:
    """Whether the model still makes the draws from which the calibration rows were scored."""
    rows, saved = credo._calibration, credo.scores
    if rows is None or saved is None:
        return rows is None
    scores = credo._score(rows.y, rows.x)
    return scores is not None and _close(scores, saved, saved.double().mean(), rows.y.abs().sum(1))


def _probe(credo: Credo, rows: Calibration | None) -> State | None:
    x = rows.x if rows is not None else None if credo._training is None else credo._training[1]
    x = None if x is None else x[:: -(-len(x) // _PROBE_CONTEXTS)]
    try:
        draws = _draw(credo, x)
    except Exception:
        if rows is not None:
            raise
        # The model is not fitted yet, or needs contexts and there are none. No calibration rests on it.
        return None
    repeatable = torch.equal(draws, _draw(credo, x))
    return {"x": x, "draws": draws if repeatable else None, "device": credo._device().type}


def _draw(credo: Credo, x: Tensor | None) -> Tensor:
    count, device = _PROBE_DRAWS // (1 if x is None else _PROBE_CONTEXTS), credo._device()
    draws = Draws(credo.model, 0, "saved", count, credo.problem.scenario_dim, device)  # type: ignore[arg-type]
    return torch.cat([piece for piece, _ in draws.of(x, slice(0, None))])


def _close(given: Tensor, saved: Tensor, spread: Tensor, size: Tensor) -> bool:
    rounding = min(torch.finfo(saved.dtype).eps, torch.finfo(torch.float32).eps)
    allowed = _TOLERANCE * spread + 4 * rounding * size.double().abs()
    return bool(((given.to(saved.device, torch.float64) - saved.double()).abs() <= allowed).all())
