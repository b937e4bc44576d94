"""Scenario models made from a point forecast: alone, or with its past errors."""

from contextlib import suppress
from copy import deepcopy
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..core.arguments import check_count
from ..data.columns import as_pandas, is_frame, label_order
from ..data.conversion import as_tensor, to_numpy
from ..data.schema import Schema, TrainingRows
from .adapters import as_input_of, evaluating
from .arithmetic import Scaling, product_by_rows
from .base import FittedModel, fitted
from .fingerprint import is_estimator, parts_of
from .randomness import Noise

_PROBE_ROWS = 8
_PROBE_TOLERANCE = 1e-4  # A float32 network rounds differently on another machine.


class ForecastModel(FittedModel):
    """Draws are `forecast(x)` plus a random row of `offsets`. Without `x` the forecast is zero."""

    def __init__(self, predictor: Any = None, *, seed: int = 0) -> None:
        self.predictor = check_predictor(predictor)
        self.seed = check_count(seed, "seed", least=0)
        self.fitted_predictor: Any = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.predictor is None else repr(self.predictor)})"

    def to(self, device: torch.device | str) -> Self:
        """Move the model to `device`, in place, with a predictor that is a torch module, and return it."""
        if isinstance(self.fitted_predictor, nn.Module):
            self.fitted_predictor.to(device)
        return super().to(device)

    @classmethod
    def from_state(cls, state: dict[str, Any], predictor: Any = None) -> Self:
        """The model that `get_state` described, with identical draws.

        A predictor of your own is your code, and no part of the state. The state says so under `"needs_predictor"`,
        and holds a few training contexts and their forecasts by which to recognise it.

        Args:
            state: What `get_state` returned. The model is on the device of its tensors.
            predictor: The saved model's `fitted_predictor`, if you gave it one.

        Raises:
            ValueError: If a predictor is needed and is missing, or does not repeat the saved forecasts.
        """
        model = super().from_state(state)
        model.predictor = check_predictor(predictor)
        if state["needs_predictor"]:
            _check_same_forecasts(predictor, state["probe"], fitted(model.fitted_schema, model))
            model.fitted_predictor = predictor
        return model

    def _state(self) -> dict[str, Any]:
        built_in = isinstance(self.fitted_predictor, LeastSquares)
        return {
            "offsets": self._offsets,
            "needs_predictor": self._probe is not None and not built_in,
            "least_squares": self.fitted_predictor._asdict() if built_in else None,
            "probe": self._probe,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if state["least_squares"] is not None:
            self.fitted_predictor = LeastSquares(**state["least_squares"])
        self._offsets = state["offsets"]
        self._probe = state["probe"]

    def _fit(self, rows: TrainingRows) -> None:
        schema, y, x = rows
        offsets = self._find_offsets(y, x, schema).to(y.dtype, copy=True)
        predictor = None
        probe = None
        if x is not None:
            predictor = train(self.predictor, x, y, schema, self.seed)
            contexts = x[:_PROBE_ROWS].clone()
            probe = {"x": contexts, "forecast": predict(predictor, contexts, schema).clone()}
        self.fitted_predictor = predictor
        self._offsets = offsets
        self._probe = probe

    def _draw(self, schema: Schema, x: Tensor | None, noise: Noise) -> Tensor:
        offsets = self._offsets[noise.choice(len(self._offsets))]
        if x is None:
            return offsets
        forecasts = predict(self.fitted_predictor, x, schema).to(offsets.dtype)
        return offsets + forecasts if noise.common else offsets.add_(forecasts)

    def _find_offsets(self, y: Tensor, x: Tensor | None, schema: Schema) -> Tensor:
        raise NotImplementedError


class PointModel(ForecastModel):
    """The forecast alone: every draw is the same, so the `mc` risk is 0 or 1. It is a baseline to compare with.

    Args:
        predictor: As for `ResidualModel`. Without `x` it is not used, and the forecast is the mean of `y`.
        seed: Decides any `random_state` of the regressor that is `None`.

    >>> PointModel().fit([[1.0, 4.0], [3.0, 6.0]]).sample(1)
    tensor([[2., 5.]], dtype=torch.float64)
    """

    def _find_offsets(self, y: Tensor, x: Tensor | None, schema: Schema) -> Tensor:
        return Scaling.of(y).center[None] if x is None else torch.zeros_like(y[:1])


class ResidualModel(ForecastModel):
    """A forecast plus one of its past errors: `f(x) + (y_i - f_-i(x_i))`, for a random training row i.

    `f_-i` is fitted without the fold that holds row i. Errors are drawn as whole rows, so they keep their
    correlations; their law does not depend on `x`. Without `x` the predictor is not used, and the draws are the
    training rows, resampled.

    Args:
        predictor: A scikit-learn regressor, which is copied and fitted, once for each output if it takes only one;
            or `None` for least squares; or a trained torch module or a function from a tensor `[B, q]` to `[B, p]`,
            which is used as it is. **Fit a trained predictor's errors on rows that it has not seen**, or they will
            be too small.
        folds: The number of folds.
        seed: Decides the folds, and any `random_state` of the regressor that is `None`.

    Attributes:
        fitted_predictor: `f`, after a `fit` with `x`.
    """

    _settings = ("folds", "seed")

    def __init__(self, predictor: Any = None, *, folds: int = 5, seed: int = 0) -> None:
        super().__init__(predictor, seed=seed)
        self.folds = check_count(folds, "folds", least=2)

    def _find_offsets(self, y: Tensor, x: Tensor | None, schema: Schema) -> Tensor:
        if x is None:
            return y
        if self.predictor is not None and not _is_regressor(self.predictor):
            return y - predict(self.predictor, x, schema)
        if len(y) < 2:
            raise ValueError("y has one row, but out-of-fold errors need at least 2. Give more rows.")
        order = torch.randperm(len(y), generator=torch.Generator().manual_seed(self.seed), device="cpu")
        fold_of_row = order.to(y.device) % self.folds
        errors = torch.empty_like(y, dtype=torch.float64)
        for fold in range(min(self.folds, len(y))):
            held = fold_of_row == fold
            predictor = train(self.predictor, x[~held], y[~held], schema, self.seed)
            errors[held] = y[held].double() - predict(predictor, x[held], schema)
        return errors


def _check_same_forecasts(predictor: Any, probe: dict[str, Tensor], schema: Schema) -> None:
    remedy = "Pass the saved model's fitted_predictor."
    if predictor is None:
        raise ValueError(f"This model was saved without its predictor, which is your own code. {remedy}")
    try:
        forecast = predict(predictor, probe["x"], schema)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"predictor cannot repeat the saved forecasts ({error}). {remedy}") from error
    saved = probe["forecast"]
    if ((forecast - saved).abs() > _PROBE_TOLERANCE * saved.abs().amax(0)).any():
        raise ValueError(f"predictor gives other forecasts than the one that was saved. {remedy}")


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
        return self.y_center + product_by_rows(x - self.x_center, self.slopes)


def check_predictor(predictor: Any) -> Any:
    if predictor is None or (not isinstance(predictor, type) and (_is_regressor(predictor) or callable(predictor))):
        return predictor
    raise ValueError(
        "predictor must be a scikit-learn regressor such as Ridge(), a trained torch module, a function from x to "
        f"forecasts, or None for least squares; not {predictor!r}."
    )


def takes_tables(predictor: Any) -> bool:
    """Whether `predictor` is an estimator, or a method of one, such as `pipeline.predict`."""
    return _is_regressor(predictor) or is_estimator(getattr(predictor, "__self__", None))


def train(predictor: Any, x: Tensor, y: Tensor, schema: Schema, seed: int) -> Any:
    """Least squares for `None`, a fitted copy of an estimator, and anything else as it is."""
    if predictor is None:
        return LeastSquares.of(x, y)
    if not _is_regressor(predictor):
        return predictor
    if schema.encoder is None or schema.encoder.is_plain:
        return _fitted_copy(predictor, schema.table(x), y, seed)
    try:
        estimator = _fitted_copy(predictor, schema.table(x), y, seed)
        # A linear model can be fitted on a frame of dates alone, and fails only here.
        estimator.predict(schema.table(x[:1]))
        return estimator
    except (TypeError, ValueError):
        # An estimator that cannot take text, dates or gaps gets them encoded.
        with suppress(TypeError, ValueError):
            return _fitted_copy(predictor, to_numpy(x).copy(), y, seed)
        raise


def _fitted_copy(predictor: Any, table: Any, y: Tensor, seed: int) -> Any:
    from sklearn.multioutput import MultiOutputRegressor

    targets = to_numpy(y).copy()
    estimator = _seeded_copy(predictor, seed)
    try:
        estimator.fit(table, targets[:, 0] if y.shape[1] == 1 else targets)
    except ValueError:
        # Not every estimator declares how many outputs it takes. Any other fault is raised again by these fits.
        return MultiOutputRegressor(_seeded_copy(predictor, seed)).fit(table, targets)
    return estimator


def predict(predictor: Any, x: Tensor, schema: Schema) -> Tensor:
    """Forecasts `[B, p]` for contexts `[B, q]`, on their device."""
    if _is_regressor(predictor):
        output = predictor.predict(_as_input(predictor, x, schema))
    elif takes_tables(predictor):
        output = predictor(_as_input(predictor.__self__, x, schema))
    else:
        with evaluating(predictor):
            contexts = as_input_of(predictor, x)
            takes_numbers = isinstance(predictor, nn.Module | LeastSquares)
            output = predictor(contexts if takes_numbers else schema.as_given(contexts))
    output = as_pandas(output)
    if is_frame(output) and (order := label_order(output.columns, schema.columns.get("y"), "the forecast")):
        output = output.iloc[:, order]
    forecasts = as_tensor(output, "The predictor's forecast", device=x.device).detach()
    if forecasts.shape != (len(x), schema.p) and not (schema.p == 1 and forecasts.shape == (len(x),)):
        raise ValueError(
            f"predictor must return one forecast for each row of x, of shape {[len(x), schema.p]}, but returned "
            f"{list(forecasts.shape)}."
        )
    return forecasts.reshape(len(x), schema.p)


def _is_regressor(predictor: Any) -> bool:
    # A StackingRegressor hides its predict method until it is fitted.
    predicts = hasattr(predictor, "predict") or (is_estimator(predictor) and hasattr(type(predictor), "predict"))
    return predicts and hasattr(predictor, "fit") and not isinstance(predictor, nn.Module)


def _seeded_copy(estimator: Any, seed: int) -> Any:
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    # A FrozenEstimator is its own clone, and a later fit of the estimator inside it must not reach ours.
    own = {id(part) for _, part in parts_of(estimator) if is_estimator(part)}
    if any(id(part) in own for _, part in parts_of(copy)):
        copy = deepcopy(copy)
    parameters = copy.get_params() if hasattr(copy, "get_params") else {}
    for name, value in parameters.items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            copy.set_params(**{name: seed % 2**32})
    return copy


def _as_input(estimator: Any, x: Tensor, schema: Schema) -> Any:
    """A copy of `x`, since estimators may work in place, in the form in which `estimator` was fitted."""
    if not hasattr(estimator, "feature_names_in_"):
        return to_numpy(x).copy() if hasattr(estimator, "n_features_in_") else schema.table(x)
    expected = list(estimator.feature_names_in_)
    table = schema.table(x)
    if is_frame(table):
        return table[expected] if set(expected) <= set(table.columns) else table
    return Schema({"x": expected}).table(x) if len(expected) == x.shape[1] else table
