"""A mixture density network."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...core.arguments import check_count
from ...data.conversion import ArrayLike, as_rows
from ..base import fitted
from ..randomness import Noise
from .base import LightningModel
from .layers import as_scale, perceptron

_LOG_SQRT_2PI = math.log(2 * math.pi) / 2


class _Mixture(NamedTuple):
    log_weights: Tensor  # [B, C]
    means: Tensor  # [B, C, p]
    scales: Tensor  # [B, C, p]
    factors: Tensor  # [B, C, p, r]


class MixtureDensityNetwork(LightningModel):
    """A Gaussian mixture whose weights, means and covariances are a network's outputs at `x`.

    `p(y | x) = sum_c w_c N(y; m_c, diag(s_c^2) + F_c F_c^T)`, with `F_c` of shape `[p, min(p, rank)]`. That is any
    covariance while `p <= rank + 1`; beyond, time and memory grow only linearly in `p`. The loss is the negative
    log-likelihood.

    Args:
        components: The number of components.
        rank: The most columns of `F_c`.
        width: The size of each of the two hidden layers.
        **options: See `LightningModel`.
    """

    def __init__(self, components: int = 5, *, rank: int = 8, width: int = 64, **options: Any) -> None:
        super().__init__(**options)
        self.components = check_count(components, "components")
        self.rank = check_count(rank, "rank")
        self.width = check_count(width, "width")

    def build(self, p: int, q: int) -> None:
        self._sizes = [1, p, p, p * min(p, self.rank)]
        self.network = perceptron(q, self.width, self.components * sum(self._sizes))
        self.slopes = nn.Parameter(torch.zeros(q, p))
        self.base_factors = nn.Parameter(torch.randn(self.components, p, min(p, self.rank)) / 10)
        # Components that start in the same place would all learn the same thing.
        self.anchors = nn.Parameter(torch.randn(self.components, p) / 2)

    def log_prob(self, y: ArrayLike, *, x: ArrayLike | None = None) -> Tensor:
        """The log-density of scenarios, in the user's units.

        A column that was constant in training counts as certain: it adds 0 at its value and minus infinity elsewhere.

        Args:
            y: Scenarios `[n, p]`. Named columns are matched by name.
            x: One context for each, `[n, q]`, or one for all, `[1, q]`, if the model was fitted with contexts.

        Returns:
            `[n]`, with gradients.

        Raises:
            ValueError: If the model is not fitted, or `x` and `y` do not hold the same rows in one order.
        """
        schema = fitted(self.fitted_schema, self)
        schema.check_same_rows(y, x)
        y = as_rows(y, "y", width=schema.p, columns=schema.columns.get("y"), device=self.device)
        contexts = self._standard_x(x, 1)
        if len(contexts) not in (1, len(y)):
            raise ValueError(f"y has {len(y)} rows but x has {len(contexts)}; give one context for each scenario.")
        log_volume = self.y_units.spread[self.varying].log().sum()
        impossible = ((y.to(self.dtype) != self.y_units.center.to(self.dtype)) & ~self.varying).any(1)
        return (-self.loss(self._standard_y(y), contexts) - log_volume).masked_fill(impossible, -torch.inf)

    def loss(self, y: Tensor, x: Tensor) -> Tensor:
        # In float32 the capacitance matrix of strongly correlated columns is not reliably positive definite.
        log_weights, means, scales, factors = (part.double() for part in self._mixture(x))
        varying = self.varying
        errors = ((y[:, None] - means) * varying / scales)[..., None]
        factors = factors * (varying / scales)[..., None]
        # Woodbury's identity, arranged as a sum of squares so that nothing cancels.
        capacitance = factors.mT @ factors + torch.eye(factors.shape[-1], dtype=factors.dtype, device=y.device)
        root = torch.linalg.cholesky_ex(capacitance).L
        latent = torch.cholesky_solve(factors.mT @ errors, root)
        distances = (errors - factors @ latent).square().sum((2, 3)) + latent.square().sum((2, 3))
        log_volumes = ((scales.log() + _LOG_SQRT_2PI) * varying).sum(2) + root.diagonal(dim1=2, dim2=3).log().sum(2)
        return -(log_weights - distances / 2 - log_volumes).logsumexp(1).to(y.dtype)

    def draw(self, num_samples: int, x: Tensor) -> Tensor:
        return self._draw(x, Noise((num_samples, len(x)), x.device, None, common=False))

    def draw_common(self, num_samples: int, x: Tensor) -> Tensor:
        return self._draw(x, Noise((num_samples, 1), x.device, None, common=True))

    def weighted_draws(self, num_samples: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Choosing a component has no gradient, so draw from every one and weight the draws by the mixture."""
        mixture = self._mixture(x)
        noise = Noise((num_samples, len(x)), x.device, None, common=False)
        draws = [_from_component(mixture, index, *_normals(noise, mixture)) for index in range(self.components)]
        weights = mixture.log_weights.exp().T.repeat_interleave(num_samples, dim=0) / num_samples
        return torch.cat(draws), weights

    def _draw(self, x: Tensor, noise: Noise) -> Tensor:
        mixture = self._mixture(x)
        thresholds = mixture.log_weights.double().softmax(1).cumsum(1)
        pick = noise.uniform()[..., None]
        own, shared = _normals(noise, mixture)
        draws = _from_component(mixture, 0, own, shared)
        for component in range(1, self.components):
            chosen = pick >= thresholds[:, component - 1, None]
            draws = torch.where(chosen, _from_component(mixture, component, own, shared), draws)
        return draws

    def _mixture(self, x: Tensor) -> _Mixture:
        logits, shifts, scales, factors = self.network(x).unflatten(1, (self.components, -1)).split(self._sizes, 2)
        return _Mixture(
            logits[..., 0].log_softmax(1),
            self.anchors + (x @ self.slopes)[:, None] + shifts,
            as_scale(scales),
            # Damped by their number, or these many outputs learn to explain away the errors of the mean.
            self.base_factors + factors.unflatten(2, self.base_factors.shape[1:]) / factors.shape[2],
        )


def _normals(noise: Noise, mixture: _Mixture) -> tuple[Tensor, ...]:
    """Each column's own noise `[K, B, p]` and the noise `[K, B, r]` that columns share."""
    contexts, _, p, rank = mixture.factors.shape
    return noise.normal(p + rank, mixture.means.dtype).expand(-1, contexts, -1).split([p, rank], 2)


def _from_component(mixture: _Mixture, index: int, own: Tensor, shared: Tensor) -> Tensor:
    correlated = torch.bmm(shared.transpose(0, 1), mixture.factors[:, index].mT).transpose(0, 1)
    return torch.addcmul(mixture.means[:, index], mixture.scales[:, index], own) + correlated
