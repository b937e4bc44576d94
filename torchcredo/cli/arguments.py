"""The command's arguments. Nothing heavy is imported here, so `--help` and slips are answered at once."""

import argparse
import codecs
import csv
import glob
import math
import re
from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..core.files import split_source
from ..version import __version__

SCENARIO_MODELS = {
    "residual": "ResidualModel",
    "forest": "ForestModel",
    "gaussian-mixture": "GaussianMixture",
    "mixture-density": "MixtureDensityNetwork",
    "vae": "VAE",
    "point": "PointModel",
}
_HISTORY = "past cases: a column for each uncertain cost or right-hand side, named like its variable or constraint"
_FORMATS = {".html": "table", ".htm": "table", ".txt": "table", ".csv": "csv", ".json": "json"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet")
_SMPS_SUFFIXES = (".tim", ".time", ".sto", ".stoch")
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
    "censored": None,
    "recourse": [],
    "known": [],
}
_TABLE_OPTIONS = ("model", "history", "decisions", "new", "forecasts", "outcomes", "saved")
_EXAMPLES = {
    "audit": """examples:
  torchcredo audit plan.lp costs.xlsx --epsilon 5% --out report.html
  torchcredo audit plan.lp costs.csv --covariates weather,load --new today.csv --save plan.credo
  torchcredo audit plan.credo --new tomorrow.csv
  torchcredo audit sites.lp demand.csv --recourse 'ship*' --decisions today.csv --advice""",
    "backtest": """examples:
  torchcredo backtest plan.lp costs.csv --covariates weather,load --out backtest.html --save plan.monitor
  torchcredo backtest battery.lp hourly.csv --per day --values price --forecasts hourly.csv""",
    "monitor": """example:
  torchcredo monitor plan.monitor --outcomes yesterday.csv --new today.csv""",
}
_EPILOG = """A table is CSV or TSV (gzipped or not), Excel, OpenDocument or Parquet.
A column called coef(constraint, variable) sets that coefficient. An SMPS model needs no HISTORY.
book.xlsx#Costs picks a sheet, and - reads standard input.
Exit codes: 0 done, 1 bad input or a failed solve, 2 wrong usage, 3 a monitor's alarm is on."""


def is_model_file(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith((".lp", ".mps", ".cor", ".core", *_SMPS_SUFFIXES))


def is_smps(name: str) -> bool:
    """A core file with no stochastic file beside it is plain MPS."""
    path = Path(name.removesuffix(".gz"))
    if path.suffix.lower() in (".cor", ".core"):
        return any(path.parent.glob(f"{glob.escape(path.stem)}.[sS][tT][oO]*"))
    return path.suffix.lower() in _SMPS_SUFFIXES


def is_saved(arguments: argparse.Namespace) -> bool:
    return arguments.history is None and not is_smps(arguments.model)


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = ArgumentParser(
        prog="torchcredo", description="How likely is a decision to turn out not optimal? Start with: torchcredo demo"
    )
    parser.add_argument("--version", action="version", version=f"torchcredo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "run an example"
    demo = commands.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    demo.add_argument("--out", type=Path, metavar="DIR", help="also write its input files and command, as a template")
    others = {
        "audit": (
            "say what to do, and rank decisions by their risk of not being optimal",
            "%(prog)s MODEL HISTORY [options]\n       %(prog)s SAVED [--new FILE] [options]",
            _add_audit_options,
        ),
        "backtest": (
            "run through the past cases by date, and set the stated risk against what happened",
            "%(prog)s MODEL HISTORY [options]",
            _add_backtest_options,
        ),
        "monitor": (
            "feed a saved monitor the latest outcomes and new cases",
            "%(prog)s SAVED [--outcomes FILE] [--new FILE] [options]",
            _add_monitor_options,
        ),
    }
    for name, (summary, usage, add_options) in others.items():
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


def check_files(arguments: argparse.Namespace) -> None:
    """Before the work, so that a slip costs neither the wait nor an input file."""
    taken = {split_source(source)[0]: "an input" for source in _sources(arguments) if source != "-"}
    if missing := [path for path in taken if not path.exists()]:
        raise ValueError(f"There is no file {missing[0]}. Check the path.")
    if arguments.command == "monitor":
        taken[Path(arguments.saved)] = "the monitor"
    for option, path in (("--out", arguments.out), ("--save", getattr(arguments, "save", None))):
        if path is None:
            continue
        if path.is_dir():
            raise ValueError(f"{option} {path} is a folder. Name a file in it.")
        if not path.parent.is_dir():
            raise ValueError(f"{option} {path}: there is no folder {path.parent}. Make it first.")
        for other, role in taken.items():
            if _same_file(path, other):
                raise ValueError(f"{option} {path} would overwrite {role}. Choose another name.")
        taken[path] = f"the results of {option}"


def _same_file(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()


def _sources(arguments: argparse.Namespace) -> list[str]:
    return [source for name in _TABLE_OPTIONS if (source := getattr(arguments, name, None))]


def _complete(arguments: argparse.Namespace, parser: ArgumentParser) -> None:
    """Refuse options that contradict each other, and fill in the defaults."""
    if _sources(arguments).count("-") > 1:
        parser.error("only one table can come from standard input")
    if arguments.format is None:
        suffix = arguments.out.suffix.lower() if arguments.out else ""
        if suffix and suffix not in _FORMATS:
            parser.error(f"--out cannot write {suffix}: end its name in .html, .csv, .json or .txt, or give --format")
        arguments.format = _FORMATS.get(suffix, "table")
    if arguments.command == "monitor":
        return
    if arguments.forecasts and arguments.forecasts == arguments.history:
        # Beside the outcomes, every other column of numbers is a member.
        arguments.members = arguments.members or ["*"]
    given = [name for name in _FIT_DEFAULTS if getattr(arguments, name) is not None]
    if mistake := _misplaced_file(arguments, given) or _contradiction(arguments):
        parser.error(mistake)
    vars(arguments).update({name: value for name, value in _FIT_DEFAULTS.items() if name not in given})


def _misplaced_file(arguments: argparse.Namespace, given: list[str]) -> str | None:
    if arguments.history is not None:
        if arguments.model.lower().endswith(".credo"):
            return "a saved audit holds its history already; give it new cases with: audit SAVED --new FILE"
        return "the model file comes first: MODEL HISTORY" if is_model_file(arguments.history) else None
    if is_smps(arguments.model):
        needs = [name for name in ("covariates", "known", "recourse", "new", "forecasts") if getattr(arguments, name)]
        return f"--{needs[0]} needs HISTORY, a table of past cases" if needs else None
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
    if arguments.members and not arguments.forecasts:
        return "--members names columns of --forecasts FILE, which is missing"
    return None


def _epsilon(text: str) -> tuple[float, float]:
    """The amount and the share.

    >>> _epsilon("5%"), _epsilon("1e+2 + 2.5 %")
    ((0.0, 0.05), (100.0, 0.025))
    """
    parts = re.fullmatch(r"(?:(.+)(?<![eE])\+)?([^%]+)%\s*", text)
    absolute, percent = (text, "0") if parts is None else (parts[1] or "0", parts[2])
    try:
        if all(0 <= float(part) < math.inf for part in (absolute, percent)):
            return float(absolute), float(percent) / 100
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number of at least 0, a share such as 5%, or 2+5%, not {text!r}")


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
    if found := [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]:
        return found
    raise argparse.ArgumentTypeError("must name at least one column")


def _patterns(text: str) -> list[str]:
    """A comma within brackets is part of a name.

    >>> _patterns("ship[1,2], open*")
    ['ship[1,2]', 'open*']
    """
    if found := [name.strip() for name in re.findall(r"(?:\[[^]]*]|\([^)]*\)|[^,])+", text) if name.strip()]:
        return found
    raise argparse.ArgumentTypeError("must hold at least one name or pattern")


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known encoding; try cp1252, cp1251 or shift_jis") from None
    return codecs.lookup(name).name


_PROBABILITY = _number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
_SHARE = _number(float, lambda value: 0 <= value < 1, "at least 0 and below 1")
_DRAWS = _number(int, lambda value: 1 <= value <= 10**7, "a whole number from 1 to 10000000")
_SEED = _number(int, lambda value: 0 <= value < 2**32, "a whole number from 0 to 4294967295")
_DELAY = _number(int, lambda value: value >= 0, "a whole number of at least 0")


def _add_audit_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="an LP, MPS or SMPS file, a table of candidate decisions, or a file from --save")
    add("history", metavar="HISTORY", nargs="?", help=_HISTORY)

    add = parser.add_argument_group("what to audit").add_argument
    add("--new", metavar="FILE", help="the cases to advise on: a table of their covariates and known inputs")
    add("--decisions", metavar="FILE", help="your own plans, one a row (default: the model's vertices)")
    add("--advice", action="store_true", help="give only the advice, with or without --new; it is quicker")
    estimates = "the paper's p, e and mc (default: yes, unless there is recourse or a constraint varies)"
    add("--estimates", action=BooleanOptionalAction, help=estimates)
    automatic = "also say which cases may be decided with no one looking, so that at most this share of them fail"
    add("--max-risk", metavar="R", type=_PROBABILITY, help=automatic)
    add("--confidence", metavar="C", type=_PROBABILITY, default=0.95, help="of the certificates (default: 0.95)")

    _add_study_options(parser)
    _add_table_options(parser)
    _add_output_options(parser, "keep the fitted and calibrated audit, for new cases later")


def _add_backtest_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="an LP, MPS or SMPS file, or a table of candidate decisions")
    add("history", metavar="HISTORY", help=_HISTORY)

    add = parser.add_argument_group("what to follow").add_argument
    add("--decisions", metavar="FILE", help="a table with the one plan to follow (default: the advice)")
    warmup = "the share of rows, oldest first, that fit and calibrate (default: 0.5)"
    add("--warmup", metavar="F", type=_PROBABILITY, default=0.5, help=warmup)
    add("--delay", metavar="N", type=_DELAY, default=0, help="cases decided before an outcome comes in (default: 0)")
    add("--rate", metavar="R", type=_SHARE, default=0.02, help="how fast the risk follows failures (default: 0.02)")

    _add_study_options(parser)
    _add_table_options(parser)
    _add_output_options(parser, "keep the monitor, to go on with: torchcredo monitor PATH")
    parser.set_defaults(new=None, confidence=0.95, max_risk=None)


def _add_monitor_options(parser: ArgumentParser) -> None:
    parser.add_argument("saved", metavar="SAVED", help="a file from backtest --save; it is updated in place")

    add = parser.add_argument_group("what has happened").add_argument
    add("--outcomes", metavar="FILE", help="a table like HISTORY: the latest days, or the whole growing history")
    add("--new", metavar="FILE", help="the cases to decide now: a table of their covariates and known inputs")
    add("--forecasts", metavar="FILE", help="their ensemble members, if the monitor was made with some")
    add("--drop", metavar="LABEL", action="append", default=[], help="give up on a case whose outcome will never come")

    _add_table_options(parser)
    _add_output_options(parser, None)


def _add_study_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the problem").add_argument
    epsilon = "the regret that still counts as optimal: an amount, or a share such as 5%% (default: 0)"
    add("--epsilon", metavar="E", type=_epsilon, help=epsilon)
    recourse = "variables that are chosen again once the scenario is known; * stands for any text"
    add("--recourse", metavar="A,B*", type=_patterns, action="extend", help=recourse)
    known = "costs and right-hand sides that differ by case but are known before deciding"
    add("--known", metavar="A,B*", type=_patterns, action="extend", help=known)
    keep = "let a variable keep the model file's cost although an unused column nearly matches it"
    add("--keep-costs", action="store_const", const=True, help=keep)

    sense = parser.add_argument_group("sense (default: the model file's; a table minimises)")
    add = sense.add_mutually_exclusive_group().add_argument
    add("--maximize", action="store_const", const=True, help="the columns are gains")
    add("--minimize", action="store_const", const=False, dest="maximize", help="the columns are costs")

    add = parser.add_argument_group("the advice").add_argument
    by = "fall short least often (risk, the default), or do best on average (cost, regret) or in the worst cases (cvar)"
    add("--by", choices=("risk", "cost", "regret", "cvar"), default="risk", help=by)
    level = "how often the bounds on cost and regret hold; --by cvar looks at the other cases (default: 0.9)"
    add("--level", metavar="L", type=_PROBABILITY, default=0.9, help=level)
    add("--service-level", metavar="S", type=_PROBABILITY, help="advise only a rule shown to be feasible this often")

    add = parser.add_argument_group("scenario model").add_argument
    add("--covariates", metavar="A,B", type=_names, help="columns known before deciding (default: those of --new)")
    choices = f"{', '.join(SCENARIO_MODELS)} (default: residual)"
    add("--scenario-model", metavar="NAME", choices=SCENARIO_MODELS, help=choices)
    add("--forecasts", metavar="FILE", help="ensemble members in place of a model: a row for each case and member")
    add("--train-fraction", metavar="F", type=_SHARE, help="the share of rows to fit on; 0 fits nothing (default: 0.5)")
    add("--samples", metavar="K", type=_DRAWS, help="draws for each case (default: 200)")
    add("--seed", metavar="S", type=_SEED, help="fixes the split and the draws (default: 0)")


def _add_table_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("tables that leave doubt").add_argument
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1.234 or 1,234 could be either")
    encoding = "the code page of text that is not Unicode, such as cp1250"
    add("--encoding", metavar="NAME", type=_encoding, help=encoding)
    add("--dates", choices=("day-first", "month-first"), help="the order, where 01/02/2024 could be either")
    add("--zone", metavar="NAME", help="the time zone to read times in, such as Europe/Berlin")
    add("--labels", metavar="A,B", type=_names, help="the columns that say which case a row is")
    add("--blanks", choices=("zero", "skip"), help="read an empty past value as 0, or skip each past case with a gap")

    add = parser.add_argument_group("the shape of the tables").add_argument
    add("--per", choices=("day", "week"), help="fold a series into cases: the column price sets price_0, price_1, ...")
    values = "the column of values in a long table or a series; with --per, also buy=price,sell=-price"
    add("--values", metavar="COLUMN", help=values)
    add("--members", metavar="A,B*", type=_patterns, help="the columns of --forecasts that are each a member")
    add("--sheets", choices=("all",), help="stack the sheets of a workbook")
    add(
        "--censored", metavar="COLUMN", help="a column that marks outcomes seen only in part, as when the stock ran out"
    )


def _add_output_options(parser: ArgumentParser, saving: str | None) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=("table", "csv", "json"), help="default: by the name of --out, else table")
    add("--out", metavar="FILE", type=Path, help="write the results here; FILE.html is a report with plots")
    add("--unit", metavar="NAME", help="the objective's unit, such as EUR or minutes, to show beside amounts")
    if saving is not None:
        add("--save", metavar="PATH", type=Path, help=saving)
