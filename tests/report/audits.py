"""Audits of every shape, made once, and an advice whose numbers are written out."""

import warnings
from collections import namedtuple
from functools import cache

import numpy as np
import pandas as pd
import torch

import torchcredo as tc

AWKWARD = [
    "<script>document.title='ran'</script>",
    '"><img src=x onerror="document.title=\'ran\'">',
    "$5 or $\\frac{ & more",
    "_hidden",
    "=SUM(A1:A9)",
    "北区 Zürich\x00\x1b[31m\nnext",
    "W" * 400,
    "{{ 7 * 7 }}",
]
SHAPES = ["plain", "no_model", "one_case", "cases", "groups", "unseen", "policy", "logged", "unlogged"]
ADVISED = ["one_case", "cases", "groups", "unseen"]


def rows(count, seed, options=3):
    """The costs of some options, which depend on one covariate."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, 1))
    return np.arange(options) + x * np.linspace(0.8, -0.8, options) + random.normal(size=(count, options)), x


def options():
    return tc.FiniteProblem(np.eye(3), names=["bus", "train", "taxi"])


def policy(x):
    return torch.eye(3, dtype=torch.float64)[(x[:, 0] > 1).long()]


@cache
def audit(shape):
    (train, x_train), (y, x), new = rows(200, 0), rows(200, 1), rows(30, 2)[1]
    credo = tc.Credo(options(), tc.ResidualModel())
    if shape == "no_model":
        return tc.Credo(options()).calibrate(y).audit()
    if shape == "plain":
        return credo.fit(train).calibrate(y).audit()
    credo.fit(train, x=x_train)
    if shape in ("groups", "unseen"):
        credo.calibrate(y, x=x, groups=np.where(x[:, 0] > 0, "wet", "dry"))
        groups = np.where(new[:, 0] > 0, "wet", "dry" if shape == "groups" else "icy")
        return quietly(credo.audit, x=new, groups=groups)
    credo.calibrate(y, x=x, decisions=policy(torch.tensor(x)) if shape == "logged" else None)
    if shape in ("logged", "unlogged"):
        return credo.audit(policy(torch.tensor(new)), x=new, paired=True)
    return credo.audit(policy if shape == "policy" else None, x=new[:1] if shape == "one_case" else new)


@cache
def awkward():
    """Awkward names for the decisions and the group, in the plots, the tables and a warning."""
    (train, x_train), (y, x) = rows(100, 0, 8), rows(100, 1, 8)
    credo = tc.Credo(tc.FiniteProblem(np.eye(8), labels=AWKWARD), tc.ResidualModel()).fit(train, x=x_train)
    credo.calibrate(y, x=x, groups=[AWKWARD[2]] * 100)
    return quietly(credo.audit, x=x[:3], groups=[AWKWARD[2], AWKWARD[2], AWKWARD[0]])


@cache
def large():
    """2,000 decisions in 300 contexts."""
    (train, x_train), (y, x) = rows(100, 0, 4), rows(100, 1, 4)
    plans = np.random.default_rng(0).normal(size=(2000, 4))
    problem = tc.FiniteProblem(plans, labels=[f"plan {number}" for number in range(2000)])
    credo = tc.Credo(problem, tc.ResidualModel(), num_samples=5).fit(train, x=x_train).calibrate(y, x=x)
    return quietly(credo.audit, x=rows(300, 2)[1])


def quietly(call, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.CredoWarning)
        return call(*args, **kwargs)


Contest = namedtuple("Contest", "better worse p_value")
RULES = ["best fixed decision", "best on average", "today"]
PLANS = tc.FiniteProblem([[235, 86], [200, 90.5]], names=["chairs", "tables"])


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


def written_advice(**changes):
    rules = {
        "certificate": [0.3, 0.1751, 0.5],
        "observed_failures": [20, 10, 40],
        "calibration_rows": 100,
        "mean_regret": [150.0, 100.0, 220.0],
        "mean_objective": [1050.0, 1000.0, 1120.0],
    }
    savings = {"mean": [50, 120, -100], "lower": [-1.0009, 80.019, -130], "upper": [101, 159.91, -70]}
    fields = {
        "decisions": numbers([235, 86], [200, 90.5]),
        "risk": numbers(0.0501, 0.17),
        "regret_bound": numbers(210.01, 300),
        "objective": numbers(900, 1100),
        "objective_bound": numbers(1000.2, 1300.7),
        "level": 0.9,
        "rule": "best on average",
        "policy": None,
        "certificate": numbers(0.1751)[0],
        "savings": pd.DataFrame(savings, index=["best fixed decision", "today", "hindsight"]),
        "explain": lambda: pd.DataFrame({"regret_removed": [60.0, 5.0]}, index=["demand", "toll"]),
        "rules": pd.DataFrame(rules, index=pd.Index(RULES, name="name")),
        "own_rules": ["today"],
        "beats": {"best fixed decision": False, "today": True},
        "contests": dict.fromkeys(RULES, Contest(30, 2, 0.001)),
        "past_objectives": pd.DataFrame(np.random.default_rng(0).normal(1000, 50, (100, 3)), columns=RULES),
        "fixed_decision": numbers(235, 86),
        "labels": PLANS.labels_of,
        "variables": PLANS.names,
        "index": pd.date_range("2026-03-01", periods=2, name="day"),
        "given": pd.DataFrame({"price": [3.25, 4.0], "weather": ["wet", "dry"]}),
        "by": "cost",
        "confidence": 0.95,
        "epsilon": 200.0,
        "relative_epsilon": 0.0,
        "exact": True,
        "maximize": False,
        "seed": 0,
        "unit": "EUR",
    }
    return tc.Advice(**fields | changes)
