"""A problem, a model and a calibration, joined."""

from .core import Credo
from .selection import Selection

__all__ = ["Credo", "Selection"]
