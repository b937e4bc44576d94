"""A network as a scenario model: its sizes and units, its draws, its saved form, and its building blocks."""

import json
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ...core.arguments import check_count
from ...data.conversion import ArrayLike
from ...data.schema import Schema, TrainingRows
from ..adapters import evaluating
from ..arithmetic import Scaling
from ..base import BuiltInModel, fitted
from ..randomness import next_seed, seeded

_DRAWS_PER_BLOCK = 2**14
LOG_SQRT_2PI = math.log(2 * math.pi) / 2
_LEAST_SCALE = 1e-3  # In standard units. Without a floor, repeated rows have unbounded likelihood.


class ScenarioNetwork(LightningModule, BuiltInModel):
    """The half of `LightningModel` that does not train."""

    sampling_methods = ("sample", "draw")

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed = check_count(seed, "seed", least=0)
        self.fitted_schema: Schema | None = None
        self._initial_weights: dict[str, Tensor] | None = None

    def build(self, p: int, q: int) -> None:
        """Make the layers for scenarios of size `p` and contexts of size `q`. Not needed if `__init__` made them."""

    def draw(self, num_samples: int, x: Tensor) -> Tensor:
        """Draws `[num_samples, B, p]` for `x`, `[B, q]`, both in standard units, from torch's global generator."""
        raise NotImplementedError(f"{type(self).__name__} must define draw(num_samples, x).")

    def draw_common(self, num_samples: int, x: Tensor) -> Tensor:
        """Like `draw`, but from one base noise `[K, 1, ...]` that all contexts share."""
        raise NotImplementedError(f"{type(self).__name__} has no draws from common noise. Use sample.")

    def prepare(self, y: ArrayLike, *, x: ArrayLike | None = None) -> Self:
        """Take sizes, units, dtype and device from rows `y` and `x` as for `fit`, and reset the weights.

        `fit` and a `Trainer` do this themselves. Call it before training on a stream, or in a loop of your own.
        """
        return self._prepare(TrainingRows.read(y, x, self.device))

    def get_state(self) -> dict[str, Any]:
        """The fitted model as JSON values and tensors. A risk layer is not part of it."""
        form = self._form()
        try:
            settings = json.loads(json.dumps(dict(self.hparams)))
        except TypeError as error:
            raise ValueError(
                f"{type(self).__name__} can be saved only if its arguments are numbers, text or lists: {error}."
            ) from None
        weights = {name: value.clone() for name, value in self.state_dict().items()}
        return {"settings": settings, **form, "weights": weights}

    @classmethod
    def from_state(cls, state: dict[str, Any], predictor: None = None) -> Self:
        """The model that `get_state` described, with identical draws. It has no predictor."""
        with seeded(0):
            model = cls(**state["settings"])
        cls._take_form(model, state)
        model.to(state["weights"]["y_units.center"].device).load_state_dict(state["weights"])
        return model

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchcredo"] = self._form()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Weights are copied into the layers that they find, so those must first exist, in the saved dtype.
        if self.fitted_schema is None or self._form() != checkpoint["torchcredo"]:
            self._take_form(checkpoint["torchcredo"])

    @property
    def varying(self) -> Tensor:
        """Which of the `p` columns varied in training. The others are 0 in standard units, and a loss may skip them."""
        return self.y_units.spread > 0

    def _sample(self, count: int, x: ArrayLike, generator: torch.Generator | None, *, common: bool) -> Tensor:
        if common and x is not None:
            return self._in_blocks(count, x, self.draw_common, restart=next_seed(generator))
        with nullcontext() if generator is None else seeded(next_seed(generator), self.device):
            return self._in_blocks(count, x, self.draw)

    def _in_blocks(
        self, num_samples: int, x: ArrayLike | None, draw: Callable[[int, Tensor], Tensor], restart: int | None = None
    ) -> Tensor:
        """Call `draw` block by block. Given a seed `restart`, the noise starts from it for each block of contexts."""
        schema = fitted(self.fitted_schema, self)
        contexts = self._standard_x(x, 1)
        draws = torch.empty(num_samples, len(contexts), schema.p, dtype=schema.dtype, device=contexts.device)
        # Blocks keep the hidden layers, which are much wider than a scenario, from deciding the memory needed.
        step = max(1, _DRAWS_PER_BLOCK // num_samples)
        with evaluating(self):
            for columns, some_contexts in zip(draws.split(step, dim=1), contexts.split(step), strict=True):
                with nullcontext() if restart is None else seeded(restart, self.device):
                    for block in columns.split(_DRAWS_PER_BLOCK):
                        standard = draw(len(block), some_contexts)
                        if standard.shape != block.shape:
                            shapes = f"{list(block.shape)}, not {list(standard.shape)}"
                            raise ValueError(f"draw must return [K, B, p], here {shapes}.")
                        block.copy_(self.y_units.scaling.restore(standard))
        return draws[:, 0] if x is None else draws

    def _prepare(self, rows: TrainingRows) -> Self:
        self._reset(rows.schema, torch.promote_types(rows.schema.dtype, torch.float32))
        self.y_units.measure(rows.y)
        if rows.x is not None:
            self.x_units.measure(rows.x)
        return self.to(rows.y.device)

    def _reset(self, schema: Schema, dtype: torch.dtype) -> None:
        self.fitted_schema = None
        if self._initial_weights is None:
            self._initial_weights = {name: value.clone() for name, value in self.state_dict().items()}
        with seeded(self.seed), torch.device("cpu"):
            self.build(schema.p, max(schema.q, 1))
            if not any(True for _ in self.parameters()):
                raise ValueError(f"{type(self).__name__} has no weights. Make its layers in build(self, p, q).")
            self.to(dtype)
            self.y_units = Units(schema.p)
            self.x_units = Units(schema.q)
        # Layers made in __init__ must forget an earlier fit too: its rows may be the next calibration rows.
        self.load_state_dict(self._initial_weights, strict=False)
        self.fitted_schema = schema

    def _form(self) -> dict[str, Any]:
        return {"schema": fitted(self.fitted_schema, self).get_state(), "dtype": str(self.dtype).removeprefix("torch.")}

    def _take_form(self, form: dict[str, Any]) -> None:
        self._reset(Schema.from_state(form["schema"]), getattr(torch, form["dtype"]))
        # The new layers were made on the host.
        self.to(self.device)

    def _standard_x(self, x: ArrayLike | None, rows: int) -> Tensor:
        """Contexts as the network sees them; without any, a column of `rows` zeros."""
        contexts = fitted(self.fitted_schema, self).read_contexts(x, self.device)
        if contexts is None:
            return self.y_units.center.new_zeros(rows, 1).to(self.dtype)
        return self.x_units.scaling.standardize(contexts).to(self.dtype)

    def _standard_y(self, y: Tensor) -> Tensor:
        return self.y_units.scaling.standardize(y).to(self.dtype)


class Units(nn.Module):
    """A `Scaling` that moves and is saved with its model."""

    center: Tensor
    spread: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(width, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(width, dtype=torch.float64))

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.center, self.spread)

    def measure(self, rows: Tensor) -> None:
        self.center, self.spread = Scaling.of(rows)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Follow the model's device but not its dtype: a rounded center would shift every draw.
        device = fn(self.center).device
        self.center = self.center.to(device)
        self.spread = self.spread.to(device)
        return self


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs)
    )


def as_scale(raw: Tensor) -> Tensor:
    """Any number as a standard deviation; 0 gives about 0.3."""
    return nn.functional.softplus(raw - 1) + _LEAST_SCALE
