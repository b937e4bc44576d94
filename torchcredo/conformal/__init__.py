"""What the calibration rows prove. Nothing here knows of problems or models."""

from .calibrators import ConformalQuantile, VennAbers
from .certificate import clopper_pearson
from .estimates import conformal_risk

__all__ = ["ConformalQuantile", "VennAbers", "clopper_pearson", "conformal_risk"]
