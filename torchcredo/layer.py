"""Risk as a differentiable layer."""

from typing import Any

import torch
from torch import Tensor, nn

from .conformal.estimates import METHODS, Scores, read_scores, smooth_credit
from .credo.subject import Subject
from .errors import warn, warn_once
from .margins.listed import Listed
from .margins.query import Decisions
from .problems import Problem
from .tensors import ArrayLike, as_tensor, check_choice, check_epsilon, rounding

_LARGEST_DENSE = 2**23
_MOST_SMOOTH_SCORES = 256


class RiskLayer(nn.Module):
    """The risk `[B]` of decisions `z`, `[B, d]`, under `samples`, `[K, B, p]`.

    In `eval()` mode it is the exact estimate, a step function. In `train()` mode each step is a sigmoid, with
    gradients in both arguments; `z` may then be infeasible, and the result is a loss and no bound. The two modes meet
    as the temperature goes to zero, except that an exact tie counts half.

    Args:
        scores: `[n]`, a buffer that `set_scores` refreshes. `method="mc"` needs none.
        temperature: in the units of y. By default a tenth of the spread of the draws.

    >>> from torchcredo import FiniteProblem
    >>> layer = RiskLayer(FiniteProblem(torch.eye(2)), method="mc").eval()
    >>> layer(torch.tensor([[1.0, 0.0]]), torch.tensor([[[1.0, 2.0]], [[3.0, 2.0]]]))
    tensor([0.5000])
    """

    scores: Tensor | None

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
            raise ValueError(f"problem must be one of the library's problems, not a {type(problem).__name__}.")
        if temperature is not None and not 0 < temperature < torch.inf:
            raise ValueError(f"temperature must be positive and finite, or None, not {temperature!r}.")
        self.problem, self.method = problem, check_choice(method, "method", METHODS)
        self.epsilon, self.temperature = check_epsilon(epsilon), temperature
        self.register_buffer("scores", None if scores is None else read_scores(scores).detach().clone())
        # Built now, since a compiled forward pass cannot do it.
        problem.route(torch.device("cpu"))

    def extra_repr(self) -> str:
        return f"{self.problem!r}, method={self.method!r}, epsilon={self.epsilon:g}, temperature={self.temperature}"

    def set_scores(self, scores: ArrayLike) -> None:
        """Replace the scores, which may be a different number."""
        fresh = read_scores(scores).detach().clone()
        self.scores = fresh if self.scores is None else fresh.to(self.scores)

    def solve(self, y: ArrayLike) -> Tensor:
        """The optimal decisions, with no gradient: the targets of decision-focused training."""
        with torch.no_grad():
            return self.problem.solve(y)

    def forward(self, z: Tensor, samples: Tensor, weights: Tensor | None = None) -> Tensor:
        """`weights`, `[K, B]`, sum to 1 over the draws; they carry the gradient of a mixture's weights."""
        unit = max(rounding(z), rounding(samples))
        if not torch.compiler.is_compiling():
            samples = self.problem.scenarios(samples, "samples")
            z = as_tensor(z, "z", columns=self.problem.names, device=samples.device)
        self._check_shapes(z, samples, weights)
        y = samples.double()
        if self.training:
            credit = self._smooth(z.double(), y, unit)
        else:
            credit = _uncompiled(self._exact)(z, y.detach(), unit)
        return (1 - (credit.mean(0) if weights is None else (credit * weights).sum(0))).to(samples.dtype)

    def _check_shapes(self, z: Tensor, samples: Tensor, weights: Tensor | None) -> None:
        if samples.ndim != 3 or not samples.numel() or z.shape != (samples.shape[1], self.problem.dim):
            raise ValueError(
                f"z must have shape [B, {self.problem.dim}] and samples [K, B, p], draws first, but they have shapes "
                f"{list(z.shape)} and {list(samples.shape)}."
            )
        if weights is not None and weights.shape != samples.shape[:2]:
            raise ValueError(f"weights must have shape {list(samples.shape[:2])}, but has shape {list(weights.shape)}.")
        if self.scores is None and self.method != "mc":
            raise ValueError(f"method={self.method!r} needs scores. Call set_scores, or use method='mc'.")

    def _exact(self, z: Tensor, y: Tensor, unit: float) -> Tensor:
        subject = Subject.paired(self.problem, z, None, y.device, "z")
        query = self.problem.ask(subject.decisions, y.flatten(0, 1), unit, self.epsilon, need="verdict")
        query.owner = subject.owner.repeat(len(y))  # type: ignore[union-attr]
        if self.scores is not None and self.method != "mc":
            scores = Scores(self.scores.to(y.device), strict=not self.problem.continuous)
            query.need, query.grade = "margin", lambda margins: scores.earned(margins, self.method) / scores.whole
        credit, gaps = y.new_zeros(2, len(query.y))
        with warn_once():
            for pairs in self.problem.pairs(query):
                credit[pairs.row] = (pairs.lower >= 0).double() if query.grade is None else query.grade(pairs.lower)
                if pairs.open is not None and query.grade is not None:
                    gaps[pairs.row] = (query.grade(pairs.upper) - credit[pairs.row]) * pairs.open
            if gap := float(gaps.view(y.shape[:2]).mean(0).max()):
                warn(
                    f"Some margins could only be bracketed. The risk uses the safe end, and may be {gap:.3g} too high."
                )
        return credit.view(y.shape[:2])

    def _smooth(self, z: Tensor, y: Tensor, unit: float) -> Tensor:
        route = self.problem.route(y.device)
        if isinstance(route, Listed) and (y.shape[0] + y.shape[2]) * len(z) * len(route.rivals) <= _LARGEST_DENSE:
            witness, inside, infinite = route.dense_witness(z.detach(), y.detach(), self.epsilon, unit)
        else:
            witness, inside, infinite = _uncompiled(self._search)(z.detach(), y.detach(), unit)
        signed = route.held_fixed(z, y, self.epsilon, witness, inside)
        # Outside, regret over a fixed length points toward the optimum; the signed distance would not.
        margins = torch.where(inside, signed, signed / route.length(y.detach().flatten(0, 1)))
        scores = None if self.scores is None else self._thinned(self.scores.to(y))
        credit = smooth_credit(margins, scores, self.method, self.temperature or _default_temperature(y))
        full = 1.0 if self.scores is None or self.method == "mc" else len(self.scores) / (len(self.scores) + 1)
        return torch.where(infinite, inside.double(), credit) * full

    def _search(self, z: Tensor, y: Tensor, unit: float) -> tuple[Tensor, Tensor, Tensor]:
        """The witnesses, which pairs are inside, and which have an infinite margin or regret."""
        distinct, owner = z.unique(dim=0, return_inverse=True)
        query = self.problem.ask(Decisions(distinct, unit), y.flatten(0, 1), unit, self.epsilon, need="witness")
        query.owner, query.for_training = owner.repeat(len(y)), True
        with warn_once():
            lower, upper, witness = self.problem.brackets(query, tiny=1e-300)
        inside = (lower >= 0).view(y.shape[:2])
        infinite = torch.where(lower >= 0, upper, lower).isinf().view(y.shape[:2])
        return witness.view(*y.shape[:2], -1), inside, infinite  # type: ignore[union-attr]

    def _thinned(self, scores: Tensor) -> Tensor:
        """Evenly spaced ranks stand for many scores, where the smoothing hides the difference."""
        if self.method != "p" or self.temperature is not None or len(scores) <= _MOST_SMOOTH_SCORES:
            return scores
        ranks = (torch.arange(_MOST_SMOOTH_SCORES, device=scores.device) + 0.5) * (len(scores) / _MOST_SMOOTH_SCORES)
        return scores.sort().values[ranks.long()]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        # The saved scores may be more or fewer than those held now.
        if (saved := state_dict.get(f"{prefix}scores")) is not None:
            self.scores = saved.clone() if self.scores is None else self.scores.new_empty(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _default_temperature(y: Tensor) -> Tensor:
    """A tenth of the draws' standard deviation; where they have none, of their size. Gradients pass through it."""
    variance, size = (y - y.mean(0)).square().mean(), y.square().mean()
    return 0.1 * torch.where(variance > 1e-24 * size, variance, torch.where(size > 0, size, 1.0)).sqrt()


def _uncompiled(function: Any) -> Any:
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function
