"""The program of any cvxpy model: a solve for each scenario and, with recourse, one for each decision in it.

Every point that a solver returns is checked against the model's own constraints, and priced by its own objective.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from ...core.chunks import slices
from ...core.diagnostics import CredoWarning, InfeasibleDecisionError, SolverWarning, warn
from ...data.cases import EPS, Scenarios
from ...data.conversion import to_numpy
from ...solvers.answers import FAILED, INFEASIBLE, OPTIMAL, Answers, check_solved
from ...solvers.convex.conic import Conic
from ..base import Decisions, Program, Solution
from ..linear.parametric import Run
from ..stochastic import for_the_mean
from ..ties import may_be_rounded
from .expressions import gaps, holds, spread, violation
from .model import Model
from .solving import ExtensiveForm, FixedDecision, SolverChoice

if TYPE_CHECKING:
    from ...solvers.convex.gradients import Gradients

_SOLVER_ROUNDING = 1e-8
"""Relative to each entry, how far outside a constraint a decision from a solver may lie."""
_DUST = 1e-7
_BROKEN_PROMISE = "The problem is convex only where its parameters are as declared, in sign or in definiteness."


class Stage:
    """A model with its solver: for the whole point, or for the rest of it once the decision is `fixed`."""

    def __init__(self, model: Model, choice: SolverChoice, run: Run, *, fixed: bool) -> None:
        self.model = model
        self._run = run
        self._fixed = model.dim * fixed
        self._choice = choice
        self.solver = FixedDecision(model.compiled, model.dim, choice) if fixed else choice.solver(model.compiled)

    def answers(self, rows: np.ndarray) -> Answers:
        """For rows `[y, known]`; with a fixed decision, `[z, slack, y, known]`."""
        model = self.model
        inputs = torch.from_numpy(rows[:, 2 * self._fixed :])
        answers = Answers.unsolved(len(rows), len(model.integer))
        convex = model.keeps_promises(inputs).numpy()
        answers[convex] = self._run(self.solver, rows[convex])
        if not convex.all():
            answers.reason = answers.reason or _BROKEN_PROMISE
        points = torch.from_numpy(answers.points)
        values, noise = model.values(points, inputs), model.noise(points, inputs, 1e-6, 1e-9)
        for constraint in model.constraints:
            broken = (violation(constraint, values, noise, 10 * _DUST).numpy() > 0) & (answers.status == OPTIMAL)
            if broken.any():
                answers.status[broken] = FAILED
                answers.reason = f"The solver's point breaks the constraint {constraint!s:.80}."
        answers.points[answers.status != OPTIMAL] = 0.0
        return answers

    def solution(self, inputs: Tensor, z: Tensor | None = None, rounding: Tensor | float = EPS) -> Solution:
        """With whole points, and the inputs' leading axes. The values are differentiable in the inputs and in `z`."""
        model = self.model
        shape = inputs.shape[:-1]
        inputs = inputs.flatten(0, -2)
        given = inputs if z is None else torch.cat([z, inputs], 1)
        rows = to_numpy(inputs)
        if z is not None:
            slack = (_SOLVER_ROUNDING + rounding * may_be_rounded(z)) * z.abs() + z.abs().clamp_max(1e-11)
            rows = np.hstack([to_numpy(z), to_numpy(slack) * ~model.integer[: model.dim], rows])
        answers = self.answers(rows)
        points, on_host = torch.from_numpy(answers.points), inputs.detach().cpu()
        shared = model.shared_cost(on_host).numpy()
        values = model.cost(points, on_host).numpy() + shared
        answers.status[(answers.status == OPTIMAL) & ~np.isfinite(values)] = FAILED
        solved = answers.status == OPTIMAL
        values = np.where(solved, values, 0.0)
        stopped = solved & (answers.bounds < answers.values)
        errors = answers.errors + np.abs(values - answers.values) * ~stopped + EPS * np.abs(shared)
        bounds = np.where(stopped, np.minimum(answers.bounds, values), values)
        priced = replace(answers, values=values, errors=errors, bounds=bounds)
        sizes = (model.cost_size(points, on_host).numpy() + np.abs(values - shared)).reshape(shape)
        found = Solution.of(priced, shape, inputs.device)
        size = torch.from_numpy(sizes).to(inputs.device).where(found.found, 0.0)
        found = replace(found, size=size, warnings=self.gap_warnings(priced))
        if not (given.requires_grad and torch.is_grad_enabled()):
            return found
        gradient = self._gradient(answers, to_numpy(inputs)).to(given.device)
        change = (gradient * (given - given.detach())).sum(1).view(shape)
        return replace(found, value=found.value + change, bound=found.lower_bound + change)

    def _gradient(self, answers: Answers, inputs: np.ndarray) -> Tensor:
        """Of the values, in the fixed decision and the inputs, with every integer variable held where it is."""
        solved = answers.status == OPTIMAL
        found = self._run(self._differentiator, np.hstack([answers.points[:, self._held], inputs])[solved])
        if (found.status != OPTIMAL).any():
            warn("Some values could not be differentiated, so their gradients are zero.", SolverWarning)
        gradient = np.zeros((len(inputs), self._fixed + inputs.shape[1]))
        gradient[solved] = np.delete(found.points, slice(self._fixed, self._held.sum()), axis=1)
        return torch.from_numpy(gradient)

    @cached_property
    def _held(self) -> np.ndarray:
        return np.asarray(self.model.integer | (np.arange(len(self.model.integer)) < self._fixed))

    @cached_property
    def _differentiator(self) -> Conic:
        program = self.model.compiled
        return Conic(program.holding(program.point[self._held]), gradients=True)

    def gap_warnings(self, answers: Answers) -> tuple[CredoWarning, ...]:
        gaps = answers.values - answers.bounds
        limits = self._choice.limits
        late = gaps > 1.001 * limits.mip_gap * np.abs(answers.values) + answers.errors
        if not late.any() or (limits.time_limit is None and (limits.mip_gap or self._choice.options)):
            return ()
        cause = "reached time_limit" if limits.time_limit else "ended"
        return (
            SolverWarning(
                f"Some solves {cause} with a gap of up to {gaps.max():.3g}, so a risk may be too high, or a plan poor.",
                "Allow more time, or make the largest coefficients smaller.",
            ),
        )


class ConicProgram(Program):
    """A value's gradient comes from the duals. At a kink it is a subgradient; integer variables are held fixed."""

    def __init__(self, model: Model, choice: SolverChoice, run: Run) -> None:
        self.model = model
        self.choice = choice
        self._run = run
        self.whole = Stage(model, choice, run, fixed=False)
        self.exact = choice.proves_bounds(model.compiled)
        self.is_affine = model.is_affine

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        best = self.whole.solution(scenarios.inputs)
        return replace(best, point=cast(Tensor, best.point)[..., : self.model.dim])

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        model = self.model
        first = model.first_stage
        parts, later = [], []
        for z, inputs, rounding in self._pairs(decisions, scenarios):
            with torch.no_grad():
                feasible = self._meets_varying_constraints(z, inputs, rounding + scenarios.rounding)
            own, shared = first.cost(z, inputs), first.shared_cost(inputs)
            status = torch.where(feasible & (own + shared < math.inf), OPTIMAL, INFEASIBLE)
            with torch.no_grad():
                size = first.cost_size(z, inputs) + own.abs()
                error = EPS * shared.abs()
                noise = 2 * rounding * z.abs() * may_be_rounded(z)
                if decisions.rounding > EPS:
                    error += first.cost_change(z, inputs, first.values(noise))
            if model.others:
                rows = (status == OPTIMAL).nonzero()[:, 0]
                rest = self.second_stage(z[rows], inputs[rows], rounding[rows])
                # The rounding of a decision moves its recourse, whose cost is taken to move in proportion.
                moved = 2 * rounding[rows, 0] * noise[rows].any(1) * rest.size
                status[rows] = rest.status
                own = own.index_add(0, rows, rest.value)
                size[rows] += rest.size
                error[rows] += rest.error + moved
                later.append(rest)
            value = (own + shared).where((status != INFEASIBLE) & (status != FAILED), math.inf)
            parts.append((value, status, size.where(status == OPTIMAL, 0.0), error.where(status == OPTIMAL, 0.0)))
        value, status, size, error = (
            torch.cat(part).view(*scenarios.shape, decisions.width) for part in zip(*parts, strict=True)
        )
        reason = next((rest.reason for rest in later if rest.reason), "")
        return Solution(value, status, size, error, reason=reason, warnings=sum((rest.warnings for rest in later), ()))

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        if self.is_affine and not cvar:
            return for_the_mean(self, scenarios)
        model = self.model
        count, cases = scenarios.shape
        weights = scenarios.y.new_full((count, cases), 1 / count) if scenarios.weights is None else scenarios.weights
        rows = to_numpy(torch.cat([scenarios.y.transpose(0, 1).flatten(1), weights.T, scenarios.known], 1))
        kept = model.keeps_promises(scenarios.inputs.detach().flatten(0, 1)).view(count, cases)
        convex = (kept | (weights == 0)).all(0).cpu().numpy()
        answers = Answers.unsolved(cases, model.dim)
        answers.reason = "" if convex.all() else _BROKEN_PROMISE
        solver = ExtensiveForm(model.compiled, self.choice, model.dim, model.scenario_dim, cvar)
        answers[convex] = self._run(solver, rows[convex])
        best = Solution.of(answers, (cases,), scenarios.y.device)
        return replace(best, warnings=self.whole.gap_warnings(answers))

    def feasibility_margin(self, decisions: Decisions, scenarios: Scenarios) -> Tensor:
        """A distance is the largest change in any input; for infeasible recourse, it is in the rows' own units."""
        model = self.model
        parts = []
        for z, inputs, rounding in self._pairs(decisions, scenarios):
            margin = z.new_full((len(z),), math.inf)
            values, units = model.values(z, inputs), model.values(None, torch.full_like(inputs, 1e-6))
            for gap in (gap for rule, _ in model.rules if rule.parameters() for gap in gaps(rule)):
                value, move = (part.reshape(len(part), gap.size) for part in spread(gap, values, units))
                slope = 1e6 * move.detach()
                distances = -value / slope.where(slope > 0, 1.0)
                margin = margin.minimum(distances.masked_fill((slope == 0) & (value <= 0), math.inf).amin(1))
            if model.has_recourse:
                rows = (self.second_stage(z.detach(), inputs.detach(), rounding).status == INFEASIBLE).nonzero()[:, 0]
                least = self._elastic.solution(inputs[rows], z[rows])
                margin = margin.index_put((rows,), margin[rows].minimum(-least.value.where(least.found, 1.0)))
            parts.append(margin)
        return torch.cat(parts).view(*scenarios.shape, decisions.width)

    def second_stage(self, z: Tensor, inputs: Tensor | None = None, rounding: Tensor | float = EPS) -> Solution:
        """`[N]`: the least cost of the variables outside each decision. Without recourse it needs no inputs."""
        if inputs is None or not self.model.has_recourse:
            inputs = z[:, :0]
        return self._second_stage.solution(inputs, z, rounding)

    def checked(self, z: Tensor, rounding: float) -> Tensor:
        """Decisions `[D, d]` with their integer entries and signs exact, or an `InfeasibleDecisionError`."""
        if broken := self.broken_rule(z, rounding):
            raise InfeasibleDecisionError(*broken)
        z = self.model.with_declared_signs(self.model.with_whole_numbers(z))
        if self._completion is not None:
            check_completed(self._completion.solution(z[:, :0], z, rounding))
        return z

    def broken_rule(self, z: Tensor, rounding: float) -> tuple[int, str] | None:
        """A decision that breaks a constraint on the decision alone, and how."""
        model = self.model
        whole = model.with_whole_numbers(z)
        if len(off := ((z - whole).abs() > 1e-6 + 4 * rounding * z.abs()).nonzero()):
            row, entry = off[0].tolist()
            return row, f"entry {entry} must be a whole number, not {float(z[row, entry]):.6g}."
        values, noise = model.values(whole), model.noise(whole, None, 1e-7 + 4 * rounding)
        for rule, name in model.rules:
            if not rule.parameters() and (excess := violation(rule, values, noise, _DUST)).any():
                row = int(excess.nonzero()[0, 0])
                broken = f"it breaks {name} ({rule!s:.80}) by {float(excess[row]):.3g}."
                return row, f"{broken} Correct the decision or the constraint."
        return None

    def is_empty(self) -> bool:
        """Whether the constraints that hold no input contradict each other, with no search over whole numbers."""
        fixed = self.model.fixed_constraints
        return bool(fixed.constraints) and Conic(fixed.compiled)(np.zeros((1, 0))).status[0] == INFEASIBLE

    def differentiable(self, points: Tensor, inputs: Tensor, solved: Tensor) -> Tensor:
        """The leading entries of optimal points, as a function of their inputs. Whole numbers have no gradient."""
        return points if self.model.integer.any() else self._gradients.attach(points, inputs, solved)

    def _pairs(self, decisions: Decisions, scenarios: Scenarios) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some places of `[K, B, W]` at a time, in order: their decisions, their inputs and the decisions' rounding."""
        inputs = scenarios.inputs.flatten(0, 1)
        count = len(inputs) * decisions.width
        for block in slices(count, self.model.dim + inputs.shape[1], inputs.device) or [slice(0, 0)]:
            pairs = torch.arange(block.start, min(block.stop, count), device=inputs.device)
            row = pairs // decisions.width
            index = decisions.index(row % max(1, scenarios.shape[1]), pairs % decisions.width)
            parts = decisions.points[index], inputs[row]
            for part in parts:
                if part.requires_grad:
                    # Off an atom's domain its slope is not finite, even though it counts for nothing.
                    part.register_hook(
                        lambda gradient: None if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)
                    )
            yield *parts, decisions.rounding_of_each[index, None]

    def _meets_varying_constraints(self, z: Tensor, inputs: Tensor, rounding: Tensor) -> Tensor:
        """`[N]`: of those that hold no other variable."""
        model = self.model
        met = z.new_ones(len(z), dtype=torch.bool)
        if rules := [rule for rule, _ in model.rules if rule.parameters()]:
            values, noise = model.values(z, inputs), model.noise(z, inputs, _SOLVER_ROUNDING + 2 * rounding)
            for rule in rules:
                met &= violation(rule, values, noise, 1e-9) == 0
        return met

    @cached_property
    def _second_stage(self) -> Stage:
        return Stage(self.model.second_stage, self.choice, self._run, fixed=True)

    @cached_property
    def _completion(self) -> Stage | None:
        """What the other variables must meet whatever the inputs; None if no decision can fail there."""
        model = self.model
        if not model.has_recourse:
            return self._second_stage if model.others else None
        fixed = model.second_stage.fixed_constraints
        if not any(holds(constraint, model.variables[: model.decision_count]) for constraint in fixed.constraints):
            return None
        return Stage(fixed, self.choice, self._run, fixed=True)

    @cached_property
    def _elastic(self) -> Stage:
        return Stage(self.model.second_stage.elastic, self.choice, self._run, fixed=True)

    @cached_property
    def _gradients(self) -> "Gradients":
        from ...solvers.convex.gradients import Gradients

        return Gradients(self.model.compiled)


class PiecewiseLinearProgram(Program):
    """A linear model without recourse, in which cvxpy has added variables for atoms such as `pos` and `abs`.

    Its optima come from the linear program, and a decision's cost from its formula, which takes no solve.
    """

    def __init__(self, conic: ConicProgram, linear: Program) -> None:
        self._conic = conic
        self._linear = linear
        self.is_affine = conic.is_affine
        self.is_fast = linear.is_fast

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        return self._linear.solve(scenarios, points=points)

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        return self._conic.evaluate(decisions, scenarios)

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        if self.is_affine and not cvar:
            return for_the_mean(self, scenarios)
        return self._linear.solve_stochastic(scenarios, cvar)

    def feasibility_margin(self, decisions: Decisions, scenarios: Scenarios) -> Tensor:
        return self._conic.feasibility_margin(decisions, scenarios)


def check_completed(rest: Solution) -> None:
    """Raise for the first decision for which the other variables have no best values."""
    status = rest.status.cpu().numpy()
    if (status == INFEASIBLE).any():
        raise InfeasibleDecisionError(
            int((status == INFEASIBLE).argmax()),
            "no values of the other variables meet the constraints with it. Correct the decision or the constraints.",
        )
    check_solved(status, rest.reason)
