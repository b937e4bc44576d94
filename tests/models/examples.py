"""Models and laws that several test files use."""

import torch
from torch import nn
from torch.distributions import Normal

from torchcredo.models import LightningModel
from torchcredo.models.use import keyed_draw


def seeded(seed=1):
    return torch.Generator().manual_seed(seed)


def draw(model, count, x, key="1", device="cpu", **options):
    return keyed_draw(model, count, x, key, torch.device(device), **options)


class LinearNormal(LightningModel):
    """A user's own model."""

    def build(self, p, q):
        self.linear = nn.Linear(q, 2 * p)

    def law(self, x):
        mean, log_scale = self.linear(x).chunk(2, dim=1)
        return Normal(mean, log_scale.exp())

    def loss(self, y, x):
        return -self.law(x).log_prob(y).sum(1)

    def draw(self, num_samples, x):
        return self.law(x).rsample((num_samples,))


def two_modes(count, seed):
    """Costs with mean 5,000 and spread 300, their contexts, and the true risk of taking the first of the two."""
    generator = seeded(seed)
    x = torch.randn(count, 2, generator=generator, dtype=torch.float64)
    share = torch.sigmoid(2 * x[:, 0])
    sign = torch.where(torch.rand(count, generator=generator) < share, 1.0, -1.0)
    y = 5000 + 280 * torch.stack([sign, -sign], dim=1) + 100 * torch.randn(count, 2, generator=generator).double()
    overlap = torch.special.ndtr(torch.tensor(-560 / (100 * 2**0.5)))
    return y, 40 + 10 * x, share * (1 - overlap) + (1 - share) * overlap


class CheapestOption(nn.Module):
    """The least that a model may ask of a risk layer, for the problem of taking the cheapest of `p` options."""

    def __init__(self, method="mc", temperature=0.1):
        super().__init__()
        self.method, self.temperature = method, temperature
        self.register_buffer("scores", None)
        self.solved, self.refreshes = 0, []

    def solve(self, y):
        self.solved += len(y)
        return nn.functional.one_hot(y.argmin(1), y.shape[1]).to(y)

    def set_scores(self, scores):
        self.scores = scores
        self.refreshes.append(scores)

    def forward(self, z, samples, weights=None):
        assert self.training and (self.method == "mc" or self.scores is not None)
        lead = (samples + 1e9 * z).amin(2) - (samples * z).sum(2)
        failures = torch.sigmoid(-lead / self.temperature)
        return failures.mean(0) if weights is None else (weights * failures).sum(0)
