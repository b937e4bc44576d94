"""The library's rules and scorings as data. A policy of the user's own is known by its decisions in a few rows."""

from typing import Any

import torch

from ..data.cases import EPS, Cases
from ..decide.policy import Policy, Rule, decide
from ..decide.rules import FixedRule, ModelRule
from ..decide.scoring import ExactScoring, OwnSolvesScoring, PoolScoring, Scoring
from ..decide.setting import Setting
from ..programs.base import Decisions
from .rows import plans_from_state, plans_state

State = dict[str, Any]

_PROBED_CASES = 32
_SCORINGS = {"exact": ExactScoring, "own solves": OwnSolvesScoring, "pool": PoolScoring}


def scoring_state(scoring: Scoring) -> State:
    kind = next(name for name, cls in _SCORINGS.items() if isinstance(scoring, cls))
    return {"kind": kind, "pool": scoring.pool.points if isinstance(scoring, PoolScoring) else None}


def scoring_from_state(state: State, setting: Setting) -> Scoring:
    if state["pool"] is not None:
        return PoolScoring(setting, Decisions(state["pool"], EPS))
    return _SCORINGS[state["kind"]](setting)


def policy_state(policy: Policy, setting: Setting, past: Cases) -> State:
    """A rule is data if it was made in `setting`, which is saved beside it."""
    if isinstance(policy, FixedRule):
        return {"kind": "fixed", "point": policy.point, "unit": policy.rounding}
    if isinstance(policy, ModelRule) and _are_alike(policy.setting, setting.for_choosing()):
        return {
            "kind": "model",
            "scoring": scoring_state(policy.scoring),
            "aim": policy.aim,
            "candidates": policy.candidates and plans_state(policy.candidates),
            "fallback": policy.fallback,
            "past": policy.past,
        }
    return {"kind": "own code", "decisions": _probe(policy, setting, past)}


def rule_from_state(state: State, setting: Setting) -> Rule:
    choosing = setting.for_choosing()
    if state["kind"] == "fixed":
        return FixedRule(choosing, state["point"], state["unit"])
    return ModelRule(
        setting=choosing,
        scoring=scoring_from_state(state["scoring"], choosing),
        aim=state["aim"],
        candidates=state["candidates"] and plans_from_state(state["candidates"], setting.problem),
        fallback=state["fallback"],
        past=state["past"],
    )


def is_same_policy(policy: Policy, state: State, setting: Setting, past: Cases) -> bool:
    saved = state["decisions"]
    return torch.allclose(_probe(policy, setting, past), saved, rtol=1e-4, atol=1e-6 * float(saved.abs().max()))


def _are_alike(one: Setting, other: Setting) -> bool:
    return one.source.model is other.source.model and one.key == other.key and one.layout == other.layout


def _probe(policy: Policy, setting: Setting, past: Cases) -> torch.Tensor:
    return decide(setting, policy, past[:: -(-len(past) // _PROBED_CASES)]).points
