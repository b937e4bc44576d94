"""Advice, audits and monitors as tables, as plots and as pages."""

from . import plots
from .advice import Advice
from .audit import Audit

__all__ = ["Advice", "Audit", "plots"]
