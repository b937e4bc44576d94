"""Problems known only through a solver of the user's own."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_choice, check_count, check_jobs
from ..core.conversion import rounding_of, to_numpy
from ..margins.pool import Solved
from ..margins.query import Route
from ..margins.searched import BUDGET, Searched, SearchOptions
from ..solvers.answers import FAILED, OPTIMAL, Answers
from .base import Problem
from .costs import LinearCosts


class OracleProblem(Problem):
    """Minimise `y . z`, given only `solve`: from one cost vector to an optimal decision, NumPy vectors of length `dim`.

    `solve` is trusted to be exact for any costs, of either sign, since margins are found by solving far from the data.
    If it cannot serve some costs it should raise: that counts as a failed solve, on the side of more risk. Decisions
    cannot be checked for feasibility, but one that beats the solver's optimum is refused.

    `search`, `budget` and `n_jobs` are as for `LinearProgram`.

    >>> problem = OracleProblem(lambda cost: np.eye(3)[cost.argmin()], 3)
    >>> problem.regret([1, 0, 0], [5, 3, 4]).item()
    2.0
    """

    def __init__(
        self,
        solve: Callable[[np.ndarray], Any],
        dim: int,
        *,
        maximize: bool = False,
        names: Sequence[str] | None = None,
        search: str = "auto",
        budget: int = BUDGET,
        n_jobs: int = 1,
    ) -> None:
        if not callable(solve):
            raise ValueError("solve must be a function from a cost vector to an optimal decision.")
        super().__init__(check_count(dim, "dim"), dim, maximize, names)
        self.search = check_choice(search, "search", ("auto", "region", "alternating"))
        self.budget, self.n_jobs = check_count(budget, "budget", least=0), check_jobs(n_jobs)
        self.scenario_names = self.names
        self._oracle, self._costs = _Oracle(solve), LinearCosts.plain(dim, self.maximize)

    @classmethod
    def from_pyepo(cls, model: Any, **options: Any) -> "OracleProblem":
        """Wrap a PyEPO `optModel`. With partial prediction a decision is longer than a scenario."""
        if not all(hasattr(model, name) for name in ("setObj", "solve", "num_cost", "modelSense")):
            raise ValueError(f"model must be a PyEPO optModel, not a {type(model).__name__}.")
        predicted, source = getattr(model, "c_pred_index", None), getattr(model, "problem", None)
        if predicted is not None and source.obj_Q is not None:  # type: ignore[union-attr]
            raise ValueError("This PyEPO model has a quadratic objective. Write it as a ConvexProgram.")
        dim = model.num_cost if predicted is None else len(source.fixed_cost)  # type: ignore[union-attr]
        problem = cls(_PyEPO(model), dim, maximize=int(model.modelSense) == -1, **options)
        if predicted is not None and source is not None:
            problem._costs.cost, problem._costs.offset = torch.from_numpy(source.fixed_cost.copy()), source.obj_offset
            problem._costs.loading = torch.from_numpy(np.eye(dim)[:, predicted])
            problem.scenario_dim, problem.scenario_names = len(predicted), None
        return problem

    @property
    def is_affine(self) -> bool:
        return True

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"kind": "OracleProblem"}

    def _settings(self) -> Hashable:
        return self.search, self.budget

    def _objective(self, z: Tensor, y: Tensor, known: Tensor | None) -> Tensor:
        return self._costs.objective(z, y)

    def _feasible(self, z: Tensor, rounding: float) -> Tensor:
        return z

    def _make_route(self, device: torch.device) -> Route:
        options = SearchOptions(self.search, self.budget, checks_decisions=False)
        return Searched(self._costs.form, self._solve, self.scenario_dim or 0, options)

    def _solve(self, lifted: Tensor, *, repeatable: bool = False) -> Solved:
        costs = to_numpy(self._costs.to_minimize(lifted)) * (-1 if self.maximize else 1) + 0.0
        return self._costs.solved(self._solves.run(self._oracle, costs, self.n_jobs))


@dataclass(eq=False)
class _Oracle:
    solve: Callable[[np.ndarray], Any]

    def __call__(self, costs: np.ndarray) -> Answers:
        answers = Answers(np.zeros(costs.shape), np.full(len(costs), OPTIMAL), rounding=1e-11)
        for row, cost in enumerate(costs):
            try:
                answer = self.solve(cost.copy())
            except Exception as error:
                answers.status[row], answers.reason = FAILED, f"solve raised {error!r}."
                continue
            point = self._as_point(answer, len(cost))
            if point is None or not np.isfinite(point).all():
                answers.status[row], answers.reason = FAILED, "solve returned no finite decision."
            else:
                answers.points[row], answers.rounding = point, max(answers.rounding, rounding_of(answer))
        return answers

    @staticmethod
    def _as_point(answer: Any, dim: int) -> np.ndarray | None:
        if answer is None:
            return None
        try:
            point = to_numpy(answer) if isinstance(answer, Tensor) else np.asarray(answer, dtype=np.float64)
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != (dim,):
            raise ValueError(f"solve must return only the decision, of shape [{dim}], but returned {answer!r:.80}.")
        return point


class _PyEPO:
    """Works on its own copy of the model, and pickles as the model's specification."""

    def __init__(self, model: Any) -> None:
        self._model, self._spec = model.copy(), None

    def __getstate__(self) -> dict[str, Any]:
        if self._spec is None and getattr(self._model, "_extra_constrs", None):
            raise TypeError("A PyEPO model with added constraints cannot be copied or sent to other processes.")
        return {"_model": None, "_spec": self._spec or self._model.to_spec()}

    def __call__(self, cost: np.ndarray) -> np.ndarray:
        if self._model is None:
            self._model = self._spec.build()  # type: ignore[attr-defined]
        # The backends' tolerances are absolute; a power of two changes no optimum.
        getattr(self._model, "_setFullObj", self._model.setObj)(np.ldexp(cost, 10 - np.frexp(np.abs(cost).max())[1]))
        return self._model.solve()[0]
