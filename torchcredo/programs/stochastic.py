"""Ways to solve a stochastic program that need no extensive form."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.chunks import slices
from ..core.diagnostics import CredoWarning
from ..data.cases import Scenarios
from ..solvers.answers import FAILED, INFEASIBLE, OPTIMAL
from .base import Decisions, Program, Solution
from .losses import expected_cost

MOST_OWN_OPTIMA = 32


def for_the_mean(program: Program, scenarios: Scenarios) -> Solution:
    """`[B]`: the optimum of each case's mean scenario. If the program is affine, it has the least mean cost."""
    best = program.solve(replace(scenarios, y=scenarios.mean(scenarios.y)[None], weights=None))
    assert best.point is not None
    return Solution(
        best.value[0], best.status[0], best.size[0], point=best.point[0], reason=best.reason, warnings=best.warnings
    )


def best_of(program: Program, candidates: Decisions, scenarios: Scenarios, cvar: float | None) -> Solution:
    """`[B]`: the shared candidate with the least expected cost in each case. A tie goes to the first."""
    count, cases = scenarios.shape
    width = count * len(candidates) * (1 + candidates.points.shape[1] // 4)
    costs = [
        expected_cost(program.evaluate(candidates, scenarios[block]).value, scenarios[block].weights, cvar).min(1)
        for block in slices(cases, width, scenarios.y.device)
    ]
    index = torch.cat([least.indices for least in costs])
    return _chosen(candidates.points[index], torch.cat([least.values for least in costs]))


def best_of_own_optima(program: Program, scenarios: Scenarios, cvar: float | None) -> Solution:
    """`[B]`: the best among the optima of each case's mean and of some of its scenarios: all that a solver offers."""
    count, cases = scenarios.shape
    tried = torch.linspace(0, count - 1, min(count, MOST_OWN_OPTIMA), device=scenarios.y.device).long()
    y = torch.cat([scenarios.mean(scenarios.y)[None], scenarios.y[tried]])
    optima = program.solve(replace(scenarios, y=y, weights=None))
    assert optima.point is not None
    own = torch.arange(cases, device=y.device)
    costs = y.new_full(optima.value.shape, math.inf)
    for row, (points, found) in enumerate(zip(optima.point, optima.found, strict=True)):
        solved = scenarios[found]
        values = program.evaluate(Decisions(points, assignment=own[found]), solved).value
        costs[row, found] = expected_cost(values, solved.weights, cvar)[:, 0]
    least, index = costs.min(0)
    chosen = _chosen(optima.point[index, own], least)
    warning = CredoWarning(
        "Your solver takes one scenario at a time, so this is only the best among single scenarios' optima. A plan "
        "that hedges between them may cost less.",
        "State the problem as a LinearProgram or a ConvexProgram to get the best plan.",
    )
    status = torch.where(optima.found.any(0) | (optima.status == INFEASIBLE).any(0), chosen.status, FAILED)
    return replace(chosen, status=status, reason=optima.reason, warnings=(warning,))


def _chosen(points: Tensor, costs: Tensor) -> Solution:
    costs = costs.nan_to_num(math.inf, math.inf, -math.inf)
    return Solution(costs, torch.where(costs < math.inf, OPTIMAL, INFEASIBLE), costs.abs(), point=points)
