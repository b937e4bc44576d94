"""The library's errors and warnings. Each kind has a class, so that no caller needs to read their wording."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ClassVar


class Diagnostic(Exception):
    """A `cause` and a `remedy`, kept apart so that the command can offer a remedy of its own."""

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause
        self.remedy = remedy


class SolverError(RuntimeError):
    """A solver failed, or its answer could not be verified."""


class UnboundedError(SolverError, ValueError):
    """A scenario has no optimal decision, because its objective improves without end."""

    @classmethod
    def at(cls, row: int) -> "UnboundedError":
        """The error for scenario number `row`."""
        return cls(
            f"The problem is unbounded in scenario {row} (counting from 0), so it has no optimal decision. Add "
            "bounds, or use regret, which is infinite there."
        )


class InfeasibleScenarioError(SolverError, ValueError):
    """A scenario has no optimal decision, because no decision meets its constraints."""

    @classmethod
    def at(cls, row: int) -> "InfeasibleScenarioError":
        """The error for scenario number `row`."""
        return cls(
            f"No decision is feasible in scenario {row} (counting from 0). Check its values and its known inputs, or "
            "let the model pay for a shortfall."
        )


class InfeasibleDecisionError(ValueError):
    """Decision number `row` breaks a constraint that is the same in every case. `reason` says which."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(row, reason)
        self.row = row
        self.reason = reason

    def __str__(self) -> str:
        return f"Decision {self.row} is infeasible (counting from 0): {self.reason}"


class NotListableError(Diagnostic, ValueError):
    """The vertices of a problem cannot be listed; the message says why."""


class NoCandidatesError(NotListableError):
    """There is nothing to choose from: no list of vertices, no training rows, and no candidates of the user's."""


class NoMarginsError(ValueError):
    """The problem has regrets but no margins, which the estimates `p` and `e` need."""


class CredoWarning(Diagnostic, UserWarning):
    """A result needs care: an assumption looks broken, or the answer erred toward more risk."""

    once_per_call: ClassVar[bool] = False


class SolverWarning(CredoWarning):
    """A solve failed or stopped early. The scenario counts against the decision."""

    once_per_call = True


class InfeasibleScenarioWarning(CredoWarning):
    """No decision is feasible in some scenario, which therefore counts as a failure."""

    once_per_call = True


class HeuristicWarning(CredoWarning):
    """Regrets are measured against a heuristic's answers, not against the optimum."""

    once_per_call = True


class OpenBracketWarning(CredoWarning):
    """Some margins are known only between two ends."""

    gap: float = 1.0
    """The most by which the two ends differ in a risk."""


class RoundingWarning(CredoWarning):
    """The digits of an input may have changed a result."""


class SenseWarning(CredoWarning):
    """A model file leaves it unclear whether to minimise or to maximise."""


class DriftWarning(CredoWarning):
    """The calibration rows depend on their order, as in a time series."""

    once_per_call = True


class ReusedRowsWarning(CredoWarning):
    """Rows that must be fresh evidence were used before: to fit, to choose, or as copies of each other."""


class FarContextsWarning(CredoWarning):
    """The new cases are unlike the calibration rows."""


class FewRowsWarning(CredoWarning):
    """There are too few calibration rows for a useful bound."""

    once_per_call = True


class FlatEstimateWarning(CredoWarning):
    """The estimate `p` or `e` reads 1 whatever the decision."""

    once_per_call = True


class ContradictionWarning(CredoWarning):
    """The calibration rows show more failures than an estimate allows."""


class CorrectionWarning(CredoWarning):
    """A case that a monitor has had already came again with other values."""


class AlarmWarning(CredoWarning):
    """A monitor has seen more failures than its certificate allows."""

    once_per_call = True


Held = dict[str, CredoWarning]
"""Warnings that wait to be issued, by topic."""

_NOT_THE_USERS = ("torchcredo", "contextlib", "torch.")
_held: ContextVar[Held | None] = ContextVar("held_warnings", default=None)


def warn(cause: str, kind: type[CredoWarning] = CredoWarning, *, remedy: str = "", topic: str | None = None) -> None:
    """Issue a warning of this `kind`. Within `warn_once`, only the first on each `topic` is kept."""
    issue(kind(cause, remedy), topic)


def issue(warning: CredoWarning, topic: str | None = None) -> None:
    """Show `warning` at the user's line, or hold it for the enclosing `warn_once`."""
    held = _held.get()
    if held is not None:
        default_topic = type(warning).__name__ if warning.once_per_call else str(warning)
        held.setdefault(topic or default_topic, warning)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def warn_once() -> Iterator[Held]:
    """Hold warnings back and issue the first on each topic at the end. Yields those held so far."""
    held: Held = {}
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
    for topic, warning in held.items():
        issue(warning, topic)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the warnings of work whose faults can blunt a result but cannot make it wrong."""
    with warn_once() as held:
        yield
        held.clear()
