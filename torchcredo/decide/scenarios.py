"""Small computations on sets of scenarios, which the rules, the simulations and the audits share."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.chunks import slices
from ..core.diagnostics import NoCandidatesError, NotListableError
from ..core.tolerance import Tolerance
from ..data.cases import Rows, Scenarios, evenly_spread
from ..data.conversion import distinct_rows
from ..programs.base import Decisions, Program, Solution
from ..programs.losses import Losses, expected_cost
from .config import Columns, Config

MOST_SOLVED_ROWS = 500
MOST_CANDIDATES = 20
_SOLVER_TIE = 1e-9
_STEADY_SHARE = 0.9


def observed(rows: Rows) -> Scenarios:
    """Each row's one scenario."""
    return Scenarios.of(rows.y, rows.cases.known, rounding=rows.rounding)


def fewer(scenarios: Scenarios, most: int) -> Scenarios:
    """No more than `most` of each case's scenarios."""
    return replace(scenarios, y=evenly_spread(scenarios.y, most))


def stretched(scenarios: Scenarios, factor: float | Tensor) -> Scenarios:
    """Each case's scenarios, made more or less extreme by a `factor`: one number, or one for each case, `[b, 1]`.

    At 1 they are as they were, and at 0 there is only their mean. In between, each entry is clipped to that central
    share of its values. Above 1 it is clipped to the central 90%, so that no single outlier sets a plan, and then
    pushed outward by up to `factor - 1` standard deviations, like a safety stock, but never across zero: a
    negative demand or price may leave no plan at all.
    """
    y = scenarios.y
    if not isinstance(factor, Tensor) and factor in (0, 1):
        return scenarios if factor else replace(scenarios, y=y.mean(0, keepdim=True))
    factor = torch.as_tensor(factor, dtype=y.dtype, device=y.device).expand(y.shape[1:])[None]
    ordered = y.sort(0).values
    place = (1 - factor.masked_fill(factor > 1, _STEADY_SHARE)) / 2 * (len(y) - 1)
    low, high = (
        torch.lerp(values.gather(0, place.floor().long()), values.gather(0, place.ceil().long()), place.frac())
        for values in (ordered, ordered.flip(0))
    )
    deviation = y.std(0, correction=0)
    outward = (y - y.mean(0)).clamp(-deviation, deviation)
    pushed = y.clamp(low, high) + (factor - 1).clamp_min(0) * outward
    crossed = ((low >= 0) & (pushed < 0)) | ((high <= 0) & (pushed > 0))
    return replace(scenarios, y=pushed.masked_fill(crossed, 0.0))


def mean_costs(program: Program, decisions: Decisions, scenarios: Scenarios, cvar: float | None = None) -> Tensor:
    """`[b, W]`: each decision's mean cost over each case's scenarios; with `cvar`, over the worst of them."""
    if program.is_affine and not cvar:
        scenarios = stretched(scenarios, 0)
    count, cases = scenarios.shape
    blocks = slices(cases, count * decisions.width, scenarios.y.device)
    costs = (program.evaluate(decisions[block], scenarios[block]).value for block in blocks)
    return torch.cat([expected_cost(block, cvar=cvar) for block in costs])


def feasible_mean(costs: Tensor) -> Tensor:
    """The mean over the first axis of the costs that are feasible; infinite where none is."""
    return costs.masked_fill(costs == math.inf, math.nan).nanmean(0).nan_to_num(math.inf, math.inf, -math.inf)


def tie_width(optimum: Tensor, rounding: float) -> Tensor:
    """Roughly how large a regret may be and still be a tie."""
    return (_SOLVER_TIE + rounding) * optimum.abs().nan_to_num(0.0, 0.0)


def losses_against(costs: Tensor, best: Tensor, tolerance: Tolerance, rounding: float) -> Losses:
    """The losses of `costs`, `[K, B, W]`, if `best`, `[K, B]`, were the optimum. They serve to rank, not to certify."""
    regret = (costs - best[..., None]).nan_to_num(math.inf, math.inf, 0.0)
    tie = tie_width(best, rounding)[..., None]
    regret.masked_fill_(regret <= tie, 0.0)
    failed = regret > tolerance.allowed(best)[..., None] + tie
    return Losses(costs, regret, failed, costs == math.inf, best, ())


def ranking(columns: Columns, *keys: str) -> Tensor:
    """`[B, D]`: the decisions from best to worst by the first of these columns; each later one breaks the ties left."""
    last, *others = (columns[key] for key in reversed(keys) if key in columns)
    order = last.argsort(dim=1, stable=True)
    for values in others:
        order = order.gather(1, values.gather(1, order).argsort(dim=1, stable=True))
    return order


def first_best(columns: Columns, *keys: str) -> Tensor:
    """`[B, 1]`: the first column of `ranking`, without the sorting."""
    first, *others = (columns[key] for key in keys if key in columns)
    tied = first == first.amin(1, keepdim=True)
    for values in others:
        values = values.masked_fill(~tied, math.inf)
        tied &= values == values.amin(1, keepdim=True)
    return tied.byte().argmax(1, keepdim=True)


def optima(best: Solution) -> Tensor:
    """`[N, d]`: the optimal decisions of those scenarios that have one."""
    assert best.point is not None
    return best.point[best.found]


def most_frequent(points: Tensor) -> Tensor:
    """The distinct points, the most frequent first, and then the earliest. Those that agree to six digits are one."""
    if not len(points):
        return points
    _, code = distinct_rows((points / points.abs().max().clamp_min(1e-300)).round(decimals=6))
    counts = code.bincount()
    rows = torch.arange(len(code), device=code.device)
    first = torch.zeros_like(counts).scatter_reduce_(0, code, rows, "amin", include_self=False)
    return points[first[(first - counts * len(code)).argsort()]]


def default_candidates(config: Config, training: Rows | None) -> Tensor:
    """The vertices; where they cannot be listed, the decisions that were most often optimal in training."""
    try:
        return config.problem.vertices
    except NotListableError as error:
        if training is None:
            remedy = f"{error.remedy} Or call fit first, so that the training rows' optima can serve."
            raise NoCandidatesError(error.cause, remedy) from None
    rows = training.thinned(MOST_SOLVED_ROWS).to(config.device)
    points = most_frequent(optima(config.program.solve(observed(rows))))
    if not len(points):
        raise ValueError("No training row has an optimal decision, so there are no candidates. Pass some.")
    return points[:MOST_CANDIDATES]
