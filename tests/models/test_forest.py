"""The forest, against scikit-learn's own trees and against laws that are known."""

import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp
from sklearn.tree import ExtraTreeRegressor

import torchcredo as tc
from benchmarks.planning import demand
from tests.models.examples import seeded, two_modes
from torchcredo.models.trees import Trees


@pytest.mark.parametrize("count", [2, 3000])
def test_neighbours_are_the_rows_that_share_scikit_learns_leaf(count):
    rng = np.random.default_rng(0)
    x, y, new = rng.normal(size=(300, 4)), rng.normal(size=(300, 2)), rng.normal(size=(40, 4))
    halves = rng.random((3, 300)) < 0.5
    trees = Trees.grow(torch.tensor(x), torch.tensor(y), halves, leaf_size=4, tried=None, seed=7)
    state = np.random.RandomState(7)
    theirs = [ExtraTreeRegressor(min_samples_leaf=4, random_state=state).fit(x[half], y[half]) for half in halves]
    # Cases that lie on a threshold, as nearly as float32 can.
    for row, tree in enumerate(theirs):
        new[row, tree.tree_.feature[0]] = tree.tree_.threshold[0]
    which, place = rng.integers(3, size=(count, 40)), rng.random((count, 40))
    found = trees.neighbours(torch.tensor(new), torch.tensor(which), torch.tensor(place)).numpy()
    for index, tree in enumerate(theirs):
        for case, leaf in enumerate(tree.apply(new)):
            members = np.flatnonzero(tree.apply(x) == leaf)
            here = which[:, case] == index
            assert (found[here, case] == members[(place[here, case] * len(members)).astype(int)]).all()


def test_it_learns_how_the_modes_change_with_x():
    y, x, _ = two_modes(2000, seed=0)
    _, new, truth = two_modes(200, seed=1)
    draws = tc.ForestModel().fit(y, x=x).sample(400, x=new, generator=seeded())
    error = ((draws[..., 0] > draws[..., 1]).double().mean(0) - truth).abs().mean()
    assert error < 0.09 < (truth - truth.mean()).abs().mean() / 2


def test_it_learns_a_spread_that_changes_with_x():
    generator = seeded()
    x = torch.rand(2000, 1, generator=generator)
    y = torch.where(x > 0.5, 5.0, 1.0) * torch.randn(2000, 2, generator=generator)
    new = torch.cat([torch.linspace(0, 0.4, 20), torch.linspace(0.6, 1, 20)])
    draws = tc.ForestModel().fit(y, x=x).sample(200, x=new, generator=generator)
    torch.testing.assert_close(draws.view(200, 2, 40).std((0, 2)), torch.tensor([1.0, 5.0]), rtol=0.15, atol=0)


def test_the_draws_follow_a_trend_that_holds_out_of_fold():
    x = torch.linspace(0, 1, 300, dtype=torch.float64)
    y = 10 * x + 0.01 * torch.randn(300, generator=seeded(), dtype=torch.float64)
    model = tc.ForestModel(20).fit(y, x=x)
    assert model.error_share == 1
    assert (model.sample_common(100, x=[3.0], generator=seeded()) - 30).abs().max() < 0.1


def test_the_draws_are_training_rows_where_a_line_misleads():
    x = torch.rand(400, generator=seeded(), dtype=torch.float64)
    y = 10.0 * (x > 0.5) + 0.01 * torch.randn(400, generator=seeded(), dtype=torch.float64)
    model = tc.ForestModel(20).fit(y, x=x)
    assert model.error_share <= 0.1
    assert torch.isin(model.sample_common(100, x=[0.2, 0.8], generator=seeded()), y).double().mean() >= 0.89


def test_with_one_yes_or_no_covariate_a_case_draws_evenly_from_its_group():
    x = torch.arange(200.0) % 2
    y = 50 * x + 20 * torch.randn(200, generator=seeded())
    draws = tc.ForestModel(20).fit(y, x=x).sample(20_000, x=[0.0, 1.0], generator=seeded())[..., 0]
    for group in (0, 1):
        assert ks_2samp(draws[:, group], y[x == group]).statistic < 0.04


def test_stratified_draws_have_the_same_law_and_steadier_tails():
    x = torch.rand(300, 3, generator=seeded(), dtype=torch.float64)
    y = x[:, 0] + torch.randn(300, generator=seeded(), dtype=torch.float64)
    model = tc.ForestModel(30).fit(y, x=x)
    generator = seeded()
    independent = model.sample(100, x=x[:1].expand(300, -1), generator=generator)[..., 0]
    stratified = torch.cat([model.sample_common(100, x=x[:1], generator=generator)[..., 0] for _ in range(300)], dim=1)
    assert ks_2samp(independent.flatten(), stratified.flatten()).statistic < 0.015
    # Any one of the draws has that law too, so a caller may take the first few.
    assert ks_2samp(independent.flatten(), stratified[0]).pvalue > 0.01
    high = independent.quantile(0.9)
    assert (stratified > high).double().mean(0).std() < 0.6 * (independent > high).double().mean(0).std()


def test_its_orders_cost_about_as_much_as_those_of_a_forest_for_each_product(data):
    pytest.importorskip("quantile_forest")
    fit, _, test = demand.read_demand(data)
    draws = tc.ForestModel().fit(fit.y, x=fit.x).sample_common(100, x=test.x, generator=seeded()).numpy()
    for name, theirs in demand.quantile_forest_orders(fit, test.x).items():
        short = demand.SHORT_COSTS[name]
        ours = demand.newsvendor_orders(draws, short)
        assert demand.mean_cost(ours, test.y, short) <= 1.02 * demand.mean_cost(theirs, test.y, short)


def test_without_x_it_resamples_the_rows():
    draws = tc.ForestModel().fit([[1, 2], [3, 4]]).sample(4000, generator=seeded())
    rows, counts = draws.unique(dim=0, return_counts=True)
    assert rows.tolist() == [[1, 2], [3, 4]]
    assert abs(counts[0] - 2000) < 130  # Four standard errors.


@pytest.mark.parametrize("count", [1, 2, 3])
def test_it_fits_very_few_rows(count, rows):
    y, x = rows
    assert tc.ForestModel(3).fit(y[:count], x=x[:count]).sample(5, x=x).isfinite().all()


def test_a_credo_with_a_forest_loads_without_any_code(rows, tmp_path):
    y, x = rows
    credo = tc.Credo(tc.FiniteProblem(torch.eye(2)), tc.ForestModel(10)).fit(y[:30], x=x[:30])
    credo.calibrate(y[30:], x=x[30:]).save(tmp_path / "forest.credo")
    loaded = tc.Credo.load(tmp_path / "forest.credo")
    assert torch.equal(loaded.risk([1, 0], x=x, method="mc"), credo.risk([1, 0], x=x, method="mc"))


@pytest.mark.parametrize("option", ["trees", "leaf_size", "components"])
def test_bad_settings_are_named(option):
    with pytest.raises(ValueError, match=option):
        tc.ForestModel(**{option: 0})
