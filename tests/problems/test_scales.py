"""Models as people write them: stand-ins for infinity, large penalties, constants and short dtypes."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog

import torchcredo as tc
from tests.references import Fixed


@pytest.mark.parametrize("upper", [1e6, 1e9, 1e15])
def test_loose_bounds_change_nothing(upper):
    rng = np.random.default_rng(1)
    A, b, cost = rng.random((10, 30)) + 0.1, rng.random(10) + 1, -rng.random(30) - 0.5
    loading, y = np.eye(30, 3), 0.4 * rng.normal(size=(20, 3))
    problem, z = tc.LinearProgram(A, b, bounds=(0, upper), cost=cost, loading=loading), linprog(cost, A, b).x
    expected = [row @ z - linprog(row, A, b).fun for row in cost + y @ loading.T]
    assert problem.regret(z, y).tolist() == pytest.approx(expected, abs=1e-10)
    with pytest.raises(ValueError, match="infeasible"):
        problem.regret(1.001 * z, y)


@pytest.mark.parametrize("integrality", [0, 1])
@pytest.mark.parametrize("paid", [0, 1])
@pytest.mark.parametrize("penalty", [1e6, 1e11, 1e14])
def test_a_large_penalty_hides_no_other_cost(penalty, paid, integrality):
    y = 1 + 0.01 * np.random.default_rng(0).normal(size=(10, 30))
    problem = tc.LinearProgram(
        A_eq=np.ones((1, 31)),
        b_eq=[1 + paid],
        bounds=[(0, None)] * 30 + [(paid, None)],
        integrality=integrality,
        cost=np.eye(31)[30] * penalty,
        loading=np.eye(31, 30),
        search="alternating",
    )
    assert problem.solve(y)[:, :30].argmax(1).tolist() == y.argmin(1).tolist()


@pytest.mark.parametrize("constant", [0, 1e9])
def test_a_constant_changes_no_regret_of_a_newsvendor(constant):
    z, y = cp.Variable(1), cp.Parameter(1)
    cost = cp.sum(cp.pos(z - y) + 2 * cp.pos(y - z)) + constant
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cost), [z >= 0, z <= 100]), z, y)
    assert problem.regret([10], [[10.01], [15]]).tolist() == pytest.approx([0.02, 10], abs=1e-6)
    assert problem.objective([10], [15]).item() == constant + 10


@pytest.mark.parametrize("term", [cp.inv_pos, lambda room: -cp.sqrt(room), lambda room: -cp.log(room)])
def test_a_decision_outside_the_objectives_domain_is_not_optimal(term):
    z, y = cp.Variable(1), cp.Parameter(1)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(cp.sum(z + term(z - y))), [z >= 0, z <= 100]), z, y)
    assert problem.regret([2], [[1], [5]]).isinf().tolist() == [False, True]


def test_infinite_objectives():
    covers = tc.FiniteProblem([[1], [2]], objective=lambda z, y: torch.where(z >= y, z, torch.inf).sum(-1))
    assert covers.regret([[1], [2]], [[1.5], [5]]).tolist() == [[np.inf, 0], [np.inf, np.inf]]
    z, y = cp.Variable(2), cp.Parameter(2)
    barrier = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z - cp.sum(cp.log(z))), [cp.sum(z) == 1]), z, y)
    with pytest.raises(ValueError, match=r"Decision 1 .* infinite objective"):
        barrier.regret([[0.5, 0.5], [1, 0]], [1, 1])


def test_feasibility_of_convex_problems_is_judged_entry_by_entry():
    z, t, y = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    limits = [z >= 0, z <= np.array([3, 1e8]), t >= z - 2, t >= 2 - z]
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + cp.sum(t)), limits), z, y)
    assert problem.objective([[2.5, 2], [1.5, 1.5]], [0, 0]).tolist() == pytest.approx([0.5, 1], abs=1e-3)
    assert problem.regret([[2.5, 2], [1.5, 1.5]], [0, 0]).tolist() == pytest.approx([0.5, 1], abs=1e-3)
    with pytest.raises(ValueError, match="infeasible"):
        problem.regret([5, 2], [0, 0])


def test_auxiliaries_do_not_flatter_a_large_decision():
    z, t, y = cp.Variable(1), cp.Variable(1), cp.Parameter(1)
    limits = [t >= z - 1e4, t >= 1e4 - z, z >= 0, z <= 2e4]
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z + 100 * cp.sum(t)), limits), z, y)
    assert problem.regret([1e4 + 0.0625], [0]).item() == pytest.approx(6.25, abs=1e-3)


def test_dust_from_another_solver_is_no_regret():
    problem = tc.LinearProgram([[1, 1]], [1], bounds=(0, None), search="alternating")
    assert problem.regret([1, 2e-16], [-1, 5]).item() == 0


@pytest.mark.parametrize("order", [1, 2])
def test_a_tiny_convex_set(order):
    z, y = cp.Variable(2), cp.Parameter(2)
    problem = tc.ConvexProgram(cp.Problem(cp.Minimize(y @ z), [z >= 0, cp.norm(z, order) <= 1e-10]), z, y)
    assert 1e10 * problem.regret([1e-10, 0], [-3, -4]).item() == pytest.approx(order)
    with pytest.raises(ValueError, match="breaks constraint 1"):
        problem.regret([2e-10, 0], [-3, -4])


def test_short_dtypes_make_no_ties_of_their_own():
    weights, z = torch.eye(2), torch.tensor([1, 0], dtype=torch.bfloat16)
    own = tc.FiniteProblem(np.eye(2), objective=lambda z, y: (z @ weights * y).sum(-1) + 1e6)
    assert own.regret([1, 0], [1.02, 1]).item() == pytest.approx(0.02)
    plain = tc.FiniteProblem(np.eye(2))
    assert plain.regret(z, [101, 100]).item() == 1
    with pytest.warns(tc.CredoWarning, match="half precision"):
        tc.Credo(plain, Fixed(torch.tensor([[101, 100]], dtype=torch.bfloat16))).risk(z, method="mc")


def test_every_labelled_argument_is_matched_by_name():
    A = pd.DataFrame([[1, 0], [1, 1]], index=["first", "both"], columns=["a", "b"])
    problem = tc.LinearProgram(
        A,
        pd.Series({"both": 4.0, "first": 1.5}),
        bounds=pd.DataFrame({"low": [0.25, 0], "high": [9, 2]}, index=["b", "a"]),
        integrality=pd.Series({"b": 0, "a": 1}),
    )
    assert problem.solve([[-1, 1], [1, -1]]).tolist() == [[1, 0.25], [0, 4]]
    assert problem.objective([pd.Series({"b": 4, "a": 0})], [10, 1]).tolist() == [4]
