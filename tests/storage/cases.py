"""Data for the storage tests. `python -m tests.storage.cases CREDO MONITOR` writes fixtures in the current format."""

import sys

import numpy as np
import pandas as pd

import torchcredo as tc

NAMES = ["bus", "train", "taxi"]


def rows(count, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, 2))
    y = np.arange(3) + x @ [[0.5, 0, -0.5], [0, 0.3, 0]] + random.normal(size=(count, 3))
    return pd.DataFrame(y, columns=NAMES), pd.DataFrame(x, columns=["rain", "hour"])


def options():
    return tc.FiniteProblem(np.eye(3), names=NAMES)


def calibrated(model, problem=None, *, covariates=True, **settings):
    (train, x_train), (y, x) = rows(60, 0), rows(60, 1)
    credo = tc.Credo(problem or options(), model, **settings)
    return credo.fit(train, x=x_train if covariates else None).calibrate(y, x=x if covariates else None)


def fixture():
    problem = tc.LinearProgram(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None), cost=[0.25, 0, 0], names=NAMES)
    (train, x_train), (y, x) = rows(20, 0), rows(40, 1)
    credo = tc.Credo(problem, tc.PointModel(), epsilon=0.125, num_samples=7, seed=3).fit(train, x=x_train)
    credo.calibrate(y, x=x, decisions=np.eye(3)[[0, 1] * 20], groups=["north"] * 20 + ["south"] * 20)
    credo.metadata = {"purpose": "a fixture"}
    return credo


def stock_rows(count, seed):
    """A demand, with a covariate and the stock in hand."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, 1))
    return 10 + 2 * x + random.normal(size=x.shape), {"x": x, "known": random.uniform(0, 2, x.shape)}


def wider_fixture():
    """Order now at 1, or later at 3."""
    sides = {"uncertain": {"b_ub": [[-1]]}, "known": {"b_ub": [[1]]}}
    problem = tc.LinearProgram([[-1, -1]], [0], bounds=(0, None), cost=[1, 3], recourse=[1], **sides)
    credo = tc.Credo(problem, tc.ForestModel(3), relative_epsilon=0.25, num_samples=8, score="rivals")
    train, train_cases = stock_rows(30, 0)
    y, cases = stock_rows(40, 1)
    return credo.fit(train, **train_cases).calibrate(y, **cases)


def monitor_fixture():
    """Five settled cases, and two that wait."""
    credo = wider_fixture()
    y, cases = stock_rows(7, 2)
    monitor = credo.monitor(credo.recommend(**cases), rate=0.125)
    monitor.predict(**cases, labels=list("abcdefg"))
    monitor.observe(y[:5])
    return monitor


if __name__ == "__main__":
    wider_fixture().save(sys.argv[1])
    monitor_fixture().save(sys.argv[2])
