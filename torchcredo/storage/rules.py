"""The library's rules and simulators as data. A policy of the user's own is known by its decisions in a few rows."""

from dataclasses import replace
from typing import Any

import torch

from ..core.diagnostics import warn
from ..data.cases import EPS, Cases
from ..decide.config import OWN_SOLVES, Config, points_of
from ..decide.planning import least_risky_rule
from ..decide.rules import FixedRule, LeastRiskyRule, Policy, Rule, StochasticRule, decide
from ..decide.simulation import Simulator
from ..programs.base import Decisions
from .rows import decisions_from_state, decisions_state

State = dict[str, Any]

_PROBED_CASES = 32


def simulator_state(simulator: Simulator) -> State:
    if simulator.pool is not None:
        return {"kind": "pool", "pool": simulator.pool.points}
    return {"kind": "exact" if simulator.exact else "own solves", "pool": None, "solves": simulator.solves}


def simulator_from_state(state: State, config: Config) -> Simulator:
    if state["pool"] is not None:
        return Simulator(config, Decisions(state["pool"], EPS))
    return Simulator(config, solves={"exact": None, "own solves": state.get("solves", OWN_SOLVES)}[state["kind"]])


def policy_state(policy: Policy, config: Config, past: Cases) -> State:
    """A rule is data if it was made with `config`, which is saved beside it."""
    if isinstance(policy, FixedRule):
        return {"kind": "fixed", "point": policy.point, "unit": policy.rounding}
    if isinstance(policy, LeastRiskyRule) and _are_alike(policy.config, config):
        return policy_state(policy.average, config, past) | {
            "kind": "least risky",
            "scoring": simulator_state(policy.simulator),
        }
    if isinstance(policy, StochasticRule) and _are_alike(policy.config, config):
        return {
            "kind": "stochastic",
            "candidates": policy.candidates and decisions_state(policy.candidates),
            "fallback": policy.fallback,
            "past": policy.past,
            "cvar": policy.cvar,
            "stretch": policy.stretch,
        }
    return {"kind": "own code", "decisions": _probe(policy, config, past)}


def rule_from_state(state: State, config: Config) -> Rule:
    if state["kind"] == "fixed":
        return FixedRule(config, state["point"], state["unit"])
    candidates = state["candidates"] and decisions_from_state(state["candidates"], config.problem)
    rule = StochasticRule(
        config, state["fallback"], candidates, state["past"], state.get("cvar"), state.get("stretch", 1.0)
    )
    if state["kind"] == "stochastic":
        return rule
    simulator = simulator_from_state(state["scoring"], config)
    if state["kind"] == "least risky":
        return least_risky_rule(rule, simulator)
    return _from_format_two(rule, simulator, state["aim"])


def _from_format_two(average: StochasticRule, simulator: Simulator, aim: str) -> Rule:
    """Such a rule chose among common candidates where it had any, and otherwise among single scenarios' optima."""
    config = average.config
    least_risky = least_risky_rule(average, simulator)
    affine = config.program.is_affine
    if least_risky.candidates is None and (not affine or (aim == "risk" and config.problem.constraints_vary)):
        warn(
            "This monitor's rule has changed: it now solves the stochastic program, where it chose among the optima of "
            "single scenarios. Its past and its waiting cases are kept, but its certificate is the old rule's.",
            remedy="For a certificate of the new rule, start a monitor from new advice.",
        )
    if aim == "risk":
        return least_risky
    return average if affine else replace(average, candidates=least_risky.candidates)


def is_same_policy(policy: Policy, state: State, config: Config, past: Cases) -> bool:
    saved = state["decisions"]
    return torch.allclose(_probe(policy, config, past), saved, rtol=1e-4, atol=1e-6 * float(saved.abs().max()))


def _are_alike(one: Config, other: Config) -> bool:
    return (
        one.sampler.model is other.sampler.model
        and replace(one, own_solves=other.own_solves).key == other.key
        and one.schema == other.schema
    )


def _probe(policy: Policy, config: Config, past: Cases) -> torch.Tensor:
    return points_of(decide(config, policy, past[:: -(-len(past) // _PROBED_CASES)]))
