"""Looking into a model: to find its modules and tensors, and to notice a change, which voids a calibration."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import FunctionType, MethodType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .adapters import DistributionModel
from .base import BuiltInModel

Path = tuple[Any, ...]
"""The attribute names, keys and positions that lead from a model to one of its parts."""
Record = dict[Path, dict[Any, Callable[[Any], bool]]]
"""For each part that holds others, a test by name of whether each of those is unchanged."""

# These two are kept on a user's model, so that its copies carry them too.
_FITS = "_credo_fits"
_SCRATCH = "_credo_scratch"

_WRAPPERS = (FunctionType, MethodType, partial, Distribution, DistributionModel)
_CONTAINERS = (list, tuple, dict)
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_MOST_DEPTH = 16
_MOST_ITEMS = 64
_MOST_COPIED = 2**16
_DIGEST_WIDTH = 1021
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A record of a model, by which any later change to it can be told.

    It sees another fit, and any change to the parameters and buffers of a module, the fit of an estimator, or the
    arrays of a distribution or of the model itself. It follows attributes, closures, and short lists and dicts to find
    them. A move to another device is no change, and nor is whatever the model's own `sample` alters.

    >>> from torchcredo.models import ResidualModel
    >>> model = ResidualModel().fit([1.0, 2.0])
    >>> fingerprint = Fingerprint.of(model)
    >>> fingerprint.matches(model), fingerprint.matches(model.fit([1.0, 3.0]))
    (True, False)
    """

    model: Any
    fits: int
    record: Record

    @classmethod
    def of(cls, model: Any) -> Self:
        """The fingerprint of `model` as it is now. `None` has one too."""
        return cls(model, _attributes(model).get(_FITS, 0), _record(parts_of(model)))

    def matches(self, model: Any) -> bool:
        """Whether `model` is the same object, and is unchanged."""
        notes = _attributes(model)
        if model is not self.model or notes.get(_FITS, 0) != self.fits:
            return False
        return _changes(model, self.record) <= notes.get(_SCRATCH, set())


def note_fit(model: Any) -> None:
    """Let every fingerprint of a user's model see that it was fitted, however it keeps its state."""
    notes = _attributes(model)
    notes[_FITS] = notes.get(_FITS, 0) + 1


@contextmanager
def noting_scratch(model: Any) -> Iterator[None]:
    """Remember what a user's model alters while it draws, such as a counter or a cache. That is no part of its fit."""
    before = _record((path, part) for path, part in parts_of(model) if not isinstance(part, nn.Parameter))
    try:
        yield
    finally:
        if altered := _changes(model, before):
            notes = _attributes(model)
            notes[_SCRATCH] = notes.get(_SCRATCH, set()) | altered


def parts_of(model: Any) -> Iterator[tuple[Path, Any]]:
    """`model`, the modules, estimators, laws and functions that it reaches, and the values that a fit would change."""
    seen = set()

    def visit(path: Path, part: Any, in_estimator: bool) -> Iterator[tuple[Path, Any]]:
        yield path, part
        if not (_is_short(part) or is_holder(part) or not path) or id(part) in seen or len(path) > _MOST_DEPTH:
            return
        seen.add(id(part))
        in_estimator = is_estimator(part) or (in_estimator and _is_short(part))
        for name, child in list(_contents(part).items()):
            if in_estimator and "_" in (str(name)[:1], str(name)[-1:]):
                # What a fit has learnt. Another fit replaces it, which shows without looking into it.
                yield (*path, name), child
            elif in_estimator or _is_watched(part, name, child):
                yield from visit((*path, name), child, in_estimator)

    return visit((), model, False)


def is_estimator(value: Any) -> bool:
    """Whether `value` is fitted as scikit-learn's estimators and transformers are."""
    return hasattr(type(value), "fit") and hasattr(type(value), "get_params") and not isinstance(value, nn.Module)


def is_holder(value: Any) -> bool:
    """Whether `value` is a module, an estimator, a law, a model or a function, whose contents draws may rest on."""
    if value is None or type(value) in (bool, int, float, str, set, Tensor, np.ndarray, *_CONTAINERS):
        return False
    return isinstance(value, (nn.Module, BuiltInModel, *_WRAPPERS)) or is_estimator(value)


def _is_watched(holder: Any, name: Any, value: Any) -> bool:
    if isinstance(holder, nn.Module):
        if name in _OF_EVERY_MODULE:
            return False
        if name not in vars(holder):  # A parameter, a buffer or a submodule.
            return True
    if isinstance(holder, BuiltInModel):
        # Each fit replaces the schema. Their private tensors are never changed in place.
        return name in ("fitted_schema", "error_share") or (name == "fitted_predictor" and is_holder(value))
    if type(value) in _CONTAINERS:
        return _has_holder(value)
    keeps_arrays = not isinstance(holder, (nn.Module, FunctionType, partial, *_CONTAINERS))
    return is_holder(value) or (keeps_arrays and isinstance(value, Tensor | np.ndarray | float))


def _is_short(value: Any) -> bool:
    return type(value) in _CONTAINERS and len(value) <= _MOST_ITEMS


def _has_holder(container: Any, depth: int = 2) -> bool:
    if not depth or not _is_short(container):
        return False
    return any(is_holder(item) or _has_holder(item, depth - 1) for item in _contents(container).values())


def _contents(part: Any) -> Mapping[Any, Any]:
    """What `part` holds, by name or position."""
    if isinstance(part, nn.Module):
        # The public iterators over parameters and buffers take ten times as long.
        own = vars(part)
        return {**own, **own["_modules"], **own["_parameters"], **own["_buffers"]}
    if type(part) is dict:
        return part
    if type(part) in (list, tuple):
        return dict(enumerate(part))
    if isinstance(part, FunctionType):
        return _captured(part)
    if isinstance(part, MethodType):
        return {"self": part.__self__}
    if isinstance(part, partial):
        return dict(enumerate([part.func, *part.args, *part.keywords.values()]))
    return _attributes(part)


def _attributes(holder: Any) -> dict[str, Any]:
    return getattr(holder, "__dict__", {})


def _captured(function: FunctionType) -> dict[str, Any]:
    """What a function such as `lambda x: Normal(network(x), 1)` uses beside its arguments."""
    captured = {}
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if not isinstance(value, FunctionType) or value.__globals__ is function.__globals__:
            captured[name] = value
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            captured[name] = cell.cell_contents
    return captured


def _record(parts: Iterator[tuple[Path, Any]]) -> Record:
    record: Record = {}
    found = {path: part for path, part in parts if path}
    opened = {path[:-1] for path in found}
    for path, part in found.items():
        # Where a part's contents have their own tests, it may be replaced by an equal one.
        is_open = path in opened and not isinstance(part, FunctionType)
        test = partial(_has_form, type(part), _size(part)) if is_open else _test_of(part)
        record.setdefault(path[:-1], {})[path[-1]] = test
    return record


def _changes(model: Any, record: Record) -> set[Path]:
    """The recorded parts that differ now. They are looked up, which is far quicker than finding them was."""
    changed = set()
    contents: dict[Path, Mapping[Any, Any]] = {}
    for path, tests in record.items():
        holder = contents[path[:-1]].get(path[-1]) if path else model
        now = contents[path] = _contents(holder)
        for name, is_same in tests.items():
            if name not in now or not is_same(now[name]):
                changed.add((*path, name))
    return changed


def _test_of(part: Any) -> Callable[[Any], bool]:
    if isinstance(part, Tensor) and part.layout == torch.strided and not (nn.parameter.is_lazy(part) or part.is_meta):
        return partial(_is_tensor, part.shape, _digest(part).detach().clone())
    if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
        return partial(_is_array, part.shape, zlib.crc32(part.tobytes()))
    return partial(_is_object, part, _size(part))


def _is_tensor(shape: torch.Size, digest: Tensor, part: Any) -> bool:
    if not isinstance(part, Tensor) or part.shape != shape or part.is_meta:
        return False
    now = _digest(part)
    saved = digest if digest.device == now.device else digest.to(now.device)
    return torch.equal(now, saved) or bool(((now == saved) | (now.isnan() & saved.isnan())).all())


def _is_array(shape: tuple[int, ...], checksum: int, part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.shape == shape and zlib.crc32(part.tobytes()) == checksum


def _has_form(kind: type, size: int, part: Any) -> bool:
    return type(part) is kind and _size(part) == size


def _size(part: Any) -> int:
    """What grows when a layer or an item is appended, or an estimator is first fitted."""
    if isinstance(part, list | nn.Sequential | nn.ModuleList):
        return len(part)
    return len(_attributes(part)) if is_estimator(part) else 0


def _is_object(value: Any, size: int, part: Any) -> bool:
    """A number or text is known by its value, and any other object by its identity and its size."""
    if part is value:
        return _size(part) == size
    return isinstance(part, int | float | str | np.generic) and repr(part) == repr(value)


def _digest(tensor: Tensor) -> Tensor:
    """A small tensor itself; for a large one, exact sums of its bits, which are the same on every device."""
    if tensor.numel() <= _MOST_COPIED or tensor.element_size() not in _INTEGERS:
        return tensor
    bits = tensor.detach().reshape(-1).view(_INTEGERS[tensor.element_size()])
    whole = len(bits) // _DIGEST_WIDTH * _DIGEST_WIDTH
    table = bits[:whole].view(-1, _DIGEST_WIDTH)
    return torch.cat([table.sum(0), table.sum(1), bits[whole:].long()])
