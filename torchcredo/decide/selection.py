"""Choosing the least risky of some candidates, and certifying that way of choosing."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.cases import Cases
from .blocks import Columns, Result
from .calibration import Calibration
from .certificates import certify, entry_of
from .plans import Plans
from .policy import Choice, Rule
from .question import Question
from .setting import Method, Setting


def ranking(columns: Columns, first: str) -> Tensor:
    """`[B, D]`: the decisions from best to worst by the column `first`, then by the model's risk, then by the cost."""
    keys = ["objective", "score" if "score" in columns else "mc", first]
    order = columns["objective"].argsort(dim=1, stable=True)
    for key in keys[1:]:
        if key in columns:
            order = order.gather(1, columns[key].gather(1, order).argsort(dim=1, stable=True))
    return order


def least_risky(question: Question, method: Method) -> Result:
    """The column "best", `[B, 1]`, holds each case's choice among the question's plans."""
    tie_break = "score" if method == "calibrated" else "mc"
    wanted = list(dict.fromkeys([method, tie_break, "objective"]))
    return question.answer(wanted, reduce=lambda columns: {"best": ranking(columns, method)[:, :1]})


@dataclass(frozen=True, eq=False, repr=False)
class LeastRisky(Rule):
    """The policy "take the least risky candidate", with its own copy of the model and its own calibration rows."""

    calibration: Calibration | None
    options: Plans
    method: Method

    def __repr__(self) -> str:
        return f"LeastRisky({self.options.width} candidates, method={self.method!r})"

    @property
    def candidates(self) -> Tensor:
        return self.options.points

    def decide(self, cases: Cases) -> Tensor:
        question = Question(self.setting, self.calibration, replace(cases, groups=None, codes=None), self.options)
        return self.candidates[least_risky(question, self.method).columns["best"][:, 0]]


class Selection(NamedTuple):
    """A way of choosing, and an upper limit on the risk of following it."""

    policy: LeastRisky
    """Call it with contexts `[B, q]` for decisions `[B, d]`; with nothing, if there are no covariates."""
    certificate: Tensor


def certified_selection(
    setting: Setting, calibration: Calibration, plans: Plans, method: Method, confidence: float
) -> Selection:
    """With "mc" the policy needs no rows, and all certify it. Otherwise a random half choose and the rest certify."""
    choosing = calibration.frozen(setting).for_choosing()
    policy = LeastRisky(choosing, None, plans, method)
    vouching = calibration
    if method != "mc":
        if len(calibration.rows) < 2:
            raise ValueError(f"method={method!r} needs two calibration rows, one to choose and one to certify.")
        own_rows, other_rows = split_at_random(calibration, len(calibration.rows) // 2, setting.source.seed)
        choice = Choice(calibration.digest, among=1, built_on_rows=True)
        policy = replace(policy, calibration=calibration.part(own_rows, grouped=False), choice=choice)
        vouching = calibration.part(other_rows, grouped=False)
    z = policy if calibration.rows.cases.differ else policy.decide(Cases())
    certificate = certify(entry_of(setting, vouching, z), confidence)[0]
    return Selection(policy, certificate.to(calibration.rows.y.dtype))


def split_at_random(calibration: Calibration, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The places of `count` rows, and of the others."""
    rows = torch.from_numpy(np.random.default_rng(seed).permutation(len(calibration.rows)))
    rows = rows.to(calibration.rows.y.device)
    return rows[:count], rows[count:]
