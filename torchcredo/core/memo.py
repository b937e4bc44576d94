"""The one kind of cache that objects keep."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """The last `size` values that were asked for. A key must hold everything on which its value depends.

    A copy or a pickle of a memo is empty.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Value] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._size,)

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        try:
            value = self._values.pop(key)
        except KeyError:
            value = compute()
        self._values[key] = value
        for oldest in list(self._values)[: -self._size]:
            self._values.pop(oldest, None)
        return value
