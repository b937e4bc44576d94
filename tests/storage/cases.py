"""Data for the storage tests. `python -m tests.storage.cases PATH` writes a fixture in the current format."""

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


if __name__ == "__main__":
    fixture().save(sys.argv[1])
