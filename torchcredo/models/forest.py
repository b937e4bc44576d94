"""Scenarios from the past cases that a forest finds most like the present one."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..core.arguments import check_count
from .base import FittedModel, moved
from .blocks import product_by_rows
from .randomness import Noise
from .ridge import Ridge
from .scaling import Scaling
from .schema import Schema, TrainingRows, fitted
from .trees import Trees

_FOLDS = 5
_ERROR_SHARE = 0.5
_DRAWS_PER_BLOCK = 2**16
_LEAST_SKILL = 0.02
"""The share of a component's variance that its forecast must explain, out of fold, to be a feature of the trees."""
_LEAST_VARIANCE = 1e-12
"""Relative to the first component's. Below it a principal component is rounding error."""


class _Forecast(NamedTuple):
    """The ridge forecast, as a function of x in standard units."""

    center: Tensor  # [p]
    slopes: Tensor  # [q, p + m]: of the forecast in the user's units, and then of m of its principal components


class _Picks(NamedTuple):
    """The random choices behind the draws, each `[K, B]`, or `[K, 1]` if all contexts share them."""

    tree: Tensor
    place: Tensor  # In [0, 1): which of the leaf's rows.
    as_error: Tensor  # Whether the draw is the forecast plus that row's error.


class ForestModel(FittedModel):
    """Draws from the training rows whose contexts were most like `x`. It is the first model to try with covariates.

    Extra trees are fitted to the leading principal components of `y`, from `x` and an out-of-fold ridge forecast `f`.
    With `L_t(x)` the training rows in the leaf that `x` reaches in tree t of T, row i gets the weight

        w_i(x) = (1 / T) sum_t [i in L_t(x)] / |L_t(x)|.

    A draw picks a row by these weights. Half the draws are that row, `y_i`. The other half are the forecast plus that
    row's error, `f(x) + y_i - f_-i(x_i)`, which follows a trend beyond the training rows, and so may also leave their
    range: a cost that was never negative can be drawn negative. Without `x` the draws are the training rows, resampled.

    Args:
        trees: T, the number of trees.
        leaf_size: The fewest training rows in a leaf. Larger leaves give smoother and wider laws.
        components: The most principal components of `y`, in standard units, that the trees are fitted to.
        seed: Decides the folds and the trees.

    >>> x = torch.linspace(0, 1, 200, dtype=torch.float64)
    >>> model = ForestModel().fit(torch.stack([x > 0.5, x < 0.5], dim=1), x=x)
    >>> model.sample(100, x=[0.1, 0.9]).mean(0).round().abs()
    tensor([[0., 1.],
            [1., 0.]], dtype=torch.float64)
    """

    _rows: Tensor
    """The n training scenarios and then, if there were contexts, their n errors."""

    def __init__(self, trees: int = 100, *, leaf_size: int = 5, components: int = 16, seed: int = 0) -> None:
        self.trees = check_count(trees, "trees")
        self.leaf_size = check_count(leaf_size, "leaf_size")
        self.components = check_count(components, "components")
        self.seed = check_count(seed, "seed", least=0)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self._settings().items())
        return f"ForestModel({settings})"

    def get_state(self) -> dict[str, Any]:
        """The fitted model as JSON values and tensors. They include its training scenarios."""
        schema = fitted(self.fitted_schema, self)
        state = {"settings": self._settings(), "schema": schema.get_state(), "rows": self._rows}
        if schema.q:
            state["x_scaling"] = self._x_scaling._asdict()
            state["forecast"] = self._forecast._asdict()
            state["trees"] = self._trees._asdict()
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any], predictor: None = None) -> Self:
        """The model that `get_state` described, with identical draws. It has no predictor."""
        model = cls(**state["settings"])
        cls._restore(model, state)
        return model

    def _restore(self, state: dict[str, Any]) -> None:
        self.fitted_schema = Schema.from_state(state["schema"])
        self._rows = state["rows"]
        self._device = self._rows.device
        if self.fitted_schema.q:
            self._x_scaling = Scaling(**state["x_scaling"])
            self._forecast = _Forecast(**state["forecast"])
            self._trees = Trees(**state["trees"])

    def _settings(self) -> dict[str, int]:
        return {"trees": self.trees, "leaf_size": self.leaf_size, "components": self.components, "seed": self.seed}

    def _fit(self, rows: TrainingRows) -> None:
        if rows.x is None:
            self._rows = rows.y.clone()
            return
        x_scaling = Scaling.of(rows.x)
        y_scaling = Scaling.of(rows.y)
        x = x_scaling.standardize(rows.x)
        y = y_scaling.standardize(rows.y)
        axes = _principal_axes(y, self.components)
        ridge = Ridge.of(x, y, _FOLDS, self.seed)
        # A forecast without skill tells only a row's fold, and splits on it send all new cases to the same few leaves.
        unexplained = ((y - ridge.out_of_fold) @ axes).square().sum(0)
        forecast_axes = axes[:, unexplained < (1 - _LEAST_SKILL) * (y @ axes).square().sum(0)]
        features = torch.cat([x, ridge.out_of_fold @ forecast_axes], dim=1)
        self._trees = Trees.grow(features, y @ axes, count=self.trees, leaf_size=self.leaf_size, seed=self.seed)
        errors = (rows.y - y_scaling.restore(ridge.out_of_fold)).to(rows.y.dtype)
        slopes = torch.cat([ridge.slopes * y_scaling.spread, ridge.slopes @ forecast_axes], dim=1)
        self._forecast = _Forecast(y_scaling.center, slopes)
        self._x_scaling = x_scaling
        self._rows = torch.cat([rows.y, errors])

    def _move(self, device: torch.device) -> None:
        self._rows = self._rows.to(device)
        if fitted(self.fitted_schema, self).q:
            self._x_scaling = moved(self._x_scaling, device)
            self._forecast = moved(self._forecast, device)
            self._trees = moved(self._trees, device)

    def _draw(self, schema: Schema, x: Tensor | None, noise: Noise) -> Tensor:
        if x is None:
            return self._rows[noise.choice(len(self._rows))]
        count = noise.shape[0]
        draws = self._rows.new_empty(count, len(x), schema.p)
        shared = self._picks(noise) if noise.common else None
        step = max(1, _DRAWS_PER_BLOCK // count)
        for block, contexts in zip(draws.split(step, dim=1), x.split(step), strict=True):
            picks = shared or self._picks(noise._replace(shape=(count, len(contexts))))
            self._draw_block(contexts, picks, block)
        return draws

    def _picks(self, noise: Noise) -> _Picks:
        uniform = noise.stratified if noise.common else noise.uniform
        tree = (uniform() * len(self._trees.roots)).long()
        return _Picks(tree=tree, place=uniform(), as_error=uniform() < _ERROR_SHARE)

    def _draw_block(self, x: Tensor, picks: _Picks, out: Tensor) -> None:
        p = out.shape[2]
        standard = self._x_scaling.standardize(x)
        shifts = product_by_rows(standard, self._forecast.slopes)
        forecasts = (self._forecast.center + shifts[:, :p]).to(out.dtype)
        features = torch.cat([standard, shifts[:, p:]], dim=1)
        neighbours = self._trees.neighbours(features, picks.tree, picks.place)
        chosen = neighbours + picks.as_error * (len(self._rows) // 2)
        rows = self._rows.index_select(0, chosen.flatten()).view(out.shape)
        torch.addcmul(rows, picks.as_error[..., None].to(out.dtype), forecasts, out=out)


def _principal_axes(y: Tensor, most: int) -> Tensor:
    """The directions `[p, m]` in which centred rows `[n, p]` vary most, each with its largest entry positive."""
    _, spreads, directions = torch.linalg.svd(y, full_matrices=False)
    varying = int((spreads.square() > _LEAST_VARIANCE * spreads[0].square()).sum())
    axes = directions[: max(1, min(most, varying))].T
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
