"""The settings of training, and how a model's arguments are recorded."""

import inspect
import math
import numbers
from typing import Any, TypedDict

import numpy as np


class TrainingOptions(TypedDict, total=False):
    """The keyword arguments of `LightningModel`, for a subclass to pass on."""

    learning_rate: float
    batch_size: int
    max_epochs: int
    patience: int
    validation_fraction: float
    risk: Any
    risk_weight: float
    risk_samples: int
    seed: int
    progress: bool | None


def check_amount(value: Any, name: str, *, allow_zero: bool = False) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or (value == 0 and not allow_zero):
        raise ValueError(f"{name} must be a finite number {'of at least' if allow_zero else 'above'} 0, not {value!r}.")
    return float(value)


def check_risk_layer(layer: Any) -> Any:
    if layer is not None and not (callable(layer) and hasattr(layer, "solve") and hasattr(layer, "method")):
        raise ValueError(f"risk must be a RiskLayer, such as RiskLayer(problem), not a {type(layer).__name__}.")
    return layer


def named_arguments(cls: type[Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `cls(*args, **kwargs)` by name, with Python values for NumPy's, which checkpoints refuse."""
    call = inspect.signature(cls.__init__).bind(None, *args, **kwargs)
    call.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(call.arguments.items())[1:]:
        kind = call.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
        elif value:
            raise ValueError(f"{cls.__name__} cannot record the arguments in *{name}; pass them by keyword.")
    return {name: _plain(value) for name, value in named.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value
