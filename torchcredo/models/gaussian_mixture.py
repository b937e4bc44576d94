"""A Gaussian mixture fitted by EM."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_count
from ..data.conversion import to_numpy
from ..data.schema import Schema, TrainingRows
from .arithmetic import Scaling, product_by_rows
from .base import FittedModel
from .randomness import Noise


class _Components(NamedTuple):
    """Each component's law of x, in standard units, and of y given x, in the user's units."""

    log_weights: Tensor  # [C], with the normalising constant of the law of x
    x_means: Tensor  # [C, q]
    whiteners: Tensor  # [C, q, q]: (x - x_mean) @ whitener is standard normal
    y_means: Tensor  # [C, p]
    slopes: Tensor  # [C, q, p], on whitened x
    factors: Tensor  # [C, p, p]: standard normal noise @ factor has the conditional covariance


class GaussianMixture(FittedModel):
    """A mixture of Gaussians with full covariances, fitted to the rows `(x, y)` by scikit-learn's EM.

    Given `x`, component c has weight proportional to `w_c N(x; m_x, S_xx)` and the law
    `N(m_y + S_yx S_xx^-1 (x - m_x), S_yy - S_yx S_xx^-1 S_xy)`. Fewer components are used if there are fewer distinct
    rows, and a constant column stays exactly constant.

    Args:
        components: The most components.
        seed: Decides where EM starts.

    >>> model = GaussianMixture(components=2).fit([[0.0, 1.0], [0.2, 0.9], [3.0, 4.0], [3.1, 4.2]])
    >>> model.sample(100).shape
    torch.Size([100, 2])
    """

    _settings = ("components", "seed")

    def __init__(self, components: int = 3, *, seed: int = 0) -> None:
        self.components = check_count(components, "components")
        self.seed = check_count(seed, "seed", least=0)

    def _state(self) -> dict[str, Any]:
        return {"x_scaling": self._x_scaling._asdict(), "components": self._components._asdict()}

    def _restore(self, state: dict[str, Any]) -> None:
        self._x_scaling = Scaling(**state["x_scaling"])
        # A saved copy comes back contiguous, and products round differently in another memory order.
        self._components = _Components(**{name: part.contiguous() for name, part in state["components"].items()})

    def _fit(self, rows: TrainingRows) -> None:
        y = rows.y
        x = y[:, :0] if rows.x is None else rows.x
        x_scaling = Scaling.of(x)
        y_scaling = Scaling.of(y)
        joint = to_numpy(torch.cat([x_scaling.standardize(x), y_scaling.standardize(y)], dim=1))
        estimates = _expectation_maximization(joint, self.components, self.seed)
        weights, means, covariances = (torch.from_numpy(part).to(y.device) for part in estimates)
        # With x first, one triangular factor of the joint covariance holds the marginal and the conditional law.
        upper = torch.linalg.cholesky(covariances).mT
        q = rows.schema.q
        components = _Components(
            log_weights=weights.log() - upper.diagonal(dim1=1, dim2=2)[:, :q].log().sum(1),
            x_means=means[:, :q],
            whiteners=torch.linalg.inv(upper[:, :q, :q]),
            y_means=y_scaling.restore(means[:, q:]),
            slopes=upper[:, :q, q:] * y_scaling.spread,
            factors=upper[:, q:, q:] * y_scaling.spread,
        )
        self._restore({"x_scaling": x_scaling._asdict(), "components": components._asdict()})

    def _draw(self, schema: Schema, x: Tensor | None, noise: Noise) -> Tensor:
        if x is None:
            thresholds = self._components.log_weights.softmax(0).cumsum(0)
            means = self._components.y_means
        else:
            thresholds, means = self._given(x)
        means = means.to(schema.dtype)
        factors = self._components.factors.to(schema.dtype)
        pick = noise.uniform()[..., None]
        normal = noise.normal(schema.p, schema.dtype)

        def from_component(index: int) -> Tensor:
            deviations = normal @ factors[index]
            return deviations + means[index] if noise.common else deviations.add_(means[index])

        # One pass for each component, so that no draw needs its own copy of a [p, p] factor.
        draws = from_component(0)
        for index in range(1, len(factors)):
            torch.where(pick >= thresholds[index - 1], from_component(index), draws, out=draws)
        return draws

    def _given(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's cumulative weight `[C, B, 1]` and mean `[C, B, p]`."""
        parts = self._components
        whitened = product_by_rows(self._x_scaling.standardize(x) - parts.x_means[:, None], parts.whiteners)
        log_weights = parts.log_weights[:, None, None] - whitened.square().sum(2, keepdim=True) / 2
        means = parts.y_means[:, None] + product_by_rows(whitened, parts.slopes)
        return log_weights.softmax(0).cumsum(0), means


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
