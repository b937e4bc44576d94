"""What the calibration rows prove. Nothing here knows of problems or models."""

from .certificate import clopper_pearson
from .estimates import conformal_risk
from .venn_abers import VennAbers

__all__ = ["VennAbers", "clopper_pearson", "conformal_risk"]
