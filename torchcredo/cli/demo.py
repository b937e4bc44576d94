"""`torchcredo demo`: the paper's triage example on scikit-learn's diabetes data, by way of `torchcredo audit`."""

import shlex
import tempfile
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.files import write_atomically
from ..report import Audit
from ..report.numbers import round_up
from .arguments import parse
from .audit import show
from .messages import Messages
from .study import build_study
from .tables import Reader

_PATIENTS = ("A", "B", "C")
_MEASUREMENTS = ("bmi", "bp", "s5")
_NEW_WARDS = 4
_WIDTH = 88
_MODEL = r"""\ Treat one of the three patients in a ward, for the most benefit.
\ The coefficients are placeholders: history.csv has a column of past values for each variable.
\ Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn.
Maximize
 benefit: patient_A + patient_B + patient_C
Subject To
 one_treatment: patient_A + patient_B + patient_C = 1
Binary
 patient_A patient_B patient_C
End
"""
_COVARIATES = [f"{measurement}_{patient}" for patient in _PATIENTS for measurement in _MEASUREMENTS]
_INPUTS = ("triage.lp", "history.csv", "new.csv")
_TRAIN_FRACTION = 0.4


def run_demo(out: Path | None, messages: Messages) -> None:
    wards = _wards()
    past, new = wards[:-_NEW_WARDS], wards[-_NEW_WARDS:]
    command = shlex.join(["torchcredo", *_words(Path())])
    tables = (table.to_csv(index=False, lineterminator="\n") for table in (past, new[["ward", *_COVARIATES]]))
    files = dict(zip(_INPUTS, (_MODEL, *tables), strict=True)) | {"command.txt": command + "\n"}
    if out is not None:
        _write(out, files)
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), files)
        arguments = parse(_words(Path(folder)))
        study = build_study(arguments, Reader(messages), messages)
    audit = study.audit(arguments.confidence)
    show(_story(audit, new, len(past), study.selection_certificate(arguments.confidence)))
    if out is None:
        show("\nFor these files as a template for your own: torchcredo demo --out DIR\n")
    else:
        show(f"\nWrote {', '.join(files)} to {out}. To repeat this audit, run there:\n  {command}\n")


def _words(folder: Path) -> list[str]:
    model, history, new = (str(folder / name) for name in _INPUTS)
    options = ["--new", new, "--covariates", ",".join(_COVARIATES), "--train-fraction", str(_TRAIN_FRACTION)]
    return ["audit", model, history, *options]


def _wards() -> pd.DataFrame:
    """One row for each ward. No patient is in two, so the wards are independent."""
    from sklearn.datasets import load_diabetes

    patients = load_diabetes(as_frame=True, scaled=False).frame
    size = len(_PATIENTS)
    beds = np.random.default_rng(0).permutation(len(patients))[: len(patients) // size * size].reshape(-1, size)
    columns = {"ward": np.arange(1, len(beds) + 1)}
    for name, source in {"patient": "target", **{name: name for name in _MEASUREMENTS}}.items():
        for bed, patient in enumerate(_PATIENTS):
            columns[f"{name}_{patient}"] = patients[source].to_numpy()[beds[:, bed]]
    return pd.DataFrame(columns)


def _write(folder: Path, files: dict[str, str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file. Name a folder.")
    for name, text in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise ValueError(f"{folder / name} exists and is not the demo's own. Move it, or choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_atomically(folder / name, text.encode())


def _story(audit: Audit, new: pd.DataFrame, past: int, selection: float) -> str:
    frame = audit.to_frame()
    held, level = int(frame["calibration_rows"].iloc[0]), f"{audit.confidence:.0%}"
    opening = (
        "A ward has three patients and one treatment. How likely is each choice to miss the patient who would "
        f"benefit most? A model of benefit from BMI, blood pressure and a blood test is fitted on {past - held} past "
        f"wards and calibrated on {held} others."
    )
    legend = {
        "calibrated": "The risk in this ward, least first. Averaged over wards like the past ones, it is at least "
        "the true risk, even if the model is wrong.",
        "certificate": f"With {level} confidence, an upper limit on the risk of making that same choice in every "
        f"ward. Treating whoever has the lowest mc in each ward has a certificate of {round_up(selection)}.",
        "p, e, mc": "The paper's two cautious estimates, and the model's own.",
        "outcome": "The true benefit, which the audit did not see; * marks the most.",
    }
    closing = (
        "An illustration, not medical advice: the patients are real (the diabetes data of Efron and others, 2004), "
        "but the wards are made up and disease progression stands in for benefit."
    )
    lines = [textwrap.fill(opening, _WIDTH), "", *_table(frame, new), ""]
    for term, text in legend.items():
        lines.append(textwrap.fill(text, _WIDTH, initial_indent=f"{term:13}", subsequent_indent=" " * 13))
    return "\n".join([*lines, "", textwrap.fill(closing, _WIDTH), ""])


def _table(frame: pd.DataFrame, new: pd.DataFrame) -> list[str]:
    layout = "{:>4}  {:9}  {:>10}  {:>11}  {:>6}  {:>6}  {:>6}  {:>7}{}"
    lines = [layout.format("ward", "treat", "calibrated", "certificate", "p", "e", "mc", "outcome", "")]
    for context, choices in frame.groupby("context"):
        ward = new.iloc[context]
        for rank, choice in enumerate(choices.to_dict("records")):
            name = choice["name"]
            risks = [round_up(choice[key]) for key in ("risk_calibrated", "certificate", "risk_p", "risk_e", "risk_mc")]
            star = " *" if ward[name] == ward[choices["name"]].max() else ""
            number = "" if rank else int(ward["ward"])
            lines.append(layout.format(number, name.replace("_", " "), *risks, int(ward[name]), star))
    return lines
