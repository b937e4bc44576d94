"""cvxpy models with very large and very small numbers side by side, and the habits of cvxpy that can mislead."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchcredo as tc
from torchcredo.data.cases import Scenarios


def test_a_named_solver_does_not_call_a_real_regret_a_tie():
    order, rush, demand = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    model = cp.Problem(cp.Minimize(order + 1e5 * rush), [order + rush >= demand])
    rows = np.random.default_rng(0).uniform(1e6 - 30, 1e6 + 30, (5, 1))
    regrets = tc.ConvexProgram(model, order, demand, solver="SCIP").regret([1e6 + 150], rows)
    assert regrets.numpy() == pytest.approx(1e6 + 150 - rows[:, 0])


@pytest.mark.parametrize("solver", [None, "SCIP"])
def test_a_big_m_does_not_waive_a_fixed_charge(solver):
    order, rush, used, demand = (
        cp.Variable(nonneg=True),
        cp.Variable(nonneg=True),
        cp.Variable(boolean=True),
        cp.Parameter(),
    )
    model = cp.Problem(cp.Minimize(order + 1.1 * rush + 100 * used), [order + rush >= demand, rush <= 1e9 * used])
    problem = tc.ConvexProgram(model, order, demand, solver=solver)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        regret = problem.regret([10.0], [10.5]).item()
    assert regret == pytest.approx(100.05) or (regret > 100.05 and said)


def test_a_callback_parameter_is_not_frozen():
    order, guests = cp.Variable(), cp.Parameter(value=10.0)
    need = cp.CallbackParam(callback=lambda: 2 * guests.value)
    model = cp.Problem(cp.Minimize(order + guests), [order >= need])
    with pytest.raises(ValueError, match="callback"):
        tc.ConvexProgram(model, order, guests)
    assert tc.ConvexProgram(model, order, [guests, need]).regret([50], [20, 40]).item() == pytest.approx(10)


@pytest.mark.parametrize("solver", [None, "SCIP"])
def test_a_large_entry_does_not_excuse_a_broken_constraint_on_other_entries(solver):
    opened, made, y = cp.Variable(2, boolean=True), cp.Variable(2, nonneg=True), cp.Parameter()
    rules = [cp.sum(opened) == 1, made[1] <= 1e9 * opened[1], made[1] <= 3, made[0] >= y]
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum(made)), rules), [opened, made], y, solver=solver)
    for number, plan in enumerate([[0, 0, 2e9, 0], [1, 0, 2e9, 0.01], [0, 1, 2e9, 3.001]]):
        with pytest.raises(ValueError, match=f"breaks constraint {number}"):
            problem.regret(plan, [1e9])


def test_a_large_cone_does_not_excuse_a_small_one():
    z, y = cp.Variable((2, 2)), cp.Parameter((2, 2))
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(y, z))), [cp.SOC(np.array([1e9, 1]), z, axis=1)])
    with pytest.raises(ValueError, match="breaks constraint 0"):
        tc.ConvexProgram(model, z, y).regret([1e9, 0, 1.001, 0], [-1, 0, -1, 0])


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_large_entry_lends_no_slack_to_a_small_one(unit, solver):
    z, used, demand = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    model = cp.Problem(cp.Minimize(1e-3 * z[0] + (z[1] + used) / unit), [z[0] >= 1e9, used >= demand, used <= z[1]])
    regrets = tc.ConvexProgram(model, z, demand, solver=solver).regret([1e9 + 1e4, 4 * unit], unit * np.c_[[4.9, 3]])
    assert regrets.tolist() == pytest.approx([np.inf, 11], abs=1e-3)
    alone = tc.ConvexProgram(cp.Problem(cp.Minimize(z[0]), [z[0] >= 1e9, z[1] >= demand]), z, demand, solver=solver)
    assert alone.regret([1e9, 4 * unit], unit * np.c_[[4.1, 3]]).tolist() == [np.inf, 0]


def test_a_penalty_that_is_not_in_force_blurs_no_regret():
    z, y = cp.Variable(2), cp.Parameter(2)
    smooth = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum_squares(z - y) + 1e9 * cp.pos(z[0] - 100))), z, y)
    assert smooth.regret(torch.tensor([3.1, 4]), [3.0, 4]).item() == pytest.approx(0.01, rel=1e-4)
    affine = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum_squares(z) - y @ z + 1e9 * cp.pos(z[0] - 100))), z, y)
    assert affine.regret([3.1, 4], [6.0, 8]).item() == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize("kind", ["linear", "linear by Clarabel", "linear by SCIP", "quadratic", "second order"])
def test_entries_from_1e_minus_9_to_1e9_against_exact_arithmetic(kind):
    """Three products, each in units of its own, are ordered now or rushed later, the last at a far higher price."""
    solver = {"linear by Clarabel": "CLARABEL", "linear by SCIP": "SCIP"}.get(kind)
    settled = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        unit, row = 10.0 ** rng.integers(-9, 10, (2, 3))
        row = np.clip(row, 1e-9 / unit, 1e9 / unit)
        price = rng.uniform(1, 2, 3) * 10.0 ** rng.integers(-2, 3, 3) / unit
        rush_price = price * rng.uniform(2, 4, 3) * [1, 1, 10.0 ** rng.integers(0, 7)]
        y = rng.uniform(1, 2, (3, 3)) * unit
        plan = np.r_[rng.uniform(1, 2, 2), 2] * unit

        z, rush, demand = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), cp.Parameter(3)
        later = {
            "quadratic": (rush_price / unit) @ cp.square(rush),
            "second order": cp.sum(
                cp.norm(cp.multiply(np.outer([3, 4], rush_price / 5), cp.vstack([rush] * 2)), axis=0)
            ),
        }.get(kind, rush_price @ rush)
        model = cp.Problem(
            cp.Minimize(price @ z + later), [cp.multiply(row, z + rush - demand) >= 0, z <= 1e9 + 3 * unit]
        )
        problem = tc.ConvexProgram(model, z, demand, solver=solver)

        c, r, u, own, d = (np.vectorize(Fraction)(part) for part in (price, rush_price, unit, plan, y))
        short = np.maximum(d - own, 0)
        if kind == "quadratic":
            rushed = np.minimum(c * u / (2 * r), d)
            best, cost = (c * (d - rushed) + r / u * rushed**2).sum(1), (c * own + r / u * short**2).sum(1)
        else:
            best, cost = (c * d).sum(1), (c * own + r * short).sum(1)
        truth, best = (cost - best).astype(float), best.astype(float)

        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            regrets = problem.regret(plan, y).numpy()
        optimum = problem.program(torch.device("cpu")).solve(Scenarios.of(torch.from_numpy(y)))
        assert (
            ((optimum.value[0] - torch.from_numpy(best)).abs() <= optimum.error + 1e-12 * optimum.size) | ~optimum.found
        ).all(), seed
        settled.append(np.abs(regrets - truth).max() <= 1e-7 * best.max())
        assert settled[-1] or (said and (regrets >= truth - 1e-7 * best).all()), seed
    assert sum(settled) >= 5
