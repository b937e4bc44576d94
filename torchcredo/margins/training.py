"""Margins to train on: find each draw's rival without gradients, then hold it fixed and differentiate.

Inside the region the value is the margin. Outside it is the allowed regret less the regret, over a fixed scale. That
points toward the optimum in `z`; the signed distance to a rival's half-space would not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.diagnostics import NoMarginsError, issue, silenced
from ..core.tolerance import Tolerance
from ..data.cases import Scenarios
from ..programs.base import Decisions, Program
from ..programs.losses import losses
from ..programs.terms import Terms

MOST_REMEMBERED = 512
_NEAR = 0.05
_PROBES = 12


@dataclass(frozen=True)
class Memory:
    """What training through a solver carries from step to step. The layer keeps it, and saves it with its state."""

    scale: float
    """The typical distance between two optima, from solves around the first draws."""
    rivals: Terms | None = None
    """The latest distinct optima, newest first and on the host. Only an affine objective keeps any."""

    KEYS: ClassVar = ("scale", "rivals", "rival_noise")

    def get_state(self) -> dict[str, Tensor]:
        state = {"scale": torch.tensor(self.scale, dtype=torch.float64, device="cpu")}
        if self.rivals is None:
            return state
        return state | {"rivals": self.rivals.value, "rival_noise": self.rivals.noise[:1].clone()}

    @classmethod
    def from_state(cls, state: dict[str, Tensor], scenario_dim: int | None) -> "Memory":
        if set(state) == {"scale"}:
            return cls(float(state["scale"]))
        if set(state) != set(cls.KEYS) or state["rivals"].shape[-1] - 2 != scenario_dim:
            raise ValueError("The saved scale and rivals are incomplete, or belong to a layer for another problem.")
        value, noise = (state[name].to("cpu", torch.float64, copy=True) for name in ("rivals", "rival_noise"))
        return cls(float(state["scale"]), Terms(value, noise.expand(len(value), -1)))


@dataclass(frozen=True)
class Step:
    """The settings of one step of training."""

    tolerance: Tolerance
    rounding: float
    memory: Memory | None
    solve_share: float
    """The share of the draws that is solved. The rest meet only remembered rivals."""
    search_rounds: int
    """How many more solves a draw inside the region gets, to find a nearer rival."""


def margins_by_regrets(program: Program, z: Tensor, scenarios: Scenarios, step: Step) -> tuple[Tensor, Memory | None]:
    """For a program with no margins to differentiate: the allowed regret less the regret, over its typical slope in y.

    That is the margin to first order. Where a constraint that varies is nearer, or broken, its signed distance counts.
    """
    decisions = Decisions(z.clone(), step.rounding, torch.arange(len(z), device=z.device))
    memory = step.memory or Memory(_typical_slope(program, decisions, scenarios))
    found = losses(program, decisions, scenarios, step.tolerance, relaxed=True)
    for warning in found.warnings:
        issue(warning)
    slack = (step.tolerance.allowed(found.optimum) - found.regret[..., 0]) / memory.scale
    to_constraint = program.feasibility_margin(decisions, scenarios)[..., 0]
    is_guided = found.infeasible[..., 0] & (to_constraint < 0)
    return torch.where(is_guided, to_constraint, torch.minimum(slack, to_constraint)), memory


def _typical_slope(program: Program, decisions: Decisions, scenarios: Scenarios) -> float:
    """The root mean square of the regret's gradient in the scenario."""
    with torch.inference_mode(False), torch.enable_grad():
        y = scenarios.y.detach().clone().requires_grad_()
        fixed = replace(decisions, points=decisions.points.detach().clone())
        found = losses(program, fixed, Scenarios(y, scenarios.known.detach().clone()), Tolerance(), relaxed=True)
        if not found.regret.requires_grad:
            raise NoMarginsError(
                "This problem's objective has no gradients, which training needs. State it as a LinearProgram, a "
                "ConvexProgram or a FiniteProblem; or call eval() on the layer to estimate the risk."
            )
        # Where the decision is infeasible the regret has no slope, and the optimum's stands in.
        values = torch.where(found.regret[..., 0].isfinite(), found.regret[..., 0], found.optimum)
        (slopes,) = torch.autograd.grad(values[values.isfinite()].sum(), y)
    return float(slopes.square().sum(2).mean().sqrt()) or 1.0


class TrainingRivals(NamedTuple):
    """Each draw's rival: the nearest inside the region, the optimum outside."""

    witness: Tensor
    inside: Tensor
    settled: Tensor
    """Where there is nothing to differentiate: no rival cuts, or a solve failed."""

    def shaped(self, draws: Tensor) -> "TrainingRivals":
        """From flat rows to the leading axes and the device of `draws`, `[K, B, p]`."""
        return TrainingRivals._make(part.unflatten(0, draws.shape[:2]).to(draws.device) for part in self)

    def settle(self, margins: Tensor) -> Tensor:
        return torch.where(self.settled, torch.where(self.inside, math.inf, -math.inf), margins)


def fade(slope: Tensor, scale: float) -> Tensor:
    """The share of the gradient in `z` to keep. In full it would grow without end as the rival nears the decision."""
    return (slope / (_NEAR * scale)).clamp_max(1).square()


def probed_scale(slopes_at: Callable[[Tensor], tuple[Tensor, float]], y: Tensor) -> float:
    """The draws `y`, `[N, p]`, may all share one optimum, so solve around them, ever farther until optima differ.

    `slopes_at` gives the slopes in y of the gaps between pairs of optima, and the size of the solver's error in them.
    """
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal((_PROBES, y.shape[1]))).to(y.device)
    centre = y.mean(0)
    size = float(y.square().mean().sqrt()) or 1.0
    with silenced():
        for radius in (1.0, 30.0, 1e3):
            # Half keep the draws' signs, which some solvers need.
            probes = torch.cat([centre + radius * size * noise, centre * radius ** noise.tanh() * noise.exp()])
            slopes, error = slopes_at(probes)
            scale = float(slopes.square().mean().sqrt())
            if scale > error:
                return scale
    return 1.0


def remembered(found: Terms, earlier: Terms) -> Terms:
    """The newest distinct rivals, which all get the largest noise of any.

    Rivals whose terms have the same random projection, to 36 bits, are one.
    """
    new = found.value.numpy()
    old = earlier.value.numpy()
    direction = np.random.default_rng(0).uniform(1, 2, new.shape[1])
    projections = np.concatenate([new @ direction, old @ direction])
    mantissa, exponent = np.frexp(projections)
    first = np.unique(np.ldexp(np.round(mantissa * 2.0**36), exponent), return_index=True)[1]
    # A failed solve leaves a row of zeros.
    kept = np.sort(first[projections[first] != 0])[:MOST_REMEMBERED]
    value = np.concatenate([new[kept[kept < len(new)]], old[kept[kept >= len(new)] - len(new)]])
    noise = torch.cat([found.noise, earlier.noise[:1]]).amax(0)
    return Terms(torch.from_numpy(value), noise.expand(len(value), -1))
