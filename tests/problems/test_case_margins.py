"""Margins with known inputs and with recourse, against brute force."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchcredo as tc
from tests.references import brute_margins, brute_vertices, random_polytope


@pytest.mark.parametrize(("search", "epsilon"), [("auto", 0.0), ("auto", 0.4), ("edges", 0.0), ("region", 0.4)])
@pytest.mark.parametrize("seed", range(2))
def test_with_known_inputs_each_case_is_a_plain_problem(seed, search, epsilon):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 3)
    moves = {"cost": rng.normal(size=(3, 2)), "b_ub": 0.1 * rng.uniform(size=(len(b), 2))}
    problem = tc.LinearProgram(A, b, known=moves, search=search)
    known, y = rng.uniform(size=(3, 2)), rng.normal(size=(10, 3, 3))
    corners = [brute_vertices(A, b + moves["b_ub"] @ case) for case in known]
    z = np.vstack(corners)
    lower, upper = (end.numpy() for end in problem.margin_bounds(z, y, epsilon, known=known))
    for case, own in enumerate(corners):
        truth = brute_margins(z, own, y[:, case], epsilon, moves["cost"] @ known[case])
        truth[:, (z @ A.T > b + moves["b_ub"] @ known[case] + 1e-9).any(1)] = -np.inf
        assert (truth > 0).any()
        assert lower[:, case] == pytest.approx(truth, abs=1e-7)
        assert upper[:, case] == pytest.approx(truth, abs=1e-7)


def test_the_nearest_failure_and_a_relative_tolerance_follow_the_case():
    problem = tc.LinearProgram(A_eq=[[1, 1]], b_eq=[1], bounds=(0, 1), known={"cost": [[1], [0]]})
    known = [[0], [2]]
    assert problem.nearest_failure([1, 0], [1, 5], known=known).numpy() == pytest.approx(np.array([[3, 3], [2, 4]]))
    margins = problem.margin([1, 0], [1, 5], relative_epsilon=0.1, known=known)
    assert margins.tolist() == pytest.approx(np.array([4.5, 2.5]) / np.hypot(1, 1.1))


def distance_to_failure(own, rivals, y, epsilon):
    """To where one rival beats every one of the decision's own points: a small QP for each rival."""
    distances = []
    for rival in rivals:
        beaten = {"type": "ineq", "fun": lambda point, rival=rival: (own - rival) @ point - epsilon}
        found = minimize(lambda point: np.square(point - y).sum(), -rival, constraints=beaten, tol=1e-12)
        if found.success:
            distances.append(found.fun**0.5)
    return min(distances, default=np.inf)


@pytest.mark.parametrize("search", ["auto", "alternating"])
@pytest.mark.parametrize("seed", range(3))
def test_freezing_the_recourse_bounds_the_margin_from_below(seed, search):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 3)
    y, epsilon = rng.normal(size=3) + 0.3 * rng.normal(size=(5, 3)), 0.5
    problem = tc.LinearProgram(A, b, recourse=[1, 2], search=search, budget=300)
    z = problem.solve(y[0]).numpy() * 0.95
    ends = brute_vertices(A[:, 1:], b - A[:, 0] * z)
    own = np.column_stack([np.full(len(ends), z), ends])
    lower, upper = problem.margin_bounds(z, y, epsilon)
    regrets = (y @ own.T).min(1) - (y @ brute_vertices(A, b).T).min(1)
    assert ((lower >= 0).numpy() == (regrets <= epsilon)).all()
    assert lower.max() > 0
    for row in np.flatnonzero(regrets <= epsilon):
        assert lower[row] - 1e-6 <= distance_to_failure(own, brute_vertices(A, b), y[row], epsilon) <= upper[row]


def test_the_layer_estimates_with_known_inputs():
    problem = tc.LinearProgram(A_eq=[[1, 1]], b_eq=[1], bounds=(0, 1), known={"cost": [[1], [0]]})
    layer = tc.RiskLayer(problem, method="mc")
    z, draws, known = torch.eye(2)[[0, 0]], torch.tensor([[[1.0, 2.0]] * 2]), torch.tensor([[0.0], [3.0]])
    assert layer.eval()(z, draws, known=known).tolist() == [0, 1]


def test_the_last_cost_of_a_file_may_be_known(tmp_path):
    (tmp_path / "pick.lp").write_text("Minimize\n c: a + b\nSubject To\n one: a + b = 1\nEnd\n")
    problem = tc.LinearProgram.from_file(tmp_path / "pick.lp", known="b")
    assert problem.margin([1, 0], [1.0], known=[3.0]).item() == pytest.approx(2)
