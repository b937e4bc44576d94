"""Risk as a differentiable layer: its settings and state, the checks on its input, and its two modes."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from .conformal.estimates import METHODS, Scores, read_scores
from .conformal.smooth import default_temperature, smooth_credit, thinned, weighted_mean
from .core.arguments import check_choice, check_count, check_epsilon
from .core.diagnostics import NoMarginsError, OpenBracketWarning, RoundingWarning, warn, warn_once
from .core.tolerance import Tolerance, check_relative_epsilon
from .data.cases import Scenarios
from .data.conversion import ArrayLike, as_tensor, rounding_of
from .margins.query import Query
from .margins.route import Route
from .margins.training import Memory, Step, margins_by_regrets
from .problems import Problem
from .programs.losses import HALF_PRECISION, SINGLE

Function = TypeVar("Function", bound=Callable[..., Any])


class _Batch(NamedTuple):
    z: Tensor
    samples: Tensor
    weights: Tensor | None
    known: Tensor | None
    rounding: float


class RiskLayer(nn.Module):
    """The risk `[B]` of decisions `z`, `[B, d]`, under `samples`, `[K, B, p]`.

    In `eval()` mode it is the exact estimate, a step function. In `train()` mode, in which every module starts, each
    step is a sigmoid with gradients in both arguments, and `z` may be infeasible. **That value is a loss, and can be
    below the estimate: call `eval()` before you quote a risk.** Where margins are exact the two modes meet as the
    temperature goes to zero, except that a tie counts half.

    Every argument is also an attribute, which may be set between steps.

    Args:
        problem: what is decided. One without margins allows only `method="mc"`, and so does training with known
            inputs or recourse. There a draw counts by its regret, and by its distance to a constraint that varies.
        scores: `[n]`, a buffer that `set_scores` refreshes. `method="mc"` needs none.
        method: the estimate, as in `conformal_risk`.
        epsilon: the regret that still counts as optimal.
        relative_epsilon: adds this share of the optimal value's size to `epsilon`.
        temperature: the width of a step, in the units of y. By default a tenth of the spread of each row's draws.
        solve_share: in training through a solver, the share of the draws that is solved. They are picked with
            torch's global generator, as in dropout, and the rest meet only the optima of earlier solves.
        search_rounds: in training through a solver, how many more solves a draw inside the region gets, to find a
            nearer rival. This and `solve_share` apply where the objective is affine in y.

    >>> from torchcredo import FiniteProblem
    >>> layer = RiskLayer(FiniteProblem(torch.eye(2)), method="mc").eval()
    >>> layer(torch.tensor([[1.0, 0.0]]), torch.tensor([[[1.0, 2.0]], [[3.0, 2.0]]]))
    tensor([0.5000])
    """

    scores: Tensor | None
    _memory: Memory | None

    def __init__(
        self,
        problem: Problem,
        scores: ArrayLike = None,
        *,
        method: Literal["p", "e", "mc"] = "p",
        epsilon: float = 0.0,
        relative_epsilon: float = 0.0,
        temperature: float | None = None,
        solve_share: float = 1.0,
        search_rounds: int = 0,
    ) -> None:
        super().__init__()
        self.problem = problem
        self.method = method
        self.epsilon = epsilon
        self.relative_epsilon = relative_epsilon
        self.temperature = temperature
        self.solve_share = solve_share
        self.search_rounds = search_rounds
        self.register_buffer("scores", None if scores is None else read_scores(scores).detach().clone())
        self._prepare_route()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHECKS:
            value = _CHECKS[name](value)
        if name == "problem":
            self._memory = None
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare_route()

    def extra_repr(self) -> str:
        shown = f"{self.problem!r}, method={self.method!r}, epsilon={self.epsilon:g}, temperature={self.temperature}"
        defaults = {"relative_epsilon": 0, "solve_share": 1, "search_rounds": 0}
        changed = [name for name, default in defaults.items() if getattr(self, name) != default]
        return ", ".join([shown, *(f"{name}={getattr(self, name):g}" for name in changed)])

    def set_scores(self, scores: ArrayLike) -> None:
        """Replace the scores. The buffer keeps its dtype and device.

        Args:
            scores: `[n]` distances from observed scenarios to one draw each. They may be more or fewer than before.
        """
        # Scores made in a validation hook would otherwise be inference tensors, which cannot be loaded into.
        with torch.inference_mode(False):
            fresh = read_scores(scores).detach().clone()
            self.scores = fresh if self.scores is None else fresh.to(self.scores)

    def solve(self, y: ArrayLike, known: ArrayLike = None) -> Tensor:
        """The optimal decisions, with no gradient: the targets of decision-focused training.

        Args:
            y: the scenarios, `[..., p]`.
            known: the known inputs, `[..., r]`, if the problem has any.

        Returns:
            The decisions, `[..., d]`.
        """
        with torch.no_grad():
            return self.problem.solve(y, known)

    def forward(
        self, z: ArrayLike, samples: ArrayLike, weights: ArrayLike = None, *, known: ArrayLike = None
    ) -> Tensor:
        """The risk of each row's decision under that row's draws.

        Args:
            z: the decisions, `[B, d]`.
            samples: the draws, `[K, B, p]`. For a point forecast, pass `forecast[None]`.
            weights: `[K, B]`, summing to 1 over the draws. They carry the gradient of a mixture's weights.
            known: the known inputs, `[B, r]`, if the problem has any.

        Returns:
            The risks, `[B]`, with the dtype and device of `samples`.

        Raises:
            NoMarginsError: "p" or "e" lacks the margins that it needs, or training lacks the objective's gradients.
            InfeasibleDecisionError: in `eval()` mode, a decision breaks a constraint that holds in every case.
        """
        return (self._risk if self.training else _uncompiled(self._risk))(z, samples, weights, known)

    def _risk(self, z: ArrayLike, samples: ArrayLike, weights: ArrayLike, known: ArrayLike) -> Tensor:
        self._check_mode()
        batch = self._read(z, samples, weights, known)
        credit = self._smooth_credit(batch) if self.training else self._exact_credit(batch)
        return weighted_mean(1 - credit, batch.weights).to(batch.samples.dtype)

    def _check_mode(self) -> None:
        if self.method != "mc" and not self.problem.has_margins:
            raise NoMarginsError(
                "This problem has regrets but no margins, which the methods 'p' and 'e' need. Use method='mc', which "
                "needs only regrets, and quote the risk from Credo with method='calibrated'."
            )
        if self.scores is None and self.method != "mc":
            raise ValueError(f"method={self.method!r} needs scores. Call set_scores, or use method='mc'.")

    def _read(self, z: ArrayLike, samples: ArrayLike, weights: ArrayLike, known: ArrayLike) -> _Batch:
        problem = self.problem
        rounding = max(rounding_of(z), rounding_of(samples))
        # A compiled graph cannot branch on values, so there only the shapes are checked.
        if not torch.compiler.is_compiling():
            samples = problem.read_scenarios(samples, "samples")
            z = as_tensor(z, "z", columns=problem.names, device=samples.device)
        if (
            samples.ndim != 3
            or z.shape != (samples.shape[1], problem.dim)
            or (problem.scenario_dim is not None and samples.shape[2] != problem.scenario_dim)
        ):
            raise ValueError(
                f"z must have shape [B, {problem.dim}] and samples [K, B, {problem.scenario_dim or 'p'}], draws first, "
                f"but they have shapes {list(z.shape)} and {list(samples.shape)}. For a point forecast, pass "
                "forecast[None]."
            )
        if not samples.numel():
            raise ValueError(f"samples is empty, with shape {list(samples.shape)}. Give at least one draw and row.")
        problem.check_known(known)
        if known is not None:
            rounding = max(rounding, rounding_of(known))
            known = _read_known(known, problem, samples)
        return _Batch(z, samples, None if weights is None else _read_weights(weights, samples), known, rounding)

    def _tolerance(self) -> Tolerance:
        return Tolerance(self.epsilon, self.relative_epsilon)

    def _exact_credit(self, batch: _Batch) -> Tensor:
        """`[K, B]`: the share of the most credit that each draw earns against risk."""
        query = self._query(batch)
        credit = query.y.new_zeros(len(query.y))
        unproven = torch.zeros_like(credit)
        with warn_once():
            if self.method != "mc" and rounding_of(self.scores) > SINGLE:
                warn(HALF_PRECISION, RoundingWarning)
            for pairs, _ in self.problem.pairs(query):
                inside = pairs.lower >= 0
                credit[pairs.row] = inside.double() if query.grade is None else query.grade(pairs.lower)
                if pairs.open is not None and query.grade is not None:
                    # A failed solve has its own warning.
                    unproven[pairs.row] = (query.grade(pairs.upper) - credit[pairs.row]) * (pairs.open & inside)
            gap = float(weighted_mean(unproven.view(batch.samples.shape[:2]), batch.weights).detach().max())
            if gap:
                warn(
                    f"Some margins could only be bracketed. The risk uses the safe end, and may be {gap:.3g} too high.",
                    OpenBracketWarning,
                )
        return credit.view(batch.samples.shape[:2])

    def _query(self, batch: _Batch) -> Query:
        decisions = self.problem.checked_each(batch.z.detach(), rounding_of(batch.z))
        scenarios = Scenarios.of(batch.samples, batch.known, rounding=batch.rounding)
        query = Query.of(decisions, scenarios, self._tolerance(), need="verdict")
        if self.scores is None or self.method == "mc":
            return query
        scores = Scores(self.scores.to(query.y.device), strict=not self.problem.continuous)
        return replace(
            query,
            need="margin",
            grade=lambda margins: scores.earned(margins, self.method) / scores.whole,
            reach=1.01 * float(scores.sorted[-1]) if self.method == "p" else math.inf,
        )

    def _smooth_credit(self, batch: _Batch) -> Tensor:
        y = batch.samples.double()
        route = self.problem.route(y.device) if self.problem.has_margins else None
        if route is None or not route.trains:
            margins = _uncompiled(self._margins_by_regrets)(batch)
        else:
            find = self._margins if route.compiles(self._tolerance()) else _uncompiled(self._margins)
            margins = find(route, batch.z.double(), y, batch.rounding)
        if self.temperature is None:
            temperature = default_temperature(y, batch.weights, min(batch.rounding, SINGLE))
        else:
            temperature = y.new_ones(1) * self.temperature
        if self.scores is None or self.method == "mc":
            return smooth_credit(margins, None, "mc", temperature)
        # A temperature of the user's own may be too low to hide the thinning.
        scores = thinned(self.scores) if self.method == "p" and self.temperature is None else self.scores
        most = len(self.scores) / (len(self.scores) + 1)
        return most * smooth_credit(margins, scores.to(y), self.method, temperature)

    def _margins(self, route: Route, z: Tensor, y: Tensor, rounding: float) -> Tensor:
        return self._remember(*route.training_margins(z, y, self._step(rounding)))

    def _margins_by_regrets(self, batch: _Batch) -> Tensor:
        if self.method != "mc":
            raise NoMarginsError(
                "With known inputs or recourse, margins have no gradients, so the methods 'p' and 'e' cannot train. "
                "Use method='mc', which trains on the regrets."
            )
        scenarios = Scenarios.of(batch.samples, batch.known, rounding=batch.rounding)
        program = self.problem.program(batch.samples.device)
        with warn_once():
            return self._remember(*margins_by_regrets(program, batch.z.double(), scenarios, self._step(batch.rounding)))

    def _step(self, rounding: float) -> Step:
        return Step(self._tolerance(), rounding, self._memory, self.solve_share, self.search_rounds)

    def _remember(self, margins: Tensor, memory: Memory | None) -> Tensor:
        self._memory = memory or self._memory
        return margins

    def _prepare_route(self, device: torch.device | None = None) -> None:
        """Now, since a compiled forward pass cannot do it."""
        device = device or (torch.device("cpu") if self.scores is None else self.scores.device)
        if self.problem.has_margins and device.type != "meta":
            self.problem.route(device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Every move of a module passes through here, also that of a module which holds this one.
        self._prepare_route(fn(torch.empty(0, device="cpu")).device)
        super()._apply(fn, recurse)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._memory is not None:
            destination.update({prefix + name: value for name, value in self._memory.get_state().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        # The saved scores may be more or fewer than those held now.
        if (saved := state_dict.get(f"{prefix}scores")) is not None:
            self.set_scores(saved)
        memory = {name: state_dict.pop(prefix + name) for name in Memory.KEYS if prefix + name in state_dict}
        self._memory = Memory.from_state(memory, self.problem.scenario_dim) if memory else None
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _uncompiled(function: Function) -> Function:
    # Not a decorator, which would import the compiler along with the library.
    return cast(Function, torch.compiler.disable(function)) if torch.compiler.is_compiling() else function


def _read_known(known: ArrayLike, problem: Problem, samples: Tensor) -> Tensor:
    tensor = as_tensor(known, "known", columns=problem.known_names, device=samples.device)
    shape = (samples.shape[1], problem.known_dim)
    if tensor.shape not in (shape, shape[1:]):
        raise ValueError(f"known must have shape {list(shape)}, one row for each case, but has {list(tensor.shape)}.")
    return tensor.double().expand(shape)


def _read_weights(weights: ArrayLike, samples: Tensor) -> Tensor:
    eager = not torch.compiler.is_compiling()
    tensor = as_tensor(weights, "weights", device=samples.device) if eager else weights
    if tensor.shape != samples.shape[:2]:
        raise ValueError(f"weights must have shape {list(samples.shape[:2])}, but has shape {list(tensor.shape)}.")
    if eager:
        _check_weights(tensor.detach())
    return tensor.double()


def _check_weights(weights: Tensor) -> None:
    bad = (weights < 0).any(0) | ((weights.double().sum(0) - 1).abs() > max(1e-3, 4 * rounding_of(weights)))
    if bad.any():
        row = int(bad.nonzero()[0, 0])
        raise ValueError(
            f"weights must not be negative, and must sum to 1 over the draws, the first axis. In row {row} (counting "
            f"from 0) the least is {float(weights[:, row].min()):.3g} and the sum {float(weights[:, row].sum()):.3g}."
        )


def _check_problem(value: Any) -> Problem:
    if not isinstance(value, Problem):
        raise ValueError(
            f"problem must be a LinearProgram, FiniteProblem, ConvexProgram or OracleProblem, not a "
            f"{type(value).__name__}. Wrap it in one."
        )
    return value


def _check_temperature(value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"temperature must be a positive, finite number, or None, not {value!r}.")
    return float(value)


def _check_solve_share(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise ValueError(f"solve_share must be above 0 and at most 1, not {value!r}. For one draw in five, pass 0.2.")
    return float(value)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "problem": _check_problem,
    "scores": lambda value: None if value is None else read_scores(value).detach(),
    "method": lambda value: check_choice(value, "method", METHODS),
    "epsilon": check_epsilon,
    "relative_epsilon": check_relative_epsilon,
    "temperature": _check_temperature,
    "solve_share": _check_solve_share,
    "search_rounds": lambda value: check_count(value, "search_rounds", least=0),
}
