"""What every model that can be fitted promises."""

import copy
import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.tree import ExtraTreeRegressor

from tests.models.examples import LinearNormal, seeded
from torchcredo.models import (
    VAE,
    ForestModel,
    GaussianMixture,
    MixtureDensityNetwork,
    PointModel,
    ResidualModel,
    as_model,
)

MODELS = {
    "forest": partial(ForestModel, 20),
    "mixture": GaussianMixture,
    "least squares": ResidualModel,
    "tree": partial(ResidualModel, ExtraTreeRegressor()),
    "point": PointModel,
    "mdn": partial(MixtureDensityNetwork, max_epochs=2),
    "vae": partial(VAE, max_epochs=2),
    "own": partial(LinearNormal, max_epochs=2),
}


@pytest.fixture(params=MODELS)
def make(request):
    return MODELS[request.param]


@pytest.fixture(params=["with x", "without x"])
def y_and_x(request, rows):
    return rows if request.param == "with x" else (rows[0], None)


def draws(model, x, seed=1):
    return model.sample(20, x=x, generator=seeded(seed))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_draws_have_the_shape_dtype_and_device_of_the_scenarios(make, y_and_x, dtype, device):
    y, x = y_and_x
    model = make()
    assert model.fit(y.to(device, dtype), x=x) is model is as_model(model)
    result = draws(model, x)
    assert result.shape == ((20, 2) if x is None else (20, 60, 2))
    assert (result.dtype, result.device, result.requires_grad) == (dtype, device, False)
    assert result.isfinite().all()


def test_fits_and_draws_are_seeded_and_leave_global_state_alone(make, y_and_x):
    y, x = y_and_x
    torch_state, numpy_state = torch.get_rng_state(), pickle.dumps(np.random.get_state())
    first = draws(make().fit(y, x=x), x)
    assert torch.equal(torch.get_rng_state(), torch_state)
    assert pickle.dumps(np.random.get_state()) == numpy_state
    torch.rand(3), np.random.rand(3)
    model = make().fit(y, x=x)
    assert torch.equal(draws(model, x), first)
    assert torch.equal(draws(model, x, seed=2), first) == isinstance(model, PointModel)


def test_refitting_forgets_the_first_fit(make, rows):
    y, x = rows
    refitted = make().fit(-y[:, :1].float()).fit(y, x=x)
    assert torch.equal(draws(refitted, x), draws(make().fit(y, x=x), x))


def test_no_tensor_is_made_on_the_default_device(make, y_and_x):
    y, x = y_and_x
    expected = draws(make().fit(y, x=x), x)
    torch.set_default_device("meta")
    try:
        result = draws(make().fit(y, x=x), x)
    finally:
        torch.set_default_device(None)
    assert torch.equal(result, expected)


def test_tables_arrays_and_lists_agree_and_columns_match_by_name(make, rows):
    y, x = rows
    table = pd.DataFrame(x.numpy(), columns=["a", "b", "c"])
    model = make().fit(pd.DataFrame(y.numpy()), x=table)
    expected = draws(model, x)
    for same in (table[["c", "a", "b"]], table.assign(note="text"), x.numpy(), x.tolist()):
        assert torch.equal(draws(model, same), expected)
    assert torch.equal(draws(model, table.iloc[0][["b", "c", "a"]]), draws(model, x[:1]))
    with pytest.raises(ValueError, match=r"lacks the columns \['c'\]"):
        draws(model, table[["a", "b"]])


def test_a_vector_is_one_column(make, rows):
    y, x = rows
    assert draws(make().fit(y[:, 0].tolist(), x=x[:, 0].numpy()), [0.1, 0.2, 0.3]).shape == (20, 3, 1)


def test_mistakes_are_named(make, rows):
    y, x = rows
    model = make()
    for call in (lambda: model.sample(1), model.get_state):
        with pytest.raises(ValueError, match="not fitted"):
            call()
    with pytest.raises(ValueError, match="y has NaN in row 7"):
        model.fit(y.index_fill(0, torch.tensor(7), torch.nan))
    with pytest.raises(ValueError, match="y has 60 rows but x has 59"):
        model.fit(y, x=x[1:])
    with pytest.raises(ValueError, match="fitted without x"):
        model.fit(y).sample(1, x=x)
    with pytest.raises(ValueError, match="fitted with x"):
        model.fit(y, x=x).sample(1)
    with pytest.raises(ValueError, match=r"x must have shape \[rows, 3\]"):
        model.sample(1, x=x[:, :2])
    with pytest.raises(ValueError, match="x has NaN in row 0"):
        model.sample(1, x=[[0, np.nan, 0]])
    with pytest.raises(ValueError, match="num_samples"):
        model.sample(0, x=x)


@pytest.mark.filterwarnings("error")
def test_ten_repeated_rows_with_constant_columns_fit_in_silence(make, y_and_x, capfd):
    y, x = y_and_x
    repeats = [0, 1] * 5
    constant = torch.full((10, 1), 0.1, dtype=torch.float64)
    x = None if x is None else torch.cat([x[repeats], constant], dim=1)
    result = draws(make().fit(torch.cat([y[repeats], constant], dim=1), x=x), x)
    assert result.isfinite().all()
    assert (result[..., 2] == 0.1).all()
    assert capfd.readouterr() == ("", "")


def test_identical_rows_are_drawn_exactly(make):
    assert draws(make().fit([[0.1, 7e9]] * 3), None).tolist() == [[0.1, 7e9]] * 20


def test_units_do_not_matter(make, rows):
    y, x = rows
    y_unit, x_unit = torch.tensor([2.0**-30, 2.0**30]), torch.tensor([2.0**20, 1, 2.0**-10])
    model = make()
    if getattr(model, "predictor", None) is not None:
        y_unit = torch.tensor(2.0**10)  # A tree weighs its outputs by their size.
    rescaled = draws(model.fit(y * y_unit, x=x * x_unit), x * x_unit) / y_unit
    torch.testing.assert_close(rescaled, draws(make().fit(y, x=x), x))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "point"])
def test_draws_for_equal_contexts_are_independent(name, rows, generator):
    y, x = rows
    result = MODELS[name]().fit(y, x=x).sample(10_000, x=x[[0, 0]], generator=generator)
    assert torch.corrcoef(result.flatten(1).T)[:2, 2:].abs().max() < 0.04  # Four standard errors.


def test_changing_the_data_or_the_draws_does_not_change_the_model(make, rows):
    y = rows[0]
    model = make().fit(y)
    expected = draws(model, None).clone()
    y.zero_(), draws(model, None).zero_()
    assert torch.equal(draws(model, None), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_state_is_json_and_tensors_and_gives_identical_draws(make, y_and_x, dtype):
    y, x = y_and_x
    model = make().fit(y.to(dtype), x=x)
    tensors = []
    text = json.dumps(model.get_state(), default=lambda tensor: tensors.append(tensor) or {"tensor": len(tensors) - 1})
    state = json.loads(
        text,
        object_hook=lambda part: torch.tensor(tensors[part["tensor"]].numpy().copy()) if "tensor" in part else part,
    )
    before = torch.get_rng_state()
    loaded = type(model).from_state(state, model.fitted_predictor if state.get("needs_predictor") else None)
    assert torch.equal(torch.get_rng_state(), before)
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(draws(twin, x), draws(model, x), rtol=0, atol=0)
