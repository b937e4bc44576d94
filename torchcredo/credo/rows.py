"""Reading the rows that a `Credo` is fitted and calibrated on."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.conversion import ArrayLike, as_rows, check_same_rows, to_numpy
from ..models import PointModel, ResidualModel

Rows = tuple[Tensor, Tensor | None]
"""Scenarios and their contexts."""


def read_rows(y: ArrayLike, x: ArrayLike, width: int | None, columns: dict[str, Any], like: Rows | None = None) -> Rows:
    """Copies of `y` and `x`, in the order of `columns` and as wide as the rows `like`."""
    check_same_rows(y, x)
    width = width or (None if like is None else like[0].shape[1])
    scenarios = as_rows(y, "y", width=width, columns=columns["y"]).detach().clone()
    if x is None:
        return scenarios, None
    width = None if like is None or like[1] is None else like[1].shape[1]
    contexts = as_rows(x, "x", width=width, columns=columns["x"]).detach().to(scenarios, copy=True)
    if len(contexts) != len(scenarios):
        raise ValueError(f"x has {len(contexts)} rows but y has {len(scenarios)}. Give one context for each row.")
    return scenarios, contexts


def check_contexts(x: ArrayLike, earlier: Tensor | None, step: str) -> Tensor | None:
    if x is None and earlier is not None:
        raise ValueError(f"x was given to {step} but is missing here. Pass x at every step, or at none.")
    if x is not None and earlier is None:
        raise ValueError(f"x is given here but was missing in {step}. Pass x at every step, or at none.")
    return earlier


def contexts_for(model: Any, x: Tensor | None, names: list[str] | None) -> ArrayLike:
    """A scikit-learn pipeline may pick its columns by name. Every other model gets the tensor."""
    if x is None or names is None or not isinstance(model, ResidualModel | PointModel):
        return x
    import pandas as pd

    return pd.DataFrame(to_numpy(x), columns=names) if hasattr(model.predictor, "fit") else x


def joined(y: Tensor, x: Tensor | None) -> np.ndarray:
    return to_numpy(y if x is None else torch.cat([y, x], 1))
