"""What a model learns of its data's form when it is fitted, and the checks that follow from it."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..tensors import ArrayLike, as_rows, column_names


@dataclass(frozen=True)
class Schema:
    """The sizes `p` and `q` (0 without covariates), the covariates' names, and the dtype of the draws."""

    p: int
    q: int
    x_names: list[str] | None
    dtype: torch.dtype

    def read_contexts(self, x: ArrayLike | None, device: torch.device) -> Tensor | None:
        """`x` as `[B, q]`, its columns in the order of training."""
        if x is None:
            if self.q:
                raise ValueError("The model was fitted with x, so it needs x here too. Pass x=...")
            return None
        if not self.q:
            raise ValueError("The model was fitted without x, so it cannot use x. Leave x out, or fit(y, x=...).")
        return as_rows(x, "x", width=self.q, columns=self.x_names, device=device)

    def get_state(self) -> dict[str, Any]:
        return {"p": self.p, "q": self.q, "x_names": self.x_names, "dtype": str(self.dtype).removeprefix("torch.")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(state["p"], state["q"], state["x_names"], getattr(torch, state["dtype"]))


def read_training_rows(y: ArrayLike, x: ArrayLike | None) -> tuple[Schema, Tensor, Tensor | None]:
    """The schema, `y` as `[n, p]`, and `x` as `[n, q]` on the same device."""
    scenarios = as_rows(y, "y").detach()
    if x is None:
        return Schema(scenarios.shape[1], 0, None, scenarios.dtype), scenarios, None
    contexts = as_rows(x, "x", device=scenarios.device).detach()
    if len(contexts) != len(scenarios):
        raise ValueError(f"y has {len(scenarios)} rows but x has {len(contexts)}; give one context for each scenario.")
    names = column_names(x) if getattr(x, "ndim", None) == 2 else None
    return Schema(scenarios.shape[1], contexts.shape[1], names, scenarios.dtype), scenarios, contexts


def fitted(schema: Schema | None, model: object) -> Schema:
    """`schema`, or an error if `model` has none yet."""
    if schema is None:
        raise ValueError(f"This {type(model).__name__} is not fitted. Call fit(y) or fit(y, x=x) first.")
    return schema
