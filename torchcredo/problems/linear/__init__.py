"""Linear and mixed-integer programs."""

from .named import ModelNames
from .program import LinearProgram

__all__ = ["LinearProgram", "ModelNames"]
