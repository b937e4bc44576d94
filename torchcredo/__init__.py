"""How likely is this decision to turn out not optimal?"""

from .errors import CredoWarning, NotListableError, SolverError
from .version import __version__

__all__ = ["CredoWarning", "NotListableError", "SolverError", "__version__"]
