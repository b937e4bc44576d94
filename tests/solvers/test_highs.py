import highspy
import numpy as np
import pytest
import torch
from joblib import parallel_config
from scipy.optimize import linprog

import torchcredo as tc
from tests.references import random_polytope, subsets
from torchcredo.core.diagnostics import SolverWarning


@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e6])
def test_near_tied_knapsacks(scale):
    rng = np.random.default_rng(0)
    for _ in range(6):
        weights = rng.integers(10, 60, 12)
        points, y = subsets(12)[subsets(12) @ weights <= 200], scale * (weights + 1e-6 * rng.normal(size=12))
        problem = tc.LinearProgram([weights], [200], bounds=(0, 1), integrality=1, maximize=True, search="alternating")
        second, best = points[np.argsort(points @ y)[-2:]]
        assert (problem.regret(np.array([best, second]), y) > 0).tolist() == [False, True]


def hard_knapsack(**options):
    rng = np.random.default_rng(0)
    weights = rng.integers(100, 1000, (5, 60))
    problem = tc.LinearProgram(
        weights, weights.sum(1) // 2, bounds=(0, 1), integrality=1, maximize=True, search="region", **options
    )
    values = weights.sum(0) + rng.uniform(size=60)
    return problem, values, -linprog(-values, weights, weights.sum(1) // 2, bounds=(0, 1)).fun


def test_a_solve_that_times_out_gives_the_regret_against_its_bound():
    problem, values, relaxed = hard_knapsack(time_limit=0.5)
    with pytest.warns(SolverWarning, match="time_limit"):
        plan = problem.solve(values)
    with pytest.warns(SolverWarning, match="proven bound"):
        nothing, own = problem.regret(np.stack([np.zeros(60), plan]), values).tolist()
    assert own > 0
    assert nothing == pytest.approx(own + values @ plan.numpy())
    assert nothing <= relaxed * (1 + 1e-9)


def test_a_solve_that_times_out_with_no_bound_is_a_failure():
    problem, values, _ = hard_knapsack()
    problem.time_limit = 1e-9
    with pytest.warns(SolverWarning, match="kTimeLimit"):
        assert problem.regret(np.zeros(60), values) == np.inf


def test_a_gap_never_understates_a_regret():
    rng = np.random.default_rng(0)
    weights = rng.integers(10, 60, (3, 14))
    points = subsets(14)[(subsets(14) @ weights.T <= 200).all(1)]
    y = weights.sum(0) + rng.uniform(0, 9, (12, 14))
    problem = tc.LinearProgram(weights, [200] * 3, bounds=(0, 1), integrality=1, maximize=True, search="region")
    best = (y @ points.T).max(1, keepdims=True)
    truth = best - y @ points[::97].T
    assert problem.regret(points[::97], y).numpy() == pytest.approx(truth)
    problem.mip_gap = 0.2
    extra = problem.regret(points[::97], y).numpy() - truth
    assert extra.min() > -1e-9
    assert 0 < (extra / best).max() <= 0.2
    assert not problem.has_margins


@pytest.mark.parametrize("threads", [1, 3])
def test_a_users_own_solve_runs_before_and_after_ours(threads):
    def theirs():
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", threads)
        solver.addVar(0, 1)
        solver.run()
        return solver.getModelStatus().name

    for search in ("vertices", "region", "alternating"):
        problem = tc.LinearProgram([[1, 1]], [1], bounds=(0, None), search=search)
        assert problem.margin_bounds([1, 0], [-3, -1], 0.5)[1] > 0
        assert theirs() == "kOptimal"
        assert problem.solve([-1, -2]).tolist() == [0, 1]


def test_an_unbounded_integer_scenario():
    problem = tc.LinearProgram([[1, -2]], [0.5], bounds=(0, None), integrality=1)
    assert problem.regret([0, 0], [[1, 1], [-1, 1], [-1, 3]]).tolist() == [0, np.inf, 0]


def test_the_time_limit_does_not_add_up_over_solves():
    A, b = random_polytope(np.random.default_rng(0), 30, 60)
    problem = tc.LinearProgram(A, b, time_limit=0.2, search="alternating")
    assert problem.solve(np.random.default_rng(1).normal(size=(600, 30))).isfinite().all()


@pytest.mark.parametrize("backend", ["loky", "threading", "dask"])
def test_solves_spread_through_joblib(backend):
    rng = np.random.default_rng(0)
    (A, b), y = random_polytope(rng, 4), rng.normal(size=(64, 4))
    expected, problem = tc.LinearProgram(A, b).solve(y), tc.LinearProgram(A, b, search="region", n_jobs=2)
    if backend != "dask":
        with parallel_config(backend=backend):
            assert torch.allclose(problem.solve(y), expected)
        return
    from distributed import Client, LocalCluster, get_task_stream

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        get_task_stream() as tasks,
        parallel_config(backend="dask"),
    ):
        assert torch.allclose(problem.solve(y), expected)
    assert tasks.data
