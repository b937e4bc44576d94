"""Training with known inputs, recourse and uncertain constraints."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchcredo as tc
from torchcredo.errors import NoMarginsError


def stock():
    """Order at 1, or rush at 3, to meet the demand less the known stock."""
    loadings = {"uncertain": {"b_ub": [[-1]]}, "known": {"b_ub": [[1]]}}
    return tc.LinearProgram([[-1, -1]], [0], bounds=(0, None), cost=[1, 3], recourse=[1], **loadings)


def curved_stock():
    order, rush = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    demand, held = cp.Parameter(), cp.Parameter()
    model = cp.Problem(cp.Minimize(order + 3 * rush + 0.1 * cp.square(rush)), [order + rush + held >= demand])
    return tc.ConvexProgram(model, order, demand, known=held)


def cover():
    """The same with no rush: an order below the need is infeasible."""
    loadings = {"uncertain": {"b_ub": [[-1]]}, "known": {"b_ub": [[1]]}}
    return tc.LinearProgram([[-1]], [0], bounds=(0, None), cost=[1], **loadings)


def demands(draws, cases):
    return torch.from_numpy(np.random.default_rng(0).normal(10, 1, (draws, cases, 1)))


@pytest.mark.parametrize("make", [stock, curved_stock, cover])
def test_gradients_pass_finite_differences(make):
    layer = tc.RiskLayer(make(), method="mc", epsilon=0.5, relative_epsilon=0.05, temperature=0.5)
    z = torch.tensor([[7.3], [9.6]], dtype=torch.float64, requires_grad=True)
    known = torch.tensor([[2.1], [1.2]], dtype=torch.float64, requires_grad=True)
    arguments = z, demands(4, 2).requires_grad_(), known
    assert torch.autograd.gradcheck(lambda z, y, known: layer(z, y, known=known), arguments, eps=1e-4, atol=1e-4)


@pytest.mark.parametrize("make", [stock, cover])
def test_the_two_modes_meet_as_the_temperature_falls(make):
    layer = tc.RiskLayer(make(), method="mc", epsilon=1.0, temperature=1e-7)
    z, y, known = [[8.3], [9.6]], demands(50, 2), [[2.0], [1.0]]
    assert layer(z, y, known=known).tolist() == pytest.approx(layer.eval()(z, y, known=known).tolist(), abs=1e-6)


@pytest.mark.parametrize(("make", "best"), [(stock, 10.5), (cover, 11.0)])
def test_training_finds_the_least_risky_order_from_far_below_it(make, best):
    """With a tolerance of 2 the order succeeds for needs in [z - 2, z + 1], or with no rush in [z - 2, z]."""
    layer = tc.RiskLayer(make(), method="mc", epsilon=2.0, temperature=0.2)
    known = torch.tensor([[1.0], [3.0]], dtype=torch.float64)
    y = 10 + torch.special.ndtri(torch.linspace(0.01, 0.99, 50, dtype=torch.float64))[:, None, None].expand(-1, 2, 1)
    z = torch.full((2, 1), 2.0, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Rprop([z], lr=0.5, step_sizes=(1e-6, 1.0))
    for _ in range(30):
        optimiser.zero_grad()
        layer(z, y, known=known).sum().backward()
        optimiser.step()
    assert (z + known).flatten().tolist() == pytest.approx([best, best], abs=0.15)


def test_what_cannot_train_says_why():
    costs = tc.LinearProgram([[1, 1]], [0], bounds=(0, 1), uncertain={"cost": np.eye(2)}, known={"b_ub": [[1]]})
    with pytest.raises(NoMarginsError, match=r"no gradients.*method='mc'"):
        tc.RiskLayer(costs, [1.0])([[1.0, 0.0]], [[[-1.0, -2.0]]], known=[[1.0]])
    with pytest.raises(NoMarginsError, match=r"no margins.*method='mc'"):
        tc.RiskLayer(stock(), [1.0], method="e")([[8.0]], demands(2, 1), known=[[1.0]])
    own = tc.OracleProblem(lambda y: y, 1, objective=lambda z, y: abs(z[0] - y[0]))
    with pytest.raises(NoMarginsError, match="no gradients"):
        tc.RiskLayer(own, method="mc")([[8.0]], demands(2, 1))
