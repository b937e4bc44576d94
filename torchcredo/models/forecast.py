"""Scenario models made from a point forecast: alone, or with its past errors."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ..core.arguments import check_count
from .base import FittedModel, moved
from .predictors import LeastSquares, check_predictor, needs_training, predict, train
from .randomness import Noise
from .scaling import Scaling
from .schema import Schema, TrainingRows, fitted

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

    def get_state(self) -> dict[str, Any]:
        """The fitted model as JSON values and tensors, without a predictor of your own.

        That is your code: keep `fitted_predictor` yourself and pass it to `from_state`. The state says so under
        `"needs_predictor"`, and holds a few training contexts and their forecasts by which to recognise it.
        """
        schema = fitted(self.fitted_schema, self)
        built_in = isinstance(self.fitted_predictor, LeastSquares)
        return {
            "settings": self._settings(),
            "schema": schema.get_state(),
            "offsets": self._offsets,
            "needs_predictor": schema.q > 0 and not built_in,
            "least_squares": self.fitted_predictor._asdict() if built_in else None,
            "probe": self._probe,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], predictor: Any = None) -> Self:
        """The model that `get_state` described, with identical draws.

        Args:
            state: What `get_state` returned. The model is on the device of its tensors.
            predictor: The saved model's `fitted_predictor`, if you gave it one.

        Raises:
            ValueError: If a predictor is needed and is missing, or does not repeat the saved forecasts.
        """
        model = cls(predictor, **state["settings"])
        cls._restore(model, state)
        return model

    def _restore(self, state: dict[str, Any]) -> None:
        schema = Schema.from_state(state["schema"])
        if state["needs_predictor"]:
            _check_same_forecasts(self.predictor, state["probe"], schema)
            self.fitted_predictor = self.predictor
        elif state["least_squares"] is not None:
            self.fitted_predictor = LeastSquares(**state["least_squares"])
        self.fitted_schema = schema
        self._offsets = state["offsets"]
        self._probe = state["probe"]
        self._device = self._offsets.device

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
        if noise.common and isinstance(self.fitted_predictor, LeastSquares):
            forecasts = self.fitted_predictor.by_rows(x)
        else:
            forecasts = predict(self.fitted_predictor, x, schema)
        forecasts = forecasts.to(offsets.dtype)
        return offsets + forecasts if noise.common else offsets.add_(forecasts)

    def _move(self, device: torch.device) -> None:
        self._offsets = self._offsets.to(device)
        if self._probe is not None:
            self._probe = {name: part.to(device) for name, part in self._probe.items()}
        if isinstance(self.fitted_predictor, LeastSquares):
            self.fitted_predictor = moved(self.fitted_predictor, device)
        elif isinstance(self.fitted_predictor, nn.Module):
            self.fitted_predictor.to(device)

    def _settings(self) -> dict[str, Any]:
        return {"seed": self.seed}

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

    def __init__(self, predictor: Any = None, *, folds: int = 5, seed: int = 0) -> None:
        super().__init__(predictor, seed=seed)
        self.folds = check_count(folds, "folds", least=2)

    def _settings(self) -> dict[str, Any]:
        return {"folds": self.folds, "seed": self.seed}

    def _find_offsets(self, y: Tensor, x: Tensor | None, schema: Schema) -> Tensor:
        if x is None:
            return y
        if not needs_training(self.predictor):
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
