"""What is decided: the feasible decisions, and their objective in each scenario."""

from ..margins.query import RouteReport
from .base import Problem
from .convex import ConvexProgram
from .finite import FiniteProblem
from .linear import LinearProgram
from .oracle import OracleProblem

__all__ = ["ConvexProgram", "FiniteProblem", "LinearProgram", "OracleProblem", "Problem", "RouteReport"]
