"""A problem as data. One that holds the user's code is saved as a description and as its answers at some scenarios."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problems import FiniteProblem, LinearProgram, Problem

State = dict[str, Any]

_PROBE_ROWS, _FAR_PROBES = 24, 16
_TOLERANCE = 1e-6


def problem_state(problem: Problem, rows: Tensor | None) -> State:
    """`rows` are the scenarios at hand, if any."""
    state = problem.get_state()
    if state["own_code"]:
        scenarios = _probe_scenarios(problem, rows)
        state["probe"] = None if scenarios is None else _probe(problem, scenarios)
    return state


def problem_from_state(state: State) -> Problem:
    if state["kind"] == "FiniteProblem":
        return FiniteProblem.from_state(state)
    return LinearProgram.from_state(state)


def problem_difference(problem: Problem, state: State) -> str | None:
    """How `problem` differs from the one that was saved, if it does."""
    for name, value in problem.get_state().items():
        if name not in ("own_code", "options") and (found := _difference(name, value, state.get(name))):
            return found
    if (probe := state.get("probe")) is None:
        return None
    values = _objectives(problem, probe["decisions"], probe["scenarios"])
    size = probe["objectives"].abs().nan_to_num(0.0, 0.0).amax(1)
    if not _close(values, probe["objectives"], size[:, None]):
        return "its objective has other values"
    if not _close(_optima(problem, probe["scenarios"])[1], probe["optima"], size):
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


def _probe_scenarios(problem: Problem, rows: Tensor | None) -> Tensor | None:
    """Some of the rows, and some far from them: margins depend on the constraints that no row makes binding."""
    if rows is None and problem.scenario_dim is None:
        return None
    near = np.ones((1, problem.scenario_dim or 0)) if rows is None else rows.cpu().double().numpy()
    size = np.abs(near).max(0)
    far = np.random.default_rng(0).standard_normal((_FAR_PROBES // 2, near.shape[1])) * np.where(size > 0, size, 1)
    return torch.from_numpy(np.vstack([near[:: -(-len(near) // _PROBE_ROWS)], far, -far]))


def _probe(problem: Problem, scenarios: Tensor) -> State:
    decisions, optima = _optima(problem, scenarios)
    decisions = problem.vertices.cpu().double() if isinstance(problem, FiniteProblem) else decisions
    objectives = _objectives(problem, decisions, scenarios)
    return {"scenarios": scenarios, "optima": optima, "decisions": decisions, "objectives": objectives}


def _optima(problem: Problem, scenarios: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct optimal decisions, and each scenario's optimal value: NaN where it has none."""
    points, values = [scenarios.new_zeros(0, problem.dim)], torch.full_like(scenarios[:, 0], math.nan)
    for row, scenario in enumerate(scenarios):
        try:
            point = problem.solve(scenario)
            values[row] = problem.objective(point, scenario).detach()
        except Exception:  # The user's code may refuse a far scenario in any way it likes.
            continue
        points.append(point[None])
    return torch.cat(points).unique(dim=0), values


def _objectives(problem: Problem, decisions: Tensor, scenarios: Tensor) -> Tensor:
    """`[N, D + 1]`, NaN where the objective is not defined. The column of zeros serves when there is no decision."""
    values = scenarios.new_zeros(len(scenarios), len(decisions) + 1)
    for row, scenario in enumerate(scenarios if len(decisions) else ()):
        try:
            values[row, 1:] = problem.objective(decisions, scenario).detach()
        except Exception:
            values[row, 1:] = math.nan
    return values


def _close(given: Tensor, saved: Tensor, size: Tensor) -> bool:
    same = ((given - saved).abs() <= _TOLERANCE * size) | (given == saved) | (given.isnan() & saved.isnan())
    return bool(same.all())
