"""Each solver behind ConvexProgram solves the user's own model, and is not taken at its word."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchcredo as tc
from torchcredo.core.diagnostics import HeuristicWarning, InfeasibleDecisionError, SolverWarning
from torchcredo.programs.conic import linear
from torchcredo.solvers.convex import active_set, conic


def loop(model, parameter, scenarios, **options):
    values = []
    for scenario in scenarios:
        parameter.value = scenario.reshape(parameter.shape)
        values.append(model.solve(**{"solver": "CLARABEL"} | options))
    return np.array(values)


def assert_solves_as_cvxpy_does(model, z, y, solver="CLARABEL"):
    scenarios = np.random.default_rng(0).normal(size=(4, y.size))
    problem = tc.ConvexProgram(model, z, y)
    best = problem.solve(scenarios)
    assert problem.objective(best, scenarios).diagonal().numpy() == pytest.approx(
        loop(model, y, scenarios, solver=solver), abs=1e-6
    )
    assert problem.regret(best, scenarios).diagonal().abs().max() <= 1e-7
    return problem


ATTRIBUTES = {
    "diag": ({"diag": True}, [0, 1, 0, 0]),
    "sparsity": ({"sparsity": ([0, 1], [1, 1])}, [0, 0, 1, 0]),
    "symmetric": ({"symmetric": True}, [0, 1, 0, 0]),
    "PSD": ({"PSD": True}, [0, 1, 1, 0]),
    "NSD": ({"NSD": True}, [1, 0, 0, 0]),
    "nonneg": ({"nonneg": True}, [0, -1, 0, 0]),
    "neg": ({"neg": True}, [0, 1, 0, 0]),
    "bounds": ({"bounds": [np.array([[0, -1], [-np.inf, 0.5]]), 1]}, [0, 0, 0, 0]),
    "diag and nonneg": ({"diag": True, "nonneg": True}, [-1, 0, 0, 0]),
    "integer": ({"integer": True}, [0, 0.5, 0, 0]),
    "boolean": ({"boolean": True}, [0, -1, 0, 0]),
    "one integer": ({"integer": [(0,), (1,)]}, [0, 0.5, 0, 0]),
    "one boolean": ({"boolean": [(1,), (0,)]}, [0, 0, -1, 0]),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ATTRIBUTES)
def test_every_attribute_of_a_variable_binds(name):
    attributes, outside = ATTRIBUTES[name]
    z, y = cp.Variable((2, 2), **attributes), cp.Parameter((2, 2))
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(y, z))), [cp.abs(z) <= 1.5])
    problem = assert_solves_as_cvxpy_does(model, z, y, "HIGHS" if model.is_mixed_integer() else "CLARABEL")
    with pytest.raises(InfeasibleDecisionError):
        problem.regret(outside, [1, 1, 1, 1])


def test_a_diagonal_variable_and_its_gradient():
    z, y = cp.Variable((2, 2), diag=True), cp.Parameter((2, 2))
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum(cp.multiply(y, z))), [cp.abs(z) <= 1]), z, y)
    assert problem.regret([0, 0, 0, 0], [3, 0, 0, 2]).item() == pytest.approx(5)
    ridge = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum(cp.multiply(y, z)) + cp.sum_squares(z))), z, y)
    costs = torch.tensor([3.0, 1, 1, 2], requires_grad=True)
    ridge.solve(costs).sum().backward()
    assert costs.grad.tolist() == pytest.approx([-0.5, 0, 0, -0.5], abs=1e-4)


def test_a_finite_set_is_not_relaxed():
    z, y = cp.Variable(1), cp.Parameter(1)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z), [cp.FiniteSet(z, [0, 1, 5]), z <= 3]), z, y)
    assert problem.solve([-1.0]).item() == 1
    assert problem.regret([0], [-2.0]).item() == pytest.approx(2)
    with pytest.raises(InfeasibleDecisionError):
        problem.regret([0.5], [-1.0])


CONES = {
    "SOC": lambda z: cp.SOC(z[0], z[1:]),
    "SOC by rows": lambda z: cp.SOC(z[:2] + 1, cp.vstack([z[1:], 2 * z[:2]]), axis=1),
    "exponential": lambda z: cp.ExpCone(z[0], z[1], z[2]),
    "power": lambda z: cp.PowCone3D(z[0], z[1], z[2], 0.3),
    "general power": lambda z: cp.PowConeND(z[:2], z[2], np.array([0.3, 0.7])),
    "PSD": lambda z: cp.bmat([[z[0], z[2]], [z[2], z[1]]]) >> 0,
    "NonNeg": lambda z: cp.NonNeg(z[0] - z[2]),
    "Zero": lambda z: cp.Zero(z[0] - z[2]),
    "geometric mean": lambda z: cp.geo_mean(z[:2]) >= z[2],
    "infinite bound": lambda z: z <= np.array([np.inf, 0.5, 0.5]),
}


@pytest.mark.parametrize("name", CONES)
def test_every_kind_of_constraint_binds(name):
    z, y = cp.Variable(3), cp.Parameter(3)
    problem = assert_solves_as_cvxpy_does(cp.Problem(cp.Minimize(y @ z), [CONES[name](z), cp.norm(z) <= 2]), z, y)
    with pytest.raises(InfeasibleDecisionError, match="constraint 0"):
        problem.regret([0.1, -1.2, 1.2], [1, 1, 1])


def portfolio(seed=0, assets=20, factored=False, **options):
    factors = 0.05 * np.random.default_rng(seed).normal(size=(assets, assets))
    w, returns = cp.Variable(assets, nonneg=True), cp.Parameter(assets)
    risk = cp.sum_squares(factors @ w) if factored else cp.quad_form(w, factors.T @ factors)
    model = cp.Problem(cp.Maximize(returns @ w - risk), [cp.sum(w) == 1])
    return tc.ConvexProgram(model, w, returns, **options), factors.T @ factors


RETURNS = np.random.default_rng(1).normal(0.05, 0.05, (400, 20))


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_ordinary_quadratic_programs_are_always_solved(solver, factored):
    """On the simplex, the gap to the optimum is at most the best slope less the decision's own."""
    problem, covariance = portfolio(factored=factored, solver=solver)
    w = problem.solve(RETURNS).numpy()
    slope = RETURNS - 2 * w @ covariance
    assert (slope.max(1) - (slope * w).sum(1)).max() <= 1e-9
    assert w.min() >= -1e-10
    assert w.sum(1) == pytest.approx(1, abs=1e-10)


def test_a_quadratic_program_without_constraints():
    z, y = cp.Variable(3), cp.Parameter(3)
    costs = np.random.default_rng(0).normal(size=(200, 3))
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + cp.sum_squares(z))), z, y)
    assert problem.solve(costs).numpy() == pytest.approx(-costs / 2, abs=1e-9)


@pytest.mark.parametrize("factored", [False, True])
def test_the_batched_solver_needs_no_help_with_portfolios(monkeypatch, factored):
    problem, _ = portfolio(factored=factored)
    monkeypatch.setattr(conic, "_interior_point", None)
    assert problem.solve(RETURNS).sum(1).numpy() == pytest.approx(1)


def test_rows_that_the_batched_solver_gets_wrong_go_to_clarabel(monkeypatch):
    right = portfolio()[0].solve(RETURNS[:9])
    real = active_set.ActiveSet.__call__

    def careless(self, instances):
        found = real(self, instances)
        found[0][::3] = 1 / 20
        found[0][1::3, 0] -= 1e-6
        return found

    monkeypatch.setattr(active_set.ActiveSet, "__call__", careless)
    assert torch.allclose(portfolio()[0].solve(RETURNS[:9]), right, atol=1e-7)


def test_a_wrong_solution_is_not_believed(monkeypatch):
    problem, _ = portfolio(solver="CLARABEL")
    real = conic._interior_point
    monkeypatch.setattr(
        conic, "_interior_point", lambda program, data, *rest: real(program, data._replace(q=0.9 * data.q), *rest)
    )
    with pytest.raises(tc.SolverError, match="Inaccurate"):
        problem.solve(RETURNS[0])


def test_a_point_is_checked_against_the_users_own_constraints(monkeypatch):
    z, y = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + cp.max(z)), [cp.sum(z) == 1]), z, y)
    real = linear.Linear.__call__

    def doubled(self, inputs):
        answers = real(self, inputs)
        answers.points *= 2
        return answers

    monkeypatch.setattr(linear.Linear, "__call__", doubled)
    with pytest.raises(tc.SolverError, match="breaks the constraint"):
        problem.solve([1, 2])


def tied_battery():
    z, y = cp.Variable(20, bounds=[-1, 1]), cp.Parameter(20)
    return tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z), [cp.cumsum(z) >= 0, cp.cumsum(z) <= 4]), z, y)


@pytest.mark.parametrize("make", [tied_battery, lambda: portfolio()[0], lambda: portfolio(factored=True)[0]])
def test_a_row_gets_the_same_solution_in_any_batch_and_order(make):
    scenarios = np.random.default_rng(0).integers(30, 34, (21, 20)) / 512
    together = make().solve(scenarios)
    problem = make()
    apart = [problem.solve(part) for part in np.split(scenarios[::-1], [1, 4, 12])]
    assert torch.equal(torch.cat(apart).flip(0), together)


@pytest.mark.parametrize("solver", ["SCS", "OSQP", "HIGHS", "MOREAU"])
def test_a_named_solver_agrees(solver):
    (named, _), (own, _) = portfolio(solver=solver), portfolio()
    equal = np.full(20, 0.05)
    assert named.regret(equal, RETURNS[:5]).numpy() == pytest.approx(own.regret(equal, RETURNS[:5]).numpy(), abs=1e-7)
    assert not named.has_margins


WEIGHTS = np.random.default_rng(0).integers(10, 60, 12)
VALUES = WEIGHTS + np.random.default_rng(1).uniform(0, 0.3, (8, 12))
PACKINGS = np.array([z for z in itertools.product([0, 1], repeat=12) if WEIGHTS @ z <= 201])
BEST = (VALUES @ PACKINGS.T).max(1)


def knapsack(**options):
    z, y = cp.Variable(12, boolean=True), cp.Parameter(12)
    return tc.ConvexProgram(cp.Problem(cp.Maximize(y @ z), [WEIGHTS @ z <= 201]), z, y, **options)


@pytest.mark.parametrize("scale", [1e-7, 1.0])
@pytest.mark.parametrize("solver", [None, "SCIP"])
def test_near_tied_knapsacks_are_solved_to_the_end(solver, scale):
    regrets = knapsack(solver=solver).regret(np.zeros(12), VALUES * scale)
    assert regrets.numpy() / scale == pytest.approx(BEST, rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "SCIP", "mip_gap": 0.3, "solver_options": {"presolving/maxrounds": 0}},
        {"solver": "HIGHS", "solver_options": {"mip_rel_gap": 0.3}},
    ],
)
def test_a_solver_that_stops_early_errs_toward_more_regret(options):
    problem = knapsack(**options)
    regrets = problem.regret(np.zeros(12), VALUES).numpy()
    assert (regrets >= BEST - 1e-9).all()
    assert (regrets > BEST + 1e-6).any()
    assert not problem.has_margins


def test_a_solver_that_runs_out_of_time_says_so():
    with pytest.warns(SolverWarning):
        regrets = knapsack(solver="SCIP", time_limit=1e-7).regret(np.zeros(12), VALUES[:2])
    assert (regrets.numpy() >= BEST[:2]).all()


def test_a_search_whose_bound_cannot_be_read_is_a_heuristic():
    problem = knapsack(solver="SCIPY")
    with pytest.warns(HeuristicWarning):
        assert problem.regret(np.zeros(12), VALUES).numpy() == pytest.approx(BEST, rel=1e-3)


def test_an_integer_model_has_margins():
    z = PACKINGS[(VALUES[0] @ PACKINGS.T).argmax()]
    rivals = PACKINGS[(z != PACKINGS).any(1)] - z
    truth = ((0.1 - rivals @ VALUES[0]) / np.linalg.norm(rivals, axis=1)).min()
    lower, upper = knapsack(budget=30).margin_bounds(z, VALUES[0], 0.1)
    assert 0 <= lower <= truth + 1e-9 <= upper + 2e-9


def test_where_no_solver_fits_the_error_names_one(monkeypatch):
    z, y = cp.Variable(2, integer=True), cp.Parameter(2)
    with pytest.raises(ValueError, match="Install MOSEK"):
        tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + cp.sum(cp.exp(z)))), z, y)
    monkeypatch.setattr(cp, "installed_solvers", lambda: ["CLARABEL", "HIGHS"])
    with pytest.raises(ValueError, match="pip install pyscipopt"):
        tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + cp.sum_squares(z))), z, y)
