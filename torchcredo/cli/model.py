"""The problem that MODEL states, with the past cases that HISTORY holds for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from ..data.tables import Table
from ..data.tables.messages import counted, listed
from ..io.model import ModelFile
from ..io.model_file import read_model
from ..problems import FiniteProblem, LinearProgram, Problem
from ..problems.linear.named import matching
from .arguments import is_model_file
from .decisions import is_fixed_cost, read_decisions, variables_of
from .history import History, Inputs, read_history
from .run import Run

_MOST_COMPARED = 200


@dataclass
class Model:
    problem: Problem
    history: History
    new: Table | None
    """The new cases, if they had to be read to learn the covariates."""


def read_problem(run: Run) -> Model:
    return _from_file(run) if is_model_file(run.arguments.model) else _from_candidates(run)


def sense(maximize: bool) -> str:
    return "maximize" if maximize else "minimize"


def _from_candidates(run: Run) -> Model:
    source = run.arguments.model
    maximize = bool(run.arguments.maximize)
    table = run.reader.table(run.arguments.history, run.reader.words(source))
    candidates = run.reader.table(source, table.header, "decisions")
    variables = variables_of(candidates, table)
    size = f"{counted(len(candidates.rows), 'candidate')} with {counted(len(variables), 'variable')}"
    run.messages.note(f"Model: {source}, {size}. Sense: {sense(maximize)}.")
    history, new = _history(run, table, Inputs(variables))
    fixed = [name for name in variables if name not in history.uncertain and is_fixed_cost(name)]
    if fixed:
        run.messages.note(f"Fixed cost: {listed(fixed)}, {'taken from the gain' if maximize else 'added to the cost'}.")
    rows = read_decisions(candidates, variables, run.messages)
    certain = dict.fromkeys(fixed, -1.0 if maximize else 1.0)
    problem = FiniteProblem(rows.points, maximize=maximize, names=variables, certain=certain)
    if rows.labels is not None:
        problem.labels = [label or problem.label(z) for label, z in zip(rows.labels, rows.points, strict=True)]
    return Model(problem, history, new)


def _from_file(run: Run) -> Model:
    arguments = run.arguments
    source = arguments.model
    model = read_model(Path(source))
    run.reader.fingerprint(Path(source))
    recourse = _named(arguments.recourse, model.names, "--recourse", f"variable of {source}")
    inputs = Inputs(model.names, model.constraint_names)
    inputs.known = _named(arguments.known, inputs.names, "--known", f"variable or constraint of {source}")
    table = run.reader.table(arguments.history, inputs.names)
    maximize = model.maximize if arguments.maximize is None else arguments.maximize
    run.messages.note(f"Model: {source}, {counted(len(model.names), 'variable')}. Sense: {sense(maximize)}.")
    if recourse:
        run.messages.note(f"Recourse: {listed(recourse, 6)}.")
    history, new = _history(run, table, inputs)
    program = LinearProgram.from_file(
        source, uncertain=history.uncertain, known=inputs.known, recourse=recourse, maximize=arguments.maximize
    )
    _check_signs(run, model, history, table)
    _check_certain_costs(run, model, [*history.uncertain, *inputs.known], table)
    if not recourse and not set(history.uncertain) <= set(model.names):
        run.messages.warn(
            "A right-hand side is uncertain but every variable is decided beforehand, so a plan fails whenever it "
            "breaks a constraint. Name the variables that can still be chosen afterwards in --recourse."
        )
    return Model(program, history, new)


def _history(run: Run, table: Table, inputs: Inputs) -> tuple[History, Table | None]:
    arguments = run.arguments
    tells_covariates = arguments.new and not arguments.covariates and not arguments.forecasts
    new = run.reader.table(arguments.new, table.header, "cases") if tells_covariates else None
    history = read_history(
        table,
        inputs,
        arguments.covariates,
        new,
        run.messages,
        keep_costs=arguments.keep_costs,
        blanks_are_zero=arguments.blanks == "zero",
    )
    return history, new


def _named(patterns: Sequence[str], names: Sequence[str], option: str, kind: str) -> list[str]:
    """In the model's order. Case matters only where it tells names apart."""
    exact = {name: number for number, name in enumerate(names)}
    folded = {name.casefold(): number for name, number in exact.items()}
    numbers: set[int] = set()
    for pattern in patterns:
        found = matching(pattern, exact) or matching(pattern.casefold(), folded)
        if not found:
            raise ValueError(f"{option} {pattern!r} matches no {kind}. Choose among {listed(names, 8)}.")
        numbers.update(found)
    return [names[number] for number in sorted(numbers)]


def _check_signs(run: Run, model: ModelFile, history: History, table: Table) -> None:
    source = run.arguments.model
    variables = set(model.names)
    means = zip(history.uncertain, history.y.mean(axis=0), strict=True)
    typical = {name: mean for name, mean in means if name in variables}
    if typical and run.arguments.maximize is None and ".mps" in source.lower() and model.looks_negated(typical):
        run.messages.warn(
            f"Every cost in {source} has the opposite sign to its column in {table.name}, as when CPLEX exports a "
            "maximisation negated. If so, export an LP file in its place; if not, pass --minimize."
        )


def _check_certain_costs(run: Run, model: ModelFile, supplied: list[str], table: Table) -> None:
    varying = set(supplied).intersection(model.names)
    fixed = {name: cost for name, cost in zip(model.names, model.cost, strict=True) if name not in varying}
    if not fixed:
        return
    text = f"{table.name} has no column for {listed(list(fixed))}, so the model file's cost is taken as certain there."
    # A variable that costs nothing is usually a helper; and where only demands vary, no cost is a placeholder.
    (run.messages.warn if varying and any(fixed.values()) else run.messages.note)(text)
    alike = {name.casefold(): name for name in varying}
    # Numbered variables are all alike on purpose.
    for name in filter(str.isalpha, list(fixed)[:_MOST_COMPARED]):
        for close in get_close_matches(name.casefold(), alike, 1, 0.85):
            run.messages.warn(
                f"{run.arguments.model} has both {name!r} and {alike[close]!r}. If one is a slip for the other, it is "
                "a new variable that costs nothing, and the risk may be too low."
            )
