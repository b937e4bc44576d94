"""Risk as a differentiable layer."""

from .module import RiskLayer

__all__ = ["RiskLayer"]
