"""From the analyst's files to a calibrated `Credo`, or from a saved file back to one."""

import argparse
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import models
from ..conformal.checks import check_repeats
from ..core.conversion import rounding_of
from ..core.diagnostics import InfeasibleDecisionError, NotListableError
from ..credo import Credo
from ..problems import FiniteProblem, LinearProgram, Problem
from ..report import Audit
from ..solvers.model_file import read_model
from .arguments import SCENARIO_MODELS, is_model_file
from .covariates import Covariate, read_cases
from .decisions import Decisions, read_decisions, variables_of
from .history import History, read_history
from .messages import Messages, counted, listed
from .tables import Reader, Table

_KEY = "command"
"""Where in `Credo.metadata` the command keeps what it needs to read later files."""
_NO_CASES = "With no --new cases, the results are for all cases together and use no scenario model."


@dataclass
class Study:
    credo: Credo
    x: np.ndarray | None
    """The contexts of the cases to audit."""
    decisions: Decisions | None

    @property
    def candidates(self) -> np.ndarray | None:
        return None if self.decisions is None else np.array(self.decisions.points)

    def audit(self, confidence: float) -> Audit:
        credo = self.credo
        rows = credo.calibration.rows
        if self.x is None and rows.cases.x is not None:
            # The model needs a case to draw for, but the calibration rows can speak for all cases together.
            credo = Credo(credo.problem, epsilon=credo.epsilon, seed=credo.seed).calibrate(rows.y)
        candidates = self.credo.candidates if self.candidates is None else self.candidates
        audit = credo.audit(candidates, x=self.x, confidence=confidence)
        if self.decisions is None or self.decisions.labels is None:
            return audit
        names: dict[tuple[float, ...], list[str]] = {}
        for point, label in zip(audit.decisions.tolist(), self.decisions.labels, strict=True):
            names.setdefault(tuple(point), []).extend(filter(None, [label]))

        def labels(points: torch.Tensor) -> list[str]:
            given = (" = ".join(names.get(tuple(point), [])) for point in points.tolist())
            return [name or default for name, default in zip(given, audit.labels(points), strict=True)]

        return replace(audit, labels=labels)

    def explain_candidates(self, messages: Messages) -> None:
        """Say so if the decisions under audit are only some of the model's, and not the user's own choice."""
        try:
            if self.decisions is None:
                messages.note(f"Decisions: all {len(self.credo.problem.vertices):,} candidates of the model.")
        except NotListableError:
            messages.note(
                f"Decisions: the model's cannot be listed, so the {len(self.credo.candidates)} that were most "
                "often optimal in the fitting rows stand in. Name others with --decisions."
            )

    def selection_certificate(self, confidence: float) -> float:
        """An upper limit on the risk of taking, in each case, the decision with the least `mc` risk."""
        return float(self.credo.certify_selection(self.candidates, confidence=confidence).certificate)


def build_study(arguments: argparse.Namespace, reader: Reader, messages: Messages) -> Study:
    problem, history, new = _read_problem(arguments, reader, messages)
    kept = {"notes": list(messages.notes), "warnings": list(messages.warnings)}
    decisions = _read_audited(arguments.decisions, problem, reader, messages)
    x = None
    if arguments.new:
        names = [covariate.name for covariate in history.covariates]
        x = read_cases(new or reader.table(arguments.new, names, "cases"), history.covariates, messages)
    elif history.covariates:
        messages.note(_NO_CASES)
    told = len(messages.notes), len(messages.warnings)
    credo = _fit_and_calibrate(problem, history, arguments, messages)
    credo.metadata[_KEY] = {
        "covariates": [asdict(covariate) for covariate in history.covariates],
        "decisions": None if decisions is None else asdict(decisions),
        "notes": kept["notes"] + messages.notes[told[0] :],
        "warnings": kept["warnings"] + messages.warnings[told[1] :],
    }
    return Study(credo, x, decisions)


def load_study(arguments: argparse.Namespace, reader: Reader, messages: Messages) -> Study:
    path = Path(arguments.model)
    if not path.exists():
        raise ValueError(f"There is no file {path}. Check the path.")
    credo = Credo.load(path)
    reader.fingerprint(path)
    saved: dict[str, Any] = credo.metadata.get(_KEY) or {}
    calibration = credo.calibration
    if calibration.labels:
        raise ValueError(f"{path} was calibrated by groups, which the command cannot give. Audit it from Python.")
    if arguments.epsilon is not None:
        credo.epsilon = arguments.epsilon
    messages.note(
        f"Saved audit: {path}, calibrated on {counted(len(calibration.rows), 'row')}, epsilon {credo.epsilon:g}."
    )
    for note in saved.get("notes", [f"Sense: {_sense(credo.problem.maximize)}."]):
        messages.note(note)
    for warning in saved.get("warnings", []):
        messages.warn(warning)
    decisions = _read_audited(arguments.decisions, credo.problem, reader, messages)
    if decisions is None and saved.get("decisions"):
        decisions = Decisions(**saved["decisions"])
    if not arguments.new:
        if calibration.rows.cases.x is not None:
            messages.note(_NO_CASES)
        return Study(credo, None, decisions)
    if calibration.rows.cases.x is None:
        raise ValueError(f"{path} was saved without covariates, so all cases are alike to it. Leave out --new.")
    covariates = [Covariate(**fields) for fields in saved.get("covariates", [])] or _numeric_covariates(credo, path)
    table = reader.table(arguments.new, [covariate.name for covariate in covariates], "cases")
    return Study(credo, read_cases(table, covariates, messages), decisions)


def _numeric_covariates(credo: Credo, path: Path) -> list[Covariate]:
    """Those of a `Credo` that was saved from Python."""
    names = credo.layout.names("x")
    x = credo.calibration.rows.cases.x
    if names is None or x is None:
        raise ValueError(f"The covariates in {path} have no names. Fit and calibrate with x as a DataFrame.")
    spans = torch.stack(x.aminmax(dim=0), 1).tolist()
    return [Covariate(name, span=span) for name, span in zip(names, spans, strict=True)]


def _read_problem(
    arguments: argparse.Namespace, reader: Reader, messages: Messages
) -> tuple[Problem, History, Table | None]:
    """The problem, its history, and the new cases if they had to be read to learn the covariates."""
    covariates, candidates = arguments.covariates or [], None
    if is_model_file(arguments.model):
        model = read_model(Path(arguments.model))
        variables, maximize = model.names, model.maximize if arguments.maximize is None else arguments.maximize
        reader.fingerprint(Path(arguments.model))
        table = reader.table(arguments.history, variables)
    else:
        table = reader.table(arguments.history, reader.words(arguments.model))
        candidates = reader.table(arguments.model, table.header, "decisions")
        variables, maximize = variables_of(candidates, table), bool(arguments.maximize)
    size = counted(len(variables), "variable")
    size = size if candidates is None else f"{counted(len(candidates.rows), 'candidate')} with {size}"
    messages.note(f"Model: {arguments.model}, {size}. Sense: {_sense(maximize)}.")
    new = reader.table(arguments.new, table.header, "cases") if arguments.new and not covariates else None
    history = read_history(
        table,
        variables,
        covariates,
        new,
        messages,
        keep_costs=arguments.keep_costs,
        blanks_are_zero=arguments.blanks == "zero",
    )
    if candidates is not None:
        rows = read_decisions(candidates, variables, messages)
        problem = FiniteProblem(rows.points, maximize=maximize, names=variables)
        if rows.labels is not None:
            problem.labels = [label or problem.label(z) for label, z in zip(rows.labels, rows.points, strict=True)]
        return problem, history, new
    typical = dict(zip(history.variables, history.y.mean(axis=0), strict=True))
    if arguments.maximize is None and ".mps" in arguments.model.lower() and model.looks_negated(typical):
        messages.warn(
            f"Every cost in {arguments.model} has the opposite sign to its column in {table.name}, as when CPLEX "
            "exports a maximisation negated. If so, export an LP file in its place; if not, pass --minimize."
        )
    program = LinearProgram.from_file(arguments.model, uncertain=history.variables, maximize=arguments.maximize)
    uncertain = set(history.variables)
    if fixed := [name for name in variables if name not in uncertain]:
        text = f"{table.name} has no column for {listed(fixed)}, so the model file's cost is taken as certain there."
        # A variable that costs nothing is usually a helper in the constraints, with no cost to be unsure of.
        (messages.warn if program.cost.any() else messages.note)(text)
        alike = {word.casefold(): word for word in history.variables}
        for name in fixed[:200]:
            # Numbered variables are all alike on purpose.
            for close in get_close_matches(name.casefold(), alike, 1, 0.85) if name.isalpha() else ():
                messages.warn(
                    f"{arguments.model} has both {name!r} and {alike[close]!r}. If one is a slip for the other, it "
                    "is a new variable that costs nothing, and the risk may be too low."
                )
    return program, history, new


def _read_audited(source: str | None, problem: Problem, reader: Reader, messages: Messages) -> Decisions | None:
    if source is None:
        return None
    if problem.names is None:
        raise ValueError("The saved problem's variables have no names, so --decisions cannot be matched to them.")
    decisions = read_decisions(reader.table(source, problem.names, "decisions"), problem.names, messages)
    points = torch.tensor(decisions.points, dtype=torch.float64, device="cpu")
    try:
        problem.checked(points, rounding_of(points))
    except InfeasibleDecisionError as error:
        raise ValueError(f"{decisions.places[error.row]} is infeasible: {error.reason}") from None
    messages.note(f"Decisions: {counted(len(points), 'row')} of {source}.")
    return decisions


def _fit_and_calibrate(problem: Problem, history: History, arguments: argparse.Namespace, messages: Messages) -> Credo:
    y, x, rows = history.y, history.x, len(history.y)
    settings = {"epsilon": arguments.epsilon or 0.0, "num_samples": arguments.samples, "seed": arguments.seed}
    if arguments.train_fraction == 0:
        messages.note(f"Rows: all {rows:,} calibrate; no scenario model is fitted.")
        if x is not None:
            messages.warn("With --train-fraction 0 the covariates are not used, so every case gets the same numbers.")
        return Credo(problem, **settings).calibrate(y, x=x)
    count = min(round(arguments.train_fraction * rows), rows - 1)
    if count < 2:
        raise ValueError(
            f"--train-fraction {arguments.train_fraction:g} of {counted(rows, 'row')} leaves {count} to fit on, and "
            "it takes 2. Give more rows or a larger fraction, or --train-fraction 0 to fit no model."
        )
    check_repeats(y if x is None else np.column_stack([y, x]))
    # Each part keeps the file's order, in which calibration looks for drift.
    train, held = map(np.sort, np.split(np.random.default_rng(arguments.seed).permutation(rows), [count]))
    messages.note(
        f"Rows: {rows:,}, split at random with seed {arguments.seed}: {count:,} fit the {arguments.scenario_model} "
        f"model and {len(held):,} calibrate."
    )
    model = getattr(models, SCENARIO_MODELS[arguments.scenario_model])(seed=arguments.seed)
    credo = Credo(problem, model, **settings).fit(y[train], x=None if x is None else x[train])
    return credo.calibrate(y[held], x=None if x is None else x[held])


def _sense(maximize: bool) -> str:
    return "maximize" if maximize else "minimize"
