import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR
from torch import nn

from torchcredo.models import PointModel, ResidualModel


def test_the_point_model_is_the_mean_or_least_squares(rows):
    y, x = rows
    torch.testing.assert_close(PointModel().fit(y).sample(2), y.mean(0).expand(2, 2))
    expected = LinearRegression().fit(x, y).predict(x + 1)
    np.testing.assert_allclose(PointModel().fit(y, x=x).sample(1, x=x + 1)[0], expected)


@pytest.mark.parametrize("predictor", [None, LinearRegression()])
def test_draws_are_the_forecast_plus_whole_out_of_fold_errors(predictor, rows, generator):
    y, x = (part[:12].numpy() for part in rows)
    errors = y - cross_val_predict(LinearRegression(), x, y, cv=LeaveOneOut())
    expected = LinearRegression().fit(x, y).predict(x[:1]) + errors
    draws = ResidualModel(predictor, folds=12).fit(y, x=x).sample(500, x=x[:1], generator=generator)
    np.testing.assert_allclose(np.unique(draws[:, 0], axis=0), np.unique(expected, axis=0))


def test_a_predictor_that_memorises_still_has_errors(rows, generator):
    y, x = rows
    draws = ResidualModel(KNeighborsRegressor(1)).fit(y, x=x).sample(1000, x=x[:1], generator=generator)
    assert (draws.std(0) > 1).all()  # The noise alone has spread 1.


def test_without_x_the_rows_are_resampled(rows, generator):
    y = rows[0]
    assert torch.equal(ResidualModel(Ridge()).fit(y).sample(2000, generator=generator).unique(dim=0), y.unique(dim=0))


def test_a_single_output_regressor_is_fitted_for_each_output_and_left_unchanged(rows):
    y, x = rows
    regressor = SVR()
    before = dict(vars(regressor))
    expected = np.column_stack([SVR().fit(x, column).predict(x) for column in y.T])
    np.testing.assert_allclose(PointModel(regressor).fit(y, x=x).sample(1, x=x)[0], expected)
    assert vars(regressor) == before


@pytest.mark.filterwarnings("error")
def test_a_pipeline_can_pick_columns_by_name(rows):
    y, x = rows
    table = pd.DataFrame(x.numpy(), columns=["a", "b", "c"])
    pipeline = make_pipeline(make_column_transformer(("passthrough", ["b"])), Ridge())
    expected = Ridge().fit(x[:, 1:2], y).predict(x[:, 1:2])
    np.testing.assert_allclose(PointModel(pipeline).fit(y, x=table).sample(1, x=x)[0], expected)


def test_a_torch_module_is_used_as_it_is_in_eval_mode(rows):
    y, x = rows
    network = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Dropout(0.5))
    network[1].eval()
    forecast = PointModel(network).fit(y, x=x).sample(1, x=x)[0]
    assert [part.training for part in network] == [True, False, True]
    assert torch.equal(forecast, network.eval()(x.float()).double())


def test_a_function_is_used_as_it_is(rows, generator):
    y, x = rows
    draws = ResidualModel(lambda x: 2 * x[:, :2]).fit(y, x=x).sample(2000, x=[[1, 0, 0]], generator=generator)
    expected = y - 2 * x[:, :2] + torch.tensor([2, 0])
    torch.testing.assert_close(draws[:, 0].unique(dim=0), expected.unique(dim=0))


@pytest.mark.parametrize(
    ("predictor", "message"),
    [
        (Ridge, "predictor must be"),
        ("ridge", "predictor must be"),
        (lambda x: x[:, 0], r"of shape \[60, 2\], but returned \[60\]"),
        (lambda x: x[:, :2] * torch.nan, "forecast has NaN"),
        (Ridge(alpha=-1), "alpha"),
    ],
)
def test_a_bad_predictor_is_refused(predictor, message, rows):
    with pytest.raises(ValueError, match=message):
        ResidualModel(predictor).fit(rows[0], x=rows[1])


def test_one_row_has_no_out_of_fold_error():
    with pytest.raises(ValueError, match="at least 2"):
        ResidualModel().fit([[1.0]], x=[[1.0]])


def test_loading_needs_the_very_predictor_that_was_saved(rows):
    y, x = rows
    state = ResidualModel(Ridge()).fit(y, x=x).get_state()
    for wrong in (None, Ridge(), Ridge(alpha=10).fit(x, y)):
        with pytest.raises(ValueError, match="fitted_predictor"):
            ResidualModel.from_state(state, wrong)
