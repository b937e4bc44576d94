"""The mathematics of the mixture density network and the VAE."""

import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal

from tests.models.examples import two_modes
from torchcredo.models import VAE, MixtureDensityNetwork
from torchcredo.models.randomness import seeded


@pytest.mark.parametrize("network", [MixtureDensityNetwork, VAE])
def test_default_settings_learn_the_risk_of_a_two_mode_law(network, generator):
    y, x, _ = two_modes(1200, seed=0)
    _, new_x, risk = two_modes(200, seed=1)
    draws = network().fit(y, x=x).sample(1000, x=new_x, generator=generator)
    gap = draws[..., 0] - draws[..., 1]
    assert ((gap > 0).double().mean(0) - risk).abs().mean() < 0.07
    assert (gap.abs() < 200).double().mean() < 0.12  # One Gaussian puts about a quarter between the modes.


@pytest.mark.parametrize("rank", [1, 8])
def test_the_mixture_density_agrees_with_dense_covariances(rank, generator):
    y, x = torch.randn(30, 7, generator=generator, dtype=torch.float64).split([5, 2], dim=1)
    y = 5000 + y * torch.arange(1, 6)
    model = MixtureDensityNetwork(rank=rank).prepare(y, x=x)
    log_weights, means, scales, factors = model._mixture((x - x.mean(0)) / x.std(0, correction=0))
    spread = y.std(0, correction=0)
    covariances = (torch.diag_embed(scales**2) + factors @ factors.mT) * spread * spread[:, None]
    law = MixtureSameFamily(
        Categorical(logits=log_weights), MultivariateNormal(y.mean(0) + spread * means, covariances)
    )
    torch.testing.assert_close(model.log_prob(y, x=x), law.log_prob(y))


def test_mixture_draws_follow_its_density(rows, generator):
    y, x = rows
    y = torch.stack([y[:, 0], y[:, 0] + y[:, 1] / 4], dim=1)
    model = MixtureDensityNetwork(3, max_epochs=15).fit(y, x=x)
    grid = torch.cartesian_prod(*[torch.linspace(-10, 35, 200, dtype=torch.float64)] * 2)
    draws = model.sample(100_000, x=x[:2], generator=generator)
    for context, column in zip(x[:2], draws.unbind(1), strict=True):
        mass = model.log_prob(grid, x=context).detach().exp() * (45 / 199) ** 2
        assert mass.sum() == pytest.approx(1, abs=0.01)
        torch.testing.assert_close(column.mean(0), mass @ grid, rtol=0, atol=0.03)
        torch.testing.assert_close(column.T.cov(), grid.T.cov(aweights=mass, correction=0), rtol=0.03, atol=0)


def test_one_component_learns_a_strong_correlation_in_float32(generator):
    noise = torch.randn(400, 2, generator=generator)
    y = torch.stack([noise[:, 0], noise[:, 0] + 0.1 * noise[:, 1]], dim=1)
    draws = MixtureDensityNetwork(1).fit(y).sample(10_000, generator=generator)
    assert (draws[:, 1] - draws[:, 0]).std() == pytest.approx(0.1, rel=0.2)


def test_a_constant_column_is_certain_in_the_density():
    model = MixtureDensityNetwork().prepare([[0.0, 0.1], [2.0, 0.1]])
    grid = torch.linspace(-10, 10, 2001, dtype=torch.float64)
    mass = model.log_prob(torch.stack([grid, torch.full_like(grid, 0.1)], dim=1)).exp().sum() * 0.01
    assert mass.item() == pytest.approx(1)
    assert model.log_prob([[1.0, 0.2]]) == -torch.inf


def test_the_vae_bound_meets_the_likelihood_and_draws_include_the_decoder_noise(generator):
    model = VAE(latent=1, importance_samples=20_000, width=8).prepare([-1.0, 1.0]).requires_grad_(False)
    model.encoder[-1].bias[1] = 3  # An encoder wider than the prior keeps the importance weights bounded.
    model.decoder[-1].weight.mul_(3)
    codes = torch.linspace(-7, 7, 1401, dtype=torch.float64)
    prior, x = Normal(0.0, 1.0).log_prob(codes).exp() * 0.01, torch.zeros(1, 1, dtype=torch.float64)
    given_code = Normal(*(part.flatten() for part in model._decode(codes[:, None, None], x)))
    y = given_code.mean[700].reshape(1, 1) + 0.2
    density, below = prior @ given_code.log_prob(y[0]).exp(), prior @ given_code.cdf(y[0])
    with seeded(0):
        assert abs(model.loss(y, x) + density.log()) < 0.03
    assert abs((model.sample(50_000, generator=generator) < y).double().mean() - below) < 0.01


@pytest.mark.parametrize("network", [MixtureDensityNetwork, VAE])
def test_blocks_of_draws_are_distinct_and_bound_the_hidden_layers(network, rows, generator):
    y, x = rows
    model, sizes = network().prepare(y, x=x), []
    for part in model.modules():
        if isinstance(part, torch.nn.Linear):
            part.register_forward_hook(lambda _, inputs, output: sizes.append(output[..., 0].numel()))
    for count, contexts in [(40_000, x[:1]), (700, x)]:
        draws = model.sample(count, x=contexts, generator=generator)
        assert draws.unique().numel() == draws.numel()
    assert max(sizes) <= 2**14


def test_a_correlation_may_depend_on_the_context(generator):
    first, second, x = torch.randn(3, 600, generator=generator)
    y = torch.stack([first, 0.8 * x.sign() * first + 0.6 * second], dim=1)
    draws = MixtureDensityNetwork(1).fit(y, x=x).sample(5000, x=[-1, 1], generator=generator)
    assert [column.T.corrcoef()[0, 1].item() for column in draws.unbind(1)] == pytest.approx([-0.8, 0.8], abs=0.12)


def test_the_mean_is_learnt_when_many_columns_share_their_noise(generator):
    x, shared, own = torch.randn(400, 37, generator=generator).split([4, 3, 30], dim=1)
    slopes, loadings = torch.randn(7, 30, generator=generator).split([4, 3])
    model = MixtureDensityNetwork(patience=5).fit(x @ slopes + shared @ loadings + own / 2, x=x)
    error = model.sample(200, x=x, generator=generator).mean(0) - x @ slopes
    assert error.std() < 0.3 * (x @ slopes).std()


def test_casting_a_model_keeps_its_units_exact():
    model = VAE().prepare([[1e9 + 0.1, 1.0], [1e9 + 0.1, 2.0]]).float()
    assert model.sample(1)[0, 0].item() == 1e9 + 0.1
