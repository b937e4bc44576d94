"""A Gaussian mixture fitted by EM."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_count
from ..core.conversion import ArrayLike, to_numpy
from .randomness import normal, uniform
from .scaling import Scaling
from .schema import Schema, fitted, read_training_rows


class _Components(NamedTuple):
    """Each component's law of x, in standard units, and of y given x, in the user's units."""

    log_weights: Tensor  # [C], with the normalising constant of the law of x
    x_means: Tensor  # [C, q]
    whiteners: Tensor  # [C, q, q]: (x - x_mean) @ whitener is standard normal
    y_means: Tensor  # [C, p]
    slopes: Tensor  # [C, q, p], on whitened x
    factors: Tensor  # [C, p, p]: standard normal noise @ factor has the conditional covariance


class GaussianMixture:
    """A mixture of Gaussians with full covariances, fitted to the rows `(x, y)` by scikit-learn's EM.

    Given `x`, component c has weight proportional to `w_c N(x; m_x, S_xx)` and the law
    `N(m_y + S_yx S_xx^-1 (x - m_x), S_yy - S_yx S_xx^-1 S_xy)`. Fewer components are used if there are fewer distinct
    rows, and a constant column stays exactly constant.

    >>> model = GaussianMixture(components=2).fit([[0.0, 1.0], [0.2, 0.9], [3.0, 4.0], [3.1, 4.2]])
    >>> model.sample(100).shape
    torch.Size([100, 2])
    """

    def __init__(self, components: int = 3, *, seed: int = 0) -> None:
        self.components = check_count(components, "components")
        self.seed = check_count(seed, "seed", least=0)
        self.fitted_schema: Schema | None = None

    def __repr__(self) -> str:
        return f"GaussianMixture(components={self.components}, seed={self.seed})"

    def fit(self, y: ArrayLike, *, x: ArrayLike | None = None) -> Self:
        """Fit to scenarios `[n, p]` and, optionally, their contexts `[n, q]`."""
        schema, y, x = read_training_rows(y, x)
        x = y[:, :0] if x is None else x
        x_scaling, y_scaling = Scaling.of(x), Scaling.of(y)
        rows = to_numpy(torch.cat([x_scaling.standardize(x), y_scaling.standardize(y)], dim=1))
        weights, means, covariances = (
            torch.from_numpy(part).to(y.device) for part in _expectation_maximization(rows, self.components, self.seed)
        )
        # With x first, one triangular factor of the joint covariance holds the marginal and the conditional law.
        upper, q = torch.linalg.cholesky(covariances).mT, schema.q
        components = _Components(
            log_weights=weights.log() - upper.diagonal(dim1=1, dim2=2)[:, :q].log().sum(1),
            x_means=means[:, :q],
            whiteners=torch.linalg.inv(upper[:, :q, :q]),
            y_means=y_scaling.restore(means[:, q:]),
            slopes=upper[:, :q, q:] * y_scaling.spread,
            factors=upper[:, q:, q:] * y_scaling.spread,
        )
        return self._adopt(schema, x_scaling, components)

    def sample(
        self, num_samples: int, *, x: ArrayLike | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Independent draws: `[K, p]`, or `[K, B, p]` for `x` of shape `[B, q]`."""
        schema = fitted(self.fitted_schema, self)
        device = self._factors[0].device
        x = schema.read_contexts(x, device)
        shape = [check_count(num_samples, "num_samples")] + ([] if x is None else [len(x)])
        thresholds, means = self._without_x if x is None else self._given(x, schema.dtype)
        pick = uniform([*shape, 1], device, generator)
        noise = normal([*shape, schema.p], means[0], generator)
        # One pass for each component, so that no draw needs its own copy of a [p, p] factor.
        draws = (noise @ self._factors[0]).add_(means[0])
        for threshold, mean, factor in zip(thresholds, means[1:], self._factors[1:], strict=False):
            torch.where(pick >= threshold, (noise @ factor).add_(mean), draws, out=draws)
        return draws

    def get_state(self) -> dict[str, Any]:
        """The fitted model as JSON values and tensors."""
        return {
            "settings": {"components": self.components, "seed": self.seed},
            "schema": fitted(self.fitted_schema, self).get_state(),
            "x_scaling": self._x_scaling._asdict(),
            "components": self._components._asdict(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], predictor: None = None) -> Self:
        """The model that `get_state` described, with identical draws. It has no predictor."""
        return cls(**state["settings"])._adopt(
            Schema.from_state(state["schema"]), Scaling(**state["x_scaling"]), _Components(**state["components"])
        )

    def _adopt(self, schema: Schema, x_scaling: Scaling, components: _Components) -> Self:
        self.fitted_schema, self._x_scaling = schema, x_scaling
        # A saved copy comes back contiguous, and products round differently in another memory order.
        self._components = _Components(*(part.contiguous() for part in components))
        self._factors = self._components.factors.to(schema.dtype).unbind()
        self._without_x = (
            components.log_weights.softmax(0).cumsum(0).unbind(),
            components.y_means.to(schema.dtype).unbind(),
        )
        return self

    def _given(self, x: Tensor, dtype: torch.dtype) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Each component's cumulative weight `[B, 1]` and mean `[B, p]`."""
        parts = self._components
        whitened = (self._x_scaling.standardize(x) - parts.x_means[:, None]) @ parts.whiteners
        log_weights = parts.log_weights[:, None, None] - whitened.square().sum(2, keepdim=True) / 2
        means = torch.baddbmm(parts.y_means[:, None], whitened, parts.slopes)
        return log_weights.softmax(0).cumsum(0).unbind(), means.to(dtype).unbind()


def _expectation_maximization(rows: np.ndarray, components: int, seed: int) -> tuple[np.ndarray, ...]:
    """Weights `[C]`, means `[C, m]` and covariances `[C, m, m]` for standardised rows `[n, m]`."""
    distinct = len(np.unique(rows, axis=0))
    if distinct == 1:
        return np.ones(1), rows[:1], np.eye(rows.shape[1])[None]
    from sklearn import exceptions, mixture

    em = mixture.GaussianMixture(min(components, distinct), tol=1e-4, max_iter=300, random_state=seed % 2**32)
    with warnings.catch_warnings():
        # Every step of EM is a valid model, and calibration measures how good it is.
        warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
        em.fit(rows)
    return em.weights_, em.means_, em.covariances_
