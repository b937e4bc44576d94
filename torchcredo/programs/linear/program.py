"""The `Program` of a linear model with recourse, known inputs, varying constraints or a solver that may stop early."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...core.chunks import slices
from ...core.diagnostics import CredoWarning, SolverWarning
from ...core.memo import Memo
from ...data.cases import Scenarios
from ...data.conversion import to_numpy
from ...solvers.answers import INFEASIBLE, OPTIMAL
from ...solvers.highs import ACCURACY, FEASIBILITY, Limits
from ..base import Bill, Decisions, Program, Solution
from ..stochastic import for_the_mean
from ..ties import entry_noise, may_be_rounded
from .extensive import ExtensiveSolver
from .model import LinearModel
from .parametric import MatrixLoading, Optimiser, ParametricLP, Run, joined, kept
from .pool import Optima
from .rows import Plans, VaryingRows

_FAST_ENTRIES = 20_000
_FAST_PLANS = 64


class TwoStageProgram(Program):
    """A decision's cost is that of its own entries, plus the optimum of the recourse problem that it leaves.

    Gradients come from the duals. They are zero where a value is infinite, and hold integer variables at their best
    values.
    """

    def __init__(self, model: LinearModel, limits: Limits, run: Run, device: torch.device) -> None:
        self.model = model
        self.rounding = model.rounding
        self.is_affine = not model.has_recourse and not model.uncertain_rows.any()
        self._limits = limits
        self._run = run
        self._device = device
        self._extensive: Memo[ExtensiveSolver] = Memo(4)
        # Branch and bound leaves the continuous variables only as accurate as its tolerance.
        self._accuracy = max(FEASIBILITY if model.polyhedron.integer.any() else ACCURACY, model.polyhedron.rounding)
        self._first = kept(np.flatnonzero(~model.recourse), device)
        self._order = kept(np.argsort(np.argsort(model.recourse, stable=True)), device)

    @property
    def is_fast(self) -> bool:  # type: ignore[override]
        rows, columns = self.model.polyhedron.matrix.shape
        is_small = rows * (rows + columns) <= _FAST_ENTRIES
        return is_small and self._whole.is_batched and len(self._whole.plans) <= _FAST_PLANS

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        inputs = scenarios.inputs.flatten(0, 1)
        parts = []
        for rows in slices(max(1, len(inputs)), sum(self.model.polyhedron.matrix.shape) // 2, inputs.device):
            part = self._whole.solve(inputs[rows], repeatable=points)
            decisions = part.points[:, self._first] if points else part.points[:, :0]
            parts.append(part._replace(duals=part.duals[:, :0], points=decisions))
        best = Optima.join(parts)
        best = best._replace(value=_plus(best.value, self._offsets(inputs)))

        def itemise(draw: Tensor, case: Tensor) -> Bill:
            at = scenarios.inputs[draw, case].detach()
            amounts = self._whole.solve(at, detailed=True).points
            return Bill(self._whole.costs(at), amounts, entry_noise(amounts, self._accuracy))

        solution = self._solution(best, scenarios.shape, self._accuracy)
        return replace(
            solution,
            size=solution.size + self._offsets(scenarios.inputs.detach()).abs(),
            bound=solution.value - best.gap.view(scenarios.shape),
            point=best.points.unflatten(0, scenarios.shape) if points else None,
            itemise=itemise,
        )

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        inputs = scenarios.inputs.flatten(0, 1)
        plans, meets = self._rows.in_cases(decisions, scenarios)
        case = torch.arange(len(inputs), device=inputs.device) % max(1, scenarios.shape[1])
        parts = []
        for rows in slices(max(1, len(inputs)), self._work(plans), inputs.device):
            own = plans.of(case[rows])
            is_met = self._rows.meets(own, inputs[rows]) if meets is None else meets[case[rows]]
            parts.append(self._cost(own, inputs[rows], is_met))

        def itemise(draw: Tensor, case: Tensor, column: Tensor) -> Bill:
            return self._bill(plans.at(case, column), scenarios.inputs[draw, case].detach())

        shape = *scenarios.shape, decisions.width
        solution = self._solution(Optima.join(parts), shape, max(self._accuracy, decisions.rounding))
        return replace(solution, itemise=itemise)

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        if self.is_affine and not cvar:
            return for_the_mean(self, scenarios)
        count, cases = scenarios.shape
        inputs = scenarios.inputs
        weights = inputs.new_full((count, cases), 1 / count) if scenarios.weights is None else scenarios.weights
        rows = to_numpy(torch.cat([weights[..., None], inputs], 2).transpose(0, 1).flatten(1))
        solver = self._extensive.get(cvar, lambda: ExtensiveSolver(self.model, self._limits, cvar))
        best = Solution.of(self._run(solver, rows), (cases,), inputs.device)
        gap = (best.value - best.lower_bound).nan_to_num(0.0)
        return replace(best, warnings=self._time_outs(best.value, gap, "The plan may not be the best."))

    def feasibility_margin(self, decisions: Decisions, scenarios: Scenarios) -> Tensor:
        """Where no recourse is feasible, it is minus the least total violation of the constraints that hold any."""
        inputs = scenarios.inputs.flatten(0, 1)
        z = decisions.by_case(decisions.points)
        z = z.repeat(len(scenarios.y), 1, 1) if decisions.paired else z
        margins = self._rows.margins(z, inputs)
        if self.model.has_recourse:
            at = joined(inputs[:, None], z, self._crossed).flatten(0, 1)
            lacking = (self._recourse.solve(at.detach()).status == INFEASIBLE).nonzero()[:, 0]
            violation = self._elastic.solve(at[lacking]).value.nan_to_num(0.0, 0.0)
            of_recourse = torch.full_like(margins, torch.inf).flatten().index_put((lacking,), -violation)
            margins = torch.minimum(margins, of_recourse.view_as(margins))
        return margins.view(*scenarios.shape, decisions.width)

    def completed(self, decisions: Decisions, scenarios: Scenarios) -> tuple[Tensor, Tensor, Tensor]:
        """For one scenario and one decision in each of B cases: the values of all the variables, at the best recourse.

        Returns:
            `[B]`: where there is any. `[B, n]`: the values, whatever was solved before. `[B]`: their relative rounding.
        """
        inputs = scenarios.inputs[0]
        plans, meets = self._rows.in_cases(decisions, scenarios)
        found = (self._rows.meets(plans, inputs) if meets is None else meets)[:, 0]
        if not self.model.has_recourse:
            return found, plans.z[:, 0], plans.rounding[:, 0, 0]
        recourse = self._best_recourse(self._recourse, plans, inputs, repeatable=True)
        points = self._merged(plans.z[:, 0], recourse.points)
        return found & (recourse.status == OPTIMAL), points, plans.rounding[:, 0, 0].clamp_min(ACCURACY)

    def lacks_recourse(self, z: Tensor, rounding: float) -> Tensor:
        """`[D]`: where no values of the recourse variables meet the constraints that are the same in every case."""
        region = self.model.fixed
        idle = np.where(region.integer, np.clip(0.0, np.ceil(region.lower), np.floor(region.upper)), 0.0)
        points = np.tile(np.clip(idle, region.lower, region.upper), (len(z), 1))
        points[:, ~self.model.recourse] = to_numpy(z)
        is_broken = region.sides.excess(region.times(points)[0]) > 0
        lacks = torch.from_numpy(is_broken[:, region.holds(self.model.recourse)].any(1)).to(z.device)
        if lacks.any():
            plans = Plans(z[lacks, None], torch.full_like(z[lacks, None, :1], rounding))
            inputs = z.new_zeros(len(plans.z), len(self.model.parametric.typical))
            lacks[lacks.clone()] = self._best_recourse(self._fixed_recourse, plans, inputs).status == INFEASIBLE
        return lacks

    # The cost of a decision

    def _cost(self, plans: Plans, inputs: Tensor, is_met: Tensor) -> Optima:
        """`[N, W]`, for rows of `inputs` in which the decisions' own constraints are met or not."""
        prices = self._whole.costs(inputs if self._first_costs_vary else 0 * inputs.detach()[:1])[:, self._first]
        offsets = self._offsets(inputs)[:, None]
        value = _dot(prices, plans.z) + offsets
        size = (_dot(prices.abs(), plans.z.abs()) + offsets.abs()).detach()
        recourse = Optima.unsolved(inputs.new_empty(is_met.numel()), (0, 0), detailed=False)
        recourse.status.fill_(INFEASIBLE)
        if not self.model.has_recourse:
            recourse.value.masked_fill_(is_met.flatten(), 0.0)
            recourse.status.masked_fill_(is_met.flatten(), OPTIMAL)
        elif not len(self._rows):
            recourse = self._best_recourse(self._recourse, plans, inputs)
        else:
            row, column = is_met.nonzero(as_tuple=True)
            found = self._best_recourse(self._recourse, plans.at(row, column), inputs[row])
            recourse.write(row * is_met.shape[1] + column, *found[:-1])
            recourse = recourse._replace(reason=found.reason)
        return recourse._replace(
            value=_plus(recourse.value, value.expand_as(is_met).flatten()),
            size=recourse.size + size.expand_as(is_met).flatten(),
            duals=recourse.duals[:, :0],
            points=recourse.points[:, :0],
        )

    def _best_recourse(
        self, optimiser: Optimiser, plans: Plans, inputs: Tensor, *, detailed: bool = False, repeatable: bool = False
    ) -> Optima:
        """`[N * W]`. A plan that is just tight enough is not made infeasible by its own rounding."""
        width = plans.z.shape[1]
        at = joined(inputs[:, None], plans.z, self._crossed).flatten(0, 1)

        def errors(pairs: Tensor) -> Tensor:
            return self._spread(plans.at(pairs // width, pairs % width).errors[:, 0], inputs[pairs // width])

        return optimiser.solve(at, detailed=detailed, repeatable=repeatable, errors=errors)

    def _bill(self, plans: Plans, inputs: Tensor) -> Bill:
        """For one decision in each row. Its rounding may make the recourse dearer, which counts as an error."""
        plans = plans._replace(z=plans.z.detach())
        z, rounding = plans.z[:, 0], plans.rounding[:, 0]
        noise = entry_noise(z, self._accuracy) + 2 * rounding * z.abs() * may_be_rounded(z)
        prices = self._whole.costs(inputs)
        if not self.model.has_recourse:
            return Bill(prices, z, noise)
        recourse = self._best_recourse(self._recourse, plans, inputs, detailed=True)
        bill = Bill(
            prices, self._merged(z, recourse.points), self._merged(noise, entry_noise(recourse.points, ACCURACY))
        )
        spread = self._spread(noise, inputs)
        error = (self._recourse.gradient(recourse).abs() * spread).sum(1)
        # At a kink, a dual may be the slope of a large penalty that is not being paid. Then ask what could be saved.
        steep = (error > 100 * (prices.abs() * bill.noise).sum(1)).nonzero()[:, 0]
        if len(steep):
            eased = self._recourse.widened(joined(inputs, z, self._crossed)[steep], spread[steep])
            saved = self._merged(0 * z[steep], recourse.points[steep] - eased.points) * prices[steep]
            error[steep] = torch.minimum(error[steep], 2 * saved.sum(1).clamp_min(0))
        return bill._replace(error=error)

    def _spread(self, errors: Tensor, inputs: Tensor) -> Tensor:
        """From errors in a decision's entries to errors in the inputs of the recourse problem."""
        spread = joined(inputs.detach().abs(), errors, self._crossed)
        spread[:, : inputs.shape[1]] = 0.0
        return spread

    def _merged(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.cat([first, second], 1)[:, self._order]

    def _offsets(self, inputs: Tensor) -> Tensor:
        return self.model.costs.sign * self.model.costs.offsets(inputs)

    def _work(self, plans: Plans) -> int:
        """The entries of the working matrices for one row."""
        count, width, dim = plans.z.shape
        for_a_pair = 1 + self._rows.work + dim * (count > 1)
        if self.model.has_recourse:
            for_a_pair += len(self._recourse.lp.typical) + self.model.recourse_rows.sum() // 2
        return int(self.model.polyhedron.dim * self._first_costs_vary + width * for_a_pair)

    def _solution(self, optima: Optima, shape: tuple[int, ...], accuracy: float) -> Solution:
        value, status, size = (part.view(shape) for part in optima[:3])
        warnings = self._time_outs(optima.value, optima.gap)
        return Solution(value, status, size, 2 * accuracy * size, reason=optima.reason, warnings=warnings)

    def _time_outs(self, value: Tensor, gap: Tensor, effect: str = "") -> tuple[CredoWarning, ...]:
        if self._limits.time_limit is None or not (gap > 1.001 * self._limits.mip_gap * value.abs()).any():
            return ()
        effect = effect or "Regrets are taken against the proven bound, so the risk may be too high."
        cause = f"Some solves reached time_limit with a gap of up to {float(gap.max()):.3g}. {effect}"
        return (SolverWarning(cause, "Allow more time."),)

    @cached_property
    def _whole(self) -> Optimiser:
        return self._optimiser(self.model.parametric)

    @cached_property
    def _recourse(self) -> Optimiser:
        return self._optimiser(self.model.parametric.held(~self.model.recourse, self.model.recourse_rows))

    @cached_property
    def _fixed_recourse(self) -> Optimiser:
        """At no cost, and under only the constraints that are the same in every case."""
        lp = self._recourse.lp
        give = np.where(self.model.varying_rows[self.model.recourse_rows], np.inf, 0.0)
        region = lp.polyhedron.changed(lp.polyhedron.sides.widened(give))
        no_costs = type(lp.cost_loading)(lp.cost_loading.shape)
        return self._optimiser(replace(lp, polyhedron=region, cost=0 * lp.cost, cost_loading=no_costs))

    @cached_property
    def _elastic(self) -> Optimiser:
        return self._optimiser(self._recourse.lp.elastic())

    @cached_property
    def _rows(self) -> VaryingRows:
        return VaryingRows(self.model, self._device)

    @cached_property
    def _crossed(self) -> MatrixLoading:
        """The varying coefficients of a decision's entries in the recourse problem."""
        return self.model.parametric.matrix_loading.part(self.model.recourse_rows, ~self.model.recourse)

    @cached_property
    def _first_costs_vary(self) -> bool:
        return bool(self.model.parametric.cost_loading[~self.model.recourse].nnz)

    def _optimiser(self, lp: ParametricLP) -> Optimiser:
        return Optimiser(lp, self._limits, self._run, self._device)


def _dot(prices: Tensor, z: Tensor) -> Tensor:
    """`[N, d]` and `[N, W, d]` to `[N, W]`. Either first axis may have length 1."""
    return prices @ z[0].T if len(z) == 1 else (prices[:, None] * z).sum(2)


def _plus(optimum: Tensor, rest: Tensor) -> Tensor:
    """Their sum, which has no gradient where it is infinite."""
    total = optimum + rest
    return torch.where(total.isfinite(), total, total.detach()) if total.requires_grad else total
