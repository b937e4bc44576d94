"""The options of each command, in the groups that `--help` shows."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path

from . import values

SCENARIO_MODELS = {
    "residual": "ResidualModel",
    "forest": "ForestModel",
    "gaussian-mixture": "GaussianMixture",
    "mixture-density": "MixtureDensityNetwork",
    "vae": "VAE",
    "point": "PointModel",
}
_PROBABILITY = values.number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
_SHARE = values.number(float, lambda value: 0 <= value < 1, "at least 0 and below 1")
_DRAWS = values.number(int, lambda value: 1 <= value <= 10**7, "a whole number from 1 to 10000000")
_SEED = values.number(int, lambda value: 0 <= value < 2**32, "a whole number from 0 to 4294967295")
_DELAY = values.number(int, lambda value: value >= 0, "a whole number of at least 0")
_HISTORY = "past cases: a column for each uncertain cost or right-hand side, named like its variable or constraint"


def add_audit_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="an MPS or LP file, a table of candidate decisions, or a file from --save")
    add("history", metavar="HISTORY", nargs="?", help=_HISTORY)

    add = parser.add_argument_group("what to audit").add_argument
    add("--new", metavar="FILE", help="the cases to advise on: a table of their covariates and known inputs")
    add("--decisions", metavar="FILE", help="your own plans, one a row (default: the model's vertices)")
    add("--advice", action="store_true", help="give only the advice, with or without --new; it is quicker")
    estimates = "the paper's p, e and mc (default: yes, unless there is recourse or a constraint varies)"
    add("--estimates", action=BooleanOptionalAction, help=estimates)
    add("--confidence", metavar="C", type=_PROBABILITY, default=0.95, help="of the certificates (default: 0.95)")

    _add_study_options(parser)
    _add_table_options(parser)
    _add_output_options(parser, "keep the fitted and calibrated audit, for new cases later")


def add_backtest_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="an MPS or LP file, or a table of candidate decisions")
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
    parser.set_defaults(new=None, confidence=0.95)


def add_monitor_options(parser: ArgumentParser) -> None:
    parser.add_argument("saved", metavar="SAVED", help="a file from backtest --save; it is updated in place")

    add = parser.add_argument_group("what has happened").add_argument
    add("--outcomes", metavar="FILE", help="a table like HISTORY, for cases that wait")
    add("--new", metavar="FILE", help="the cases to decide now: a table of their covariates and known inputs")
    add("--forecasts", metavar="FILE", help="their ensemble members, if the monitor was made with some")
    add("--drop", metavar="LABEL", action="append", default=[], help="give up on a case whose outcome will never come")

    _add_table_options(parser)
    _add_output_options(parser, None)


def _add_study_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the problem").add_argument
    epsilon = "the regret that still counts as optimal: an amount, or a share such as 5%% (default: 0)"
    add("--epsilon", metavar="E", type=values.epsilon, help=epsilon)
    recourse = "variables that are chosen again once the scenario is known; * stands for any text"
    add("--recourse", metavar="A,B*", type=values.patterns, action="extend", help=recourse)
    known = "costs and right-hand sides that differ by case but are known before deciding"
    add("--known", metavar="A,B*", type=values.patterns, action="extend", help=known)
    keep = "let a variable keep the model file's cost although an unused column nearly matches it"
    add("--keep-costs", action="store_const", const=True, help=keep)

    sense = parser.add_argument_group("sense (default: the model file's; a table minimises)")
    add = sense.add_mutually_exclusive_group().add_argument
    add("--maximize", action="store_const", const=True, help="the columns are gains")
    add("--minimize", action="store_const", const=False, dest="maximize", help="the columns are costs")

    add = parser.add_argument_group("the advice").add_argument
    by = "fall short least often, or lose least on average (default: risk)"
    add("--by", choices=("risk", "regret"), default="risk", help=by)
    add("--level", metavar="L", type=_PROBABILITY, default=0.9, help="how often a regret bound holds (default: 0.9)")

    add = parser.add_argument_group("scenario model").add_argument
    add(
        "--covariates", metavar="A,B", type=values.names, help="columns known before deciding (default: those of --new)"
    )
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
    add("--encoding", metavar="NAME", type=values.encoding, help=encoding)
    add("--dates", choices=("day-first", "month-first"), help="the order, where 01/02/2024 could be either")
    add("--values", metavar="COLUMN", help="the column of values in a long table that has several")
    add("--blanks", choices=("zero", "skip"), help="read a past cost that is empty or a dash as 0, or skip its case")


def _add_output_options(parser: ArgumentParser, saving: str | None) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=("table", "csv", "json"), help="default: by the name of --out, else table")
    add("--out", metavar="FILE", type=Path, help="write the results here; FILE.html is a report with plots")
    add("--unit", metavar="NAME", help="the objective's unit, such as EUR or minutes, to show beside amounts")
    if saving is not None:
        add("--save", metavar="PATH", type=Path, help=saving)
