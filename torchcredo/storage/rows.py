"""Rows and calibrations as JSON values and tensors. A key that format 1 lacks is read as None."""

from dataclasses import replace
from typing import Any

from ..core.labels import label_from_state, label_state
from ..data.cases import Cases, Rows
from ..data.conversion import as_rows, as_tensor, rounding_of
from ..decide.calibration import Calibration, Pick
from ..problems import Problem
from ..programs.base import Decisions

State = dict[str, Any]


def rows_state(rows: Rows) -> State:
    cases = rows.cases
    return {
        "y": rows.y,
        "x": cases.x,
        "known": cases.known,
        "samples": cases.samples,
        "unit": rows.rounding,
        "samples_unit": cases.sample_rounding,
    }


def rows_from_state(state: State, problem: Problem) -> Rows:
    y = as_rows(state["y"], "y", width=problem.scenario_dim)
    samples = state.get("samples")
    _check_lengths(y, state["x"], state.get("known"), None if samples is None else samples[0])
    cases = Cases(len(y), state["x"], state.get("known"), samples, state.get("samples_unit", 0.0))
    return Rows(y, state.get("unit", rounding_of(y)), cases)


def calibration_state(calibration: Calibration) -> State:
    logged = calibration.logged
    return rows_state(calibration.rows) | {
        "scores": calibration.distances,
        "groups": calibration.rows.cases.codes,
        "labels": [label_state(label) for label in calibration.labels],
        "logged": logged and decisions_state(logged),
        "warnings": calibration.cautions,
        "picks": [pick._asdict() for pick in calibration.picks],
    }


def calibration_from_state(state: State, problem: Problem, training: Rows | None) -> Calibration:
    rows = rows_from_state(state, problem)
    logged = state["logged"]
    codes = state["groups"]
    _check_lengths(rows.y, state["scores"], codes, logged and logged["owner"])
    labels = [label_from_state(label) for label in state["labels"]]
    if codes is not None:
        rows = replace(rows, cases=replace(rows.cases, codes=codes, groups=[labels[code] for code in codes.tolist()]))
    return Calibration(
        rows=rows,
        labels=labels,
        distances=state["scores"],
        logged=logged and decisions_from_state(logged, problem),
        training=training,
        cautions=list(state["warnings"]),
        picks=[Pick(pick["point"], pick["others"]) for pick in state.get("picks", [])],
    )


def decisions_state(decisions: Decisions) -> State:
    return {"points": decisions.points, "unit": decisions.rounding, "owner": decisions.assignment}


def decisions_from_state(state: State, problem: Problem) -> Decisions:
    return replace(problem.checked(state["points"], state["unit"]), assignment=state["owner"])


def _check_lengths(y: Any, *columns: Any) -> None:
    if any(column is not None and len(as_tensor(column, "A column")) != len(y) for column in columns):
        raise ValueError("the arrays of the rows differ in length")
