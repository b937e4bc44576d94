"""Calling a user's function or torch module without changing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn


@contextmanager
def in_mode(function: object, *, training: bool) -> Iterator[None]:
    """Put a module in `train()` or `eval()` mode; afterwards each submodule gets its own mode back."""
    parts = function.modules() if isinstance(function, nn.Module) else ()
    switched = [part for part in parts if part.training != training]
    for part in switched:
        part.training = training
    try:
        yield
    finally:
        for part in switched:
            part.training = not training


@contextmanager
def evaluating(function: object) -> Iterator[None]:
    with in_mode(function, training=False), torch.no_grad():
        yield


def as_input_of(function: object, x: Tensor) -> Tensor:
    """`x` in the dtype and on the device of a module's weights; unchanged for a plain function."""
    weights = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    return next((x.to(weight) for weight in weights if weight.is_floating_point()), x)
