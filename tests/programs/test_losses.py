"""The one rule for ties, against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import torch

import torchcredo as tc
from torchcredo.core.tolerance import Tolerance
from torchcredo.data.cases import Scenarios
from torchcredo.errors import SolverWarning
from torchcredo.programs.base import Decisions, Program, Solution
from torchcredo.programs.losses import expected_cost, losses


def exact_regrets(points, y):
    costs = [[sum(Fraction(a) * Fraction(b) for a, b in zip(z, row, strict=True)) for z in points] for row in y]
    return np.array([[float(cost - min(row)) for cost in row] for row in costs])


def front_ends(points):
    def solve(y):
        return points[exact_regrets(points, [y])[0].argmin()]

    return [tc.FiniteProblem(points), tc.OracleProblem(solve, points.shape[1])]


@pytest.mark.parametrize("seed", range(8))
def test_entries_of_any_size_excuse_no_regret_elsewhere(seed):
    """The decisions agree on their large terms, and differ in terms that are up to 18 digits smaller."""
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.uniform(-9, 9, (2, 6))
    small = np.argsort(sizes.prod(0))[:3]
    points = np.tile(rng.uniform(1, 2, 6) * sizes[0], (5, 1))
    points[:, small] *= rng.uniform(0, 2, (5, 3))
    y = rng.normal(size=(20, 6)) * sizes[1]
    truth = exact_regrets(points, y)
    epsilon = np.quantile(truth[truth > 0], 0.5) * 1.001
    for problem in front_ends(points):
        assert problem.regret(points, y).numpy() == pytest.approx(truth, rel=1e-6, abs=0)
        for allowed in (0.0, epsilon):
            program = problem.program(torch.device("cpu"))
            found = losses(program, Decisions(torch.tensor(points)), Scenarios.of(torch.tensor(y)), Tolerance(allowed))
            assert (found.failed[0].numpy() == (truth > allowed)).all()


def test_a_regret_that_equals_the_tolerance_is_within_it():
    problem = tc.FiniteProblem([[1, 1, 0], [0, 0, 1]])
    found = losses(
        problem.program(torch.device("cpu")),
        Decisions(problem.vertices),
        Scenarios.of(torch.tensor([[0.1, 0.2, 0.2], [0.1, 0.2000001, 0.2]], dtype=torch.float64)),
        Tolerance(0.1),
    )
    assert found.failed[0, :, 0].tolist() == [False, True]


class Blurred(Program):
    """Every optimum is 1,000,000 and a decision costs that much more than its one entry, to within `error`."""

    def __init__(self, error):
        self.error = error

    def solve(self, scenarios, *, points=True):
        return self.answer(scenarios.y.new_full(scenarios.shape, 1e6))

    def evaluate(self, decisions, scenarios):
        return self.answer(1e6 + decisions.points.T.expand(*scenarios.shape, -1))

    def solve_stochastic(self, scenarios, cvar=None):
        raise AssertionError

    def answer(self, value):
        return Solution(value, torch.zeros_like(value, dtype=torch.long), value, self.error / 2)


@pytest.mark.parametrize(
    ("error", "epsilon", "failed", "warns"),
    [
        (1e-3, 10, [False, False, True], False),
        (1e-3, 0, [False, True, True], False),
        (200, 10, [True, True, True], True),
        (200, 0, [True, True, True], True),
        (200, 1000, [False, False, False], False),
    ],
)
def test_a_solver_that_cannot_resolve_the_tolerance_says_so_and_counts_a_failure(error, epsilon, failed, warns):
    regrets = torch.tensor([[0.0], [5.0], [150.0]], dtype=torch.float64)
    found = losses(Blurred(error), Decisions(regrets), Scenarios.of(torch.zeros(1, 1)), Tolerance(epsilon))
    assert found.failed.flatten().tolist() == failed
    assert [type(warning) for warning in found.warnings] == [SolverWarning] * warns
    assert (found.regret.flatten() >= regrets.flatten()).all()


@pytest.mark.parametrize("cvar", [None, 0.3, 0.75, 0.99])
def test_expected_cost_is_rockafellar_and_uryasevs_minimum(cvar):
    rng = np.random.default_rng(0)
    costs, weights = rng.normal(size=(9, 4, 3)), rng.dirichlet(np.ones(9), 4).T
    tails = (weights[None, :, :, None] * (costs[None] - costs[:, None]).clip(0)).sum(1)
    truth = (costs + tails / (1 - (cvar or 0))).min(0)
    assert expected_cost(torch.tensor(costs), torch.tensor(weights), cvar).numpy() == pytest.approx(truth)


@pytest.mark.parametrize("call", ["objective", "regret"])
def test_paired_decisions_give_the_diagonal_and_its_gradient(call):
    problem = tc.LinearProgram(A_ub=[[1, 1]], b_ub=[1], bounds=(0, None), maximize=True)
    z = torch.tensor([[0.2, 0.3], [0.5, 0.1], [0.2, 0.3]], dtype=torch.float64, requires_grad=True)
    y = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 3, 2)))
    paired = getattr(problem, call)(z, y, paired=True)
    diagonal = getattr(problem, call)(z, y).diagonal(dim1=1, dim2=2)
    assert torch.allclose(paired, diagonal)
    assert torch.allclose(torch.autograd.grad(paired.sum(), z)[0], y.sum(0) * (1 if call == "objective" else -1))
    with pytest.raises(ValueError, match="a case for each decision"):
        getattr(problem, call)(z, y[:, :2], paired=True)


@pytest.mark.parametrize("objective", [None, lambda z, y: (z * y).sum(-1)])
def test_a_decision_that_is_changed_in_place_is_priced_afresh(objective):
    problem = tc.FiniteProblem(np.eye(2), objective=objective)
    z = torch.tensor([[1.0, 0.0]], dtype=torch.float64)
    assert problem.objective(z, [2, 3]).tolist() == problem.objective(z.mul_(2), [1, 3]).tolist() == [2]
