"""The command's arguments. Nothing heavy is imported here, so `--help` and usage errors answer at once."""

import argparse
import codecs
import csv
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..version import __version__

SCENARIO_MODELS = {
    "residual": "ResidualModel",
    "gaussian-mixture": "GaussianMixture",
    "mixture-density": "MixtureDensityNetwork",
    "vae": "VAE",
    "point": "PointModel",
}
_FORMATS = {".html": "table", ".htm": "table", ".txt": "table", ".csv": "csv", ".json": "json"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet")
# A saved audit has fixed these, so their defaults are filled in only after checking that they were not given.
_FIT_DEFAULTS = {
    "covariates": None,
    "maximize": None,
    "scenario_model": "residual",
    "train_fraction": 0.5,
    "samples": 200,
    "seed": 0,
    "save": None,
    "keep_costs": False,
    "blanks": None,
}
_EXAMPLES = """examples:
  torchcredo audit plan.lp costs.xlsx --out report.html
  torchcredo audit plan.lp costs.csv --covariates weather,load --new today.csv --save plan.credo
  torchcredo audit plan.credo --new tomorrow.csv

A table is CSV or TSV (gzipped or not), Excel, OpenDocument or Parquet.
book.xlsx#Costs picks a sheet, and - reads standard input.
Exit codes: 0 done, 1 bad input or a failed solve, 2 wrong usage."""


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
    summary = "audit an example: which of three patients to treat"
    demo = commands.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    demo.add_argument("--out", type=Path, metavar="DIR", help="also write its input files and command, as a template")
    audit = commands.add_parser(
        "audit",
        help="audit decisions from a model file and a table of past costs",
        description="Rank decisions by their risk of not being optimal, from a model and a table of past costs.",
        usage="%(prog)s MODEL HISTORY [options]\n       %(prog)s SAVED [--new FILE] [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_audit_arguments(audit)
    if words and words[0] == "audit":
        # Plain parsing would take an option between MODEL and HISTORY to mean that HISTORY is left out.
        arguments = audit.parse_intermixed_args(words[1:], argparse.Namespace(command="audit"))
        _complete(arguments, audit)
        return arguments
    return parser.parse_args(words)


def _add_audit_arguments(audit: argparse.ArgumentParser) -> None:
    add = audit.add_argument
    add("model", metavar="MODEL", help="an MPS or LP file, a table of candidate decisions, or a file from --save")
    add("history", metavar="HISTORY", nargs="?", help="past costs: a column for each uncertain variable, named like it")

    add = audit.add_argument_group("what to audit").add_argument
    add("--decisions", metavar="FILE", help="a table with one decision a row (default: the model's vertices)")
    add("--new", metavar="FILE", help="a table with the covariates of the cases to audit")
    add("--covariates", metavar="A,B", type=_names, help="columns known before deciding (default: those of --new)")
    epsilon = _number(float, lambda value: 0 <= value < math.inf, "a number of at least 0")
    add("--epsilon", metavar="E", type=epsilon, help="the regret that still counts as optimal (default: 0)")
    level = _number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
    add("--confidence", metavar="C", type=level, default=0.95, help="of the certificates (default: 0.95)")

    sense = audit.add_argument_group("sense (default: the model file's; a table minimises)")
    add = sense.add_mutually_exclusive_group().add_argument
    add("--maximize", action="store_const", const=True, help="the columns are gains")
    add("--minimize", action="store_const", const=False, dest="maximize", help="the columns are costs")

    add = audit.add_argument_group("scenario model").add_argument
    choices = f"{', '.join(SCENARIO_MODELS)} (default: residual)"
    add("--scenario-model", metavar="NAME", choices=SCENARIO_MODELS, help=choices)
    share = _number(float, lambda value: 0 <= value < 1, "at least 0 and below 1")
    add("--train-fraction", metavar="F", type=share, help="the share of rows to fit on; 0 fits nothing (default: 0.5)")
    count = _number(int, lambda value: 1 <= value <= 10**7, "a whole number from 1 to 10000000")
    add("--samples", metavar="K", type=count, help="draws for each case (default: 200)")
    seed = _number(int, lambda value: 0 <= value < 2**32, "a whole number from 0 to 4294967295")
    add("--seed", metavar="S", type=seed, help="fixes the split and the draws (default: 0)")

    add = audit.add_argument_group("tables that leave doubt").add_argument
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1.234 or 1,234 could be either")
    add("--encoding", metavar="NAME", type=_encoding, help="the code page of text that is not Unicode, such as cp1250")
    add("--dates", choices=("day-first", "month-first"), help="the order, where 01/02/2024 could be either")
    add("--values", metavar="COLUMN", help="the column of values in a long table that has several")
    add("--blanks", choices=("zero", "skip"), help="read a past cost that is empty or a dash as 0, or skip its case")
    keep = "let a variable keep the model file's cost although an unused column nearly matches it"
    add("--keep-costs", action="store_const", const=True, help=keep)

    add = audit.add_argument_group("output").add_argument
    add("--format", choices=("table", "csv", "json"), help="default: by the name of --out, else table")
    add("--out", metavar="FILE", type=Path, help="write the results here; FILE.html is a report with plots")
    add("--save", metavar="PATH", type=Path, help="keep the fitted and calibrated audit, for new cases later")


def _complete(arguments: argparse.Namespace, audit: argparse.ArgumentParser) -> None:
    """Refuse options that contradict each other, and fill in the defaults."""
    given = [name for name in _FIT_DEFAULTS if getattr(arguments, name) is not None]
    if [arguments.model, arguments.history, arguments.decisions, arguments.new].count("-") > 1:
        audit.error("only one table can come from standard input")
    if arguments.history is None:
        is_table = arguments.model == "-" or arguments.model.lower().removesuffix(".gz").endswith(_TABLE_SUFFIXES)
        if is_table or is_model_file(arguments.model):
            audit.error("HISTORY, the table of past costs, is missing")
        if given:
            option = "minimize" if given[0] == "maximize" and not arguments.maximize else given[0].replace("_", "-")
            audit.error(f"--{option} needs MODEL and HISTORY: a saved audit is already fitted and calibrated")
    elif arguments.model.lower().endswith(".credo"):
        audit.error("a saved audit holds its history already; give new cases with --new FILE")
    elif is_model_file(arguments.history):
        audit.error("the model file comes first: MODEL HISTORY")
    if arguments.covariates and not (arguments.new or arguments.save):
        audit.error("--covariates needs --new FILE, with their values in the cases to audit, or --save PATH")
    if arguments.train_fraction == 0 and arguments.scenario_model:
        audit.error("--train-fraction 0 fits no model, so leave out --scenario-model")
    if arguments.format is None:
        suffix = arguments.out.suffix.lower() if arguments.out else ""
        if suffix and suffix not in _FORMATS:
            audit.error(f"--out cannot write {suffix}: end its name in .html, .csv, .json or .txt, or give --format")
        arguments.format = _FORMATS.get(suffix, "table")
    vars(arguments).update({name: value for name, value in _FIT_DEFAULTS.items() if name not in given})


def _number(kind: type, accepts: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if accepts(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


def _names(text: str) -> list[str]:
    if names := [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]:
        return names
    raise argparse.ArgumentTypeError("must name at least one column")


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known encoding; try cp1252, cp1251 or shift_jis") from None
    return codecs.lookup(name).name
