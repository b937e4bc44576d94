"""Scenarios from the past cases that a forest finds most like the present one."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_count
from ..data.conversion import distinct_rows, to_numpy
from ..data.schema import Schema, TrainingRows
from .arithmetic import Scaling, product_by_rows
from .base import FittedModel, fitted
from .randomness import Noise
from .trees import Trees

_FOLDS = 5
_PENALTIES = np.logspace(-2, 5, 15)
_LEAD_WITHOUT_FORECAST = 0.03
"""Sharp trees lean on the forecast. Where that earns no share of the draws, they must score this much better."""
_MOST_SCORED_ROWS = 1000
_SCORED_DRAWS = 400
_OVERSAMPLING = 8
_DRAWS_PER_BLOCK = 2**16
_LEAST_SKILL = 0.02
"""The share of a component's variance that its forecast must explain, out of fold, to be a feature of the trees."""
_LEAST_VARIANCE = 1e-12
"""Relative to the first component's. Below it a principal component is rounding error."""


class ForestModel(FittedModel):
    """Draws from the training rows whose contexts were most like `x`. It is the first model to try with covariates.

    Extra trees are fitted to the leading principal components of `y`, from `x` and an out-of-fold ridge forecast `f`.
    Each chooses its splits on a random half of the rows. With `L_t(x)` all the training rows in the leaf that `x`
    reaches in tree t of T, row i gets the weight

        w_i(x) = (1 / T) sum_t [i in L_t(x)] / |L_t(x)|.

    A draw picks a row by these weights. It is that row, `y_i`, or else the forecast plus that row's error,
    `f(x) + y_i - f_-i(x_i)`. The second kind follows a trend beyond the training rows, and so may also leave their
    range: a cost that was never negative can be drawn negative. Out-of-fold scores (CRPS) on the training rows choose
    the mixture of the two kinds, and whether a split tries a few of the features or all of them. Without `x` the
    draws are the training rows, resampled.

    `sample` draws independently. The draws that a `Credo` takes for a case are stratified along the first principal
    component, which steadies their tail quantiles.

    A saved forest holds its training scenarios.

    Args:
        trees: T, the number of trees.
        leaf_size: A leaf holds about this many training rows, or more. Larger leaves give smoother and wider laws.
        components: The most principal components of `y`, in standard units, that the trees are fitted to.
        seed: Decides the trees.

    Attributes:
        error_share: The share of draws that are the forecast plus an error, after a `fit` with `x`.

    >>> x = torch.linspace(0, 1, 200, dtype=torch.float64)
    >>> model = ForestModel().fit(torch.stack([x > 0.5, x < 0.5], dim=1), x=x)
    >>> model.sample(100, x=[0.1, 0.9]).mean(0).round().abs()
    tensor([[0., 1.],
            [1., 0.]], dtype=torch.float64)
    """

    _settings = ("trees", "leaf_size", "components", "seed")
    _rows: Tensor
    """The n training scenarios and then, if there were contexts, their n errors."""
    _slopes: Tensor
    """`[q, p + m]`, on x in standard units: of the forecast, and then of m of its principal components."""
    error_share = 0.0

    def __init__(self, trees: int = 100, *, leaf_size: int = 5, components: int = 16, seed: int = 0) -> None:
        self.trees = check_count(trees, "trees")
        self.leaf_size = check_count(leaf_size, "leaf_size")
        self.components = check_count(components, "components")
        self.seed = check_count(seed, "seed", least=0)

    def _state(self) -> dict[str, Any]:
        if not fitted(self.fitted_schema, self).q:
            return {"rows": self._rows}
        return {
            "rows": self._rows,
            "x_scaling": self._x_scaling._asdict(),
            "forecast": {"center": self._center, "slopes": self._slopes},
            "trees": self._trees._asdict(),
            "error_share": self.error_share,
            "oversampling": self._oversampling,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._rows = state["rows"]
        if "trees" in state:
            self._x_scaling = Scaling(**state["x_scaling"])
            self._center = state["forecast"]["center"]
            self._slopes = state["forecast"]["slopes"]
            self._trees = Trees(**state["trees"])
            # Files of format 2 have neither. Their saved scores rest on these values.
            self.error_share = state.get("error_share", 0.5)
            self._oversampling = state.get("oversampling", 1)

    def _fit(self, rows: TrainingRows) -> None:
        if rows.x is None:
            self._rows = rows.y.clone()
            self.error_share = 0.0
            return
        x_scaling = Scaling.of(rows.x)
        y_scaling = Scaling.of(rows.y)
        x = x_scaling.standardize(rows.x)
        y = y_scaling.standardize(rows.y)
        axes = _principal_axes(y, self.components)
        targets = y @ axes
        # Rows often come in time order. A fold is a run of them, so that the folds show how a forecast fares later.
        fold = torch.arange(len(y), device=y.device) * min(_FOLDS, len(y)) // len(y)
        slopes, forecasts = _ridge(x, y, fold)
        errors = (rows.y - y_scaling.restore(forecasts)).to(rows.y.dtype)
        forecasts = forecasts @ axes
        # A forecast without skill tells only a row's fold, and splits on it send all new cases to the same few leaves.
        skilled = (targets - forecasts).square().sum(0) < (1 - _LEAST_SKILL) * targets.square().sum(0)
        features = torch.cat([x, _mean_by_context(forecasts[:, skilled], x)], dim=1)

        # From here on, a row's number is its rank along the first principal component.
        order = targets[:, 0].argsort(stable=True)
        features, targets, forecasts, fold = (part[order] for part in (features, targets, forecasts, fold))
        self._trees, self.error_share = self._choose_law(features, targets, forecasts, fold)
        self._oversampling = _OVERSAMPLING
        self._slopes = torch.cat([slopes * y_scaling.spread, slopes @ axes[:, skilled]], dim=1)
        self._center = y_scaling.center
        self._x_scaling = x_scaling
        self._rows = torch.cat([rows.y[order], errors[order]])

    def _choose_law(self, features: Tensor, targets: Tensor, forecasts: Tensor, fold: Tensor) -> tuple[Trees, float]:
        """A forest and its share of errors. A smooth one's splits try a few of the features, and a sharp one's all."""
        random = np.random.default_rng(self.seed)
        halves = random.permuted(np.tile(np.arange(len(targets)) % 2 == 0, (self.trees, 1)), axis=1)
        leaf_size = math.ceil(self.leaf_size / 2)

        def grow(tried: str | None) -> tuple[Trees, float, float]:
            trees = Trees.grow(features, targets, halves, leaf_size=leaf_size, tried=tried, seed=self.seed)
            return trees, *_best_mixture(targets, forecasts, *_unseen_neighbours(trees, features, halves, fold))

        smooth, smooth_score, smooth_share = grow("sqrt")
        sharp, sharp_score, sharp_share = grow(None)
        lead = _LEAD_WITHOUT_FORECAST if sharp_share == 0 else 0.0
        if sharp_score < (1 - lead) * smooth_score:
            return sharp, sharp_share
        return smooth, smooth_share

    def _draw(self, schema: Schema, x: Tensor | None, noise: Noise) -> Tensor:
        if x is None:
            return self._rows[noise.choice(len(self._rows))]
        count = noise.shape[0]
        draws = self._rows.new_empty(count, len(x), schema.p)
        candidates = count * self._oversampling if noise.common else count
        step = max(1, _DRAWS_PER_BLOCK // count)
        if noise.common:
            # Each case sorts its candidates by their rank, and keeps one from each of K equal runs of them.
            tree, place, kind = (noise._replace(shape=(candidates, 1)).stratified() for _ in range(3))
            kept = (noise.stratified()[:, 0] * candidates).long() if candidates > count else None
        for block, contexts in zip(draws.split(step, dim=1), x.split(step), strict=True):
            if not noise.common:
                tree, place, kind = (noise._replace(shape=(count, len(contexts))).uniform() for _ in range(3))
            forecasts, features = self._forecasts_and_features(contexts)
            chosen = self._trees.neighbours(features, (tree * len(self._trees.roots)).long(), place)
            chosen += (kind < self.error_share) * (len(self._rows) // 2)
            if candidates > count:
                chosen = _sorted(chosen)[kept]
            as_error = chosen >= len(self._rows) // 2
            rows = self._rows.index_select(0, chosen.flatten()).view(block.shape)
            torch.addcmul(rows, as_error[..., None].to(rows.dtype), forecasts.to(rows.dtype), out=block)
        return draws

    def _forecasts_and_features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        p = len(self._center)
        standard = self._x_scaling.standardize(x)
        shifts = product_by_rows(standard, self._slopes)
        return self._center + shifts[:, :p], torch.cat([standard, shifts[:, p:]], dim=1)


def _sorted(numbers: Tensor) -> Tensor:
    """Sorted along the first axis. On the host, NumPy's vectorised sort is many times faster than torch's."""
    if numbers.device.type == "cpu":
        return torch.from_numpy(np.sort(numbers.numpy(), axis=0))
    return numbers.sort(0).values


def _ridge(x: Tensor, y: Tensor, fold: Tensor) -> tuple[Tensor, Tensor]:
    """Slopes `[q, p]` for rows in standard units, and each row's forecast `[n, p]` from the other folds.

    The penalty is the one with the least leave-one-out error.
    """
    if len(y) < 2:
        return y.new_zeros(x.shape[1], y.shape[1]), torch.zeros_like(y)
    from sklearn import linear_model, model_selection

    inputs = to_numpy(x)
    outputs = to_numpy(y)
    whole = linear_model.RidgeCV(_PENALTIES).fit(inputs, outputs)
    splits = model_selection.PredefinedSplit(to_numpy(fold))
    forecasts = model_selection.cross_val_predict(linear_model.Ridge(whole.alpha_), inputs, outputs, cv=splits)
    slopes = torch.from_numpy(whole.coef_.reshape(y.shape[1], x.shape[1]).T.copy())
    return slopes.to(y.device), torch.from_numpy(forecasts.reshape(y.shape)).to(y.device)


def _mean_by_context(forecasts: Tensor, x: Tensor) -> Tensor:
    """Rows with the same `x` get the same forecast, or the trees would part them by their folds."""
    context = distinct_rows(x)[1]
    sums = torch.zeros_like(forecasts).index_add_(0, context, forecasts)
    return sums[context] / context.bincount()[context, None]


def _unseen_neighbours(
    trees: Trees, features: Tensor, subsamples: np.ndarray, fold: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Training rows `[N]`, each with two independent neighbours from other folds, in trees that did not split on it."""
    random = np.random.default_rng(0)
    cases = np.arange(0, len(features), math.ceil(len(features) / _MOST_SCORED_ROWS))
    shape = (_SCORED_DRAWS, len(cases))
    trees_used = random.integers(len(subsamples), size=shape)
    arrays = (~subsamples[trees_used, cases], trees_used, random.random(shape), cases)
    unseen, tree, place, case = (torch.from_numpy(array).to(features.device) for array in arrays)
    neighbour = trees.neighbours(features[case], tree, place).long()
    usable = unseen & (fold[neighbour] != fold[case])
    paired = usable[1:] & usable[:-1]
    return case.expand(paired.shape)[paired], neighbour[1:][paired], neighbour[:-1][paired]


def _best_mixture(y: Tensor, forecasts: Tensor, case: Tensor, first: Tensor, second: Tensor) -> tuple[float, float]:
    """The least mean CRPS, `E|Y - y| - E|Y - Y'| / 2` summed over the columns, and the share s of errors that has it.

    For a mixture `(1 - s) R + s E` of neighbours' rows R and of forecasts plus their errors E, it is quadratic in s.
    """
    errors = y - forecasts
    row, other_row = y[first], y[second]
    shifted, other_shifted = forecasts[case] + errors[first], forecasts[case] + errors[second]

    def distance(one: Tensor, other: Tensor) -> float:
        return float((one - other).abs().sum()) / max(len(case), 1)

    among_rows = distance(row, other_row)
    among_shifted = distance(shifted, other_shifted)
    rows_score = (distance(row, y[case]) + distance(other_row, y[case]) - among_rows) / 2
    shifted_score = (distance(shifted, y[case]) + distance(other_shifted, y[case]) - among_shifted) / 2
    curvature = (distance(row, other_shifted) + distance(shifted, other_row) - among_rows - among_shifted) / 2
    shares = np.linspace(0, 1, 21)
    scores = (1 - shares) * rows_score + shares * shifted_score - shares * (1 - shares) * curvature
    return float(scores.min()), float(shares[scores.argmin()])


def _principal_axes(y: Tensor, most: int) -> Tensor:
    """The directions `[p, m]` in which centred rows `[n, p]` vary most, each with its largest entry positive."""
    _, spreads, directions = torch.linalg.svd(y, full_matrices=False)
    varying = int((spreads.square() > _LEAST_VARIANCE * spreads[0].square()).sum())
    axes = directions[: max(1, min(most, varying))].T
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
