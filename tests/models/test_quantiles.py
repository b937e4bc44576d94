"""Scenarios from quantile forecasts."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torchcredo import samples_from_quantiles

LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture
def history():
    return np.random.default_rng(0).multivariate_normal([0, 0, 0], [[1, 0.8, 0], [0.8, 1, -0.5], [0, -0.5, 1]], 400)


@pytest.fixture
def quantiles():
    return np.sort(np.random.default_rng(1).normal(size=(3, 6, 3)), axis=0)


def test_normal_quantiles_give_the_normal_law_in_its_tails_too(history):
    law = stats.norm(np.array([[1, 2, 3], [-5, 0, 5]]), np.array([[1, 2, 3], [4, 5, 0.1]]))
    draws = samples_from_quantiles(law.ppf(np.reshape(LEVELS, (3, 1, 1))), LEVELS, history=history, num_samples=200)
    np.testing.assert_allclose(draws.sort(0).values, law.ppf((np.arange(200)[:, None, None] + 0.5) / 200), atol=1e-9)


@pytest.mark.parametrize("count", [100, 1000])
def test_each_quantile_has_its_share_of_the_draws_below_it(count, history, quantiles):
    draws = samples_from_quantiles(quantiles, LEVELS, history=history, num_samples=count).numpy()
    for level, quantile in zip(LEVELS, quantiles, strict=True):
        np.testing.assert_allclose((draws < quantile).mean(0), level)


def test_levels_0_and_1_are_limits(history):
    draws = samples_from_quantiles([[0] * 3, [1] * 3, [9] * 3], [0, 0.5, 1], history=history, num_samples=4)
    assert draws[:, 0].sort().values.tolist() == [0.25, 0.75, 3, 7]


@pytest.mark.parametrize("count", [400, 1200])
def test_the_draws_have_the_rank_correlations_of_the_history(count, history, quantiles):
    draws = samples_from_quantiles(quantiles, LEVELS, history=history, num_samples=count)
    np.testing.assert_allclose(stats.spearmanr(draws[:, 2])[0], stats.spearmanr(history)[0], atol=1e-4)


def test_ties_in_the_history_do_not_make_entries_move_together(quantiles):
    draws = samples_from_quantiles(quantiles, LEVELS, history=np.zeros((1600, 3)), num_samples=1600)
    assert np.abs(stats.spearmanr(draws[:, 0])[0] - np.eye(3)).max() < 0.1  # Four standard errors.


def test_a_cases_draws_depend_on_the_seed_but_not_on_its_batch(history, quantiles):
    before = torch.get_rng_state()
    whole = samples_from_quantiles(quantiles, LEVELS, history=history)
    assert torch.equal(samples_from_quantiles(quantiles[:, [4, 1]], LEVELS, history=history), whole[:, [4, 1]])
    assert torch.equal(samples_from_quantiles(quantiles[:, 3], LEVELS, history=history), whole[:, 3])
    assert not torch.equal(samples_from_quantiles(quantiles, LEVELS, history=history, seed=1), whole)
    assert torch.equal(torch.get_rng_state(), before)


def test_levels_in_any_order_crossed_quantiles_and_tables_agree(history, quantiles):
    expected = samples_from_quantiles(quantiles, LEVELS, history=history)
    assert torch.equal(samples_from_quantiles(quantiles[[1, 2, 0]], [0.5, 0.9, 0.1], history=history), expected)
    assert torch.equal(samples_from_quantiles(quantiles[[1, 0, 2]], LEVELS, history=history), expected)
    low, middle, high, past = (pd.DataFrame(table, columns=list("abc")) for table in (*quantiles, history))
    found = samples_from_quantiles([low, middle[list("cab")], high], LEVELS, history=past[list("bca")])
    assert torch.equal(found, expected)
    with pytest.raises(ValueError, match="order"):
        samples_from_quantiles([low, middle[::-1], high], LEVELS, history=past)
    assert samples_from_quantiles(torch.tensor(quantiles).float(), LEVELS, history=history).dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": [10, 50, 90]}, "from 0 to 1"),
        ({"levels": [0.1, 0.1, 0.9]}, "different numbers"),
        ({"levels": [0.1, 0.9]}, "one level for each quantile"),
        ({"quantiles": [1, 2, 3]}, r"quantiles must have shape \[levels, cases, entries\]"),
        ({"quantiles": np.full((3, 2, 3), np.nan)}, "quantiles has NaN"),
        ({"history": np.zeros((9, 2))}, r"history must have shape \[rows, 3\]"),
        ({"history": np.zeros((1, 3))}, "history has one row"),
        ({"num_samples": 0}, "num_samples"),
    ],
)
def test_mistakes_are_named(change, message, history, quantiles):
    with pytest.raises(ValueError, match=message):
        samples_from_quantiles(**{"quantiles": quantiles, "levels": LEVELS, "history": history} | change)
