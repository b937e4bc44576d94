"""Point forecasts from least squares, a scikit-learn estimator, a torch module or a function."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..core.conversion import as_tensor, to_numpy
from .inference import as_input_of, evaluating
from .scaling import Scaling
from .schema import Schema


class LeastSquares(NamedTuple):
    """The forecast `y_center + (x - x_center) @ slopes`."""

    x_center: Tensor
    y_center: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor) -> Self:
        x_scaling, y_scaling = Scaling.of(x), Scaling.of(y)
        solution = np.linalg.lstsq(to_numpy(x_scaling.standardize(x)), to_numpy(y - y_scaling.center))[0]
        slopes = torch.from_numpy(solution).to(y.device) / x_scaling.spread[:, None]
        slopes = torch.where(x_scaling.spread[:, None] > 0, slopes, 0)
        return cls(x_scaling.center, y_scaling.center, slopes.contiguous())

    def __call__(self, x: Tensor) -> Tensor:
        return self.y_center + (x - self.x_center) @ self.slopes


def check_predictor(predictor: Any) -> Any:
    if predictor is None or (not isinstance(predictor, type) and (_is_estimator(predictor) or callable(predictor))):
        return predictor
    raise ValueError(
        "predictor must be a scikit-learn regressor such as Ridge(), a trained torch module, a function from x to "
        f"forecasts, or None for least squares; not {predictor!r}."
    )


def needs_training(predictor: Any) -> bool:
    return predictor is None or _is_estimator(predictor)


def train(predictor: Any, x: Tensor, y: Tensor, schema: Schema, seed: int) -> Any:
    """Least squares for `None`, a fitted copy of an estimator, and anything else as it is."""
    if predictor is None:
        return LeastSquares.of(x, y)
    if not _is_estimator(predictor):
        return predictor
    from sklearn.multioutput import MultiOutputRegressor

    table, targets = _as_table(x, schema), to_numpy(y).copy()
    estimator = _seeded_copy(predictor, seed)
    try:
        estimator.fit(table, targets[:, 0] if schema.p == 1 else targets)
    except ValueError:
        # Not every estimator declares how many outputs it takes. Any other fault is raised again by these fits.
        return MultiOutputRegressor(_seeded_copy(predictor, seed)).fit(table, targets)
    return estimator


def predict(predictor: Any, x: Tensor, schema: Schema) -> Tensor:
    """Forecasts `[B, p]` for contexts `[B, q]`, on their device."""
    if _is_estimator(predictor):
        output = predictor.predict(_as_table(x, schema))
    else:
        with evaluating(predictor):
            output = predictor(as_input_of(predictor, x))
    forecasts = as_tensor(output, "The predictor's forecast", device=x.device).detach()
    if forecasts.shape != (len(x), schema.p) and not (schema.p == 1 and forecasts.shape == (len(x),)):
        raise ValueError(
            f"predictor must return one forecast for each row of x, of shape {[len(x), schema.p]}, but returned "
            f"{list(forecasts.shape)}."
        )
    return forecasts.reshape(len(x), schema.p)


def _is_estimator(predictor: Any) -> bool:
    return hasattr(predictor, "fit") and hasattr(predictor, "predict") and not isinstance(predictor, nn.Module)


def _seeded_copy(estimator: Any, seed: int) -> Any:
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    parameters = copy.get_params() if hasattr(copy, "get_params") else {}
    for name, value in parameters.items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            copy.set_params(**{name: seed % 2**32})
    return copy


def _as_table(x: Tensor, schema: Schema) -> Any:
    """A copy, since estimators may work in place, with the names by which a pipeline may pick its columns."""
    if schema.x_names is None:
        return to_numpy(x).copy()
    import pandas as pd

    return pd.DataFrame(to_numpy(x), columns=schema.x_names, copy=True)
