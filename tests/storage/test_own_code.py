"""The user's own code is checked on loading, and a void calibration stays void."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import torchcredo as tc
from tests.storage.cases import calibrated, options, rows


class Noise:
    """A model that the fingerprint cannot see into."""

    def __init__(self, spread=1.0):
        self.spread, self.mean = spread, torch.arange(3.0, dtype=torch.float64)

    def fit(self, y, *, x=None):
        self.mean = torch.tensor(np.asarray(y)).mean(0)
        return self

    def sample(self, num_samples, *, x=None, generator=None):
        shape = (num_samples, 3) if x is None else (num_samples, len(x), 3)
        return self.mean + self.spread * self.noise(shape, generator)

    def noise(self, shape, generator):
        return torch.randn(shape, generator=generator, dtype=torch.float64)


class Unrepeatable(Noise):
    def __init__(self, spread=1.0):
        super().__init__(spread)
        self.random = np.random.default_rng(0)

    def noise(self, shape, generator):
        return torch.from_numpy(self.random.normal(size=shape))


def oracle(allowed=(0, 1, 2), **settings):
    return tc.OracleProblem(lambda cost: np.eye(3)[min(allowed, key=lambda option: cost[option])], 3, **settings)


def finite(weight=1.0, **facts):
    return tc.FiniteProblem(np.eye(3), objective=lambda z, y: weight * (z * y).sum(-1), **{"affine": True} | facts)


def convex(cap=1.0):
    import cvxpy as cp

    z, y = cp.Variable(3), cp.Parameter(3)
    return tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z), [cp.sum(z) == 1, z >= 0, cp.square(z[2]) <= cap]), z, y)


def assert_void(credo):
    for ask in (lambda: credo.certify(np.eye(3)), lambda: credo.risk(np.eye(3)), credo.audit):
        with pytest.raises(ValueError, match="calibrate"):
            ask()


@pytest.mark.parametrize(
    ("make", "others"),
    [
        (oracle, [lambda: oracle((0, 1)), lambda: oracle(maximize=True), lambda: oracle(names="abc"), options]),
        (finite, [lambda: finite(1.001), lambda: finite(affine=False, scenario_dim=3, lipschitz=1)]),
        (convex, [lambda: convex(0.99), oracle]),
    ],
)
def test_a_problem_of_your_own_is_asked_for_and_checked(path, make, others):
    # The third option is never the best in these rows, so only a scenario far from them shows a change to it.
    y = rows(60, 1)[0] + [0, 0, 50]
    credo = tc.Credo(make()).calibrate(y)
    credo.save(path)
    with pytest.raises(ValueError, match=rf"Pass problem= \(the {type(credo.problem).__name__}\)"):
        tc.Credo.load(path)
    for other in others:
        with pytest.raises(ValueError, match="problem is not the one saved"):
            tc.Credo.load(path, problem=other())
    assert torch.equal(tc.Credo.load(path, problem=make()).certify(np.eye(3)), credo.certify(np.eye(3)))


def test_a_solver_that_refuses_negative_costs_can_be_saved(path):
    def solve(cost):
        if cost.min() < 0:
            raise ArithmeticError
        return np.eye(3)[cost.argmin()]

    credo = tc.Credo(tc.OracleProblem(solve, 3)).calibrate(rows(60, 1)[0] + 10)
    credo.save(path)
    assert tc.Credo.load(path, problem=tc.OracleProblem(solve, 3)).certify([1, 0, 0]) == credo.certify([1, 0, 0])


def test_a_subclass_of_a_built_in_is_your_own_code(path):
    class Problem(tc.FiniteProblem):
        pass

    class ResidualModel(tc.ResidualModel):
        pass

    calibrated(ResidualModel(), Problem(np.eye(3))).save(path)
    with pytest.raises(ValueError, match=r"problem=.* and model="):
        tc.Credo.load(path)


def test_built_in_parts_may_be_passed_too_and_are_checked(path):
    credo = calibrated(tc.ResidualModel(), tc.LinearProgram([[1, 1, 1]], [1], bounds=(0, 1)))
    credo.save(path)
    assert tc.Credo.load(path, problem=credo.problem, model=credo.model).model is credo.model
    with pytest.raises(ValueError, match=r"constraints\.row_upper"):
        tc.Credo.load(path, problem=tc.LinearProgram([[1, 1, 1]], [2], bounds=(0, 1)))
    y, x = rows(60, 1)
    with pytest.raises(ValueError, match="other draws"):
        tc.Credo.load(path, model=tc.ResidualModel().fit(y, x=x))
    with pytest.raises(ValueError, match="not fitted"):
        tc.Credo.load(path, model=tc.ResidualModel())


@pytest.mark.parametrize("covariates", [False, True])
def test_a_model_of_your_own_is_asked_for_and_checked(path, covariates):
    credo, train = calibrated(Noise(), covariates=covariates), rows(60, 0)[0]
    credo.save(path)
    with pytest.raises(ValueError, match=r"Pass model= \(the Noise\)"):
        tc.Credo.load(path)
    for other in (Noise(), Noise(0.999).fit(train), Noise().fit(rows(60, 1)[0])):
        with pytest.raises(ValueError, match="model is not the one saved"):
            tc.Credo.load(path, model=other)
    x = rows(4, 2)[1] if covariates else None
    assert torch.equal(tc.Credo.load(path, model=Noise().fit(train)).risk(np.eye(3), x=x), credo.risk(np.eye(3), x=x))


def test_a_distribution_is_checked_even_without_a_calibration(path):
    tc.Credo(options(), torch.distributions.Normal(torch.zeros(3), 1.0)).save(path)
    assert tc.Credo.load(path, model=torch.distributions.Normal(torch.zeros(3), 1.0)).scores is None
    with pytest.raises(ValueError, match="Pass the Normal"):
        tc.Credo.load(path, model=torch.distributions.Normal(torch.zeros(3), 1.1))


def test_a_predictor_is_passed_alone_or_in_its_model(path):
    credo, (y, x) = calibrated(tc.ResidualModel(Ridge())), rows(60, 1)
    credo.save(path)
    with pytest.raises(ValueError, match="fitted_predictor"):
        tc.Credo.load(path)
    for given in (credo.model, credo.model.fitted_predictor):
        assert torch.equal(tc.Credo.load(path, model=given).risk(np.eye(3), x=x), credo.risk(np.eye(3), x=x))
    for other in (Ridge(), Ridge().fit(x, y.values)):
        with pytest.raises(ValueError, match="fitted_predictor"):
            tc.Credo.load(path, model=other)


def test_a_predictor_that_learnt_one_calibration_row_is_refused(path):
    (y, x), forecast = rows(60, 1), lambda x: x.new_zeros(len(x), 3)
    calibrated(tc.ResidualModel(forecast)).save(path)
    with pytest.raises(ValueError, match="other draws"):
        tc.Credo.load(path, model=lambda new: (new[:, :1] == x.iloc[3, 0]) * torch.tensor(y.values[3]))


def test_a_model_that_cannot_be_repeated_is_checked_roughly_with_a_warning(path):
    credo = calibrated(Unrepeatable())
    credo.save(path)
    with pytest.warns(tc.CredoWarning, match="checked only roughly"):
        loaded = tc.Credo.load(path, model=credo.model)
    assert not torch.equal(loaded.scores, credo.scores)
    with pytest.raises(ValueError, match="model is not the one saved"):
        tc.Credo.load(path, model=Unrepeatable(10.0))


def test_a_model_cannot_be_added_to_a_calibration_made_without_one(path):
    calibrated(None).save(path)
    with pytest.raises(ValueError, match="saved without a model"):
        tc.Credo.load(path, model=Noise())


def test_fit_voids_the_calibration_for_good(path):
    calibrated(tc.ResidualModel(), covariates=False).fit(rows(60, 1)[0]).save(path)
    assert_void(tc.Credo.load(path))


@pytest.mark.parametrize("make", [tc.ResidualModel, lambda: tc.MixtureDensityNetwork(max_epochs=1), Noise])
def test_a_model_refitted_by_itself_is_saved_without_its_calibration(path, make):
    credo = calibrated(make(), covariates=False)
    credo.model.fit(rows(60, 1)[0])
    with pytest.warns(tc.CredoWarning, match="saved without a calibration"):
        credo.save(path)
    assert_void(tc.Credo.load(path, model=credo.model if make is Noise else None))


def test_a_model_refitted_to_other_columns_is_saved_without_its_calibration(path):
    credo = calibrated(tc.ResidualModel())
    credo.model.fit(rows(60, 1)[0])
    with pytest.warns(tc.CredoWarning, match="saved without a calibration"):
        credo.save(path)
    assert tc.Credo.load(path).scores is None


def test_a_predictor_trained_further_voids_the_calibration(path):
    network = torch.nn.Linear(2, 3)
    credo = calibrated(tc.ResidualModel(network))
    network.bias.data += 0.1
    with pytest.warns(tc.CredoWarning, match="saved without a calibration"):
        credo.save(path)


def test_a_refit_after_loading_is_noticed(path):
    calibrated(tc.ResidualModel(), covariates=False).save(path)
    loaded = tc.Credo.load(path)
    loaded.model.fit(rows(60, 1)[0])
    assert_void(loaded)
