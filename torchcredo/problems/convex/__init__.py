"""Problems written in cvxpy."""

from .program import ConvexProgram

__all__ = ["ConvexProgram"]
