"""Models stay on their device."""

import copy

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.models.examples import draw, seeded
from tests.models.test_contract import MODELS
from tests.second_device import on_second_device
from torchcredo.models import DiscreteLaw, PointModel, as_model, samples_from_quantiles
from torchcredo.models.fingerprint import Fingerprint
from torchcredo.models.use import fit_model, frozen, model_device, move_model

without_lightning = pytest.mark.parametrize("name", ["forest", "mixture", "least squares", "tree", "point"])
networks = pytest.mark.parametrize("name", ["mdn", "vae", "own"])


def draws(model, x, device, common=True):
    return draw(model, 5, x, device=device, common=common)


@pytest.mark.parametrize("name", MODELS)
@on_second_device
def test_a_moved_model_is_unchanged_and_draws_there(name, rows, device):
    y, x = rows
    model = MODELS[name]()
    getattr(model, "prepare", model.fit)(y, x=x)
    fingerprint, twin, before = Fingerprint.of(model), frozen(model), draws(model, x, "cpu")
    move_model(model, device)
    assert model_device(model) == device and model_device(twin).type == "cpu"
    assert fingerprint.matches(model)
    assert {draws(model, x, device, common).device for common in (True, False)} == {device}
    move_model(model, "cpu")
    assert torch.equal(draws(model, x, "cpu"), before)


@without_lightning
@on_second_device
def test_fitting_on_the_hosts_rows_and_loading_keep_the_device(name, rows, device):
    y, x = rows
    model = MODELS[name]().to(device).fit(y.numpy(), x=x.numpy())
    assert model.sample(2, x=x).device == device
    fit_model(model, y, x, 0)
    assert model.sample(2, x=x).device == device
    state = model.get_state()
    loaded = type(model).from_state(state, model.fitted_predictor if state.get("needs_predictor") else None)
    assert model_device(loaded) == loaded.sample(2, x=x).device == device


@networks
@on_second_device
def test_a_network_keeps_its_device_when_it_takes_rows_or_a_checkpoint(name, rows, device):
    y, x = rows
    model = MODELS[name]().to(device).prepare(y.numpy(), x=x.numpy())
    checkpoint = {}
    model.on_save_checkpoint(checkpoint)
    resumed = MODELS[name]().to(device)
    resumed.on_load_checkpoint(checkpoint)
    for network in (model, resumed, type(model).from_state(model.get_state())):
        assert {part.device for part in network.state_dict().values()} == {model_device(network)} == {device}


@on_second_device
def test_a_users_module_is_found_moved_and_fitted_on_its_device(rows, device):
    class Own(nn.Linear):
        def fit(self, y, *, x=None):
            self.fitted_on = {y.device, x.device}

    y, x = rows
    own = Own(3, 2).to(device)
    fit_model(own, y, x, 0)
    assert own.fitted_on == {device}
    network = nn.Linear(3, 2)
    law, forecast = as_model(lambda x: Normal(network(x.float()), 1.0)), PointModel(copy.deepcopy(network)).fit(y, x=x)
    for model in (law, forecast):
        move_model(model, device)
        assert model_device(model) == draws(model, x.to(device), device).device == device


@on_second_device
def test_a_discrete_law_draws_and_lists_on_its_device(device):
    law = DiscreteLaw([torch.eye(2)], [torch.full((2,), 0.5)], ["a", "b"])
    move_model(law, device)
    assert {part.device for part in (*law.support(), law.sample(3), draws(law, None, device))} == {device}


@on_second_device
def test_quantiles_give_the_same_draws_on_any_device(rows, device):
    quantiles = torch.randn(3, 4, 2, generator=seeded())
    expected, found = (
        samples_from_quantiles(quantiles.to(place), [0.1, 0.5, 0.9], history=rows[0].to(place))
        for place in ("cpu", device)
    )
    assert found.device == device and torch.equal(found.cpu(), expected)
