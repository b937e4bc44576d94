"""A solver of the user's own, or a PyEPO model, behind the `Solver` protocol."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from ..data.conversion import rounding_of, to_numpy
from .answers import FAILED, OPTIMAL, Answers

_ACCURACY = 1e-11


@dataclass(eq=False)
class Oracle:
    """Calls `solve(y)`, or `solve(y, known)`, for each row `[y, known]`."""

    solve: Callable[..., Any]
    dim: int
    known_dim: int
    batch_size: ClassVar[int] = 16

    def __call__(self, inputs: np.ndarray) -> Answers:
        answers = Answers(np.zeros((len(inputs), self.dim)), np.full(len(inputs), FAILED), rounding=_ACCURACY)
        for row, values in enumerate(inputs):
            own = values.copy()
            arguments = [own[: -self.known_dim], own[-self.known_dim :]] if self.known_dim else [own]
            try:
                answer = self.solve(*arguments)
            except Exception as error:
                answers.reason = f"solve raised {error!r}."
                continue
            point = None if answer is None else self._as_point(answer)
            if point is None or not np.isfinite(point).all():
                answers.reason = "solve returned no finite decision."
                continue
            answers.status[row] = OPTIMAL
            answers.points[row] = point
            answers.rounding = max(answers.rounding, rounding_of(answer))
        return answers

    def _as_point(self, answer: Any) -> np.ndarray:
        try:
            point = to_numpy(answer) if isinstance(answer, Tensor) else np.asarray(answer, dtype=np.float64)
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != (self.dim,) and not point.size == self.dim == 1:
            raise ValueError(f"solve must return only the decision, of shape [{self.dim}], not {answer!r:.80}.")
        return point.reshape(self.dim)


class PyEPOSolver:
    """Works on its own copy of the model, and pickles as the model's specification."""

    def __init__(self, model: Any) -> None:
        self._model = model.copy()
        self._spec: Any = None

    def __getstate__(self) -> dict[str, Any]:
        if self._spec is None and getattr(self._model, "_extra_constrs", None):
            raise TypeError("A PyEPO model with added constraints cannot be copied or sent to other processes.")
        return {"_model": None, "_spec": self._spec or self._model.to_spec()}

    def __call__(self, cost: np.ndarray) -> np.ndarray:
        if self._model is None:
            self._model = self._spec.build()
        set_costs = getattr(self._model, "_setFullObj", self._model.setObj)
        # The backends' tolerances are absolute; a power of two changes no optimum.
        set_costs(np.ldexp(cost, 10 - np.frexp(np.abs(cost).max())[1]))
        return self._model.solve()[0]
