"""All the rows of a Trainer's loaders, read before training starts."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from ..randomness import seeded
from .batches import Rows, read_batch


def training_rows(trainer: Trainer, seed: int) -> Rows:
    """The rows of the training loader, from all processes."""
    trainer.fit_loop.setup_data()
    return _gathered(_read(trainer.train_dataloader, seed), trainer)


def validation_rows(trainer: Trainer, seed: int) -> Rows:
    """The rows of the validation loader, from all processes."""
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    return _gathered(_read(trainer.val_dataloaders, seed), trainer)


def _read(loader: Any, seed: int) -> Rows:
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


def _gathered(rows: Rows, trainer: Trainer) -> Rows:
    """Lightning gives each process a share of a loader, but all must measure the same units."""
    if trainer.world_size == 1:
        return rows
    shares = [trainer.strategy.broadcast(rows, src=rank) for rank in range(trainer.world_size)]
    return _joined([{name: part.to(rows[name].device) for name, part in share.items()} for share in shares])


def _joined(batches: list[Rows]) -> Rows:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
