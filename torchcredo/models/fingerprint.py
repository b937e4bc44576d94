"""Noticing that a model has changed, which voids a calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from .parts import Path, holders, values

_NOTES = "_credo_notes"
_MOST_COPIED = 2**16
_DIGEST_WIDTH = 1021
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A record of a model, by which any later change to it can be told.

    It sees another fit, and any change to the parameters and buffers of a module, the fit of an estimator, or the
    arrays of a distribution or of the model itself. It follows attributes and closures to find them. A move to another
    device is no change, and nor is whatever the model's own `sample` alters.

    >>> from torchcredo.models import ResidualModel
    >>> model = ResidualModel().fit([1.0, 2.0])
    >>> fingerprint = Fingerprint.of(model)
    >>> fingerprint.matches(model), fingerprint.matches(model.fit([1.0, 3.0]))
    (True, False)
    """

    model: Any
    fits: int
    records: dict[Path, "_Record"]

    @classmethod
    def of(cls, model: Any) -> Self:
        """The fingerprint of `model` as it is now. `None` has one too."""
        return cls(model, _notes(model).fits, {path: _record(value) for path, value in _read(model).items()})

    def matches(self, model: Any) -> bool:
        """Whether `model` is the same object, and is unchanged."""
        notes = _notes(model)
        if model is not self.model or notes.fits != self.fits:
            return False
        return _changes(self.records, _read(model)) <= notes.scratch


@dataclass
class _Notes:
    """What the library has learnt of a user's model. It is kept on the model, so that copies carry it too."""

    fits: int = 0
    scratch: set[Path] = field(default_factory=set)


def note_fit(model: Any) -> None:
    """Let every fingerprint of a user's model see that it was fitted, however it keeps its state."""
    notes = _notes(model)
    notes.fits += 1
    _keep(model, notes)


@contextmanager
def noting_scratch(model: Any) -> Iterator[None]:
    """Remember what a user's model alters while it draws, such as a counter or a cache. That is no part of its fit."""
    before = {path: _record(value) for path, value in _read(model).items() if not isinstance(value, nn.Parameter)}
    try:
        yield
    finally:
        if altered := _changes(before, _read(model)):
            notes = _notes(model)
            notes.scratch |= altered
            _keep(model, notes)


def _notes(model: Any) -> _Notes:
    return getattr(model, "__dict__", {}).get(_NOTES) or _Notes()


def _keep(model: Any, notes: _Notes) -> None:
    if hasattr(model, "__dict__"):
        vars(model)[_NOTES] = notes


def _read(model: Any) -> dict[Path, Any]:
    return {(*path, name): value for path, holder in holders(model).items() for name, value in values(holder)}


def _changes(records: dict[Path, "_Record"], now: dict[Path, Any]) -> set[Path]:
    return {path for path, record in records.items() if path not in now or not record.matches(now[path])}


class _Numbers(NamedTuple):
    """A copy of a small array, or a digest of a large one."""

    shape: tuple[int, ...]
    summary: Tensor

    def matches(self, value: Any) -> bool:
        tensor = _as_numbers(value)
        if tensor is None or tensor.shape != self.shape:
            return False
        now = _summary(tensor)
        saved = self.summary if self.summary.device == now.device else self.summary.to(now.device)
        return torch.equal(now, saved) or bool(((now == saved) | (now.isnan() & saved.isnan())).all())


class _Object(NamedTuple):
    """Anything else: a number or text by its value, and an object by its identity and, for a list, its length."""

    value: Any
    length: int | None

    def matches(self, value: Any) -> bool:
        if value is self.value:
            return self.length is None or len(value) == self.length
        return isinstance(value, int | float | str | np.generic) and repr(value) == repr(self.value)


_Record = _Numbers | _Object


def _record(value: Any) -> _Record:
    tensor = _as_numbers(value)
    if tensor is None:
        return _Object(value, len(value) if isinstance(value, list) else None)
    return _Numbers(tensor.shape, _summary(tensor).detach().clone())


def _as_numbers(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        is_plain = value.layout == torch.strided and not nn.parameter.is_lazy(value) and not value.is_meta
        return value if is_plain else None
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return torch.from_numpy(np.frombuffer(bytearray(value.tobytes() or b"0"), np.uint8))
    return None


def _summary(tensor: Tensor) -> Tensor:
    """A small tensor itself; for a large one, exact sums of its bits, which are the same on every device."""
    if tensor.numel() <= _MOST_COPIED or tensor.element_size() not in _INTEGERS:
        return tensor
    bits = tensor.detach().reshape(-1).view(_INTEGERS[tensor.element_size()])
    whole = len(bits) // _DIGEST_WIDTH * _DIGEST_WIDTH
    table = bits[:whole].view(-1, _DIGEST_WIDTH)
    return torch.cat([table.sum(0), table.sum(1), bits[whole:].long()])
