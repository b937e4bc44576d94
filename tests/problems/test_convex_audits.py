"""Everyday cvxpy models through Credo, against a loop of solves in cvxpy itself. The data are simulated."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchcredo as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcredo.core.diagnostics.FewRowsWarning")
FACTORS = 0.05 * np.random.default_rng(0).normal(size=(20, 20))
MEANS = np.linspace(0, 0.1, 20)


def test_a_portfolio_with_a_turnover_cost():
    rng = np.random.default_rng(1)
    history, holdings = rng.normal(MEANS, 0.01, (60, 20)), rng.dirichlet(1 + 100 * MEANS**2, 60)
    w, returns, held = cp.Variable(20, nonneg=True), cp.Parameter(20), cp.Parameter(20)
    utility = returns @ w - cp.sum_squares(FACTORS @ w) - 0.02 * cp.norm1(w - held)
    model = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])
    problem = tc.ConvexProgram(model, w, returns, known=held)
    credo = tc.Credo(problem, relative_epsilon=0.06).calibrate(history, known=holdings)
    rules = credo.compare({"trade": lambda x, known: problem.solve(MEANS, known), "hold": lambda x, known: known})

    expected = np.zeros(2, dtype=int)
    for row, held.value in zip(history, holdings, strict=True):
        returns.value = MEANS
        model.solve("CLARABEL")
        plans = [w.value, held.value]
        returns.value = row
        best = model.solve("CLARABEL")
        for index, w.value in enumerate(plans):
            expected[index] += best - utility.value > 0.06 * abs(best)
    assert rules.loc[["trade", "hold"], "observed_failures"].tolist() == expected.tolist()
    assert 0 < expected[0] < expected[1]


def test_a_limit_on_holdings_against_every_choice_of_assets():
    covariance = 3 * FACTORS[:, :6].T @ FACTORS[:, :6]
    w, chosen, returns = cp.Variable(6, nonneg=True), cp.Variable(6, boolean=True), cp.Parameter(6)
    rules = [cp.sum(w) == 1, w <= chosen, cp.sum(chosen) <= 2]
    problem = tc.ConvexProgram(cp.Problem(cp.Maximize(returns @ w - cp.quad_form(w, covariance)), rules), w, returns)
    y = np.random.default_rng(3).normal(0.05, 0.03, (4, 6))
    best = np.full(4, -np.inf)
    for first, second in itertools.combinations(np.eye(6), 2):
        step = second - first
        share = ((y @ step - 2 * first @ covariance @ step) / (2 * step @ covariance @ step)).clip(0, 1)
        mix = first + share[:, None] * step
        best = np.maximum(best, (y * mix - mix @ covariance * mix).sum(1))
    assert problem.regret(np.eye(6)[0], y).numpy() == pytest.approx(best - y[:, 0] + covariance[0, 0], abs=1e-9)
    assert problem.regret(problem.solve(y), y).diagonal().tolist() == [0] * 4
    with pytest.raises(ValueError, match="no values of the other variables"):
        problem.regret(np.full(6, 1 / 6), y)


def capacity_planning(rent=3.0):
    size, made = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    demand, fuel = cp.Parameter(), cp.Parameter(2)
    cost = np.array([rent, 1]) @ size + fuel @ made
    model = cp.Problem(cp.Minimize(cost), [made <= size, cp.sum(made) >= demand])
    return tc.ConvexProgram(model, size, demand, known=fuel)


def test_capacity_planning_through_an_audit_and_a_file(tmp_path):
    rng = np.random.default_rng(4)
    demand, fuel = rng.normal(10, 1, (40, 1)), rng.uniform([1, 4], [2, 6], (40, 2))
    plans = np.array([[11.0, 0], [9, 3]])
    problem = capacity_planning()
    credo = tc.Credo(problem, relative_epsilon=0.15).calibrate(demand, known=fuel)
    frame = credo.audit(plans, known=fuel[:1]).to_frame().sort_values("decision")

    short = demand > plans.sum(1)
    base = np.minimum(demand, plans[:, 0])
    cost = plans @ [3, 1] + fuel[:, :1] * base + fuel[:, 1:] * (demand - base)
    best = demand * (fuel + np.array([3, 1])).min(1, keepdims=True)
    assert frame["observed_infeasible"].tolist() == short.sum(0).tolist()
    assert frame["observed_failures"].tolist() == (short | (cost > 1.15 * best)).sum(0).tolist()

    credo.save(tmp_path / "plants.credo")
    loaded = tc.Credo.load(tmp_path / "plants.credo", problem=capacity_planning())
    assert torch.equal(loaded.certify(plans), credo.certify(plans))
    with pytest.raises(ValueError, match="objective has other values"):
        tc.Credo.load(tmp_path / "plants.credo", problem=capacity_planning(rent=2.9))
