"""Columns reach the values that they are named for, whatever their order and their library."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from torchcredo.data.conversion import LabelledTensor, as_tensor, rounding_of

HOURS = sorted(f"run_{hour}" for hour in range(24))


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame.reset_index() if frame.index.name else frame)


def arrow(frame):
    table = frame.reset_index() if frame.index.name else frame
    return pytest.importorskip("pyarrow").Table.from_pandas(table, preserve_index=False)


def xarray(frame):
    return pytest.importorskip("xarray").DataArray(frame)


FORMS = {
    "pandas": lambda frame: frame,
    "dates in a column": lambda frame: frame.reset_index(),
    "dates as text": lambda frame: frame.reset_index().astype({"date": str}),
    "two levels": lambda frame: pd.concat({"minutes": frame}, axis=1),
    "polars": polars,
    "lazy": lambda frame: polars(frame).lazy(),
    "arrow": arrow,
    "xarray": xarray,
    "xarray, turned": lambda frame: xarray(frame).T,
    "dataset": lambda frame: xarray(frame).to_dataset("dim_1"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_history_is_matched_by_name(routes, windy, form):
    y = windy[1].assign(ferry=lambda table: table.road + 20)[["ferry", "road"]]
    assert tc.Credo(routes).calibrate(FORMS[form](y)).certify([0, 1]) == 1
    assert routes.regret([0, 1], FORMS[form](y)).tolist() == pytest.approx([20] * 200)


@pytest.mark.parametrize("seed", range(24))
def test_shuffled_tables_of_any_library_give_the_same_answer_or_a_refusal(seed):
    rng = np.random.default_rng(seed)
    names = ["a", "b", "c"]
    days = pd.date_range("2024-03-20", periods=40, name="date", tz=[None, "Europe/Berlin"][seed % 2])
    y = pd.DataFrame(rng.normal([1, 1.5, 2], 1, (40, 3)), days, names)
    members = [y + rng.normal(size=y.shape) for _ in range(3)]
    tables = [y, *members, *(member[:4] for member in members)]

    def answer(y, *members):
        credo = tc.Credo(tc.FiniteProblem(np.eye(3), names=names)).calibrate(y, samples=list(members[:3]))
        return credo.risk(np.eye(3), samples=list(members[3:]), method="calibrated")

    def disguised(table):
        forms = [form for form in FORMS if form != "dates as text"]
        return FORMS[rng.choice(forms)](table.iloc[:, rng.permutation(3)])

    expected = answer(*(table.to_numpy() for table in tables))
    assert torch.equal(answer(*map(disguised, tables)), expected)
    shuffled = rng.integers(len(tables))
    tables[shuffled] = tables[shuffled].iloc[np.roll(np.arange(len(tables[shuffled])), rng.integers(1, 4))]
    with pytest.raises(ValueError, match="another order"):
        answer(*map(disguised, tables))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(range(24), name="hour"),
        pd.Index(np.arange(24.0)),
        [f"{hour:02}" for hour in range(24)],
        pd.MultiIndex.from_product([["price"], range(24)]),
        pd.MultiIndex.from_product([["price"], ["run"], range(24)]),
    ],
)
def test_hours_reach_the_variables_of_those_hours(labels):
    prices = pd.DataFrame([np.arange(24.0)], columns=labels)
    assert as_tensor(prices, "y", columns=HOURS)[0].tolist() == [int(name[4:]) for name in HOURS]


def test_two_levels_reach_names_with_two_indices():
    freight = pd.DataFrame([[1, 2, 3, 4]], columns=pd.MultiIndex.from_product([["b", "a"], [1, 0]]))
    assert as_tensor(freight, "y", columns=["ship[a,0]", "ship[a,1]", "ship[b,0]", "ship[b,1]"]).tolist() == [
        [4, 3, 2, 1]
    ]


def test_a_doubtful_match_is_said():
    with pytest.warns(tc.CredoWarning, match="only numbered from 0"):
        assert as_tensor(pd.DataFrame([range(24)]), "y", columns=HOURS)[0, 2] == 10
    with pytest.warns(tc.CredoWarning, match="taken by position"):
        assert as_tensor(pd.DataFrame([range(24)], columns=range(1, 25)), "y", columns=HOURS)[0, 2] == 2
    with pytest.warns(tc.CredoWarning, match="taken by position"):
        as_tensor(pd.DataFrame([range(3)]), "y", columns=["x1", "x10", "x2"])
    with pytest.warns(tc.CredoWarning, match="taken by position"):
        assert as_tensor(polars(pd.DataFrame({"u": [1], "v": [2]})), "y", columns=["a", "b"]).tolist() == [[1, 2]]


def test_a_table_with_no_labels_is_taken_by_position():
    values = np.array([[1.0, 2.0]])
    for table in (pd.DataFrame(values), pytest.importorskip("polars").DataFrame(values), xarray(values)):
        assert as_tensor(table, "y", columns=["b", "a"]).tolist() == [[1, 2]]


@pytest.mark.parametrize("form", [lambda frame: frame, polars, xarray])
def test_a_missing_column_is_refused(form):
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
        as_tensor(form(pd.DataFrame({"a": [1], "c": [2]})), "y", columns=["a", "b"])


def test_labels_are_kept_within_nested_lists():
    row = pd.Series({"b": 2, "a": 1})
    assert as_tensor([[row], [row[::-1]]], "samples", columns=["a", "b"]).tolist() == [[[1, 2]]] * 2


def test_two_values_for_one_name_are_refused():
    table = pd.DataFrame([range(4)], columns=pd.MultiIndex.from_product([["minutes", "fare"], ["a", "b"]]))
    with pytest.raises(ValueError, match="more than one column called 'a'"):
        as_tensor(table, "y", columns=["a", "b"])


def test_an_ensemble_in_xarray_is_read_by_its_coordinates(routes, windy, rng):
    _, y = windy
    draws = y.to_numpy() + rng.normal(size=(5, 200, 2))
    coords = {"member": range(5), "date": y.index, "route": list(y.columns)}
    ensemble = pytest.importorskip("xarray").DataArray(draws, coords).transpose("date", "route", "member")[:, ::-1]
    expected = tc.Credo(routes).calibrate(y, samples=draws).scores
    assert torch.equal(tc.Credo(routes).calibrate(y, samples=ensemble).scores, expected)
    with pytest.raises(ValueError, match="another order"):
        tc.Credo(routes).calibrate(y, samples=ensemble[::-1])


def test_draws_keep_their_labels_only_while_those_stay_true():
    draws = LabelledTensor.of(torch.tensor([1.0, 2.0]).expand(2, 2, 2).clone(), None, pd.Index(["b", "a"]))

    turned = LabelledTensor.of(torch.ones(2, 2, 2), None, pd.Index(["a", "b"]))

    def first(values):
        return as_tensor(values, "samples", columns=["a", "b"]).flatten()[0].item()

    kept = [draws, draws[:, :1], draws[0], draws[:, None], draws.clamp(min=0).double(), 1 * draws, copy.deepcopy(draws)]
    kept += [torch.cat([draws, draws], 1), torch.stack([draws[0], draws[1]], dim=1)]
    kept += [4 - (4 - draws), draws**1, torch.where(draws > 0, draws, 0), torch.maximum(torch.zeros(2), draws)]
    assert [first(values) for values in kept] == [2] * len(kept)
    assert first(draws[..., [1, 0]]) == first(draws[:, :, [1, 0]]) == 2
    for unlabelled in (draws.numpy, lambda: np.asarray(draws), lambda: draws.flip(-1)):
        with pytest.warns(tc.CredoWarning, match=r"lose their labels, \['b', 'a'\]"):
            unlabelled()
    assert draws.mean((0, 1)).tolist() == [1, 2]
    with pytest.raises(ValueError, match="another order"):
        torch.cat([draws, turned])
    with pytest.raises(ValueError, match="another order"):
        draws + turned
    file = io.BytesIO()
    with pytest.warns(tc.CredoWarning, match="lose their labels"):
        torch.save(draws, file)
    assert torch.equal(torch.load(io.BytesIO(file.getvalue())), draws)
    assert repr(draws).startswith("tensor(")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_ties_in_every_dtype(dtype):
    costs = pd.DataFrame([[0.1, 0.2, 0.3]] * 50).astype(dtype)
    assert tc.Credo(tc.FiniteProblem([[1, 1, 0], [0, 0, 1]])).calibrate(costs).certify([0, 0, 1]) < 0.1
    assert rounding_of(polars(costs)) == torch.finfo(torch.float32).eps


@pytest.mark.parametrize("form", [lambda frame: frame, polars])
def test_quantile_tables_keep_their_labels(routes, windy, form):
    _, y = windy
    storm = y.assign(ferry=y.road + 20)[["ferry", "road"]]
    tables = [form(storm + shift) for shift in (-1, 0, 1)]
    draws = tc.samples_from_quantiles(tables, [0.1, 0.5, 0.9], history=form(y), num_samples=5)
    assert tc.Credo(routes).risk([0, 1], samples=draws[:, :9].clamp(min=0), method="mc").tolist() == [1] * 9
    with pytest.raises(ValueError, match="another order"):
        tc.Credo(routes).calibrate(y[::-1], samples=draws)


@pytest.mark.parametrize(
    "labels", [[0.1, 0.5, 0.9], ["P10", "P50", "P90"], pd.MultiIndex.from_product([["price"], [0.1, 0.5, 0.9]])]
)
def test_a_table_whose_columns_are_the_levels_is_not_read_sideways(labels, rng):
    table = pd.DataFrame([[9, 10, 11], [49, 50, 51], [29, 30, 31]], columns=labels)
    draws = tc.samples_from_quantiles(table, [0.1, 0.5, 0.9], history=rng.normal(size=100))
    assert draws.shape == (100, 3, 1)
    assert draws.mean(0).flatten().tolist() == pytest.approx([10, 50, 30])


def test_a_model_that_was_fitted_on_hours_draws_in_the_problems_order():
    prices = pd.DataFrame([np.where(np.arange(24) == 2, 10, 50)] * 2, columns=pd.Index(range(24), name="hour"))
    credo = tc.Credo(tc.FiniteProblem(np.eye(24), names=HOURS), tc.PointModel().fit(prices))
    with pytest.warns(tc.CredoWarning, match="the model's draws are only numbered from 0"):
        assert credo.risk(np.eye(24), method="mc").argmin() == HOURS.index("run_2")


def test_problems_are_built_from_tables_of_any_library():
    assert tc.FiniteProblem(polars(pd.DataFrame(np.eye(2), columns=["a", "b"]))).names == ["a", "b"]
    limits = polars(pd.DataFrame({"b": [1], "a": [2]}))
    problem = tc.LinearProgram(limits, [2], bounds=(0, None), names=["a", "b"], maximize=True)
    assert problem.solve([1, 1]).tolist() == [0, 2]


def test_numbers_that_came_as_text_are_not_taken_for_the_names_of_cases(windy):
    y = windy[1].reset_index(drop=True)
    credo = tc.Credo(tc.FiniteProblem(np.eye(2)))
    assert credo.calibrate(y.astype({"ferry": str})).certify([0, 1]) == credo.calibrate(y).certify([0, 1])


def test_samples_name_the_columns_where_nothing_else_does(windy):
    _, y = windy
    credo = tc.Credo(tc.FiniteProblem(np.eye(2))).calibrate(y.to_numpy(), samples=[y])
    assert credo.risk([0, 1], samples=[pd.DataFrame({"ferry": [60], "road": [40]})], method="mc") == 1


def test_an_index_alone_reaches_a_name_if_all_share_one_stem():
    table = pd.DataFrame({"steak": [1], "fish": [2]})
    assert as_tensor(table, "y", columns=["demand[fish]", "demand[steak]"]).tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="lacks the columns"):
        as_tensor(table, "y", columns=["demand[fish]", "price[steak]"])
