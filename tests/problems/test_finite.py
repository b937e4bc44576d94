import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchcredo as tc
from tests.references import Fixed, brute_margins
from torchcredo import examples


def test_the_list_keeps_its_order_and_its_names():
    table = pd.DataFrame({"b": [1, 0], "a": [0, 1]}, index=["first", "second"])
    problem = tc.FiniteProblem(table, maximize=True)
    assert problem.vertices.tolist() == [[1, 0], [0, 1]]
    assert problem.label(problem.solve(pd.Series({"a": 5, "b": 1}))) == "second"
    with pytest.raises(ValueError, match=r"Decision 1 .* not among"):
        problem.regret([[1, 0], [0.5, 0.5]], [1, 1])


def test_repeated_decisions_against_brute_force():
    rng = np.random.default_rng(0)
    points, y = rng.normal(size=(9, 3))[[*range(9), 0]], rng.normal(size=(50, 3))
    assert tc.FiniteProblem(points).margin(points, y, 0.2).numpy() == pytest.approx(
        brute_margins(points, points, y, 0.2)
    )


def test_the_umbrella():
    problem = pickle.loads(pickle.dumps(examples.umbrella().problem))
    assert problem.objective([[0], [1]], [[0], [1]]).tolist() == [[0, 1], [1, 0]]
    assert problem.margin([[0], [1]], [[0], [1]]).tolist() == [[0.5, -1], [-1, 0.5]]


def distance(z, y):
    return (z - y).norm(dim=-1)


@pytest.mark.parametrize("lipschitz", [None, 1.0])
def test_nearest_site_has_voronoi_margins(lipschitz):
    rng = np.random.default_rng(0)
    sites, y = rng.normal(size=(6, 2)), rng.normal(size=(60, 2))
    lifted = np.column_stack([sites, (sites**2).sum(1)])
    truth = brute_margins(lifted, lifted, y, 0.0, np.array([0, 0, 0.5]), -np.eye(3, 2))
    problem = tc.FiniteProblem(sites, objective=distance, lipschitz=lipschitz)
    lower, upper = (end.numpy() for end in problem.margin_bounds(sites, y))
    inside = truth > 0
    assert ((lower >= 0) == inside).all()
    assert (lower[inside] <= truth[inside]).all()
    assert (lower[inside] > 0).all() == bool(lipschitz)
    assert (upper[inside] >= truth[inside] - 1e-9).all()
    assert (upper[inside] <= truth[inside] + 1e-3).mean() >= 0.95


def test_the_threshold_knapsack_exactly_and_by_search():
    exact = examples.threshold_knapsack([1, 2, 2, 3]).problem
    searched = tc.FiniteProblem(exact.vertices, objective=exact._function)
    z, y = [1, 1, 0, 0], [[4, 4, 0, 0], [1, 2, 1, 1], [0, 0, 0, 0], [1, 4, 2, 0], [0, 0, 5, 0]]
    truth = pytest.approx([8**0.5, 1, 2, 0, -1], abs=1e-6)
    assert exact.margin(z, y).tolist() == truth
    assert searched.margin_bounds(z, y)[1].tolist() == truth
    assert (exact.regret(z, exact.nearest_failure(z, y)) > 0).all()


@pytest.mark.parametrize("known", [True, False])
def test_a_jumping_objective_counts_scores_strictly(known):
    def missed(z, y):
        return ((y >= 1) != z.bool()).sum(-1)

    problem = tc.FiniteProblem([[0], [1]], objective=missed, thresholds=[1] if known else None)
    credo = tc.Credo(problem, Fixed([[0.0]]), bound="upper").calibrate([[0], [1]] * 9)
    # The margin is 1, and so are half the scores: those rows are exactly the failures.
    with pytest.warns(tc.CredoWarning, match="too LOW") if not known else torch.no_grad():
        assert credo.risk([0]).item() == pytest.approx(1 - 9 / 19)


def test_false_claims_about_an_objective_are_caught():
    sites, y = [[0.0], [1.0]], [[0.2], [0.9]]
    with pytest.raises(ValueError, match="not affine"):
        tc.FiniteProblem(sites, objective=distance, affine=True).margin(sites, y)
    with pytest.raises(ValueError, match="not constant"):
        tc.FiniteProblem(sites, objective=distance, thresholds=[0.5]).margin(sites, y)
    with pytest.warns(tc.CredoWarning, match="faster than lipschitz"):
        assert tc.FiniteProblem(sites, objective=distance, lipschitz=0.01).margin_bounds([0], [0.2])[0] == 0
    with pytest.raises(ValueError, match="Reduce over the last axis"):
        tc.FiniteProblem(sites, objective=lambda z, y: (z * y).sum()).regret(sites, y)
    with pytest.raises(ValueError, match="NaN"):
        tc.FiniteProblem(sites, objective=lambda z, y: (z - y).sqrt().sum(-1)).regret(sites, y)


def test_a_certain_cost_stays_out_of_the_scenarios_and_is_saved():
    table = pd.DataFrame({"road": [1, 0], "toll": [4, 0], "ferry": [0, 1]})
    problem = tc.FiniteProblem(table, certain={"toll": 0.5})
    assert problem.scenario_names == ["road", "ferry"]
    for each in (problem, tc.FiniteProblem.from_state(problem.get_state())):
        assert each.regret(table, [[10, 11], [8, 11]]).tolist() == [[1, 0], [0, 1]]
        assert each.margin([1, 4, 0], [8.0, 11.0]).item() == pytest.approx(0.5**0.5)
    with pytest.raises(ValueError, match="certain must give"):
        tc.FiniteProblem(table, certain={"tool": 1})
