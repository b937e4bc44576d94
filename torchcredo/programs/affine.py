"""Programs in which only the costs are uncertain, and affine in the scenario: with a list of points, or a solver."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..core.chunks import slices
from ..core.diagnostics import issue
from ..core.memo import Memo
from ..data.cases import EPS, Scenarios
from ..solvers.answers import FAILED, OPTIMAL, UNBOUNDED, Answers, failed_solve
from .base import Bill, Decisions, Program, Solution
from .stochastic import best_of, best_of_own_optima, for_the_mean
from .terms import AffineForm, Terms, error_bound, exact_slack, lift

_MOST_RIVALS = 4096
_MEMORY_BYTES = 2**26

ExtensiveForm = Callable[[Scenarios, float | None], Solution]


class Best(NamedTuple):
    """The optima of N scenarios."""

    terms: Terms
    """A ray's where the scenario is unbounded, and zeros where nothing is known."""
    status: Tensor
    points: Tensor | None = None
    reason: str = ""


class AffineProgram(Program):
    """The least CVaR need not be at any scenario's optimum, so a problem passes its `extensive_form` if it has one."""

    is_affine = True

    def __init__(self, form: AffineForm, extensive_form: ExtensiveForm | None = None, rounding: float = EPS) -> None:
        self.form = form
        self.rounding = rounding
        self._extensive_form = extensive_form
        self._terms: Memo[tuple[Tensor, Terms]] = Memo(8)

    @abstractmethod
    def best(self, y: Tensor, rounding: float, *, points: bool = False) -> Best:
        """For scenarios `[N, p]`, each followed by its known inputs if there are any."""

    def own(self, decisions: Decisions) -> Terms:
        """The terms of the decisions, with no gradient."""
        # The entry holds the points, so that their id stays theirs.
        key = id(decisions.points), decisions.rounding
        with torch.no_grad():
            return self._terms.get(key, lambda: (decisions.points, self.form.of(decisions)))[1]

    def solve(self, scenarios: Scenarios, *, points: bool = True) -> Solution:
        y = scenarios.y.flatten(0, 1)
        best = self.best(scenarios.inputs.detach().flatten(0, 1), max(scenarios.rounding, self.rounding), points=points)
        lifted = lift(y)
        products = lifted * best.terms.affine
        unsolved = torch.where(best.status == UNBOUNDED, -math.inf, math.inf)
        value = torch.where(best.status == OPTIMAL, products.sum(1) + self.form.shared(y), unsolved)

        def itemise(draw: Tensor, case: Tensor) -> Bill:
            row = draw * scenarios.shape[1] + case
            terms = best.terms[row]
            return Bill(lifted[row], terms.affine, terms.noise)

        return Solution(
            value=value.view(scenarios.shape),
            status=best.status.view(scenarios.shape),
            size=(products.abs().sum(1) + value.abs()).view(scenarios.shape),
            error=(lifted.abs() * best.terms.noise).sum(1).view(scenarios.shape),
            point=None if best.points is None else best.points.unflatten(0, scenarios.shape),
            itemise=itemise,
            reason=best.reason,
        )

    def evaluate(self, decisions: Decisions, scenarios: Scenarios) -> Solution:
        own = self.own(decisions)
        affine = self.form.terms(decisions.points) if decisions.points.requires_grad else own.affine
        lifted = lift(scenarios.y)
        shared = self.form.shared(scenarios.y.flatten(0, 1))[:, None]
        if decisions.assignment is None:
            value = torch.addmm(shared, lifted.flatten(0, 1), affine.T).unflatten(0, scenarios.shape)
        else:
            value = (lifted * affine[decisions.assignment]).sum(2, keepdim=True) + shared.view(*scenarios.shape, 1)

        def itemise(draw: Tensor, case: Tensor, column: Tensor) -> Bill:
            terms = own[decisions.index(case, column)]
            return Bill(lifted[draw, case], terms.affine, terms.noise)

        sizes = lifted.abs()
        return Solution(
            value=value,
            status=torch.full((1, 1, 1), OPTIMAL, device=value.device),
            size=sizes @ own.largest.affine[:, None],
            error=sizes @ own.largest.noise[:, None],
            itemise=itemise,
        )

    def solve_stochastic(self, scenarios: Scenarios, cvar: float | None = None) -> Solution:
        if not cvar:
            return for_the_mean(self, scenarios)
        return (self._extensive_form or self._least_cvar)(scenarios, cvar)

    def _least_cvar(self, scenarios: Scenarios, cvar: float | None) -> Solution:
        return best_of_own_optima(self, scenarios, cvar)


class ListedProgram(AffineProgram):
    """`rivals` holds the terms of all the vertices, `points`, and then those of the rays."""

    needs_solver = False
    is_fast = True

    def __init__(
        self,
        form: AffineForm,
        points: Tensor,
        rivals: Terms,
        extensive_form: ExtensiveForm | None = None,
        rounding: float = EPS,
    ) -> None:
        super().__init__(form, extensive_form, rounding)
        self.points = points
        self.rivals = rivals

    def best(self, y: Tensor, rounding: float, *, points: bool = False) -> Best:
        index = y.new_empty(len(y), dtype=torch.long)
        for rows in slices(len(y), len(self.rivals), y.device):
            index[rows] = self._best_of_chunk(y[rows], rounding)
        status = torch.where(index < len(self.points), OPTIMAL, UNBOUNDED)
        return Best(self.rivals[index], status, self.points[index.clamp_max(len(self.points) - 1)] if points else None)

    def optimum(self, scenarios: Scenarios) -> Tensor:
        if len(self.rivals) > len(self.points):
            return super().optimum(scenarios)
        y = scenarios.y.flatten(0, 1)
        least = [(lift(y[rows]) @ self.rivals.affine.T).amin(1) for rows in slices(len(y), len(self.rivals), y.device)]
        return (torch.cat(least) + self.form.shared(y)).view(scenarios.shape)

    def _least_cvar(self, scenarios: Scenarios, cvar: float | None) -> Solution:
        return best_of(self, Decisions(self.points), scenarios, cvar)

    def _best_of_chunk(self, y: Tensor, rounding: float) -> Tensor:
        """The index of each scenario's best point, or of a ray along which it falls."""
        lifted = lift(y)
        count = len(self.points)
        values = lifted @ self.rivals.affine.T
        least, best = values[:, :count].min(1)
        values[:, :count] -= least[:, None]
        band = lifted.abs() @ error_bound(self.rivals, self.rivals, rounding)
        row, rival = (values <= band[:, None]).nonzero(as_tuple=True)
        if len(row) == len(y):
            return best
        slack = exact_slack(y[row], self.rivals[best[row]], self.rivals[rival], 0.0, rounding)
        falls = (rival >= count) & (slack < 0)
        values.fill_(math.inf)[row, rival] = slack.masked_fill(rival >= count, math.inf).masked_fill(falls, -math.inf)
        return values.argmin(1)


class Solved(NamedTuple):
    answers: Answers
    terms: Terms
    """The optimum's; a ray's where the scenario is unbounded; zeros where neither is known."""

    @classmethod
    def of(cls, answers: Answers, terms: Terms) -> "Solved":
        """From the terms of `answers.points`."""
        terms.weight.copy_(torch.from_numpy(answers.status == OPTIMAL))
        unknown = torch.from_numpy((answers.status != OPTIMAL) & ~answers.points.any(1))
        terms.value[unknown] = 0.0
        terms.noise[unknown] = 0.0
        return cls(answers, terms)


class Solve(Protocol):
    def __call__(self, lifted: Tensor, /, *, repeatable: bool = False) -> Solved:
        """Solve at rows `[y, 1]`. Rows `[y, 0]` ask to ignore `h`, and come only from `SolvedProgram.extremes`.

        Unless the answer must be `repeatable`, any of several tied optima will do.
        """


class SolvedProgram(AffineProgram):
    """A solver on the host, behind a memory: no scenario is solved twice, and every optimum joins the `rivals`."""

    def __init__(
        self,
        form: AffineForm,
        solver: Solve,
        dim: int,
        scenario_dim: int,
        extensive_form: ExtensiveForm | None = None,
        rounding: float = EPS,
    ) -> None:
        super().__init__(form, extensive_form, rounding)
        self.solver = solver
        self.solves = 0
        empty = torch.empty(0, scenario_dim + 1, dtype=torch.float64, device="cpu")
        self.rivals = Terms.of(empty, empty)
        self._dim = dim
        self._known: dict[bytes, None] = {}
        self._answers: dict[bytes, np.ndarray] = {}
        self._extremes: tuple[Tensor, Tensor] | None = None

    def best(self, y: Tensor, rounding: float, *, points: bool = False) -> Best:
        if not points:
            best = self._remembered(y.cpu())
            return Best(best.terms.to(y.device), best.status.to(y.device), reason=best.reason)
        answers, terms = self.solver(lift(y.cpu()), repeatable=True)
        optima = torch.from_numpy(answers.points[:, : self._dim]).to(y.device)
        return Best(terms.to(y.device), torch.from_numpy(answers.status).to(y.device), optima, answers.reason)

    def explore(self, y: Tensor) -> Best:
        """Solve at scenarios on the host, to find more rivals. It warns of a failed solve."""
        best = self._remembered(y)
        if (best.status == FAILED).any():
            issue(failed_solve(best.reason))
        return best

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Bounds below and above on each entry of `g` over the feasible set."""
        if self._extremes is None:
            dim = self.rivals.slope.shape[1]
            axes = torch.eye(dim, dim + 1, dtype=torch.float64, device="cpu")
            terms = self._solve(torch.cat([axes, -axes])).terms
            least = (terms.affine * torch.cat([axes, -axes])).sum(1).masked_fill(terms.is_ray, -torch.inf)
            self._extremes = least[:dim], -least[dim:]
        return self._extremes

    def _remembered(self, y: Tensor) -> Best:
        width = self.rivals.value.shape[1]
        keys = [row.tobytes() for row in y.numpy()]
        if len(self._answers) * (24 * width + 200) > _MEMORY_BYTES:
            self._answers.clear()
        new = {key: row for row, key in enumerate(keys) if key not in self._answers}
        reason = ""
        if new:
            answers, terms = self._solve(lift(y[list(new.values())]))
            reason = answers.reason
            rows = torch.cat([terms.value, terms.noise], 1).numpy()
            solved = zip(new, rows, answers.status, strict=True)
            self._answers |= {key: row for key, row, status in solved if status != FAILED}
        unknown = np.zeros(2 * width - 1)
        table = np.array([self._answers.get(key, unknown) for key in keys]).reshape(-1, len(unknown))
        terms = Terms(*torch.from_numpy(table).split(width, 1))
        failed = torch.from_numpy(np.array([key not in self._answers for key in keys], dtype=bool))
        return Best(terms, torch.where(terms.is_ray, UNBOUNDED, OPTIMAL).masked_fill(failed, FAILED), reason=reason)

    def _solve(self, lifted: Tensor) -> Solved:
        solved = self.solver(lifted)
        self.solves += len(lifted)
        self._keep(solved.terms[solved.terms.value.any(1)])
        return solved

    def _keep(self, found: Terms) -> None:
        # Solutions that agree to 36 bits are one rival.
        mantissa, exponent = np.frexp(found.value.numpy())
        fresh = []
        for row, rounded in enumerate(np.ldexp(np.round(mantissa * 2.0**36), exponent) + 0.0):
            if (key := rounded.tobytes()) not in self._known:
                self._known[key] = None
                fresh.append(row)
        if fresh:
            self.rivals = Terms.join(self.rivals, found[torch.tensor(fresh, device="cpu")])[-_MOST_RIVALS:]
            if len(self._known) > _MOST_RIVALS:
                self._known = dict.fromkeys(list(self._known)[-_MOST_RIVALS:])
