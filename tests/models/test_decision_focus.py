"""Training by likelihood plus the risk of the observed optimum."""

import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchcredo as tc
from tests.models.examples import CheapestOption, LinearNormal
from torchcredo.models import VAE, MixtureDensityNetwork
from torchcredo.models.randomness import seeded

pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\.?.*")


def skewed_costs(count, generator):
    """The first option is nearly always the cheaper, but its rare large cost makes it dearer on average."""
    y = torch.tensor([1.0, 2.0]) + 0.1 * torch.randn(count, 2, generator=generator)
    y[::10, 0] += 20
    return y


def test_the_risk_term_moves_draws_toward_the_observed_optimum(generator):
    y = skewed_costs(200, generator)

    def risk_of_first(**options):
        draws = LinearNormal(learning_rate=0.05, max_epochs=30, **options).fit(y).sample(5000, generator=generator)
        return (draws[:, 0] > draws[:, 1]).double().mean()

    assert risk_of_first() > 0.5
    assert risk_of_first(risk=CheapestOption(temperature=0.5), risk_weight=10) < 0.25


@pytest.mark.parametrize("network", [MixtureDensityNetwork, VAE])
def test_the_objective_is_the_loss_plus_the_weighted_risk_in_the_users_units(network, rows, generator):
    y, x = 100 * rows[0][:4] + torch.tensor([0, 150]), rows[1][:4]
    layer = CheapestOption(temperature=30)
    plain = network().prepare(y, x=x)
    focused = network(risk=layer, risk_weight=3, risk_samples=10_000).prepare(y, x=x)
    risk = layer(layer.solve(y), plain.sample(20_000, x=x, generator=generator)).mean()
    assert abs(focused.validation_step((x, y)) - plain.validation_step((x, y)) - 3 * risk) < 0.015


def test_the_gradient_of_the_mixture_risk_matches_its_closed_form(rows):
    """For two options, a component's risk is a normal probability; the mixture's is their weighted sum."""
    y, x = (part[:3] for part in rows)
    model = MixtureDensityNetwork(3, width=4).prepare(y, x=x)
    with seeded(0):
        draws, weights = model.weighted_draws(200_000, x)
    estimate = (weights * torch.sigmoid((draws[..., 0] - draws[..., 1]) / 0.02)).sum()
    log_weights, means, scales, factors = model._mixture(x)
    variances = scales.square().sum(2) + (factors[:, :, 0] - factors[:, :, 1]).square().sum(2)
    exact = (log_weights.exp() * torch.special.ndtr((means[..., 0] - means[..., 1]) / variances.sqrt())).sum()
    bias = model.network[-1].bias
    (found,), (expected,) = torch.autograd.grad(estimate, bias), torch.autograd.grad(exact, bias)
    assert expected.view(3, -1)[:, 0].abs().max() > 0.1  # The gradient of the weights' logits.
    torch.testing.assert_close(found, expected, rtol=0, atol=0.01)


@pytest.mark.parametrize("network", [MixtureDensityNetwork, VAE])
@pytest.mark.parametrize("conditional", [False, True])
def test_fit_solves_once_and_refreshes_scores_each_epoch(network, conditional, rows):
    y, x = rows
    layer = CheapestOption("p").eval()
    network(risk=layer, max_epochs=3).fit(1000 * y, x=x if conditional else None)
    assert layer.solved == 60
    assert [len(scores) for scores in layer.refreshes[-3:]] == [12] * 3
    assert len({scores.sum().item() for scores in layer.refreshes}) == 3
    assert 1000 < layer.scores.mean() < 6000
    assert not layer.training


@pytest.mark.parametrize("with_optima", [False, True])
def test_a_users_trainer_uses_the_layer_and_saves_nothing_of_it(with_optima, rows, tmp_path):
    y, x = rows
    layer = CheapestOption("e")
    model = VAE(risk=layer)
    data = TensorDataset(x, y)
    if with_optima:
        data = [{"x": a, "y": b, "z": c} for a, b, c in zip(x, y, CheapestOption().solve(y), strict=True)]
    run = Trainer(accelerator="cpu", max_epochs=2, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    run.fit(model, DataLoader(data, batch_size=32), DataLoader([data[row] for row in range(7)], batch_size=32))
    assert (layer.solved == 0) == with_optima
    assert len(layer.scores) == 7
    run.save_checkpoint(tmp_path / "model.ckpt")
    assert VAE.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True).risk is None
    assert VAE.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True, risk=layer).risk is layer
    assert model.get_state()["weights"].keys() == VAE().prepare(y, x=x).state_dict().keys()
    assert "risk" not in model.get_state()["settings"]


def stock_problem(recourse):
    """Order at 1 to cover a demand, less a known stock. With recourse, the rest is rushed at 3."""
    sides = {"uncertain": {"b_ub": [[-1]]}, "known": {"b_ub": [[1]]}}
    if recourse:
        return tc.LinearProgram([[-1, -1]], [0], bounds=(0, None), cost=[1, 3], recourse=[1], **sides)
    return tc.LinearProgram([[-1]], [0], bounds=(0, None), cost=[1], **sides)


@pytest.mark.parametrize("recourse", [True, False])
def test_the_risk_term_trains_with_known_inputs_recourse_and_uncertain_constraints(recourse, generator):
    y = 10 + torch.randn(60, 1, generator=generator, dtype=torch.float64)
    y[::5] += 10
    known = 5 * torch.rand(60, 1, generator=generator, dtype=torch.float64)
    layer = tc.RiskLayer(stock_problem(recourse), method="mc", epsilon=2, temperature=0.5).eval()

    def risk_after_fit(weight):
        model = LinearNormal(learning_rate=0.1, max_epochs=30, risk=layer, risk_weight=weight).fit(y, known=known)
        draws = model.sample(20 * 60, generator=generator).view(20, 60, 1)
        return layer(layer.solve(y, known), draws, known=known).mean()

    assert risk_after_fit(300) < risk_after_fit(0) - 0.15


def test_known_inputs_reach_the_layer_from_a_credo_and_from_a_batch(generator):
    y, known = 10 + torch.rand(2, 10, 1, generator=generator, dtype=torch.float64)
    problem = stock_problem(recourse=True)
    layer = tc.RiskLayer(problem, method="mc", epsilon=0.1)
    direct, within = (VAE(risk=layer, max_epochs=1) for _ in range(2))
    direct.fit(y, known=known - 5)
    tc.Credo(problem, within).fit(y, known=known - 5)
    assert within.validation_losses == direct.validation_losses
    # With more stock than any demand, to order nothing is always best.
    ample, short = (direct.validation_step({"y": y, "known": known + shift}) for shift in (100, -5))
    assert ample < short - 0.2
    with pytest.raises(ValueError, match="known"):
        direct.fit(y)
    with pytest.raises(ValueError, match="10 rows but known has 9"):
        direct.fit(y, known=known[1:])


def test_a_sampler_without_gradients_is_refused(rows):
    class Detached(LinearNormal):
        def draw(self, num_samples, x):
            return self.law(x).sample((num_samples,))

    with pytest.raises(ValueError, match="rsample"):
        Detached(risk=CheapestOption()).fit(rows[0])


def test_a_layer_without_known_inputs_serves_a_credo_that_has_some(rows):
    y, x = rows
    problem = tc.LinearProgram(A_eq=[[1, 1]], b_eq=[0], bounds=(0, None), known={"b_eq": [[1]]})
    model = tc.MixtureDensityNetwork(max_epochs=1, risk=tc.RiskLayer(tc.FiniteProblem(torch.eye(2))))
    tc.Credo(problem, model).fit(y, x=x, known=torch.ones(len(y), 1))
    assert model.sample(3, x=x).isfinite().all()
