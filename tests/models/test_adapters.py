import pytest
import torch
from sklearn import linear_model, mixture
from torch.distributions import Categorical, Distribution, Independent, MultivariateNormal, Normal

from tests.models.examples import seeded
from torchcredo.models import GaussianMixture, as_model

MEAN = torch.tensor([1.0, -5.0])


@pytest.fixture
def zuko(monkeypatch):
    """Importing zuko turns off torch's argument checks; other tests get them back."""
    monkeypatch.setattr(Distribution, "_validate_args", Distribution._validate_args)
    import zuko

    return zuko


@pytest.mark.parametrize("contexts", [None, 1, 2, 3])
@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (Normal(1.0, 1.0), MEAN[:1]),
        (Normal(MEAN, torch.ones(2)), MEAN),
        (Normal(MEAN[None], 1.0), MEAN),
        (MultivariateNormal(MEAN, torch.eye(2)), MEAN),
    ],
)
def test_one_law_for_all_contexts_gives_independent_draws(law, mean, as_function, contexts, generator):
    x = None if contexts is None else torch.zeros(contexts, 4)
    draws = as_model((lambda x: law) if as_function else law).sample(10_000, x=x, generator=generator)
    assert draws.shape == ((10_000, len(mean)) if x is None else (10_000, contexts, len(mean)))
    errors = (draws - mean).flatten(1)
    torch.testing.assert_close(errors.T @ errors / 10_000, torch.eye(errors.shape[1]), rtol=0, atol=0.06)


@pytest.mark.parametrize("contexts", [1, 2, 3])
@pytest.mark.parametrize(
    ("law", "p"),
    [
        (lambda x: Normal(x[:, 0], 1e-9), 1),
        (lambda x: Normal(x, 1e-9), 2),
        (lambda x: Independent(Normal(x, 1e-9), 1), 2),
    ],
)
def test_each_context_gets_its_own_law(law, p, contexts, rows):
    x = rows[1][:contexts, :2]
    torch.testing.assert_close(as_model(law).sample(4, x=x.tolist()), x[:, :p].expand(4, contexts, p))


def test_draws_come_from_the_generator_alone(generator):
    law = Normal(MEAN, 1.0)
    model, state = as_model(law), torch.get_rng_state()
    with torch.device("meta"):
        first = model.sample(5, generator=generator)
    assert torch.equal(model.sample(5, generator=seeded()), first)
    assert not torch.equal(model.sample(5, generator=generator), first)
    assert torch.equal(torch.get_rng_state(), state)
    assert model.source is law
    assert as_model(model) is model


def test_whole_numbers_become_float64():
    assert as_model(Categorical(torch.ones(3))).sample(2).dtype == torch.float64


@pytest.mark.parametrize("conditional", [False, True])
def test_a_zuko_flow_is_sampled_from_its_own_law(zuko, conditional, rows, generator):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        flow = zuko.flows.MAF(2, context=3 if conditional else 0, transforms=2)
    x = 3 * rows[1][:2] if conditional else None
    draws = as_model(flow).sample(10_000, x=x, generator=generator)
    assert draws.shape == ((10_000, 2, 2) if conditional else (10_000, 2))
    assert not draws.requires_grad
    noise = flow(x.float() if conditional else None).transform(draws).flatten(1)
    torch.testing.assert_close(noise.T @ noise / 10_000, torch.eye(noise.shape[1]), rtol=0, atol=0.06)


def test_a_flow_says_when_x_is_missing_or_wrong(zuko):
    model = as_model(zuko.flows.MAF(2, context=3, transforms=1))
    with pytest.raises(ValueError, match="pass x="):
        model.sample(1)
    with pytest.raises(ValueError, match=r"x of shape \[5, 2\]"):
        model.sample(1, x=torch.zeros(5, 2))


@pytest.mark.parametrize(
    ("thing", "remedy"),
    [
        (mixture.GaussianMixture(), r"torchcredo.GaussianMixture\(\)"),
        (linear_model.Ridge(), r"ResidualModel\(model\)"),
        (GaussianMixture, "pass an instance"),
        ([[1.0, 2.0]], r"sample\(num_samples"),
        (lambda x: x, r"ResidualModel\(model\)"),
        (Normal(torch.zeros(5, 2), 1.0), r"shape \[5, 2\]; it must be \[p\]"),
        (lambda x: Normal(x[:3], 1.0), r"it must be \[5, p\]"),
    ],
)
def test_anything_else_is_refused_with_a_remedy(thing, remedy):
    with pytest.raises(ValueError, match=remedy):
        as_model(thing).sample(1, x=torch.zeros(5, 2))
