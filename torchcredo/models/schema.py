"""What a model learns of its data's form when it is fitted, and the checks that follow from it."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..data.conversion import ArrayLike, as_rows, check_same_rows, table_columns


@dataclass(frozen=True)
class Schema:
    """The sizes `p` and `q` (0 without covariates), the columns' names, and the dtype of the draws."""

    p: int
    q: int
    x_names: list[str] | None
    dtype: torch.dtype
    y_names: list[str] | None = None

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
        return asdict(self) | {"dtype": str(self.dtype).removeprefix("torch.")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state | {"dtype": getattr(torch, state["dtype"])})


class TrainingRows(NamedTuple):
    """Scenarios `[n, p]`, and their contexts `[n, q]` on the same device if there are any."""

    schema: Schema
    y: Tensor
    x: Tensor | None


def read_training_rows(y: ArrayLike, x: ArrayLike | None, device: torch.device) -> TrainingRows:
    """Check and convert the arguments of `fit`. Unless `y` is a tensor, the rows go to `device`."""
    check_same_rows(y, x)
    scenarios = as_rows(y, "y", device=None if isinstance(y, Tensor) else device).detach()
    schema = Schema(p=scenarios.shape[1], q=0, x_names=None, dtype=scenarios.dtype, y_names=table_columns(y))
    if x is None:
        return TrainingRows(schema, scenarios, None)
    contexts = as_rows(x, "x", device=scenarios.device).detach()
    if len(contexts) != len(scenarios):
        raise ValueError(f"y has {len(scenarios)} rows but x has {len(contexts)}; give one context for each scenario.")
    return TrainingRows(replace(schema, q=contexts.shape[1], x_names=table_columns(x)), scenarios, contexts)


def columns_of(model: Any) -> dict[str, list[str] | None]:
    """The names of the columns of "y" and "x" on which a built-in model was fitted, if they had any."""
    schema = getattr(model, "fitted_schema", None)
    return {"y": getattr(schema, "y_names", None), "x": getattr(schema, "x_names", None)}


def name_columns(model: Any, columns: dict[str, list[str] | None]) -> None:
    """Tell a built-in model that was fitted on tensors what their columns are called."""
    if isinstance(getattr(model, "fitted_schema", None), Schema):
        model.fitted_schema = replace(model.fitted_schema, y_names=columns["y"], x_names=columns["x"])


def fitted(schema: Schema | None, model: object) -> Schema:
    """`schema`, or an error if `model` has none yet."""
    if schema is None:
        raise ValueError(f"This {type(model).__name__} is not fitted. Call fit(y) or fit(y, x=x) first.")
    return schema
