import datetime
import enum
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import torchcredo as tc
from tests.storage.cases import NAMES, calibrated, options, rows
from torchcredo.core.memo import Memo
from torchcredo.solvers.batches import Solves

MODELS = {
    "none": lambda: None,
    "mixture": lambda: tc.GaussianMixture(2, seed=4),
    "residual": lambda: tc.ResidualModel(folds=3),
    "point": tc.PointModel,
    "network": lambda: tc.MixtureDensityNetwork(max_epochs=1),
    "vae": lambda: tc.VAE(max_epochs=1),
}
PROBLEMS = {
    "labelled": lambda: tc.FiniteProblem(np.float32([[0.1, 1, 0], [1, 0, 0.3]]), labels=["a", "b"], maximize=True),
    "sparse": lambda: tc.LinearProgram(sparse.csr_array([[1.0, 2, 1]]), [2], bounds=(-1, 1), names=NAMES, budget=99),
    "integer": lambda: tc.LinearProgram([[1, 1, 1]], [2], bounds=(0, 1), integrality=1, maximize=True, time_limit=9),
    "loaded": lambda: tc.LinearProgram(bounds=(1, 2), cost=np.float32([0.1, -1]), loading=[[1, 0, 1], [0, 1, -1]]),
    "mixed": lambda: tc.LinearProgram([[1, 1, 1]], [1.5], bounds=(0, 1), integrality=[1, 0, 0], search="region"),
}
CACHES = {"_local", "_recession", "last_route", "digest", "_fingerprint"}
ONLY_SHOWN = {"Cases": {"labels", "covariates"}}


def answers(credo, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.CredoWarning)
        return credo.audit(*args, **kwargs).to_json()


def assert_same(old, new, place="credo"):
    """Attribute by attribute, so that state added to a class and not to the format is noticed."""
    if isinstance(old, torch.Tensor | np.ndarray):
        assert old.dtype == new.dtype and old.shape == new.shape and (old == new).all(), place
    elif sparse.issparse(old):
        assert (old != new).nnz == 0, place
    elif isinstance(old, list | tuple | dict):
        assert len(old) == len(new), place
        for key in old if isinstance(old, dict) else range(len(old)):
            assert_same(old[key], new[key], f"{place}[{key!r}]")
    elif isinstance(old, Memo | Solves):
        assert type(new) is type(old), place
    elif type(old).__module__.startswith("torchcredo"):
        for name in vars(old).keys() - CACHES - ONLY_SHOWN.get(type(old).__name__, set()):
            assert_same(getattr(old, name), getattr(new, name), f"{place}.{name}")
    else:
        assert old == new, place


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_every_built_in_model_gives_identical_answers(path, model, covariates):
    credo = calibrated(MODELS[model](), covariates=covariates, epsilon=0.2, num_samples=30, seed=5, bound="upper")
    state = torch.get_rng_state()
    credo.save(path)
    loaded = tc.Credo.load(path)
    assert torch.equal(state, torch.get_rng_state())
    x = rows(5, 2)[1] if covariates else None
    assert answers(loaded, x=None if x is None else x[["hour", "rain"]]) == answers(credo, x=x)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_built_in_problem_comes_back_whole(path, problem):
    credo = calibrated(tc.ResidualModel(), PROBLEMS[problem](), covariates=False, num_samples=10)
    credo.save(path)
    assert_same(credo, loaded := tc.Credo.load(path))
    assert answers(loaded) == answers(credo)


def test_a_problem_from_a_file_needs_the_file_no_more(path, tmp_path):
    source = tmp_path / "model.lp"
    source.write_text("Maximize\n obj: 2 a + 3 b + c + 4\nSubject To\n cap: a + b + c <= 2\nBounds\n c <= 1\nEnd\n")
    credo = tc.Credo(tc.LinearProgram.from_file(source, uncertain=["c", "a"])).calibrate(rows(60, 1)[0].values[:, :2])
    credo.save(path)
    source.unlink()
    assert_same(credo, loaded := tc.Credo.load(path))
    assert answers(loaded) == answers(credo)
    with pytest.raises(ValueError, match="cap"):
        loaded.certify([2, 2, 0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_dtypes_are_kept(path, dtype):
    train, y = (torch.tensor(rows(60, seed)[0].values, dtype=dtype) for seed in (0, 1))
    credo = tc.Credo(options(), tc.ResidualModel()).fit(train).calibrate(y)
    credo.save(path)
    assert_same(credo, tc.Credo.load(path))


def test_the_rounding_of_a_float32_array_is_kept(path):
    y = np.float32([[0.1, 0.2, 0.3]] * 50)
    credo = tc.Credo(tc.FiniteProblem([[1, 1, 0], [0, 0, 1]])).calibrate(y)
    credo.save(path)
    assert tc.Credo.load(path).audit().to_frame().observed_failures.tolist() == [0, 0]


@pytest.mark.parametrize(
    "labels",
    [
        ["1", 1],
        [True, 2.5],
        [np.int64(3), np.float32(0.1)],
        [("a", 1), ("a", (2, None))],
        [datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1, 5)],
        [pd.Timestamp("2024-01-01", tz="Europe/Paris"), pd.Period("2024Q1")],
        [pd.Interval(-np.inf, 0.0), pd.Interval(0, 1, "left")],
    ],
)
def test_groups_and_logged_decisions_are_kept(path, labels):
    credo = tc.Credo(options()).calibrate(rows(60, 1)[0], decisions=np.eye(3)[[0, 1, 0] * 20], groups=labels * 30)
    credo.save(path)
    assert_same(credo, loaded := tc.Credo.load(path))
    assert [loaded.certify(group=[label]) for label in labels] == [credo.certify(group=[label]) for label in labels]


def test_a_label_that_would_not_come_back_is_refused(path):
    credo = tc.Credo(options()).calibrate(rows(60, 1)[0], groups=list(enum.Enum("Side", "left right")) * 30)
    with pytest.raises(ValueError, match=r"Side\.left.*cannot be saved"):
        credo.save(path)


def test_metadata_is_kept_as_it_is(path):
    credo = tc.Credo(options())
    credo.metadata = {"levels": {"$array": "arrays/0.npy", "día": [1, 2.5, None, True]}}
    credo.save(path)
    assert tc.Credo.load(path).metadata == credo.metadata


@pytest.mark.parametrize("metadata", [{"a": np.ones(2)}, {"a": torch.ones(1)}, {"a": float("nan")}, [1]])
def test_bad_metadata_leaves_the_old_file_whole(path, metadata):
    credo = tc.Credo(options())
    credo.save(path)
    before, credo.metadata = path.read_bytes(), metadata
    with pytest.raises(ValueError, match="metadata must be"):
        credo.save(path)
    assert path.read_bytes() == before


def test_a_fitted_credo_still_knows_its_training_rows(path):
    y = rows(60, 0)[0]
    tc.Credo(options(), tc.ResidualModel()).fit(y).save(path)
    with pytest.warns(tc.CredoWarning, match="also used for fitting"):
        credo = tc.Credo.load(path).calibrate(y)
    credo.save(path)
    with pytest.warns(tc.CredoWarning, match="also used for fitting"):
        loaded = tc.Credo.load(path)
    assert "also used for fitting" in loaded.audit().warnings[0]


def test_an_unfitted_built_in_model_is_refused(path):
    with pytest.raises(ValueError, match="not fitted"):
        tc.Credo(options(), tc.GaussianMixture()).save(path)


def test_saving_what_was_loaded_gives_the_same_bytes(path, tmp_path):
    calibrated(tc.ResidualModel(), PROBLEMS["sparse"]()).save(path)
    tc.Credo.load(path).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()
