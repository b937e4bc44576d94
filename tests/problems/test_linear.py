import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, sparse

import torchcredo as tc
from tests.references import brute_margins, brute_vertices, choose, random_polytope
from torchcredo.core import chunks
from torchcredo.margins import listed


def case(seed):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 2 + seed % 3)
    corners = brute_vertices(A, b)
    z = np.vstack([corners, corners[:2].mean(0), corners.mean(0)])
    return rng, A, b, corners, z, rng.normal(size=(40, A.shape[1])), (0.0, 0.3, 2.0)[seed // 3 % 3]


@pytest.mark.parametrize("seed", range(18))
def test_margins_match_brute_force_however_the_problem_is_written(seed):
    rng, A, b, corners, z, y, epsilon = case(seed)
    expected = pytest.approx(brute_margins(z, corners, y, epsilon), abs=1e-9)
    scale, order, mix = 10 ** rng.uniform(-6, 6, len(A)), rng.permutation(len(A)), rng.uniform(size=(3, len(A)))
    for rows, sides in [
        (A, b),
        (A * scale[:, None], b * scale),
        (A[order], b[order]),
        (np.vstack([A, A[:2], mix @ A]), np.concatenate([b, b[:2], mix @ b])),
        (sparse.csr_matrix(A), b),
    ]:
        assert tc.LinearProgram(rows, sides).margin(z, y, epsilon).numpy() == expected
    assert tc.LinearProgram(A, b, maximize=True).margin(z, -y, epsilon).numpy() == expected
    for factor in (1e-6, 1e6):
        assert tc.LinearProgram(A, b).margin(z, y * factor, epsilon * factor).numpy() / factor == expected


@pytest.mark.parametrize("seed", range(9))
def test_cost_and_loading(seed):
    rng, A, b, corners, z, _, epsilon = case(seed)
    cost, loading, y = rng.normal(size=A.shape[1]), rng.normal(size=(A.shape[1], 2)), rng.normal(size=(30, 2))
    loading[0] = 0
    problem = tc.LinearProgram(A, b, cost=cost, loading=loading)
    assert problem.margin(z, y, epsilon).numpy() == pytest.approx(brute_margins(z, corners, y, epsilon, cost, loading))
    costs = cost + y @ loading.T
    least = np.array([optimize.linprog(c, A, b, bounds=(None, None)).fun for c in costs])
    assert problem.objective(z, y).numpy() == pytest.approx(costs @ z.T)
    assert problem.regret(z, y).numpy() == pytest.approx(costs @ z.T - least[:, None], abs=1e-9)
    assert (problem.solve(y).numpy() * costs).sum(1) == pytest.approx(least)


@pytest.mark.parametrize("chunk", [1, 50, 700])
def test_chunk_size_changes_nothing(monkeypatch, chunk):
    _, A, b, corners, z, y, _ = case(2)
    for module in (listed, chunks):
        monkeypatch.setattr(module, "CHUNK", chunk)
    for epsilon in (0.0, 1.0):
        assert tc.LinearProgram(A, b).margin(z, y, epsilon).numpy() == pytest.approx(
            brute_margins(z, corners, y, epsilon)
        )


@pytest.mark.parametrize("kind", ["polytope", "list"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_fast_path_agrees_with_brute_force_also_at_ties(monkeypatch, kind, dtype):
    monkeypatch.setattr(listed, "CHUNK", 64)
    points, rng = choose(4, 9), np.random.default_rng(0)
    problem = tc.FiniteProblem(points) if kind == "list" else tc.LinearProgram(A_eq=[[1] * 9], b_eq=[4], bounds=(0, 1))
    y = torch.tensor(np.vstack([rng.normal(size=(150, 9)), rng.integers(0, 4, (50, 9))]), dtype=dtype)
    for z in (points, points[5:40:3]):
        margins, expected = problem.margin(z, y).numpy(), brute_margins(z, points, y.double().numpy())
        assert ((margins < 0) == (expected < 0)).all()
        assert margins == pytest.approx(expected, rel=1e-6)
    assert problem.route(y.device)._neighbours.index.shape[1] == 4 * 5


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_the_fast_path_on_a_polytope_with_no_two_edges_alike_and_with_wrong_guesses(monkeypatch, offset):
    monkeypatch.setattr(listed, "CHUNK", 64)
    rng = np.random.default_rng(0)
    A, cost = rng.normal(size=(25, 4)), rng.normal(size=4)
    problem = tc.LinearProgram(np.column_stack([A, np.zeros(25)]), np.ones(25), [[1] * 5], [1], cost=[*cost, 0])
    points, y = problem.vertices.numpy(), np.vstack([rng.normal(size=(300, 5)) + offset, np.zeros(5)])
    expected = brute_margins(points, points, y - y[:, -1:], cost=np.array([*cost, 0]))
    assert problem.margin(points, y).numpy() == pytest.approx(expected, abs=1e-7)
    assert len(problem.route(torch.device("cpu"))._neighbours.facets) > 4 * len(points) - 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-6, 0.1, 1e6])
@pytest.mark.parametrize("search", ["auto", "edges", "region"])
def test_ties_are_optimal(dtype, scale, search):
    simplex = tc.LinearProgram(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None), search=search)
    z = torch.cat([torch.eye(3, dtype=dtype), torch.full((1, 3), 1 / 3, dtype=dtype)])
    y = torch.full((3,), scale, dtype=dtype)
    assert simplex.margin(z, y).tolist() == simplex.regret(z, y).tolist() == [0, 0, 0, 0]
    assert (simplex.margin(z, y * torch.tensor([1, 1, 1 + 1e-4], dtype=dtype)) < 0).tolist() == [
        False,
        False,
        True,
        True,
    ]


def test_rounded_sums_tie_and_small_real_differences_do_not():
    problem = tc.FiniteProblem([[1, 1, 0], [0, 0, 1]])
    for dtype in (np.float32, np.float64):
        assert problem.margin(problem.vertices, np.array([0.1, 0.2, 0.3], dtype=dtype)).tolist() == [0, 0]
    assert problem.margin([0, 0, 1], [0.1, 0.2, 0.3 + 1e-13]) < 0


def test_a_huge_shared_cost_changes_no_verdict():
    y = np.array([[1e-3, 2e-3, 1e15], [2e-3, 1e-3, 1e15]])
    for problem in (
        tc.FiniteProblem([[1, 0, 1], [0, 1, 1]]),
        tc.LinearProgram(A_eq=[[1, 1, 0]], b_eq=[1], bounds=[(0, 1), (0, 1), (1, 1)], cost=[0, 0, 1e15]),
    ):
        assert problem.regret([1, 0, 1], y).tolist() == pytest.approx([0, 1e-3])
        assert (problem.margin([1, 0, 1], y) < 0).tolist() == [False, True]
        assert problem.solve(y).tolist() == [[1, 0, 1], [0, 1, 1]]


def test_a_float32_vertex_is_the_vertex():
    _, A, b, corners, _, y, _ = case(1)
    margins = tc.LinearProgram(A, b).margin(corners.astype(np.float32), y)
    assert margins.numpy() == pytest.approx(brute_margins(corners, corners, y), abs=1e-6)


@pytest.mark.parametrize("search", ["vertices", "edges", "region"])
def test_unbounded_sets(search):
    problem = tc.LinearProgram([[-1, -1]], [-1], bounds=(0, None), search=search)
    y = [[0.2, 3.0], [-0.1, 3.0], [3.0, 0.2]]
    assert problem.margin([1, 0], y).tolist() == pytest.approx([0.2, -np.inf, -2.8])
    assert problem.margin([1, 0], y[:2], 5.0).tolist() == pytest.approx([0.2, -np.inf])
    assert problem.regret([1, 0], y).tolist() == pytest.approx([0, np.inf, 2.8])
    with pytest.raises(tc.SolverError, match="unbounded in scenario 1"):
        problem.solve(y)


def test_a_set_with_a_line():
    slab = tc.LinearProgram([[1, 0], [-1, 0]], [1, 0])
    assert slab.margin([0, 7], [[2, 0], [2, 1e-9]]).tolist() == [0, -np.inf]


def test_rivals_that_the_scenario_cannot_tell_apart():
    problem = tc.LinearProgram(bounds=(0, 1), cost=[0, 1], loading=[[1], [0]])
    assert problem.margin([[0, 0], [0, 1]], [3.0]).tolist() == [3, -1]
    assert problem.margin([0, 1], [3.0], 1.5).item() == pytest.approx(3.5)
    assert tc.FiniteProblem([[1, 2]]).margin([1, 2], [0, 0]).item() == np.inf


def test_shapes_dtypes_and_devices(device):
    problem, y = tc.examples.setting_two().problem, torch.randn(5, 4, 2, device=device)
    z = problem.vertices
    with torch.device("meta"):
        results = [problem.margin(z, y), problem.regret(z, y), problem.objective(z[0], y), problem.solve(y)]
        results += [problem.nearest_failure(z, y), problem.margin(z[0], y[0, 0]), problem.margin(z, y[:0])]
    assert [tuple(r.shape) for r in results] == [(5, 4, 8), (5, 4, 8), (5, 4), (5, 4, 2), (5, 4, 8, 2), (), (0, 4, 8)]
    assert {(r.dtype, r.device) for r in results} == {(torch.float32, device)}


def test_named_columns_are_matched():
    problem = tc.LinearProgram([[1, 1]], [1], bounds=(0, None), names=["a", "b"])
    y = pd.DataFrame({"b": [-3.0], "note": ["x"], "a": [-1.0]})
    assert problem.regret(pd.Series({"b": 0, "a": 1}), y).tolist() == [2]
    with pytest.raises(ValueError, match=r"lacks the columns \['a'\]"):
        problem.solve(y[["b", "note"]])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nearest_failure_overturns_the_decision(dtype):
    _, A, b, _, z, y, _ = case(4)
    problem, y = tc.LinearProgram(A, b), torch.tensor(y, dtype=dtype)
    margins, failure = problem.margin(z, y, 0.3), problem.nearest_failure(z, y, 0.3)
    assert torch.allclose((failure - y[:, None]).norm(dim=2), margins.clamp_min(0), atol=1e-4)
    assert all((problem.margin(z[j], failure[:, j], 0.3) < 0).all() for j in range(len(z)))


def test_margins_and_regrets_are_differentiable():
    _, A, b, corners, _, y, _ = case(1)
    z = torch.tensor(0.9 * corners[:4] + 0.1 * corners.mean(0), requires_grad=True)
    problem, y = tc.LinearProgram(A, b), torch.tensor(y[:5], requires_grad=True)
    assert (problem.margin(z, y, 2.0) > 0).any()
    assert torch.autograd.gradcheck(lambda z, y: (problem.margin(z, y, 2.0), problem.regret(z, y)), (z, y))


@pytest.mark.parametrize("search", ["vertices", "edges", "region"])
def test_copies_after_use(search):
    _, A, b, _, z, y, _ = case(0)
    problem = tc.LinearProgram(A, b, search=search)
    margins = problem.margin(z, y)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert torch.allclose(twin.margin(z, y), margins)


TRIANGLE = {"A_ub": [[1, 1]], "b_ub": [1], "bounds": (0, None)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A_ub": [[1, 1], [np.nan, 0]], "b_ub": [1, 1]}, "A_ub has NaN in row 1"),
        ({"A_ub": sparse.csr_array([[1, 1], [np.inf, 0]]), "b_ub": [1, 1]}, "A_ub .* row 1"),
        ({"b_ub": [np.inf]}, "b_ub has an infinite value in row 0"),
        ({"b_ub": [1, 2]}, "a row for each"),
        ({"b_ub": None}, "go together"),
        ({"b_ub": [-1]}, "empty"),
        ({"bounds": (1, 0)}, "empty"),
        ({"bounds": [(0, 1)] * 3}, "agree on the number of variables"),
        ({"cost": [1, 2, 3]}, "agree on the number of variables"),
        ({"loading": [1, 2]}, r"loading \[d, p\]"),
        ({"integrality": 2}, "integrality must be"),
        ({"A_eq": [[2, 2]], "b_eq": [1], "integrality": 1}, "empty"),
        ({"names": ["a", "a"]}, "different names"),
        ({"search": "best"}, "search must be one of"),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(ValueError, match=message):
        tc.LinearProgram(**TRIANGLE | changes)


@pytest.mark.parametrize(
    ("z", "y", "epsilon", "message"),
    [
        ([[0, 0], [1, 1]], [0, 0], 0, "Decision 1 is infeasible .*: it breaks row 0 of A_ub by 1"),
        ([-1, 0], [0, 0], 0, "lower bound of variable 0"),
        ([0, 0], [[0, 0], [0, np.nan]], 0, "y has NaN in row 1"),
        ([0, 0], [0, 0, 0], 0, r"y must have shape \[..., 2\]"),
        ([0, 0, 0], [0, 0], 0, "z must have shape"),
        ([0, 0], [0, 0], -1, "epsilon"),
        ([0, 0], [["a", "b"]], 0, "real numbers"),
    ],
)
def test_bad_calls(z, y, epsilon, message):
    with pytest.raises(ValueError, match=message):
        tc.LinearProgram(**TRIANGLE).margin(z, y, epsilon)
