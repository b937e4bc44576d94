"""Ways to choose a decision for a linear program that minimises `y . z`, from past scenarios and no covariates.

Each takes the rows of all trials, `[T, n, p]`, and gives one cost vector to solve for in each trial, `[T, p]`.
"""

import math

import numpy as np
import torch
from scipy.spatial import ConvexHull
from torch import Tensor

import torchcredo as tc

_COVERAGE = 0.9


def predict_then_optimise(y: Tensor) -> Tensor:
    return y.mean(1)


def robust(y: Tensor) -> Tensor:
    """The worst corner, for `z >= 0`, of a cube around the first half's mean that covers 90% by split conformal.

    With too few rows for that, the cube covers them all.
    """
    training, calibration = y.chunk(2, dim=1)
    center, rows = training.mean(1), calibration.shape[1]
    scores = (calibration - center[:, None]).abs().amax(2)
    return center + scores.kthvalue(min(rows, math.ceil(_COVERAGE * (rows + 1))), dim=1, keepdim=True).values


def spo_plus(problem: tc.Problem, y: Tensor, steps: int = 100) -> Tensor:
    """Subgradient descent on the SPO+ loss of Elmachtoub and Grigas, from the mean, with steps that shrink to zero."""
    cost, optima = y.mean(1), problem.solve(y)
    spread = y.var(1).sum(1, keepdim=True).sqrt()
    for length in np.geomspace(0.2, 0.001, steps):
        subgradient = (optima - problem.solve(2 * cost[:, None] - y)).mean(1)
        cost = cost - length * spread * torch.nn.functional.normalize(subgradient, dim=1)
    return cost


def decision_focused(problem: tc.Problem, y: Tensor, steps: int = 20) -> Tensor:
    """Gradient descent from zero on the mean cost of the decision, through a cvxpylayers layer.

    An LP's solution has no gradient, so the layer adds a quadratic pull toward the middle of the feasible set.
    """
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    vertices = problem.vertices.numpy() - problem.vertices.numpy().mean(0)
    facets = np.unique(ConvexHull(vertices).equations.round(12), axis=0)
    z, parameter = cp.Variable(y.shape[2]), cp.Parameter(y.shape[2])
    smoothed = cp.Problem(cp.Minimize(parameter @ z + cp.sum_squares(z) / 2), [facets[:, :-1] @ z <= -facets[:, -1]])
    layer = CvxpyLayer(smoothed, [parameter], [z])
    # The layer loses small gradients, and a positive factor changes no decision.
    direction = torch.nn.functional.normalize(y.mean(1), dim=1).cpu()
    cost = torch.zeros_like(direction, requires_grad=True)
    optimizer = torch.optim.SGD([cost], lr=2 * float(np.abs(vertices).max()) / steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (decision,) = layer(cost, solver_args={"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1})
        (decision * direction).sum().backward()
        optimizer.step()
    return cost.detach().to(y.device)
