"""Policies: the user's functions from cases to decisions, and the library's own rules."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import ReusedRowsWarning, warn
from ..data.cases import Cases
from ..data.conversion import ArrayLike
from ..data.schema import Given, Layout
from .calibration import Calibration
from .plans import Plans
from .setting import Setting

Policy = Callable[..., Any]

_vouching: ContextVar[Calibration | None] = ContextVar("vouching", default=None)


class Choice(NamedTuple):
    """What a rule owes to some calibration rows."""

    digest: bytes
    among: int
    """How many rules it was picked from."""
    built_on_rows: bool
    """Whether some of the rows went into the rule itself, so that they cannot vouch for it."""


@dataclass(frozen=True, eq=False)
class Rule(ABC):
    """A policy that is a fixed function of the case: of neither its place in a batch nor a later fit."""

    setting: Setting
    choice: Choice | None = field(default=None, kw_only=True)

    def __call__(self, x: ArrayLike = None, known: ArrayLike = None, *, samples: ArrayLike = None) -> Tensor:
        """The decisions `[B, d]` for cases given as to `Credo.risk`; `[d]` if nothing tells cases apart."""
        layout = self.setting.layout
        cases = layout.read_cases(self.setting.problem, Given(x, known, samples))
        points = self.decide(self.as_its_own(cases, layout)).to(layout.dtype or torch.float64, copy=True)
        return points if cases.count else points[0]

    def as_its_own(self, cases: Cases, layout: Layout) -> Cases:
        """Cases that were read in this `layout`, in the form of those for which the rule was made."""
        own = self.setting.layout
        return own.thinned(own.adopted(cases, layout))

    @abstractmethod
    def decide(self, cases: Cases) -> Tensor:
        """`[B, d]`, in float64."""

    def plans(self, cases: Cases) -> Plans:
        """The decisions, checked."""
        return self.setting.read_paired(self.decide(cases), len(cases), "The policy")


def decide(setting: Setting, policy: Policy, cases: Cases) -> Plans:
    """The policy's decisions in these cases, checked."""
    if isinstance(policy, Rule):
        cases = policy.as_its_own(cases, setting.layout)
        if policy.setting.problem is setting.problem:
            return policy.plans(cases)
        return setting.read_paired(policy.decide(cases), len(cases), "The policy")
    if cases.x is None and cases.known is None:
        raise ValueError("A policy needs contexts. Pass x to calibrate and here, or pass the decision itself.")
    x = None if cases.x is None else cases.x.clone()
    with torch.no_grad():
        points = policy(x) if cases.known is None else policy(x, cases.known.clone())
    return setting.read_paired(points, len(cases), "The policy")


def decide_in_rows(setting: Setting, policy: Policy, calibration: Calibration) -> Plans:
    """The same in the rows that are to vouch for the policy, with a warning if it makes use of them."""
    cases = calibration.rows.cases
    if isinstance(policy, Rule):
        choice = policy.choice
        if choice is not None and choice.built_on_rows and choice.digest == calibration.digest:
            _warn_of_self_vouching()
        return calibration.records.get((policy, setting.key), lambda: decide(setting, policy, cases))
    token = _vouching.set(calibration)
    try:
        return decide(setting, policy, cases)
    finally:
        _vouching.reset(token)


def passed_over(policy: Policy, calibration: Calibration) -> int:
    """How many other rules lost to this one in a choice that was made with these rows."""
    choice = policy.choice if isinstance(policy, Rule) else None
    return choice.among - 1 if choice is not None and choice.digest == calibration.digest else 0


def is_vouching(calibration: Calibration) -> bool:
    """Whether the running code is a policy that these rows are to vouch for."""
    return _vouching.get() is calibration


def check_not_vouching(calibration: Calibration) -> None:
    if is_vouching(calibration):
        _warn_of_self_vouching()


def _warn_of_self_vouching() -> None:
    warn(
        "The policy uses the calibration rows that are to vouch for it, so its risk may be too low.",
        ReusedRowsWarning,
        remedy="Quote the certificate from recommend or certify_selection, which keep the two apart.",
    )
