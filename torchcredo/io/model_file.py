"""Reading MPS and LP files.

The readers are our own, because HiGHS's pass over what they do not understand. These account for every word of a file,
and refuse it where two readings are possible.
"""

from pathlib import Path

from .constants import fold_constant_carriers
from .lp import read_lp
from .model import ModelFile
from .mps import read_mps
from .text import MissingFileError, read_text

__all__ = ["MissingFileError", "ModelFile", "read_model"]

_READERS = {".lp": read_lp, ".mps": read_mps}


def read_model(path: Path) -> ModelFile:
    """Read a linear or mixed-integer linear model.

    Args:
        path: An MPS file, fixed or free, or an LP file in the format of CPLEX and Gurobi. Either may be gzipped.

    Returns:
        The model with the file's names and order, less any variable that its writer added to carry a constant.

    Raises:
        MissingFileError: If there is no such file.
        ValueError: If the file is too large, damaged or ambiguous, or the model is not linear.
    """
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _READERS:
        raise ValueError(f"{path} is not named like a model: its name must end in .mps, .lp, .mps.gz or .lp.gz.")
    draft = _READERS[suffix](read_text(path), str(path))
    return fold_constant_carriers(draft.finish())
