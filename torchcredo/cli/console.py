"""What the command prints. The library speaks of Python's arguments, and the command of its flags."""

import re
import shlex
import sys

from ..core.diagnostics import (
    AlarmWarning,
    Diagnostic,
    DriftWarning,
    FlatEstimateWarning,
    NoCandidatesError,
    SenseWarning,
)

_REMEDIES: dict[type[Diagnostic], str] = {
    SenseWarning: "Say which with --maximize or --minimize.",
    FlatEstimateWarning: "Use the calibrated risk.",
    DriftWarning: "Use torchcredo backtest, whose risks hold in any order, or keep only recent rows.",
    AlarmWarning: "Stop quoting it. Start again from recent rows, with torchcredo backtest --save.",
    NoCandidatesError: "Give --decisions the ones that you want audited, or set --train-fraction above 0.",
}
_FLAGS = (
    "blanks|by|censored|confidence|dates|decimal|encoding|epsilon|keep_costs|known|labels|level|max_risk|maximize|members"
    "|per|recourse|service_level|sheets|values|zone"
)
_QUOTES = "'\""
_KEYWORD = re.compile(rf"""(?<![\w(])({_FLAGS})=("[^"]*"|'[^']*'|[\w.]*\w|)""")
_PHRASES = {
    r"(?:torchcredo\.|tc\.)?Monitor\.load(?:\(\w*\))?": "torchcredo monitor",
    r"(?:torchcredo\.|tc\.)?Credo\.load(?:\(\w*\))?": "torchcredo audit",
    r"(?<=\b(?:of|in) )y\b": "the outcomes",
    r"(?<=\b(?:of|in) )x\b": "the covariates",
    r"; margin_bounds gives both": "",
    r"\ba (?:saved )?Credo\b": "a saved audit",
    r"^x has": "The covariates have",
    r"^y has": "The table of outcomes has",
}
_PYTHON = re.compile(
    r"\b(?:tc|torch|torchcredo|[Cc]redo|[Mm]onitor|problem)\.[A-Za-z_]+\(|\.(?:to|from)_\w+|\b[Cc]all \w+|\b[a-z_]+=\S"
    r"|\b(?:fit|calibrate|recommend|certify|risk|observe|predict|drop|[A-Z][a-z]+[A-Z]\w+)\(|\b[Pp]ass (?!--)"
)


def in_own_words(diagnostic: BaseException | str) -> str:
    """An error or a warning of the library, with flags for its keywords and without advice that only Python can take.

    >>> in_own_words('It is unclear. Say which with decimal="comma". Or pass y.to_numpy().')
    'It is unclear. Say which with --decimal comma.'
    """
    if isinstance(diagnostic, MemoryError):
        return "Out of memory. Audit fewer cases or decisions at a time, or lower --samples."
    if isinstance(diagnostic, OSError) and diagnostic.filename:
        return f"{diagnostic.filename}: {diagnostic.strerror}."
    text = str(diagnostic)
    if isinstance(diagnostic, Diagnostic) and type(diagnostic) in _REMEDIES:
        text = f"{diagnostic.cause} {_REMEDIES[type(diagnostic)]}"
    for phrase, words in _PHRASES.items():
        text = re.sub(phrase, words, text)
    cause, *others = re.split(r"(?<=[.?]) (?=[A-Za-z])", text)
    kept = [sentence for sentence in others if not _PYTHON.search(_KEYWORD.sub("--", sentence))]
    return _KEYWORD.sub(_as_flag, " ".join([cause, *kept]))


def _as_flag(keyword: re.Match[str]) -> str:
    flag = f"--{keyword[1].replace('_', '-')}"
    if keyword[0] == "maximize=False":
        return "--minimize"
    return flag if keyword[2] in ("", "True") else f"{flag} {shlex.quote(keyword[2].strip(_QUOTES))}"


def say(text: str) -> None:
    """One line on standard error."""
    print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write to standard output: in UTF-8, unless it is a terminal with an encoding of its own."""
    if not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(sys.stdout.encoding if sys.stdout.isatty() else "utf-8", "backslashreplace"))
    sys.stdout.buffer.flush()
