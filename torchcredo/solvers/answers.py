"""The one protocol behind which every solver stands, and its answers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..core.diagnostics import (
    InfeasibleScenarioError,
    SolverError,
    SolverWarning,
    UnboundedError,
)

OPTIMAL, UNBOUNDED, FAILED, INFEASIBLE = 0, 1, 2, 3


def _not_given() -> np.ndarray:
    return np.zeros(0)


@dataclass
class Answers:
    """One answer for each of N rows. A solver leaves empty what it does not give, from `values` on."""

    points: np.ndarray
    """`[N, d]`: the optimum; a ray, if known, where the scenario is unbounded; otherwise zeros."""
    status: np.ndarray
    reason: str = ""
    """Why a solve failed, as a sentence."""
    rounding: float = 0.0
    """The relative accuracy of `points`."""
    values: np.ndarray = field(default_factory=_not_given)
    """`[N]`: the objective to minimise, at `points`."""
    errors: np.ndarray = field(default_factory=_not_given)
    """`[N]`: how far each value may be off."""
    bounds: np.ndarray = field(default_factory=_not_given)
    """`[N]`: proven lower bounds on the optimal values, from a solver that may stop early."""
    duals: np.ndarray = field(default_factory=_not_given)
    """`[N, m]`: the gradients of the values in the right-hand sides."""

    @classmethod
    def unsolved(cls, count: int, dim: int) -> "Answers":
        """`count` failures, with room for values, errors and bounds."""
        return cls(np.zeros((count, dim)), np.full(count, FAILED), "", 0.0, *np.zeros((3, count)))

    @classmethod
    def join(cls, parts: Sequence["Answers"]) -> "Answers":
        return cls(
            points=np.concatenate([part.points for part in parts]),
            status=np.concatenate([part.status for part in parts]),
            reason=next((part.reason for part in parts if part.reason), ""),
            rounding=max(part.rounding for part in parts),
            values=np.concatenate([part.values for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            bounds=np.concatenate([part.bounds for part in parts]),
            duals=np.concatenate([part.duals for part in parts]),
        )

    def __getitem__(self, rows: np.ndarray) -> "Answers":
        optional = (part[rows] if len(part) else part for part in (self.values, self.errors, self.bounds, self.duals))
        return Answers(self.points[rows], self.status[rows], self.reason, self.rounding, *optional)

    def __setitem__(self, rows: np.ndarray, found: "Answers") -> None:
        for name in ("points", "status", "values", "errors", "bounds"):
            getattr(self, name)[rows] = getattr(found, name)
        self.reason = self.reason or found.reason
        self.rounding = max(self.rounding, found.rounding)


def failed_solve(reason: str) -> SolverWarning:
    return SolverWarning(
        f"A solve failed. {reason} A scenario without a verified optimum counts as not optimal, so the risk may be "
        "too high."
    )


class Solver(Hashable, Protocol):
    """Solves one problem for each row of `inputs`. It never raises for a row that it cannot solve, and it pickles."""

    def __call__(self, inputs: np.ndarray, /) -> Answers: ...


def check_solved(status: np.ndarray, reason: str) -> None:
    """Raise for the first scenario that has no optimum."""
    if (status == FAILED).any():
        row = int((status == FAILED).argmax())
        raise SolverError(f"Scenario {row} (counting from 0) could not be solved. {reason}")
    if (status == INFEASIBLE).any():
        raise InfeasibleScenarioError.at(int((status == INFEASIBLE).argmax()))
    if (status == UNBOUNDED).any():
        raise UnboundedError.at(int((status == UNBOUNDED).argmax()))
