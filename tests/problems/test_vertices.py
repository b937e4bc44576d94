import itertools

import numpy as np
import pytest
import torch
from scipy.spatial import HalfspaceIntersection

import torchcredo as tc
from tests.references import brute_vertices, choose, random_polytope, rotation, subsets
from torchcredo.problems.linear import vertices

POLYTOPES = {"cube3": 8, "cube6": 64, "cube10": 1024, "cross6": 12, "cubocta": 12, "rcubocta": 24, "dodeca": 20}
POLYTOPES |= {"reg24-5": 24, "kkd18_4": 56, "origin": 1}


def same_points(found, expected, tolerance=1e-8):
    distance = np.abs(np.asarray(found)[:, None] - expected).max(2)
    return len(found) == len(expected) and distance.min(0).max() <= tolerance


@pytest.mark.parametrize("seed", range(30))
def test_badly_scaled_rows_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    A, b = random_polytope(rng, 2 + seed % 3)
    scale = 10 ** rng.uniform(-6, 6, len(A))
    found = tc.LinearProgram(A * scale[:, None], b * scale).vertices
    assert same_points(found, brute_vertices(A, b))
    assert found.tolist() == sorted(found.tolist())


@pytest.mark.parametrize("name", POLYTOPES)
def test_public_polytopes(data, name):
    from fractions import Fraction

    words = (data / "polytopes" / f"{name}.ine").read_text().split("begin")[1].split("end")[0].split()
    rows = np.array([float(Fraction(word)) for word in words[3:]]).reshape(int(words[0]), int(words[1]))
    problem = tc.LinearProgram(-rows[:, 1:], rows[:, 0])
    if name == "kkd18_4":
        # Its 56 vertices come in pairs that float64 cannot tell apart.
        with pytest.raises(tc.NotListableError, match="nearly dependent"):
            _ = problem.vertices
    else:
        assert len(problem.vertices) == POLYTOPES[name]


@pytest.mark.parametrize("seed", [*range(20), 36, 42, 76])
def test_rotated_cross_polytope_rounded_to_float32(seed):
    rng = np.random.default_rng(seed)
    turn = rotation(rng, 4)
    A = (np.array(list(itertools.product((-1, 1), repeat=4))) @ turn).astype(np.float32)
    assert same_points(tc.LinearProgram(A, np.ones(16)).vertices, np.vstack([turn, -turn]), 1e-6)
    # The same numbers in float64 are exact, and each corner splits into several.
    found = tc.LinearProgram(A.astype(float), np.ones(16)).vertices.numpy()
    by_qhull = HalfspaceIntersection(np.column_stack([A, -np.ones(16)]), np.zeros(4)).intersections
    costs = rng.normal(size=(4, 500))
    assert np.abs((found @ costs).min(0) - (by_qhull @ costs).min(0)).max() < 1e-10


def test_a_short_list_from_cdd_is_mended(monkeypatch):
    real = vertices.cdd_points
    assert len(real(np.vstack([np.eye(3), -np.eye(3)]), np.ones(6), np.zeros((0, 3)), np.zeros(0), 3)) == 8
    monkeypatch.setattr(vertices, "cdd_points", lambda *arguments: real(*arguments)[:3])
    assert same_points(tc.LinearProgram(bounds=[(0, 1)] * 3).vertices, subsets(3))


def test_a_walk_that_loses_vertices_is_caught(monkeypatch):
    monkeypatch.setattr(vertices, "cdd_points", lambda A, *_: A[:0])
    monkeypatch.setattr(vertices._Walk, "_close", lambda self: None)
    with pytest.raises(tc.NotListableError, match="could not be confirmed"):
        _ = tc.LinearProgram(bounds=[(0, 1)] * 3).vertices


@pytest.mark.parametrize(("corner", "side"), [(0, 1e-7), (1, 1e-7), (0, 1e9), (1e6, 1)])
def test_tiny_and_huge_squares(corner, side):
    A, b = np.vstack([np.eye(2), -np.eye(2)]), np.array([corner + side] * 2 + [-corner] * 2)
    assert same_points(tc.LinearProgram(A, b).vertices, corner + side * subsets(2), side * 1e-6)


def test_equalities_and_flat_sets():
    assert same_points(tc.LinearProgram(A_eq=np.ones((2, 6)), b_eq=[2, 2], bounds=(0, 1)).vertices, choose(2, 6))
    assert tc.LinearProgram([[1, 1], [-1, -1]], [1, -1], bounds=(0, None)).vertices.tolist() == [[0, 1], [1, 0]]
    assert tc.LinearProgram(A_eq=np.eye(2), b_eq=[3, 4]).vertices.tolist() == [[3, 4]]


def test_a_cone_keeps_its_apex_and_a_line_has_no_vertex():
    assert tc.LinearProgram(-np.eye(2), [0, 0]).vertices.tolist() == [[0, 0]]
    with pytest.raises(tc.NotListableError, match="line"):
        _ = tc.LinearProgram([[1, 0]], [1]).vertices


def test_assignment_polytope():
    A = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    expected = np.array([np.eye(4)[list(order)].ravel() for order in itertools.permutations(range(4))])
    assert same_points(tc.LinearProgram(A_eq=A, b_eq=np.ones(8), bounds=(0, None)).vertices, expected)


@pytest.mark.parametrize("dim", [30, 500])
def test_too_large_to_list(dim):
    with pytest.raises(ValueError, match="too large to list"):
        _ = tc.LinearProgram(bounds=[(0, 1)] * dim).vertices


def test_integer_points():
    weights = np.array([3, 5, 2, 7, 4, 6])
    problem = tc.LinearProgram([weights], [12], bounds=(0, 1), integrality=1)
    assert torch.equal(problem.vertices, torch.tensor(subsets(6)[subsets(6) @ weights <= 12]))
    assert len(tc.examples.integer().problem.vertices) == 13
    for options, reason in [
        ({"integrality": [1, 0], "bounds": (0, 1)}, "mixes"),
        ({"integrality": [1, 1]}, "unbounded"),
    ]:
        with pytest.raises(tc.NotListableError, match=reason):
            _ = tc.LinearProgram(**options).vertices
