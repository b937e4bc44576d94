"""Objectives that are affine in the scenario, in the form the kernel takes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data.cases import EPS
from ..solvers.answers import OPTIMAL, Answers
from .affine import Solved
from .terms import AffineForm, Terms, lift
from .ties import entry_noise

_FAR = 2.0**40


@dataclass
class LinearCosts:
    """`(cost + loading @ y) . z + offset`. Its tensors are float64 and on the host. No `loading` means the identity."""

    cost: Tensor
    loading: Tensor | None = None
    offset: float = 0.0
    maximize: bool = False
    origin: Tensor | None = None
    """Fixed costs are measured from this point, so that a huge one that no decision avoids drowns nothing."""
    offset_loading: Tensor | None = None
    """How `y` adds to the offset."""

    @classmethod
    def plain(cls, dim: int, maximize: bool) -> "LinearCosts":
        return cls(torch.zeros(dim, dtype=torch.float64, device="cpu"), maximize=maximize)

    @property
    def sign(self) -> float:
        """Times the objective, what is minimised."""
        return -1.0 if self.maximize else 1.0

    @property
    def form(self) -> AffineForm:
        return AffineForm(self._terms, self._noise, self._shared)

    def offsets(self, y: Tensor) -> Tensor:
        if self.offset_loading is None:
            return y.new_full(y.shape[:-1], self.offset)
        return y @ self.offset_loading.to(y.device) + self.offset

    def to_minimize(self, lifted: Tensor) -> Tensor:
        """The solver's cost vectors for rows `[y, 1]`."""
        varying = lifted[:, :-1] if self.loading is None else lifted[:, :-1] @ self.loading.T
        return (varying + lifted[:, -1:] * self.cost) * self.sign

    def rays(self, directions: Tensor, noise: Tensor) -> Terms:
        """The terms of `directions`, whose entries are off by at most `noise`."""
        return Terms.of(self._signed(directions), self._spread(directions, noise), ray=True)

    def solved(self, answers: Answers) -> Solved:
        points = torch.from_numpy(answers.points)
        optimal = torch.from_numpy(answers.status == OPTIMAL)
        terms = self.form(points, answers.rounding)
        if not optimal.all():
            terms.value[~optimal] = self.rays(points[~optimal], points[~optimal]).value
        return Solved.of(answers, terms)

    def _terms(self, z: Tensor) -> Tensor:
        terms = self._signed(z)
        if self.origin is None:
            return terms
        return torch.cat([terms[..., :-1], self._signed(z - self.origin.to(z.device))[..., -1:]], -1)

    def _shared(self, y: Tensor) -> Tensor:
        unavoidable = 0.0 if self.origin is None else float(self.origin @ self.cost)
        return self.sign * (self.offsets(y) + unavoidable)

    def _noise(self, z: Tensor, rounding: float) -> Tensor:
        return self._spread(z, entry_noise(z, rounding), self.origin)

    def _spread(self, z: Tensor, noise: Tensor, origin: Tensor | None = None) -> Tensor:
        moved = z if origin is None else z - origin.to(z.device)
        fixed = (noise + 2 * EPS * moved.abs()) @ self.cost.abs().to(z.device)
        if self.loading is not None:
            noise = (noise + 2 * EPS * z.abs()) @ self.loading.abs().to(z.device)
        return torch.cat([noise, fixed[:, None]], 1)

    def _signed(self, z: Tensor) -> Tensor:
        terms = torch.cat([self._uncertain(z), (z @ self.cost.to(z.device))[..., None]], -1)
        return -terms if self.maximize else terms

    def _uncertain(self, z: Tensor) -> Tensor:
        return z if self.loading is None else z @ self.loading.to(z.device)


@dataclass
class ProbedForm:
    """The terms of any objective that is affine in y, read off its values at the origin and along the axes."""

    objective: Callable[[Tensor, Tensor], Tensor]
    scenario_dim: int

    @property
    def form(self) -> AffineForm:
        return AffineForm(self.terms, self._noise)

    def terms(self, z: Tensor) -> Tensor:
        # Far along each axis, so that a large h costs g no digits.
        probes = _FAR * torch.eye(self.scenario_dim + 1, self.scenario_dim, dtype=z.dtype, device=z.device)
        values = self.objective(z[..., None, :], probes)
        return torch.cat([(values[..., :-1] - values[..., -1:]) / _FAR, values[..., -1:]], -1)

    def is_affine(self, z: Tensor) -> bool:
        """A test at scenarios of every sign and of many sizes."""
        z = z[:: max(1, len(z) // 256)]
        random = np.random.default_rng(0)
        y = random.standard_normal((26, self.scenario_dim)) * 10.0 ** np.arange(-6, 7).repeat(2)[:, None]
        lifted = lift(torch.from_numpy(y).to(z.device))
        terms = self.terms(z)
        error = self.objective(z, lifted[:, None, :-1]) - lifted @ terms.T
        return bool((error.abs() <= 1e-9 * lifted.abs() @ (terms.abs() + terms[:, -1:].abs() / _FAR).T).all())

    def _noise(self, z: Tensor, rounding: float) -> Tensor:
        size = self.terms(z).abs()
        return 4 * EPS * (size + size[:, -1:] / _FAR)
