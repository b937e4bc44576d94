"""The command's arguments. Nothing heavy is imported here, so `--help` and usage errors answer at once."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..version import __version__
from .options import add_audit_options, add_backtest_options, add_monitor_options

_FORMATS = {".html": "table", ".htm": "table", ".txt": "table", ".csv": "csv", ".json": "json"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet")
# A saved audit has fixed these, so their defaults are filled in only after checking that they were not given.
_FIT_DEFAULTS: dict[str, object] = {
    "covariates": None,
    "maximize": None,
    "scenario_model": "residual",
    "train_fraction": 0.5,
    "samples": 200,
    "seed": 0,
    "save": None,
    "keep_costs": False,
    "blanks": None,
    "recourse": [],
    "known": [],
}
_TABLE_OPTIONS = ("model", "history", "decisions", "new", "forecasts", "outcomes")
_EXAMPLES = {
    "audit": """examples:
  torchcredo audit plan.lp costs.xlsx --epsilon 5% --out report.html
  torchcredo audit plan.lp costs.csv --covariates weather,load --new today.csv --save plan.credo
  torchcredo audit plan.credo --new tomorrow.csv
  torchcredo audit sites.lp demand.csv --recourse 'ship*' --decisions today.csv --advice""",
    "backtest": """example:
  torchcredo backtest plan.lp costs.csv --covariates weather,load --out backtest.html --save plan.monitor""",
    "monitor": """example:
  torchcredo monitor plan.monitor --outcomes yesterday.csv --new today.csv""",
}
_EPILOG = """A table is CSV or TSV (gzipped or not), Excel, OpenDocument or Parquet.
book.xlsx#Costs picks a sheet, and - reads standard input.
Exit codes: 0 done, 1 bad input or a failed solve, 2 wrong usage, 3 a monitor's alarm is on."""
_COMMANDS = {
    "audit": (
        "say what to do, and rank decisions by their risk of not being optimal",
        "%(prog)s MODEL HISTORY [options]\n       %(prog)s SAVED [--new FILE] [options]",
        add_audit_options,
    ),
    "backtest": (
        "run through the past cases by date, and set the stated risk against what happened",
        "%(prog)s MODEL HISTORY [options]",
        add_backtest_options,
    ),
    "monitor": (
        "feed a saved monitor the latest outcomes and new cases",
        "%(prog)s SAVED [--outcomes FILE] [--new FILE] [options]",
        add_monitor_options,
    ),
}


def sources(arguments: argparse.Namespace) -> list[str]:
    """The files that the command reads."""
    return [source for name in _TABLE_OPTIONS if (source := getattr(arguments, name, None))]


def is_model_file(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith((".lp", ".mps"))


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="torchcredo", description="How likely is a decision to turn out not optimal? Start with: torchcredo demo"
    )
    parser.add_argument("--version", action="version", version=f"torchcredo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "run an example: which of three patients to treat"
    demo = commands.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    demo.add_argument("--out", type=Path, metavar="DIR", help="also write its input files and command, as a template")
    for name, (summary, usage, add_options) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            usage=usage,
            epilog=f"{_EXAMPLES[name]}\n\n{_EPILOG}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        add_options(command)
        if words and words[0] == name:
            # Plain parsing would take an option between MODEL and HISTORY to mean that HISTORY is left out.
            arguments = command.parse_intermixed_args(words[1:], argparse.Namespace(command=name))
            _complete(arguments, command)
            return arguments
    return parser.parse_args(words)


def _complete(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse options that contradict each other, and fill in the defaults."""
    if sources(arguments).count("-") > 1:
        parser.error("only one table can come from standard input")
    if arguments.format is None:
        suffix = arguments.out.suffix.lower() if arguments.out else ""
        if suffix and suffix not in _FORMATS:
            parser.error(f"--out cannot write {suffix}: end its name in .html, .csv, .json or .txt, or give --format")
        arguments.format = _FORMATS.get(suffix, "table")
    if arguments.command == "monitor":
        return
    given = [name for name in _FIT_DEFAULTS if getattr(arguments, name) is not None]
    if mistake := _misplaced_file(arguments, given) or _contradiction(arguments):
        parser.error(mistake)
    vars(arguments).update({name: value for name, value in _FIT_DEFAULTS.items() if name not in given})


def _misplaced_file(arguments: argparse.Namespace, given: list[str]) -> str | None:
    if arguments.history is not None:
        if arguments.model.lower().endswith(".credo"):
            return "a saved audit holds its history already; give it new cases with: audit SAVED --new FILE"
        return "the model file comes first: MODEL HISTORY" if is_model_file(arguments.history) else None
    is_table = arguments.model == "-" or arguments.model.lower().removesuffix(".gz").endswith(_TABLE_SUFFIXES)
    if is_table or is_model_file(arguments.model):
        return "HISTORY, the table of past costs, is missing"
    if given:
        option = "minimize" if given[0] == "maximize" and not arguments.maximize else given[0].replace("_", "-")
        return f"--{option} needs MODEL and HISTORY: a saved audit is already fitted and calibrated"
    return None


def _contradiction(arguments: argparse.Namespace) -> str | None:
    has_cases = arguments.command == "backtest" or arguments.new or arguments.save
    for option in ("covariates", "known"):
        if getattr(arguments, option) and not has_cases:
            return f"--{option} needs --new FILE, with their values in the cases to audit, or --save PATH"
    if (arguments.recourse or arguments.known) and not is_model_file(arguments.model):
        return "--recourse and --known need an MPS or LP file as MODEL"
    if arguments.train_fraction == 0 and arguments.scenario_model:
        return "--train-fraction 0 fits no model, so leave out --scenario-model"
    if arguments.forecasts and (arguments.scenario_model or arguments.covariates or arguments.samples):
        return "--forecasts stands in for a model, so leave out --scenario-model, --covariates and --samples"
    return None
