import numpy as np
import pandas as pd
import pytest

import torchcredo as tc


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def routes():
    return tc.FiniteProblem(np.eye(2), names=["road", "ferry"])


@pytest.fixture
def windy(rng):
    """200 days. The ferry is the dearer route when the wind is above 0."""
    days = pd.date_range("2023-01-01", periods=200, name="date")
    x = pd.DataFrame({"wind": rng.normal(size=200)}, index=days)
    return x, pd.DataFrame({"road": rng.normal(40, 1, 200), "ferry": rng.normal(40 + 8 * x.wind, 1)}, index=days)
