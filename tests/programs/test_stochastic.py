"""`solve_stochastic` for lists and users' solvers, and its arguments."""

import numpy as np
import pytest
import torch

import torchcredo as tc
from torchcredo.errors import InfeasibleScenarioError


def newsvendor(z, y):
    return ((z - y).clamp(min=0) + 4 * (y - z).clamp(min=0)).sum(-1)


ORDERS = tc.FiniteProblem(np.arange(101.0)[:, None], objective=newsvendor)


def test_each_case_gets_its_own_quantile():
    demands = np.random.default_rng(0).integers(0, 100, (21, 5, 1))
    assert ORDERS.solve_stochastic(demands).tolist() == np.sort(demands, 0)[16].tolist()
    assert ORDERS.solve_stochastic(demands[:, 0]).tolist() == np.sort(demands, 0)[16, 0].tolist()


def test_weights_are_scaled_and_may_differ_by_case():
    demands = [[10.0], [50.0]]
    assert ORDERS.solve_stochastic(demands, weights=[9, 1]).tolist() == [10]
    by_case = ORDERS.solve_stochastic(np.tile(np.array(demands)[:, None], (1, 2, 1)), weights=[[0.9, 0.5], [0.1, 0.5]])
    assert by_case.tolist() == [[10], [50]]


@pytest.mark.parametrize("sign", [1, -1])
def test_cvar_gives_up_the_mean_for_the_tail(sign):
    costs = sign * np.array([[1.0, 3.0]] * 9 + [[11.0, 3.0]])
    problem = tc.FiniteProblem(np.eye(2), maximize=sign < 0)
    assert problem.solve_stochastic(costs).tolist() == [1, 0]
    assert problem.solve_stochastic(costs, cvar=0.9).tolist() == [0, 1]


def test_a_users_solver_gives_the_best_of_its_own_optima_and_says_so():
    problem = tc.OracleProblem(lambda y: y, 1, objective=lambda z, y: newsvendor(torch.tensor(z), torch.tensor(y)))
    with pytest.warns(tc.CredoWarning, match="single scenarios"):
        assert problem.solve_stochastic(np.arange(11.0)[:, None]).tolist() == [8]


def test_no_plan_for_every_scenario_is_an_error():
    problem = tc.OracleProblem(lambda y: y, 1, objective=lambda z, y: 0.0 if z[0] == y[0] else np.inf)
    with pytest.raises(InfeasibleScenarioError, match="every scenario"):
        problem.solve_stochastic([[1.0], [2.0]])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weights": [1]}, "shape"),
        ({"weights": [1, -1]}, "negative"),
        ({"cvar": 1}, "between"),
        ({"known": 1}, "known"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        ORDERS.solve_stochastic([[10.0], [50.0]], **arguments)
