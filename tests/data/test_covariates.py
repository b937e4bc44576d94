"""Covariates as people have them."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import torchcredo as tc
from torchcredo.data.encoding import Encoder


@pytest.fixture
def mixed(rng):
    return pd.DataFrame(
        {
            "sky": rng.choice(["rain", "sun", "fog", None], 60),
            "store": pd.Categorical(rng.choice([10, 20, 30], 60)),
            "band": pd.cut(rng.random(60), [0, 0.5, 1]),
            "shift": [datetime.time(6 + 8 * (row % 3)) for row in range(60)],
            "holiday": rng.random(60) < 0.3,
            "visitors": rng.integers(0, 9, 60),
            "wind": np.where(rng.random(60) < 0.2, np.nan, rng.normal(size=60)),
            "start": pd.date_range("2024-01-01", periods=60, freq="175h", tz="Europe/Berlin"),
        }
    )


def test_a_saved_encoder_gives_back_the_frame(mixed):
    encoder = Encoder.from_state(json.loads(json.dumps(Encoder.of(mixed).get_state(), allow_nan=False)))
    features = encoder.encode(mixed[mixed.columns[::-1]])
    assert np.isfinite(features).all()
    decoded = encoder.decode(features)
    pd.testing.assert_frame_equal(decoded.astype({"start": mixed.start.dtype}), mixed)


def test_one_case_in_any_form(mixed):
    encoder = Encoder.of(mixed)
    expected = encoder.encode(mixed)[[5]]
    row = mixed.iloc[[5]]
    for form in (row, mixed.iloc[5], mixed.iloc[5].tolist(), row.assign(start=row.start.dt.tz_convert("UTC"))):
        assert np.array_equal(encoder.encode(form), expected)


def test_the_encoding_of_released_audits():
    saved = [
        {"name": "sky", "levels": ["fog", "rain", "sun"], "span": None},
        {"name": "t", "levels": None, "span": [0, 1]},
    ]
    new = pd.DataFrame({"t": [0.5, 2.0], "sky": ["Sun.", "FOG"]})
    assert Encoder.from_state(saved).encode(new).tolist() == [[0, 1, 0.5], [0, 0, 2]]


def test_values_that_the_history_never_had():
    past = pd.DataFrame({"sky": ["rain", "sun", "sun"], "wind": [1.0, 2.0, 9.0]})
    snow = pd.DataFrame({"sky": ["snow"], "wind": [1.0]})
    with pytest.warns(tc.CredoWarning, match="'snow'.* taken for 'sun'"):
        assert Encoder.of(past).encode(snow).tolist() == [[1, 1]]
    with pytest.raises(ValueError, match="'snow', which the history never has"):
        Encoder.of(past.astype({"sky": "category"})).encode(snow)
    with pytest.warns(tc.CredoWarning, match="had no gaps before"):
        assert Encoder.of(past).encode(past.assign(wind=None)[:1]).tolist() == [[0, 2]]
    with pytest.raises(ValueError, match="too many to learn from"):
        Encoder.of(pd.DataFrame({"trip": [f"T{number}" for number in range(20)]}))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_text_decides_the_risk_before_and_after_saving(routes, windy, library, tmp_path):
    x, y = windy
    frame = pytest.importorskip(library).DataFrame
    x = frame({"sea": np.where(x.wind > 0, "rough", "calm")})
    credo = tc.Credo(routes, tc.ResidualModel()).fit(y[:100], x=x[:100]).calibrate(y[100:], x=x[100:])
    new = frame({"sea": ["calm", "rough"]})
    risk = credo.risk([0, 1], x=new, method="calibrated")
    assert risk[0] < 0.2 and risk[1] > 0.8
    credo.save(tmp_path / "sea.credo")
    assert torch.equal(tc.Credo.load(tmp_path / "sea.credo").risk([0, 1], x=new, method="calibrated"), risk)


@pytest.mark.parametrize("through_credo", [False, True])
def test_a_pipeline_gets_the_dtypes_and_other_models_get_numbers(routes, rng, through_credo):
    x = pd.DataFrame({"store": pd.Categorical(rng.choice([10, 20, 30], 60)), "sky": rng.choice(["rain", "sun"], 60)})
    y = pd.DataFrame({"road": np.where(x.store == 20, 50.0, 5.0), "ferry": np.where(x.sky == "sun", 1.0, 9.0)})
    categories = (OneHotEncoder(), make_column_selector(dtype_include="category"))
    pipeline = make_pipeline(make_column_transformer(categories, (OneHotEncoder(), ["sky"])), LinearRegression())

    def by_hand(x):
        return np.c_[np.where(x.store == 20, 50, 5), np.where(x.sky == "sun", 1, 9)]

    for predictor in (pipeline, LinearRegression(), by_hand, None):
        model = tc.PointModel(predictor)
        (tc.Credo(routes, model) if through_credo else model).fit(y, x=x)
        copy = tc.PointModel.from_state(model.get_state(), None if predictor is None else model.fitted_predictor)
        np.testing.assert_allclose(copy.sample(1, x=x[["sky", "store"]])[0], y, atol=1e-9)
        assert tc.Credo(routes, copy).risk([0, 1], x=x, method="mc").tolist() == (y.ferry > y.road).tolist()


def test_a_policy_and_the_advice_have_the_covariates_as_given(routes, windy):
    x, y = windy
    x = x.assign(sea=np.where(x.wind > 0, "rough", "calm"))

    def by_sea(cases):
        return np.c_[cases.sea == "rough", cases.sea == "calm"]

    credo = tc.Credo(routes, tc.ResidualModel()).fit(y[:100], x=x[:100]).calibrate(y[100:], x=x[100:])
    assert credo.certify(by_sea) < 0.15
    advice = credo.recommend(x=x[:3])
    pd.testing.assert_frame_equal(advice.given, x[:3])
    # Another Credo encodes these with the columns and the levels in another order.
    turned = x[["sea", "wind"]].astype({"sea": pd.CategoricalDtype(["rough", "calm"])})
    assert tc.Credo(routes).calibrate(y[:100], x=turned[:100]).certify(advice.policy) < 0.2


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "dateutil/Europe/Berlin"])
@pytest.mark.parametrize("predictor", [None, LinearRegression()])
def test_a_date_gives_its_weekday(predictor, zone):
    days = pd.date_range("2024-03-01", periods=42, tz=zone)
    weekend = (days.day_of_week > 4).astype(float)
    model = tc.PointModel(predictor).fit(weekend[:28], x=pd.DataFrame({"day": days[:28]}))
    np.testing.assert_allclose(model.sample(1, x=pd.DataFrame({"day": days[28:]})).flatten(), weekend[28:], atol=1e-6)
