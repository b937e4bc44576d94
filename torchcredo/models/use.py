"""How the rest of the library uses a scenario model, whether it is built in or the user's own."""

import copy
import hashlib
from contextlib import nullcontext
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from ..data.columns import as_text, column_labels, label_order
from ..data.conversion import ArrayLike, as_tensor, rounding_of
from ..data.schema import Schema, TrainingRows
from .adapters import DistributionModel, as_input_of, evaluating
from .base import BuiltInModel, FittedModel
from .fingerprint import is_holder, note_fit, noting_scratch, parts_of
from .forecast import ForecastModel, takes_tables
from .randomness import seeded

BUILT_IN = (
    "ForestModel",
    "GaussianMixture",
    "ResidualModel",
    "PointModel",
    "DiscreteLaw",
    "MixtureDensityNetwork",
    "VAE",
)
"""The models that can be saved as data."""

_DTYPE_OF_ROUNDING = {torch.finfo(dtype).eps: dtype for dtype in (torch.float16, torch.float32)}


def keyed_draw(
    model: Any,
    count: int,
    x: Tensor | None,
    key: str,
    device: torch.device,
    *,
    common: bool,
    dim: int | None = None,
    names: list[str] | None = None,
) -> Tensor:
    """Draw scenarios, without gradients and in eval mode, and check them. The global random state is left alone.

    Args:
        model: A scenario model.
        count: K, the number of draws for each context.
        x: Contexts `[B, q]`, or `None`.
        key: Seeds the model's generator and, for a model that ignores it, the global ones. Saved scores rest on how.
        device: Where the generator is.
        common: Whether all contexts get the same base noise. It has an effect only if `shares_noise(model)`.
        dim: The size `p` that a scenario must have, if that is known.
        names: The order in which a scenario's entries are wanted, should the model have them under these names.

    Returns:
        `[K, p]`, or `[K, B, p]` with `x`, on the model's device and in the precision in which the model drew them.

    Raises:
        ValueError: If the draws have another shape, or are not finite.
    """
    digest = hashlib.blake2b(key.encode(), digest_size=14).digest()
    generator = torch.Generator(device).manual_seed(int.from_bytes(digest[:7]))
    if x is not None and not isinstance(model, BuiltInModel):
        x = as_input_of(model, x)
    sample = model.sample_common if common and shares_noise(model) else model.sample
    if _runs_no_user_code(model):
        with torch.no_grad():
            raw = sample(count, x=x, generator=generator)
    else:
        with seeded(int.from_bytes(digest[7:]), generator.device), noting_scratch(model), evaluating(model):
            raw = sample(count, x=x, generator=generator)
    draws = as_tensor(raw, "The model's sample").detach()
    if not isinstance(raw, Tensor):
        draws = draws.to(_DTYPE_OF_ROUNDING.get(rounding_of(raw), draws.dtype))
    batch = [count] if x is None else [count, len(x)]
    if list(draws.shape[:-1]) != batch or dim not in (None, draws.shape[-1]):
        raise ValueError(
            f"The model's sample has shape {list(draws.shape)}, but must have shape "
            f"{[*batch, dim or 'p']}: draws first, then contexts if there are any, then the scenario."
        )
    theirs = as_text(column_labels(raw)) or schema_of(model).columns.get("y")
    order = label_order(theirs, names, "the model's draws")
    return draws if order is None else draws[..., order]


def shares_noise(model: Any) -> bool:
    """Whether `keyed_draw` honours `common=True`: for a built-in model whose way of drawing is not overridden."""
    if not isinstance(model, BuiltInModel):
        return False
    built_in = next((kind for kind in type(model).__mro__ if _is_built_in_class(kind)), None)
    return built_in is not None and all(_inherits(model, built_in, name) for name in model.sampling_methods)


def fit_model(
    model: Any,
    y: ArrayLike,
    x: ArrayLike,
    seed: int,
    *,
    schema: Schema | None = None,
    known: Tensor | None = None,
) -> None:
    """Fit `model` in place, if it has a `fit` method. Rows on the host go to the model's device, not the reverse.

    Args:
        model: A scenario model, or `None`.
        y: Scenarios `[n, p]`.
        x: Their contexts `[n, q]`, or `None`.
        seed: Seeds torch's global generators while a user's model is fitted. A built-in model has its own seed.
        schema: That by which `y` and `x` were read, if they are tensors that came from tables.
        known: The rows' known inputs `[n, r]`. A network is given them only if its risk layer's problem has any.
    """
    if not hasattr(model, "fit"):
        return
    options = {}
    problem = getattr(_risk_layer(model), "problem", None)
    if known is not None and problem is not None and problem.known_dim:
        options["known"] = known
    device = model_device(model)
    rows = TrainingRows.read(_off_host(y, device), x, device)
    schema = schema or rows.schema
    rows = rows._replace(schema=rows.schema.named_like(schema))
    with nullcontext() if is_built_in(model) else seeded(seed, rows.y.device):
        if isinstance(model, FittedModel) and _inherits(model, FittedModel, "fit"):
            model.fit_rows(rows)
            return
        by_name = isinstance(model, ForecastModel) and takes_tables(model.predictor) and schema.names("x")
        model.fit(rows.y, x=schema.table(rows.x) if by_name and rows.x is not None else rows.x, **options)
    if not isinstance(model, BuiltInModel):
        note_fit(model)
    elif model.fitted_schema is not None:
        model.fitted_schema = model.fitted_schema.named_like(schema)


def schema_of(model: Any) -> Schema:
    """The labels and the encoding of the tables on which a built-in model was fitted, and nothing of their sizes."""
    schema = model.fitted_schema if isinstance(model, BuiltInModel) else None
    return Schema() if schema is None else Schema().named_like(schema)


def own_device(model: Any) -> torch.device | None:
    """Where a model keeps its tensors, or `None` if it has none that can be seen."""
    for _, part in parts_of(model):
        if isinstance(part, BuiltInModel):
            return part.device  # type: ignore[attr-defined]
        if isinstance(part, Tensor) and (part.ndim or part.device.type != "cpu"):
            return part.device
    return None


def model_device(model: Any) -> torch.device:
    """Where a model keeps its tensors; the CPU if it has none that can be seen."""
    return own_device(model) or torch.device("cpu")


def move_model(model: Any, device: torch.device | str) -> None:
    """Move a model to `device`, in place: by its own `to` method, or else by moving the modules and models it holds.

    A distribution's tensors, and those that a plain object holds, stay where they are, and so do their draws.
    """
    if callable(getattr(model, "to", None)):
        model.to(device)
        return
    for _, part in parts_of(model):
        if isinstance(part, nn.Module | BuiltInModel):
            part.to(device)  # type: ignore[union-attr]


def frozen(model: Any) -> Any:
    """A copy of `model` that no later fit of the original can change, or `None` if there can be no such copy."""
    if isinstance(model, FittedModel) and _runs_no_user_code(model):
        return copy.copy(model)
    # A risk layer is no part of the law, and may hold a solver.
    layer = _risk_layer(model)
    try:
        twin = copy.deepcopy(model, {id(layer): layer})
    except Exception:
        return None
    # A function is never copied, so the twin still shares whatever it has captured.
    own = {id(part) for _, part in parts_of(model) if is_holder(part) and not isinstance(part, FunctionType)}
    return None if any(id(part) in own for _, part in parts_of(twin)) else twin


def model_name(model: Any) -> str:
    """The name of the model's class, or of the distribution or callable that it wraps."""
    return type(model.source if isinstance(model, DistributionModel) else model).__name__


def is_built_in(model: Any) -> bool:
    """Whether `model` is exactly one of the library's models; a subclass is the user's own code."""
    return _is_built_in_class(type(model))


def _is_built_in_class(kind: type) -> bool:
    return kind.__name__ in BUILT_IN and kind.__module__.startswith(f"{__package__}.")


def _risk_layer(model: Any) -> Any:
    return getattr(model, "risk", None) if isinstance(model, BuiltInModel) else None


def _inherits(model: Any, parent: type, method: str) -> bool:
    return method not in vars(model) and getattr(type(model), method) is getattr(parent, method)


def _runs_no_user_code(model: Any) -> bool:
    return is_built_in(model) and shares_noise(model) and getattr(model, "predictor", None) is None


def _off_host(rows: ArrayLike, device: torch.device) -> ArrayLike:
    return rows.to(device) if isinstance(rows, Tensor) and rows.device.type == "cpu" else rows
