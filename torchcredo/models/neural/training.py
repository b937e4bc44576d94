"""A Lightning run that stops early, keeps the best weights and leaves no trace."""

import logging
import math
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from ...core.progress import track
from .batches import Batches

_EPOCHS_BEFORE_SLOWING = 6


def train(
    model: LightningModule,
    training: Batches,
    validation: Batches,
    *,
    max_epochs: int,
    patience: int,
    progress: bool | None,
) -> list[float]:
    """Train on the model's device, restore the best epoch's weights, and return each epoch's validation loss."""
    device = model.device
    best = _KeepBest(patience, iter(track(range(max_epochs), f"Fitting {type(model).__name__}", progress)))
    # Lightning and the optimiser keep their counters on the default device.
    on_host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    try:
        # Lightning turns gradients on for good; leaving enable_grad restores the caller's choice.
        with _quiet(), _interruptible(), on_host, torch.enable_grad():
            Trainer(
                accelerator=device.type,
                devices=1 if device.index is None else [device.index],
                plugins=[LightningEnvironment()],  # Or a SLURM job's variables would describe this fit.
                max_epochs=max_epochs,
                gradient_clip_val=1.0,
                callbacks=[best],
                num_sanity_val_steps=0,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            ).fit(model, training, validation)
    finally:
        best.bar = iter(())
        model.trainer = None
    if best.weights is None:
        raise ValueError("The validation loss was never finite. Lower learning_rate, or check the model's loss.")
    model.load_state_dict(best.weights)
    model.to(device).zero_grad()
    return best.losses


class _KeepBest(Callback):
    """Early stopping with the best weights held in memory; Lightning's own callbacks need a file for that."""

    def __init__(self, patience: int, bar: Iterator[int]) -> None:
        self.patience = patience
        self.bar = bar
        self.losses: list[float] = []
        self.weights: dict[str, Tensor] | None = None
        self.least = math.inf
        self.epochs_since = 0

    def on_train_epoch_start(self, trainer: Trainer, model: LightningModule) -> None:
        next(self.bar)

    def on_validation_end(self, trainer: Trainer, model: LightningModule) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        self.losses.append(loss)
        self.epochs_since += 1
        if -math.inf < loss < self.least:
            self.least = loss
            self.epochs_since = 0
            self.weights = {name: value.clone() for name, value in model.state_dict().items()}
        elif self.epochs_since % _EPOCHS_BEFORE_SLOWING == 0:
            # A step size that is quick at first jitters across a narrow optimum.
            for group in trainer.optimizers[0].param_groups:
                group["lr"] /= 2
        trainer.should_stop |= self.epochs_since >= self.patience


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's banners, which no Trainer flag reaches, and its advice on a Trainer the user never made."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by ignoring further ones and exiting the process. Undo both."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
