import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.references import Fixed, Shifted

Y, X = np.random.default_rng(0).normal(size=(2, 80, 2))
Z = np.eye(2)


def fresh(model=None, **options):
    problem = tc.LinearProgram([[1, 1]], [1], bounds=(0, None))
    return tc.Credo(problem, model or tc.GaussianMixture(1), **options)


def plain():
    return fresh().fit(Y[:40]).calibrate(Y[40:])


def informed(**options):
    return fresh().fit(Y[:40], x=X[:40]).calibrate(Y[40:], x=X[40:], **options)


def spoiled(rows, value):
    rows = rows.copy()
    rows[3, 1] = value
    return rows


MISTAKES = [
    (lambda: tc.Credo("problem"), "must be a LinearProgram"),
    (lambda: fresh(epsilon=-0.1), "epsilon .* not negative"),
    (lambda: fresh(num_samples=0), "num_samples"),
    (lambda: fresh(bound="middle"), "bound must be one of"),
    (lambda: fresh().fit(spoiled(Y, np.nan)), "y has NaN in row 3, column 1"),
    (lambda: fresh().fit(Y, x=spoiled(X, np.inf)), "x has an infinite value in row 3"),
    (lambda: plain().calibrate(spoiled(Y, -np.inf)), "y has an infinite value in row 3"),
    (lambda: fresh().fit(np.ones((9, 3))), r"y must have shape \[rows, 2\]"),
    (lambda: fresh().fit(Y, x=X[:5]), "x has 5 rows but y has 80"),
    (lambda: plain().calibrate(Y[:0]), "at least one row"),
    (lambda: plain().risk([1, 0, 0]), r"z must have shape \[rows, 2\]"),
    (lambda: plain().risk([[0, 0], [1, 1]]), "Decision 1 .*infeasible.*A_ub"),
    (lambda: plain().risk(Z, method="q"), "method must be one of"),
    (lambda: plain().certify(Z, confidence=95), "confidence must lie"),
    (lambda: fresh().calibrate(Y), "fit"),
    (lambda: fresh().risk(Z, method="mc"), "fit"),
    (lambda: fresh().fit(Y).risk(Z), "Call calibrate"),
    (lambda: fresh().fit(Y).certify(Z), "Call calibrate"),
    (lambda: fresh().fit(Y).audit(), "Call calibrate"),
    (lambda: plain().fit(Y).risk(Z), "again after each fit"),
    (lambda: plain().certify(), "nothing to certify"),
    (lambda: plain().calibrate(Y, x=X), "missing in fit"),
    (lambda: plain().risk(Z, x=X), "missing in calibrate"),
    (lambda: informed().calibrate(Y), "given to fit"),
    (lambda: informed().risk(Z), "given to calibrate"),
    (lambda: informed().risk(Z, x=np.ones((4, 3))), r"x must have shape \[rows, 2\]"),
    (lambda: informed().risk(Z, x=X[:3], paired=True), "each of the 3 rows"),
    (lambda: informed().risk(Z, x=X[:2], paired=True, method="calibrated"), "needs the logged ones"),
    (lambda: informed().risk(lambda x: x[:1] * 0, x=X[:2]), "The policy must give one decision for each"),
    (lambda: informed(decisions=Z), "decisions must give one decision for each of the 40"),
    (lambda: informed(groups=[1, 2]), "one label for each of the 40"),
    (lambda: informed(groups=[1] * 39 + [np.nan]), "nan in row 39"),
    (lambda: informed(groups=[1] * 40).risk(Z, x=X), "groups was given to calibrate"),
    (lambda: informed().risk(Z, x=X, groups=1), "groups is given here"),
    (lambda: plain().risk(lambda x: x), "A policy needs contexts"),
    (lambda: tc.Credo(fresh().problem).calibrate(Y).risk(Z), "needs a scenario model"),
    (lambda: fresh(Fixed(np.ones((5, 3)))).calibrate(Y), r"sample has shape \[80, 3\], but must have shape \[80, 2\]"),
    (lambda: fresh(Fixed([[1, np.nan]])).risk(Z, method="mc"), "The model's sample has NaN"),
    (lambda: fresh(Shifted(), shard=True).risk(Z, x=X, method="mc"), "needs a process group"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_refused_call_loses_nothing():
    credo = plain()
    before = credo.risk(Z)
    for step in (credo.fit, credo.calibrate):
        with pytest.raises(ValueError, match="NaN"):
            step(spoiled(Y, np.nan))
    assert torch.equal(credo.risk(Z), before)


def test_fitting_the_model_behind_its_back_voids_the_calibration():
    credo = plain()
    credo.model.fit(Y + 1)
    with pytest.raises(ValueError, match="model has changed"):
        credo.risk(Z)


@pytest.mark.parametrize("as_forecast", [False, True])
def test_training_a_module_further_voids_the_calibration(as_forecast):
    class Forecast(torch.nn.Linear):
        def forward(self, x):
            return torch.distributions.Independent(torch.distributions.Normal(super().forward(x), 1.0), 1)

    module = (torch.nn.Linear if as_forecast else Forecast)(2, 2, dtype=torch.float64)
    credo = fresh(tc.ResidualModel(module) if as_forecast else module).fit(Y[:40], x=X[:40]).calibrate(Y[40:], x=X[40:])
    with torch.no_grad():
        module.weight.neg_()
    with pytest.raises(ValueError, match="model has changed"):
        credo.risk(Z, x=X)
    assert credo.risk(Z, x=X, method="mc").shape == (80, 2)


def test_a_result_too_large_for_memory_is_refused_before_any_draw():
    class Unused:
        def sample(self, num_samples, *, x=None, generator=None):
            raise AssertionError

    z = np.linspace(0, 1, 10**5)[:, None]
    with pytest.raises(ValueError, match="The result would take"):
        tc.Credo(tc.LinearProgram(bounds=[(0, 1)]), Unused()).risk(z, x=np.zeros((10**7, 1)), method="mc")


def test_a_shared_model_of_your_own_that_is_fitted_again_or_replaced_voids_the_calibration():
    class Own(Shifted):
        def fit(self, y, *, x=None):
            self.bias = y.mean(0)

    first = fresh(Own()).fit(Y[:40]).calibrate(Y[40:])
    fresh(first.model).fit(Y + 1)
    with pytest.raises(ValueError, match="model has changed"):
        first.risk(Z)
    second = fresh(Shifted(1, [0, 0])).calibrate(Y)
    second.model = Shifted(0.1, [0, 0])
    with pytest.raises(ValueError, match="model has changed"):
        second.risk(Z)


def test_tables_whose_rows_are_in_different_orders():
    y, x = pd.DataFrame(Y, columns=["a", "b"]), pd.DataFrame(X)
    with pytest.raises(ValueError, match="another order"):
        fresh().fit(y, x=x[::-1])
    with pytest.raises(ValueError, match="row 3, column 'b'"):
        fresh().fit(pd.DataFrame(spoiled(Y, np.nan), columns=["a", "b"]))
