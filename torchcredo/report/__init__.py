"""An audit as a table, as plots and as a page."""

from . import plots
from .advice import Advice
from .audit import Audit

__all__ = ["Advice", "Audit", "plots"]
