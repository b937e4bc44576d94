"""Point forecasts from least squares, a scikit-learn estimator, a torch module or a function."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..data.conversion import as_tensor, column_names, to_numpy
from .blocks import product_by_rows
from .inference import as_input_of, evaluating
from .parts import is_estimator
from .scaling import Scaling
from .schema import Schema


class LeastSquares(NamedTuple):
    """The forecast `y_center + (x - x_center) @ slopes`."""

    x_center: Tensor
    y_center: Tensor
    slopes: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor) -> Self:
        x_scaling = Scaling.of(x)
        y_scaling = Scaling.of(y)
        solution = np.linalg.lstsq(to_numpy(x_scaling.standardize(x)), to_numpy(y - y_scaling.center))[0]
        slopes = torch.from_numpy(solution).to(y.device) / x_scaling.spread[:, None]
        slopes = torch.where(x_scaling.spread[:, None] > 0, slopes, 0)
        return cls(x_scaling.center, y_scaling.center, slopes.contiguous())

    def __call__(self, x: Tensor) -> Tensor:
        return self.y_center + (x - self.x_center) @ self.slopes

    def by_rows(self, x: Tensor) -> Tensor:
        """The same forecast, rounded in a way that does not depend on the batch."""
        return self.y_center + product_by_rows(x - self.x_center, self.slopes)


def check_predictor(predictor: Any) -> Any:
    if predictor is None or (not isinstance(predictor, type) and (_is_regressor(predictor) or callable(predictor))):
        return predictor
    raise ValueError(
        "predictor must be a scikit-learn regressor such as Ridge(), a trained torch module, a function from x to "
        f"forecasts, or None for least squares; not {predictor!r}."
    )


def needs_training(predictor: Any) -> bool:
    return predictor is None or _is_regressor(predictor)


def takes_tables(predictor: Any) -> bool:
    """Whether `predictor` is an estimator, or a method of one, such as `pipeline.predict`."""
    return _is_regressor(predictor) or is_estimator(getattr(predictor, "__self__", None))


def train(predictor: Any, x: Tensor, y: Tensor, schema: Schema, seed: int) -> Any:
    """Least squares for `None`, a fitted copy of an estimator, and anything else as it is."""
    if predictor is None:
        return LeastSquares.of(x, y)
    if not _is_regressor(predictor):
        return predictor
    from sklearn.multioutput import MultiOutputRegressor

    table = as_table(x, schema.x_names)
    targets = to_numpy(y).copy()
    estimator = _seeded_copy(predictor, seed)
    try:
        estimator.fit(table, targets[:, 0] if schema.p == 1 else targets)
    except ValueError:
        # Not every estimator declares how many outputs it takes. Any other fault is raised again by these fits.
        return MultiOutputRegressor(_seeded_copy(predictor, seed)).fit(table, targets)
    return estimator


def predict(predictor: Any, x: Tensor, schema: Schema) -> Tensor:
    """Forecasts `[B, p]` for contexts `[B, q]`, on their device."""
    if _is_regressor(predictor):
        output = predictor.predict(_as_input(predictor, x, schema.x_names))
    elif takes_tables(predictor):
        output = predictor(_as_input(predictor.__self__, x, schema.x_names))
    else:
        with evaluating(predictor):
            output = predictor(as_input_of(predictor, x))
    same_columns = set(column_names(output) or ()) == set(schema.y_names or ())
    columns = schema.y_names if same_columns else None
    forecasts = as_tensor(output, "The predictor's forecast", columns=columns, device=x.device).detach()
    if forecasts.shape != (len(x), schema.p) and not (schema.p == 1 and forecasts.shape == (len(x),)):
        raise ValueError(
            f"predictor must return one forecast for each row of x, of shape {[len(x), schema.p]}, but returned "
            f"{list(forecasts.shape)}."
        )
    return forecasts.reshape(len(x), schema.p)


def _is_regressor(predictor: Any) -> bool:
    return hasattr(predictor, "fit") and hasattr(predictor, "predict") and not isinstance(predictor, nn.Module)


def _seeded_copy(estimator: Any, seed: int) -> Any:
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    parameters = copy.get_params() if hasattr(copy, "get_params") else {}
    for name, value in parameters.items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            copy.set_params(**{name: seed % 2**32})
    return copy


def _as_input(estimator: Any, x: Tensor, names: list[str] | None) -> Any:
    """`x`, whose columns are called `names`, in the form in which `estimator` was fitted."""
    if not hasattr(estimator, "feature_names_in_"):
        return as_table(x, None if hasattr(estimator, "n_features_in_") else names)
    expected = list(estimator.feature_names_in_)
    if names is None:
        return as_table(x, expected if len(expected) == x.shape[1] else None)
    table = as_table(x, names)
    return table[expected] if set(expected) <= set(names) else table


def as_table(x: Tensor, names: list[str] | None) -> Any:
    """A copy, since estimators may work in place, with the names by which a pipeline may pick its columns."""
    if names is None:
        return to_numpy(x).copy()
    import pandas as pd

    return pd.DataFrame(to_numpy(x), columns=names, copy=True)
