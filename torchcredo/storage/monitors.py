"""A monitor in a file: what it started from, its rule, and its ledger of cases."""

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import asdict, fields, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..conformal.calibrators import ConformalQuantile, VennAbers
from ..conformal.online import Alarm, MovingLevel, Surcharge
from ..core.diagnostics import warn, warn_once
from ..core.files import FilePath, locked, write_atomically
from ..data.cases import EPS, Cases
from ..data.labels import label_from_state, label_key, label_state
from ..decide.config import OWN_SOLVES, Config
from ..decide.ledger import Entry, Ledger
from ..decide.planning import least_risky_rule
from ..decide.rules import FixedRule, LeastRiskyRule, Policy, Rule, StochasticRule
from ..decide.simulation import Simulator
from ..decide.stream import Stream
from ..problems import Problem
from ..programs.base import Decisions
from .archive import State, on_device, read_archive, reading, write_archive
from .credos import (
    Snapshot,
    case_label_state,
    decisions_from_state,
    decisions_state,
    snapshot_from_state,
    snapshot_state,
)
from .format2 import OwnOptimaRule, migrated_ledger, migrated_rule
from .own_code import check_policy, probe_policy

_VECTORS = ("known", "decision", "y")


def write_monitor(path: FilePath, stream: Stream, metadata: State) -> None:
    state = snapshot_state(Snapshot(stream.config, None, stream.calibration))
    if state["calibration"] is None:
        raise ValueError("The model has changed since this monitor was made, so it cannot be saved.")
    ledger = stream.ledger
    surcharge, level, alarm = stream.origin
    state["monitor"] = {
        "policy": _policy_state(stream.policy, stream.config, stream.calibration.rows.cases),
        "scoring": stream.simulator and _simulator_state(stream.simulator),
        "evidence": [_evidence_state(group, *pair) for group, pair in stream.calibrators.items()],
        "surcharge": asdict(surcharge),
        "level": asdict(level),
        "alarm": asdict(alarm),
        "waiting": _columns(list(ledger.waiting.values())),
        **{name: _columns(getattr(ledger, name)) for name in ("settled", "closed", "superseded")},
        "missed": list(map(case_label_state, ledger.missed.values())),
        "cases_seen": ledger.cases_seen,
        "name": stream.name,
        "carried": stream.carried,
    }
    with locked(path):
        if _has_gone_further(path, ledger):
            names = (Path(f"{path}.old{number or ''}") for number in count())
            copy = next(name for name in names if not name.exists())
            write_atomically(copy, Path(path).read_bytes())
            warn(f"{path} held a monitor with cases or outcomes that this one lacks. It is kept as {copy}.")
        write_archive(path, state, metadata)


def read_monitor(
    path: FilePath, problem: Problem | None, model: Any, policy: Policy | None, device: torch.device | str | None
) -> tuple[Stream, State]:
    """The stream and the metadata. `problem`, `model` and `policy` are the parts that are the user's code."""
    whole, metadata = read_archive(path)
    if "monitor" not in whole:
        raise ValueError(f"{path} holds a Credo, not a monitor. Read it with Credo.load.")
    snapshot = snapshot_from_state(path, whole, problem, model, device)
    config = snapshot.config.frozen()
    calibration = snapshot.calibration
    with reading(path):
        if calibration is None:
            raise KeyError("calibration")
        state = whole["monitor"]
        rule, scoring = (on_device(state[name], config.device) for name in ("policy", "scoring"))
        own_code = rule["kind"] == "own code"
    if own_code and policy is None:
        raise ValueError(f"{path} does not hold your own code. Pass policy= (the function that it follows) to load.")
    if policy is not None and not own_code:
        raise ValueError(f"{path} holds its own rule. Leave policy out.")
    if policy is not None:
        check_policy(path, policy, rule["decisions"], config, calibration.rows.cases)
    with reading(path), warn_once() as changes:
        policy = policy or _rule(rule, config)
        # That the rule is no longer the certified one must be said at every later loading too.
        calibration.cautions.extend(map(str, changes.values()))
        stream = Stream(
            config=config,
            calibration=calibration,
            policy=policy,
            simulator=scoring and _simulator(scoring, config),
            calibrators={label_from_state(own["group"]): _evidence(own) for own in state["evidence"]},
            origin=(Surcharge(**state["surcharge"]), MovingLevel(**state["level"]), Alarm(**state["alarm"])),
            ledger=_ledger(state, metadata),
            name=state.get("name"),
            carried=state.get("carried", False),
        )
    return stream, metadata


def _has_gone_further(path: FilePath, ledger: Ledger) -> bool:
    """Whether the file holds a monitor with a case or an outcome that the `ledger` has never had."""
    try:
        state, metadata = read_archive(path) if Path(path).is_file() else ({}, {})
        with reading(path):
            old = _ledger(state["monitor"], metadata)
    except (ValueError, OSError):
        return False
    had = defaultdict(list)
    for entry in (*ledger, *ledger.superseded):
        had[label_key(entry.label)].append(entry)
        had[None, entry.case].append(entry)
    for entry in (*old.settled, *old.waiting.values()):
        own = had[(None, entry.case) if entry.label is None else label_key(entry.label)]
        if entry.case in old.waiting:
            is_kept = any(other.y or other.closed or other.checksum == entry.checksum for other in own)
        else:
            is_kept = any(other.same_outcome(entry) if entry.y else other.y or other.closed for other in own)
        if not is_kept:
            return True
    return False


def _ledger(state: State, metadata: State) -> Ledger:
    waiting = {entry.case: entry for entry in _entries(state["waiting"])}
    ledger = Ledger(waiting, _entries(state["settled"]), cases_seen=state["cases_seen"])
    if "closed" not in state:
        return migrated_ledger(ledger, metadata)
    missed = {label_key(label): label for label in map(label_from_state, state["missed"])}
    return replace(ledger, closed=_entries(state["closed"]), superseded=_entries(state["superseded"]), missed=missed)


def _columns(entries: list[Entry]) -> State:
    """A vector that an entry lacks is written as NaN."""
    columns: State = {}
    for name in (field.name for field in fields(Entry) if entries):
        values = [getattr(entry, name) for entry in entries]
        if name in ("label", "group", "corrected"):
            columns[name] = list(map(case_label_state if name == "label" else label_state, values))
            continue
        if name in _VECTORS:
            blank = [math.nan] * max(map(len, values))
            values = [vector or blank for vector in values]
        columns[name] = torch.from_numpy(np.array(values))
    return columns


def _entries(columns: State) -> list[Entry]:
    lists = {}
    for name, values in columns.items():
        lists[name] = list(map(label_from_state, values)) if isinstance(values, list) else values.tolist()
        if name in _VECTORS:
            lists[name] = [vector if vector and not math.isnan(vector[0]) else () for vector in lists[name]]
    return [Entry(**dict(zip(lists, row, strict=True))) for row in zip(*lists.values(), strict=True)]


def _evidence_state(group: Hashable, risk: VennAbers, regret: ConformalQuantile) -> State:
    counts = {"rows": risk.rows[0].long(), "failures": risk.failures[0].long()}
    return {"group": label_state(group), "levels": risk.levels[0], **counts, "excesses": regret.excesses[0]}


def _evidence(state: State) -> tuple[VennAbers, ConformalQuantile]:
    *counts, excesses = (state[name].double()[None] for name in ("levels", "rows", "failures", "excesses"))
    return VennAbers(*counts), ConformalQuantile(excesses)


def _simulator_state(simulator: Simulator) -> State:
    if simulator.pool is not None:
        return {"kind": "pool", "pool": simulator.pool.points}
    return {"kind": "exact" if simulator.exact else "own solves", "pool": None, "solves": simulator.solves}


def _simulator(state: State, config: Config) -> Simulator:
    if state["pool"] is not None:
        return Simulator(config, Decisions(state["pool"], EPS))
    return Simulator(config, solves={"exact": None, "own solves": state.get("solves", OWN_SOLVES)}[state["kind"]])


def _policy_state(policy: Policy, config: Config, past: Cases) -> State:
    """A rule is data if it was made with `config`, which is saved beside it."""
    if isinstance(policy, FixedRule):
        return {"kind": "fixed", "point": policy.point, "unit": policy.rounding}
    if isinstance(policy, OwnOptimaRule):
        return _policy_state(policy.base, config, past) | {"kind": "model", "aim": policy.aim}
    if isinstance(policy, LeastRiskyRule) and _are_alike(policy.config, config):
        return _policy_state(policy.average, config, past) | {
            "kind": "least risky",
            "scoring": _simulator_state(policy.simulator),
            "own_optima": policy.own_optima,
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
    return {"kind": "own code", "decisions": probe_policy(policy, config, past)}


def _rule(state: State, config: Config) -> Rule:
    if state["kind"] == "fixed":
        return FixedRule(config, state["point"], state["unit"])
    candidates = state["candidates"] and decisions_from_state(state["candidates"], config.problem)
    rule = StochasticRule(
        config, state["fallback"], candidates, state["past"], state.get("cvar"), state.get("stretch", 1.0)
    )
    if state["kind"] == "stochastic":
        return rule
    simulator = _simulator(state["scoring"], config)
    if state["kind"] == "least risky":
        return replace(least_risky_rule(rule, simulator), own_optima=state["own_optima"])
    return migrated_rule(least_risky_rule(rule, simulator), state["aim"])


def _are_alike(one: Config, other: Config) -> bool:
    return (
        one.sampler.model is other.sampler.model
        and replace(one, own_solves=other.own_solves).key == other.key
        and one.schema == other.schema
    )
