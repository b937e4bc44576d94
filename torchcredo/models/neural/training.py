"""Batches of training rows, and a Lightning run that stops early, keeps the best weights and leaves no trace."""

import logging
import math
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from torch.utils.data import DataLoader

from ...core.progress import track
from ..randomness import seeded

Batch = dict[str, Tensor]
"""Scenarios under `"y"`; optionally contexts under `"x"`, optimal decisions under `"z"`, and `"known"` inputs."""
_EPOCHS_BEFORE_SLOWING = 6


def read_batch(batch: Any) -> Batch:
    """Name the parts of a batch, and give a vector its column axis."""
    if isinstance(batch, Tensor):
        batch = {"y": batch}
    elif isinstance(batch, list | tuple) and len(batch) in (1, 2):
        batch = dict(zip("yx", reversed(batch), strict=False))
    if not isinstance(batch, Mapping) or "y" not in batch or not set(batch) <= {"x", "y", "z", "known"}:
        raise ValueError('A batch must be y, (x, y), or a dict with the key "y" and optionally "x", "z" and "known".')
    return {name: part[:, None] if part.ndim == 1 else part for name, part in batch.items()}


def take(rows: Batch, index: Tensor) -> Batch:
    return {name: part[index.to(part.device)] for name, part in rows.items()}


class Batches:
    """Batches of nearly equal size, each cut by one indexing operation where a `DataLoader` would stack rows."""

    def __init__(self, rows: Batch, batch_size: int, *, shuffle: bool) -> None:
        self.rows = rows
        self.batch_size = batch_size
        self.shuffle = shuffle

    def __len__(self) -> int:
        return math.ceil(len(self.rows["y"]) / self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        count = len(self.rows["y"])
        order = torch.randperm(count, device="cpu") if self.shuffle else torch.arange(count, device="cpu")
        return (take(self.rows, index) for index in order.tensor_split(len(self)))


def training_rows(trainer: Trainer, seed: int) -> Batch:
    """The rows of the training loader, from all processes."""
    trainer.fit_loop.setup_data()
    return _gathered(_read(trainer.train_dataloader, seed), trainer)


def validation_rows(trainer: Trainer, seed: int) -> Batch:
    """The rows of the validation loader, from all processes."""
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    return _gathered(_read(trainer.val_dataloaders, seed), trainer)


def _read(loader: Any, seed: int) -> Batch:
    try:
        len(loader)
    except TypeError:
        raise ValueError(
            "The loader has no length, so it cannot be read ahead of training. Call model.prepare(y, x=x) with "
            "typical rows first; a risk layer that needs scores also needs a validation loader with a length."
        ) from None
    with seeded(seed):
        batches = [read_batch(batch) for batch in _own_pass(loader)]
    if not batches:
        raise ValueError("The loader gave no batches. Give it rows, or turn drop_last off.")
    return _joined(batches)


def _own_pass(loader: Any) -> Any:
    """Persistent workers serve one iterator, which the Trainer already holds for the first epoch."""
    if not isinstance(loader, DataLoader) or not loader.persistent_workers:
        return loader
    if isinstance(loader.dataset, torch.utils.data.IterableDataset):
        return DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
    if loader.batch_sampler is None:
        return DataLoader(loader.dataset, None, sampler=loader.sampler, collate_fn=loader.collate_fn)
    return DataLoader(loader.dataset, batch_sampler=loader.batch_sampler, collate_fn=loader.collate_fn)


def _gathered(rows: Batch, trainer: Trainer) -> Batch:
    """Lightning gives each process a share of a loader, but all must measure the same units."""
    if trainer.world_size == 1:
        return rows
    shares = [trainer.strategy.broadcast(rows, src=rank) for rank in range(trainer.world_size)]
    return _joined([{name: part.to(rows[name].device) for name, part in share.items()} for share in shares])


def _joined(batches: list[Batch]) -> Batch:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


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
