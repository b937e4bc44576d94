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


def shop_days():
    """Ninety days with a text covariate. On every tenth the demand was not seen."""
    y, cases = stock_rows(90, 4)
    days = pd.date_range("2025-01-01", periods=90, name="day")
    x = pd.DataFrame({"heat": cases["x"][:, 0], "kind": ["work", "work", "rest"] * 30}, days)
    censored = pd.Series(np.arange(90) % 10 == 0, days)
    demand = pd.DataFrame(y, days, ["demand"]).mask(censored, axis=0)
    return {"y": demand, "x": x, "known": pd.DataFrame(cases["known"], days, ["stock"]), "censored": censored}


def between(start, end, *names):
    return {name: table[start:end] for name, table in shop_days().items() if name in names or not names}


def shop_fixture():
    """Order now at 1, or later at 3."""
    sides = {"uncertain": {"b_ub": [[-1]]}, "known": {"b_ub": [[1]]}}
    problem = tc.LinearProgram([[-1, -1]], [0], bounds=(0, None), cost=[1, 3], recourse=[1], **sides)
    credo = tc.Credo(problem, tc.ForestModel(3), relative_epsilon=0.25, num_samples=8)
    return credo.fit(**between(0, 30)).calibrate(**between(30, 75))


def monitor_fixture():
    """Six days of a backtest, one of them corrected; a day with no advice; one that is not counted; two that wait."""
    credo = shop_fixture()
    past = between(75, 81)
    past["y"] = past["y"].mul([1, 10, 1, 1, 1, 1], axis=0)
    monitor = credo.backtest(credo.recommend(**between(75, 76, "x", "known"), by="cost"), **past, rate=0.125)
    monitor.observe(**between(0, 82))
    monitor.observe(**between(82, 83, "y"), strict=False)
    monitor.predict(**between(83, 85, "x", "known"))
    return monitor


if __name__ == "__main__":
    shop_fixture().save(sys.argv[1])
    monitor_fixture().save(sys.argv[2])
    reading = monitor_fixture().predict(**between(85, 88, "x", "known"))
    print(reading.decisions[:, 0].tolist(), reading.risk.tolist())
