"""Training through a solver: what it costs, and what it keeps from step to step."""

import io

import numpy as np
import pytest
import torch

import torchcredo as tc
from tests.layer.cases import MAKERS, case, noise
from torchcredo.core.diagnostics import NoMarginsError
from torchcredo.margins.training import MOST_REMEMBERED


def box(dim=12):
    """Take every item whose cost is negative."""
    return tc.OracleProblem(lambda cost: (cost < 0) * 1.0, dim)


def batch(seed, rows=20, dim=12):
    costs = noise(rows, dim, seed=seed)
    return (costs < 0).double(), costs + 0.3 * noise(2, rows, dim, seed=seed + 100)


@pytest.mark.parametrize(("share", "solves"), [(1.0, 40), (0.25, 10), (0.001, 1)])
def test_a_step_costs_one_solve_for_each_draw_that_is_picked(share, solves):
    layer = tc.RiskLayer(box(), method="mc", solve_share=share)
    layer(*batch(0))
    for seed in range(1, 4):
        before = layer.problem.solves
        z, samples = batch(seed)
        layer(z, samples.requires_grad_()).sum().backward()
        assert layer.problem.solves - before == solves and samples.grad.any()


def test_a_draw_that_is_not_solved_meets_the_remembered_optima():
    z, samples = batch(0)
    layer = tc.RiskLayer(box(), method="mc", temperature=0.1)
    solved = layer(z, samples)
    layer.solve_share = 0.05
    torch.testing.assert_close(layer(z, samples), solved)


def test_the_memory_stays_bounded():
    layer = tc.RiskLayer(box(), method="mc")
    for seed in range(3):
        layer(*batch(seed, rows=200))
    assert len(layer.state_dict()["rivals"].unique(dim=0)) == MOST_REMEMBERED


@pytest.mark.parametrize("name", ["oracle", "quadratic", "lipschitz"])
def test_a_reloaded_layer_gives_the_same_loss(name):
    used, fresh = (tc.RiskLayer(MAKERS[name]().problem, method="mc", epsilon=0.1) for _ in range(2))
    z, samples = case(name).draw(3, 2)
    used(z, 5 * samples + 2)
    file = io.BytesIO()
    torch.save(torch.nn.ModuleList([used]).state_dict(), file)
    torch.nn.ModuleList([fresh]).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert fresh(z, samples).equal(used(z, samples))


def test_a_state_without_a_scale_loads_and_one_for_another_problem_does_not():
    used = tc.RiskLayer(box(), [1.0])
    used(*batch(0))
    with pytest.raises(ValueError, match="another problem"):
        tc.RiskLayer(box(5), [1.0]).load_state_dict(used.state_dict())
    used.load_state_dict({"scores": torch.tensor([0.5, 2.0])}, strict=True)
    assert used(*batch(1)).equal(tc.RiskLayer(box(), [0.5, 2.0])(*batch(1)))


def test_the_regret_recipe_has_the_gradient_of_spo_plus_outside_the_region():
    costs, forecast = noise(30, 12), noise(30, 12, seed=1).requires_grad_()
    optima, raised = (costs < 0).double(), 2 * forecast - costs
    layer = tc.RiskLayer(box(), method="mc", temperature=1e4)
    (gradient,) = torch.autograd.grad(layer(optima, raised[None]).sum(), forecast)
    expected = optima - (raised < 0).double()
    assert expected.any(1).all()
    np.testing.assert_allclose(gradient * 1e4 * layer.state_dict()["scale"], expected, atol=1e-5)


def test_a_problem_without_margins_has_only_mc():
    problem = tc.OracleProblem(
        lambda cost, allowed: np.eye(3)[np.where(allowed, cost, np.inf).argmin()], 3, known_dim=3
    )
    layer = tc.RiskLayer(problem, [1.0], method="mc").eval()
    z = [[0, 1, 0], [0, 1, 0]]
    known = [[1, 1, 1], [0, 1, 1]]
    samples = torch.tensor([[1.0, 2, 3], [2, 1, 3], [1, 3, 2], [1, 2, 3]])[:, None].expand(4, 2, 3)
    assert layer(z, samples, known=known).tolist() == [0.75, 0.25]
    assert layer.solve(samples[0], known).tolist() == [[1, 0, 0], [0, 1, 0]]
    with pytest.raises(ValueError, match="known is missing"):
        layer(z, samples)
    with pytest.raises(ValueError, match=r"known must have shape \[2, 3\]"):
        layer(z, samples, known=known * 2)
    with pytest.raises(NoMarginsError, match="calibrated"):
        tc.RiskLayer(problem, [1.0]).eval()(z, samples, known=known)
