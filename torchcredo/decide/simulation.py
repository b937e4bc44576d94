"""What a case's draws say of a decision: the summaries that the calibrators then correct.

Any fixed function of the case gives valid bounds, if it is made without the calibration rows. So a summary need not be
exact, and the draws need not be solved.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..core.chunks import slices
from ..core.diagnostics import silenced
from ..data.cases import Cases, Scenarios
from ..programs.base import Decisions
from ..programs.losses import Losses, losses
from .calibration import Calibration
from .config import Columns, Config
from .estimates import Estimator
from .scenarios import (
    MOST_SOLVED_ROWS,
    feasible_mean,
    fewer,
    losses_against,
    mean_costs,
    most_frequent,
    observed,
    optima,
    tie_width,
)

_POOL_SOLVES = 1500
_SOFT_LEVELS = 128
_SPREAD_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Simulator:
    """Tries decisions in a case's draws. With neither `pool` nor `solves`, every draw is solved."""

    config: Config
    pool: Decisions | None = None
    """Rivals, the best of which stands in for a draw's optimum. That takes one product and no solve."""
    solves: int | None = None
    """Solve only this many of each case's draws."""

    @classmethod
    def like(cls, config: Config, calibration: Calibration) -> "Simulator":
        """For cases like the calibration rows. If those are all alike, they share one set of draws."""
        cheap = not calibration.rows.cases.differ or (config.score == "auto" and config.program.is_fast)
        if cheap or config.score == "exact":
            return cls(config)
        key = "pool", config.program, config.sampler.seed
        pool = calibration.derived.get(key, lambda: _rival_pool(config, calibration))
        return cls(config, solves=config.own_solves) if pool is None else cls(config, pool)

    @property
    def exact(self) -> bool:
        """Whether the score is the estimate `mc`."""
        return self.pool is None and self.solves is None

    def __call__(self, decisions: Decisions, cases: Cases, wanted: Collection[str], level: float = 0.9) -> Columns:
        """Columns `[b, W]` for one block of cases. For each of the names in `wanted`:

        - "failure": the "score", from 0 to 1, which is higher where the decision is more likely to fail;
        - "regret": its `level` quantile, "regret quantile", and the size of that quantile's error, "regret scale";
        - "cost": "cost quantile" and "cost scale", and "cost mean" over the draws in which the decision is feasible;
        - "objective": the mean cost, which is infinite if the decision is infeasible in any draw.

        Where constraints vary, the first two add "infeasible": whether the decision is so in every draw.
        """
        config = self.config
        cases = config.schema.thinned(cases)
        with silenced():
            # Only the kernel judges many decisions without a pass over every pair of a draw and a decision.
            by_kernel = self.exact and not decisions.paired and not config.problem.constraints_vary
            if not by_kernel or "failure" not in wanted:
                return self._from_losses(decisions, cases, wanted, level)
            columns = (
                Estimator(config, None, cases, ["mc", *wanted]).of_block(decisions, replace(cases, codes=None)).columns
            )
            columns["score"] = columns.pop("mc")
            if rest := {*wanted} - {"failure", "objective"}:
                columns |= self._from_losses(decisions, cases, rest, level)
            return columns

    def _from_losses(self, decisions: Decisions, cases: Cases, wanted: Collection[str], level: float) -> Columns:
        scenarios = self.config.sampler.scenarios(cases)
        blocks = slices(len(cases), len(scenarios.y) * decisions.width, self.config.device)
        parts = ((block, self._summarise(decisions[block], scenarios[block], wanted, level)) for block in blocks)
        return self.config.joined(parts, cases)

    def _summarise(self, decisions: Decisions, scenarios: Scenarios, wanted: Collection[str], level: float) -> Columns:
        config = self.config
        program = config.program
        solved = scenarios if self.solves is None else fewer(scenarios, self.solves)
        columns = {}
        costs = None
        if "failure" in wanted:
            found = self._losses(decisions, solved)
            costs, optimum = found.cost, found.optimum
            columns["score"] = self._score(found)
        elif "regret" in wanted:
            costs, optimum = program.evaluate(decisions, solved).value, self._optimum(solved)
        if costs is not None:
            if "regret" in wanted:
                columns |= _regret_summary(costs, optimum[..., None], level, solved.rounding)
            if config.problem.constraints_vary:
                columns["infeasible"] = (costs - optimum[..., None]).isinf().all(0)
        if "cost" in wanted:
            if costs is None or len(costs) < len(scenarios.y):
                costs = program.evaluate(decisions, scenarios).value
            columns |= _cost_summary(costs, level)
        if "objective" in wanted:
            tried = scenarios if config.evaluates_fast else solved
            if costs is None or len(costs) < len(tried.y):
                columns["objective"] = mean_costs(program, decisions, tried)
            else:
                columns["objective"] = costs.mean(0)
        return columns

    def _optimum(self, scenarios: Scenarios) -> Tensor:
        """`[K, b]`, as in `Losses`."""
        program = self.config.program
        if self.pool is None:
            return program.optimum(scenarios)
        count, cases = scenarios.shape
        blocks = slices(cases, count * len(self.pool), self.config.device)
        return torch.cat([program.evaluate(self.pool, scenarios[block]).value.amin(2) for block in blocks], 1)

    def _losses(self, decisions: Decisions, scenarios: Scenarios) -> Losses:
        program = self.config.program
        if self.pool is None:
            return losses(program, decisions, scenarios, self.config.tolerance, relaxed=True)
        costs = program.evaluate(decisions, scenarios).value
        return losses_against(costs, self._optimum(scenarios), self.config.tolerance, scenarios.rounding)

    def _score(self, found: Losses) -> Tensor:
        """The share of draws that fail. So that few draws still rank cases, larger regrets then count for more."""
        if self.solves is None:
            return found.failed.sum(0).double() / len(found.failed)
        size = (found.regret / (found.regret + _spread(found.optimum[..., None]))).nan_to_num(1.0)
        score = torch.where(found.failed, (1 + size) / 2, 0.0).mean(0)
        return (score * _SOFT_LEVELS).round() / _SOFT_LEVELS


def _regret_summary(costs: Tensor, optimum: Tensor, level: float, rounding: float) -> Columns:
    quantile = _quantile(costs - optimum, level).nan_to_num(math.inf, math.inf)
    quantile = quantile.masked_fill(quantile <= tie_width(optimum, rounding).amax(0), 0.0)
    scale = quantile.nan_to_num(0.0, 0.0) + _SPREAD_SHARE * _spread(optimum)
    return {"regret quantile": quantile, "regret scale": scale.masked_fill(scale == 0, 1.0)}


def _cost_summary(costs: Tensor, level: float) -> Columns:
    """A cost can be negative, so its scale is the spread of the draws and not their size."""
    quantile = _quantile(costs, level)
    mean = feasible_mean(costs)
    scale = _spread(costs)
    flat = scale <= 1e-9 * mean.abs().nan_to_num(0.0, 0.0)
    return {"cost quantile": quantile, "cost scale": scale.masked_fill(flat, 1.0), "cost mean": mean}


def _quantile(values: Tensor, level: float) -> Tensor:
    """Over the draws, as an order statistic."""
    return _order_statistic(values, max(1, math.ceil(level * len(values) - 1e-9)))


def _order_statistic(values: Tensor, rank: int) -> Tensor:
    if values.device.type != "cpu":
        return values.kthvalue(rank, 0).values
    # NumPy selects from short runs with vector instructions, several times as fast as torch.
    runs = np.moveaxis(values.numpy(), 0, -1).copy()
    runs.partition(rank - 1)
    return torch.from_numpy(runs[..., rank - 1].copy())


def _spread(values: Tensor) -> Tensor:
    """How far the finite values typically lie from their median, over the draws."""
    if values.sum().isfinite():
        return (values - _order_statistic(values, (len(values) + 1) // 2)).abs_().mean(0)
    finite = values.masked_fill(values.isinf(), math.nan)
    return (finite - finite.nanmedian(0).values).abs().nanmean(0).nan_to_num(0.0)


def _rival_pool(config: Config, calibration: Calibration) -> Decisions | None:
    """The optima of the training rows, and of draws at their contexts for as long as those bring new ones.

    There is at most one draw for each training and calibration row, so that the solves grow only with the data.
    """
    if calibration.training is None or not config.shares_rivals:
        return None
    rows, best = calibration.training_optima(config.program, MOST_SOLVED_ROWS)
    found = optima(best)
    pool = most_frequent(found)
    if _can_draw_for(config, rows.cases):
        most_draws = min(len(rows) + len(calibration.rows), _POOL_SOLVES - len(rows))
        for number in range(most_draws // len(rows)):
            draws = replace(config.sampler, seed=config.sampler.seed + 2**32 + number).one_each(rows.cases)
            found = torch.cat([found, optima(config.program.solve(observed(replace(rows, y=draws.to(config.device)))))])
            size = len(pool)
            pool = most_frequent(found)
            if len(pool) == size:
                break
    return Decisions(pool) if len(pool) else None


def _can_draw_for(config: Config, training: Cases) -> bool:
    """Training rows may lack the samples or the contexts that the calibration rows have."""
    if training.samples is not None:
        return True
    has_contexts = training.x is not None or not config.schema.q
    return config.sampler.model is not None and not config.schema.members and has_contexts
