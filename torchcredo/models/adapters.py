"""What a scenario model is, and how a user's distributions, functions and modules serve as one."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core.arguments import check_count
from ..data.conversion import ArrayLike, as_rows
from .randomness import next_seed, seeded

_SIGNATURE = "sample(num_samples, *, x=None, generator=None)"


class ScenarioModel(Protocol):
    """Anything that draws scenarios. If it also has `fit(y, *, x=None)`, `Credo.fit` calls that."""

    def sample(
        self, num_samples: int, *, x: ArrayLike | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw scenarios, independently of each other.

        Args:
            num_samples: K, the number of draws.
            x: Contexts `[B, q]`, or `None`.
            generator: If it is given, all randomness comes from it.

        Returns:
            `[K, p]`, or `[K, B, p]` with `x`.
        """
        ...


def as_model(model: Any) -> ScenarioModel:
    """Return a scenario model as it is; wrap a `Distribution`, or a callable from `x` to one, such as a zuko flow.

    Args:
        model: An object with `sample(num_samples, *, x=None, generator=None)`, a `Distribution`, or such a callable.

    Returns:
        An object with that `sample` method.

    Raises:
        ValueError: If `model` is none of these, such as a bare regressor. The message says how to wrap it.

    >>> law = torch.distributions.Normal(torch.zeros(2), torch.ones(2))
    >>> as_model(law).sample(5).shape
    torch.Size([5, 2])
    """
    name = type(model).__name__
    if isinstance(model, type):
        raise ValueError(f"model is the class {model.__name__}; pass an instance, such as {model.__name__}().")
    if isinstance(model, Distribution):
        return DistributionModel(model)
    sample = getattr(model, "sample", None)
    if callable(sample) and _accepts(sample, 1, x=None, generator=None):
        return model
    if hasattr(model, "predict") and sample is None:
        raise ValueError(f"model is a {name}, which forecasts but draws no scenarios. Pass ResidualModel(model).")
    if sample is not None:
        raise ValueError(
            f"model is a {name}, whose sample method is not {_SIGNATURE}. Wrap it in a class with that method, or "
            "use a built-in model such as torchcredo.GaussianMixture()."
        )
    if callable(model):
        return DistributionModel(model)
    raise ValueError(
        f"model must be an object with {_SIGNATURE}, such as torchcredo.GaussianMixture(), a torch Distribution, or "
        f"a callable from x to a Distribution; not a {name}."
    )


class DistributionModel:
    """Draws from `source`: a `Distribution`, which ignores `x`, or a callable from `x` `[B, q]` to one.

    Batch and event shape together are `[p]` for one law shared by all contexts, or `[B, p]` for one law each.
    The `p` axis may be left out when `p` is 1.
    """

    def __init__(self, source: Distribution | Callable[..., Distribution]) -> None:
        self.source = source

    def sample(
        self, num_samples: int, *, x: ArrayLike | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Independent draws: `[K, p]`, or `[K, B, p]` for `x` of shape `[B, q]`."""
        num_samples = check_count(num_samples, "num_samples")
        contexts = None if x is None else as_input_of(self.source, as_rows(x, "x"))
        shape = (num_samples,) if contexts is None else (num_samples, len(contexts))
        randomness = nullcontext() if generator is None else seeded(next_seed(generator), generator.device)
        with evaluating(self.source), randomness:
            law = self._law(contexts)
            own_shape = shape[:1] if self._is_per_context(law, contexts) else shape
            # A lazy law, such as a flow, meets its context only now.
            with _explained(contexts):
                draws = law.sample(own_shape).reshape(*shape, -1)
        return draws if draws.is_floating_point() else draws.double()

    def _law(self, x: Tensor | None) -> Distribution:
        if isinstance(self.source, Distribution):
            return self.source
        with _explained(x):
            law = self.source() if x is None and _accepts(self.source) else self.source(x)
        if not isinstance(law, Distribution):
            raise ValueError(
                f"model returned a {type(law).__name__}, not a torch Distribution. If it is a forecaster, pass "
                "ResidualModel(model)."
            )
        return law

    def _is_per_context(self, law: Distribution, x: Tensor | None) -> bool:
        shape = [*law.batch_shape, *law.event_shape]
        if x is not None and not isinstance(self.source, Distribution) and law.batch_shape[:1] == (len(x),):
            if len(shape) == 2:
                return True
            if len(shape) == 1:
                # B scalar laws, or one law whose p happens to equal B? Only the first follows the number of rows.
                return len(x) == 1 or self._law(x[:1]).batch_shape != law.batch_shape
        if len(shape) <= 1 or (len(shape) == 2 and shape[0] == 1):
            return False
        expected = "[p]" if x is None or isinstance(self.source, Distribution) else f"[{len(x)}, p] or [p]"
        raise ValueError(f"The model's distribution has batch and event shape {shape}; it must be {expected}.")


@contextmanager
def _explained(x: Tensor | None) -> Iterator[None]:
    try:
        yield
    except (TypeError, AttributeError, IndexError, RuntimeError) as error:
        if x is None:
            raise ValueError(f"model failed without x: {error}. If it is conditional, pass x=...") from error
        raise ValueError(
            f"model failed on x of shape {list(x.shape)} and dtype {x.dtype}: {error}. Check that it expects such x."
        ) from error


def _accepts(function: Callable[..., Any], *args: Any, **kwargs: Any) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind(*args, **kwargs)
    except TypeError:
        return False
    except ValueError:  # Compiled functions have no signature to read.
        pass
    return True


@contextmanager
def in_mode(function: object, *, training: bool) -> Iterator[None]:
    """Put a module in `train()` or `eval()` mode; afterwards each submodule gets its own mode back."""
    parts = function.modules() if isinstance(function, nn.Module) else ()
    switched = [part for part in parts if part.training != training]
    for part in switched:
        part.training = training
    try:
        yield
    finally:
        for part in switched:
            part.training = not training


@contextmanager
def evaluating(function: object) -> Iterator[None]:
    with in_mode(function, training=False), torch.no_grad():
        yield


def as_input_of(function: object, x: Tensor) -> Tensor:
    """`x` in the dtype and on the device of a module's weights; unchanged for a plain function."""
    weights = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    return next((x.to(weight) for weight in weights if weight.is_floating_point()), x)
