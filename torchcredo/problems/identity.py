"""Telling whether two problems are the same. One with the user's code is known by its answers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import silenced
from .base import Problem
from .finite import FiniteProblem

State = dict[str, Any]

_NEAR_PROBES = 24
_FAR_PROBES = 16
_MOST_RECOURSE_DECISIONS = 3
_TOLERANCE = 1e-6


def describe_problem(problem: Problem, y: Tensor | None, known: Tensor | None) -> State:
    """The problem's state, with a probe if that leaves out code. `y` and `known` are the rows at hand, if any."""
    state = problem.get_state()
    # A cvxpy model is saved as it was written, and the same problem can be written in other ways.
    if state["own_code"] or state.get("source"):
        with silenced():
            state["probe"] = _probe(problem, y, known)
    return state


def problem_difference(problem: Problem, state: State) -> str | None:
    """How `problem` differs from the one that was described, if it does."""
    for name, value in problem.get_state().items():
        if name not in ("own_code", "options", "source") and (found := _difference(name, value, state.get(name))):
            return found
    probe = state.get("probe")
    if probe is None:
        return None
    scenarios = probe["scenarios"]
    known = probe.get("known")
    with silenced():
        objectives = _objectives(problem, probe["decisions"], scenarios, known)
        _, optima = _optima(problem, scenarios, known)
    size = probe["objectives"].abs().nan_to_num(0.0, 0.0).amax(1)
    if not same_answers(objectives, probe["objectives"], _TOLERANCE * size[:, None]):
        return "its objective has other values"
    # A heuristic need not find the same answers twice.
    size = torch.maximum(size, probe["optima"].abs().nan_to_num(0, 0))
    if problem.exact and not same_answers(optima, probe["optima"], _TOLERANCE * size):
        return "it has other optimal values, so its constraints, its objective or its solver differ"
    return None


def _difference(name: str, given: Any, saved: Any) -> str | None:
    if isinstance(given, dict) and isinstance(saved, dict):
        found = (_difference(f"{name}.{key}", value, saved.get(key)) for key, value in given.items())
        return next(filter(None, found), None)
    if isinstance(given, Tensor) or isinstance(saved, Tensor):
        same = isinstance(given, Tensor) and isinstance(saved, Tensor) and torch.equal(given.double(), saved.double())
        return None if same else f"it has other values in {name}"
    return None if given == saved else f"it has {name} = {given!r:.80}, not {saved!r:.80}"


def _probe(problem: Problem, y: Tensor | None, known: Tensor | None) -> State | None:
    if (y is None and problem.scenario_dim is None) or (known is None and problem.known_dim):
        return None
    near = np.ones((1, problem.scenario_dim or 0)) if y is None else y.cpu().double().numpy()
    step = math.ceil(len(near) / _NEAR_PROBES)
    scenarios = torch.from_numpy(np.vstack([near[::step], _far_from(near)]))
    if known is not None:
        inputs = known[::step].cpu().double()
        known = inputs[torch.arange(len(scenarios), device="cpu") % len(inputs)]
    decisions, optima = _optima(problem, scenarios, known)
    if isinstance(problem, FiniteProblem):
        decisions = problem.vertices.cpu().double()
    elif problem.has_recourse:
        decisions = decisions[:_MOST_RECOURSE_DECISIONS]
    objectives = _objectives(problem, decisions, scenarios, known)
    return {"scenarios": scenarios, "known": known, "optima": optima, "decisions": decisions, "objectives": objectives}


def _far_from(near: np.ndarray) -> np.ndarray:
    """Margins depend on the constraints that no row makes binding."""
    size = np.abs(near).max(0)
    far = np.random.default_rng(0).standard_normal((_FAR_PROBES // 2, near.shape[1])) * np.where(size > 0, size, 1)
    return np.vstack([far, -far])


def _optima(problem: Problem, scenarios: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
    """The distinct optimal decisions, and each scenario's optimal value: NaN where it has none."""
    points = [scenarios.new_zeros(0, problem.dim)]
    values = torch.full_like(scenarios[:, 0], math.nan)
    for row, scenario in enumerate(scenarios):
        inputs = None if known is None else known[row]
        try:
            point = problem.solve(scenario, inputs)
            values[row] = problem.objective(point, scenario, inputs).detach()
        except Exception:  # The user's code may refuse a far scenario in any way it likes.
            continue
        points.append(point[None])
    return torch.cat(points).unique(dim=0), values


def _objectives(problem: Problem, decisions: Tensor, scenarios: Tensor, known: Tensor | None) -> Tensor:
    """`[N, D + 1]`, NaN where the objective is not defined. The column of zeros serves when there is no decision."""
    values = scenarios.new_zeros(len(scenarios), len(decisions) + 1)
    for row, scenario in enumerate(scenarios if len(decisions) else ()):
        try:
            values[row, 1:] = problem.objective(decisions, scenario, None if known is None else known[row]).detach()
        except Exception:
            values[row, 1:] = math.nan
    return values


def same_answers(given: Tensor, saved: Tensor, tolerance: Tensor | float) -> bool:
    """How all code of the user's is recognised: by answering again as it did before. NaN stands for a refusal."""
    if given.shape != saved.shape:
        return False
    given = given.to(saved.device, torch.float64)
    same = ((given - saved).abs() <= tolerance) | (given == saved) | (given.isnan() & saved.isnan())
    return bool(same.all())
