"""`torchcredo demo`: the paper's triage example on scikit-learn's diabetes data, by way of `torchcredo audit`."""

import shlex
import tempfile
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.files import write_atomically
from ..data.tables.messages import Messages
from ..decide.advice import FIXED
from ..report import Advice
from ..report.wording import amount, level, percent
from .arguments import parse
from .audit import advice_of
from .run import Run, show
from .study import build_study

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
    past = wards[:-_NEW_WARDS]
    new = wards[-_NEW_WARDS:]
    command = shlex.join(["torchcredo", *_words(Path())])
    tables = (table.to_csv(index=False, lineterminator="\n") for table in (past, new[["ward", *_COVARIATES]]))
    files = dict(zip(_INPUTS, (_MODEL, *tables), strict=True)) | {"command.txt": command + "\n"}
    if out is not None:
        _write(out, files)
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), files)
        run = Run.begin(parse(_words(Path(folder))), messages, command)
        study = build_study(run)
    show(_story(advice_of(run, study), new, len(past)))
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


def _story(advice: Advice, new: pd.DataFrame, past: int) -> str:
    rules = advice.rules
    advised = rules.loc[advice.rule]
    held = int(advised["calibration_rows"])
    verdict = "is shown to beat" if advice.beats_fixed else "is not shown to beat"
    opening = "A ward has three patients and one treatment. Who should get it?"
    record = (
        f"With {level(advice.confidence)} confidence, following this advice misses the "
        f"best patient in at most {percent(advised['certificate'])} of wards. It {verdict} always treating the same "
        f"bed, whose limit is {percent(rules.loc[FIXED, 'certificate'])}. A model of benefit from BMI, blood pressure "
        f"and a blood test was fitted on {past - held} past wards, and checked on {held} others."
    )
    legend = {
        "risk": "The chance that another patient would benefit more. Averaged over wards like the past ones it is "
        "not too low, even if the model is wrong.",
        "regret bound": "Nine times in ten, no more benefit than this is missed.",
        "missed": "The benefit that was in fact missed, which the advice did not see.",
    }
    closing = (
        "An illustration, not medical advice: the patients are real (the diabetes data of Efron and others, 2004), "
        "but the wards are made up and disease progression stands in for benefit."
    )
    lines = [opening, "", *_table(advice, new), "", textwrap.fill(record, _WIDTH), ""]
    for term, text in legend.items():
        lines.append(textwrap.fill(text, _WIDTH, initial_indent=f"{term:14}", subsequent_indent=" " * 14))
    return "\n".join([*lines, "", textwrap.fill(closing, _WIDTH), ""])


def _table(advice: Advice, new: pd.DataFrame) -> list[str]:
    layout = "{:>4}  {:9}  {:>6}  {:>12}  {:>6}"
    lines = [layout.format("ward", "treat", "risk", "regret bound", "missed")]
    for choice, (_, ward) in zip(advice.to_frame().itertuples(), new.iterrows(), strict=True):
        missed = max(ward[f"patient_{patient}"] for patient in _PATIENTS) - ward[choice.decision]
        name = choice.decision.replace("_", " ")
        lines.append(
            layout.format(int(ward["ward"]), name, percent(choice.risk), amount(choice.regret_bound), int(missed))
        )
    return lines
