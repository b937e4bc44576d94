"""A monitor's stream of cases as data."""

from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from ..conformal.calibrators import ConformalQuantile, VennAbers
from ..conformal.online import Alarm, MovingLevel, Surcharge
from ..core.files import FilePath
from ..core.labels import label_from_state, label_state
from ..decide.rules import Policy
from ..decide.stream import Settled, Stream, Waiting
from .archive import on_device
from .rules import is_same_policy, policy_state, rule_from_state, simulator_from_state, simulator_state
from .saving import Snapshot, reading

State = dict[str, Any]


def stream_state(stream: Stream) -> State:
    return {
        "policy": policy_state(stream.policy, stream.config, stream.calibration.rows.cases),
        "scoring": stream.simulator and simulator_state(stream.simulator),
        "evidence": [
            {"group": label_state(group), **_calibrators_state(*own)} for group, own in stream.calibrators.items()
        ],
        "surcharge": asdict(stream.surcharge),
        "level": asdict(stream.level),
        "alarm": asdict(stream.alarm),
        "waiting": _columns(Waiting._fields, stream.waiting),
        "settled": _columns(Settled._fields, stream.settled),
        "cases_seen": stream.cases_seen,
    }


def stream_from_state(path: FilePath, state: State, snapshot: Snapshot, policy: Policy | None) -> Stream:
    """`policy` is the user's own, if the stream followed one."""
    config = snapshot.config
    calibration = snapshot.calibration
    with reading(path):
        if calibration is None:
            raise KeyError("calibration")
        placed = on_device({name: state[name] for name in ("policy", "scoring")}, config.device)
        own_code = placed["policy"]["kind"] == "own code"
    if own_code and policy is None:
        raise ValueError(f"{path} does not hold your own code. Pass policy= (the function that it follows) to load.")
    if policy is not None and not own_code:
        raise ValueError(f"{path} holds its own rule. Leave policy out.")
    if policy is not None and not is_same_policy(policy, placed["policy"], config, calibration.rows.cases):
        raise ValueError(f"policy is not the one saved in {path}: it takes other decisions. Pass the same policy.")
    with reading(path):
        return Stream(
            config=config,
            calibration=calibration,
            policy=policy or rule_from_state(placed["policy"], config),
            simulator=placed["scoring"] and simulator_from_state(placed["scoring"], config),
            calibrators={label_from_state(own["group"]): _calibrators(own) for own in state["evidence"]},
            surcharge=Surcharge(**state["surcharge"]),
            level=MovingLevel(**state["level"]),
            alarm=Alarm(**state["alarm"]),
            waiting=deque(Waiting(*row) for row in _rows(Waiting._fields, state["waiting"])),
            settled=[Settled(*row) for row in _rows(Settled._fields, state["settled"])],
            cases_seen=state["cases_seen"],
        )


def _calibrators_state(risk: VennAbers, regret: ConformalQuantile) -> State:
    counts = {"rows": risk.rows[0].long(), "failures": risk.failures[0].long()}
    return {"levels": risk.levels[0], **counts, "excesses": regret.excesses[0]}


def _calibrators(state: State) -> tuple[VennAbers, ConformalQuantile]:
    *counts, excesses = (state[name].double()[None].clone() for name in ("levels", "rows", "failures", "excesses"))
    return VennAbers(*counts), ConformalQuantile(excesses)


def _columns(names: Sequence[str], rows: Sequence[tuple[Any, ...]]) -> State:
    columns: State = {}
    for place, name in enumerate(names):
        values = [row[place] for row in rows]
        if name == "label":
            columns[name] = [_case_label_state(label) for label in values]
        elif name == "group":
            columns[name] = [label_state(label) for label in values]
        else:
            columns[name] = torch.from_numpy(np.array(values))
    return columns


def _rows(names: Sequence[str], columns: State) -> list[tuple[Any, ...]]:
    lists = [
        list(map(label_from_state, columns[name])) if isinstance(columns[name], list) else columns[name].tolist()
        for name in names
    ]
    return list(zip(*lists, strict=True))


def _case_label_state(label: Hashable) -> Any:
    """A case's label is only shown, so text will do for one that cannot be saved."""
    try:
        return label_state(label)
    except ValueError:
        return str(label)
