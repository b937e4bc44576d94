"""What the built-in models have in common."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..core.arguments import check_count
from ..data.conversion import ArrayLike
from ..data.schema import Schema, TrainingRows
from .randomness import Noise


def fitted(schema: Schema | None, model: object) -> Schema:
    """`schema`, or an error if `model` has none yet."""
    if schema is None:
        raise ValueError(f"This {type(model).__name__} is not fitted. Call fit(y) or fit(y, x=x) first.")
    return schema


class BuiltInModel:
    """A model that knows its columns and its device, and can give every context the same noise."""

    sampling_methods: ClassVar[tuple[str, ...]] = ("sample",)
    """A subclass that overrides one of these has its own law, which `sample_common` would not follow."""

    fitted_schema: Schema | None = None

    def sample(
        self, num_samples: int, *, x: ArrayLike | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw scenarios, independently for each context.

        Args:
            num_samples: K, the number of draws.
            x: Contexts `[B, q]`, if the model was fitted with them. Named columns are matched by name.
            generator: The source of all randomness; by default, torch's global generator.

        Returns:
            `[K, p]`, or `[K, B, p]` with `x`.

        Raises:
            ValueError: If the model is not fitted, or `x` is unlike the contexts that it was fitted on.
        """
        return self._sample(check_count(num_samples, "num_samples"), x, generator, common=False)

    def sample_common(
        self, num_samples: int, *, x: ArrayLike | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Like `sample`, but all contexts share one base noise, so a context's draws do not depend on its batch.

        A network's can still differ in their last digits, since a matrix product rounds by the order of its rows.
        """
        return self._sample(check_count(num_samples, "num_samples"), x, generator, common=True)

    def _sample(self, count: int, x: ArrayLike, generator: torch.Generator | None, *, common: bool) -> Tensor:
        raise NotImplementedError


class FittedModel(BuiltInModel):
    """A built-in model that is no torch module. Each fit replaces its tensors; none is changed in place."""

    _settings: ClassVar[tuple[str, ...]] = ("seed",)
    """The arguments that the model was made with, and keeps as attributes."""
    _device = torch.device("cpu")

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)}" for name in self._settings)
        return f"{type(self).__name__}({settings})"

    @property
    def device(self) -> torch.device:
        """Where the model keeps its tensors and makes its draws."""
        return self._device

    def to(self, device: torch.device | str) -> Self:
        """Move the model to `device`, in place, and return it. It stays there when fitted on arrays or tables."""
        self._device = torch.empty(0, device=device).device
        if self.fitted_schema is not None:
            self._restore(_moved(self._state(), self._device))
        return self

    def get_state(self) -> dict[str, Any]:
        """The fitted model as JSON values and tensors."""
        schema = fitted(self.fitted_schema, self)
        settings = {name: getattr(self, name) for name in self._settings}
        return {"settings": settings, "schema": schema.get_state(), **self._state()}

    @classmethod
    def from_state(cls, state: dict[str, Any], predictor: None = None) -> Self:
        """The model that `get_state` described, with identical draws, on the device of the state's tensors."""
        model = cls(**state["settings"])
        model.fitted_schema = Schema.from_state(state["schema"])
        cls._restore(model, state)
        return model.to(_device_of(state) or model.device)

    def fit(self, y: ArrayLike, *, x: ArrayLike | None = None) -> Self:
        """Fit the model afresh.

        Args:
            y: Scenarios `[n, p]`. A tensor sets the dtype and the device of the draws.
            x: Their contexts `[n, q]`, if there are any.

        Returns:
            The model itself.

        Raises:
            ValueError: If the rows are not finite numbers, or `x` and `y` do not hold the same rows in one order.
        """
        return self.fit_rows(TrainingRows.read(y, x, self._device))

    def fit_rows(self, rows: TrainingRows) -> Self:
        """`fit`, for rows that have been read and checked."""
        self._fit(rows)
        self.fitted_schema = rows.schema
        self._device = rows.y.device
        return self

    def _sample(self, count: int, x: ArrayLike, generator: torch.Generator | None, *, common: bool) -> Tensor:
        schema = fitted(self.fitted_schema, self)
        contexts = schema.read_contexts(x, self._device)
        if contexts is None:
            return self._draw(schema, None, Noise((count,), self._device, generator, common=False))
        shape = (count, 1 if common else len(contexts))
        return self._draw(schema, contexts, Noise(shape, self._device, generator, common))

    def _fit(self, rows: TrainingRows) -> None:
        raise NotImplementedError

    def _draw(self, schema: Schema, x: Tensor | None, noise: Noise) -> Tensor:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        """What a fit has learnt, as tensors, numbers and dicts of them."""
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError


def _moved(state: Any, device: torch.device) -> Any:
    if isinstance(state, dict):
        return {name: _moved(part, device) for name, part in state.items()}
    return state.to(device) if isinstance(state, Tensor) else state


def _device_of(state: Any) -> torch.device | None:
    if isinstance(state, dict):
        return next(filter(None, map(_device_of, state.values())), None)
    return state.device if isinstance(state, Tensor) else None
