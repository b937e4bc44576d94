"""How likely is this decision to turn out not optimal? Conformalized decision risk assessment in PyTorch."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .core.diagnostics import CredoWarning, NotListableError, SolverError, UnboundedError
from .version import __version__

__all__ = [
    "VAE",
    "Advice",
    "Audit",
    "ConvexProgram",
    "Credo",
    "CredoWarning",
    "FiniteProblem",
    "ForestModel",
    "GaussianMixture",
    "LightningModel",
    "LinearProgram",
    "MixtureDensityNetwork",
    "Monitor",
    "NotListableError",
    "OracleProblem",
    "PointModel",
    "Problem",
    "ResidualModel",
    "RiskLayer",
    "RouteReport",
    "ScenarioModel",
    "Selection",
    "SolverError",
    "UnboundedError",
    "__version__",
    "conformal_risk",
    "examples",
    "models",
    "plots",
    "read_smps",
    "read_table",
    "samples_from_quantiles",
]

# Importing torch takes seconds, which `torchcredo --help` should not wait for, so each name is imported on first use.
_EXPORTS = {
    "conformal": ("conformal_risk",),
    "credo": ("Credo", "Selection"),
    "data.tables": ("read_table",),
    "layer": ("RiskLayer",),
    "models": (
        *("GaussianMixture", "PointModel", "ResidualModel", "ScenarioModel"),
        *("ForestModel", "samples_from_quantiles"),
        *("VAE", "LightningModel", "MixtureDensityNetwork"),
    ),
    "problems": ("ConvexProgram", "FiniteProblem", "LinearProgram", "OracleProblem", "Problem", "RouteReport"),
    "monitor": ("Monitor",),
    "smps": ("read_smps",),
    "report": ("Advice", "Audit"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from . import examples, models, plots
    from .conformal import conformal_risk
    from .credo import Credo, Selection
    from .data.tables import read_table
    from .layer import RiskLayer
    from .models import (
        VAE,
        ForestModel,
        GaussianMixture,
        LightningModel,
        MixtureDensityNetwork,
        PointModel,
        ResidualModel,
        ScenarioModel,
        samples_from_quantiles,
    )
    from .monitor import Monitor
    from .problems import ConvexProgram, FiniteProblem, LinearProgram, OracleProblem, Problem, RouteReport
    from .report import Advice, Audit
    from .smps import read_smps
else:
    # Hidden from type checkers, so that they still report a misspelt name.
    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        elif name.isidentifier() and not name.startswith("_") and find_spec(f".{name}", __name__):
            value = import_module(f".{name}", __name__)
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
