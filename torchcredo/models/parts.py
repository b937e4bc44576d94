"""What can be seen of a model from outside: the modules, estimators and arrays that its draws rest on."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.distributions import Distribution

from .adapters import DistributionModel
from .base import BuiltInModel, FittedModel

Path = tuple[str | int, ...]
"""The attribute names and positions that lead from a model to one of its parts."""

_MOST_DEPTH = 6
_MOST_ITEMS = 16
_WRAPPERS = (FunctionType, MethodType, partial, Distribution, DistributionModel)


def holders(model: Any) -> dict[Path, Any]:
    """`model`, and every module, estimator, law and model that it reaches through attributes and closures."""
    found: dict[Path, Any] = {}
    seen = set()

    def visit(path: Path, holder: Any) -> None:
        if id(holder) in seen or len(path) > _MOST_DEPTH:
            return
        seen.add(id(holder))
        found[path] = holder
        for name, child in _children(holder):
            if _is_holder(child):
                visit((*path, name), child)

    visit((), model)
    return found


def values(holder: Any) -> Iterator[tuple[str, Any]]:
    """The named values that a fit would change in `holder` itself."""
    if isinstance(holder, BuiltInModel):
        yield "fitted_schema", holder.fitted_schema
    if isinstance(holder, nn.Module):
        yield from _weights(holder)
    elif is_estimator(holder):
        yield from _attributes(holder).items()
    elif not isinstance(holder, FittedModel):
        yield from ((name, value) for name, value in _attributes(holder).items() if _is_numeric(value))


def is_estimator(value: Any) -> bool:
    """Whether `value` is fitted as scikit-learn's estimators and transformers are."""
    return hasattr(type(value), "fit") and hasattr(type(value), "get_params") and not isinstance(value, nn.Module)


def _weights(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    yield from module.named_parameters()
    yield from module.named_buffers()


def _children(holder: Any) -> Iterator[tuple[str | int, Any]]:
    if isinstance(holder, FunctionType):
        yield from _captured(holder)
    elif isinstance(holder, MethodType):
        yield "self", holder.__self__
    elif isinstance(holder, partial):
        yield from enumerate([holder.func, *holder.args, *holder.keywords.values()])
    elif isinstance(holder, FittedModel):
        yield "fitted_predictor", getattr(holder, "fitted_predictor", None)
    elif is_estimator(holder):
        # A fit of any other estimator replaces the ones inside it, which shows without looking into them.
        yield from getattr(holder, "steps", ())
    elif not isinstance(holder, BuiltInModel):
        for name, value in _attributes(holder).items():
            if type(value) in (list, tuple) and len(value) <= _MOST_ITEMS:
                yield from ((f"{name}[{place}]", item) for place, item in enumerate(value))
            else:
                yield name, value


def _captured(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """What a function such as `lambda x: Normal(network(x), 1)` uses beside its arguments."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            yield name, cell.cell_contents
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if not isinstance(value, FunctionType) or value.__globals__ is function.__globals__:
            yield name, value


def _attributes(holder: Any) -> dict[str, Any]:
    return getattr(holder, "__dict__", {})


def _is_holder(value: Any) -> bool:
    if value is None or type(value) in (dict, bool, int, float, str, set, Tensor, np.ndarray):
        return False
    return isinstance(value, (nn.Module, BuiltInModel, *_WRAPPERS)) or is_estimator(value)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray | float)
