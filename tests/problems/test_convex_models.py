"""cvxpy models as they are written: lists, constants, known inputs, uncertain constraints and recourse."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from joblib import parallel_config

import torchcredo as tc
from torchcredo.core.diagnostics import (
    InfeasibleDecisionError,
    InfeasibleScenarioError,
    InfeasibleScenarioWarning,
    NoMarginsError,
    SolverWarning,
)


def farmer(**options):
    """Birge and Louveaux, Introduction to Stochastic Programming, section 1.1."""
    acres, yields = cp.Variable(3, nonneg=True), cp.Parameter(3)
    bought, sold, beets = (cp.Variable(2, nonneg=True) for _ in range(3))
    harvest = cp.multiply(yields, acres)
    profit = sold @ [170, 150] + beets @ [36, 10] - bought @ [238, 210] - acres @ [150, 230, 260]
    rules = [
        cp.sum(acres) <= 500,
        harvest[:2] + bought - sold >= [200, 240],
        cp.sum(beets) <= harvest[2],
        beets[0] <= 6000,
    ]
    return tc.ConvexProgram(cp.Problem(cp.Maximize(profit), rules), acres, yields, **options)


YIELDS = np.outer([0.8, 1.0, 1.2], [2.5, 3, 20])
PLANS = [[170, 80, 250], [120, 80, 300]]


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCIP"])
def test_the_farmers_published_regrets(solver):
    problem = farmer(solver=solver)
    regrets = problem.regret(PLANS, YIELDS).numpy()
    assert regrets == pytest.approx(np.array([[11130, 4830], [9250, 0], [666.67, 19666.67]]), abs=0.01)
    assert regrets[1, 1] == 0
    assert regrets[:, 0].mean() == pytest.approx(7015.56, abs=0.01)
    assert problem.objective(PLANS[0], YIELDS).mean().item() == pytest.approx(108390)
    assert problem.solve(YIELDS[1]).tolist() == pytest.approx(PLANS[1], abs=1e-5)


def test_each_row_is_solved_once_and_once_more_for_each_plan():
    problem = farmer(solver="CLARABEL")
    problem.solve(YIELDS)
    problem.regret(PLANS, YIELDS)
    problem.objective(PLANS, YIELDS)
    assert problem.solves == 3 + 3 * 2


def test_a_model_with_recourse_refuses_margins_and_plans_that_never_fit():
    problem = farmer()
    assert problem.has_recourse and problem.constraints_vary
    with pytest.raises(NoMarginsError):
        problem.margin(PLANS[0], YIELDS)
    with pytest.raises(InfeasibleDecisionError, match=r"Decision 1 .* constraint 0"):
        problem.regret([PLANS[0], [200, 200, 200]], YIELDS)


def test_copies_and_threads_give_the_same_regrets():
    yields = YIELDS[1] * np.random.default_rng(0).uniform(0.8, 1.2, (40, 3))
    problem = farmer()
    regrets = problem.regret(PLANS, yields)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem)), farmer(n_jobs=2)):
        with parallel_config(backend="threading"):
            assert torch.equal(twin.regret(PLANS, yields), regrets)


def test_lists_are_joined_in_order_and_matrices_row_by_row():
    a, b = cp.Variable((2, 2)), cp.Variable()
    p, q, shift = cp.Parameter((2, 2)), cp.Parameter(), cp.Parameter((2, 2))
    model = cp.Problem(cp.Minimize(cp.sum_squares(a - p - shift) + cp.square(b - q)))
    problem = tc.ConvexProgram(model, [b, a], [p, q], known=shift)
    assert problem.solve([1, 2, 3, 4, 5], [0, 10, 0, 0]).tolist() == pytest.approx([5, 1, 12, 3, 4], abs=1e-7)
    margins = tc.ConvexProgram(
        cp.Problem(cp.Minimize(cp.sum(cp.multiply(p, a)) + q * b), [cp.abs(a) <= 1, cp.abs(b) <= 1]), [b, a], [p, q]
    )
    assert margins.margin([1, -1, -1, -1, -1], [3, 2, 4, 5, -1.5]).item() == pytest.approx(1.5, abs=1e-3)


def test_other_parameters_are_constants_and_the_users_objects_are_left_alone():
    z, y = cp.Variable(2, value=[7.0, 7.0]), cp.Parameter(2, value=[9.0, 9.0])
    gain, width, cap = cp.Parameter(value=2.0), cp.Parameter(nonneg=True, value=5.0), cp.Parameter(2, value=[1.0, 4.0])
    limit = z <= cap
    model = cp.Problem(cp.Minimize(cp.sum(cp.huber(z, width)) - gain * (y @ z)), [limit])
    problem = tc.ConvexProgram(model, z, y)
    gain.value, width.value = 100.0, 0.1
    cap.value[1] = 0.0
    assert problem.solve(torch.tensor([3.0, 3.0], requires_grad=True)).tolist() == pytest.approx([1, 3], abs=1e-6)
    assert problem.regret([0, 0], [3.0, 3.0]).item() == pytest.approx(14)
    assert problem.has_margins
    assert (z.value.tolist(), y.value.tolist(), model.status, limit.dual_value) == ([7, 7], [9, 9], None, None)


def capped():
    z, price, cap = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter()
    model = cp.Problem(cp.Maximize(price @ z + 100), [cp.sum(z) <= cap, z <= 5])
    return tc.ConvexProgram(model, z, price, known=cap)


def test_a_plan_that_breaks_a_varying_constraint_fails_in_that_row_alone():
    problem = capped()
    y, known = torch.tensor([[2.0, 1]] * 3).double(), torch.tensor([[3.0], [4 - 1e-6], [6]]).double()
    assert problem.regret([4, 0], y, known).tolist() == [np.inf, np.inf, 3]
    assert problem.regret([4, 0], y[0], 4.0).item() == 0
    assert problem.objective([[4, 0], [1, 1]], y, known).tolist() == [[-np.inf, 103], [-np.inf, 103], [108, 103]]
    with pytest.raises(InfeasibleDecisionError, match="constraint 1"):
        problem.regret([6, 0], y, known)


def test_a_row_in_which_nothing_is_feasible():
    with pytest.warns(InfeasibleScenarioWarning):
        assert capped().regret([0, 0], [2, 1], [[1], [-1]]).tolist() == [2, np.inf]
    with pytest.raises(InfeasibleScenarioError, match="scenario 1"):
        capped().solve([2, 1], [[1], [-1]])


def test_parameters_in_a_variables_bounds():
    top, y = cp.Parameter(2), cp.Parameter(2)
    z = cp.Variable(2, bounds=[0, top])
    problem = tc.ConvexProgram(cp.Problem(cp.Maximize(y @ z)), z, y, known=top)
    assert problem.regret([1, 1], [1, 1], [[2, 3], [0.5, 3]]).tolist() == [3, np.inf]


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_plan_that_no_recourse_can_ever_complete_is_refused(solver):
    z, w, y = cp.Variable(), cp.Variable(bounds=[0, 1]), cp.Parameter()
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y * w + z), [z + w >= 2]), z, y, solver=solver)
    assert problem.regret([1.5], [[0.5], [3]]).tolist() == pytest.approx([0.25, 1])
    with pytest.raises(InfeasibleDecisionError, match=r"no values of the (other|recourse) variables"):
        problem.regret([0.5], [1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("curvature", [0, 0.1])
def test_an_optimum_on_a_varying_boundary_has_no_regret(dtype, curvature):
    size, made, demand = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), cp.Parameter(3)
    cost = cp.sum(size) + cp.sum(made) + (curvature * cp.sum_squares(made) if curvature else 0)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cost), [made <= size, made >= demand]), size, demand)
    y = np.random.default_rng(0).uniform(1, 100, (5, 3))
    regrets = problem.regret(problem.solve(y).to(dtype), y)
    assert regrets.diagonal().tolist() == [0] * 5
    assert problem.regret(y[0] * (1 - 1e-5), y[0]).item() == np.inf


def test_a_known_covariance():
    w, returns, covariance = cp.Variable(2), cp.Parameter(2), cp.Parameter((2, 2), PSD=True)
    model = cp.Problem(cp.Maximize(returns @ w - cp.quad_form(w, covariance)), [w <= 100])
    problem = tc.ConvexProgram(model, w, returns, known=covariance)
    matrices = np.array([[[2, 1], [1, 3]], [[1, 0], [0, 4.0]]])
    best = np.linalg.solve(2 * matrices, np.array([1.0, 2]))
    assert problem.solve([1, 2], matrices.reshape(2, 4)).numpy() == pytest.approx(best)
    assert problem.regret([0, 0], [1, 2], matrices.reshape(2, 4)).numpy() == pytest.approx(best @ [0.5, 1])
    with pytest.warns(SolverWarning, match="as declared"):
        assert problem.regret([0, 0], [1, 2], [1, 2, 2, 1]).item() == np.inf


def test_solve_is_differentiable_in_an_uncertain_constraint():
    z, need, weight = cp.Variable(2), cp.Parameter(), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(z)), [weight @ z >= need])
    y = torch.tensor([5.0], requires_grad=True)
    tc.ConvexProgram(model, z, need, known=weight).solve(y, [1, 2]).sum().backward()
    assert y.grad.item() == pytest.approx(3 / 5, abs=1e-4)
