import numpy as np
import pytest
import torch
from sklearn import mixture

from tests.models.examples import two_modes
from torchcredo.models import GaussianMixture


def test_one_component_has_the_mean_and_covariance_of_the_rows(rows, generator):
    y = rows[0] @ torch.tensor([[1.0, 2.0], [0.0, 0.5]], dtype=torch.float64)
    draws = GaussianMixture(1).fit(y).sample(400_000, generator=generator)
    torch.testing.assert_close(draws.mean(0), y.mean(0), rtol=0, atol=0.03)
    torch.testing.assert_close(draws.T.cov(), y.T.cov(correction=0), rtol=0.01, atol=0)


def test_unequal_weights_are_kept(generator):
    y = torch.tensor([0.0] * 70 + [5.0] * 25 + [10.0] * 5)
    draws = GaussianMixture(3).fit(y).sample(100_000, generator=generator)
    assert (draws[:, 0] / 5).round().long().bincount() / 100_000 == pytest.approx([0.7, 0.25, 0.05], abs=0.005)


def test_conditioning_agrees_with_integrating_the_joint_density(generator):
    random = np.random.default_rng(0)
    joint = np.concatenate(
        [
            random.multivariate_normal([0, 0, 0], [[1, 0.6, 0.5], [0.6, 1, 0.1], [0.5, 0.1, 1]], 600),
            random.multivariate_normal([1, 0, 15], [[4, -1, -1], [-1, 2, 1], [-1, 1, 2]], 300),
        ]
    )
    reference = mixture.GaussianMixture(2, random_state=0).fit(joint)
    model = GaussianMixture(2).fit(joint[:, 2], x=joint[:, :2])
    contexts, grid = np.array([[0.0, 0.0], [1.5, -0.5], [-1.0, -2.0]]), np.linspace(-10, 30, 4001)
    draws = model.sample(100_000, x=contexts, generator=generator)[..., 0].numpy()
    for context, column in zip(contexts, draws.T, strict=True):
        density = np.exp(reference.score_samples(np.column_stack([np.tile(context, (len(grid), 1)), grid])))
        observed = np.searchsorted(np.sort(column), grid) / len(column)
        assert np.abs(observed - density.cumsum() / density.sum()).max() < 0.01


def test_mode_weights_follow_the_context(generator):
    y, x, _ = two_modes(1200, seed=0)
    _, new_x, risk = two_modes(200, seed=1)
    draws = GaussianMixture(2).fit(y, x=x).sample(1000, x=new_x, generator=generator)
    assert ((draws[..., 0] > draws[..., 1]).double().mean(0) - risk).abs().mean() < 0.05


def test_a_context_far_from_all_training_rows_gives_finite_draws(rows):
    y, x = rows
    assert GaussianMixture().fit(y, x=x).sample(5, x=1e6 * x).isfinite().all()


def test_no_allocation_is_larger_than_the_result(generator):
    model = GaussianMixture().fit(torch.randn(200, 30, generator=generator), x=torch.randn(200, generator=generator))
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        draws = model.sample(50, x=torch.zeros(40))
    assert max(event.self_cpu_memory_usage for event in profile.events()) == draws.nbytes


def test_one_row_is_enough():
    assert GaussianMixture().fit([[1, 2]], x=[[3]]).sample(1, x=[[4]]).tolist() == [[[1, 2]]]


@pytest.mark.parametrize("components", [0, 2.5, "3"])
def test_components_must_be_a_count(components):
    with pytest.raises(ValueError, match="components"):
        GaussianMixture(components)
