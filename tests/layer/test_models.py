"""Decision-focused training of the Lightning models through the real layer."""

import pytest
import torch

import torchcredo as tc
from tests.layer.cases import noise
from torchcredo.models.randomness import seeded as globally_seeded

CHEAPER = tc.FiniteProblem(torch.eye(2))


def costs(count, seed):
    """The first option is the cheaper in four rows of five."""
    return 5000 + 100 * (torch.tensor([0, 1.2]) + noise(count, 2, seed=seed))


@pytest.mark.parametrize(("network", "method"), [(tc.MixtureDensityNetwork, "p"), (tc.VAE, "mc")])
def test_the_risk_term_sharpens_a_model_and_fresh_rows_still_give_the_true_risk(network, method):
    def fitted(weight):
        layer = tc.RiskLayer(CHEAPER, method=method)
        model = network(risk=layer, risk_weight=weight, risk_samples=2, width=8, max_epochs=20, learning_rate=0.05)
        return tc.Credo(CHEAPER, model, num_samples=1000).fit(costs(150, 0))

    plain, focused = fitted(0), fitted(10)
    assert focused.risk([1, 0], method="mc") < 0.5 * plain.risk([1, 0], method="mc")
    with pytest.warns(tc.CredoWarning, match="fit"):
        focused.calibrate(costs(150, 0))
    focused.calibrate(costs(2000, 1))
    assert 0.18 < focused.risk([1, 0], method="calibrated") < 0.23
    with pytest.warns(tc.CredoWarning, match="contradict"):
        focused.risk([1, 0], method="mc")


def test_the_gradient_of_the_mixture_weights_matches_its_closed_form():
    """For two options, a component's risk is a normal probability; the mixture's is their weighted sum."""
    x = noise(3, 2)
    model = tc.MixtureDensityNetwork(3, width=4).prepare(noise(3, 2, seed=1), x=x)
    with globally_seeded(0):
        draws, weights = model.weighted_draws(40_000, x)
    risk = tc.RiskLayer(CHEAPER, method="mc", temperature=0.01)([[1, 0]] * 3, draws, weights).sum()
    log_weights, means, scales, factors = model._mixture(x)
    variances = scales.square().sum(2) + (factors[:, :, 0] - factors[:, :, 1]).square().sum(2)
    exact = (log_weights.exp() * torch.special.ndtr((means[..., 0] - means[..., 1]) / variances.sqrt())).sum()
    found, expected = (torch.autograd.grad(value, model.network[-1].bias)[0] for value in (risk, exact))
    assert expected.view(3, -1)[:, 0].abs().max() > 0.1  # The gradient of the weights' logits.
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)
