"""Which solver serves a program."""

from dataclasses import dataclass, field
from typing import Any

from ..answers import Solver
from ..highs import NO_LIMITS, Limits
from .active_set import ActiveSet
from .cones import ConeProgram
from .conic import Conic
from .linear import Linear
from .named import DIALECTS, Dialect, Named
from .program import Program

_FOR_INTEGERS = ("SCIP", "GUROBI")
"""The solvers that are tried, unasked, for a mixed-integer program that is not linear."""


@dataclass(frozen=True)
class SolverChoice:
    """A user's wishes: a cvxpy solver's `name`, if any, its own `options`, and when it may stop."""

    name: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    limits: Limits = NO_LIMITS

    def proves_bounds(self, program: Program) -> bool:
        """Whether an answer is optimal or comes with a bound. A search whose gap cannot be read is a heuristic."""
        return self.name is None or not program.integer.any() or DIALECTS.get(self.name, Dialect()).gap is not None

    def solver(self, program: Program) -> Solver:
        """A solver whose answers have values, errors and bounds, or a `ValueError` that names one to install."""
        compiled = ConeProgram.of(program)
        integer = program.integer.any()
        if not self.options:
            if compiled.linear and self.name in (None, "HIGHS"):
                return Linear(compiled, self.limits)
            if not integer and self.name in (None, "CLARABEL"):
                batched = self.name is None and ActiveSet.suits(compiled)
                return Conic(compiled, ActiveSet(compiled) if batched else None, self.limits.time_limit)
        return self._through_cvxpy(program, compiled)

    def _through_cvxpy(self, program: Program, compiled: ConeProgram) -> Solver:
        import cvxpy as cp

        installed = cp.installed_solvers()
        if self.name is not None and self.name not in installed:
            raise ValueError(
                f"cvxpy has no installed solver {self.name!r}. Install it, or choose from {', '.join(installed)}."
            )
        polish = None
        if program.integer.any() and not program.integer.all():
            polish = SolverChoice().solver(program.pinned(program.integer))
        for name in _FOR_INTEGERS if self.name is None else [self.name]:
            if name in installed and (solver := Named(program, name, self._options_for(name), polish)).fits():
                return solver
        cause = "No installed solver fits this model" if self.name is None else f"{self.name} cannot solve this model"
        raise ValueError(f"{cause}. {_remedy(compiled)}")

    def _options_for(self, name: str) -> dict[str, Any]:
        dialect = DIALECTS.get(name, Dialect())
        options = dict(dialect.accurate)
        for limit in ("time_limit", "mip_gap"):
            if not (value := getattr(self.limits, limit)):
                continue
            if (option := getattr(dialect, limit)) is None:
                raise ValueError(f"{limit} cannot be passed on to {name}. Give its own option in solver_options.")
            options[option] = value
        return options | self.options


def _remedy(program: ConeProgram) -> str:
    cones = program.cones
    if not program.integer.any() or program.linear:
        return "Leave solver out, and one that fits is chosen."
    if cones.semidefinite:
        return "It has integer variables and semidefinite cones. Install COPT and pass solver='COPT'."
    if cones.exponential or cones.power or cones.general_power:
        return "It has integer variables and exponential or power cones. Install MOSEK and pass solver='MOSEK'."
    return "It has integer variables and is not linear. Use SCIP: pip install pyscipopt."
