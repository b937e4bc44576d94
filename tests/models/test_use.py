"""How the library draws from, fits, copies and recognises a model."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from torch import nn
from torch.distributions import Normal

from tests.models.examples import LinearNormal, draw, seeded
from tests.models.test_contract import MODELS
from torchcredo.models import VAE, GaussianMixture, PointModel, ResidualModel, as_model
from torchcredo.models.fingerprint import Fingerprint
from torchcredo.models.use import fit_model, frozen, is_built_in, model_name, shares_noise

built_in = pytest.mark.parametrize("name", [name for name in MODELS if name != "own"])


class Shifted:
    """A user's model, which keeps a count and a cache, and ignores its generator."""

    def __init__(self):
        self.mean, self.calls, self.last = torch.zeros(2), 0.0, torch.zeros(1)

    def fit(self, y, *, x=None):
        self.mean = y.mean(0)

    def sample(self, num_samples, *, x=None, generator=None):
        self.calls += 1
        self.last = self.mean + torch.randn(num_samples, *([] if x is None else [len(x)]), 2)
        return self.last


@built_in
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_common_noise_any_split_or_order_of_a_batch_gives_the_same_draws(name, dtype, rows):
    y, x = rows
    x = torch.cat([x, torch.randn(60, 10, generator=seeded(4))], dim=1)
    model = MODELS[name]().fit(torch.cat([y, x[:, :5]], dim=1).to(dtype), x=x)
    new = torch.randn(150, 13, generator=seeded(5), dtype=torch.float64)
    whole = draw(model, 37, new, common=True)
    assert shares_noise(model)
    # A network's matrix products round by a row's place in memory.
    rounding = 8 * torch.finfo(dtype).eps * float(whole.abs().max()) if isinstance(model, nn.Module) else 0
    for some in torch.randperm(150, generator=seeded()).split([1, 1, 2, 7, 65, 74]):
        alone = draw(model, 37, new[some], common=True)
        torch.testing.assert_close(alone, whole[:, some], rtol=0, atol=rounding)


@built_in
def test_common_noise_leaves_each_contexts_law_as_it_was(name, rows):
    y, x = rows
    model = MODELS[name]().fit(y, x=x)
    common, own = (draw(model, 4000, x[:3], common=choice) for choice in (True, False))
    for level in (0.1, 0.5, 0.9):
        threshold = own.quantile(level, dim=0)
        gap = (common <= threshold).double().mean(0) - (own <= threshold).double().mean(0)
        assert gap.abs().max() < 0.045  # Four standard errors.


def test_a_subclass_with_its_own_way_of_drawing_keeps_it(rows):
    class Doubled(GaussianMixture):
        def sample(self, *arguments, **options):
            return 2 * super().sample(*arguments, **options)

    class Still(VAE):
        def draw(self, num_samples, x):
            return x.new_zeros(num_samples, len(x), 2)

    class Renamed(GaussianMixture):
        pass

    y, x = rows
    for model in (Doubled().fit(y, x=x), Still().prepare(y, x=x), LinearNormal().prepare(y, x=x), Shifted()):
        assert not shares_noise(model)
        assert torch.equal(draw(model, 5, x, common=True), draw(model, 5, x, common=False))
    assert shares_noise(Renamed())
    assert [is_built_in(model) for model in (Renamed(), GaussianMixture(), VAE(), None)] == [False, True, True, False]
    assert model_name(as_model(Normal(0.0, 1.0))) == "Normal"


def test_a_model_that_ignores_its_generator_follows_it_and_leaves_the_global_state_alone():
    before = torch.get_rng_state()
    first, again, other = (draw(Shifted(), 5, None, str(seed), common=False) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_draws_are_checked_and_keep_their_precision_and_labels():
    class Returns:
        def __init__(self, value):
            self.value = value

        def sample(self, num_samples, *, x=None, generator=None):
            return self.value

    def drawn(value, **options):
        return draw(Returns(value), 1, None, common=False, **options)

    assert drawn(np.ones((1, 2), np.float32)).dtype == torch.float32
    assert drawn(pd.DataFrame({"b": [2], "a": [1]}), names=["a", "b"]).tolist() == [[1, 2]]
    with pytest.raises(ValueError, match=r"has shape \[1, 2\], but must have shape \[1, 3\]"):
        drawn([[1, 2]], dim=3)
    with pytest.raises(ValueError, match="sample has NaN"):
        drawn([[1, np.nan]])


@pytest.mark.parametrize("name", MODELS)
def test_a_refit_is_seen_and_leaves_a_frozen_copy_alone(name, rows):
    y, x = rows
    model = MODELS[name]().fit(y, x=x)
    fingerprint, twin = Fingerprint.of(model), frozen(model)
    before = draw(model, 5, x, common=True)
    assert fingerprint.matches(model.to("cpu"))
    assert not fingerprint.matches(twin)
    for copied_model, copied in (copy.deepcopy((model, fingerprint)), pickle.loads(pickle.dumps((model, fingerprint)))):
        assert copied.matches(copied_model)
    # A shift by a power of two changes only a network's buffers.
    model.fit(y + 64, x=x)
    assert not fingerprint.matches(model)
    assert torch.equal(draw(twin, 5, x, common=True), before)


@pytest.mark.parametrize("width", [2, 30_000])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda network, y, x: as_model(lambda contexts: Normal(network(contexts), 1.0)),
        lambda network, y, x: PointModel(network).fit(y, x=x),
        lambda network, y, x: PointModel(network.forward).fit(y, x=x),
    ],
)
def test_any_change_to_a_wrapped_modules_weights_or_buffers_is_seen(wrap, width, rows):
    network = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, width), nn.Linear(width, 2)).double().eval()
    model = wrap(network, *rows)
    weight = network[1].weight.data
    for change in (lambda: network[0].running_mean.add_(1e-9), weight.neg_, lambda: weight.copy_(weight.flip(0))):
        fingerprint = Fingerprint.of(model)
        assert fingerprint.matches(model)
        change()
        assert not fingerprint.matches(model)


def test_a_wrapped_estimators_fit_is_seen(rows):
    y, x = rows[0][:, 0].numpy(), rows[1].numpy()
    pipeline, online = make_pipeline(StandardScaler(), Ridge()).fit(x, y), SGDRegressor(random_state=0).fit(x, y)
    for estimator, refit in ((pipeline, pipeline.fit), (online, online.partial_fit)):
        model = ResidualModel(estimator.predict).fit(y, x=x)
        fingerprint, twin = Fingerprint.of(model), frozen(model)
        before = draw(model, 5, rows[1], common=True)
        assert fingerprint.matches(model)
        refit(x, -y)
        assert not fingerprint.matches(model)
        assert torch.equal(draw(twin, 5, rows[1], common=True), before)


@pytest.mark.parametrize(
    "wrap",
    [
        FrozenEstimator,
        lambda inner: make_pipeline(FrozenEstimator(inner)),
        lambda inner: TransformedTargetRegressor(FrozenEstimator(inner)),
        lambda inner: StackingRegressor([("inner", FrozenEstimator(inner))], cv="prefit"),
        lambda inner: make_pipeline(FunctionTransformer(lambda x: inner.predict(x)[:, None]), Ridge()),
    ],
)
def test_a_refit_of_an_estimator_inside_another_changes_nothing_or_is_seen(wrap, rows):
    y, x = rows[0][:, 0].numpy(), rows[1].numpy()
    inner = Ridge().fit(x, y)
    copied, shared = ResidualModel(wrap(inner)).fit(y, x=x), ResidualModel(wrap(inner).fit(x, y).predict).fit(y, x=x)
    before = {model: (Fingerprint.of(model), draw(model, 3, rows[1], common=True)) for model in (copied, shared)}
    inner.fit(x, -y)
    for model, (fingerprint, draws) in before.items():
        assert fingerprint.matches(model) == torch.equal(draw(model, 3, rows[1], common=True), draws)
    assert not before[shared][0].matches(shared)


def test_refitting_the_estimator_inside_a_frozen_one_leaves_the_model_as_it_was(rows):
    y, x = rows
    inner = Ridge().fit(x, y)
    model = ResidualModel(FrozenEstimator(inner)).fit(y, x=x)
    before = model.sample(3, x=x, generator=seeded())
    inner.fit(x, -y)
    assert torch.equal(model.sample(3, x=x, generator=seeded()), before)


def test_a_module_in_a_dict_is_watched():
    model = Shifted()
    model.by_product = {"fish": [nn.Linear(1, 1)]}
    fingerprint = Fingerprint.of(model)
    assert fingerprint.matches(model)
    model.by_product["fish"][0].bias.data += 1
    assert not fingerprint.matches(model)


def test_a_first_fit_and_an_added_layer_are_seen(rows):
    model = Shifted()
    model.correction, model.layers, model.members = Ridge(), nn.Sequential(nn.Linear(1, 1)), [nn.Linear(1, 1)]
    for change in (
        lambda: model.correction.fit(*rows),
        lambda: model.layers.append(nn.ReLU()),
        lambda: model.members.append(nn.Linear(1, 1)),
    ):
        fingerprint = Fingerprint.of(model)
        assert fingerprint.matches(model)
        change()
        assert not fingerprint.matches(model)


def test_a_users_fit_is_seen_but_not_what_its_sample_alters(rows):
    model = Shifted()
    draw(model, 3, None, common=False)
    fingerprint = Fingerprint.of(model)
    model.sample(7)
    assert fingerprint.matches(model)
    model.fit(rows[0])
    assert not fingerprint.matches(model)
    fingerprint = Fingerprint.of(model)
    fit_model(model, rows[0], None, 0)
    assert not fingerprint.matches(model)
    assert Fingerprint.of(None).matches(None)


def test_there_is_no_frozen_copy_of_a_function_that_has_captured_a_module():
    network = nn.Linear(1, 2)
    assert frozen(as_model(lambda x: Normal(network(x), 1.0))) is None
    assert frozen(as_model(lambda x: Normal(x, 1.0))) is not None
