import numpy as np
import pytest
import torch
from joblib import parallel_config

import torchcredo as tc
from tests.references import random_polytope, subsets


@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e6])
def test_near_tied_knapsacks(scale):
    rng = np.random.default_rng(0)
    for _ in range(6):
        weights = rng.integers(10, 60, 12)
        points, y = subsets(12)[subsets(12) @ weights <= 200], scale * (weights + 1e-6 * rng.normal(size=12))
        problem = tc.LinearProgram([weights], [200], bounds=(0, 1), integrality=1, maximize=True, search="alternating")
        second, best = points[np.argsort(points @ y)[-2:]]
        assert (problem.regret(np.array([best, second]), y) > 0).tolist() == [False, True]


def test_a_solve_that_times_out_is_a_failure():
    rng = np.random.default_rng(0)
    weights = rng.integers(100, 1000, (5, 60))
    problem = tc.LinearProgram(
        weights, weights.sum(1) // 2, bounds=(0, 1), integrality=1, maximize=True, time_limit=0.02, search="region"
    )
    with pytest.warns(tc.CredoWarning, match="kTimeLimit"):
        assert problem.regret(np.zeros(60), weights.sum(0) + rng.uniform(size=60)) == np.inf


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
