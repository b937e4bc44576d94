import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.references import CASES, Fixed
from torchcredo import examples

PROBLEMS = {
    "LP Setting I": examples.setting_one,
    "LP Setting II": examples.setting_two,
    "IP": examples.integer,
    "QP": examples.quadratic,
    "SOCP": examples.second_order_cone,
}
pytestmark = pytest.mark.parametrize("case", CASES["estimates"], ids=lambda case: case["name"])


def test_margins_and_estimates(case):
    problem = PROBLEMS[case["problem"]]().problem
    margins = problem.margin(case["decisions"], case["scenarios"], case["epsilon"])
    expected = np.array(case["margins"], dtype=float)
    assert ((margins < 0).numpy() == np.isnan(expected)).all()
    assert np.nanmax(np.abs(margins.numpy() - expected)) <= case["tolerance"]
    for method, risk in case["risk"].items():
        assert tc.conformal_risk(margins, case["scores"], method).tolist() == pytest.approx(risk, abs=case["tolerance"])


def test_through_credo(case):
    credo = tc.Credo(
        PROBLEMS[case["problem"]]().problem, Fixed(case["scenarios"]), epsilon=case["epsilon"], num_samples=12
    )
    credo.calibrate(np.array(case["scenarios"][:9]) + np.outer(case["scores"], [0.6, 0.8]))
    assert torch.allclose(credo.scores, torch.tensor(case["scores"], dtype=torch.float64))
    for method, risk in case["risk"].items():
        assert credo.risk(case["decisions"], method=method).tolist() == pytest.approx(risk, abs=case["tolerance"])
