"""A scenario model as data, and the evidence by which the user's own model is recognised."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import models
from ..models.use import BUILT_IN, is_built_in, keyed_draw, model_name

State = dict[str, Any]

_PROBE_DRAWS = 256
_PROBE_CONTEXTS = 8
_BLOCK_VALUES = 2**21
_TOLERANCE = 1e-4
"""Relative to the spread. A float32 network rounds differently on another machine."""


def describe_model(
    model: Any, x: Tensor | None, dim: int | None, device: torch.device, *, calibrated: bool
) -> State | None:
    """What a file keeps of `model`: a built-in one's state, and for any model a probe of its draws.

    Args:
        model: A scenario model, or `None`.
        x: The calibration rows' contexts, or else the training rows'.
        dim: The size of a scenario, if the problem knows it.
        device: Where the draws are made.
        calibrated: Whether a calibration rests on the model, which must then be able to draw.
    """
    if model is None:
        return None
    state = model.get_state() if is_built_in(model) else None
    try:
        probe = _probe(model, x, dim, device)
    except Exception:
        if calibrated:
            raise
        # The model is not fitted yet, or needs contexts and there are none.
        probe = None
    own_code = state is None or state.get("needs_predictor", False)
    return {"kind": model_name(model), "own_code": own_code, "state": state, "probe": probe}


def model_from_state(state: State, predictor: Any = None) -> Any:
    """The built-in model that `describe_model` described, on the device of the state's tensors."""
    if state["kind"] not in BUILT_IN:
        raise KeyError(state["kind"])
    return getattr(models, state["kind"]).from_state(state["state"], predictor)


def repeats_probe(model: Any, probe: State, dim: int | None, device: torch.device) -> bool:
    """Whether `model` still makes the draws in `probe`."""
    draws = _draw(model, probe["x"], dim, device)
    saved = probe["draws"]
    if draws.shape != saved.shape:
        return False
    spread = (saved.double() - saved.double().mean((0, 1))).abs().amax((0, 1))
    return _close(draws, saved, spread, saved)


def same_scores(scores: Tensor, saved: Tensor, y: Tensor) -> bool:
    """Whether the conformal scores `[n]` of the rows `y` are the `saved` ones, up to rounding."""
    return _close(scores, saved, saved.double().mean(), y.abs().sum(1))


def _probe(model: Any, x: Tensor | None, dim: int | None, device: torch.device) -> State:
    if x is not None:
        x = x[:: math.ceil(len(x) / _PROBE_CONTEXTS)]
    draws = _draw(model, x, dim, device)
    repeatable = torch.equal(draws, _draw(model, x, dim, device))
    return {"x": x, "draws": draws if repeatable else None, "device": device.type}


def _draw(model: Any, x: Tensor | None, dim: int | None, device: torch.device) -> Tensor:
    """`[K, B, p]`, with B = 1 without contexts. The keys and the sizes of the pieces are part of the file format."""
    count = _PROBE_DRAWS if x is None else _PROBE_DRAWS // _PROBE_CONTEXTS
    size = max(1, _BLOCK_VALUES // (dim or 16))
    pieces = [
        keyed_draw(model, min(size, count - start), x, f"0 saved 0 {start}", device, common=False, dim=dim)
        for start in range(0, count, size)
    ]
    draws = torch.cat(pieces)
    return draws[:, None] if x is None else draws


def _close(given: Tensor, saved: Tensor, spread: Tensor, size: Tensor) -> bool:
    rounding = min(torch.finfo(saved.dtype).eps, torch.finfo(torch.float32).eps)
    allowed = _TOLERANCE * spread + 4 * rounding * size.double().abs()
    return bool(((given.to(saved.device, torch.float64) - saved.double()).abs() <= allowed).all())
