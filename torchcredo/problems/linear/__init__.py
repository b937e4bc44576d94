"""Linear and mixed-integer programs."""

from ...programs.linear.model import LinearModel
from ...programs.linear.parametric import MatrixLoading
from .named import ModelNames
from .program import LinearProgram

__all__ = ["LinearModel", "LinearProgram", "MatrixLoading", "ModelNames"]
