"""Gradients of values, and the stochastic program, of cvxpy models that are not linear. The data are simulated."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from joblib import parallel_config

import torchcredo as tc
from tests.second_device import on_second_device
from torchcredo.core.diagnostics import InfeasibleScenarioError
from torchcredo.data.cases import Scenarios
from torchcredo.programs.base import Decisions

MIX = np.array([[1.0, 0.4], [-0.3, 0.8]])
RISK = np.array([[2.0, 0.5], [0.5, 1.0]])


def quadratic_recourse(z, y, known):
    bought = cp.Variable(2, nonneg=True)
    cost = cp.sum(z) + cp.norm(z - known) + cp.sum_squares(MIX @ bought) + cp.quad_form(bought, RISK) + y[0]
    return cost, [z + bought >= y, z >= 0]


def uncertain_yields(z, y, known):
    short = cp.Variable(2)
    cost = cp.sum_squares(z) / 4 + known @ z + cp.sum(cp.exp(short)) + cp.norm(short - 1)
    return cost, [cp.multiply(y, z) + short >= 3]


def uncertain_prices(z, y, known):
    return cp.sum_squares(MIX @ z) + cp.norm(z) - y @ z, [cp.sum(z) <= cp.sum(known)]


def curved_loss(z, y, known):
    return cp.sum_squares(z - y) + cp.sum(cp.huber(z - known)), [z[0] >= y[0] - 0.5]


def auxiliary(z, y, known):
    height = cp.Variable()
    return height - (y + known) @ z, [cp.sum_squares(z) <= height]


def semidefinite(z, y, known):
    top = cp.Variable()
    return cp.sum_squares(z - known) + top, [cp.bmat([[top - y[0], z[0] - y[1]], [z[0] - y[1], top + z[1]]]) >> 0]


def integer_recourse(z, y, known):
    crates = cp.Variable(2, integer=True)
    return cp.sum_squares(z - known) + 0.7 * cp.sum(crates), [z + crates >= y, crates >= 0]


CONTINUOUS = [quadratic_recourse, uncertain_yields, uncertain_prices, curved_loss, auxiliary, semidefinite]
Y = np.random.default_rng(0).uniform(1, 3, (5, 2, 2))
KNOWN = np.array([[0.5, 0.9], [1.1, 0.3]])
WEIGHTS = np.array([0.1, 0.3, 0.0, 0.35, 0.25])


def problem_of(model, integer=False, **options):
    z, y, known = cp.Variable(2, integer=integer), cp.Parameter(2), cp.Parameter(2)
    cost, constraints = model(z, y, known)
    return tc.ConvexProgram(cp.Problem(cp.Maximize(-cost), constraints), z, y, known=known, **options)


def written_out(model, scenarios, known, cvar, integer=False, plan=None):
    """The least expected cost, from the extensive form as cvxpy takes it."""
    z = cp.Variable(2, integer=integer)
    costs, constraints = zip(*(model(z, y, known) for y in scenarios[WEIGHTS > 0]), strict=True)
    weights, costs = WEIGHTS[WEIGHTS > 0], cp.hstack(costs)
    threshold = cp.Variable()
    objective = threshold + weights @ cp.pos(costs - threshold) / (1 - cvar) if cvar else weights @ costs
    fixed = [] if plan is None else [cp.abs(z - plan) <= 1e-7]
    whole = cp.Problem(cp.Minimize(objective), [*fixed, *(rule for rules in constraints for rule in rules)])
    return whole.solve("SCIP" if whole.is_mixed_integer() else "CLARABEL")


def assert_best(model, cvar, integer=False, **options):
    plans = problem_of(model, integer, **options).solve_stochastic(Y, weights=WEIGHTS, known=KNOWN, cvar=cvar)
    for case, plan in enumerate(plans.numpy()):
        own, best = (written_out(model, Y[:, case], KNOWN[case], cvar, integer, fixed) for fixed in (plan, None))
        assert own == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("cvar", [None, 0.6])
@pytest.mark.parametrize("model", [*CONTINUOUS, integer_recourse])
def test_the_stochastic_plan_is_as_good_as_cvxpys(model, cvar):
    assert_best(model, cvar)


def test_stochastic_plans_in_whole_numbers_and_by_a_named_solver():
    assert_best(quadratic_recourse, 0.6, integer=True)
    assert_best(semidefinite, None, solver="SCS")


def test_a_stochastic_search_that_runs_out_of_time_says_so():
    with pytest.raises(tc.SolverError, match="SCIP"):
        problem_of(integer_recourse, time_limit=1e-7).solve_stochastic(Y, known=KNOWN)


def test_the_least_cvar_with_a_known_covariance():
    w, returns, covariance = cp.Variable(2), cp.Parameter(2), cp.Parameter((2, 2), PSD=True)
    model = cp.Problem(cp.Maximize(returns @ w - cp.quad_form(w, covariance)), [w >= 0])
    problem = tc.ConvexProgram(model, w, returns, known=covariance)
    plan = problem.solve_stochastic([[2.0, 2], [3, 4], [5, 3]], known=RISK.ravel(), cvar=0.7)
    assert plan.numpy() == pytest.approx(np.linalg.solve(2 * RISK, [2, 2]), abs=1e-6)


def test_a_stochastic_plan_depends_on_its_own_distinct_scenarios_alone():
    problem = problem_of(quadratic_recourse)
    many = np.random.default_rng(1).uniform(1, 3, (3, 33, 2))
    plans = problem.solve_stochastic(many, weights=[2, 1, 1], known=KNOWN[0])
    assert problem.solves == 33
    assert torch.equal(problem.solve_stochastic(many[[2, 0, 1, 0], 7], known=KNOWN[0]), plans[7])
    with parallel_config(backend="threading"):
        shared = problem_of(quadratic_recourse, n_jobs=2).solve_stochastic(many, weights=[2, 1, 1], known=KNOWN[0])
    assert torch.equal(shared, plans)


def test_no_plan_serves_every_scenario():
    z, y = cp.Variable(), cp.Parameter()
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.square(z)), [cp.abs(z - y) <= 1]), z, y)
    assert problem.solve_stochastic([[2.0], [3.5], [9]], weights=[1, 1, 0]).item() == pytest.approx(2.5)
    with pytest.raises(InfeasibleScenarioError, match="case 1"):
        problem.solve_stochastic([[[2.0], [2]], [[3.5], [9]]])


@pytest.mark.parametrize("model", [*CONTINUOUS, integer_recourse])
def test_regrets_pass_finite_differences(model):
    problem = problem_of(model)
    z = [[2.6, -1.4], [2.9, -1.7]] if model in (uncertain_prices, curved_loss) else [[0.6, 1.4], [1.2, 0.7]]
    inputs = [torch.tensor(part, dtype=torch.float64, requires_grad=True) for part in (z, Y[0], KNOWN)]
    assert problem.regret(*inputs).isfinite().all()
    assert torch.autograd.gradcheck(problem.regret, inputs, eps=1e-4, atol=1e-4, fast_mode=True)


def test_no_rows_give_no_answers():
    problem, nothing = problem_of(quadratic_recourse), np.zeros((0, 2))
    assert problem.solve(nothing, nothing).shape == (0, 2)
    assert problem.objective([1, 1], nothing, nothing).shape == problem.regret([1, 1], nothing, nothing).shape == (0,)


@on_second_device
def test_values_gradients_and_plans_off_the_host(device):
    def answers(model, place):
        problem = problem_of(model)
        z, y, known = (torch.tensor(part).to(place).requires_grad_() for part in ([2.6, 0.4], Y[:2], KNOWN))
        regrets = problem.regret(z, y, known)
        return regrets, *torch.autograd.grad(regrets.sum(), [z, y]), problem.solve_stochastic(y, known=known, cvar=0.5)

    for model in (quadratic_recourse, curved_loss):
        for remote, host in zip(answers(model, device), answers(model, "cpu"), strict=True):
            assert remote.device == device
            assert torch.allclose(remote.cpu(), host)


def test_an_infeasible_row_has_no_gradient_but_a_margin_to_train_by():
    z, made, y = cp.Variable(2), cp.Variable(), cp.Parameter(3)
    cost = cp.square(made) + cp.sum(z) - cp.log(z[1] - y[2])
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cost), [made <= z[0], made >= y[0], z[1] >= 2 * y[1]]), z, y)
    plan = torch.tensor([[3.0, 4]], dtype=torch.float64, requires_grad=True)
    rows = torch.tensor([[2.0, 1, 0], [5, 1, 0], [2, 3, 0], [2, 1, 6]], dtype=torch.float64, requires_grad=True)
    costs = problem.objective(plan, rows)[:, 0]
    assert costs.isinf().tolist() == [False, True, True, True]
    of_plan, of_rows = torch.autograd.grad(costs.sum(), [plan, rows])
    assert of_plan[0].tolist() == pytest.approx([1, 0.75], abs=1e-6)
    assert of_rows.numpy() == pytest.approx(np.array([[4, 0, 0.25], *np.zeros((3, 3))]), abs=1e-6)

    margins = problem.program(plan.device).feasibility_margin(Decisions(plan), Scenarios.of(rows[:3])).flatten()
    assert margins.tolist() == pytest.approx([1, -2, -1], abs=1e-6)
    assert torch.autograd.grad(margins[1:].sum(), plan)[0][0].tolist() == pytest.approx([1, 0.5], abs=1e-6)
