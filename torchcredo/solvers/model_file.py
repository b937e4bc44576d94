"""Reading MPS and LP files with HiGHS."""

import gzip
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .polyhedron import Polyhedron
from .reading.model import ModelFile

__all__ = ["ModelFile", "read_model"]

LARGEST_FILE = 2**30


def read_model(path: Path) -> ModelFile:
    import highspy
    from scipy import sparse

    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (".mps", ".lp"):
        raise ValueError(f"{path} is not named like a model: its name must end in .mps, .lp, .mps.gz or .lp.gz.")
    text = _read_text(path)
    solver, log = highspy.Highs(), list[str]()
    solver.setOptionValue("log_to_console", False)
    solver.setOptionValue("small_matrix_value", 1e-12)
    solver.cbLogging.subscribe(lambda event: log.append(event.message.strip()))
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS reads only files, and only those in plain ASCII or UTF-8.
        clean = Path(folder, f"model{suffix}")
        clean.write_text(text, encoding="utf-8")
        status = solver.readModel(str(clean))
    model = solver.getModel()
    lp = model.lp_
    _refuse_extensions(path, text, suffix, model)
    complaints = [line for line in log if re.match("ERROR|WARNING", line)]
    if status == highspy.HighsStatus.kError or not lp.num_col_ or any("ignored" in line for line in complaints):
        detail = " ".join(complaints[:3]).replace(str(clean), path.name) or "HiGHS found no variables in it."
        raise ValueError(f"{path} could not be read as an {suffix[1:].upper()} file; export it again. {detail}")
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_)
    if (kinds > 1).any():
        name = lp.col_names_[int(kinds.argmax())]
        raise ValueError(f"{path}: {name} is semi-continuous, which is not supported. Model it with a binary variable.")
    entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    polyhedron = Polyhedron(
        sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_), dtype=np.float64).tocsr(),
        row_lower=np.array(lp.row_lower_, dtype=np.float64),
        row_upper=np.array(lp.row_upper_, dtype=np.float64),
        lower=np.array(lp.col_lower_, dtype=np.float64),
        upper=np.array(lp.col_upper_, dtype=np.float64),
        integer=kinds == 1,
        row_names=[f"row {name}" for name in lp.row_names_ or range(lp.num_row_)],
        rounding=float(np.finfo(np.float64).eps),
    )
    maximize = lp.sense_ == highspy.ObjSense.kMaximize
    senses = re.findall(r"\b(max|min)imi[sz]", " ".join(re.findall(r"(?m)^\*.*", text)).lower())
    hint = suffix == ".mps" and not maximize and set(senses) == {"max"} and "OBJSENSE" not in text
    return ModelFile(
        polyhedron,
        names=list(lp.col_names_),
        cost=np.array(lp.col_cost_),
        offset=lp.offset_,
        maximize=maximize,
        hints_at_maximising=bool(hint),
        constraint_names=[str(name) for name in lp.row_names_ or range(lp.num_row_)],
        left_constants=np.zeros(lp.num_row_),
        unclear_rows={},
    )


def _read_text(path: Path) -> str:
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if zipped else path.open("rb") as stream:
            raw = stream.read(LARGEST_FILE + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged ({error}). Copy or export it again.") from None
    if len(raw) > LARGEST_FILE:
        raise ValueError(f"{path} holds more than 1 GiB, the limit for a model file.")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return re.sub(r"\r\n?", "\n", text).replace("\u00a0", " ").rstrip("\x1a") + "\n"


class MissingFileError(FileNotFoundError, ValueError):
    pass


def _refuse_extensions(path: Path, text: str, suffix: str, model: Any) -> None:
    """Name what a linear program cannot hold, whether HiGHS refused it or would pass over it."""
    body = re.sub(r"(?m)\\.*$" if suffix == ".lp" else r"(?m)^\*.*$", "", text)
    if any(model.hessian_.value_):
        raise ValueError(f"{path} has a quadratic objective, which LinearProgram cannot hold. Use ConvexProgram.")
    if re.search(r"(?m)^(QCMATRIX|CSECTION)\b" if suffix == ".mps" else r"(?:^|[\s:+-])\[[^\]]*[*^][^\]]*\]", body):
        raise ValueError(f"{path} has quadratic constraints, which LinearProgram cannot hold. Use ConvexProgram.")
    dialect = ", or not in CPLEX's LP format" if suffix == ".lp" else ""
    if not re.search(r"(?im)^\s*(endata|end)\s*$", body):
        raise ValueError(f"{path} has no {'End' if dialect else 'ENDATA'} line, so it may be cut short{dialect}.")
