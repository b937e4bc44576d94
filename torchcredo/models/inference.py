"""Calling a user's function or torch module without changing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn


@contextmanager
def evaluating(function: object) -> Iterator[None]:
    """No gradients and, for a module, `eval()` mode; each submodule gets its own mode back."""
    training = [part for part in function.modules() if part.training] if isinstance(function, nn.Module) else []
    for part in training:
        part.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for part in training:
            part.training = True


def as_input_of(function: object, x: Tensor) -> Tensor:
    """`x` in the dtype and on the device of a module's weights; unchanged for a plain function."""
    weights = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    return next((x.to(weight) for weight in weights if weight.is_floating_point()), x)
