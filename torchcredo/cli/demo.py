"""`torchcredo demo`: triage of real patients at made-up prices, by way of `torchcredo audit`."""

import shlex
import tempfile
from pathlib import Path

import numpy as np

from ..core.files import write_atomically
from .arguments import parse
from .audit import run_audit
from .console import show
from .run import Run

_STORY = """\
A clinic sends each new patient with diabetes to self-care, to a nurse or to a specialist. Self-care costs least if
the illness stays mild, and the specialist if it worsens fast. Today everyone goes to the specialist. Can three
measurements from the first visit do better?

"""
_CREDIT = """
An illustration, not medical advice. The patients, their measurements and the course of their illness are real
(Efron, Hastie, Johnstone and Tibshirani, 2004, as shipped with scikit-learn). The care and its prices are made up.
"""
_MODEL = r"""\ Choose one kind of care for a patient, at the least cost over a year.
\ The coefficients are placeholders: history.csv has a column of past costs for each variable.
\ Patients: Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn. The prices are made up.
Minimize
 cost: self_care + nurse + specialist
Subject To
 one_kind: self_care + nurse + specialist = 1
Binary
 self_care nurse specialist
End
"""
_TODAY = "name,self_care,nurse,specialist\nspecialist,0,0,1\n"
_PRICES = {"self_care": "8 * target", "nurse": "300 + 2.5 * target + 5 * s6", "specialist": "900 + 3 * s2"}
"""In the study's names: `target` is how far the illness progressed in a year, `s6` blood sugar and `s2` cholesterol."""
_MEASUREMENTS = {"bmi": "bmi", "bp": "pressure", "s5": "log_lipids"}
_OPTIONS = "--advice --by cost --epsilon 200 --max-risk 0.2 --scenario-model forest --train-fraction 0.3 --unit EUR"
_NEW_PATIENTS = 6


def run_demo(out: Path | None) -> None:
    command = shlex.join(["torchcredo", *_words(Path()), "--out", "advice.html"])
    files = {"triage.lp": _MODEL, **_tables(), "today.csv": _TODAY, "command.txt": command + "\n"}
    if out is not None:
        _write(out, files)
    show(_STORY)
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), files)
        run = Run(parse(_words(Path(folder))), command, quiet=True)
        with run.listening():
            run_audit(run)
    show(_CREDIT)
    if out is None:
        show("\nFor its files, as a template for your own job: torchcredo demo --out DIR\n")
    else:
        show(f"\nWrote {', '.join(files)} to {out}.\nTo repeat this and write its page, run there:\n  {command}\n")


def _words(folder: Path) -> list[str]:
    model, history, new, today = (str(folder / name) for name in ("triage.lp", "history.csv", "new.csv", "today.csv"))
    covariates = ",".join(_MEASUREMENTS.values())
    return ["audit", model, history, "--new", new, "--decisions", today, "--covariates", covariates, *_OPTIONS.split()]


def _tables() -> dict[str, str]:
    """The past patients with what each kind of care would have cost, and a few new ones from slim to heavy."""
    from sklearn.datasets import load_diabetes

    study = load_diabetes(as_frame=True, scaled=False).frame
    patients = study[list(_MEASUREMENTS)].rename(columns=_MEASUREMENTS)
    costs = {care: study.eval(price).round(2) for care, price in _PRICES.items()}
    by_weight = patients.sort_values("bmi", kind="stable")
    new = by_weight.iloc[np.linspace(0, len(patients), 2 * _NEW_PATIENTS + 1)[1::2].astype(int)]
    tables = {"history.csv": patients.assign(**costs).drop(new.index), "new.csv": new}
    return {
        name: table.rename(index=lambda row: f"P{row + 1:03}").to_csv(index_label="patient", lineterminator="\n")
        for name, table in tables.items()
    }


def _write(folder: Path, files: dict[str, str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file. Name a folder.")
    for name, text in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise ValueError(f"{folder / name} exists and is not the demo's own. Move it, or choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_atomically(folder / name, text.encode())
