"""Linear and mixed-integer programs."""

from .model import LinearModel, MatrixLoading
from .named import ModelNames
from .program import LinearProgram

__all__ = ["LinearModel", "LinearProgram", "MatrixLoading", "ModelNames"]
