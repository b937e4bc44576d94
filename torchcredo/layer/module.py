"""The module: its settings and scores, the checks on its input, and its two modes."""

import math
import numbers
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..conformal.estimates import METHODS, Scores, read_scores
from ..conformal.smooth import default_temperature, smooth_credit, thinned, weighted_mean
from ..core.arguments import check_choice, check_epsilon
from ..core.conversion import ArrayLike, as_tensor, rounding_of
from ..core.diagnostics import RoundingWarning, warn, warn_once
from ..core.tolerance import Tolerance
from ..problems import Problem
from ..problems.base import HALF_PRECISION, SINGLE
from .margins import TrainingMargins, uncompiled


class RiskLayer(nn.Module):
    """The risk `[B]` of decisions `z`, `[B, d]`, under `samples`, `[K, B, p]`.

    In `eval()` mode it is the exact estimate, a step function. In `train()` mode, in which every module starts, each
    step is a sigmoid with gradients in both arguments, and `z` may be infeasible. **That value is a loss, and can be
    below the estimate: call `eval()` before you quote a risk.** Where margins are exact the two modes meet as the
    temperature goes to zero, except that a tie counts half.

    Args:
        scores: `[n]`, a buffer that `set_scores` refreshes. `method="mc"` needs none.
        temperature: in the units of y. By default a tenth of the spread of each row's draws.

    >>> from torchcredo import FiniteProblem
    >>> layer = RiskLayer(FiniteProblem(torch.eye(2)), method="mc").eval()
    >>> layer(torch.tensor([[1.0, 0.0]]), torch.tensor([[[1.0, 2.0]], [[3.0, 2.0]]]))
    tensor([0.5000])
    """

    scores: Tensor | None
    method: str
    epsilon: float
    temperature: float | None
    _margins: TrainingMargins

    def __init__(
        self,
        problem: Problem,
        scores: ArrayLike = None,
        *,
        method: str = "p",
        epsilon: float = 0.0,
        temperature: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise ValueError(
                f"problem must be a LinearProgram, FiniteProblem, ConvexProgram or OracleProblem, not a "
                f"{type(problem).__name__}. Wrap it in one."
            )
        self.problem, self.method, self.epsilon, self.temperature = problem, method, epsilon, temperature
        self.register_buffer("scores", None if scores is None else read_scores(scores).detach().clone())
        self._build_route()

    def __setattr__(self, name: str, value: Any) -> None:
        # Settings may change while training, as when the temperature is annealed.
        if name == "method":
            value = check_choice(value, "method", METHODS)
        elif name == "epsilon":
            value = check_epsilon(value)
        elif name == "temperature" and value is not None:
            value = _check_temperature(value)
        elif name == "problem":
            self._margins = TrainingMargins()
        elif name == "scores" and value is not None:
            value = read_scores(value).detach()
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build_route()

    def extra_repr(self) -> str:
        return f"{self.problem!r}, method={self.method!r}, epsilon={self.epsilon:g}, temperature={self.temperature}"

    def set_scores(self, scores: ArrayLike) -> None:
        """Replace the scores, which may be a different number. The buffer keeps its dtype and device."""
        # Scores made in a validation hook would otherwise be inference tensors, which cannot be loaded into.
        with torch.inference_mode(False):
            fresh = read_scores(scores).detach().clone()
            self.scores = fresh if self.scores is None else fresh.to(self.scores)

    def solve(self, y: ArrayLike) -> Tensor:
        """The optimal decisions, with no gradient: the targets of decision-focused training."""
        with torch.no_grad():
            return self.problem.solve(y)

    def forward(self, z: ArrayLike, samples: ArrayLike, weights: ArrayLike = None) -> Tensor:
        """`weights`, `[K, B]`, sum to 1 over the draws; they carry the gradient of a mixture's weights."""
        return (self._risk if self.training else uncompiled(self._risk))(z, samples, weights)

    def _risk(self, z: ArrayLike, samples: ArrayLike, weights: ArrayLike) -> Tensor:
        rounding = max(rounding_of(z), rounding_of(samples))
        z, samples, weights = self._read(z, samples, weights)
        y = samples.double()
        credit = (
            self._smooth(z.double(), y, weights, rounding) if self.training else self._exact(z, y, weights, rounding)
        )
        return weighted_mean(1 - credit, weights).to(samples.dtype)

    def _read(self, z: ArrayLike, samples: ArrayLike, weights: ArrayLike) -> tuple[Tensor, Tensor, Tensor | None]:
        # A compiled graph cannot branch on values, so there only the shapes are checked.
        eager = not torch.compiler.is_compiling()
        if eager:
            samples = self.problem.read_scenarios(samples, "samples")
            z = as_tensor(z, "z", columns=self.problem.names, device=samples.device)
        d, p = self.problem.dim, self.problem.scenario_dim
        if samples.ndim != 3 or z.shape != (samples.shape[1], d) or (p is not None and samples.shape[2] != p):
            raise ValueError(
                f"z must have shape [B, {d}] and samples [K, B, {p or 'p'}], draws first, but they have shapes "
                f"{list(z.shape)} and {list(samples.shape)}. For a point forecast, pass forecast[None]."
            )
        if not samples.numel():
            raise ValueError(f"samples is empty, with shape {list(samples.shape)}. Give at least one draw and row.")
        if self.scores is None and self.method != "mc":
            raise ValueError(f"method={self.method!r} needs scores. Call set_scores, or use method='mc'.")
        if weights is None:
            return z, samples, None
        weights = as_tensor(weights, "weights", device=samples.device) if eager else weights
        if weights.shape != samples.shape[:2]:
            raise ValueError(f"weights must have shape {list(samples.shape[:2])}, but has shape {list(weights.shape)}.")
        if eager:
            _check_weights(weights.detach())
        return z, samples, weights.double()

    def _exact(self, z: Tensor, y: Tensor, weights: Tensor | None, rounding: float) -> Tensor:
        decisions, assignment = self.problem.checked_each(z.detach(), rounding_of(z))
        asked = {"tolerance": Tolerance(self.epsilon), "assignment": assignment.repeat(len(y)), "need": "verdict"}
        query = self.problem.query(decisions, y.flatten(0, 1), rounding, **asked)
        if self.scores is not None and self.method != "mc":
            scores = Scores(self.scores.to(y.device), strict=not self.problem.continuous)
            query = replace(
                query,
                need="margin",
                grade=lambda margins: scores.earned(margins, self.method) / scores.whole,
                reach=1.01 * float(scores.sorted[-1]) if self.method == "p" else math.inf,
            )
            rounding = max(rounding, rounding_of(self.scores))
        credit, gaps = query.y.new_zeros(2, len(query.y))
        with warn_once():
            if rounding > SINGLE:
                warn(HALF_PRECISION, RoundingWarning)
            for pairs, _ in self.problem.pairs(query):
                credit[pairs.row] = (pairs.lower >= 0).double() if query.grade is None else query.grade(pairs.lower)
                if pairs.open is not None and query.grade is not None:
                    # A failed solve has its own warning.
                    gaps[pairs.row] = (query.grade(pairs.upper) - credit[pairs.row]) * (pairs.open & (pairs.lower >= 0))
            if gap := float(weighted_mean(gaps.view(y.shape[:2]), weights).detach().max()):
                warn(
                    f"Some margins could only be bracketed. The risk uses the safe end, and may be {gap:.3g} too high."
                )
        return credit.view(y.shape[:2])

    def _smooth(self, z: Tensor, y: Tensor, weights: Tensor | None, rounding: float) -> Tensor:
        margins = self._margins(self.problem, z, y, self.epsilon, rounding)
        if self.temperature is None:
            temperature = default_temperature(y, weights, min(rounding, SINGLE))
        else:
            temperature = y.new_ones(1) * self.temperature
        if self.scores is None or self.method == "mc":
            return smooth_credit(margins, None, "mc", temperature)
        # A temperature of the user's own may be too low to hide the thinning.
        scores = thinned(self.scores) if self.method == "p" and self.temperature is None else self.scores
        most = len(self.scores) / (len(self.scores) + 1)
        return most * smooth_credit(margins, scores.to(y), self.method, temperature)

    def _build_route(self) -> None:
        """Now, since a compiled forward pass cannot do it."""
        self.problem.route(torch.device("cpu"))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        # The saved scores may be more or fewer than those held now.
        if (saved := state_dict.get(f"{prefix}scores")) is not None:
            self.set_scores(saved)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _check_temperature(value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"temperature must be a positive, finite number, or None, not {value!r}.")
    return float(value)


def _check_weights(weights: Tensor) -> None:
    bad = (weights < 0).any(0) | ((weights.double().sum(0) - 1).abs() > max(1e-3, 4 * rounding_of(weights)))
    if bad.any():
        row = int(bad.nonzero()[0, 0])
        raise ValueError(
            f"weights must not be negative, and must sum to 1 over the draws, the first axis. In row {row} (counting "
            f"from 0) the least is {float(weights[:, row].min()):.3g} and the sum {float(weights[:, row].sum()):.3g}."
        )
