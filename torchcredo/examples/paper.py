"""The problems of Zhou, Orfanoudaki and Zhu's paper, each with a sampler of its scenarios.

>>> example = setting_one()
>>> example.sample(5).shape, example.decisions.shape
(torch.Size([5, 2]), torch.Size([3, 2]))
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch import distributions as laws

from ..data.conversion import as_tensor
from ..models import ScenarioModel, as_model
from ..problems import ConvexProgram, FiniteProblem, LinearProgram, Problem

_TRIANGLE = [[1, 1], [-1, 0], [0, -1]], [1, 0, 0]
_OCTAGON = (
    [[-0.5, -1], [0, -1], [-0.5, 1], [0.5, 1], [2, -1], [1, 0], [0, 1], [-1, 0]],
    [-1, 0, 1, 5, 10, 5.5, 2.5, -1],
)
_SUBSTATIONS = ("A", "B", "C", "D")
_INSTALLATIONS = (0.25, 0.35, 0.15, 0.35)


@dataclass(frozen=True)
class Example:
    problem: Problem
    model: ScenarioModel
    """The true law of the scenarios."""
    decisions: Tensor
    """The decisions to audit."""
    epsilon: float = 0.0

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """Independent scenarios `[count, p]`."""
        return self.model.sample(count, generator=torch.Generator("cpu").manual_seed(seed))


def umbrella(rain: float = 0.3) -> Example:
    """Carry an umbrella or not, at a cost of 1 if that does not match the weather. y is 1 if it rains."""
    problem = FiniteProblem([[0], [1]], objective=_mismatch, affine=True, labels=["leave it", "carry it"])
    return _example(problem, laws.Bernoulli(_tensor([rain])))


def triage(patients: int = 3, treatments: int = 1) -> Example:
    """Treat at most `treatments` of the patients, for the most benefit. The lognormal benefits are made up."""
    names = [f"patient {number + 1}" for number in range(patients)]
    problem = LinearProgram([[1] * patients], [treatments], bounds=(0, 1), integrality=1, maximize=True, names=names)
    return _example(problem, laws.LogNormal(_tensor([-0.3 * number for number in range(patients)]), 0.5))


def setting_one(sigma: float = 1.0) -> Example:
    """A linear program on a triangle, with costs N((-1, -1), sigma I)."""
    return _example(LinearProgram(*_TRIANGLE), _gaussian(sigma))


def setting_two(sigma: float = 1.0) -> Example:
    """A linear program on an octagon, with costs from three narrow modes whose variances grow with `sigma`."""
    return _example(LinearProgram(*_OCTAGON), _three_modes(sigma))


def quadratic(sigma: float = 1.0) -> Example:
    """The QP: `y . z + 0.05 |z|^2` on Setting I's triangle, with its scenarios. The decisions are the corners."""
    import cvxpy as cp

    z = cp.Variable(2)
    y = cp.Parameter(2)
    A, b = (_tensor(part).numpy() for part in _TRIANGLE)
    problem = ConvexProgram(cp.Problem(cp.Minimize(y @ z + 0.05 * cp.sum_squares(z)), [A @ z <= b]), z, y)
    return _example(problem, _gaussian(sigma), [[0, 0], [0, 1], [1, 0]], 0.1)


def second_order_cone(sigma: float = 1.0) -> Example:
    """The SOCP: `y . z` subject to `0.1 |z| <= b - A z`, with Setting I's data. The decisions are the corners.

    The paper prints `A z - b`, which leaves no feasible point.
    """
    import cvxpy as cp

    z = cp.Variable(2)
    y = cp.Parameter(2)
    A, b = (_tensor(part).numpy() for part in _TRIANGLE)
    problem = ConvexProgram(cp.Problem(cp.Minimize(y @ z), [0.1 * cp.norm(z) <= b - A @ z]), z, y)
    long = math.sqrt(0.99) / (0.2 + math.sqrt(0.99))
    short = 0.1 / (0.2 + math.sqrt(0.99))
    return _example(problem, _gaussian(sigma), [[0, 0], [short, long], [long, short]], 0.2)


def integer(sigma: float = 1.0) -> Example:
    """The IP: the 13 integer points of Setting II, with its scenarios. The decisions are their hull's corners."""
    corners = [[1, 1], [2, 0], [2, 2], [5, 0], [5, 2]]
    return _example(LinearProgram(*_OCTAGON, integrality=1), _three_modes(sigma), corners, 0.3)


def grid_upgrade(thresholds: Sequence[float] = _INSTALLATIONS, *, beta: float = 0.5) -> Example:
    """The relaxed grid problem: leave at least two of four substations as they are, for the least overload.

    `z` is 1 for a substation that is not upgraded, and `y` is `overload(installations)`. The paper prints this as a
    maximisation. The Poisson installations, with the thresholds as their means, are made up.
    """
    problem = LinearProgram([[-1] * 4], [-2], bounds=(0, 1), names=[f"leave {name}" for name in _SUBSTATIONS])
    means = _tensor(thresholds)
    overloads = [laws.AffineTransform(-means, 1), laws.AffineTransform(0, beta), laws.SigmoidTransform()]
    return _example(problem, laws.TransformedDistribution(laws.Poisson(means), overloads))


def threshold_knapsack(thresholds: Sequence[float] = _INSTALLATIONS) -> Example:
    """The grid problem itself: upgrade at most two substations; each other one costs 1 if `y` reaches its threshold."""
    plans = [plan for plan in itertools.product((0, 1), repeat=4) if sum(plan) <= 2]
    objective = partial(_overloads_left, _tensor(thresholds))
    problem = FiniteProblem(plans, objective=objective, names=_SUBSTATIONS, thresholds=thresholds)
    return _example(problem, laws.Poisson(_tensor(thresholds)))


def overload(installations: Any, thresholds: Sequence[float] = _INSTALLATIONS, beta: float = 0.5) -> Tensor:
    """`sigmoid(beta (installations - thresholds))`: the scenarios of `grid_upgrade`."""
    counts = as_tensor(installations, "installations")
    return torch.sigmoid(beta * (counts - as_tensor(thresholds, "thresholds").to(counts)))


def _example(problem: Problem, law: Any, decisions: Any = None, epsilon: float = 0.0) -> Example:
    return Example(problem, as_model(law), problem.vertices if decisions is None else _tensor(decisions), epsilon)


def _tensor(values: Any) -> Tensor:
    return as_tensor(values, "values").double()


def _gaussian(sigma: float) -> laws.Distribution:
    return laws.Normal(_tensor([-1, -1]), math.sqrt(sigma))


def _three_modes(sigma: float) -> laws.Distribution:
    means = _tensor([[0, -0.8], [-0.5, 0.25], [0.8, -0.1]])
    spreads = _tensor([[0.01], [0.03], [0.02]])
    modes = laws.Independent(laws.Normal(means, math.sqrt(sigma) * spreads), 1)
    return laws.MixtureSameFamily(laws.Categorical(_tensor([0.3, 0.4, 0.3])), modes)


def _mismatch(z: Tensor, y: Tensor) -> Tensor:
    return (z + y - 2 * z * y).sum(-1)


def _overloads_left(thresholds: Tensor, z: Tensor, y: Tensor) -> Tensor:
    return ((y >= thresholds.to(y.device)) * (1 - z)).sum(-1)
