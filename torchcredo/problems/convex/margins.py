"""A model whose scenario is only in its objective, as the programs whose margins can be searched for."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.chunks import slices
from ...data.cases import EPS
from ...data.conversion import to_numpy
from ...margins.nonlinear import Nonlinear
from ...programs.affine import ExtensiveForm, Solved, SolvedProgram
from ...programs.conic.expressions import slope_bound
from ...programs.conic.program import ConicProgram, check_completed
from ...programs.costs import ProbedForm
from ...programs.objective import ObjectiveProgram
from ...programs.terms import AffineForm, Terms
from ...solvers.answers import OPTIMAL, Answers
from ...solvers.convex.conic import ROUNDING


@dataclass
class UncertainCosts:
    """Here a point is a decision, followed by the least cost of the model's other variables."""

    program: ConicProgram

    def affine_program(self, extensive_form: ExtensiveForm) -> SolvedProgram:
        model = self.program.model
        form = AffineForm(lambda z: self._terms(self._complete(z)), self._own_noise, model.first_stage.shared_cost)
        return SolvedProgram(form, self._solve, model.dim, model.scenario_dim, extensive_form)

    def nonlinear_route(self, budget: int) -> Nonlinear:
        model = self.program.model
        program = ObjectiveProgram(
            self._cost, model.dim, None, self._answers, self._complete, model.first_stage.shared_cost, self._minimiser
        )
        slopes = [slope_bound(model.objective, leaf, entry) for leaf in model.uncertain for entry in range(leaf.size)]
        bounded = all(slope is not None for slope in slopes)
        return Nonlinear(program, 2 * float(np.linalg.norm(np.array(slopes))) if bounded else None, budget=budget)

    def _cost(self, points: Tensor, y: Tensor) -> Tensor:
        return self.program.model.first_stage.cost(points[..., :-1], y) + points[..., -1]

    def _complete(self, z: Tensor) -> Tensor:
        if not self.program.model.others:
            return pad(z, (0, 1))
        rounding = torch.finfo(torch.float32).eps * (z == z.float()).all(1, keepdim=True).double()
        rest = self.program.second_stage(z, rounding=rounding)
        check_completed(rest)
        return torch.cat([z, rest.value[:, None]], 1)

    def _shortened(self, points: Tensor) -> Tensor:
        """From the values of all the variables."""
        model = self.program.model
        rest = model.second_stage.cost(points, points[:, :0]) + model.second_stage.shared_cost(points[:, :0])
        return torch.cat([points[:, : model.dim], rest[:, None]], 1)

    def _answers(self, y: Tensor) -> Answers:
        answers = self.program.whole.answers(to_numpy(y))
        answers.points = (
            self._shortened(torch.from_numpy(answers.points)).numpy() * (answers.status == OPTIMAL)[:, None]
        )
        return answers

    def _minimiser(self, y: Tensor) -> Tensor:
        answers = self.program.whole.answers(to_numpy(y))
        points, solved = torch.from_numpy(answers.points).to(y.device), torch.from_numpy(answers.status == OPTIMAL)
        return self._shortened(self.program.differentiable(points, y, solved))

    def _solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        answers = self._answers(lifted[:, :-1])
        points = torch.from_numpy(answers.points)
        errors = torch.from_numpy(answers.errors)[:, None]
        # No entry is blurred by more than the error in the value leaves room for, so a dear one hides no regret.
        noise = self._noise(points, ROUNDING, 1.0).minimum((1e3 * errors / lifted.abs()).nan_to_num(torch.inf))
        terms = self._terms(points)
        noise += 4 * EPS * terms.abs() + pad(errors, (terms.shape[1] - 1, 0))
        return Solved.of(answers, Terms.of(terms, noise))

    def _terms(self, points: Tensor) -> Tensor:
        """`[g, h]` at each point, for an objective `y . g + h`."""
        form = ProbedForm(self._cost, self.program.model.scenario_dim)
        blocks = slices(len(points), points.shape[1] * form.scenario_dim // 8, points.device) or [slice(0)]
        return torch.cat([form.terms(points[block]) for block in blocks])

    def _own_noise(self, z: Tensor, rounding: float) -> Tensor:
        points = self._complete(z)
        noise = self._noise(points, rounding) + 4 * EPS * self._terms(points).abs()
        if self.program.model.others:
            noise[:, -1] += cast(Tensor, self.program.second_stage(z).error)
        return noise

    def _noise(self, points: Tensor, rounding: float, floor: float = 0.0) -> Tensor:
        """How much the terms change when the points move by their own error, in a few fixed directions."""
        terms = self._terms(points)
        step = 2 * rounding * (points.abs() + floor)
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, points.shape[1])))
        moved = torch.cat([points + step, points - step, *(points + signs.to(points.device) * step)])
        return (self._terms(moved).reshape(4, *terms.shape) - terms).abs().nan_to_num(0.0, 0.0).amax(0)
