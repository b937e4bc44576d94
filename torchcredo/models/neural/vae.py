"""A conditional variational autoencoder."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from ...core.arguments import check_count
from .base import LightningModel
from .layers import as_scale, perceptron


class VAE(LightningModel):
    """A variational autoencoder: a code `u ~ N(0, I)`, then `y ~ N(m(u, x), diag(s(u, x)^2))`.

    Draws include the decoder's noise; its mean alone would understate the spread, and so the risk. The loss is minus
    the importance-weighted bound `log mean_j p(y, u_j | x) / q(u_j | y, x)`, with codes `u_j` from the encoder.

    Args:
        latent: The size of the code.
        width: The size of each of the two hidden layers of the encoder and of the decoder.
        importance_samples: The number of codes in the bound; 1 gives the usual evidence lower bound.
        **options: See `LightningModel`.
    """

    def __init__(self, latent: int = 4, *, width: int = 64, importance_samples: int = 4, **options: Any) -> None:
        super().__init__(**options)
        self.latent = check_count(latent, "latent")
        self.width = check_count(width, "width")
        self.importance_samples = check_count(importance_samples, "importance_samples")

    def build(self, p: int, q: int) -> None:
        self.encoder = perceptron(p + q, self.width, 2 * self.latent)
        self.decoder = perceptron(self.latent + q, self.width, 2 * p)

    def loss(self, y: Tensor, x: Tensor) -> Tensor:
        mean, scale = _mean_and_scale(self.encoder(torch.cat([y, x], dim=1)))
        noise = self._codes(self.importance_samples, x)
        codes = mean + scale * noise
        prior_over_encoder = ((noise.square() - codes.square()) / 2 + scale.log()).sum(2)
        likelihood = (Normal(*self._decode(codes, x), validate_args=False).log_prob(y) * self.varying).sum(2)
        return math.log(self.importance_samples) - (likelihood + prior_over_encoder).logsumexp(0)

    def draw(self, num_samples: int, x: Tensor) -> Tensor:
        mean, scale = self._decode(self._codes(num_samples, x), x)
        return mean + scale * torch.randn_like(mean)

    def draw_common(self, num_samples: int, x: Tensor) -> Tensor:
        codes = self._codes(num_samples, x[:1]).expand(-1, len(x), -1)
        mean, scale = self._decode(codes, x)
        return mean + scale * torch.randn_like(mean[:, :1])

    def _codes(self, count: int, x: Tensor) -> Tensor:
        return torch.randn(count, len(x), self.latent, dtype=x.dtype, device=x.device)

    def _decode(self, codes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return _mean_and_scale(self.decoder(torch.cat([codes, x.expand(len(codes), -1, -1)], dim=2)))


def _mean_and_scale(output: Tensor) -> tuple[Tensor, Tensor]:
    mean, raw = output.chunk(2, dim=-1)
    return mean, as_scale(raw)
