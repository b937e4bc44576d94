"""The experiments' ground truth, baselines, metrics and data, each against something independent."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm, rankdata
from sklearn.metrics import brier_score_loss, recall_score

import torchcredo as tc
from benchmarks.paper import datasets, decision_baselines, metrics, ranking, risk_baselines
from benchmarks.paper.boosting import tuned_classifier
from benchmarks.paper.harness import Claim, Options, library_warnings, main
from benchmarks.paper.search_baselines import Search
from benchmarks.paper.truth import PROBLEMS

TRIANGLE = np.array([[1, 1], [-1, 0], [0, -1]]), np.array([1, 0, 0])
OCTAGON = (
    np.array([[-0.5, 0, -0.5, 0.5, 2, 1, 0, -1], [-1, -1, 1, 1, -1, 0, 1, 0]]).T,
    np.array([-1, 0, 1, 5, 10, 5.5, 2.5, -1]),
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_closed_form_regret_matches_cvxpy(name, rng):
    z, y = cp.Variable(2, integer=name == "IP"), cp.Parameter(2)
    A, b = OCTAGON if name in ("LP II", "IP") else TRIANGLE
    objective = y @ z + (0.05 * cp.sum_squares(z) if name == "QP" else 0)
    problem = cp.Problem(cp.Minimize(objective), [A @ z + (0.1 * cp.norm(z) if name == "SOCP" else 0) <= b])
    decision = np.array([0.3, 0.4])
    # Small costs reach the QP's interior, and costs near the diagonal reach the SOCP's arc.
    for y.value in [*rng.normal(size=(20, 2)), *rng.normal(0, 0.05, (10, 2)), *rng.normal(-1, 0.05, (10, 2))]:
        best = problem.solve("HIGHS" if name == "IP" else "CLARABEL")
        z.save_value(decision)
        assert PROBLEMS[name].regret(decision, y.value) == pytest.approx(objective.value - best, abs=1e-6)


def test_true_risk_of_setting_one_matches_the_normal_law():
    origin = norm.cdf(-1) ** 2
    risk = PROBLEMS["LP I"].risk(tc.examples.setting_one(), 100_000, 0)
    assert risk == pytest.approx([1 - origin, (1 + origin) / 2, (1 + origin) / 2], abs=0.005)


def test_ray_search_finds_the_nearer_wall_of_a_quadrant(rng):
    y = rng.uniform(0.1, 3, (20, 2))
    expected = np.where(y == y.min(1, keepdims=True), -0.2, y)
    assert PROBLEMS["LP I"].nearest_failure(np.zeros_like(y), y, 0.2) == pytest.approx(expected, abs=1e-5)


def test_searches_come_as_near_as_their_resolution_allows(rng):
    y = rng.uniform(0.1, 1, (200, 2))
    search, wall = Search(PROBLEMS["LP I"], np.zeros_like(y), y, 0.0, 0), y.min(1)
    for find, share, gap in ((search.brute_force, 1, 0.7), (search.random_search, 1, 0.3)):
        points = find()
        assert (points.min(1) < 0).mean() == share
        assert 0 < (np.linalg.norm(points - y, axis=1) - wall).mean() < gap
    guess, descent = search.random_guess(), search.gradient_descent()
    fails = guess.min(1) < 0
    assert fails.mean() == pytest.approx(1 - norm.cdf(y).prod(1).mean(), abs=0.1)
    assert (descent[fails].min(1) < 0).all()
    start, end = (np.linalg.norm(points - y, axis=1)[fails] for points in (guess, descent))
    assert end.mean() < start.mean() - 0.3


def test_metrics_match_scikit_learn_and_hand_counts(rng):
    estimate, truth = np.array([[0.5, 1.0, 0.2, 1.0]]), np.array([0.5, 0.9, 1.0, 0.3])
    assert metrics.validity(estimate, truth) == [0.75]
    assert metrics.absolute_error(estimate, truth) == pytest.approx([0.4])
    assert metrics.true_positive_rate(estimate, truth) == [recall_score(truth < 1, estimate[0] < 1)]
    risk, failed = rng.random(50), rng.random(50) < 0.3
    assert metrics.brier(risk, failed) == pytest.approx(brier_score_loss(failed, risk))


def test_tied_rows_count_for_all_and_tied_vertices_share_the_worst_rank(rng):
    assert metrics.confidence_ranks(np.array([[0, 0, 1, 2], [0, 0, 0, 1]])).tolist() == [2, 2, 3, 4]
    regrets = rng.integers(0, 3, (8, 11))
    assert (metrics.confidence_ranks(regrets) == rankdata(np.count_nonzero(regrets, axis=0), "max")).all()


def test_rate_baselines_by_hand():
    failed = np.arange(100)[:, None] < np.array([0, 10, 30, 60, 100])
    assert risk_baselines.sample_average(failed) == pytest.approx([0, 0.1, 0.3, 0.6, 1])
    assert risk_baselines.quantile_estimator(failed).tolist() == [0, 0, 1, 1, 1]
    assert risk_baselines.conformal_prediction(failed) == pytest.approx([0, 0.2, 1, 1, 1])


def test_classifiers_recover_a_logistic_law(rng):
    x, new_x, slopes = rng.normal(size=(2000, 1)), np.array([[0.5]]), np.array([2.0, -1.0])
    failed, expected = rng.random((2000, 2)) < expit(x * slopes), expit(0.5 * slopes)
    assert risk_baselines.logistic_regression(failed, x, new_x) == pytest.approx(expected, abs=0.04)
    assert risk_baselines.neural_classifier(failed, x, new_x, 0) == pytest.approx(expected, abs=0.07)
    grid = np.linspace(-2, 2, 41)[:, None]
    boosted = tuned_classifier(x, failed[:, 0], 0, most_trees=60).predict_proba(grid)[:, 1]
    assert np.abs(boosted - expit(2 * grid[:, 0])).mean() < 0.05


def test_robust_choice_is_the_minimax_over_the_cube(rng):
    problem, y = tc.examples.setting_two().problem, rng.normal(rng.normal(0, 2, (20, 1, 2)), 0.5, (20, 38, 2))
    chosen, vertices = problem.solve(decision_baselines.robust(torch.tensor(y))), problem.vertices.numpy()
    for rows, choice in zip(y, chosen, strict=True):
        center = rows[:19].mean(0)
        radius = sorted(np.abs(rows[19:] - center).max(1))[17]  # The 18th of 19 covers 90%.
        corners = center + radius * np.array(list(itertools.product((-1, 1), repeat=2)))
        assert choice.tolist() == vertices[(corners @ vertices.T).max(0).argmin()].tolist()


def test_spo_plus_reaches_the_least_loss():
    case = ranking.synthetic("II", 1.0, True, 3, Options())
    vertices = case.problem.vertices.numpy()
    for y, cost in zip(case.past.numpy(), decision_baselines.spo_plus(case.problem, case.past).numpy(), strict=True):
        optima = vertices[(y @ vertices.T).argmin(1)]

        def loss(cost, y=y, optima=optima):
            return (((y - 2 * cost) @ vertices.T).max(1) + ((2 * cost - y) * optima).sum(1)).mean()

        assert loss(cost) < minimize(loss, y.mean(0), method="Nelder-Mead").fun + 1e-3


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
def test_decision_focused_training_finds_the_best_decision_on_average():
    means = torch.tensor([[1.0, 2.0], [-1.0, -0.5], [-0.005, -0.01]], dtype=torch.float64)
    problem = tc.examples.setting_one().problem
    assert problem.solve(decision_baselines.decision_focused(problem, means[:, None])).tolist() == [
        [0, 0],
        [1, 0],
        [0, 1],
    ]


def test_energy_matches_the_daily_table(data):
    task, daily = datasets.energy(data), pd.read_csv(data / "energy" / "sem_prices_daily.csv", index_col=0)
    np.testing.assert_allclose(torch.cat([task.x, task.y], 1), daily, atol=0.006)
    cheapest = daily.filter(like="price_").T.rolling(4).sum().min()
    np.testing.assert_allclose((task.problem.solve(task.y) * task.y).sum(1), cheapest)


def test_travel_has_its_known_best_route(data):
    task = datasets.travel(data)
    route = task.problem.solve(task.y.mean(0))
    assert route.nonzero()[:, 0].tolist() == [1, 3, 11, 32, 34, 38, 67, 69]
    assert task.x.shape == (3640, 197)
    assert (task.problem.regret(route, task.y) == 0).sum() == 2693


def test_solar_windows_are_a_year_apart_and_shuffling_keeps_their_months(data):
    counts = pd.read_csv(data / "solar" / "real_records.csv", index_col=0)
    y = expit(0.5 * (counts - counts.mean())).to_numpy()
    ordered, shuffled = (torch.cat(ranking.solar(data, mix, 12, Options())[1:], 1) for mix in (False, True))
    np.testing.assert_allclose(ordered[11], y[132:156])
    assert torch.equal(ordered.sort(1).values, shuffled.sort(1).values)
    assert not torch.equal(ordered, shuffled)


def test_a_failed_claim_fails_a_full_run_only(capsys):
    def experiment(options):
        return [Claim("It holds", "0.5", False, is_promise=True)]

    assert main(None, experiment, arguments=["--quick"]) == 0
    assert main(None, experiment, arguments=[]) == 1
    assert main(None, lambda options: [Claim("It is better", "0.5", False)], arguments=[]) == 0
    assert "| It holds | 0.5 | NO |" in capsys.readouterr().out


def test_only_the_library_warnings_are_held_back():
    with pytest.warns(RuntimeWarning), library_warnings() as topics:
        tc.Credo(tc.FiniteProblem([[1, 0], [0, 1]])).calibrate([[1, 2]]).certify([1, 0])
        warnings.warn("another", RuntimeWarning, stacklevel=1)
    assert topics == {"few rows": 1}
