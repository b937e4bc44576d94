"""A model's solvers: for the optimum, and for the best values of the variables outside a decision."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...core.diagnostics import InfeasibleDecisionError, SolverError
from ...data.conversion import to_numpy
from ...solvers.answers import FAILED, INFEASIBLE, OPTIMAL, Answers, Solver
from ...solvers.batches import Solves
from ...solvers.convex.answers import fill, unsolved
from ...solvers.convex.choice import SolverChoice
from ...solvers.convex.pinned import Pinned
from ...solvers.convex.program import Program
from .feasibility import violation
from .model import Model
from .structure import holds

if TYPE_CHECKING:
    from ...solvers.convex.gradients import Gradients

Run = Callable[[Solver, np.ndarray], Answers]
"""Solves rows on a problem's account: counted, remembered and shared out among its processes."""

_POINT_TOLERANCE = 1e-6
_EMPTY = "The feasible set is empty: the constraints contradict each other. Loosen one."
_BROKEN_PROMISE = "The problem is convex only where its parameters are as declared, in sign or in definiteness."


class Solving:
    def __init__(self, model: Model, choice: SolverChoice) -> None:
        self.model = model
        self.solver = choice.solver(model.program)
        self._recourse = Pinned(model.rest, model.dim, choice) if model.has_recourse else None
        self._completer = None
        if (fixed := _fixed_part(model)) is not None:
            self._completer = Pinned(fixed, model.dim, choice)
        self._completions = Solves()

    def optimise(self, inputs: np.ndarray, run: Run) -> Answers:
        """An optimal point for each row `[y, known]`, checked against the model's own constraints."""
        return self._solved(self.solver, inputs, inputs, run)

    def with_recourse(self, z: np.ndarray, inputs: np.ndarray, run: Run) -> Answers:
        """Row by row, the best point that begins with the decision `z`."""
        assert self._recourse is not None
        answers = self._solved(self._recourse, np.hstack([z, inputs]), inputs, run, self.model.rest)
        answers.points[:, : self.model.dim] = z
        return answers

    def complete(self, z: Tensor) -> Tensor:
        """Decisions `[D, d]` as points, differentiably, in a model without recourse.

        With recourse it only proves that the constraints that hold no input can be met.
        """
        if self._completer is None:
            return z
        decisions = to_numpy(z)
        answers = self._completions.run(self._completer, decisions, 1)
        if (answers.status == INFEASIBLE).any():
            raise InfeasibleDecisionError(
                int((answers.status == INFEASIBLE).argmax()),
                "no values of the other variables meet the constraints with it. Correct the decision or the "
                "constraints.",
            )
        points = torch.from_numpy(answers.optimal_points()).to(z.device)
        if z.requires_grad and torch.is_grad_enabled() and not self.model.rest.integer[self.model.dim :].any():
            slack = torch.from_numpy(self._completer.widest_slack(decisions)).to(z.device) + 1e-14
            solved = z.new_ones(len(z), dtype=torch.bool)
            points = self._completion_gradients.attach(points, torch.cat([z, slack], 1), solved)
        return torch.cat([z, points[:, self.model.dim :]], 1)

    def differentiable(self, inputs: Tensor, answers: Answers) -> Tensor:
        """The points of `answers` as a function of the `inputs` that they answer. Whole numbers have no gradient."""
        points = torch.from_numpy(answers.points).to(inputs.device)
        if self.model.program.integer.any():
            return points
        return self._gradients.attach(points, inputs, torch.from_numpy(answers.status == OPTIMAL))

    def typical_size(self) -> float:
        """The size of the decisions, from two solves that also show whether there are any. Constraints are fixed."""
        ones = np.ones((1, self.model.program.input_dim))
        answers = self.optimise(np.vstack([ones, -ones]), lambda solver, rows: solver(rows))
        if (answers.status == INFEASIBLE).any():
            raise ValueError(_EMPTY)
        if (answers.status == FAILED).all() and answers.reason != _BROKEN_PROMISE:
            raise SolverError(f"The problem could not be solved. {answers.reason} Rescaling it may help.")
        size = float(np.abs(answers.points[:, : self.model.dim]).max())
        return min(size, 1e3) if size > 1e-7 else 1.0

    def check_not_empty(self) -> None:
        """Of the constraints that hold no input, with no search over whole numbers."""
        program = _without_inputs(self.model.program)
        relaxed = replace(program, integer=np.zeros_like(program.integer))
        if program.constraints and SolverChoice().solver(relaxed)(np.zeros((1, 0))).status[0] == INFEASIBLE:
            raise ValueError(_EMPTY)

    def _solved(
        self, solver: Solver, rows: np.ndarray, inputs: np.ndarray, run: Run, program: Program | None = None
    ) -> Answers:
        model = self.model
        answers = unsolved(len(rows), model.program.dim)
        convex = np.flatnonzero(model.keeps_promises(torch.from_numpy(inputs)).numpy())
        fill(answers, convex, run(solver, rows[convex]))
        if len(convex) < len(rows):
            answers.reason = answers.reason or _BROKEN_PROMISE
        points = torch.from_numpy(answers.points)
        values = model.values(points, torch.from_numpy(inputs))
        floor = 1 + points.abs().amax(1, keepdim=True)
        for constraint in (program or model.program).constraints:
            broken = (violation(constraint, values, _POINT_TOLERANCE, floor).numpy() > 0) & (answers.status == OPTIMAL)
            if broken.any():
                answers.status[broken] = FAILED
                answers.reason = f"The solver's point breaks the constraint {constraint!s:.80}."
        answers.points[answers.status != OPTIMAL] = 0.0
        return answers

    @cached_property
    def _gradients(self) -> "Gradients":
        from ...solvers.convex.gradients import Gradients

        return Gradients(self.model.program)

    @cached_property
    def _completion_gradients(self) -> "Gradients":
        from ...solvers.convex.gradients import Gradients

        assert self._completer is not None
        return Gradients(self._completer.loose_program)


def _fixed_part(model: Model) -> Program | None:
    """What the other variables must meet, or minimise, whatever the inputs; None if no decision can fail there."""
    if not model.has_recourse:
        return replace(model.rest, parameters=[]) if model.has_others else None
    program = _without_inputs(model.rest)
    decision = {variable.id for variable in program.variables[: model.decision_count]}
    return program if any(holds(constraint, decision) for constraint in program.constraints) else None


def _without_inputs(program: Program) -> Program:
    """The search for any point that meets the constraints that hold no input."""
    import cvxpy as cp

    fixed = [constraint for constraint in program.constraints if not constraint.parameters()]
    return replace(program, objective=cp.Constant(0.0), constraints=fixed, parameters=[])
