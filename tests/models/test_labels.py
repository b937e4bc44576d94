"""Pandas labels are honoured wherever a model meets them."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchcredo as tc
from tests.models.examples import draw
from tests.models.test_contract import MODELS
from torchcredo.data.schema import Schema
from torchcredo.models.use import fit_model

pytestmark = pytest.mark.filterwarnings("error:X (has|does not have).*feature names")


@pytest.fixture
def tables(rows):
    return pd.DataFrame(rows[0].numpy(), columns=["road", "ferry"]), pd.DataFrame(rows[1].numpy(), columns=list("abc"))


def by_name():
    return make_pipeline(make_column_transformer((StandardScaler(), ["b", "a"])), LinearRegression())


def forecast(model, x):
    return draw(model, 1, torch.tensor(x.to_numpy()), common=True)[0]


@pytest.mark.parametrize("make", [by_name, LinearRegression])
@pytest.mark.parametrize("order", ["abc", "cab"])
def test_a_fitted_estimator_gets_its_columns_by_name(make, order, tables):
    y, x = tables
    estimator = make().fit(x, y)
    shuffled = x[list(order)]
    model = tc.PointModel(estimator.predict).fit(y, x=shuffled)
    np.testing.assert_allclose(model.sample(1, x=x)[0], estimator.predict(x))
    np.testing.assert_allclose(forecast(model, shuffled), estimator.predict(x))
    credo = tc.Credo(tc.FiniteProblem(np.eye(2)), tc.PointModel(estimator.predict)).fit(y, x=shuffled)
    assert credo.risk([1, 0], x=x, method="mc").tolist() == estimator.predict(x).argmin(1).tolist()


def test_an_estimator_gets_names_only_if_it_was_fitted_with_them(tables):
    y, x = tables
    named, bare = by_name().fit(x, y), LinearRegression().fit(x.to_numpy(), y)
    np.testing.assert_allclose(forecast(tc.PointModel(named.predict).fit(y, x=x.to_numpy()), x), named.predict(x))
    np.testing.assert_allclose(forecast(tc.PointModel(bare.predict).fit(y, x=x), x), bare.predict(x.to_numpy()))
    with pytest.raises(ValueError, match="'a'"):
        tc.PointModel(named.predict).fit(y, x=x.rename(columns={"a": "d"}))


def test_a_pipeline_that_is_fitted_on_tensors_from_a_table_gets_the_names(tables, rows):
    y, x = tables
    model = tc.PointModel(by_name())
    fit_model(model, *rows, 0, schema=Schema({"y": list(y), "x": list(x)}))
    np.testing.assert_allclose(forecast(model, x), by_name().fit(x, y).predict(x))


def test_a_labelled_forecast_follows_the_columns_of_y(tables):
    y, x = tables
    model = tc.PointModel(lambda contexts: pd.DataFrame({"ferry": [2] * len(contexts), "road": 1})).fit(y, x=x)
    assert forecast(model, x[:1]).tolist() == [[1, 2]]
    hours = y.set_axis([7, 8], axis=1)
    model = tc.PointModel(lambda contexts: pd.DataFrame({8: [2] * len(contexts), 7: 1})).fit(hours, x=x)
    assert forecast(model, x[:1]).tolist() == [[1, 2]]


def test_labels_of_a_model_that_do_not_match_are_not_passed_over_in_silence(tables):
    y, x = tables
    with pytest.warns(tc.CredoWarning, match="of the forecast do not match"):
        tc.PointModel(lambda contexts: pd.DataFrame({"Ferry": [2] * len(contexts), "road": 1})).fit(y, x=x)
    credo = tc.Credo(tc.FiniteProblem(np.eye(2), names=["Ferry", "road"]), tc.PointModel().fit(y))
    with pytest.warns(tc.CredoWarning, match="of the model's draws do not match"):
        credo.risk([1, 0], method="mc")


@pytest.mark.parametrize("name", MODELS)
def test_rows_in_another_order_are_refused_and_draws_follow_the_names_asked_for(name, tables, rows):
    y, x = tables
    with pytest.raises(ValueError, match="order"):
        MODELS[name]().fit(y, x=x[::-1])
    model = MODELS[name]()
    fit_model(model, *rows, 0, schema=Schema({"y": list(y), "x": list(x)}))
    swapped = draw(model, 5, rows[1], common=False, names=["ferry", "road"])
    assert torch.equal(swapped.flip(2), draw(model, 5, x[list("cba")], common=False))


def test_a_density_follows_the_labels(tables):
    y, x = tables
    model = tc.MixtureDensityNetwork().prepare(y, x=x)
    assert torch.equal(model.log_prob(y[["ferry", "road"]], x=x[list("cab")]), model.log_prob(y, x=x))
    with pytest.raises(ValueError, match="order"):
        model.log_prob(y[::-1], x=x)
