"""An audit as a table, as plots and as a page."""

from . import plots
from .audit import Audit

__all__ = ["Audit", "plots"]
