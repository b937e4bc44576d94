"""The route of a model whose scenario is only in its objective, which has margins."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ...data.cases import EPS
from ...data.conversion import to_numpy
from ...margins.nonlinear import Nonlinear
from ...margins.route import Route
from ...margins.searched import Searched, SearchOptions
from ...programs.affine import Solved, SolvedProgram
from ...programs.base import Program
from ...programs.costs import ProbedForm
from ...programs.objective import ObjectiveProgram
from ...programs.terms import AffineForm, Terms
from ...solvers.answers import Answers
from ...solvers.convex.conic import ROUNDING
from .expressions import slope_bound
from .model import Model
from .solving import Run, Solving

_WORKING_ENTRIES = 2**22


@dataclass
class WithMargins:
    solving: Solving
    run: Run
    typical_size: float
    """Of a decision's entries."""

    def program(self) -> Program:
        model = self.solving.model
        complete = self.solving.complete
        if not model.is_affine:
            return ObjectiveProgram(
                model.cost, model.dim, None, self._answers, complete, model.shared_cost, self._optimum
            )
        form = AffineForm(
            terms=lambda z: affine_terms(model, complete(z)),
            noise=lambda z, rounding: self._noise(complete(z), rounding),
            shared=model.shared_cost,
        )
        return SolvedProgram(form, self._solve, model.dim, model.scenario_dim)

    def route(self, program: Program, search: str, budget: int) -> Route:
        if isinstance(program, SolvedProgram):
            return Searched(program, SearchOptions(search, budget, curved=True, linear=False))
        return Nonlinear(cast(ObjectiveProgram, program), _lipschitz(self.solving.model), budget=budget)

    def _answers(self, y: Tensor) -> Answers:
        return self.solving.optimise(to_numpy(y), self.run)

    def _optimum(self, y: Tensor) -> Tensor:
        return self.solving.differentiable(y, self._answers(y))

    def _solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        answers = self._answers(lifted[:, :-1])
        points = torch.from_numpy(answers.points)
        terms = affine_terms(self.solving.model, points)
        return Solved.of(answers, Terms.of(terms, self._noise(points, ROUNDING, self.typical_size)))

    def _noise(self, points: Tensor, rounding: float, floor: float = 0.0) -> Tensor:
        """How much the terms change when the variables move by their own error, in a few fixed directions."""
        model = self.solving.model
        terms = affine_terms(model, points)
        step = 2 * rounding * (points.abs() + floor)
        signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, points.shape[1])))
        moved = torch.cat([points + step, points - step, *(points + signs.to(points.device) * step)])
        change = (affine_terms(model, moved).reshape(4, *terms.shape) - terms).abs()
        return change.nan_to_num(0.0, 0.0).amax(0) + 4 * EPS * terms.abs()


def affine_terms(model: Model, points: Tensor) -> Tensor:
    """`[g, h]` at each point, for an objective `y . g + h`."""
    form = ProbedForm(model.cost, model.scenario_dim)
    size = max(1, _WORKING_ENTRIES // (points.shape[-1] * model.scenario_dim))
    return torch.cat([form.terms(part) for part in points.split(size)])


def _lipschitz(model: Model) -> float | None:
    """A bound on the slope in y of the gap between two decisions, if the objective's atoms give one."""
    objective = model.program.objective
    slopes = [slope_bound(objective, leaf, entry) for leaf in model.uncertain for entry in range(leaf.size)]
    if any(slope is None for slope in slopes):
        return None
    return 2 * float(np.linalg.norm(np.array(slopes)))
