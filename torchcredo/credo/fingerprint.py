"""What can be told of a model from outside: whether it has changed, and where it lives."""

from contextlib import suppress
from typing import Any

import torch
from torch import nn


class Fingerprint:
    """Notices another model, one that was fitted again, and a module whose weights have moved."""

    def __init__(self, model: Any) -> None:
        self._model, (self._fit, self._weights) = model, self._read(model)

    def matches(self, model: Any) -> bool:
        fit, weights = self._read(model)
        return model is self._model and fit is self._fit and abs(weights - self._weights) <= 1e-12 * abs(self._weights)

    @staticmethod
    def _read(model: Any) -> tuple[object, complex]:
        own = _module(model)
        module = _module(getattr(model, "fitted_predictor", None)) if own is None else own
        weights = () if module is None else module.parameters()
        fit = getattr(model, "fitted_schema", getattr(model, "_credo_fit", None)) if own is None else None
        return fit, sum(_checksum(tensor.detach().flatten().double()) for tensor in weights)


def mark_fitted(model: Any) -> None:
    """Lets another `Credo` that shares a model of the user's own see that it was fitted again."""
    if not hasattr(model, "fitted_schema"):
        with suppress(AttributeError):
            model._credo_fit = object()


def _checksum(weights: torch.Tensor) -> complex:
    """The weights' size, and a sum that also changes with their signs and their order."""
    ramp = torch.linspace(1, 2, len(weights), dtype=weights.dtype, device=weights.device)
    return complex(float(weights.abs().sum()), float(weights @ ramp))


def model_device(model: Any) -> torch.device | None:
    module = _module(model)
    return None if module is None else next((weights.device for weights in module.parameters()), None)


def _module(model: Any) -> nn.Module | None:
    source = getattr(model, "source", model)
    return source if isinstance(source, nn.Module) else None
