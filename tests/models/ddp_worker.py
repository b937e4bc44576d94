"""One of two DDP processes: trains each network, with and without a risk term, and saves what it learnt."""

import os
import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader, TensorDataset

from tests.models.examples import CheapestOption, two_modes
from torchcredo.models import VAE, MixtureDensityNetwork


def train_all(**options):
    y, x, _ = two_modes(64, seed=0)
    states = {}
    for network in (MixtureDensityNetwork, VAE):
        for risk in (None, CheapestOption("p", temperature=100)):
            model = network(risk=risk)
            batches = DataLoader(TensorDataset(x, y), batch_size=64)
            Trainer(accelerator="cpu", max_epochs=3, barebones=True, **options).fit(model, batches, batches)
            states[network.__name__, risk is not None] = model.state_dict()
    return states


if __name__ == "__main__":
    states = train_all(strategy="ddp", devices=2, plugins=[LightningEnvironment()])
    torch.save(states, Path(sys.argv[1]) / f"{os.environ['LOCAL_RANK']}.pt")
