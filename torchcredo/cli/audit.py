"""`torchcredo audit`: check where the results will go, do the work, and put them there."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from ..core.files import write_atomically
from ..report import Audit
from ..report.numbers import round_up
from .arguments import is_page
from .messages import Messages
from .study import build_study, load_study
from .tables import Hints, Reader, split_source


def run_audit(arguments: argparse.Namespace, messages: Messages, command: str) -> None:
    _check_destinations(arguments)
    hints = Hints(arguments.decimal, arguments.encoding, arguments.dates, arguments.values, arguments.blanks)
    reader = Reader(messages, hints)
    study = (load_study if arguments.history is None else build_study)(arguments, reader, messages)
    study.explain_candidates(messages)
    audit = study.audit(arguments.confidence)
    if study.x is not None and study.credo.model is not None and len(audit.decisions) > 1:
        audit.switching = study.selection_certificate(arguments.confidence)
        messages.note(
            "A decision's certificate is for taking it in every case. Taking the one with the lowest mc risk in each "
            f"case has a certificate of {round_up(audit.switching)}."
        )
    audit = replace(audit, warnings=list(messages.warnings))
    out = arguments.out
    if out is not None:
        if is_page(out):
            audit.to_html(out, inputs=reader.hashes, command=command, notes=list(messages.notes))
        elif arguments.format == "csv":
            audit.to_csv(out)
        else:
            write_atomically(out, _as_text(audit, arguments.format).encode())
        messages.note(f"Wrote {out}.")
    if arguments.save is not None:
        study.credo.save(arguments.save)
        messages.note(f"Saved the calibrated audit as {arguments.save}.")
    if out is None or is_page(out):
        # A table that goes elsewhere takes its warnings along; on one screen they would only show twice.
        twice = arguments.format == "table" and sys.stdout.isatty() and sys.stderr.isatty()
        show(_as_text(replace(audit, warnings=[]) if twice else audit, arguments.format))


def show(text: str) -> None:
    """Write to standard output: in UTF-8, unless it is a terminal with an encoding of its own."""
    if not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(sys.stdout.encoding if sys.stdout.isatty() else "utf-8", "backslashreplace"))
    sys.stdout.buffer.flush()


def _as_text(audit: Audit, form: str) -> str:
    if form == "table":
        return str(audit).replace("more rows in to_frame()", "more rows with --format csv") + "\n"
    text = audit.to_csv() if form == "csv" else audit.to_json()
    return text if text.endswith("\n") else text + "\n"


def _check_destinations(arguments: argparse.Namespace) -> None:
    """Before the work, so that a slip costs neither the wait nor an input file."""
    sources = (arguments.model, arguments.history, arguments.decisions, arguments.new)
    taken = {split_source(source)[0]: "an input" for source in sources if source}
    for option, path in (("--out", arguments.out), ("--save", arguments.save)):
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
