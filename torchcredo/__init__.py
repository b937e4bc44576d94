"""How likely is this decision to turn out not optimal? Conformalized decision risk assessment in PyTorch."""

from typing import TYPE_CHECKING, Any

from . import examples, models
from .conformal import conformal_risk
from .credo import Credo, Selection
from .errors import CredoWarning, NotListableError, SolverError, UnboundedError
from .layer import RiskLayer
from .models import GaussianMixture, PointModel, ResidualModel, ScenarioModel
from .problems import ConvexProgram, FiniteProblem, LinearProgram, OracleProblem, Problem, RouteReport
from .report import Audit
from .version import __version__

if TYPE_CHECKING:
    from .models import VAE, LightningModel, MixtureDensityNetwork

__all__ = [
    "VAE",
    "Audit",
    "ConvexProgram",
    "Credo",
    "CredoWarning",
    "FiniteProblem",
    "GaussianMixture",
    "LightningModel",
    "LinearProgram",
    "MixtureDensityNetwork",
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
]


def __getattr__(name: str) -> Any:
    # The Lightning models are imported on first use.
    if name in __all__:
        return getattr(models, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
