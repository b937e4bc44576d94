"""How decisions fare in scenarios: their costs, regrets, failures and infeasibility. Every program shares this."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import (
    CredoWarning,
    HeuristicWarning,
    InfeasibleScenarioWarning,
    RoundingWarning,
    SolverWarning,
)
from ..core.tolerance import Tolerance
from ..data.cases import EPS, Scenarios
from ..solvers.answers import FAILED, INFEASIBLE, failed_solve
from .base import Decisions, Program, Solution
from .ties import Excess, excess_by_terms, excess_by_values

SINGLE = torch.finfo(torch.float32).eps
HALF_PRECISION = (
    "Some input is in half precision, where near misses count as ties, so the risk can be too low. Work it out in "
    "float32, outside autocast."
)


class Losses(NamedTuple):
    """Of W decisions in the K scenarios of B cases. Each is `[K, B, W]` but `optimum`."""

    cost: Tensor
    """The objective to minimise: infinite where the decision is infeasible, or its solve failed."""
    regret: Tensor
    """Zero at a tie. Infinite where the cost is, and where the scenario has no known optimum."""
    failed: Tensor
    """Where the decision is not shown to be epsilon-optimal."""
    infeasible: Tensor
    optimum: Tensor
    """`[K, B]`: the optimal value, or the proven bound that the regrets are taken against; -inf if there is none."""
    warnings: tuple[CredoWarning, ...]
    """For the caller to issue."""


def losses(
    program: Program,
    decisions: Decisions,
    scenarios: Scenarios,
    tolerance: Tolerance,
    *,
    best: Solution | None = None,
    relaxed: bool = False,
) -> Losses:
    """Solve each scenario once, evaluate each decision in it once, and compare.

    Pass the scenarios' optima as `best` if they are at hand. Decisions that are `relaxed`, as in training, need not be
    feasible, and so may beat the optimum.
    """
    best = best or program.solve(scenarios, points=False)
    own = program.evaluate(decisions, scenarios)
    rounding = max(scenarios.rounding, program.rounding)
    warnings = [*best.warnings, *own.warnings, *_unsolved(best, own, scenarios)]
    if not relaxed:
        warnings += cautions(program, max(rounding, decisions.rounding))

    optimum = best.lower_bound.masked_fill(~best.found, -math.inf)
    smooth_regret = own.value - optimum[..., None]
    regret = smooth_regret.detach().nan_to_num(math.inf, math.inf, math.inf)
    allowed = tolerance.allowed(optimum.detach())

    # Only two kinds of pair are looked at again: those that may tie, with the optimum or with the tolerance, and those
    # whose regret has lost digits to a large cost that the decision shares with the optimum.
    size = own.size + best.size[..., None]
    band = (1e3 * rounding + 1e8 * EPS) * size + 1e3 * (own.error + _with_column(best.error))
    band = band.detach().nan_to_num(0.0, 0.0)
    failed = regret > allowed[..., None] + band
    in_doubt = ~failed
    if tolerance != Tolerance():
        in_doubt &= (regret <= band) | (regret >= allowed[..., None] - band)
    near = in_doubt.nonzero(as_tuple=True)
    allowed = allowed[near[:2]]
    excess = _excess(own, best, near, rounding)
    shortfall = (best.value - optimum).detach()[near[:2]]
    against_bound = excess._replace(value=excess.value + shortfall)
    values = -against_bound.slack(0.0).clamp_max(0) + 0.0
    fails = against_bound.slack(allowed) < -2 * rounding * allowed
    if program.needs_solver and not relaxed:
        unresolved, wrong, doubts = doubts_about(program, against_bound, allowed)
        at_most = (against_bound.value + excess.error).clamp_min(0)
        values = torch.where(excess.is_coarse(allowed), at_most, values).masked_fill(wrong, math.inf)
        fails |= unresolved | wrong
        warnings += doubts

    regret[near] = values
    failed[near] = fails
    if smooth_regret.requires_grad:
        regret = with_gradient(regret, smooth_regret)
    return Losses(own.value, regret, failed, (own.status == INFEASIBLE).expand_as(failed), optimum, tuple(warnings))


def expected_cost(costs: Tensor, weights: Tensor | None = None, cvar: float | None = None) -> Tensor:
    """The mean of `costs`, `[K, B, W]`, over the scenarios; with `cvar`, over the worst share `1 - cvar` of them."""
    if weights is None and not cvar:
        return costs.mean(0)
    shares = torch.full_like(costs, 1 / len(costs)) if weights is None else weights[..., None].expand_as(costs)
    if cvar:
        costs, order = costs.sort(0, descending=True)
        reached = shares.gather(0, order).cumsum(0).clamp_max(1 - cvar) / (1 - cvar)
        shares = reached.diff(dim=0, prepend=torch.zeros_like(reached[:1]))
    return (costs.masked_fill(shares == 0, 0.0) * shares).sum(0)


def with_gradient(value: Tensor, smooth: Tensor) -> Tensor:
    """`value`, with the gradient of `smooth` wherever both are finite, and none elsewhere."""
    return value + torch.where(value.isfinite() & smooth.isfinite(), smooth - smooth.detach(), 0.0)


def failed_solves(solution: Solution) -> list[CredoWarning]:
    """A warning, if any solve failed."""
    return [failed_solve(solution.reason)] if (solution.status == FAILED).any() else []


def cautions(program: Program, rounding: float) -> list[CredoWarning]:
    """What weakens every verdict of this program, on inputs with this rounding."""
    warnings: list[CredoWarning] = []
    if rounding > SINGLE:
        warnings.append(RoundingWarning(HALF_PRECISION))
    if not program.exact:
        warnings.append(
            HeuristicWarning(
                "The solver is a heuristic, so regrets are measured against what it finds in hindsight, not against "
                "the optimum. The risk of missing the true optimum may be higher."
            )
        )
    return warnings


def doubts_about(
    program: Program, excess: Excess, allowed: Tensor | float
) -> tuple[Tensor, Tensor, list[CredoWarning]]:
    """Where a solver's answer cannot settle the verdict, where a decision proves it wrong, and the warnings of both."""
    unresolved = excess.is_coarse(allowed) & ((excess.value - allowed).abs() < excess.error)
    wrong = excess.is_clear_gain() & program.exact
    warnings: list[CredoWarning] = []
    if not (unresolved | wrong).any():
        return unresolved, wrong, warnings
    if wrong.any():
        cause = f"A decision does better than the solver's optimum, by {float(-excess.value[wrong].min()):.3g}."
        if program.refuses_gains:
            raise ValueError(f"{cause} Either z is infeasible or solve is not exact; correct one of them.")
        remedy = "Check that the decision is feasible and the solver exact."
        warnings.append(SolverWarning(f"{cause} Those scenarios count as not optimal.", remedy))
    if unresolved.any():
        warnings.append(
            SolverWarning(
                f"Some regrets are accurate only to {float(excess.error[unresolved].max()):.3g}, which cannot settle "
                "whether they are within the tolerance. They count as failures, so the risk may be too high.",
                "Rescale the model's largest numbers, pass decisions in float64, or allow a larger tolerance.",
            )
        )
    return unresolved, wrong, warnings


def _excess(own: Solution, best: Solution, pairs: tuple[Tensor, ...], rounding: float) -> Excess:
    """Of the decisions over the optima, at these places of `[K, B, W]`."""
    if own.itemise is not None and best.itemise is not None and len(pairs[0]):
        with torch.no_grad():
            bill = own.itemise(*pairs)
            rival = best.itemise(*pairs[:2])
            excess = excess_by_terms(bill.prices, bill.amounts, rival.amounts, bill.noise + rival.noise, rounding)
            return excess._replace(error=excess.error + bill.error + rival.error)

    def at_pairs(values: Tensor | float) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=pairs[0].device).detach().expand_as(own.value)[pairs]

    size = at_pairs(own.size + best.size[..., None])
    error = at_pairs(own.error + _with_column(best.error))
    return excess_by_values(at_pairs(own.value), at_pairs(best.value[..., None]), size, error)


def _with_column(error: Tensor | float) -> Tensor | float:
    return error[..., None] if isinstance(error, Tensor) else error


def _unsolved(best: Solution, own: Solution, scenarios: Scenarios) -> list[CredoWarning]:
    """Of the scenarios that count against a decision through no fault of its own."""
    warnings = failed_solves(best) or failed_solves(own)
    infeasible = best.status == INFEASIBLE
    if infeasible.any():
        row = int(infeasible.flatten().nonzero()[0, 0])
        values = scenarios.inputs.flatten(0, 1)[row, :6].round(decimals=6).tolist()
        warnings.append(
            InfeasibleScenarioWarning(
                "No decision is feasible in some scenarios, so every decision fails there. The first is scenario "
                f"{row} (counting from 0), whose values begin {values}.",
                "Check their values and known inputs, or let the model pay for a shortfall.",
            )
        )
    return warnings
