"""The base class of the models that Lightning trains."""

import inspect
import json
import math
import numbers
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from ...core.arguments import check_count, check_probability
from ...data.conversion import ArrayLike, as_rows
from ...data.labels import check_same_rows
from ...data.schema import Schema, TrainingRows
from ..adapters import evaluating, in_mode
from ..base import BuiltInModel, fitted
from ..randomness import next_seed, seeded
from .layers import Units
from .training import Batch, Batches, read_batch, take, train, training_rows, validation_rows

_VALIDATION_BATCH_SIZE = 1024
_DRAWS_PER_BLOCK = 2**14


class LightningModel(LightningModule, BuiltInModel):
    """A scenario model from a loss and a sampler: define `loss` and `draw`, and make the layers in `build`.

    All three work in standard units, where each column has mean 0 and variance 1. Without covariates, `x` is one
    column of zeros. Train with `fit`, or with your own `Trainer` on batches `y`, `(x, y)` or a dict with `"y"` and
    optionally `"x"`, the optimal decisions `"z"` and the problem's `"known"` inputs; `train_loss` and `val_loss` are
    logged.

    With a risk layer the objective is `mean(loss) + risk_weight * mean(risk(z*(y), draws at x))`, where `z*(y)` is
    the optimum for the observed scenario. The scores that methods `"p"` and `"e"` need are replaced every epoch from
    the validation rows. A problem with known inputs, recourse or uncertain constraints needs `method="mc"`. The layer
    is no submodule, and is in no checkpoint or saved state.

    Args:
        learning_rate: Of AdamW. `fit` halves it whenever the validation loss stalls.
        batch_size: The most rows in one step of `fit`.
        max_epochs: The most passes that `fit` makes.
        patience: `fit` stops after this many epochs without a lower validation loss, and keeps the best weights.
        validation_fraction: The share of its rows that `fit` holds back.
        risk: A `RiskLayer`, for decision-focused training.
        risk_weight: The weight of the risk in the objective.
        risk_samples: Draws for each row in the risk term; for a mixture, that many from each component.
        seed: Decides the initial weights, and in `fit` the split, the batches and the noise.
        progress: Whether `fit` shows a bar; by default only on a terminal.

    Attributes:
        validation_losses: The objective on the held-back rows after each epoch of the last `fit`.
    """

    sampling_methods = ("sample", "draw")

    _call: tuple[tuple[Any, ...], dict[str, Any]]
    risk: Any

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Only the outermost call can be repeated on loading, and __init__ sees just what a subclass passes on.
        model = super().__new__(cls)
        model.__dict__["_call"] = (args, kwargs)
        return model

    def __init__(
        self,
        *,
        learning_rate: float = 1e-2,
        batch_size: int = 128,
        max_epochs: int = 200,
        patience: int = 20,
        validation_fraction: float = 0.2,
        risk: Any = None,
        risk_weight: float = 1.0,
        risk_samples: int = 8,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        super().__init__()
        self.seed = check_count(seed, "seed", least=0)
        self.learning_rate = _check_amount(learning_rate, "learning_rate")
        self.batch_size = check_count(batch_size, "batch_size")
        self.max_epochs = check_count(max_epochs, "max_epochs")
        self.patience = check_count(patience, "patience")
        self.validation_fraction = check_probability(validation_fraction, "validation_fraction")
        self.risk = risk
        self.risk_weight = _check_amount(risk_weight, "risk_weight", allow_zero=True)
        self.risk_samples = check_count(risk_samples, "risk_samples")
        self.progress = progress
        self.validation_losses: list[float] = []
        self._initial_weights: dict[str, Tensor] | None = None
        self._score_rows: Batch | None = None
        self._record_arguments()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "risk":  # As a submodule it would enter checkpoints and be synchronised by DDP.
            self.__dict__[name] = _check_risk_layer(value)
        else:
            super().__setattr__(name, value)

    def build(self, p: int, q: int) -> None:
        """Make the layers for scenarios of size `p` and contexts of size `q`. Not needed if `__init__` made them."""

    def loss(self, y: Tensor, x: Tensor) -> Tensor:
        """The loss `[B]`, or its mean, of scenarios `y`, `[B, p]`, in contexts `x`, `[B, q]`, in standard units."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(y, x).")

    def draw(self, num_samples: int, x: Tensor) -> Tensor:
        """Draws `[num_samples, B, p]` for `x`, `[B, q]`, both in standard units, from torch's global generator."""
        raise NotImplementedError(f"{type(self).__name__} must define draw(num_samples, x).")

    def draw_common(self, num_samples: int, x: Tensor) -> Tensor:
        """Like `draw`, but from one base noise `[K, 1, ...]` that all contexts share."""
        raise NotImplementedError(f"{type(self).__name__} has no draws from common noise. Use sample.")

    def weighted_draws(self, num_samples: int, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Differentiable draws `[K, B, p]` for the risk term, and weights `[K, B]` that sum to 1 over K, or `None`.

        K is `num_samples` or a multiple, and `x` is `[B, q]`. The default is `draw`, which must then use rsample.
        """
        return self.draw(num_samples, x), None

    @property
    def varying(self) -> Tensor:
        """Which of the `p` columns varied in training. The others are 0 in standard units, and a loss may skip them."""
        return self.y_units.spread > 0

    def prepare(self, y: ArrayLike, *, x: ArrayLike | None = None) -> Self:
        """Take sizes, units, dtype and device from rows `y` and `x` as for `fit`, and reset the weights.

        `fit` and a `Trainer` do this themselves. Call it before training on a stream, or in a loop of your own.
        """
        return self._prepare(TrainingRows.read(y, x, self.device))

    def fit(self, y: ArrayLike, *, x: ArrayLike | None = None, known: ArrayLike | None = None) -> Self:
        """Train from fresh weights. If training fails or is interrupted, the model is left unfitted.

        Args:
            y: Scenarios `[n, p]`. A tensor sets the dtype and the device; other rows go to the model's device.
            x: Their contexts `[n, q]`, if there are any.
            known: Their known inputs `[n, r]`, if the risk layer's problem has any. Only the risk term uses them; if
                they say something of `y`, put them in `x` too.

        Returns:
            The model itself, with the weights of its best epoch.

        Raises:
            ValueError: If there are fewer than two rows, they are not finite numbers, or the loss is never finite.
        """
        checked = TrainingRows.read(y, x, self.device)
        check_same_rows(y, known, "known")
        _, y, x = checked
        if len(y) < 2:
            raise ValueError("y has one row, but training and validation need one each. Give more rows.")
        rows = {"y": y} if x is None else {"y": y, "x": x}
        if known is not None:
            rows["known"] = self._read_known(known, y)
        held = min(max(round(self.validation_fraction * len(y)), 1), len(y) - 1)
        try:
            with seeded(self.seed, y.device):
                if self._uses_risk:
                    rows["z"] = self.risk.solve(y, **_known_of(rows))
                self._prepare(checked).train()
                order = torch.randperm(len(y), device="cpu")
                self.validation_losses = train(
                    self,
                    Batches(take(rows, order[held:]), self.batch_size, shuffle=True),
                    Batches(take(rows, order[:held]), _VALIDATION_BATCH_SIZE, shuffle=False),
                    max_epochs=self.max_epochs,
                    patience=self.patience,
                    progress=self.progress,
                )
        except BaseException:
            self.fitted_schema = None
            raise
        return self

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

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        # The layers must exist before DDP wraps them.
        if self.fitted_schema is None:
            rows = training_rows(self.trainer, self.seed)
            self.prepare(rows["y"], x=rows.get("x"))
        if self._uses_risk and self.risk.method != "mc":
            read = validation_rows if self.trainer.enable_validation else training_rows
            self._score_rows = read(self.trainer, self.seed)

    def teardown(self, stage: str) -> None:
        self._score_rows = None

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters(), lr=self.learning_rate, foreach=True)

    def on_fit_start(self) -> None:
        self._refresh_scores()  # Lightning's sanity check validates before the first epoch.

    def on_train_epoch_start(self) -> None:
        self._refresh_scores()

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        rows = read_batch(batch)
        objective = self._objective(rows)
        if self._has_trainer:
            self.log("train_loss", objective, batch_size=len(rows["y"]))
        return objective

    def validation_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        rows = read_batch(batch)
        # The same noise every epoch, so that only the weights move the validation loss.
        with seeded(self.seed + batch_idx, self.device):
            objective = self._objective(rows)
        if self._has_trainer:
            self.log("val_loss", objective, batch_size=len(rows["y"]), sync_dist=True)
        return objective

    @property
    def _has_trainer(self) -> bool:
        try:
            return self.trainer is not None
        except RuntimeError:
            return False

    @property
    def _uses_risk(self) -> bool:
        return self.risk is not None and self.risk_weight > 0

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

    def _objective(self, rows: Batch) -> Tensor:
        y = as_rows(rows["y"], "y", width=fitted(self.fitted_schema, self).p)
        x = self._standard_x(rows.get("x"), len(y))
        objective = self.loss(self._standard_y(y), x).mean()
        if not self._uses_risk:
            return objective
        draws, weights = self.weighted_draws(self.risk_samples, x)
        if objective.requires_grad and not (draws.requires_grad or (weights is not None and weights.requires_grad)):
            raise ValueError(
                f"The draws of {type(self).__name__} have no gradient, so the risk cannot train it. Use rsample in "
                "draw, or define weighted_draws."
            )
        optima = rows["z"] if "z" in rows else self.risk.solve(y, **_known_of(rows))
        samples = self.y_units.scaling.restore(draws).to(self.dtype)
        # Smooth in validation too, so that early stopping watches what is being minimised.
        with in_mode(self.risk, training=True):
            risks = self.risk(optima, samples, weights=weights, **_known_of(rows))
        return objective + self.risk_weight * risks.mean()

    def _read_known(self, known: ArrayLike, y: Tensor) -> Tensor:
        if self.risk is None:
            raise ValueError("known is for the risk term, and this model has none. Pass risk=RiskLayer(problem).")
        inputs = as_rows(known, "known", columns=self.risk.problem.known_names, device=y.device).detach()
        if len(inputs) != len(y):
            raise ValueError(f"y has {len(y)} rows but known has {len(inputs)}; give one row for each scenario.")
        return inputs

    def _refresh_scores(self) -> None:
        if self._score_rows is None:
            return
        y = self._score_rows["y"]
        x = self._score_rows.get("x")
        generator = torch.Generator().manual_seed(self.seed + self.current_epoch)
        draws = self.sample(len(y) if x is None else 1, x=x, generator=generator).reshape(y.shape)
        self.risk.set_scores((y.to(draws) - draws).norm(dim=1))

    def _record_arguments(self) -> None:
        arguments = _named_arguments(type(self), *self.__dict__.pop("_call"))
        self.save_hyperparameters(
            {name: value for name, value in arguments.items() if self.risk is None or value is not self.risk}
        )


def _known_of(rows: Batch) -> Batch:
    """As a keyword argument, which a user's own layer need not take unless there are known inputs."""
    return {"known": rows["known"]} if "known" in rows else {}


def _check_amount(value: Any, name: str, *, allow_zero: bool = False) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or (value == 0 and not allow_zero):
        raise ValueError(f"{name} must be a finite number {'of at least' if allow_zero else 'above'} 0, not {value!r}.")
    return float(value)


def _check_risk_layer(layer: Any) -> Any:
    if layer is not None and not (callable(layer) and hasattr(layer, "solve") and hasattr(layer, "method")):
        raise ValueError(f"risk must be a RiskLayer, such as RiskLayer(problem), not a {type(layer).__name__}.")
    return layer


def _named_arguments(cls: type[Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `cls(*args, **kwargs)` by name, with Python values for NumPy's, which checkpoints refuse."""
    call = inspect.signature(cls.__init__).bind(None, *args, **kwargs)
    call.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(call.arguments.items())[1:]:
        kind = call.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
        elif value:
            raise ValueError(f"{cls.__name__} cannot record the arguments in *{name}; pass them by keyword.")
    return {name: _plain(value) for name, value in named.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value
