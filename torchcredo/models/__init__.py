"""Scenario models: what may happen."""

from .adapters import as_model
from .forecast import PointModel, ResidualModel
from .gaussian_mixture import GaussianMixture
from .protocol import ScenarioModel

__all__ = ["GaussianMixture", "PointModel", "ResidualModel", "ScenarioModel", "as_model"]
