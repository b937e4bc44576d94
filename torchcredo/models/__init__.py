"""Scenario models: what may happen."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .adapters import ScenarioModel, as_model
from .discrete import DiscreteLaw
from .forecast import PointModel, ResidualModel
from .forest import ForestModel
from .gaussian_mixture import GaussianMixture
from .quantiles import samples_from_quantiles

if TYPE_CHECKING:
    from .neural.base import LightningModel
    from .neural.mixture_density import MixtureDensityNetwork
    from .neural.vae import VAE

__all__ = [
    "VAE",
    "DiscreteLaw",
    "ForestModel",
    "GaussianMixture",
    "LightningModel",
    "MixtureDensityNetwork",
    "PointModel",
    "ResidualModel",
    "ScenarioModel",
    "as_model",
    "samples_from_quantiles",
]

# Importing Lightning takes seconds, so these wait for their first use.
_NEURAL = {"LightningModel": "base", "MixtureDensityNetwork": "mixture_density", "VAE": "vae"}


def __getattr__(name: str) -> Any:
    if name not in _NEURAL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".neural.{_NEURAL[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_NEURAL})
