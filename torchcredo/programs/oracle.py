"""The program of a user's solver and a user's objective, both functions of NumPy vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.cases import EPS, Scenarios
from ..data.conversion import to_numpy
from ..solvers.answers import FAILED, INFEASIBLE, OPTIMAL, Answers
from .base import Decisions, Program, Solution
from .stochastic import best_of_own_optima
from .ties import may_be_rounded

_SUM_ERROR = 16 * EPS
"""The relative error of an objective that sums its terms in any order."""


@dataclass(eq=False)
class OracleProgram(Program):
    """Its values have no gradients."""

    solver: Callable[[np.ndarray], Answers]
    """For rows `[y, known]`."""
    objective: Callable[..., object]
    sign: float
    """Times the objective, what is minimised."""
    exact: bool = True

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        inputs = to_numpy(scenarios.inputs.flatten(0, 1))
        answers = self.solver(inputs)
        solved = answers.status == OPTIMAL
        values = np.full(len(inputs), math.inf)
        values[solved] = self._values(answers.points[solved], inputs[solved], scenarios.y.shape[2])
        status = np.where(values < math.inf, OPTIMAL, FAILED)
        is_rounded = may_be_rounded(torch.from_numpy(answers.points)).any(1).numpy()
        errors = np.abs(values) * np.where(is_rounded, answers.rounding, _SUM_ERROR)
        reason = answers.reason or "solve returned a decision that objective calls infeasible."
        priced = Answers(answers.points, status, reason, answers.rounding, values, errors)
        return Solution.of(priced, scenarios.shape, scenarios.y.device)

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        shape = (*scenarios.shape, decisions.width)

        def in_pairs(values: Tensor) -> np.ndarray:
            return to_numpy(values.expand(*shape, -1).flatten(0, 2))

        z = in_pairs(decisions.by_case(decisions.points))
        values = self._values(z, in_pairs(scenarios.inputs[:, :, None]), scenarios.y.shape[2])
        status = np.where(values < math.inf, OPTIMAL, INFEASIBLE)
        rounding = in_pairs(decisions.by_case(decisions.rounding_of_each[:, None]))[:, 0]
        priced = Answers(z[:, :0], status, values=values, errors=np.abs(values) * np.maximum(_SUM_ERROR, rounding))
        return Solution.of(priced, shape, scenarios.y.device)

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        return best_of_own_optima(self, scenarios, cvar)

    def _values(self, z: np.ndarray, inputs: np.ndarray, scenario_dim: int) -> np.ndarray:
        """Row by row, the objective to minimise; infinite where the user's is not finite."""
        parts = np.split(inputs, [scenario_dim], axis=1) if inputs.shape[1] > scenario_dim else [inputs]
        values = np.array([self._value(*arguments) for arguments in zip(z, *parts, strict=True)], dtype=np.float64)
        return np.where(np.isfinite(values), self.sign * values, math.inf)

    def _value(self, *arguments: np.ndarray) -> float:
        answer: Any = self.objective(*(argument.copy() for argument in arguments))
        try:
            value = float(answer.item() if hasattr(answer, "item") else answer)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"objective must return one number, but returned {answer!r:.80}.") from None
        if math.isnan(value):
            z, y = (f"{argument.tolist()!s:.80}" for argument in arguments[:2])
            raise ValueError(f"objective is NaN at z={z}, y={y}. Return infinity where a decision is infeasible.")
        return value
