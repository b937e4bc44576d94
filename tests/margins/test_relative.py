"""Margins at a relative epsilon, against the definition itself."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torchcredo as tc
from tests.references import brute_vertices, choose, random_polytope
from torchcredo.core.tolerance import Tolerance
from torchcredo.margins.query import Query

SITES = np.array([[0.0, 0], [1, 0], [0, 1]])


def slack(own, optimum, epsilon, relative):
    return epsilon + relative * np.abs(optimum) - (own - optimum)


def by_scanning(slack_at, y, farthest=40.0):
    """The distance to a failure along rays from `y`, narrowed around the best ray. In one or two dimensions."""
    centre, width = 0.0, np.pi
    for _ in range(4):
        angle = centre + np.linspace(-width, width, 181)
        rays = np.array([[1.0], [-1.0]]) if len(y) == 1 else np.column_stack([np.cos(angle), np.sin(angle)])
        radii = np.concatenate([[0], np.geomspace(1e-3, farthest, 250)])
        fails = slack_at(y + radii[:, None, None] * rays) < -1e-12
        if not fails.any():
            return np.inf
        first = np.where(fails.any(0), fails.argmax(0), -1)
        low, high = radii[first - 1], radii[first]
        for _ in range(30):
            middle = (low + high) / 2
            failing = slack_at(y + middle[:, None] * rays) < -1e-12
            low, high = np.where(failing, low, middle), np.where(failing, middle, high)
        distance = np.where(fails.any(0), high, np.inf)
        centre, width = angle[distance.argmin()], width / 30
    return distance.min()


def check(problem, z, y, epsilon, relative, slack_at, *, exact, atol=1e-4):
    """Both ends, the verdict and the nearest failure. Gives the ends and the truth where the decision stands."""
    lower, upper = (end.numpy() for end in problem.margin_bounds(z, y, epsilon, relative_epsilon=relative))
    stands = slack_at(y) >= 0
    assert ((lower >= 0) == stands).all()
    assert lower[~stands] == pytest.approx(slack_at(y)[~stands], abs=1e-6)

    decisions = problem.checked(torch.tensor(z, dtype=torch.float64)[None], 2e-16)
    query = Query(decisions, torch.tensor(y), Tolerance(epsilon, relative), need="verdict")
    assert sorted(row for pairs, _ in problem.pairs(query) for row in pairs.row.tolist()) == list(stands.nonzero()[0])

    truth = np.array([by_scanning(slack_at, row) for row in y[stands]])
    lower, upper = lower[stands], upper[stands]
    assert (lower <= truth + 1e-7).all() and (np.minimum(truth, 40) <= upper + atol).all()
    if exact:
        assert (lower == upper).all()

    failure = problem.nearest_failure(z, y, epsilon, relative_epsilon=relative).numpy()[stands]
    found = np.isfinite(failure).all(1)
    assert (slack_at(failure[found]) < 1e-7 * (not exact)).all()
    if exact:
        assert np.linalg.norm(failure - y[stands], axis=1) == pytest.approx(upper, abs=1e-6)
    return lower, upper, truth


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("search", ["vertices", "edges", "region", "alternating"])
def test_random_polytopes_whose_optimum_changes_sign(search, seed):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 3)
    corners, cost, loading = brute_vertices(A, b), rng.normal(size=3), rng.normal(size=(3, 1 + (seed % 4 > 0)))
    y, sense = rng.normal(size=(12, loading.shape[1])), (1, -1)[seed % 2]
    epsilon, relative = (0.0, 0.2)[seed // 4], (0.3, 0.6, 0.9)[seed % 3]
    z = corners[(sense * corners @ cost).argmin()]
    constant = -sense * np.median((sense * (cost + y @ loading.T) @ corners.T).min(1)) + 0.01

    def slack_at(y):
        costs = sense * (cost + y @ loading.T)
        return slack(costs @ z + sense * constant, (costs @ corners.T).min(-1) + sense * constant, epsilon, relative)

    # A variable that is fixed at 1 carries the constant.
    problem = tc.LinearProgram(
        np.column_stack([A, 0 * b]),
        b,
        bounds=[(None, None)] * 3 + [(1, 1)],
        cost=[*cost, constant],
        loading=np.vstack([loading, 0 * loading[0]]),
        maximize=sense < 0,
        search=search,
    )
    lower, upper, truth = check(problem, [*z, 1], y, epsilon, relative, slack_at, exact=search == "vertices")
    assert (lower > 0).any()
    assert upper[truth < 10] == pytest.approx(truth[truth < 10], rel=0 if search == "vertices" else 0.2, abs=1e-4)


def test_a_searched_margin_is_exact_where_the_optimum_keeps_its_sign():
    points, y = choose(2, 5), 10 + np.random.default_rng(0).normal(size=(30, 5))
    oracle = tc.OracleProblem(lambda cost: points[(points @ cost).argmin()], 5)
    found = oracle.margin(points[0], y, 0.1, relative_epsilon=0.05).numpy()
    normals = 1.05 * points[1:] - points[0]
    expected = ((0.1 + y @ normals.T) / np.linalg.norm(normals, axis=1)).min(1)
    assert 5 < (expected > 0).sum() < 25
    assert found[expected > 0] == pytest.approx(expected[expected > 0])


@pytest.mark.parametrize(("other", "margin"), [(1.02, np.inf), (1 / 1.05, np.inf), (2.0, 3.0), (0.5, -1.425)])
def test_rivals_that_are_multiples_of_the_decision(other, margin):
    problem = tc.FiniteProblem([[1.0, 0.0], [other, 0.0]])
    assert problem.margin([1, 0], [3.0, 1.0], relative_epsilon=0.05).item() == pytest.approx(margin)


def test_a_ray_cuts_whatever_the_tolerance():
    for search in ("vertices", "region"):
        problem = tc.LinearProgram([[-1, -1]], [-1], bounds=(0, None), search=search)
        assert problem.margin_bounds([1, 0], [0.5, 9.0], relative_epsilon=0.5)[1].item() == pytest.approx(0.5)


@pytest.mark.parametrize("shared", ["constant", "affine", "curved"])
def test_a_qp_with_a_part_that_no_decision_changes(shared):
    z, y = cp.Variable(2), cp.Parameter(2)
    extra = {"constant": 0.3, "affine": 0.3 + y[0], "curved": 0.3 + cp.abs(y[0])}[shared]
    objective = cp.Minimize(y @ z + 0.5 * cp.sum_squares(z) + extra)
    problem = tc.ConvexProgram(
        cp.Problem(objective, [z >= -1, z <= 1]), z, y, budget=4000 if shared == "constant" else 100
    )

    def slack_at(y):
        best = np.clip(-y, -1, 1)
        extra = {"constant": 0.3, "affine": 0.3 + y[..., 0], "curved": 0.3 + np.abs(y[..., 0])}[shared]
        return slack(extra, (y * best + best**2 / 2).sum(-1) + extra, 0.02, 0.4)

    draws = 0.3 * np.random.default_rng(0).normal(size=(10, 2))
    lower, _, truth = check(problem, [0.0, 0.0], draws, 0.02, 0.4, slack_at, exact=False)
    assert len(truth) > 3
    if shared == "constant":
        assert lower == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize("constant", [1.0, -0.5, -3.0])
def test_an_objective_that_is_not_affine(constant):
    problem = tc.FiniteProblem(SITES, objective=lambda z, y: (z - y).norm(dim=-1) + constant, lipschitz=1)

    def slack_at(y):
        values = np.linalg.norm(y[..., None, :] - SITES, axis=-1) + constant
        return slack(values[..., 0], values.min(-1), 0.02, 0.1)

    y = 0.3 + 0.3 * np.random.default_rng(0).normal(size=(12, 2))
    lower, upper, truth = check(problem, [0.0, 0.0], y, 0.02, 0.1, slack_at, exact=False)
    assert (lower > 0).all() and upper == pytest.approx(truth, rel=0.02)


def test_thresholds_give_exact_margins():
    def objective(z, y):
        return 10 + z[..., 0] * (1 - 1.5 * (y[..., 0] >= 1) - 2.0 * (y[..., 0] >= 3))

    problem = tc.FiniteProblem([[0], [1]], objective=objective, thresholds=[[1, 3]])
    assert problem.margin([0], [[0.0], [2.0]]).tolist() == [1, -0.5]
    assert problem.margin([0], [[0.0], [2.0], [4.0]], relative_epsilon=0.1).tolist() == [3, 1, -1.75]
    layer = tc.RiskLayer(problem, [2.0], relative_epsilon=0.1, temperature=1e-9)
    for training in (True, False):
        assert layer.train(training)([[0]] * 3, [[[0.0], [2.0], [4.0]]]).tolist() == pytest.approx([0.5, 1, 1])


@pytest.mark.parametrize("seed", range(3))
def test_gradients_in_the_scenario(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(5, 3))
    problem = tc.FiniteProblem(points, objective=lambda z, y: (z * y).sum(-1) + 1, affine=True)
    y = torch.tensor(rng.normal(size=(6, 3)), requires_grad=True)
    assert gradcheck(lambda y: problem.margin(points, y, 0.1, relative_epsilon=0.7), y)


def test_gradients_where_the_objective_is_not_affine():
    problem = tc.FiniteProblem(SITES, objective=lambda z, y: (z - y).norm(dim=-1) + 1)
    y = torch.tensor([[0.4, 0.1], [1.5, 0.2]], dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda y: problem.margin_bounds([0, 0], y, relative_epsilon=0.1)[1], y, eps=1e-2, atol=2e-2)


def test_gradients_in_the_decision():
    problem = tc.LinearProgram(bounds=[(0, 1)] * 3, cost=[0.3, -0.2, 0.1], loading=np.eye(3))
    y = torch.tensor(np.random.default_rng(0).normal(size=(20, 3)))
    z = torch.tensor([[0.1, 0.8, 0.2]], dtype=torch.float64, requires_grad=True)
    assert (problem.margin(z, y, 0.4, relative_epsilon=0.6) > 0).sum() > 3
    assert gradcheck(lambda z: problem.margin(z, y, 0.4, relative_epsilon=0.6), z)
