"""A batch of solves: their answers, and how they are shared out among processes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.diagnostics import SolverError, SolverWarning, UnboundedError, warn
from ..core.progress import jobs, track

OPTIMAL, UNBOUNDED, FAILED = 0, 1, 2


@dataclass
class Answers:
    points: np.ndarray
    """`[N, d]`: the optimum; a ray, if known, where the scenario is unbounded; otherwise zeros."""
    status: np.ndarray
    reason: str = ""
    """Why a solve failed, as a sentence."""
    rounding: float = 0.0
    """The relative accuracy of `points`."""

    def optimal_points(self) -> np.ndarray:
        if (self.status == FAILED).any():
            row = int((self.status == FAILED).argmax())
            raise SolverError(f"Scenario {row} (counting from 0) could not be solved. {self.reason}")
        if (self.status == UNBOUNDED).any():
            raise UnboundedError.at(int((self.status == UNBOUNDED).argmax()))
        return self.points

    def warn_of_failures(self) -> None:
        if (self.status == FAILED).any():
            warn(
                f"A solve failed. {self.reason} A scenario without a verified optimum counts as not optimal, so "
                "the risk may be too high.",
                SolverWarning,
            )


def in_batches(solve: Callable[[np.ndarray], Answers], costs: np.ndarray, n_jobs: int) -> Answers:
    """Solve each row of `costs`, through joblib if several jobs are asked for and there is enough to share."""
    n_jobs = jobs(n_jobs)
    if n_jobs == 1 or len(costs) < 32:
        parts = [solve(costs[start : start + 64]) for start in track(range(0, max(1, len(costs)), 64), "Solving")]
    else:
        from joblib import Parallel, delayed, effective_n_jobs

        workers = effective_n_jobs(n_jobs)
        pieces = np.array_split(costs, min(len(costs) // 16, workers * (1 + len(costs) // (512 * workers))))
        parts = Parallel(n_jobs)(delayed(solve)(piece) for piece in track(pieces, "Solving"))
    return Answers(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.status for part in parts]),
        next((part.reason for part in parts if part.reason), ""),
        max(part.rounding for part in parts),
    )
