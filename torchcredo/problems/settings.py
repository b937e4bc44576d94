"""A problem's settings, which are checked whenever they are set."""

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ..core.arguments import check_count

Value = TypeVar("Value")


class Setting(Generic[Value]):
    """An attribute that holds `check(value)`."""

    def __init__(self, check: Callable[[Any], Value]) -> None:
        self._check = check

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    # Without a `__get__`, Python reads the instance's own value, which is quicker.
    if TYPE_CHECKING:

        def __get__(self, instance: Any, owner: type | None = None) -> Value: ...

    def __set__(self, instance: Any, value: Value) -> None:
        vars(instance)[self._name] = self._check(value)


def check_budget(value: Any) -> int:
    return check_count(value, "budget", least=0)


def check_time_limit(value: Any) -> float | None:
    if value is None or value == float("inf"):
        return None
    if not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, or None, not {value!r}.")
    return float(value)


def check_mip_gap(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise ValueError(f"mip_gap is a share of the objective, at least 0 and below 1, not {value!r}.")
    return float(value)
