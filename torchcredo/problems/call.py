"""The arguments of one call on a problem as float64 matrices, and the way back to the caller's shapes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.conversion import ArrayLike, as_tensor, check_same_rows, rounding_of


@dataclass(frozen=True)
class Rows:
    y: Tensor
    """`[N, p]`."""
    known: Tensor | None
    """`[N, r]`."""
    rounding: float
    batch: torch.Size
    dtype: torch.dtype

    @classmethod
    def of(cls, scenarios: Tensor, y: ArrayLike, known: ArrayLike, width: int, names: list[str] | None) -> "Rows":
        """`scenarios` is the user's `y` as a tensor. `known` must have `width` entries, which may have `names`."""
        batch = scenarios.shape[:-1]
        inputs = None
        if known is not None:
            check_same_rows(y, known, "known")
            inputs = _read_known(known, width, names, scenarios.device)
            batch = _common_batch(scenarios, inputs)
            inputs = inputs.expand(*batch, -1).reshape(-1, width)
        flat = scenarios.double().expand(*batch, -1).reshape(-1, scenarios.shape[-1])
        return cls(flat, inputs, rounding_of(y), batch, scenarios.dtype)

    def shaped(self, result: Tensor) -> Tensor:
        return result.to(self.dtype).reshape((*self.batch, *result.shape[1:]))


@dataclass(frozen=True)
class Call:
    rows: Rows
    z: Tensor
    """`[D, d]`."""
    rounding: float
    """In the decisions."""
    single: bool

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and (self.z.requires_grad or self.rows.y.requires_grad)

    def shaped(self, result: Tensor) -> Tensor:
        return self.rows.shaped(result[:, 0] if self.single else result)


def _read_known(known: ArrayLike, width: int, names: list[str] | None, device: torch.device) -> Tensor:
    inputs = as_tensor(known, "known", columns=names, device=device).detach().double()
    if width == 1 and inputs.shape[-1:] != (1,):
        inputs = inputs[..., None]
    if inputs.shape[-1:] != (width,):
        raise ValueError(f"known must have shape [..., {width}], but has shape {list(inputs.shape)}.")
    return inputs


def _common_batch(scenarios: Tensor, known: Tensor) -> torch.Size:
    try:
        return torch.broadcast_shapes(scenarios.shape[:-1], known.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"known has shape {list(known.shape)}, which does not broadcast against y's {list(scenarios.shape)}. Give "
            "one row of known inputs for each scenario, or one for all."
        ) from None
