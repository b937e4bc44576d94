"""Plots that draw on the matplotlib axes you give them, or on a new figure, and return the axes."""

from .geometry import regions
from .risks import reliability, risk_against_epsilon, risk_by_decision

__all__ = ["regions", "reliability", "risk_against_epsilon", "risk_by_decision"]
